"""Writes trajectories for ASE, the Atomic Simulation Environment: .traj files and extended XYZ.

These formats can hold any cell, so the cell is written as it was simulated, without rotation. Only
.traj files need ASE to be installed. `metashus.files.trajectory.export` calls this module.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.errors import require
from metashus.base.units import ANGSTROM
from metashus.files.trajectory.scene import Scene
from metashus.record.samples import Samples

SUFFIXES = (".traj", ".extxyz", ".xyz")


def _frames(scene: Scene, pieces: Iterable[Samples]) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    """Yield each frame's positions and cell in Å, and its step, time in ps and walker."""
    for frames in pieces:
        xyz, cells = scene.as_simulated(frames)
        if cells is None:
            cells = np.zeros((len(frames), 3, 3))
        labels = zip(frames.steps, frames.times, frames.walker, strict=True)
        for positions, cell, (step, time, walker) in zip(xyz, cells, labels, strict=True):
            info = {"step": step.item(), "time": time.item(), "walker": walker.item()}
            yield positions / ANGSTROM, cell / ANGSTROM, info


def write_for_ase(path: Path, scene: Scene, pieces: Iterable[Samples]) -> None:
    """Write the frames in the format of the suffix. A particle that has no element is named X."""
    symbols = [a.element.symbol if a.element.number else "X" for a in scene.topology.atoms]
    symbols = ["H" if symbol == "D" else symbol for symbol in symbols]
    if path.suffix.lower() == ".traj":
        ase = require("ase", "ase")
        with require("ase.io", "ase").Trajectory(str(path), "w") as trajectory:
            for xyz, cell, info in _frames(scene, pieces):
                atoms = ase.Atoms(symbols, xyz, cell=cell, pbc=cell.any(axis=1), info=info)
                trajectory.write(atoms)
        return
    atom_lines = "".join(f"{symbol:2} %14.6f %14.6f %14.6f\n" for symbol in symbols)
    with open(path, "w", encoding="ascii", newline="\n") as file:
        for xyz, cell, info in _frames(scene, pieces):
            lattice = " ".join(f"{value:.8f}" for value in cell.flat)
            periodic = " ".join("T" if vector.any() else "F" for vector in cell)
            words = [f'Lattice="{lattice}"'] if cell.any() else []
            words += ["Properties=species:S:1:pos:R:3", *(f"{k}={v!r}" for k, v in info.items())]
            words.append(f'pbc="{periodic}"')
            file.write(f"{len(symbols)}\n{' '.join(words)}\n{atom_lines % tuple(xyz.flat)}")
