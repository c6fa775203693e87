"""Repeats the numerical experiments of Section 5 of the paper, for ``metashus paper``."""
