"""Reads a GROMACS topology as ``gmx grompp`` does, and builds an OpenMM ``System`` from it.

OpenMM has a reader of its own, but it skips the sections that it does not know, and its rules for
exclusions, pairs and dihedral types differ from grompp's. Here each line is built or refused. The
rules are those of the chapter "Topologies" in the GROMACS reference manual.

`preprocessor` yields the lines, `sections` sorts them, and `molecule_type` looks up the parameters
of each kind of molecule. `bonded`, `sites`, `restraints` and `nonbonded` make OpenMM's objects, and
`system` puts them together.
"""
