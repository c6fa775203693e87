"""A molecule and its integrator from the tables of a configuration."""

from typing import Any

import openmm
from openmm import app

from metashus.base import checks, units
from metashus.base.errors import SettingError, warn
from metashus.base.text import read_text
from metashus.config.coordinates import box_of, made_whole, read_coordinates, read_state, reading
from metashus.config.force_fields import OPTIONS, SOURCES, make_system
from metashus.config.parts import Builder, amount, check_keys, inside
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
_LONGEST_STEP = 0.1
#: Fewer kelvin, more bar, or this many waters with no box are likely a slip.
_COLD, _CRUSHING, _SOLVENT = 50, 50_000, 50
_OF_START = ("pdb", "coordinates", "box")
#: The keys that go with each source of a system, beside `_ALWAYS`.
_SOURCES = {"model": (), "system": _OF_START}
_SOURCES |= {source: (*own, *OPTIONS, *_OF_START) for source, own in SOURCES.items()}
_ALWAYS = ("state", "pressure", "minimize", "platform", "properties")
_KEYS = list(dict.fromkeys([*_SOURCES, *(k for own in _SOURCES.values() for k in own), *_ALWAYS]))


def _serialised(table: Table, builder: Builder, box: Any) -> openmm.System:
    with reading(table["system"]):
        system = Recipe(read_text(builder.path("system", table["system"]))).make()
    checks.instance("system", system, openmm.System, "the XML file of a serialised System")
    if (
        box is not None
        and system.usesPeriodicBoundaryConditions()
        and not {"box", "state"} & {*table}
    ):
        whose = "PDB file" if "pdb" in table else "coordinate file"
        mend = f"For that one, take the box out of the {whose}."
        own = system.getDefaultPeriodicBoxVectors()
        warn_if_boxes_differ(box, own, f"{whose}'s", "system's", mend)
    return system


def _molecule(table: Table, builder: Builder) -> tuple[app.Topology, openmm.System, Start]:
    source = checks.one_of(**{key: table.get(key) for key in _SOURCES})
    for key in table:
        if key not in (source, *_SOURCES[source], *_ALWAYS):
            raise SettingError(f"{key} has no effect beside {source}. Leave it out.")
    state = read_state(builder.path("state", table["state"])) if "state" in table else None
    if source == "model":
        checks.choice("model", table["model"], ["alanine-dipeptide"])
        topology, system, positions = alanine_dipeptide()
        return topology, system, Start.of(state or positions, system)
    if state is not None and "box" in table:
        raise SettingError("box has no effect beside state, which has its own. Leave it out.")
    file = None
    if state is None or {"pdb", "coordinates"} & {*table}:
        key = checks.one_of(pdb=table.get("pdb"), coordinates=table.get("coordinates"))
        file = read_coordinates(builder.path(key, table[key]), is_pdb=key == "pdb")
    box = box_of(table["box"]) if "box" in table else None if file is None else file.box
    if state is not None:
        box = _box_in(state, box, table)
    topology = file and file.topology
    if source == "system":
        topology, system = topology or app.Topology(), _serialised(table, builder, box)
    else:
        topology, system = make_system(source, table, builder, topology, box)
    if box is not None:
        with reading("the box"):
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


def _box_in(state: openmm.State, of_file: Any, table: Table) -> Any:
    """Return a state's box, or None. One with no box holds OpenMM's default, a cube of 2 nm."""
    box, default = box_in(state), box_in_nm(openmm.System().getDefaultPeriodicBoxVectors())
    return None if of_file is None and "nonbonded" not in table and (box == default).all() else box


def _integrator(table: Any, temperature: float) -> openmm.Integrator:
    table = check_keys("[integrator]", table, ("kind", "dt", "friction"))
    with inside("[integrator]"):
        kind = _INTEGRATORS[checks.choice("kind", table.get("kind"), _INTEGRATORS)]
        friction = amount(table, "friction", "rate", 1.0)
        dt = units.plain("dt", table.get("dt"), "time")
        if (dt := checks.positive("dt", dt)) > _LONGEST_STEP:
            raise SettingError(
                f"dt={dt:g} is in ps, and the limit is {_LONGEST_STEP}. If you meant "
                f'femtoseconds, give dt = "{dt:g} fs".'
            )
        return kind(temperature, friction, dt)


def _warn_of_slips(
    table: Table, temperature: float, topology: app.Topology, periodic: bool
) -> None:
    if temperature < _COLD:
        warn(f"temperature={temperature:g} is in kelvin. From °C, add 273.15.")
    if "pressure" in table and (bars := amount(table, "pressure", "pressure")) > _CRUSHING:
        warn(f"pressure={bars:g} is in bar. {bars:g} Pa is {bars / 1e5:g}.")
    waters = sum(residue.name in ("HOH", "WAT", "SOL") for residue in topology.residues())
    if waters >= _SOLVENT and not periodic and "nonbonded" not in table:
        warn(
            f"The files have {waters:,} waters and no box, so they run as a droplet in vacuum. "
            'Give box, or nonbonded = "NoCutoff" if that is meant.'
        )


def simulation_from_tables(
    config: Table, builder: Builder, cvs: Any, method: Method, common: Table
) -> Simulation:
    """Return the simulation of a configuration that has a [molecule]."""
    if "temperature" not in config or {"kT", "beta", "start"} & config.keys():
        raise SettingError(
            "A [molecule] needs temperature, in kelvin, and takes no kT, beta or start."
        )
    temperature = amount(config, "temperature", "temperature")
    integrator, table = (
        _integrator(config["integrator"], temperature),
        check_keys("[molecule]", config["molecule"], _KEYS),
    )
    with inside("[molecule]"):
        topology, system, start = _molecule(table, builder)
        _warn_of_slips(table, temperature, topology, system.usesPeriodicBoundaryConditions())
        if "pressure" in table:
            if not system.usesPeriodicBoundaryConditions():
                raise SettingError("pressure needs a periodic box, and this system has none.")
            if any("Barostat" in type(force).__name__ for force in system.getForces()):
                raise SettingError("The system has a barostat already. Leave pressure out.")
            pressure = amount(table, "pressure", "pressure")
            system.addForce(openmm.MonteCarloBarostat(pressure, temperature))
        platform = platform_name(table.get("platform"), system.getNumParticles())
        where: Table = {"platform": platform, "properties": table.get("properties")}
        if checks.flag("minimize", table.get("minimize", "state" not in table)):
            with reading("the molecule"):
                start = Start.of(minimised(system, start.positions[0], **where), system)
    return Simulation(topology, system, cvs, method, integrator, positions=start, **where, **common)
