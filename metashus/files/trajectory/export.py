"""Writes a run's frames as a trajectory, a piece at a time."""

import dataclasses
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mdtraj
import numpy as np

from metashus.base.errors import SettingError, suggestion, warn
from metashus.base.text import PathLike, replacing, write_csv
from metashus.base.units import ANGSTROM
from metashus.files.trajectory import for_ase
from metashus.files.trajectory.scene import Scene
from metashus.files.trajectory.selection import Selection
from metashus.record.samples import Samples

FORMATS = (".xtc", ".dcd", ".trr", ".pdb", *for_ase.SUFFIXES)
_ATOMS_PER_PIECE = 500_000
_MARK = "REMARK   2 WRITTEN BY METASHUS AS A TOPOLOGY"
#: CHARMM's unit of time, which a DCD header is in, in ps.
_AKMA = 0.04888821


def _prepare(
    frames: Samples, weights: np.ndarray, options: dict[str, Any]
) -> tuple[Scene, np.ndarray, np.ndarray]:
    """Return the scene, the indices of the chosen frames, and their weights."""
    if frames.coordinates is None:
        raise SettingError(
            "This run's files hold no atoms. Pick frames from the engine's own trajectory by "
            "run.times, as in run.times[run.inside('A')]."
        )
    choosing = [field.name for field in dataclasses.fields(Selection)]
    showing = ["surface", "scale", "wrap", "atoms"]
    for name in options:
        if name not in choosing + showing:
            raise SettingError(f"{name!r} is not an option. {suggestion(name, choosing + showing)}")
    selection = Selection(**{k: v for k, v in options.items() if k in choosing})
    rows, weights = selection.rows(frames, weights)
    return Scene(frames, **{k: v for k, v in options.items() if k in showing}), rows, weights


def _trajectory(scene: Scene, frames: Samples) -> mdtraj.Trajectory:
    xyz, cells = scene.atoms(frames)
    trajectory = mdtraj.Trajectory(xyz, scene.topology, time=frames.times)
    if cells is not None:
        trajectory.unitcell_vectors = cells
    return trajectory


def to_mdtraj(frames: Samples, weights: np.ndarray, options: dict[str, Any]) -> mdtraj.Trajectory:
    """Return the chosen frames in memory."""
    scene, rows, _ = _prepare(frames, weights, options)
    return _trajectory(scene, frames[rows])


def _write(path: Path, pieces: Iterator[tuple[mdtraj.Trajectory, np.ndarray]]) -> None:
    """Write pieces, each with its frames' steps, in the format of the suffix."""
    suffix, models, boxes = path.suffix.lower(), 0, list[np.ndarray]()
    path.touch()  # So that an unwritable place gives the system's own words.
    with getattr(mdtraj.formats, suffix[1:].upper() + "TrajectoryFile")(str(path), "w") as file:
        for piece, steps in pieces:
            xyz, boxed = piece.xyz / ANGSTROM, piece.unitcell_lengths is not None
            box = (
                (piece.unitcell_lengths / ANGSTROM, piece.unitcell_angles)
                if boxed
                else (None, None)
            )
            if suffix in (".xtc", ".trr"):
                file.write(
                    piece.xyz, piece.time, (steps % 2**31).astype(np.int32), piece.unitcell_vectors
                )
            elif suffix == ".dcd":
                file.write(xyz, *box)
            else:
                if boxed:
                    boxes.extend(
                        np.hstack([piece.unitcell_lengths / ANGSTROM, piece.unitcell_angles])
                    )
                for positions in xyz:
                    models += 1
                    file.write(positions, piece.topology, (models - 1) % 9999 + 1)
    if boxes:
        _add_boxes(path, iter(boxes))


def _add_boxes(path: Path, boxes: Iterator[np.ndarray]) -> None:
    """Put a box's lengths and angles before each model of a PDB file. mdtraj writes one for all."""
    record = "CRYST1" + "%9.3f" * 3 + "%7.2f" * 3 + " P 1           1\n"
    with replacing(path) as scratch, open(path) as source, open(scratch, "w") as target:
        for line in source:
            if line.startswith("MODEL"):
                target.write(record % tuple(next(boxes)))
            target.write(line)


def _stamp_dcd(path: Path, steps: np.ndarray, dt: float) -> None:
    """Put the first step, the interval and dt in a DCD header, if the times are evenly spaced."""
    intervals = np.unique(np.diff(steps)) if len(steps) > 1 else steps
    if len(intervals) > 1 or not intervals[0]:
        return
    unit = int(np.gcd(steps[0], intervals[0]))
    if steps[-1] // unit < 2**31:
        with open(path, "r+b") as file:
            file.seek(12)
            file.write(
                struct.pack("=3i", steps[0] // unit, intervals[0] // unit, steps[-1] // unit)
            )
            file.seek(44)
            file.write(struct.pack("=f", unit * dt / _AKMA))


def _write_structure(path: Path, structure: mdtraj.Trajectory, scale: float) -> None:
    with replacing(path) as scratch:
        _write(scratch, iter([(structure, np.zeros(1))]))
        remarks = f"{_MARK}\nREMARK   2 ONE UNIT OF THE COORDINATES IS {scale:g} NM\n"
        scratch.write_text(remarks + scratch.read_text())


def _topology_path(path: Path) -> Path:
    """Return ``name.pdb``, unless that is somebody else's file."""
    beside = path.with_suffix(".pdb")
    if beside.is_file():
        with open(beside, errors="replace") as file:
            if file.readline(200).strip() != _MARK:
                other = path.with_suffix(".topology.pdb")
                warn(f"{beside} is left as it is. The topology is in {other}.")
                return other
    return beside


def export(path: PathLike, frames: Samples, weights: np.ndarray, options: dict[str, Any]) -> Path:
    """Write the trajectory, its table of frames and what else a viewer needs."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise SettingError(f"{path} must end in one of {', '.join(FORMATS)} or .gif.")
    scene, rows, weights = _prepare(frames, weights, options)
    steps, columns = frames.steps, frames.configurations.rows.shape[1]
    size = max(1, min(3 * _ATOMS_PER_PIECE // columns, 10_000))
    parts = [slice(start, start + size) for start in range(0, len(rows), size)]
    with replacing(path) as scratch:
        if suffix in for_ase.SUFFIXES:
            for_ase.write_for_ase(scratch, scene, (frames[rows[p]] for p in parts))
        else:
            _write(scratch, ((_trajectory(scene, frames[rows[p]]), steps[rows[p]]) for p in parts))
        if suffix == ".dcd":
            _stamp_dcd(scratch, steps[rows], frames.clock.dt)
    if suffix not in (".pdb", ".traj", ".extxyz"):
        _write_structure(_topology_path(path), _trajectory(scene, frames[rows[:1]]), scene.scale)
    if options.get("surface"):
        topology, xyz = scene.mesh()
        _write_structure(
            path.with_suffix(".surface.pdb"), mdtraj.Trajectory(xyz, topology), scene.scale
        )

    def table() -> Iterator[tuple[Any, ...]]:
        for part in parts:
            chosen = frames[rows[part]]
            columns = [chosen.steps, chosen.times, chosen.walker, *chosen.values(frames.cvs).T]
            columns += [chosen.bias_column("bias"), weights[part]]
            yield from zip(*(column.tolist() for column in columns), strict=True)

    header = ["step", "time", "walker", *frames.cvs, "bias", "weight"]
    write_csv(f"{path}.csv", header, table())
    return path
