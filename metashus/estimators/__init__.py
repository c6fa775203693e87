"""From samples to numbers: free energies, means, their errors, basins, and the verdict.

Start with `analysis.Analysis`. It holds one run's samples and, if the run has one, the history of
its bias.
"""
