"""Builds a simulation, on either engine, from the ``[molecule]`` table of a TOML file.

The system comes from a built-in model, from a serialised ``System``, or from a force field
(`force_fields.py`). The starting point comes from a coordinate file (`coordinates.py`) or a saved
``State``. `Config` imports this file only when it is needed, because OpenMM is optional.
"""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import openmm
from openmm import app
from openmm.app.internal.unitcell import reducePeriodicBoxVectors

from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.base.text import read_text
from metashus.config.atom_names import (
    check_atom_count,
    check_atom_order,
    check_hydrogens,
    take_residue_numbers,
)
from metashus.config.coordinates import (
    Coordinates,
    box_vectors,
    openmm_errors,
    read_coordinates,
    read_state,
)
from metashus.config.force_fields import SOURCES, SYSTEM_KEYS, make_system
from metashus.config.molecule_integrators import built_in_integrator, check_drude, openmm_integrator
from metashus.config.parts import (
    Builder,
    check_keys,
    engine_name,
    errors_in,
    positive_value,
    which_key,
)
from metashus.config.whole_molecules import made_whole
from metashus.config.xml_force_fields import WATER_NAMES
from metashus.drivers.driver import Driver
from metashus.drivers.output import DEVICE_KEYS
from metashus.drivers.settings import Table
from metashus.drivers.simulation import Simulation as BuiltinSimulation
from metashus.methods import Method
from metashus.openmm.agreement import masses_of
from metashus.openmm.alanine import alanine_dipeptide
from metashus.openmm.platforms import minimised, platform_name
from metashus.openmm.serial import Recipe
from metashus.openmm.simulation import Simulation
from metashus.openmm.states import Start, box_in
from metashus.openmm.topology import box_in_nm, warn_if_boxes_differ
from metashus.potentials import Molecule

# The next limits are empirical, and only cause warnings.
#: A lower temperature was probably meant in °C.
_MIN_KELVIN = 50
#: A higher pressure was probably meant in Pa, in which 1 bar is 100,000.
_MAX_BAR = 50_000
#: This many waters are probably a solvent, which needs a periodic box.
_MANY_WATERS = 50
#: A box is probably meant as a vacuum if it holds less than this many daltons per nm³, a tenth of
#: the density of water, or fewer molecules than this.
_MIN_DENSITY, _MIN_MOLECULES = 60, 10
_START_KEYS = ("pdb", "coordinates", "box")
#: The keys that each source of a system accepts, in addition to `_GENERAL_KEYS`.
_KEYS_BY_SOURCE = {"model": (), "system": _START_KEYS}
_KEYS_BY_SOURCE |= {key: (*own, *SYSTEM_KEYS, *_START_KEYS) for key, (_, own) in SOURCES.items()}
_GENERAL_KEYS = ("engine", "state", "pressure", "minimize", "platform", "properties")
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


def read_molecule(
    table: Table, builder: Builder, kelvin: float
) -> tuple[app.Topology, openmm.System, Start]:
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
    file, path = Coordinates(np.empty((0, 3))), None
    if state is None or "pdb" in table or "coordinates" in table:
        key = which_key(table, ("pdb", "coordinates"))
        file = read_coordinates(path := builder.path(key, table[key]), is_pdb=key == "pdb")
    box = box_vectors(table["box"]) if "box" in table else file.box
    if state is not None:
        box = _box_of_state(state, box, table)
    start = replace(file, box=None if box is None else _reduced(box))
    if state is not None and path is None:
        start = replace(start, positions=Start.of(state, openmm.System()).positions[0])
    if source == "system":
        topology, system = file.topology or app.Topology(), _read_system_xml(table, builder, box)
    else:
        topology, system = make_system(source, table, builder, start, kelvin)
    check_atom_count(len(start.positions), system.getNumParticles(), source)
    if path and source == "system":
        check_hydrogens(topology, masses_of(system), path)
    elif path and file.names and source != "forcefield":
        check_atom_order(file.names, topology, path)
        if file.residues and source != "psf":  # A PSF file has room for longer numbers.
            take_residue_numbers(file.residues, topology, path, has_own=source == "top")
    if start.box is not None:
        with openmm_errors("the box"):
            system.setDefaultPeriodicBoxVectors(*start.box)
            topology.setPeriodicBoxVectors(system.getDefaultPeriodicBoxVectors())
    elif system.usesPeriodicBoundaryConditions():
        box = box_in_nm(system.getDefaultPeriodicBoxVectors())
    if state is not None:
        return topology, system, Start.of(state, system)
    velocities = None if file.velocities is None else file.velocities[None]
    return topology, system, Start(made_whole(file.positions, system, box)[None], None, velocities)


def _reduced(box: np.ndarray) -> np.ndarray:
    """Return the same lattice in the form that OpenMM requires, which rounding can just miss."""
    if np.triu(box, 1).any() or (box.diagonal() <= 0).any():
        raise SettingError(
            f"The box {box.tolist()} must have its first vector along x, its second in the xy "
            "plane, and a volume. Correct it in the file, or give box."
        )
    return box_in_nm(reducePeriodicBoxVectors([openmm.Vec3(*row) for row in box.tolist()]))


def _box_of_state(state: openmm.State, file_box: Any, table: Table) -> Any:
    """Return the box vectors of a saved state, or None if the system seems not to be periodic.

    The state of a system without a box still holds OpenMM's default, a cube of 2 nm. That cube is
    ignored, unless the coordinate file has a box or the table sets ``nonbonded``.
    """
    box = box_in(state)
    is_default = (box == box_in_nm(openmm.System().getDefaultPeriodicBoxVectors())).all()
    return None if is_default and file_box is None and "nonbonded" not in table else box


def is_nearly_empty(topology: app.Topology, system: openmm.System) -> bool:
    """Tell whether the box holds too little to be a liquid or a solid."""
    volume = np.linalg.det(box_in_nm(system.getDefaultPeriodicBoxVectors()))
    bonded = {bond[1].residue for bond in topology.bonds() if bond[0].residue != bond[1].residue}
    molecules = topology.getNumResidues() - len(bonded)
    return sum(masses_of(system)) < _MIN_DENSITY * volume or molecules < _MIN_MOLECULES


def _warn_of_mistakes(
    table: Table, kelvin: float, topology: app.Topology, system: openmm.System
) -> None:
    """Warn of settings that are valid but probably not intended, such as a wrong unit."""
    if kelvin < _MIN_KELVIN:
        warn(f"temperature={kelvin:g} is in kelvin. If you meant °C, add 273.15.")
    if "pressure" in table and (bars := positive_value(table, "pressure", "pressure")) > _MAX_BAR:
        warn(f"pressure={bars:g} is in bar. If you meant Pa, give {bars / 1e5:g}.")
    periodic = system.usesPeriodicBoundaryConditions()
    if "box" in table and not periodic:
        warn("box has no effect, because no force of this system is periodic. Leave it out.")
    is_by_default = periodic and not {"nonbonded", "system", "box"} & table.keys()
    if is_by_default and is_nearly_empty(topology, system):
        warn(
            "The coordinates have a box, so the system is periodic and uses PME, but no solvent "
            'fills the box. For a molecule in vacuum, give nonbonded = "NoCutoff", which is much '
            'faster. If the box is meant, give nonbonded = "PME".'
        )
    waters = sum(residue.name in WATER_NAMES for residue in topology.residues())
    if waters >= _MANY_WATERS and not periodic and "nonbonded" not in table:
        warn(
            f"The files have {waters:,} waters and no box, so they run as a droplet in vacuum. "
            'Give box, or nonbonded = "NoCutoff" if that is meant.'
        )


def _add_barostat(table: Table, system: openmm.System, kelvin: float) -> None:
    """Add the barostat that the key ``pressure`` asks for."""
    if not system.usesPeriodicBoundaryConditions():
        raise SettingError("pressure needs a periodic box, and this system has none.")
    if any("Barostat" in type(force).__name__ for force in system.getForces()):
        raise SettingError("The system has a barostat already. Leave pressure out.")
    pressure = positive_value(table, "pressure", "pressure")
    system.addForce(openmm.MonteCarloBarostat(pressure, kelvin))


def _first_state(table: Table, system: openmm.System, start: Start, device: Table) -> Start:
    """Return the `start`, with its energy minimised on the `device` if the table asks for that."""
    if not checks.flag("minimize", table.get("minimize", "state" not in table)):
        return start
    with openmm_errors("the molecule"):
        return Start.of(minimised(system, start.positions[0], **device), system)


def _built_in_molecule(
    table: Table, topology: app.Topology, system: openmm.System, start: Start
) -> tuple[Molecule, np.ndarray]:
    """Return the potential and the starting positions for the built-in engine."""
    if unused := [key for key in DEVICE_KEYS if key in table]:
        raise SettingError(f'{unused[0]} has no effect beside engine = "built-in". Leave it out.')
    molecule = Molecule(topology, system, start.positions[0])  # It may refuse, so it comes first.
    start = _first_state(table, system, start, {"platform": "Reference", "properties": None})
    if start.velocities is not None:
        warn("The built-in engine draws new velocities, so those of the file are not used.")
    return molecule, start.positions


def simulation_from_tables(
    config: Table, builder: Builder, method: Method, common: Table
) -> Driver:
    """Return the simulation of a configuration that has a [molecule].

    `config` is the whole file. `common` holds the arguments that do not depend on the engine.
    """
    if "temperature" not in config or {"kT", "beta", "start"} & config.keys():
        raise SettingError(
            "A [molecule] needs temperature, in kelvin, and takes no kT, beta or start."
        )
    kelvin = positive_value(config, "temperature", "temperature")
    table = check_keys("[molecule]", config["molecule"], _KEYS)
    is_built_in = engine_name(table) == "built-in"
    if is_built_in:
        integrator = built_in_integrator(config["integrator"], builder)
    else:
        integrator = openmm_integrator(config["integrator"], kelvin)
    with errors_in("[molecule]"):
        topology, system, start = read_molecule(table, builder, kelvin)
        _warn_of_mistakes(table, kelvin, topology, system)
        if "pressure" in table:
            _add_barostat(table, system, kelvin)
    cvs = builder.cvs(config["cv"], topology)
    if is_built_in:
        with errors_in("[molecule]"):
            molecule, positions = _built_in_molecule(table, topology, system, start)
        common = common | {"temperature": kelvin, "start": positions}
        return BuiltinSimulation(molecule, cvs, method, integrator, **common)
    with errors_in("[molecule]"):
        check_drude(system, integrator)
        platform = platform_name(table.get("platform"), system.getNumParticles())
        device: Table = {"platform": platform, "properties": table.get("properties")}
        start = _first_state(table, system, start, device)
    return Simulation(
        topology, system, cvs, method, integrator, positions=start, **device, **common
    )
