"""Reads the reference structures of the CVs ``rmsd``, ``path_s`` and ``path_z`` from a PDB file.

The file means what it means to PLUMED: the serial numbers name the atoms, the occupancies weight
the fit, and the B-factor column weights the deviation. `parts.Builder` calls this when the key
``reference`` or ``frames`` of a configuration is a file name.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, warn
from metashus.base.units import ANGSTROM
from metashus.config.pdb_file import PdbAtom, read_pdb

#: The argument of the CV that each column of weights gives.
_COLUMNS = {"fit_weights": "occupancy", "weights": "beta"}


def _weights(structures: list[list[PdbAtom]], key: str, path: Path) -> list[float] | None:
    """Return the column of weights for the argument `key`, or None if they are all equal."""
    column = _COLUMNS[key]
    first, *others = ([getattr(atom, column) for atom in atoms] for atoms in structures)
    if all(len(set(weights)) == 1 for weights in (first, *others)):
        return None
    if None in first or any(weights != first for weights in others):
        raise SettingError(
            f"The {column} column of {path} holds weights, so each atom needs one, and the same "
            f"in every structure. To weight all atoms equally, give {key} = 1."
        )
    return first


def structure_arguments(path: Path, key: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a CV's arguments for the file that `key` names. The table `given` overrides them."""
    structures = read_pdb(path).structures
    if key == "reference" and len(structures) > 1:
        warn(f"{path} holds {len(structures):,} structures. The first is the reference.")
        structures = structures[:1]
    if len({tuple(atom.name for atom in atoms) for atoms in structures}) != 1:
        raise SettingError(f"{path} must be a PDB file whose structures all list the same atoms.")
    positions = ANGSTROM * np.array([[atom.position for atom in atoms] for atoms in structures])
    found: dict[str, Any] = {key: positions if key == "frames" else positions[0]}
    found |= {name: _weights(structures, name, path) for name in _COLUMNS if name not in given}
    fit, deviation = found.get("fit_weights"), found.get("weights")
    # Weights that are meant are a few chosen values, or the masses in both columns.
    for name, weights in (("fit_weights", fit), ("weights", deviation)):
        if weights and fit != deviation and not set(weights) <= {0, max(weights)}:
            warn(
                f"The {_COLUMNS[name]} column of {path} is used as weights of the atoms, as in "
                f"PLUMED. If it comes from an experiment, give {name} = 1 for equal weights."
            )
    serials = [atom.serial or 0 for atom in structures[0]]
    if all(serials) and len(set(serials)) == len(serials):
        found["pdb_atoms"] = [(atom.serial, atom.name) for atom in structures[0]]
    return found
