"""Writes a run's frames as a trajectory file that molecular viewers can open.

``Run.export`` calls `export`, which also writes a PDB file with the topology and a CSV table with
each frame's CVs and weight. The frames are converted in pieces, so a long run need not fit in
memory. `to_mdtraj` returns the same frames in memory instead.
"""

import contextlib
import dataclasses
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mdtraj
import numpy as np

from metashus.base.errors import FileError, SettingError, suggestion, warn
from metashus.base.text import PathLike, replacing, write_csv
from metashus.files.frame_table import frame_columns
from metashus.files.trajectory import binary, for_ase
from metashus.files.trajectory.pdb_writer import write_pdb
from metashus.files.trajectory.scene import Scene
from metashus.files.trajectory.selection import Selection
from metashus.record.samples import Samples

FORMATS = (".xtc", ".dcd", ".trr", ".pdb", *for_ase.SUFFIXES)
#: The formats that get a PDB file with the topology.
_WITH_TOPOLOGY = (".xtc", ".dcd", ".trr", ".xyz")
#: About this many atom positions are converted at a time, which is 12 MB in double precision.
_ATOMS_PER_PIECE = 500_000
#: The first line of our topology files. It tells them from the user's own PDB files.
_TOPOLOGY_REMARK = "REMARK   2 WRITTEN BY METASHUS AS A TOPOLOGY"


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


def _structure_text(structure: mdtraj.Trajectory, scale: float) -> str:
    """Return one structure as a PDB file, with remarks that mark it as ours and give its scale."""
    text = io.StringIO()
    text.write(f"{_TOPOLOGY_REMARK}\nREMARK   2 ONE UNIT OF THE COORDINATES IS {scale:g} NM\n")
    write_pdb(text, structure.topology, [structure])
    return text.getvalue()


def _atoms_in(text: str) -> list[str]:
    return [line[12:20] for line in text.split("\n") if line.startswith(("ATOM", "HETATM"))]


def _may_replace(file: Path, text: str, trajectory: Path) -> bool:
    """Tell whether `file` may become the structure `text` that belongs to `trajectory`.

    It must be one of ours. A trajectory of the same name in another format may also need it, and
    then the atoms must stay the same.
    """
    if not file.is_file():
        return not file.exists()
    with open(file, errors="replace") as content:
        if content.readline(200).strip() != _TOPOLOGY_REMARK:
            return False
        others = (
            trajectory.with_suffix(s) for s in _WITH_TOPOLOGY if s != trajectory.suffix.lower()
        )
        return not any(map(Path.exists, others)) or _atoms_in(content.read()) == _atoms_in(text)


def _structure_path(trajectory: Path, kind: str, text: str) -> Path:
    """Return the path for the topology or the surface of a trajectory, where nothing is lost."""
    numbered = (f".{kind}{number if number > 1 else ''}.pdb" for number in itertools.count(1))
    usual = [".pdb"] if kind == "topology" else []
    paths = map(trajectory.with_suffix, itertools.chain(usual, numbered))
    first = next(paths)
    free = next(p for p in itertools.chain([first], paths) if _may_replace(p, text, trajectory))
    if free != first:
        warn(f"{first} is left as it is. The {kind} is in {free}.")
    return free


def export(path: PathLike, frames: Samples, weights: np.ndarray, options: dict[str, Any]) -> Path:
    """Write the selected frames to `path`, in the format of its suffix, and return the path.

    A table of the frames goes to ``path.csv``. A PDB file with the topology is added if the format
    needs one, and a PDB file of the energy surface if the option ``surface`` is set. No file is
    replaced until all of them are complete.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise SettingError(
            f"{path} must end in one of {', '.join(FORMATS)} or .gif. For a table, use "
            "run.to_pandas() or the array run.positions."
        )
    if path.is_dir():
        raise FileError(f"Cannot write {path}: it is a folder. Give another name.")
    scene, rows, weights = _prepare(frames, weights, options)
    steps, columns = frames.steps, frames.configurations.rows.shape[1]
    size = max(1, min(3 * _ATOMS_PER_PIECE // columns, 10_000))
    parts = [slice(start, start + size) for start in range(0, len(rows), size)]
    pieces = ((_trajectory(scene, frames[rows[part]]), steps[rows[part]]) for part in parts)
    structures = {"surface": scene.mesh()} if options.get("surface") else {}
    if suffix in _WITH_TOPOLOGY:
        structures["topology"] = _trajectory(scene, frames[rows[:1]])

    def table_rows() -> Iterator[tuple[Any, ...]]:
        for part in parts:
            columns = frame_columns(frames[rows[part]], weights[part], frames.cvs).values()
            yield from zip(*(column.tolist() for column in columns), strict=True)

    header = list(frame_columns(frames[:0], weights[:0], frames.cvs))
    with contextlib.ExitStack() as files:
        scratch = files.enter_context(replacing(path))
        if suffix in for_ase.SUFFIXES:
            for_ase.write_for_ase(scratch, scene, ((frames[rows[p]], weights[p]) for p in parts))
        elif suffix == ".pdb":
            with open(scratch, "w", encoding="ascii", newline="\n") as text_file:
                write_pdb(text_file, scene.topology, (piece for piece, _ in pieces))
        else:
            with open(scratch, "wb") as file:
                if suffix == ".dcd":
                    binary.write_dcd(file, pieces, steps[rows], frames.clock.dt)
                else:
                    binary.write_gromacs(file, path, pieces)
        for kind, structure in structures.items():
            text = _structure_text(structure, scene.scale)
            scratch = files.enter_context(replacing(_structure_path(path, kind, text)))
            scratch.write_text(text, encoding="ascii", newline="\n")
        write_csv(f"{path}.csv", header, table_rows())
    return path
