"""Keeps the data of an ``ase.Atoms`` as JSON text, so that exported frames can carry it again.

The text goes into a run's folder. It holds no pickle, so reading it runs no code of the user's.
"""

from typing import Any

import numpy as np

from metashus.base.errors import require
from metashus.base.units import ANGSTROM

#: The arrays that change as the atoms move. Their values at the start would be wrong in a frame.
_CHANGING = ("positions", "momenta", "forces", "energies", "stresses")


def box_of(atoms: Any) -> np.ndarray:
    """Return the cell's vectors in nm, with zeros for a direction that is not periodic."""
    return atoms.cell.array * atoms.pbc[:, None] * ANGSTROM


def encode_atoms(atoms: Any) -> str:
    """Return the per-atom arrays, the constraints, the cell and the info of `atoms` as text."""
    jsonio, lost = require("ase.io.jsonio", "ase"), []

    def storable(entries: dict[str, Any], what: str) -> dict[str, Any]:
        kept = {}
        for name, value in entries.items():
            try:
                jsonio.decode(jsonio.encode({name: value}))
                kept[name] = value
            except (TypeError, ValueError):
                lost.append(f"the {what} {name!r}, which JSON cannot hold")
        return kept

    arrays = {name: array for name, array in atoms.arrays.items() if name not in _CHANGING}
    table = {"arrays": storable(arrays, "array"), "info": storable(atoms.info, "info")}
    constraints = []
    for constraint in atoms.constraints:
        if type(constraint).__module__.startswith("ase."):
            constraints.append(constraint.todict())
        else:
            lost.append(f"the constraint {type(constraint).__name__}, which is not one of ASE's")
    others = {"cell": atoms.cell.array, "pbc": atoms.pbc, "constraints": constraints, "lost": lost}
    return jsonio.encode(table | others)


def decode_atoms(text: str) -> tuple[Any, list[str]]:
    """Return the ``Atoms``, with all positions zero, and words for what could not be stored."""
    table = require("ase.io.jsonio", "ase").decode(text, always_array=False)
    arrays, make = table["arrays"], require("ase.constraints", "ase").dict2constraint
    atoms = require("ase", "ase").Atoms(
        arrays.pop("numbers"), cell=table["cell"], pbc=table["pbc"], info=table["info"]
    )
    for name, array in arrays.items():
        atoms.new_array(name, array)
    atoms.set_constraint([make(constraint) for constraint in table["constraints"]])
    return atoms, list(table["lost"])
