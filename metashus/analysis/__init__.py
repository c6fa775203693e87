"""Results: free energies, estimators, error bars, verdicts, plots and reports."""
