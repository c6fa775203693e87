"""The engine that runs a simulation on OpenMM.

`metashus.openmm.Simulation` passes its arguments to `MolecularEngine`. The engine checks them,
turns the CVs into OpenMM forces, and keeps everything in a `Blueprint`. It also describes the
simulation for storage, creates a `MolecularBatch` for each replica, and measures exit times.
"""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import mdtraj
import numpy as np
import openmm
from openmm import app

from metashus.base import units
from metashus.base.errors import SettingError, warn
from metashus.base.text import read_text
from metashus.base.thermostat import Thermostat
from metashus.bias.schedule import OutputSchedule
from metashus.cv.neighbours import SwitchingCV
from metashus.cv.quantity import Quantity
from metashus.cv.restraint import well_of
from metashus.cv.variable import quantity_of
from metashus.drivers.engine import CommonArguments, Engine
from metashus.drivers.functions import describe_functions
from metashus.drivers.settings import Table, digest
from metashus.drivers.start_checks import check_growth
from metashus.drivers.start_warnings import warn_of_start, warn_of_strain
from metashus.fields.restrained import Well
from metashus.fields.space import Particles, Space, positive_masses
from metashus.loop.until import Until
from metashus.openmm import generator, setup_warnings
from metashus.openmm.agreement import (
    FEW_ATOMS,
    cpu_skews_moments,
    masses_of,
    safe_image_distance,
)
from metashus.openmm.batch import MolecularBatch
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.formulas import MAX_PARTS
from metashus.openmm.frame_layout import FrameLayout
from metashus.openmm.integrator import applied_group, recipe_of, temperature_of
from metashus.openmm.platforms import as_properties, for_each_walker, platform_name
from metashus.openmm.python_forces import fingerprints, require_close
from metashus.openmm.serial import LoadGuard, Recipe, to_xml, with_pickles
from metashus.openmm.states import Start
from metashus.openmm.target import Target
from metashus.openmm.topology import box_in_nm, check_box, placeholder_topology
from metashus.openmm.variables import builtins_in, image_pairs, variable_of

#: The default minimum number of steps between frames, and the steps between readings of the CVs in
#: a run with no deposits. Each reading is a Python call, which is too slow for every step.
_READ_INTERVAL = 100
_XML = openmm.XmlSerializer


def _barostat_molecules(system: openmm.System) -> int:
    """Return the number of molecules that a barostat counts, or 0 if there is no barostat."""
    if not any("Barostat" in type(force).__name__ for force in system.getForces()):
        return 0
    reference = openmm.Platform.getPlatformByName("Reference")
    with generator.LOCK:
        return len(openmm.Context(system, openmm.VerletIntegrator(1), reference).getMolecules())


def _user_forces_xml(**groups: Sequence[Quantity]) -> dict[str, str]:
    """Return the XML of each quantity that the user gave as an OpenMM force, by file name."""
    return {
        f"{group}{k}.xml": to_xml(each.definition, f"the force of {each.role}")
        for group, quantities in groups.items()
        for k, each in enumerate(quantities)
        if each.is_force
    }


class MolecularEngine(Engine):
    """The checked, unchanging set-up of an OpenMM simulation.

    Attributes
    ----------
    blueprint
        The data from which each walker builds its context.
    properties
        The platform's properties in the user's form: one dictionary, or a list of them.
    """

    # Replicas do not run on threads, because a platform uses the cores itself, and because OpenMM
    # has one random generator for the whole process.
    allows_threads = False

    def __init__(
        self,
        common: CommonArguments,
        topology: app.Topology,
        system: openmm.System,
        integrator: openmm.Integrator,
        positions: Any,
        platform: Any,
        properties: Any,
    ) -> None:
        kelvin = temperature_of(integrator, system)
        dt = units.plain("dt", integrator.getStepSize(), "time")
        super().__init__(common, Thermostat.given(temperature=kelvin), dt, needs_forces=True)
        check_growth(self.model)
        setup_warnings.warn_of_drude(system, integrator)
        if not topology.getNumAtoms():
            topology = placeholder_topology(system)
        given = Start.of(positions, system)
        start = given.for_walkers(common.walkers, topology.getNumAtoms(), system.getNumParticles())
        first_positions, atoms = start.positions[0], system.getNumParticles()
        if start.boxes is None:
            check_box(topology, system)
        molecule = mdtraj.Topology.from_openmm(topology)
        periodic = system.usesPeriodicBoundaryConditions()
        box = box_in_nm(system.getDefaultPeriodicBoxVectors()) if periodic else None
        box = box if start.boxes is None else start.boxes[0]
        symbols = [atom.element.symbol for atom in molecule.atoms]
        particles = Particles(symbols, masses=positive_masses(masses_of(system)), box=box)
        space = Space.of_particles(particles, molecule)
        self._target = target = Target(space, first_positions, _barostat_molecules(system))
        recipe = recipe_of(integrator)
        biased = [quantity_of(cv) for cv in common.cvs]
        monitors = list(common.monitors.values())
        variables = [_XML.serialize(variable_of(each, target)) for each in biased]
        restraints = self._restraints(variables)
        pairs = {str(cv.name): image_pairs(cv.definition, target) for cv in common.cvs}
        pairs |= {each.role: image_pairs(each.definition, target) for each in common.restrained}
        self._forces = _user_forces_xml(cv=biased, restraint=common.restrained, monitor=monitors)
        self.blueprint = blueprint = Blueprint(
            topology=topology,
            system=Recipe.of(system, "the system"),
            integrator=recipe,
            group=applied_group(system, recipe, first_positions, kelvin),
            variables=variables,
            restraints=restraints,
            frame_layout=FrameLayout(space, common.kept(space), monitors, first_positions),
            pairs=pairs,
            tied=target.tied,
            molecules=target.molecules,
            start=start,
            periodic=periodic,
            platform=platform_name(platform, atoms),
            properties=for_each_walker(properties, common.walkers),
            model=self.model,
            seed=common.seed,
        )
        many = isinstance(properties, list | tuple) and len(properties) > 0
        self.properties = [*map(as_properties, properties)] if many else as_properties(properties)
        # The safe image distance is finite only in a skewed box.
        if blueprint.platform == "CPU" and math.isfinite(safe_image_distance(target.box)):
            self._check_moments()
        self.attachments = self._attachment_files()
        engine: dict[str, Any] = {
            "atoms": atoms,
            "platform": blueprint.platform,
            "properties": self.properties,
            "files": {name: digest(data) for name, data in self.attachments.items()},
        }
        for name, part in (("system", blueprint.system), ("integrator", recipe)):
            if part.dropped:
                engine[name] = [list(setting) for setting in part.dropped]
        forces = list(self._forces.values())
        if known := fingerprints(system, blueprint.system.xml, forces, first_positions):
            engine["python_forces"] = known
        settings: dict[str, Any] = {"temperature": kelvin, "openmm": engine}
        settings["integrator"] = {"kind": type(integrator).__name__, "dt": dt}
        quantities = [*biased, *common.restrained, *monitors]
        settings |= describe_functions(quantities, first_positions.ravel())
        self._describe(space, settings)
        # The first chunk is short. Later chunks are sized from the measured speed.
        self.first_chunk_steps = max(1, 50_000 // atoms)
        self._at_start: tuple[np.ndarray, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Pickle a `LoadGuard` first, so that it is loaded before the CVs' forces are."""
        guard = LoadGuard([self.blueprint.system.xml, *self._forces.values()])
        return {"_guard": None} | vars(self) | {"_guard": guard}

    def _restraints(self, variables: list[str]) -> list[tuple[int, Well]]:
        """Return each restraint's index in `variables` and its harmonic well.

        The XML of a restrained quantity is appended to `variables` if it is not there yet.
        """
        found = []
        for restraint, quantity in zip(self.common.restraints, self.common.restrained, strict=True):
            if (xml := _XML.serialize(variable_of(quantity, self._target))) not in variables:
                variables.append(xml)
            if len(variables) > MAX_PARTS and not self.model.is_parallel:
                raise SettingError(
                    f"OpenMM takes {MAX_PARTS} different quantities as CVs and in restraints. To "
                    "hold many atoms in place, restrain their ms.cv.rmsd, or add a "
                    "CustomExternalForce to the system."
                )
            found.append((variables.index(xml), well_of(restraint)))
        return found

    def _check_moments(self) -> None:
        """Refuse a ``coordination_moment`` if this OpenMM version gets it wrong in a skewed box."""
        for xml in self.blueprint.variables:
            if 'type="CustomGBForce"' in xml and cpu_skews_moments():
                raise SettingError(
                    f"The CPU platform of OpenMM {openmm.__version__} gets a coordination_moment "
                    "wrong in a skewed box. Update OpenMM, or use another platform."
                )

    def _attachment_files(self) -> dict[str, bytes]:
        """Return the files, by name, that a stored run needs to resume. Pickles are removed."""
        blueprint = self.blueprint
        files = {"system.xml": blueprint.system.xml, "integrator.xml": blueprint.integrator.xml}
        files |= self._forces
        files = {name: with_pickles(xml, itertools.repeat("")) for name, xml in files.items()}
        files["start.json"] = json.dumps(blueprint.start.positions.tolist())
        if others := blueprint.start.boxes_and_velocities():
            files["state.json"] = json.dumps(others)
        return {f"openmm-{name}": text.encode() for name, text in files.items()}

    def check_stored(self, folder: Path, settings: Table) -> None:
        """Compare each ``PythonForce`` at the stored start, which need not be this engine's."""
        if known := settings["openmm"].get("python_forces"):
            start = np.array(json.loads(read_text(folder / "openmm-start.json"))[0])
            system, forces = self.blueprint.system, list(self._forces.values())
            found = fingerprints(system.make(), system.xml, forces, start)
            require_close("the energies and slopes", known, found)

    def check_start(self, batch: MolecularBatch) -> None:
        """Check a batch at step 0, and warn of a doubtful start, restraint or box."""
        batch.check_start()
        self._at_start = batch.read(positions=True)
        cvs, values = self.common.cvs, self._at_start[1][0]
        warn_of_start(cvs, values)
        if restraints := self.blueprint.restraints:
            variables = batch.variables()
            wells, restrained = zip(*((well, variables[k]) for k, well in restraints), strict=True)
            warn_of_strain(wells, restrained, self.thermostat.kT)
        if self.blueprint.periodic:
            quantities = [*map(quantity_of, cvs), *self.common.restrained]
            setup_warnings.warn_of_box(cvs, quantities, self._target.box)
        self._check_reach(values)

    def _check_reach(self, values: np.ndarray) -> None:
        """Warn if the box's cut-off changes a pair sum by more than half a hill width.

        `values` are the CVs at the start. A CV with no hill width uses its grid spacing.
        """
        target = self._target
        if not target.reach:
            return
        for cv, axis, value in zip(self.common.cvs, self.model.grid.axes, values, strict=True):
            is_pair_sum = any(isinstance(part, SwitchingCV) for part in builtins_in(cv.definition))
            if is_pair_sum and len(target.start) <= FEW_ATOMS:
                try:
                    uncut = cv.definition.field(target.space).evaluate(target.start.reshape(1, -1))
                except SettingError:  # The CV exceeds the limits of the built-in engine.
                    continue
                if abs(uncut[0][0] - value) > 0.5 * (cv.sigma or axis.widths.min()):
                    warn(
                        f"In this box, OpenMM counts pairs up to {target.reach:.3g} nm. So the CV "
                        f"{cv.name!r} starts at {value:.4g}, while over all pairs, as an "
                        f"observable, it is {uncut[0][0]:.4g}. A larger n or box closes the gap."
                    )

    def new_batch(self, replicas: Sequence[int], schedule: OutputSchedule) -> MolecularBatch:
        return MolecularBatch(self.blueprint, schedule, replicas[0])

    def intervals(self) -> tuple[int, int, int]:
        pace = self.model.rule.pace if self.model.deposit else _READ_INTERVAL
        # A snapshot reads the whole grid, so a large grid gets fewer snapshots.
        snapshots = pace << (self.model.grid.size // (100 * pace)).bit_length()
        return pace * math.ceil(_READ_INTERVAL / pace), pace, snapshots

    def exits(
        self, replicas: range, until: Until, max_steps: float, exits: np.ndarray
    ) -> Iterator[int]:
        """Run each replica until it exits, and fill `exits` as `Engine.exits` describes.

        The condition is tested at each deposit, or every `_READ_INTERVAL` steps if there are no
        deposits. A timed search also sums the steps weighted by exp(V_bias/kT), so it tests at
        least every `_READ_INTERVAL` steps. That sum and the last V_bias/kT are stored in `exits`
        too, after the steps of all replicas.
        """
        pace = self.intervals()[1]
        interval = min(pace, _READ_INTERVAL) if until.timed else pace
        for k, replica in enumerate(replicas):
            batch = self.new_batch([replica], OutputSchedule.no_output(interval))
            rescaled_steps = 0.0
            while not exits[k]:
                before = batch.bias.steps
                batch.advance_to(int(min(before + interval, max_steps)))
                if until.timed:
                    bias_in_kT = batch.bias.energies[0] / self.thermostat.kT
                    rescaled_steps += (batch.bias.steps - before) * np.exp(bias_in_kT)
                    exits[k + len(replicas) :: len(replicas)] = rescaled_steps, bias_in_kT
                if until.holds(*batch.read(positions=True)).any():
                    batch.check_frames()
                    exits[k] = batch.bias.steps
                elif batch.bias.steps >= max_steps:
                    exits[k] = -max_steps
                yield k + bool(exits[k])

    def start_values(self) -> tuple[np.ndarray, np.ndarray]:
        if self._at_start is None:  # A resumed simulation has not evaluated its start.
            return self.new_batch([0], OutputSchedule.no_output()).read(positions=True)
        return self._at_start
