"""Reading and continuing what ``output=`` wrote."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, shown, suppressed_warnings
from metashus.base.text import PathLike, read_text
from metashus.config.parts import Builder
from metashus.drivers.driver import Driver, Resumption
from metashus.drivers.functions import require_same_functions
from metashus.drivers.settings import Table
from metashus.drivers.simulation import Simulation
from metashus.estimators.recorded import analyse
from metashus.fields.space import positive_masses
from metashus.files import store
from metashus.files.writer import Writer
from metashus.integrators import Integrator
from metashus.methods import Method
from metashus.potentials import Potential
from metashus.record.description import Description
from metashus.results.run import Run

#: The setting that holds each argument that can be handed back. First those that are lists.
_LISTS = {"cvs": "cv", "restraints": "restraint", "monitor": "monitor"}
_KEYS = {name: name for name in ("potential", "method", "integrator")} | _LISTS


def load(folder: PathLike) -> Run:
    """Return the run in `folder` as of its last checkpoint, also while it goes on.

    No code of the user's is run. The frames stay on the disk until they are used.
    """
    description, record = store.read_run(folder)
    table = description.settings.get("potential", {})
    if "python" not in table and "gradient" not in table and table:
        description = dataclasses.replace(
            description, potential=Builder(Path(folder)).potential(table)
        )
    if "openmm" in description.settings:
        description = _with_masses(Path(folder), description)
    return Run(analyse(description, record))


def _with_masses(folder: Path, description: Description) -> Description:
    """Version 0.1.0 kept a molecule's masses in its system alone. Read them from that as text."""
    space = description.space
    assert space.particles is not None
    if set(space.particles.masses) != {1.0}:
        return description
    try:
        system = read_text(folder / "openmm-system.xml").partition("</Particles>")[0]
        masses = [float(mass) for mass in re.findall(r'<Particle mass="([^"]*)"', system)]
    except (FileError, ValueError):  # The results stand without that file.
        masses = [atom.element.mass for atom in space.topology.atoms]
    particles = dataclasses.replace(space.particles, masses=positive_masses(masses))
    return dataclasses.replace(description, space=dataclasses.replace(space, particles=particles))


@checks.keywords
def resume(
    folder: PathLike,
    *,
    potential: Potential | None = None,
    cvs: Any = None,
    method: Method | None = None,
    integrator: Integrator | None = None,
    restraints: Any = None,
    monitor: Any = None,
    forces: Any = None,
    executor: Any = None,
) -> Any:
    """Return the simulation in `folder` at its last checkpoint, or at its start if it has none.

    ``run()`` then finishes what it was asked for, and ``run(steps)`` advances by `steps`.

    Parameters
    ----------
    potential, cvs, method, integrator, restraints, monitor
        The same objects as before, where those are or hold your own Python, which a folder cannot.
        What a configuration named as ``"file.py:name"`` needs no handing back: that file is run
        again.
    forces
        For a molecule, each OpenMM ``PythonForce`` or its function: first the system's, then the
        CVs', the restraints' and the monitors'. A force or a ``System`` that holds some
        stands for them.
    executor
        For a molecule, where its walkers run.
    """
    folder = Path(folder)
    manifest = store.read_manifest(folder)
    settings = manifest.description.settings
    writer = Writer(folder, manifest.description, manifest.streaming)
    with writer.locked():
        checkpoint = store.read_checkpoint(folder, manifest.description)
    if checkpoint is not None:
        _require_same(f"{store.MANIFEST} was edited", checkpoint.settings, settings)
    writer.adopt(manifest.target, checkpoint)
    given = {"potential": potential, "cvs": cvs, "method": method, "integrator": integrator}
    given |= {"restraints": restraints, "monitor": monitor}
    given = {name: part for name, part in given.items() if part is not None}

    def agreed(description: Description) -> Description:
        differs = "What was handed back differs"
        for key in (_KEYS[name] for name in given):
            _require_same(differs, settings.get(key), description.settings.get(key), key)
        then, now = (
            each.get("openmm", {}).get("files", {}) for each in (settings, description.settings)
        )
        for name in then:
            if name.startswith(tuple(f"openmm-{_KEYS[key]}" for key in given if key in _LISTS)):
                _require_same(differs, then[name], now.get(name), name)
        require_same_functions(settings, description.settings)
        then, now = (each.get("constraints") for each in (settings, description.settings))
        _require_same("Other atoms are held", then, now, "the digest of the constraints")
        return dataclasses.replace(description, settings=settings)

    output = Resumption(writer, checkpoint, agreed)
    return _rebuild(
        folder, manifest.description, given, {"forces": forces, "executor": executor}, output
    )


def _require_handed_back(folder: Path, settings: Table, given: Table) -> None:
    for argument, key in _KEYS.items():
        tables = settings.get(key, []) if argument in _LISTS else [settings.get(key, {})]
        for table in () if argument in given else tables:
            if ":" not in table.get("python", ":"):
                raise SettingError(
                    f"The run in {folder} used the Python object {table['python']!r}, which a "
                    "folder cannot hold. Hand it back in Python: "
                    f"ms.resume(folder, {argument}=...)."
                )


def _quantities(builder: Builder, tables: Table, given: Table, forces: Table) -> Table:
    """Return the CVs, restraints and monitors. `forces` has those that are OpenMM's, by place."""
    found = {}
    for argument, key in _LISTS.items():
        own = forces.get(key, {})
        if argument in given:
            found[argument] = given[argument]
        elif key == "monitor":
            found[argument] = builder.monitor(tables[key], own)
        else:
            make = builder.cv if key == "cv" else builder.restraint
            found[argument] = [make(table, own.get(k)) for k, table in enumerate(tables[key])]
    return found


def _rebuild(
    folder: Path, description: Description, given: Table, molecular: Table, output: Resumption
) -> Driver:
    settings, builder = description.settings, Builder(folder)
    _require_handed_back(folder, settings, given)
    tables = {key: settings.get(key, []) for key in _LISTS.values()}
    arguments = {name: settings[name] for name in ("seed", "stride", "walkers")}
    arguments |= {"output": output, "frame_atoms": settings.get("frame_atoms")}
    arguments["initial_bias"] = builder.bias("initial_bias", settings.get("initial_bias"))
    with suppressed_warnings():  # They were given when the run began.
        arguments["method"] = given.get("method") or builder.method(settings["method"])
        if "openmm" in settings:
            from metashus.config.stored_molecule import stored_arguments
            from metashus.openmm import Simulation as MolecularSimulation

            functions = [a for a, k in _LISTS.items() if any("python" in t for t in tables[k])]
            if given.keys() - {"method", *functions}:
                raise SettingError(
                    f"The run in {folder} holds its molecule, integrator and CVs. Hand back at "
                    "most a method, what has a Python function, and any PythonForce as forces=."
                )
            own, forces = stored_arguments(folder, description, molecular["forces"])
            own |= _quantities(builder, tables, given, forces)
            return MolecularSimulation(**arguments, **own, executor=molecular["executor"])
        for name in (name for name, value in molecular.items() if value is not None):
            raise SettingError(f"The run in {folder} is not on OpenMM. Leave {name}= out.")
        return Simulation(
            potential=given.get("potential") or builder.potential(settings["potential"]),
            **_quantities(builder, tables, given, {}),
            integrator=given.get("integrator") or builder.integrator(settings["integrator"]),
            **{name: settings[name] for name in ("kT", "temperature", "start") if name in settings},
            **arguments,
        )


def _require_same(problem: str, then: Any, now: Any, path: str = "") -> None:
    """Refuse settings that differ, by name. Functions are judged later, by their values."""
    then, now = json.loads(json.dumps([then, now]))
    if isinstance(then, dict) and isinstance(now, dict):
        for key in sorted({*then, *now}):
            if not (key in ("python", "gradient", "from") and key in then and key in now):
                _require_same(problem, then.get(key), now.get(key), f"{path}.{key}".lstrip("."))
    elif path in _LISTS.values() and then and now and len(then) == len(now):
        for k in range(len(then)):
            _require_same(problem, then[k], now[k], f"{path}[{k}]")
    elif then != now:
        raise SettingError(
            f"{problem}: {path} was {shown(then)}, and is now {shown(now)}. "
            "A run goes on only with "
            "its own settings. Put it back, or start a new run."
        )
