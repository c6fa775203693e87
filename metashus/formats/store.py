"""The folder of a stored run, and reading it. docs/files.md describes the format.

Nothing in it is a pickle, and reading it runs no code that it names.
"""

import dataclasses
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from metashus.analysis.record import Description, Record
from metashus.base.errors import FileError, reason, warn
from metashus.base.grid import Axis, Grid
from metashus.base.text import PathLike, read_text
from metashus.fields.space import Particles, Space
from metashus.formats.topology import topology_from_table, topology_to_table

FORMAT = "metashus run"
FORMAT_VERSION = 1
MANIFEST, FRAMES, COLVAR, HILLS, SURFACE = "run.json", "frames.bin", "COLVAR", "HILLS", "fes.dat"
#: The newest checkpoint, and the one before it.
CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")
#: The files that grow. A checkpoint holds their lengths.
STREAMS = (FRAMES, COLVAR, HILLS)
_SCALARS = [
    "kT",
    "dt",
    "a",
    "floor",
    "offset",
    "learns",
    "interpolated",
    "molecular",
    "walkers",
    "seed",
]
_RECORDED = [field.name for field in dataclasses.fields(Record) if field.name != "frames"]


def description_to_table(description: Description) -> dict[str, Any]:
    """Return what `Run` needs to know, apart from the settings, as JSON holds it."""
    space = description.space
    return {name: getattr(description, name) for name in _SCALARS} | {
        "sigmas": description.sigmas,
        "axes": [dataclasses.asdict(axis) for axis in description.grid.axes],
        "coords": None if space.particles else space.names,
        "particles": space.particles and dataclasses.asdict(space.particles),
        "topology": None if space.topology is None else topology_to_table(space.topology),
    }


def _description_from_table(table: dict[str, Any], settings: dict[str, Any]) -> Description:
    if table["particles"]:
        topology = table["topology"] and topology_from_table(table["topology"])
        space = Space.of_particles(Particles(**table["particles"]), topology)
    else:
        space = Space(tuple(table["coords"]))
    return Description(
        grid=Grid(tuple(Axis(**axis) for axis in table["axes"])),
        space=space,
        sigmas=table["sigmas"] and tuple(table["sigmas"]),
        settings=settings,
        **{name: table[name] for name in _SCALARS},
    )


@dataclass(frozen=True)
class Manifest:
    """What ``run.json`` says. `target` is the step that the run was last asked to reach."""

    description: Description
    stride: int
    target: int
    checkpoint_seconds: float


def read_manifest(folder: PathLike) -> Manifest:
    """Read a stored run's ``run.json``."""
    path = Path(folder) / MANIFEST
    if not path.is_file():
        raise FileError(f"{folder} holds no run: there is no {MANIFEST}. Give what output= named.")
    try:
        table = json.loads(read_text(path))
        if table["format"] != FORMAT:
            raise ValueError(f"its format is {table['format']!r}")
        if table["format_version"] > FORMAT_VERSION:
            raise FileError(
                f"{path} has format version {table['format_version']}, and this metashus reads up "
                f"to {FORMAT_VERSION}. Upgrade metashus."
            )
        description = _description_from_table(table["description"], table["settings"])
        return Manifest(description, table["stride"], table["target"], table["checkpoint_seconds"])
    except (ValueError, KeyError, TypeError) as error:
        raise FileError(f"{path} is damaged ({error!r}). Restore it from a copy.") from None


@dataclass(frozen=True)
class Checkpoint:
    """A whole state: the results so far, the arrays to go on from, and the streams' lengths."""

    path: Path
    record: Record
    arrays: dict[str, np.ndarray]
    lengths: dict[str, int]
    settings: dict[str, Any]


def checkpoint_arrays(
    record: Record, arrays: dict[str, np.ndarray], lengths: dict[str, int], settings: dict[str, Any]
) -> dict[str, Any]:
    """Return the members of a checkpoint file."""
    return {
        "format_version": FORMAT_VERSION,
        "settings": np.frombuffer(json.dumps(settings).encode(), dtype=np.uint8),
        **{f"record.{name}": getattr(record, name) for name in _RECORDED},
        **{f"length.{name}": length for name, length in lengths.items()},
        **arrays,
    }


def stored_frames(folder: Path, description: Description, length: int) -> np.ndarray:
    """Return the first `length` bytes of the frames, mapped from the disk and not read."""
    columns = description.columns
    if not length:
        return np.empty((0, columns))
    return np.memmap(folder / FRAMES, "<f8", "r", shape=(length // 8 // columns, columns))


def _read_checkpoint(path: Path, description: Description, streams: tuple[str, ...]) -> Checkpoint:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as members:
        arrays = {name: members[name] for name in members.files}
    lengths = {name: int(arrays[f"length.{name}"]) for name in STREAMS}
    for name in streams:
        stream = path.with_name(name)
        if (stream.stat().st_size if stream.exists() else 0) < lengths[name]:
            raise ValueError(
                f"{name} is missing, or shorter than the {lengths[name]:,} bytes written"
            )
    values: dict[str, Any] = {name: arrays[f"record.{name}"] for name in _RECORDED}
    values = {name: value if value.ndim else value.item() for name, value in values.items()}
    record = Record(frames=stored_frames(path.parent, description, lengths[FRAMES]), **values)
    return Checkpoint(path, record, arrays, lengths, json.loads(arrays["settings"].tobytes()))


def read_checkpoint(
    folder: PathLike, description: Description, streams: tuple[str, ...] = STREAMS
) -> Checkpoint | None:
    """Return the newest checkpoint that is whole, with its `streams`. None if none was written."""
    faults: list[str] = []
    # A writer may rename the newest between our two looks, so we look for it again.
    for name in (*CHECKPOINTS, CHECKPOINTS[0]):
        path = Path(folder) / name
        try:
            checkpoint = _read_checkpoint(path, description, streams)
        except FileNotFoundError:
            continue
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            damage = reason(error) if "missing" in str(error) else "it is damaged"
            faults.append(f"{path} cannot be used: {damage}.")
            continue
        if faults:
            warn(f"{faults[0]} Going back to the one before, at step {checkpoint.record.steps:,}.")
        return checkpoint
    if faults:
        raise FileError(
            f"{faults[0]} There is no earlier good one. Restore the folder from a copy, or delete "
            "its checkpoints to make the same run again from its start."
        )
    return None
