"""The folder of a stored run, and reading it. docs/files.md describes the format.

Nothing in it is a pickle, and reading it runs no code that it names.
"""

import dataclasses
import json
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.errors import FileError, warn
from metashus.base.grid import Axis, Grid
from metashus.base.text import PathLike, retry_if_denied, stored_json
from metashus.base.units import ENERGIES
from metashus.bias.deposits import HillDeposit, OpesDeposit
from metashus.bias.form import BiasForm, Learning
from metashus.bias.record import Record
from metashus.fields.space import Particles, Space
from metashus.files.migrations import migrate_checkpoint, migrate_manifest
from metashus.files.streaming import Streaming
from metashus.files.topology import topology_from_table, topology_to_table
from metashus.record.description import Description

FORMAT = "metashus run"
FORMAT_VERSION = 3
MANIFEST, FRAMES, COLVAR, HILLS, SURFACE = "run.json", "frames.bin", "COLVAR", "HILLS", "fes.dat"
#: The same free energy as a table in each unit that may be asked for.
TABLES = {unit: f"fes-{unit.partition('/')[0]}.csv" for unit in (*ENERGIES, "kT")}
#: What OPES writes in place of HILLS. The state is that of the last checkpoint.
KERNELS, STATE = "KERNELS", "STATE"
#: The bias that a run starts from, or keeps, unless that is a formula.
GIVEN_BIAS = "given-bias.npy"
#: The newest checkpoint, and the one before it.
CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")
#: The files that grow. A checkpoint holds their lengths.
STREAMS = (FRAMES, COLVAR, HILLS, KERNELS)
#: Frames of up to this many bytes are read, not mapped: Windows removes no file that is mapped.
_MAX_BYTES_READ = 2**26 if sys.platform == "win32" else 0
_SCALARS = ("dt", "molecular", "walkers", "seed", "monitored")
_BIAS_SCALARS = ("kT", "a", "floor", "log_theta_offset")
_RECORDED = [field.name for field in dataclasses.fields(Record) if field.name != "frames"]


def description_to_table(description: Description) -> dict[str, Any]:
    """Return what `Run` needs to know, apart from the settings, as JSON holds it."""
    space, bias, listed = description.space, description.bias, description.listed_deposit
    return {
        **{name: getattr(description, name) for name in _SCALARS},
        **{name: getattr(bias, name) for name in (*_BIAS_SCALARS, "learning", "sigmas")},
        "hills": isinstance(listed, HillDeposit),
        "opes": dataclasses.asdict(listed) if isinstance(listed, OpesDeposit) else None,
        "axes": [dataclasses.asdict(axis) for axis in bias.grid.axes],
        "coords": None if space.particles else space.names,
        "particles": space.particles and dataclasses.asdict(space.particles),
        "frame_atoms": space.kept,
        "topology": None if space.topology is None else topology_to_table(space.topology),
    }


def _description_from_table(table: dict[str, Any], settings: dict[str, Any]) -> Description:
    if table["particles"]:
        topology = table["topology"] and topology_from_table(table["topology"])
        space = Space.of_particles(Particles(**table["particles"]), topology)
        space = space.only(table["frame_atoms"])
    else:
        space = Space(tuple(table["coords"]))
    bias = BiasForm(
        Grid(tuple(Axis(**axis) for axis in table["axes"])),
        learning=Learning(table["learning"]),
        sigmas=table["sigmas"] and tuple(table["sigmas"]),
        **{name: table[name] for name in _BIAS_SCALARS},
    )
    listed = HillDeposit() if table["hills"] else table["opes"] and OpesDeposit(**table["opes"])
    return Description(bias, listed, space, settings=settings, **{n: table[n] for n in _SCALARS})


@dataclass(frozen=True)
class Manifest:
    """What ``run.json`` says. `target` is the step that the run was last asked to reach."""

    description: Description
    streaming: Streaming
    target: int


def read_manifest(folder: PathLike) -> Manifest:
    """Read a stored run's ``run.json``."""
    path = Path(folder) / MANIFEST
    if not path.is_file():
        theirs = any((Path(folder) / name).exists() for name in (HILLS, COLVAR))
        raise FileError(
            f"{folder} holds no run: there is no {MANIFEST}. Give a run's folder."
            + " For PLUMED's files, use ms.load_plumed or metashus analyze." * theirs
        )
    with stored_json(path, FORMAT_VERSION) as table:
        if table["format"] != FORMAT:
            raise ValueError(f"its format is {table['format']!r}")
        migrate_manifest(table)
        description = _description_from_table(table["description"], table["settings"])
        names = [field.name for field in dataclasses.fields(Streaming)]
        streaming = Streaming(**{name: table.get(name) for name in names})
        return Manifest(description, streaming, table["target"])


def attachments_in(folder: Path) -> list[str]:
    """Return the files beside a stored run that its settings name. A damaged run names none."""
    try:
        settings = read_manifest(folder).description.settings
    except FileError:
        return []
    biases = (settings.get("method", {}).get("bias"), settings.get("initial_bias"))
    named = [bias.get("array") for bias in biases if isinstance(bias, dict)]
    named += settings.get("openmm", {}).get("files", {})
    ours = [folder / GIVEN_BIAS, *folder.glob("openmm-*")]
    return [path.name for path in ours if path.name in named]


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
    """Return the first `length` bytes of the frames, as a rule mapped from the disk."""
    columns = description.columns
    if not length:
        return np.empty((0, columns))
    if length <= _MAX_BYTES_READ:
        return np.fromfile(folder / FRAMES, "<f8", length // 8).reshape(-1, columns)
    return np.memmap(folder / FRAMES, "<f8", "r", shape=(length // 8 // columns, columns))


def require_lengths(folder: Path, lengths: dict[str, int]) -> None:
    """Refuse streams that have lost some of what was written to them."""
    for name, length in lengths.items():
        if size_of(folder / name) < length:
            raise FileError(
                f"{folder / name} is missing, or shorter than the {length:,} bytes that the run "
                "wrote. Put it back. Nothing else was changed."
            )


def size_of(path: Path) -> int:
    """Return a file's length, or 0 if there is none."""
    return path.stat().st_size if path.exists() else 0


def _read_checkpoint(path: Path, description: Description) -> Checkpoint:
    with (
        retry_if_denied(lambda: path.open("rb")) as file,
        np.load(file, allow_pickle=False) as members,
    ):
        arrays = {name: members[name] for name in members.files}
    migrate_checkpoint(arrays, description.settings)
    lengths = {name: int(arrays[f"length.{name}"]) for name in STREAMS}
    require_lengths(path.parent, {FRAMES: lengths[FRAMES]})
    values: dict[str, Any] = {name: arrays[f"record.{name}"] for name in _RECORDED}
    values = {name: value if value.ndim else value.item() for name, value in values.items()}
    record = Record(frames=stored_frames(path.parent, description, lengths[FRAMES]), **values)
    return Checkpoint(path, record, arrays, lengths, json.loads(arrays["settings"].tobytes()))


def read_checkpoint(folder: PathLike, description: Description) -> Checkpoint | None:
    """Return the newest checkpoint that is whole, or None if none was written."""
    faults: list[str] = []
    # A writer may rename the newest between our two looks, so we look for it again.
    for name in (*CHECKPOINTS, CHECKPOINTS[0]):
        path = Path(folder) / name
        try:
            checkpoint = _read_checkpoint(path, description)
        except FileNotFoundError:
            continue
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
            faults.append(f"{path} cannot be used: it is damaged.")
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


def read_run(folder: PathLike) -> tuple[Description, Record]:
    """Return the run in `folder` as of its last checkpoint."""
    description = read_manifest(folder).description
    checkpoint = read_checkpoint(folder, description)
    if checkpoint is None:
        raise FileError(f"The run in {folder} has no checkpoint yet. Wait for one, or resume it.")
    return description, checkpoint.record
