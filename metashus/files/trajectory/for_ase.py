"""Trajectories as ASE reads them, with the cell as it is: its own format, and extended XYZ."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.errors import require
from metashus.base.units import ANGSTROM
from metashus.files.trajectory.scene import Scene
from metashus.record.samples import Samples

SUFFIXES = (".traj", ".extxyz", ".xyz")


def _images(scene: Scene, pieces: Iterable[Samples]) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    """Yield each frame's positions and cell in Å, and its step, time in ps and walker."""
    for frames in pieces:
        xyz, cells = scene.as_simulated(frames)
        for k, numbers in enumerate(zip(frames.steps, frames.times, frames.walker, strict=True)):
            info = dict(zip(("step", "time", "walker"), (n.item() for n in numbers), strict=True))
            yield (
                xyz[k] / ANGSTROM,
                np.zeros((3, 3)) if cells is None else cells[k] / ANGSTROM,
                info,
            )


def write_for_ase(path: Path, scene: Scene, pieces: Iterable[Samples]) -> None:
    """Write in the format of the suffix. What is no element is X."""
    symbols = [a.element.symbol if a.element.number else "X" for a in scene.topology.atoms]
    symbols = ["H" if symbol == "D" else symbol for symbol in symbols]
    if path.suffix.lower() == ".traj":
        ase = require("ase", "ase")
        with require("ase.io", "ase").Trajectory(str(path), "w") as trajectory:
            for xyz, cell, info in _images(scene, pieces):
                trajectory.write(
                    ase.Atoms(symbols, xyz, cell=cell, pbc=cell.any(axis=1), info=info)
                )
        return
    rows = "".join(f"{symbol:2} %14.6f %14.6f %14.6f\n" for symbol in symbols)
    with open(path, "w", encoding="ascii", newline="\n") as file:
        for xyz, cell, info in _images(scene, pieces):
            words = [
                'Lattice="{}"'.format(" ".join(f"{v:.8f}" for v in cell.flat))
            ] * cell.any().item()
            words += ["Properties=species:S:1:pos:R:3", *(f"{k}={v!r}" for k, v in info.items())]
            words += ['pbc="{}"'.format(" ".join("FT"[int(row.any())] for row in cell))]
            file.write(f"{len(symbols)}\n{' '.join(words)}\n{rows % tuple(xyz.flat)}")
