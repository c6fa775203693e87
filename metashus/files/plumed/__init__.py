"""Reads and writes PLUMED's HILLS, COLVAR and grid files, and sums hills as PLUMED does."""
