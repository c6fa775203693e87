"""The PLUMED action METASHUS, which runs our methods inside GROMACS, LAMMPS and other engines.

`build` compiles ``action.cpp`` against the user's PLUMED. In the engine, that action starts
`helper` as a second process, which reads the `keywords` and drives a run in a `session`.
"""
