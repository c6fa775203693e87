"""Writes a run's frames as a trajectory file that molecular viewers can open.

``Run.export`` calls `export`, which also writes a PDB file with the topology and a CSV table with
each frame's CVs and weight. The frames are converted in pieces, so a long run need not fit in
memory. `to_mdtraj` returns the same frames in memory instead.
"""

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
from metashus.files.frame_table import frame_columns
from metashus.files.trajectory import for_ase
from metashus.files.trajectory.scene import Scene
from metashus.files.trajectory.selection import Selection
from metashus.record.samples import Samples

FORMATS = (".xtc", ".dcd", ".trr", ".pdb", *for_ase.SUFFIXES)
#: About this many atom positions are converted at a time, which is 12 MB in double precision.
_ATOMS_PER_PIECE = 500_000
#: The first line of our topology files. It tells them from the user's own PDB files.
_TOPOLOGY_REMARK = "REMARK   2 WRITTEN BY METASHUS AS A TOPOLOGY"
#: CHARMM's unit of time, in ps. The time step in a DCD header has this unit.
_AKMA = 0.04888821


def _prepare(
    frames: Samples, weights: np.ndarray, options: dict[str, Any]
) -> tuple[Scene, np.ndarray, np.ndarray]:
    """Check the user's `options`. Return the scene, and the chosen frames' indices and weights."""
    if frames.coordinates is None:
        raise SettingError(
            "This run's files hold no atoms. Pick frames from the engine's own trajectory by "
            "run.times, as in run.times[run.inside('A')]."
        )
    for_selection = [field.name for field in dataclasses.fields(Selection)]
    known = [*for_selection, "surface", "scale", "wrap", "atoms"]
    for name in options:
        if name not in known:
            raise SettingError(f"{name!r} is not an option. {suggestion(name, known)}")
    selection = Selection(**{k: v for k, v in options.items() if k in for_selection})
    rows, weights = selection.rows(frames, weights)
    scene = Scene(frames, **{k: v for k, v in options.items() if k not in for_selection})
    return scene, rows, weights


def _trajectory(scene: Scene, frames: Samples) -> mdtraj.Trajectory:
    xyz, cells = scene.atoms(frames)
    trajectory = mdtraj.Trajectory(xyz, scene.topology, time=frames.times)
    if cells is not None:
        trajectory.unitcell_vectors = cells
    return trajectory


def to_mdtraj(frames: Samples, weights: np.ndarray, options: dict[str, Any]) -> mdtraj.Trajectory:
    """Return the frames that `options` selects, as an mdtraj trajectory in memory."""
    scene, rows, _ = _prepare(frames, weights, options)
    return _trajectory(scene, frames[rows])


def _write(path: Path, pieces: Iterator[tuple[mdtraj.Trajectory, np.ndarray]]) -> None:
    """Write an XTC, TRR, DCD or PDB file. Each piece is a trajectory and its frames' steps."""
    suffix, models, boxes = path.suffix.lower(), 0, list[np.ndarray]()
    path.touch()  # If the path is not writable, this gives a clearer error than mdtraj does.
    with getattr(mdtraj.formats, suffix[1:].upper() + "TrajectoryFile")(str(path), "w") as file:
        for piece, steps in pieces:
            angles = piece.unitcell_angles
            lengths = None if angles is None else piece.unitcell_lengths / ANGSTROM
            if suffix in (".xtc", ".trr"):  # These formats use nm, and 32-bit step numbers.
                short_steps = (steps % 2**31).astype(np.int32)
                file.write(piece.xyz, piece.time, short_steps, piece.unitcell_vectors)
            elif suffix == ".dcd":
                file.write(piece.xyz / ANGSTROM, lengths, angles)
            else:
                if lengths is not None:
                    boxes.extend(np.hstack([lengths, angles]))
                for positions in piece.xyz / ANGSTROM:
                    # A PDB file has four digits for the number of a model.
                    file.write(positions, piece.topology, models % 9999 + 1)
                    models += 1
    if boxes:
        _add_pdb_boxes(path, iter(boxes))


def _add_pdb_boxes(path: Path, boxes: Iterator[np.ndarray]) -> None:
    """Insert each model's box into a PDB file, because mdtraj writes only one box for all models.

    Each of the `boxes` holds three lengths in Å and three angles in degrees.
    """
    record = "CRYST1" + "%9.3f" * 3 + "%7.2f" * 3 + " P 1           1\n"
    with replacing(path) as scratch, open(path) as source, open(scratch, "w") as target:
        for line in source:
            if line.startswith("MODEL"):
                target.write(record % tuple(next(boxes)))
            target.write(line)


def _set_dcd_times(path: Path, steps: np.ndarray, dt: float) -> None:
    """Put the first step, the interval and dt in a DCD header, if the times are evenly spaced."""
    intervals = np.unique(np.diff(steps)) if len(steps) > 1 else steps
    if len(intervals) > 1 or not intervals[0]:
        return
    # The header has 32-bit integers, so steps are counted in the largest possible unit.
    unit = int(np.gcd(steps[0], intervals[0]))
    first, interval, last = steps[0] // unit, intervals[0] // unit, steps[-1] // unit
    if last < 2**31:
        with open(path, "r+b") as file:
            file.seek(12)  # The fields ISTART, NSAVC and NSTEP.
            file.write(struct.pack("=3i", first, interval, last))
            file.seek(44)  # The field DELTA.
            file.write(struct.pack("=f", unit * dt / _AKMA))


def _write_structure(path: Path, structure: mdtraj.Trajectory, scale: float) -> None:
    """Write one structure as a PDB file, with remarks that mark it as ours and give its scale."""
    with replacing(path) as scratch:
        _write(scratch, iter([(structure, np.zeros(1))]))
        remarks = f"{_TOPOLOGY_REMARK}\nREMARK   2 ONE UNIT OF THE COORDINATES IS {scale:g} NM\n"
        scratch.write_text(remarks + scratch.read_text())


def _topology_path(path: Path) -> Path:
    """Return ``name.pdb``, or ``name.topology.pdb`` if a file that we did not write is there."""
    beside = path.with_suffix(".pdb")
    if beside.is_file():
        with open(beside, errors="replace") as file:
            if file.readline(200).strip() != _TOPOLOGY_REMARK:
                other = path.with_suffix(".topology.pdb")
                warn(f"{beside} is left as it is. The topology is in {other}.")
                return other
    return beside


def export(path: PathLike, frames: Samples, weights: np.ndarray, options: dict[str, Any]) -> Path:
    """Write the selected frames to `path`, in the format of its suffix, and return the path.

    A table of the frames goes to ``path.csv``. A PDB file with the topology is added if the format
    needs one, and a PDB file of the energy surface if the option ``surface`` is set.
    """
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
            for_ase.write_for_ase(scratch, scene, ((frames[rows[p]], weights[p]) for p in parts))
        else:
            _write(scratch, ((_trajectory(scene, frames[rows[p]]), steps[rows[p]]) for p in parts))
        if suffix == ".dcd":
            _set_dcd_times(scratch, steps[rows], frames.clock.dt)
    if suffix not in (".pdb", ".traj", ".extxyz"):
        _write_structure(_topology_path(path), _trajectory(scene, frames[rows[:1]]), scene.scale)
    if options.get("surface"):
        _write_structure(path.with_suffix(".surface.pdb"), scene.mesh(), scene.scale)

    def table_rows() -> Iterator[tuple[Any, ...]]:
        for part in parts:
            columns = frame_columns(frames[rows[part]], weights[part], frames.cvs).values()
            yield from zip(*(column.tolist() for column in columns), strict=True)

    header = list(frame_columns(frames[:0], weights[:0], frames.cvs))
    write_csv(f"{path}.csv", header, table_rows())
    return path
