"""One walker: a context that feels the bias, in this process or in a worker."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from metashus.base import units
from metashus.base.errors import FileError, SettingError, SimulationError
from metashus.openmm import generator
from metashus.openmm.agreement import CheckedVariable, FrameCheck, ImageCheck
from metashus.openmm.bias_force import BiasForce
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.integrator import own_temperatures
from metashus.openmm.platforms import ON_THE_HOST
from metashus.openmm.serial import pickles, require_loadable, stored_pickles, translated_errors
from metashus.openmm.states import box_in, positions_in
from metashus.openmm.target import MOLECULES_PER_JOIN
from metashus.openmm.variables import pair_forces, tie_bonds

_XML = openmm.XmlSerializer
#: The share of the box's shortest side that pair sums reach once it has shrunk past their cut-off.
_SHRUNK_REACH = 0.45
#: The parameters of a context that are temperatures.
_TEMPERATURES = ("AndersenTemperature", "MonteCarloTemperature")
_WHOLE_STATE = ("getPositions", "getVelocities", "getParameters", "getIntegratorParameters")


class WalkerReading(NamedTuple):
    """A walker's CVs, and if it was asked for them, a frame's columns before the CVs."""

    values: Sequence[float]
    row: np.ndarray | None


@dataclass(frozen=True)
class WalkerCheckpoint:
    """A walker without its context. `state` is XML, which serves if `checkpoint` does not load."""

    checkpoint: bytes
    state: str = ""


class Walker:
    """Walker `index` of a replica, whose context is made at `step`.

    Attributes
    ----------
    simulation
        Its ``app.Simulation``.
    reach
        The cut-off of its pair sums, or None if it has none.
    notes
        The warnings that it owes the user, by their kind.
    """

    def __init__(
        self, blueprint: Blueprint, replica: int, index: int, step: int, reach: float | None
    ) -> None:
        self._blueprint, self._replica, self._index = blueprint, replica, index
        self._cvs = len(blueprint.model.grid.axes)
        self._images, self.notes = ImageCheck(blueprint.pairs), dict[str, str]()
        with generator.LOCK, translated_errors(f"the set-up on {blueprint.platform}"):
            self._monitor_functions = blueprint.frame_layout.monitor_functions()
            self._make_system(reach)
            self._make_context(step)
            self._frames = self._frame_check()
        self._settings = self._fixed_settings()

    def _make_system(self, reach: float | None) -> None:
        blueprint = self._blueprint
        require_loadable(function for xml in blueprint.variables for function in pickles(xml))
        variables = [_XML.deserialize(xml) for xml in blueprint.variables]
        self._force = BiasForce(blueprint.model, variables, blueprint.restraints)
        bias, self._pair_forces = self._force.force, pair_forces(self._force.force)
        self.reach = reach
        for force in self._pair_forces:
            self.reach = self.reach or units.plain("reach", force.getCutoffDistance(), "length")
            force.setCutoffDistance(self.reach)
        self._system = system = blueprint.system.make()
        bias.setForceGroup(blueprint.group)
        system.addForce(bias)
        if blueprint.periodic and blueprint.platform not in ON_THE_HOST:
            bonds = tie_bonds(bias, system.getNumParticles(), blueprint.tied)
            if bonds.getNumBonds():
                system.addForce(bonds)

    def _make_context(self, step: int) -> None:
        blueprint, start, w = self._blueprint, self._blueprint.start, self._index
        integrator = blueprint.integrator.make()
        rng = self._seed(integrator, step)
        for_velocities, for_generator = (int(rng.integers(1, 2**31)) for _ in range(2))
        generator.seed(for_generator)
        untouched = generator.get_state()
        platform = openmm.Platform.getPlatformByName(blueprint.platform)
        self.simulation = app.Simulation(
            blueprint.topology, self._system, integrator, platform, blueprint.properties[w]
        )
        self._context = context = self.simulation.context
        if start.boxes is not None:
            context.setPeriodicBoxVectors(*start.boxes[w])
        context.setPositions(start.positions[w])
        context.computeVirtualSites()
        temperature = blueprint.model.setup.thermostat.temperature
        context.setVelocitiesToTemperature(temperature, for_velocities)
        if start.velocities is not None and not self._replica and w < len(start.velocities):
            context.setVelocities(start.velocities[w])
        self._random_state = self._first_random_state = generator.get_state()
        # What draws from the generator also seeds it.
        self._draws = blueprint.platform == "Reference" or self._random_state != untouched

    def _seed(self, integrator: openmm.Integrator, step: int) -> np.random.Generator:
        """Seed the next context. The step counts, so that no noise is ever repeated."""
        rng = np.random.default_rng([self._blueprint.seed, self._replica, self._index, step])
        for part in (integrator, *self._system.getForces()):
            if hasattr(part, "setRandomNumberSeed"):
                part.setRandomNumberSeed(int(rng.integers(1, 2**31)))
        return rng

    @contextlib.contextmanager
    def _own_generator(self) -> Iterator[None]:
        """Take the process's one generator, at this walker's place in it, if it draws from that."""
        if not self._draws:
            yield
            return
        with generator.LOCK:
            generator.set_state(self._random_state)
            yield
            self._random_state = generator.get_state()

    def _frame_check(self) -> FrameCheck | None:
        if self._blueprint.platform in ON_THE_HOST:
            return None
        setup, restraints = self._blueprint.model.setup, self._blueprint.restraints
        widths = setup.sigmas or [axis.spacing for axis in setup.grid.axes]
        watched = {
            k: CheckedVariable(
                f"the CV {axis.name!r}", (axis.high - axis.low) * axis.periodic, width
            )
            for k, (axis, width) in enumerate(zip(setup.grid.axes, widths, strict=True))
        }
        for index, (k, well) in enumerate(restraints):
            width = math.sqrt(setup.kT / well.stiffness)
            watched.setdefault(
                k, CheckedVariable(f"the quantity of restraint {index}", well.period, width)
            )
        return FrameCheck(self._force.force, self._system, list(watched.values()))

    def check_frame(self, step: int, closing: bool = False) -> None:
        """See, if that is due, that the CVs are those of the walker's positions."""
        if self._frames is not None and self._frames.is_due(closing):
            with translated_errors("to check the CVs"):
                self._frames.check(self._context, step)

    def _fixed_settings(self) -> list[Any]:
        integrator, parameters = self.simulation.integrator, dict(self._context.getParameters())
        temperatures = [parameters.get(name) for name in _TEMPERATURES]
        return [integrator.getStepSize(), own_temperatures(integrator), temperatures]

    def check_settings(self) -> None:
        """Refuse what the user has changed in the context, and the bias depends on."""
        if self._fixed_settings() != self._settings:
            raise SettingError(
                "The integrator's temperature or step size has changed, or a thermostat's or a "
                "barostat's temperature. Put it back."
            )

    def check_start(self) -> None:
        """Refuse what the context shows to be wrong at step 0."""
        molecules = self._blueprint.molecules
        joined = molecules and molecules - len(self._context.getMolecules())
        if joined * MOLECULES_PER_JOIN > molecules:
            raise SettingError(
                f"A CV's force bonds separate molecules, so the barostat would count "
                f"{molecules - joined} for {molecules} and sample a wrong volume. The built-ins of "
                "ms.cv do not: the distance between two groups' centres is "
                "ms.cv.distance([0, 1, 2], [3, 4, 5]), with lists or selections."
            )
        try:
            energy = self._context.getState(getEnergy=True).getPotentialEnergy()
            if not math.isfinite(energy.value_in_unit(unit.kilojoule_per_mole)):
                raise openmm.OpenMMException(f"the energy is {energy}")
            self._read(True)
        except openmm.OpenMMException as error:
            raise SettingError(f"At the start, {error}. Look for overlapping atoms.") from None
        self.check_frame(0, closing=True)

    def set_bias(self, log_theta: np.ndarray) -> None:
        """Feel the bias of this table."""
        with translated_errors("the bias"):
            self._force.update(log_theta, self._context)

    def set_reach(self, reach: float | None, step: int) -> None:
        """Give the pair sums this cut-off. If it is another, the context is made anew."""
        if reach is None or reach == self.reach:
            return
        self.reach = reach
        for force in self._pair_forces:
            force.setCutoffDistance(reach)
        with generator.LOCK, self._own_generator():
            self._seed(self.simulation.integrator, step + 2**53)  # No run begins at such a step.
            self._context.reinitialize(preserveState=True)
            self._frames = self._frame_check()

    def _step(self, first: int, last: int) -> None:
        """OpenMM stops when a barostat's trial box is too small for a cut-off. Go on from it."""
        mover = self.simulation if self.simulation.reporters else self.simulation.integrator
        if self.reach is None:
            mover.step(last - first)
            return
        end = self._context.getStepCount() + last - first
        while left := end - self._context.getStepCount():
            try:
                mover.step(left)
            except openmm.OpenMMException:
                if not self._fit_reach(last - end + self._context.getStepCount()):
                    raise

    def _fit_reach(self, step: int) -> bool:
        """Shorten the cut-off of pair sums if the box is too small for it, and say if it was."""
        side, before = float(box_in(self._context.getState()).diagonal().min()), self.reach
        if before is None or not side < 2 * before:
            return False
        self._random_state = generator.get_state()
        self.set_reach(_SHRUNK_REACH * side, step)
        self.notes[f"reach {before}"] = (
            f"By step {step:,} the box has shrunk to {side:.3g} nm. From here on, coordination "
            f"numbers count pairs up to {self.reach:.3g} nm, and not {before:.3g}. For one "
            "cut-off throughout, start from a box that is at its pressure."
        )
        return True

    def _configuration(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions, and the box or zeros."""
        state = self._context.getState(getPositions=True)
        positions = positions_in(state)
        if not self._blueprint.periodic:
            return positions, np.zeros((3, 3))
        box = box_in(state)
        if doubt := self._images.check(positions, box):
            self.notes["images"] = doubt
        return positions, box

    def variables(self) -> Sequence[float]:
        """Return the CVs, and then the other restrained quantities."""
        return self._force.force.getCollectiveVariableValues(self._context)

    def _read(self, row: bool) -> WalkerReading:
        values = self.variables()
        if not math.isfinite(sum(values)):
            what = "the CVs" + " and the restrained quantities" * (len(values) > self._cvs)
            raise openmm.OpenMMException(f"{what} are {values}")
        frame = (
            self._blueprint.frame_layout.row(*self._configuration(), self._monitor_functions)
            if row
            else None
        )
        return WalkerReading(values[: self._cvs], frame)

    def read(self, step: int, positions: bool) -> WalkerReading:
        """Return the CVs between two stretches. Its row is all coordinates, and the monitors."""
        with translated_errors(f"to compute the CVs at step {step:,}"):
            values = self._read(False).values
            if not positions:
                return WalkerReading(values, None)
            x, box = self._configuration()
            return WalkerReading(
                values, np.append(x, [function(x, box) for function in self._monitor_functions])
            )

    def advance(self, done: int, stops: Sequence[tuple[int, bool]]) -> list[WalkerReading]:
        """Run from step `done` under one bias. Each stop is a step, and whether a row is due."""
        readings = []
        with self._own_generator():
            for step, row in stops:
                try:
                    self._step(done, step)
                    readings.append(self._read(row))
                except openmm.OpenMMException as error:
                    raise _failure(error, done, step) from None
                self.check_frame(step)
                done = step
        return readings

    def parked(self, portable: bool = False) -> WalkerCheckpoint:
        """Return what it goes on from. With `portable`, another platform can too."""
        with self._own_generator(), translated_errors("to save its state"):
            checkpoint = self._context.createCheckpoint()
            if not portable:
                return WalkerCheckpoint(checkpoint)
            state = self._context.getState(**dict.fromkeys(_WHOLE_STATE, True))
            return WalkerCheckpoint(checkpoint, _XML.serialize(state))

    def restore(self, parked: WalkerCheckpoint) -> None:
        """Go on from where a walker was parked."""
        with generator.LOCK, translated_errors("the saved state"):
            try:
                self._context.loadCheckpoint(parked.checkpoint)
            except openmm.OpenMMException:
                if not parked.state:
                    raise
                if stored_pickles(parked.state, "The checkpoint's state"):
                    raise FileError("The checkpoint's state holds a pickle. Restore it.") from None
                self._context.setState(_XML.deserialize(parked.state))
                self.notes["noise"] = (
                    "OpenMM's checkpoint is from another platform. The run goes on with new noise."
                )
            else:
                self._random_state = generator.get_state()

    def random_state(self) -> bytes:
        """Return its place in the generator."""
        return self._random_state

    def avoid_same_random_state(self, states: Sequence[bytes]) -> None:
        """Leave a place that an earlier walker has. Off Reference, version 0.1.0 stored one."""
        if self._random_state in states[: self._index]:
            self._random_state = self._first_random_state


def _failure(error: Exception, first: int, last: int) -> SimulationError:
    advice = "If it blew up, minimise first, shorten the step or lower the height"
    if "box size" in str(error):
        advice = "Use a larger box, a shorter cut-off or a lower pressure"
    elif "box vector" in str(error):
        advice = "The barostat tried a box with no volume, as it may with few molecules. Add more"
    return SimulationError(
        f"Between steps {first:,} and {last:,} OpenMM failed: {str(error).rstrip('.')}. {advice}."
    )
