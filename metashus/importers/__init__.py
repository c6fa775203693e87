"""Turns the files of a run of PLUMED or Colvars into samples, and a bias history if they give one.

`files.read_run` is the way in. It identifies the files, and calls `metadynamics` for a run with
hills, or `reweighted` for one whose rows carry their own weights.
"""
