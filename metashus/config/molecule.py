"""Builds an OpenMM simulation from the ``[molecule]`` and ``[integrator]`` tables of a TOML file.

The system comes from a built-in model, from a serialised ``System``, or from a force field
(`force_fields.py`). The starting point comes from a coordinate file (`coordinates.py`) or a saved
``State``. `Config` imports this file only when it is needed, because OpenMM is optional.
"""

from itertools import chain
from typing import Any

import openmm
from openmm import app

from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.base.text import read_text
from metashus.config.coordinates import (
    box_vectors,
    made_whole,
    openmm_errors,
    read_coordinates,
    read_state,
)
from metashus.config.force_fields import SOURCES, SYSTEM_KEYS, make_system
from metashus.config.parts import Builder, check_keys, errors_in, positive_value, which_key
from metashus.drivers.settings import Table
from metashus.methods import Method
from metashus.openmm.alanine import alanine_dipeptide
from metashus.openmm.platforms import minimised, platform_name
from metashus.openmm.serial import Recipe
from metashus.openmm.simulation import Simulation
from metashus.openmm.states import Start, box_in
from metashus.openmm.topology import box_in_nm, warn_if_boxes_differ

_INTEGRATORS = {
    "langevin": openmm.LangevinMiddleIntegrator,
    "langevin-middle": openmm.LangevinMiddleIntegrator,
    "brownian": openmm.BrownianIntegrator,
    "nose-hoover": openmm.NoseHooverIntegrator,
}
#: Molecular time steps are a few fs, so a larger dt than this was probably meant in fs.
_MAX_DT_PS = 0.1
# The next three limits are empirical, and only cause warnings.
#: A lower temperature was probably meant in °C.
_MIN_KELVIN = 50
#: A higher pressure was probably meant in Pa, in which 1 bar is 100,000.
_MAX_BAR = 50_000
#: This many waters are probably a solvent, which needs a periodic box.
_MANY_WATERS = 50
_START_KEYS = ("pdb", "coordinates", "box")
#: The keys that each source of a system accepts, in addition to `_GENERAL_KEYS`.
_KEYS_BY_SOURCE = {"model": (), "system": _START_KEYS}
_KEYS_BY_SOURCE |= {key: (*own, *SYSTEM_KEYS, *_START_KEYS) for key, (_, own) in SOURCES.items()}
_GENERAL_KEYS = ("state", "pressure", "minimize", "platform", "properties")
_KEYS = list(dict.fromkeys(chain(_KEYS_BY_SOURCE, *_KEYS_BY_SOURCE.values(), _GENERAL_KEYS)))


def _read_system_xml(table: Table, builder: Builder, box: Any) -> openmm.System:
    """Read a serialised ``System``. Warn if its box differs from the coordinate file's `box`."""
    with openmm_errors(table["system"]):
        system = Recipe(read_text(builder.path("system", table["system"]))).make()
    checks.instance("system", system, openmm.System, "the XML file of a serialised System")
    box_is_from_file = box is not None and "box" not in table and "state" not in table
    if box_is_from_file and system.usesPeriodicBoundaryConditions():
        file_kind = "PDB file" if "pdb" in table else "coordinate file"
        advice = f"To use the system's box, take the box out of the {file_kind}."
        system_box = system.getDefaultPeriodicBoxVectors()
        warn_if_boxes_differ(box, system_box, f"{file_kind}'s", "system's", advice)
    return system


def _read_molecule(table: Table, builder: Builder) -> tuple[app.Topology, openmm.System, Start]:
    """Return the topology, the system and the starting point that a [molecule] table describes.

    The box is taken from ``state`` or ``box`` if one is given, and otherwise from the coordinate
    file.
    """
    source = which_key(table, _KEYS_BY_SOURCE)
    for key in table:
        if key not in (source, *_KEYS_BY_SOURCE[source], *_GENERAL_KEYS):
            raise SettingError(f"{key} has no effect beside {source}. Leave it out.")
    state = read_state(builder.path("state", table["state"])) if "state" in table else None
    if source == "model":
        checks.choice("model", table["model"], ["alanine-dipeptide"])
        topology, system, positions = alanine_dipeptide()
        return topology, system, Start.of(state or positions, system)
    if state is not None and "box" in table:
        raise SettingError("box has no effect beside state, which has its own. Leave it out.")
    file = box = topology = None
    if state is None or "pdb" in table or "coordinates" in table:
        key = which_key(table, ("pdb", "coordinates"))
        file = read_coordinates(builder.path(key, table[key]), is_pdb=key == "pdb")
        box, topology = file.box, file.topology
    if "box" in table:
        box = box_vectors(table["box"])
    if state is not None:
        box = _box_of_state(state, box, table)
    if source == "system":
        topology, system = topology or app.Topology(), _read_system_xml(table, builder, box)
    else:
        topology, system = make_system(source, table, builder, topology, box)
    if box is not None:
        with openmm_errors("the box"):
            system.setDefaultPeriodicBoxVectors(*box)
            topology.setPeriodicBoxVectors(system.getDefaultPeriodicBoxVectors())
    if state is not None:
        return topology, system, Start.of(state, system)
    assert file is not None
    if len(file.positions) != system.getNumParticles():
        raise SettingError(
            f"The coordinates are of {len(file.positions)} atoms, but {source} has "
            f"{system.getNumParticles()}. Give files that belong together."
        )
    velocities = None if file.velocities is None else file.velocities[None]
    return topology, system, Start(made_whole(file.positions, system)[None], None, velocities)


def _box_of_state(state: openmm.State, file_box: Any, table: Table) -> Any:
    """Return the box vectors of a saved state, or None if the system seems not to be periodic.

    The state of a system without a box still holds OpenMM's default, a cube of 2 nm. That cube is
    ignored, unless the coordinate file has a box or the table sets ``nonbonded``.
    """
    box = box_in(state)
    is_default = (box == box_in_nm(openmm.System().getDefaultPeriodicBoxVectors())).all()
    return None if is_default and file_box is None and "nonbonded" not in table else box


def _integrator(table: Any, temperature: float) -> openmm.Integrator:
    """Return the OpenMM integrator of an [integrator] table. `temperature` is in kelvin."""
    table = check_keys("[integrator]", table, ("kind", "dt", "friction"))
    with errors_in("[integrator]"):
        kind = _INTEGRATORS[checks.choice("kind", table.get("kind"), _INTEGRATORS)]
        friction = positive_value(table, "friction", "rate", 1.0)
        dt = positive_value(table, "dt", "time")
        if dt > _MAX_DT_PS:
            raise SettingError(
                f"dt={dt:g} is in ps, and the limit is {_MAX_DT_PS}. If you meant "
                f'femtoseconds, give dt = "{dt:g} fs".'
            )
        return kind(temperature, friction, dt)


def _warn_of_mistakes(table: Table, kelvin: float, topology: app.Topology, periodic: bool) -> None:
    """Warn of settings that are valid but probably not intended, such as a wrong unit."""
    if kelvin < _MIN_KELVIN:
        warn(f"temperature={kelvin:g} is in kelvin. If you meant °C, add 273.15.")
    if "pressure" in table and (bars := positive_value(table, "pressure", "pressure")) > _MAX_BAR:
        warn(f"pressure={bars:g} is in bar. If you meant Pa, give {bars / 1e5:g}.")
    waters = sum(residue.name in ("HOH", "WAT", "SOL") for residue in topology.residues())
    if waters >= _MANY_WATERS and not periodic and "nonbonded" not in table:
        warn(
            f"The files have {waters:,} waters and no box, so they run as a droplet in vacuum. "
            'Give box, or nonbonded = "NoCutoff" if that is meant.'
        )


def simulation_from_tables(
    config: Table, builder: Builder, cvs: Any, method: Method, common: Table
) -> Simulation:
    """Return the simulation of a configuration that has a [molecule].

    `config` is the whole file. `common` holds the arguments that do not depend on the engine.
    """
    if "temperature" not in config or {"kT", "beta", "start"} & config.keys():
        raise SettingError(
            "A [molecule] needs temperature, in kelvin, and takes no kT, beta or start."
        )
    temperature = positive_value(config, "temperature", "temperature")
    integrator = _integrator(config["integrator"], temperature)
    table = check_keys("[molecule]", config["molecule"], _KEYS)
    with errors_in("[molecule]"):
        topology, system, start = _read_molecule(table, builder)
        _warn_of_mistakes(table, temperature, topology, system.usesPeriodicBoundaryConditions())
        if "pressure" in table:
            if not system.usesPeriodicBoundaryConditions():
                raise SettingError("pressure needs a periodic box, and this system has none.")
            if any("Barostat" in type(force).__name__ for force in system.getForces()):
                raise SettingError("The system has a barostat already. Leave pressure out.")
            pressure = positive_value(table, "pressure", "pressure")
            system.addForce(openmm.MonteCarloBarostat(pressure, temperature))
        platform = platform_name(table.get("platform"), system.getNumParticles())
        device: Table = {"platform": platform, "properties": table.get("properties")}
        if checks.flag("minimize", table.get("minimize", "state" not in table)):
            with openmm_errors("the molecule"):
                start = Start.of(minimised(system, start.positions[0], **device), system)
    return Simulation(
        topology, system, cvs, method, integrator, positions=start, **device, **common
    )
