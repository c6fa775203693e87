"""Turns a simulation's argument ``output=`` into a `Writer`, for a new run or for a stored one.

With ``resume=True``, a simulation continues the run in its folder, if it has the same settings.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from metashus.base import checks
from metashus.base.changes import first_change
from metashus.base.errors import SettingError, warn
from metashus.drivers.engine import BaseEngine
from metashus.drivers.functions import require_same_functions
from metashus.drivers.settings import Table
from metashus.files import store
from metashus.files.streaming import Streaming
from metashus.files.writer import Writer
from metashus.record.description import Description

#: The default number of steps between the frames that are written to a folder.
_STORED_STRIDE = 1000
#: The next job may run on another device.
DEVICE_KEYS = ("platform", "properties")
#: A molecule's start. A minimisation on several threads does not repeat it to the last bit.
_START_FILES = ("openmm-start.json", "openmm-state.json")
_ADVICE = "A run can continue only with its own settings. Put that back, or choose another folder."


@dataclass(frozen=True)
class Resumption:
    """Passed as ``output=``, it makes a new simulation continue a stored run.

    `check_description` takes the new simulation's description. It raises an error if that does not
    match the stored run, and otherwise returns the description to use.
    """

    writer: Writer
    checkpoint: store.Checkpoint | None
    check_description: Callable[[Description], Description]

    @classmethod
    def of(
        cls, folder: Path, manifest: store.Manifest, check: Callable[[Description], Description]
    ) -> "Resumption":
        """Read the last checkpoint of the run in `folder`, to build its simulation again."""
        if "driven_by" in (settings := manifest.description.settings):
            raise SettingError(f"{folder} holds no simulation. {how_to_go_on(folder, settings)}")
        return cls(*_adopt(folder, manifest), check)


def _adopt(folder: Path, manifest: store.Manifest) -> tuple[Writer, store.Checkpoint | None]:
    """Return a writer that goes on from the last checkpoint in `folder`, and that checkpoint."""
    writer = Writer(folder, manifest.description, manifest.streaming)
    with writer.locked():
        checkpoint = store.read_checkpoint(folder, manifest, store.NEEDED_STREAMS)
    writer.adopt(manifest, checkpoint)
    return writer, checkpoint


@dataclass(frozen=True)
class PlannedOutput:
    """Passed as ``output=``, it gives a `folder` and what a configuration file says about its run.

    Attributes
    ----------
    length, until_converged
        The arguments ``to`` and ``until_converged`` of the run. The folder holds them from its
        first moment, so a job that is killed at once can still be resumed.
    inputs
        What a molecule was built from, in the words of the configuration.
    """

    folder: Any
    length: Any = None
    until_converged: Any = False
    inputs: Table = field(default_factory=dict)


def planned(output: Any) -> PlannedOutput:
    """Return the plan of an ``output=``. One that is only a folder has no length."""
    return output if isinstance(output, PlannedOutput) else PlannedOutput(output)


def _stored_manifest(output: Any, resume: bool) -> store.Manifest | None:
    """Return the manifest of the run that a new simulation must continue, if there is one."""
    if not checks.flag("resume", resume):
        return None
    folder = planned(output).folder
    if not isinstance(folder, str | os.PathLike):
        raise SettingError("resume=True continues the run in a folder. Give that as output=.")
    return store.read_manifest(folder) if (Path(folder) / store.MANIFEST).exists() else None


def how_to_go_on(folder: Path, settings: Table) -> str:
    """Return the sentence that tells how to continue a stored run with these `settings`."""
    if program := settings.get("driven_by"):
        return f"The steps came from {program}. For more steps, restart it with the same output."
    return f"Go on with: metashus resume {folder}"


def seed_for(seed: Any, output: Any, resume: bool) -> Any:
    """Return the given `seed`. If it is None, return that of the run to continue, if any."""
    if seed is None and (manifest := _stored_manifest(output, resume)):
        return manifest.description.seed
    return seed


def find_output(
    engine: BaseEngine,
    output: Any,
    overwrite: bool,
    resume: bool,
    checkpoint_seconds: float = 10.0,
    colvar_stride: int | None = None,
    fes_unit: str | None = None,
) -> tuple[Writer | None, store.Checkpoint | None]:
    """Return the writer for a simulation's arguments, and any checkpoint from which it goes on.

    Nothing is written yet. If the writer `is_new`, the caller lets it create the folder.
    """
    if checks.flag("overwrite", overwrite) and resume:
        raise SettingError("resume continues a run, and overwrite deletes it. Give one.")
    if not isinstance(output, Resumption):
        manifest, plan = _stored_manifest(output, resume), planned(output)
        if output is None:
            if colvar_stride is not None:
                raise SettingError(
                    "colvar_stride is for a folder's files. Give output=, or stride=."
                )
            if fes_unit is not None:
                raise SettingError(
                    "fes_unit is for a folder's files. Give output=, or use in_units."
                )
            return None, None
        stride = engine.common.stride or _STORED_STRIDE
        streaming = Streaming(stride, checkpoint_seconds, colvar_stride, fes_unit)
        if manifest is None:
            return Writer(plan.folder, engine.description, streaming), None
        output = _continuation(engine, plan, manifest, streaming)
    engine.description = output.check_description(engine.description)
    return output.writer, output.checkpoint


def _continuation(
    engine: BaseEngine, plan: PlannedOutput, manifest: store.Manifest, streaming: Streaming
) -> Resumption:
    """Return what continues the run of a `manifest`, unless a setting has changed."""
    stored = manifest.description.settings

    def check(new: Description) -> Description:
        then = _fixed_settings(stored, manifest.streaming)
        now = _fixed_settings(new.settings, streaming)
        has_inputs = plan.inputs and manifest.inputs
        if has_inputs:  # They fix the start, but another machine may minimise it to other bits.
            then["start"] = now["start"] = None
        change = first_change(manifest.inputs, plan.inputs) if has_inputs else ""
        if change := change or first_change(then, now, ignored=store.NAMING_KEYS):
            raise SettingError(f"The run in {plan.folder} has other settings: {change}. {_ADVICE}")
        require_same_functions(stored, new.settings)
        engine.check_stored(Path(plan.folder), stored)
        if _start_of(stored) != _start_of(new.settings) and not has_inputs:
            warn(
                "The positions are not those that the run began with. It goes on from its "
                "checkpoint."
            )
        return replace(new, settings=stored)

    return Resumption(*_adopt(Path(plan.folder), replace(manifest, streaming=streaming)), check)


def _fixed_settings(settings: Table, streaming: Streaming) -> Table:
    """Return the settings that must stay exactly the same. Functions are compared by value."""
    fixed: Table = settings | {"stride": streaming.stride, "colvar_stride": streaming.colvar_stride}
    fixed.pop("functions", None)
    if molecule := fixed.pop("openmm", None):
        for name, digest in molecule["files"].items():
            if name not in _START_FILES:
                fixed[f"the digest of {name}"] = digest
        free = ("files", "python_forces", *DEVICE_KEYS)
        fixed |= {f"openmm {key}": value for key, value in molecule.items() if key not in free}
    return fixed


def _start_of(settings: Table) -> list[str | None]:
    """Return the digests of the files that hold a molecule's start on OpenMM."""
    return [settings.get("openmm", {}).get("files", {}).get(name) for name in _START_FILES]
