"""Defines the files in the folder of a stored run, and reads them.

The manifest, ``run.json``, holds the settings. The streams (the frames, COLVAR, and HILLS or
KERNELS) grow during the run. A checkpoint holds the state of the run, and the length and checksum
of each stream at that moment. `metashus.files.writer` writes the folder, ``load`` and ``resume``
read it through this module, and docs/files.md describes the format. No file is a pickle. Reading a
folder never changes it, and never runs code that it names.
"""

import dataclasses
import enum
import json
import sys
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.changes import first_change
from metashus.base.errors import FileError, warn
from metashus.base.grid import Grid
from metashus.base.parallel_grid import ParallelGrid
from metashus.base.text import PathLike, retry_if_denied, stored_json
from metashus.base.uneven_axes import axis_from_table, axis_to_table
from metashus.base.units import ENERGIES
from metashus.bias.deposits import HillDeposit, OpesDeposit
from metashus.bias.form import BiasForm, Learning
from metashus.bias.record import Record
from metashus.estimators.question import Question
from metashus.estimators.stopping import Goal
from metashus.fields.space import Particles, Space
from metashus.files.migrations import migrate_checkpoint, migrate_manifest
from metashus.files.streaming import Streaming
from metashus.files.streams import Extent, fault_of
from metashus.files.topology import topology_from_table, topology_to_table
from metashus.record.description import Description
from metashus.record.external import ExternalDescription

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
#: The files that grow. A checkpoint holds their lengths and checksums.
STREAMS = (FRAMES, COLVAR, HILLS, KERNELS)
#: The streams that a run needs to go on. COLVAR can be written again from the frames.
NEEDED_STREAMS = (FRAMES, HILLS, KERNELS)
#: The files that are computed from a checkpoint.
RESULT_FILES = (STATE, SURFACE, *TABLES.values())
#: A molecule's OpenMM ``System``, on either engine.
SYSTEM = "openmm-system.xml"
#: How fast the last job ran.
SPEED = "speed.json"
#: The files of any run, apart from the attachments that its settings name.
RUN_FILES = (MANIFEST, *CHECKPOINTS, *STREAMS, *RESULT_FILES, SPEED)
#: The settings that only name a function or the origin of an array. They may change, because
#: functions and arrays are compared by their values.
NAMING_KEYS = ("python", "gradient", "from")
#: The member of a checkpoint that holds `ExternalDescription.gaps`.
GAPS = "external.gaps"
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
    grid_type = ParallelGrid if settings["method"].get("parallel") else Grid
    bias = BiasForm(
        grid_type(tuple(axis_from_table(axis) for axis in table["axes"])),
        learning=Learning(table["learning"]),
        sigmas=None if table["sigmas"] is None else tuple(table["sigmas"]),
        **{name: table[name] for name in _BIAS_SCALARS},
    )
    opes = OpesDeposit(**table["opes"]) if table["opes"] else None
    listed = HillDeposit() if table["hills"] else opes
    kind = ExternalDescription if "driven_by" in settings else Description
    # The order of the monitors is that of a frame's columns. An editor may sort the keys of a JSON
    # object, so the order is taken from a list.
    names = [monitor["name"] for monitor in settings.get("monitor", ())]
    table = table | {"monitored": {name: table["monitored"][name] for name in names}}
    return kind(bias, listed, space, settings=settings, **{n: table[n] for n in _SCALARS})


class Phase(enum.StrEnum):
    """How far the last writer got. It tells who wrote the data that no checkpoint covers."""

    #: The first checkpoint is still to come.
    STARTING = "starting"
    #: The run is in progress or was killed, so its streams may go on beyond the checkpoint.
    RUNNING = "running"
    #: The run ended with a checkpoint that covers all that it wrote.
    STOPPED = "stopped"


@dataclass(frozen=True)
class Manifest:
    """The content of ``run.json``.

    `goal` is what the run was last asked to do. `inputs` says what a configuration file built its
    molecule from, and is empty for any other run.
    """

    description: Description
    streaming: Streaming
    goal: Goal
    phase: Phase
    inputs: dict[str, Any]


def goal_to_table(goal: Goal) -> dict[str, Any]:
    """Return the entries of the manifest that hold a goal."""
    question = False if goal.question is None else goal.question.to_table()
    return {"target": goal.steps, "until_converged": question, "passed_checks": goal.passed}


def _goal_from_table(table: dict[str, Any]) -> Goal:
    return Goal(
        checks.count("target", table["target"], least=0),
        Question.of_option(table.get("until_converged", False)),
        tuple(checks.count("passed_checks", step) for step in table.get("passed_checks", ())),
    )


def fixed_entries(description: Description, streaming: Streaming) -> dict[str, Any]:
    """Return the entries of the manifest that give the stored numbers their meaning.

    Each checkpoint has a copy, which shows whether the manifest was edited later.
    """
    return {
        "stride": streaming.stride,
        "colvar_stride": streaming.colvar_stride,
        "settings": description.settings,
        "description": description_to_table(description),
    }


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
        phase, inputs = Phase(table.get("phase", Phase.STOPPED)), table.get("inputs", {})
        return Manifest(description, streaming, _goal_from_table(table), phase, inputs)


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
    named.append(settings.get("potential", {}).get("system"))
    candidates = [folder / GIVEN_BIAS, *folder.glob("openmm-*"), *folder.glob(f"{PARAMS_PREFIX}*")]
    return [path.name for path in candidates if path.name in named]


@dataclass(frozen=True)
class Checkpoint:
    """The content of the checkpoint file at `path`.

    `record` holds the results so far, and `arrays` holds the state from which the run continues.
    `extents` tells what each stream held. `passed_over` is true if there is a newer checkpoint,
    which cannot be used.
    """

    path: Path
    record: Record
    arrays: dict[str, np.ndarray]
    extents: dict[str, Extent]
    passed_over: bool = False


def checkpoint_arrays(
    record: Record, arrays: dict[str, np.ndarray], extents: dict[str, Extent], fixed: dict[str, Any]
) -> dict[str, Any]:
    """Return the arrays of a checkpoint file by name. `fixed` holds the `fixed_entries`."""
    return {
        "format_version": FORMAT_VERSION,
        **{key: np.frombuffer(json.dumps(fixed[key]).encode(), dtype=np.uint8) for key in fixed},
        **{f"record.{name}": getattr(record, name) for name in _RECORD_FIELDS},
        **{f"length.{name}": extent.length for name, extent in extents.items()},
        **{f"checksum.{name}": extent.checksum for name, extent in extents.items()},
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


class UnusableCheckpointError(FileError):
    """A checkpoint is damaged, or does not fit a stream. The sentence `fault` says how."""

    def __init__(self, fault: str, advice: str = "") -> None:
        super().__init__(f"{fault} {advice}")
        self.fault = fault


def require_streams(folder: Path, extents: Mapping[str, Extent], names: Iterable[str]) -> None:
    """Raise an error if one of the named streams has lost some of its content."""
    for name in names:
        if fault := fault_of(folder / name, extents[name], is_text=name != FRAMES):
            option = ", frames=False" if name == FRAMES else ""
            raise UnusableCheckpointError(
                fault,
                "Nothing was changed. Put back the file that the run wrote. If this folder is a "
                "copy of a running one, copy its checkpoints first and the other files after them. "
                f"If the file is lost, ms.load({str(folder)!r}{option}) still gives the free "
                "energy, and can be the initial_bias of a new run.",
            )


def _require_unedited(folder: Path, manifest: Manifest, arrays: dict[str, np.ndarray]) -> None:
    """Compare the manifest with a checkpoint's copy. Before version 3 that is only the settings."""
    entries = fixed_entries(manifest.description, manifest.streaming)
    now = {key: value for key, value in entries.items() if key in arrays}
    then = {key: json.loads(arrays[key].tobytes()) for key in now}
    if change := first_change(then, now, ignored=NAMING_KEYS):
        raise FileError(
            f"{folder / MANIFEST} was edited: {change}. The stored results hold only for the "
            "first value. Put it back, and use another folder for a run with other settings."
        )


def _read_checkpoint(path: Path, manifest: Manifest, streams: tuple[str, ...]) -> Checkpoint:
    folder, description = path.parent, manifest.description
    file = retry_if_denied(lambda: path.open("rb"))
    with file, np.load(file, allow_pickle=False) as members:
        arrays = dict(members)
    migrate_checkpoint(arrays, description)
    _require_unedited(folder, manifest, arrays)
    extents = {}
    for name in STREAMS:
        checksum = arrays.get(f"checksum.{name}")
        length = int(arrays[f"length.{name}"])
        extents[name] = Extent(length, None if checksum is None else int(checksum))
    require_streams(folder, extents, streams)
    values: dict[str, Any] = {name: arrays[f"record.{name}"] for name in _RECORD_FIELDS}
    values = {name: value if value.ndim else value.item() for name, value in values.items()}
    frames = stored_frames(folder, description, extents[FRAMES].length if FRAMES in streams else 0)
    return Checkpoint(path, Record(frames=frames, **values), arrays, extents)


def read_checkpoint(
    folder: PathLike, manifest: Manifest, streams: tuple[str, ...] = (FRAMES,)
) -> Checkpoint | None:
    """Return the newest checkpoint that is whole and fits the `streams`, or None if there is none.

    The named streams are read to their ends, to check them. If the frames are not among them, the
    record has no frames.
    """
    errors: dict[Path, UnusableCheckpointError] = {}
    # A running simulation may rename the files while they are read, so the newest is tried twice.
    for path in (Path(folder) / name for name in (*CHECKPOINTS, CHECKPOINTS[0])):
        if path in errors:
            continue
        try:
            checkpoint = _read_checkpoint(path, manifest, streams)
        except FileNotFoundError:
            continue
        except UnusableCheckpointError as error:
            errors[path] = error
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
            errors[path] = UnusableCheckpointError(
                f"{path} cannot be used: it is damaged.",
                "There is no earlier good one. Restore the folder from a copy. Or move its "
                "checkpoints elsewhere and resume it, which repeats the run from its start.",
            )
        else:
            for newer in errors.values():
                steps = checkpoint.record.steps
                warn(f"{newer.fault} Going back to the checkpoint before, at step {steps:,}.")
            return dataclasses.replace(checkpoint, passed_over=bool(errors))
    if errors:
        raise next(iter(errors.values()))
    return None


def read_run(
    folder: PathLike, frames: bool = True, manifest: Manifest | None = None
) -> tuple[Description, Record]:
    """Return the description of the run in `folder`, and its results at the last checkpoint.

    A caller that has read the `manifest` already passes it.
    """
    manifest = manifest or read_manifest(folder)
    checkpoint = read_checkpoint(folder, manifest, (FRAMES,) if frames else ())
    if checkpoint is None:
        advice = "Wait for one, or resume it."
        if manifest.phase != Phase.STARTING:
            advice = f"If it had some, put {CHECKPOINTS[0]} back, or resume it to repeat the run."
        raise FileError(f"The run in {folder} has no checkpoint yet. {advice}")
    description = manifest.description
    if isinstance(description, ExternalDescription):
        description = dataclasses.replace(description, gaps=checkpoint.arrays[GAPS])
    return description, checkpoint.record
