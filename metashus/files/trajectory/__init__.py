"""Exports a run's frames as trajectories for molecular viewers, mdtraj and ASE.

`selection` chooses the frames, `scene` turns them into atoms in a box, and `export` writes the
files through `binary`, `pdb_writer` and `for_ase`.
"""
