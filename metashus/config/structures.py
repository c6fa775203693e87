"""Reads the reference structures of the CVs ``rmsd``, ``path_s`` and ``path_z`` from a PDB file.

Only the coordinates are read, so OpenMM is not needed. `parts.Builder` calls this when the key
``reference`` or ``frames`` of a configuration is a file name.
"""

from pathlib import Path

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.text import read_text
from metashus.base.units import ANGSTROM


def read_structures(path: Path) -> np.ndarray:
    """Return the positions in nm, with shape (structures, atoms, 3).

    A structure ends at a line ENDMDL, or at a line END as in PLUMED's files.
    """
    structures: list[list[list[float]]] = [[]]
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if line.startswith("END"):
            structures.append([])
        elif line.startswith(("ATOM", "HETATM")):
            try:  # The PDB format has x, y and z in Å, in three fixed fields of 8 characters.
                structures[-1].append([float(line[k : k + 8]) for k in (30, 38, 46)])
            except ValueError:
                raise SettingError(
                    f"{path}, line {number}, has no coordinates in columns 31 to 54."
                ) from None
    structures = [structure for structure in structures if structure]
    if len({len(structure) for structure in structures}) != 1:
        raise SettingError(f"{path} must be a PDB file whose structures all list the same atoms.")
    return ANGSTROM * np.array(structures)
