"""Rebuilds the OpenMM system, integrator and forces of a stored run, for ``resume``.

They are read from XML files in the run's folder. The function of a ``PythonForce`` is never loaded
from there, because loading a pickle can run any code. The user passes these functions again, and
they are checked against values that the run stored.
"""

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
from metashus.openmm.python_forces import fingerprints, pickles_of_given, require_close
from metashus.openmm.serial import Recipe, stored_pickles, translated_errors, with_pickles
from metashus.openmm.states import Start
from metashus.potentials import Molecule
from metashus.record.description import Description

_XML = openmm.XmlSerializer
_SYSTEM, _INTEGRATOR = store.SYSTEM, "openmm-integrator.xml"
_QUANTITY_KEYS = ("cv", "restraint", "monitor")


def _unchanged_text(path: Path, stored_digest: str) -> str:
    """Return the text of a file of the run, if it still has the stored digest."""
    if digest((text := read_text(path)).encode()) != stored_digest:
        raise FileError(f"{path} has changed since the run began. Restore it.")
    return text


def stored_molecule(folder: Path, description: Description) -> Molecule:
    """Return the potential of a molecule's run on the built-in engine."""
    settings = description.settings
    texts = {_SYSTEM: _unchanged_text(folder / _SYSTEM, settings["potential"]["digest"])}
    with translated_errors(f"the files in {folder}"):
        system = Recipe(_with_functions(folder, texts, None)[_SYSTEM]).make()
    first_start = np.atleast_2d(settings["start"])[0].reshape(-1, 3)
    return Molecule(description.space.topology.to_openmm(), system, first_start)


def stored_arguments(
    folder: Path, description: Description, forces: Any
) -> tuple[dict[str, Any], dict[str, dict[int, openmm.Force]]]:
    """Return the arguments of an OpenMM simulation for the run in `folder`, and its variables.

    `forces` are the ``PythonForce`` objects that the user passed to ``resume``. The variables are
    the CVs, restrained quantities and monitors that were defined as OpenMM forces. They are listed
    by their key in the settings, and then by index.
    """
    settings = description.settings
    engine = settings["openmm"]
    texts = {name: _unchanged_text(folder / name, known) for name, known in engine["files"].items()}
    force_files = {
        f"openmm-{key}{k}.xml": (key, k)
        for key in _QUANTITY_KEYS
        for k, table in enumerate(settings.get(key, []))
        if "force" in table
    }
    stored = {name: texts[name] for name in (_SYSTEM, *force_files, _INTEGRATOR)}
    xml = _with_functions(folder, stored, forces)
    start = json.loads(texts["openmm-start.json"])
    state = json.loads(texts.get("openmm-state.json", "{}"))  # Velocities, box and parameters.
    with translated_errors(f"the files in {folder}"):
        # A `Recipe` is XML, and a list of what the XML does not record, such as a Drude distance.
        system = Recipe(xml[_SYSTEM], engine.get("system", [])).make()
        variables: dict[str, dict[int, openmm.Force]] = {key: {} for key in _QUANTITY_KEYS}
        for name, (key, k) in force_files.items():
            variables[key][k] = _XML.deserialize(xml[name])
        recipe = Recipe(xml[_INTEGRATOR], engine.get("integrator", []))
        integrator = restore_integrator(recipe, system, settings["temperature"])
        if "python_forces" in engine:
            # The run stored the energy and the size of the force of each PythonForce at the start.
            of_variables = [xml[name] for name in force_files]
            now = fingerprints(system, xml[_SYSTEM], of_variables, np.array(start[0]))
            require_close("the energies and slopes", engine["python_forces"], now)
        else:
            for name, (key, k) in force_files.items():
                if xml[name] != stored[name]:
                    _require_last_value(folder, k, variables[key][k])
    arguments = {
        "topology": description.space.topology.to_openmm(),
        "system": system,
        "integrator": integrator,
        "positions": Start(np.array(start), **{name: np.array(a) for name, a in state.items()}),
    }
    if engine["platform"] in platforms():  # Otherwise the default platform is used.
        arguments |= {"platform": engine["platform"], "properties": engine["properties"]}
    return arguments, variables


def _with_functions(folder: Path, texts: dict[str, str], forces: Any) -> dict[str, str]:
    """Return the XML `texts` with the user's function inserted into each ``PythonForce``.

    Version 0.1.0 stored the pickled functions. They are used only if the user gives identical ones.
    """
    stored = [each for name, xml in texts.items() for each in stored_pickles(xml, folder / name)]
    if forces is not None and not stored:
        raise SettingError(f"The run in {folder} has no PythonForce. Leave forces= out.")
    if stored and not hasattr(openmm, "PythonForce"):
        raise SettingError(f"The run in {folder} has a PythonForce. Install OpenMM 8.5 or later.")
    given = [] if forces is None else pickles_of_given(forces)
    if len(given) != len(stored):
        raise SettingError(
            f"The run in {folder} used {len(stored)} PythonForce(s), whose functions a folder "
            f"cannot hold, and {len(given)} were given. Pass them again in Python, first the "
            "system's and then the CVs': ms.resume(folder, forces=[...])."
        )
    # If the given pickles are exactly the stored ones, they are safe, and their order is known.
    functions = iter(stored if sorted(given) == sorted(stored) else given)
    return {name: with_pickles(xml, functions) for name, xml in texts.items()}


def _require_last_value(folder: Path, k: int, force: openmm.Force) -> None:
    """Check that `force` reproduces the value of CV number `k` in the run's last frame.

    This is for runs of version 0.1.0, which stored no other values to compare with. It had no
    restraints or monitors, so each force is a CV. In a frame, the CVs follow the engine's columns.
    """
    description, record = store.read_run(folder)
    last = description.samples(record.frames[-1:], record.stride).configurations
    then = record.frames[-1:, description.engine_columns + k]
    require_close("the CV's last value", then.tolist(), force_values(last, force).tolist())
