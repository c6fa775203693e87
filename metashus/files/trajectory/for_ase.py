"""Writes trajectories for ASE, the Atomic Simulation Environment: .traj files and extended XYZ.

These formats can hold any cell, so the cell is written as it was simulated, without rotation. Each
frame's ``info`` has its step, time, walker, CVs, monitors, bias and weight. If the run was made
from an ``ase.Atoms``, each frame is a copy of that, with new positions. ASE need not be installed
to write other runs as XYZ. `metashus.files.trajectory.export` calls this module.
"""

import importlib.util
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.ase_atoms import decode_atoms
from metashus.base.errors import require, warn
from metashus.base.units import ANGSTROM
from metashus.files.frame_table import frame_columns
from metashus.files.trajectory.scene import Scene
from metashus.record.samples import Samples

SUFFIXES = (".traj", ".extxyz", ".xyz")
#: ASE reads these keys of an XYZ file as the structure or as a calculator's results.
_RESERVED_KEYS = ("Lattice", "Properties", "pbc", "cell", "comment", "uid", "spacegroup", "virial")
_RESERVED_RESULTS = ("energy", "free_energy", "energies", "forces", "stress", "stresses", "dipole")
_RESERVED_MOMENTS = ("charges", "magmom", "magmoms", "polarization", "dielectric_tensor")
#: The only per-atom arrays that a .traj file has. Any others go into ``info["arrays"]``.
_TRAJ_ARRAYS = ("numbers", "positions", "masses", "tags", "initial_magmoms", "initial_charges")
#: Frames with their weights, a piece of the trajectory at a time.
Pieces = Iterable[tuple[Samples, np.ndarray]]


def _key(name: str) -> str:
    """Return a name without the characters that have a meaning in an XYZ file's comment line."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", name)


def _frames(
    scene: Scene, pieces: Pieces, taken: Iterable[str] = ()
) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    """Yield each frame's positions and cell in Å, and its info. No CV gets a `taken` key."""
    for frames, weights in pieces:
        xyz, cells = scene.as_simulated(frames)
        if cells is None:
            cells = np.zeros((len(frames), 3, 3))
        columns = frame_columns(
            frames,
            weights,
            taken=[*_RESERVED_KEYS, *_RESERVED_RESULTS, *_RESERVED_MOMENTS, *taken],
            spell=_key,
        )
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        for positions, cell, row in zip(xyz, cells, rows, strict=True):
            yield positions / ANGSTROM, cell / ANGSTROM, dict(zip(columns, row, strict=True))


def _users_atoms(scene: Scene, for_xyz: bool) -> Any:
    """Return the shown part of the user's ``Atoms``. Warn of what the file cannot hold."""
    atoms, lost = decode_atoms(scene.ase_atoms)
    if scene.indices is not None:
        atoms = atoms[scene.indices]
    atoms.set_cell(atoms.cell * scene.scale)
    if for_xyz:
        for name, array in list(atoms.arrays.items()):
            has_gaps = array.dtype.kind == "U" and any(x.split() != [x] for x in array.flat)
            if array.ndim > 2 or array.dtype.kind not in "biufU" or has_gaps or _key(name) != name:
                lost.append(f"the array {name!r}, which only a .traj file can hold")
                del atoms.arrays[name]
        # An XYZ file has one mask of the atoms, or of the coordinates, that may move.
        kinds = [type(constraint).__name__ for constraint in atoms.constraints]
        if kinds and set(kinds) != {"FixAtoms"}:
            free = np.ones((len(atoms), 3), dtype=bool)
            for kind, constraint in zip(kinds, atoms.constraints, strict=True):
                if kind in ("FixAtoms", "FixCartesian"):
                    free[constraint.index] &= ~np.asarray(getattr(constraint, "mask", True))
                else:
                    lost.append(f"the constraint {kind}, which only a .traj file can hold")
            fix = require("ase.constraints", "ase").FixCartesian
            atoms.set_constraint([fix(i, ~row) for i, row in enumerate(free) if not row.all()])
    elif custom := {k: x for k, x in atoms.arrays.items() if k not in _TRAJ_ARRAYS}:
        atoms.info["arrays"] = custom
    if lost:
        warn(f"The trajectory leaves out {'; '.join(dict.fromkeys(lost))}.")
    return atoms


def _images(scene: Scene, pieces: Pieces, symbols: list[str], for_xyz: bool) -> Iterator[Any]:
    """Yield each frame as an ``ase.Atoms``."""
    if not scene.ase_atoms:
        for xyz, cell, info in _frames(scene, pieces):
            yield require("ase", "ase").Atoms(
                symbols, xyz, cell=cell, pbc=cell.any(axis=1), info=info
            )
        return
    template = _users_atoms(scene, for_xyz)
    for xyz, cell, info in _frames(scene, pieces, [*template.arrays, *template.info]):
        atoms = template.copy()
        atoms.positions = xyz
        atoms.cell[atoms.pbc] = cell[atoms.pbc]  # A barostat changes it.
        atoms.info |= info
        yield atoms


def write_for_ase(path: Path, scene: Scene, pieces: Pieces) -> None:
    """Write the frames in the format of the suffix. A particle that has no element is named X."""
    symbols = [a.element.symbol if a.element.number else "X" for a in scene.topology.atoms]
    symbols = ["H" if symbol == "D" else symbol for symbol in symbols]
    if path.suffix.lower() == ".traj":
        with require("ase.io", "ase").Trajectory(str(path), "w") as trajectory:
            for atoms in _images(scene, pieces, symbols, for_xyz=False):
                trajectory.write(atoms)
        return
    with open(path, "w", encoding="utf-8", newline="\n") as file:
        if scene.ase_atoms and importlib.util.find_spec("ase"):
            for atoms in _images(scene, pieces, symbols, for_xyz=True):
                require("ase.io", "ase").write(file, atoms, format="extxyz")
            return
        if scene.ase_atoms:
            warn(
                "The atoms' tags, charges and other arrays are left out. To keep them, install ase."
            )
        atom_lines = "".join(f"{symbol:2} %14.6f %14.6f %14.6f\n" for symbol in symbols)
        for xyz, cell, info in _frames(scene, pieces):
            lattice = " ".join(f"{value:.8f}" for value in cell.flat)
            periodic = " ".join("T" if vector.any() else "F" for vector in cell)
            words = [f'Lattice="{lattice}"'] if cell.any() else []
            words += ["Properties=species:S:1:pos:R:3", *(f"{k}={v!r}" for k, v in info.items())]
            words.append(f'pbc="{periodic}"')
            file.write(f"{len(symbols)}\n{' '.join(words)}\n{atom_lines % tuple(xyz.flat)}")
