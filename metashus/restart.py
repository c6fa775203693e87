"""Reading and continuing what ``output=`` wrote."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

from metashus.analysis.record import Description
from metashus.analysis.run import Run
from metashus.base import checks
from metashus.base.errors import FileError, MetashusWarning, SettingError, shown
from metashus.base.text import PathLike
from metashus.engine.building import Builder, build_integrator, build_method
from metashus.engine.driver import Driver
from metashus.engine.simulation import Simulation
from metashus.formats import store
from metashus.formats.writer import Writer
from metashus.potentials import Potential


def load(folder: PathLike) -> Run:
    """Return the run in `folder` as of its last checkpoint, also while it goes on.

    No code of the user's is run. The frames stay on the disk until they are used.
    """
    description = store.read_manifest(folder).description
    checkpoint = store.read_checkpoint(folder, description)
    if checkpoint is None:
        raise FileError(f"The run in {folder} has no checkpoint yet. Wait for one, or resume it.")
    table = description.settings.get("potential", {})
    if "python" not in table and "gradient" not in table and table:
        description = dataclasses.replace(
            description, surface=Builder(Path(folder)).potential(table)
        )
    return Run(description, checkpoint.record)


@checks.keywords
def resume(folder: PathLike, *, potential: Potential | None = None, cvs: Any = None) -> Any:
    """Return the simulation in `folder` at its last checkpoint, or at its start if it has none.

    ``run()`` then finishes what it was asked for, and ``run(steps)`` advances by `steps`.

    Parameters
    ----------
    potential, cvs
        The same `Potential` and `CV` objects as before, where those hold Python functions or an
        ASE calculator, which a folder cannot. A function that a configuration named as
        ``"file.py:name"`` needs no handing back: that file is run again.
    """
    folder = Path(folder)
    manifest = store.read_manifest(folder)
    settings = manifest.description.settings
    writer = Writer(folder, manifest.description, manifest.stride, manifest.checkpoint_seconds)
    with writer.locked():
        checkpoint = store.read_checkpoint(folder, manifest.description)
    if checkpoint is not None:
        _require_same(f"{store.MANIFEST} was edited", checkpoint.settings, settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MetashusWarning)  # They were given when the run began.
        sim = _rebuild(folder, manifest.description, potential, cvs)
    if potential is not None or cvs is not None:
        _require_same("What was handed back differs", settings, sim._description.settings)
    sim._description = dataclasses.replace(sim._description, settings=settings)
    writer.adopt(manifest.target, checkpoint)
    sim._resume(writer, checkpoint)
    return sim


def _rebuild(folder: Path, description: Description, potential: Any, cvs: Any) -> Driver:
    settings = description.settings
    common = {name: settings[name] for name in ("seed", "stride", "walkers")}
    builder, method = Builder(folder), build_method(settings["method"])
    if "openmm" in settings:
        from metashus.openmm.storage import rebuild

        if potential is not None or cvs is not None:
            raise SettingError(
                f"The run in {folder} holds its molecule and CVs. Hand nothing back."
            )
        return rebuild(folder, description, method, common)
    wanted = {"potential": [settings["potential"]]} if potential is None else {}
    for argument, tables in (wanted | ({"cvs": settings["cv"]} if cvs is None else {})).items():
        for table in tables:
            if ":" not in table.get("python", ":"):
                raise SettingError(
                    f"The run in {folder} used the Python object {table['python']!r}, "
                    "which a folder "
                    f"cannot hold. Hand it back in Python: ms.resume(folder, {argument}=...)."
                )
    return Simulation(
        builder.potential(settings["potential"]) if potential is None else potential,
        [builder.cv(table) for table in settings["cv"]] if cvs is None else cvs,
        method,
        build_integrator(settings["integrator"]),
        **{name: settings[name] for name in ("kT", "temperature", "start") if name in settings},
        **common,
    )


def _require_same(problem: str, then: Any, now: Any, path: str = "") -> None:
    """Refuse settings that differ, by name. Functions are judged later, by their values."""
    then, now = json.loads(json.dumps([then, now]))
    if isinstance(then, dict) and isinstance(now, dict):
        for key in sorted({*then, *now}):
            if not (key in ("python", "gradient") and key in then and key in now):
                _require_same(problem, then.get(key), now.get(key), f"{path}.{key}".lstrip("."))
    elif path == "cv" and len(then) == len(now):
        for k in range(len(then)):
            _require_same(problem, then[k], now[k], f"cv[{k}]")
    elif then != now:
        raise SettingError(
            f"{problem}: {path} was {shown(then)}, and is now {shown(now)}. "
            "A run goes on only with "
            "its own settings. Put it back, or start a new run."
        )
