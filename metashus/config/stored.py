"""Loads and resumes a run that was stored in a folder with ``output=``.

`load` returns the results. `resume` rebuilds the simulation from the stored settings, so that it
can continue. A folder cannot hold Python objects, such as the user's functions, so the user passes
those to `resume` again. They are then checked against the stored settings.
"""

import dataclasses
import re
from pathlib import Path
from typing import Any

from metashus.base import checks
from metashus.base.changes import first_change
from metashus.base.errors import FileError, SettingError, suppressed_warnings
from metashus.base.text import PathLike, read_text
from metashus.config.parts import Builder
from metashus.drivers.driver import Driver
from metashus.drivers.functions import require_same_functions
from metashus.drivers.output import Resumption
from metashus.drivers.settings import Table
from metashus.drivers.simulation import Simulation
from metashus.estimators.recorded import analyse
from metashus.fields.space import positive_masses
from metashus.files import store
from metashus.integrators import Integrator
from metashus.methods import Method
from metashus.potentials import Potential
from metashus.record.description import Description
from metashus.results.run import Run

#: The key in the stored settings for each argument of `resume`. Those in `_LISTS` hold lists.
_LISTS = {"cvs": "cv", "restraints": "restraint", "monitor": "monitor"}
_KEYS = {name: name for name in ("potential", "method", "integrator")} | _LISTS


@checks.keywords
def load(folder: PathLike, *, frames: bool = True) -> Run:
    """Return the run in `folder` as of its last checkpoint. The run may still be in progress.

    None of the user's code is run. The frames are checked against their checksum, and then stay on
    the disk until they are used. ``frames=False`` leaves them out. That is quicker for a very large
    run, and gives the free energy of a run whose frames are damaged.
    """
    return load_with(folder, store.read_manifest(folder), checks.flag("frames", frames))


def load_with(folder: PathLike, manifest: store.Manifest, frames: bool = True) -> Run:
    """Do the work of `load`, for a folder whose `manifest` is read already."""
    description, record = store.read_run(folder, frames, manifest)
    table = description.settings.get("potential", {})
    # A molecule's force field is left out too, so that its results load without OpenMM.
    if table and not {"python", "gradient", "system"} & table.keys():
        potential = Builder(Path(folder)).potential(table)
        description = dataclasses.replace(description, potential=potential)
    if "openmm" in description.settings:
        description = _with_masses(Path(folder), description)
    analysis = analyse(description, record)
    if not frames:
        doubts = (*analysis.context.doubts, "This needs the frames. Load without frames=False.")
        context = dataclasses.replace(analysis.context, doubts=doubts)
        analysis = dataclasses.replace(analysis, context=context)
    return Run(analysis)


def _with_masses(folder: Path, description: Description) -> Description:
    """Add the masses to a run of version 0.1.0, which stored them only in the system's XML.

    The XML is read as text, so that OpenMM is not needed.
    """
    space = description.space
    assert space.particles is not None
    if set(space.particles.masses) != {1.0}:
        return description
    try:
        system = read_text(folder / store.SYSTEM).partition("</Particles>")[0]
        masses = [float(mass) for mass in re.findall(r'<Particle mass="([^"]*)"', system)]
    except (FileError, ValueError):  # The results must load even without that file.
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
        A folder cannot hold your own Python objects. If one of these arguments contained such an
        object, pass the same argument again. This is not needed for what a configuration file named
        as ``"file.py:name"``, because that file is run again.
    forces
        For a molecule: each OpenMM ``PythonForce``, or its function. Give those of the system
        first, and then those of the CVs, the restraints and the monitors. You may also give a force
        or a ``System`` that contains them.
    executor
        For a molecule: a process pool or a Dask client on which the walkers run.
    """
    folder = Path(folder)
    manifest = store.read_manifest(folder)
    settings = manifest.description.settings
    given = {"potential": potential, "cvs": cvs, "method": method, "integrator": integrator}
    given |= {"restraints": restraints, "monitor": monitor}
    given = {name: part for name, part in given.items() if part is not None}
    output = Resumption.of(folder, manifest, lambda new: _checked_description(new, settings, given))
    openmm_options = {"forces": forces, "executor": executor}
    return _rebuild(folder, manifest.description, given, openmm_options, output)


def _checked_description(rebuilt: Description, stored: Table, given: Table) -> Description:
    """Check the `rebuilt` simulation's description, and return it with the `stored` settings.

    `given` holds the arguments that the user passed to `resume`.
    """
    problem, current = "What was handed back differs", rebuilt.settings
    for key in (_KEYS[name] for name in given):
        _require_same(problem, stored.get(key), current.get(key), key)
    # An OpenMM force is stored in a file of its own, and the settings hold the file's digest.
    prefixes = tuple(f"openmm-{_KEYS[name]}" for name in given if name in _LISTS)
    for name, digest in stored.get("openmm", {}).get("files", {}).items():
        if name.startswith(prefixes):
            _require_same(problem, digest, current["openmm"]["files"].get(name), name)
    require_same_functions(stored, current)
    then, now = stored.get("constraints"), current.get("constraints")
    _require_same("Other atoms are held", then, now, "the digest of the constraints")
    return dataclasses.replace(rebuilt, settings=stored)


def _require_python_objects(folder: Path, settings: Table, given: Table) -> None:
    """Raise an error if the run used a Python object that is not among the `given` arguments."""
    for argument, key in _KEYS.items():
        tables = settings.get(key, []) if argument in _LISTS else [settings.get(key, {})]
        # A setting of a method or a kernel may itself be a function.
        inner = [value for table in tables for value in table.values() if isinstance(value, dict)]
        for table in tables + (inner if argument in ("method", "integrator") else []):
            # A name of the form "file.py:name" can be loaded again. Any other name cannot.
            if argument not in given and "python" in table and ":" not in table["python"]:
                raise SettingError(
                    f"The run in {folder} used the Python object {table['python']!r}, which a "
                    "folder cannot hold. Hand it back in Python: "
                    f"ms.resume(folder, {argument}=...)."
                )


def _quantities(builder: Builder, tables: Table, given: Table, forces: Table) -> Table:
    """Return the arguments ``cvs``, ``restraints`` and ``monitor`` for the resumed simulation.

    Each is taken from `given`, or else built from the stored `tables`. `forces` holds the
    quantities that are OpenMM forces, by their key in the settings and then by their index.
    """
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


def _potential(folder: Path, description: Description) -> Potential:
    """Return the potential of a stored run on the built-in engine."""
    if "system" in (table := description.settings["potential"]):
        from metashus.config.stored_molecule import stored_molecule

        return stored_molecule(folder, description)
    return Builder(folder).potential(table)


def _rebuild(
    folder: Path, description: Description, given: Table, openmm_options: Table, output: Resumption
) -> Driver:
    """Create the simulation from the stored settings and the arguments that were `given` again."""
    settings, builder = description.settings, Builder(folder)
    _require_python_objects(folder, settings, given)
    tables = {key: settings.get(key, []) for key in _LISTS.values()}
    arguments = {name: settings[name] for name in ("seed", "stride", "walkers")}
    arguments |= {"output": output, "frame_atoms": settings.get("frame_atoms")}
    arguments["initial_bias"] = builder.bias("initial_bias", settings.get("initial_bias"))
    with suppressed_warnings():  # The user saw the warnings when the run began.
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
            own, forces = stored_arguments(folder, description, openmm_options["forces"])
            own |= _quantities(builder, tables, given, forces)
            return MolecularSimulation(**arguments, **own, executor=openmm_options["executor"])
        if unused := [name for name, value in openmm_options.items() if value is not None]:
            raise SettingError(f"The run in {folder} is not on OpenMM. Leave {unused[0]}= out.")
        return Simulation(
            potential=given.get("potential") or _potential(folder, description),
            **_quantities(builder, tables, given, {}),
            integrator=given.get("integrator") or builder.integrator(settings["integrator"]),
            **{name: settings[name] for name in ("kT", "temperature", "start") if name in settings},
            **arguments,
        )


def _require_same(problem: str, then: Any, now: Any, path: str) -> None:
    """Raise an error that names the first setting that differs between `then` and `now`.

    `path` is the name of the part being compared. The names of functions may differ, because
    functions are compared later by their values.
    """
    if change := first_change(then, now, path, store.NAMING_KEYS):
        raise SettingError(
            f"{problem}: {change}. A run can continue only with its own settings. Put it back, or "
            "start a new run."
        )
