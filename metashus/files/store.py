"""Defines the files in the folder of a stored run, and reads them.

The manifest, ``run.json``, holds the settings. The streams (the frames, COLVAR, and HILLS or
KERNELS) grow during the run. A checkpoint holds the state of the run, and the length of each stream
at that moment. `metashus.files.writer` writes the folder, ``load`` and ``resume`` read it through
this module, and docs/files.md describes the format. No file is a pickle, and reading a folder never
runs code that it names.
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
from metashus.base.grid import Grid
from metashus.base.text import PathLike, retry_if_denied, stored_json
from metashus.base.uneven_axes import axis_from_table, axis_to_table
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
#: The name of the CSV table of the free energy, for each unit of energy that can be requested.
TABLES = {unit: f"fes-{unit.partition('/')[0]}.csv" for unit in (*ENERGIES, "kT")}
#: OPES writes these files instead of HILLS. STATE is written again at each checkpoint.
KERNELS, STATE = "KERNELS", "STATE"
#: The initial or fixed bias that the user gave, unless it was given as a formula.
GIVEN_BIAS = "given-bias.npy"
#: The start of the name of each file that holds an array of the potential's params.
PARAMS_PREFIX = "params-"
#: The newest checkpoint, and the one before it.
CHECKPOINTS = ("checkpoint.npz", "checkpoint.previous.npz")
#: The files that grow. A checkpoint holds their lengths.
STREAMS = (FRAMES, COLVAR, HILLS, KERNELS)
#: A frames file of up to this many bytes is read into memory. A larger one is memory-mapped.
#: Mapping is avoided on Windows, which cannot remove a file while it is mapped.
_MAX_BYTES_READ = 2**26 if sys.platform == "win32" else 0
_SCALARS = ("ase_atoms", "dt", "molecular", "walkers", "seed", "monitored")
_BIAS_SCALARS = ("kT", "a", "floor", "log_theta_offset", "has_rho")
_RECORD_FIELDS = [field.name for field in dataclasses.fields(Record) if field.name != "frames"]


def description_to_table(description: Description) -> dict[str, Any]:
    """Return a run's description, without its settings, as values that JSON can store."""
    space, bias, listed = description.space, description.bias, description.listed_deposit
    return {
        **{name: getattr(description, name) for name in _SCALARS},
        **{name: getattr(bias, name) for name in (*_BIAS_SCALARS, "learning", "sigmas")},
        "hills": isinstance(listed, HillDeposit),
        "opes": dataclasses.asdict(listed) if isinstance(listed, OpesDeposit) else None,
        "axes": [axis_to_table(axis) for axis in bias.grid.axes],
        "coords": None if space.particles else space.names,
        "particles": dataclasses.asdict(space.particles) if space.particles else None,
        "frame_atoms": space.kept,
        "topology": None if space.topology is None else topology_to_table(space.topology),
    }


def _description_from_table(table: dict[str, Any], settings: dict[str, Any]) -> Description:
    """Rebuild a description from the result of `description_to_table` and the settings."""
    if table["particles"]:
        topology = topology_from_table(table["topology"]) if table["topology"] else None
        space = Space.of_particles(Particles(**table["particles"]), topology)
        space = space.only(table["frame_atoms"])
    else:
        space = Space(tuple(table["coords"]))
    bias = BiasForm(
        Grid(tuple(axis_from_table(axis) for axis in table["axes"])),
        learning=Learning(table["learning"]),
        sigmas=None if table["sigmas"] is None else tuple(table["sigmas"]),
        **{name: table[name] for name in _BIAS_SCALARS},
    )
    opes = OpesDeposit(**table["opes"]) if table["opes"] else None
    listed = HillDeposit() if table["hills"] else opes
    return Description(bias, listed, space, settings=settings, **{n: table[n] for n in _SCALARS})


@dataclass(frozen=True)
class Manifest:
    """The content of ``run.json``. `target` is the step that the run was last asked to reach."""

    description: Description
    streaming: Streaming
    target: int


def read_manifest(folder: PathLike) -> Manifest:
    """Read a stored run's ``run.json``."""
    path = Path(folder) / MANIFEST
    if not path.is_file():
        advice = "Give a run's folder."
        if any((Path(folder) / name).exists() for name in (HILLS, COLVAR)):
            advice += " For PLUMED's files, use ms.load_plumed or metashus analyze."
        raise FileError(f"{folder} holds no run: there is no {MANIFEST}. {advice}")
    with stored_json(path, FORMAT_VERSION) as table:
        if table["format"] != FORMAT:
            raise ValueError(f"its format is {table['format']!r}")
        migrate_manifest(table)
        description = _description_from_table(table["description"], table["settings"])
        names = [field.name for field in dataclasses.fields(Streaming)]
        streaming = Streaming(**{name: table.get(name) for name in names})
        return Manifest(description, streaming, table["target"])


def attachments_in(folder: Path) -> list[str]:
    """Return the names of the extra files, such as OpenMM's XML, that belong to a stored run.

    These are the files that the settings name. The list is empty if the manifest cannot be read.
    """
    try:
        settings = read_manifest(folder).description.settings
    except FileError:
        return []
    biases = (settings.get("method", {}).get("bias"), settings.get("initial_bias"))
    params = settings.get("potential", {}).get("params", {}).values()
    named = [table.get("array") for table in (*biases, *params) if isinstance(table, dict)]
    named += settings.get("openmm", {}).get("files", {})
    candidates = [folder / GIVEN_BIAS, *folder.glob("openmm-*"), *folder.glob(f"{PARAMS_PREFIX}*")]
    return [path.name for path in candidates if path.name in named]


@dataclass(frozen=True)
class Checkpoint:
    """The content of the checkpoint file at `path`.

    `record` holds the results so far, and `arrays` holds the state from which the run continues.
    `lengths` gives the size of each stream in bytes. `settings` is a copy of the manifest's
    settings, which shows whether the manifest was edited later.
    """

    path: Path
    record: Record
    arrays: dict[str, np.ndarray]
    lengths: dict[str, int]
    settings: dict[str, Any]


def checkpoint_arrays(
    record: Record, arrays: dict[str, np.ndarray], lengths: dict[str, int], settings: dict[str, Any]
) -> dict[str, Any]:
    """Return the arrays of a checkpoint file by name, ready for ``np.savez``."""
    return {
        "format_version": FORMAT_VERSION,
        "settings": np.frombuffer(json.dumps(settings).encode(), dtype=np.uint8),
        **{f"record.{name}": getattr(record, name) for name in _RECORD_FIELDS},
        **{f"length.{name}": length for name, length in lengths.items()},
        **arrays,
    }


def stored_frames(folder: Path, description: Description, length: int) -> np.ndarray:
    """Return the first `length` bytes of the frames, shape (rows, columns), usually mapped."""
    columns = description.columns
    if not length:
        return np.empty((0, columns))
    if length <= _MAX_BYTES_READ:
        return np.fromfile(folder / FRAMES, "<f8", length // 8).reshape(-1, columns)
    return np.memmap(folder / FRAMES, "<f8", "r", shape=(length // 8 // columns, columns))


def require_lengths(folder: Path, lengths: dict[str, int]) -> None:
    """Raise an error if a stream is shorter than its entry in `lengths`, which is in bytes."""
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
    file = retry_if_denied(lambda: path.open("rb"))
    with file, np.load(file, allow_pickle=False) as members:
        arrays = dict(members)
    migrate_checkpoint(arrays, description)
    lengths = {name: int(arrays[f"length.{name}"]) for name in STREAMS}
    require_lengths(path.parent, {FRAMES: lengths[FRAMES]})
    values: dict[str, Any] = {name: arrays[f"record.{name}"] for name in _RECORD_FIELDS}
    values = {name: value if value.ndim else value.item() for name, value in values.items()}
    record = Record(frames=stored_frames(path.parent, description, lengths[FRAMES]), **values)
    return Checkpoint(path, record, arrays, lengths, json.loads(arrays["settings"].tobytes()))


def read_checkpoint(folder: PathLike, description: Description) -> Checkpoint | None:
    """Return the newest checkpoint that is not damaged, or None if none was written."""
    faults: list[str] = []
    # A running simulation may rename the files while they are read, so the newest is tried twice.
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
    """Return the description of the run in `folder`, and its results at the last checkpoint."""
    description = read_manifest(folder).description
    checkpoint = read_checkpoint(folder, description)
    if checkpoint is None:
        raise FileError(f"The run in {folder} has no checkpoint yet. Wait for one, or resume it.")
    return description, checkpoint.record
