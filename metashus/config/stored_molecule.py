"""The molecule of a stored run."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import openmm

from metashus.base.errors import FileError, SettingError
from metashus.base.text import read_text
from metashus.drivers.settings import digest
from metashus.estimators.force_values import force_values
from metashus.files import store
from metashus.openmm.integrator import restore_integrator
from metashus.openmm.platforms import platforms
from metashus.openmm.python_forces import fingerprints, pickles_of_given
from metashus.openmm.serial import Recipe, stored_pickles, translated_errors, with_pickles
from metashus.openmm.states import Start
from metashus.record.description import Description

_XML = openmm.XmlSerializer
_SYSTEM, _INTEGRATOR = "openmm-system.xml", "openmm-integrator.xml"
_GROUPS = ("cv", "restraint", "monitor")
_SAME = "Hand back the same functions: first the system's, then the CVs'."


def stored_arguments(
    folder: Path, description: Description, forces: Any
) -> tuple[dict[str, Any], dict[str, dict[int, openmm.Force]]]:
    """Return the molecule in `folder` and its integrator, as a simulation takes them.

    Also return the forces that are CVs, restrained or monitored: by their setting, and their place.
    """
    settings = description.settings
    engine = settings["openmm"]
    texts = {name: read_text(folder / name) for name in engine["files"]}
    for name, text in texts.items():
        if digest(text.encode()) != engine["files"][name]:
            raise FileError(f"{folder / name} has changed since the run began. Restore it.")
    places = {
        f"openmm-{key}{k}.xml": (key, k)
        for key in _GROUPS
        for k, table in enumerate(settings.get(key, []))
        if "force" in table
    }
    stored = {name: texts[name] for name in (_SYSTEM, *places, _INTEGRATOR)}
    xml = _with_functions(folder, stored, forces)
    start = json.loads(texts["openmm-start.json"])
    others = json.loads(texts.get("openmm-state.json", "{}"))
    with translated_errors(f"the files in {folder}"):
        system = Recipe(xml[_SYSTEM], engine.get("system", [])).make()
        variables: dict[str, dict[int, openmm.Force]] = {key: {} for key in _GROUPS}
        for name, (key, k) in places.items():
            variables[key][k] = _XML.deserialize(xml[name])
        recipe = Recipe(xml[_INTEGRATOR], engine.get("integrator", []))
        integrator = restore_integrator(recipe, system, settings["temperature"])
        if "python_forces" in engine:
            own = [xml[name] for name in places]
            now = fingerprints(system, xml[_SYSTEM], own, np.array(start[0]))
            _require_close("the energies and slopes", engine["python_forces"], now)
        for name, (key, k) in places.items() if "python_forces" not in engine else ():
            if xml[name] != stored[name]:
                _require_last_value(folder, k, variables[key][k])
    installed = engine["platform"] in platforms()
    platform = {name: engine[name] for name in ("platform", "properties") if installed}
    arguments = platform | {
        "topology": description.space.topology.to_openmm(),
        "system": system,
        "integrator": integrator,
        "positions": Start(np.array(start), **{name: np.array(a) for name, a in others.items()}),
    }
    return arguments, variables


def _with_functions(folder: Path, texts: dict[str, str], forces: Any) -> dict[str, str]:
    """Put in the functions that were handed back. Those that version 0.1.0 stored are never run."""
    stored = [each for name, xml in texts.items() for each in stored_pickles(xml, folder / name)]
    if forces is not None and not stored:
        raise SettingError(f"The run in {folder} has no PythonForce. Leave forces= out.")
    if stored and not hasattr(openmm, "PythonForce"):
        raise SettingError(f"The run in {folder} has a PythonForce. Install OpenMM 8.5 or later.")
    given = [] if forces is None else pickles_of_given(forces)
    if len(given) != len(stored):
        raise SettingError(
            f"The run in {folder} used {len(stored)} PythonForce(s), whose functions a folder "
            f"cannot hold, and {len(given)} came back. Hand them back in Python, first the "
            "system's and then the CVs': ms.resume(folder, forces=[...])."
        )
    functions = iter(stored if sorted(given) == sorted(stored) else given)
    return {name: with_pickles(xml, functions) for name, xml in texts.items()}


def _require_last_value(folder: Path, k: int, force: openmm.Force) -> None:
    """A run of version 0.1.0 has no fingerprints, but its last frame shows a CV's value."""
    description, record = store.read_run(folder)
    last = description.samples(record.frames[-1:], record.stride).configurations
    then = record.frames[-1:, description.engine_columns + k]
    _require_close("the CV's last value", then.tolist(), force_values(last, force).tolist())


def _require_close(what: str, then: list[Any], now: list[Any]) -> None:
    if np.shape(then) != np.shape(now) or not np.allclose(then, now, rtol=1e-4, atol=1e-5):
        raise SettingError(
            f"What was handed back as forces= differs in {what}: {now} for {then}. {_SAME}"
        )
