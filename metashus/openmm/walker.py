"""One OpenMM walker: a context of a `BiasedSystem`.

A `Walker` builds its context from a `Blueprint`, runs the dynamics between two deposits, reads the
CVs, and saves and restores its state. It never changes the bias itself. The pools in
`metashus.openmm.pool` and `metashus.openmm.remote` create walkers, in this process or in a worker.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from metashus.base.errors import FileError, SettingError, SimulationError
from metashus.openmm import generator
from metashus.openmm.agreement import ImageCheck
from metashus.openmm.biased_system import BiasedSystem
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.integrator import own_temperatures
from metashus.openmm.serial import stored_pickles, translated_errors
from metashus.openmm.states import box_in, positions_in
from metashus.openmm.step_probe import StepProbe, is_probed, state_for_probe
from metashus.openmm.target import MOLECULES_PER_JOIN
from metashus.openmm.unbiased_energy import energy_gauge

_XML = openmm.XmlSerializer
#: When the box has become too small for the cut-off of pair sums, the new cut-off is this fraction
#: of its shortest side. OpenMM needs less than 0.5, and the margin lets the box shrink further.
_SHRUNK_REACH = 0.45
#: The keywords of ``getState`` for a state from which a run can continue.
_WHOLE_STATE = ("getPositions", "getVelocities", "getParameters", "getIntegratorParameters")


class WalkerReading(NamedTuple):
    """The `values` of a walker's CVs and, if requested, a `row` with positions and monitors."""

    values: Sequence[float]
    row: np.ndarray | None
    probe: StepProbe | None = None


@dataclass(frozen=True)
class WalkerCheckpoint:
    """The saved state of a walker, from which it continues in a new context.

    `binary` is OpenMM's checkpoint, which is exact but loads only on the same platform. `state` is
    empty, or an OpenMM ``State`` as XML, which is used if `binary` does not load.
    """

    binary: bytes
    state: str = ""


class Walker:
    """Walker number `index` of a `replica`. Its context is created at time step `step`.

    Attributes
    ----------
    simulation
        The ``openmm.app.Simulation`` that holds the context.
    warnings
        The text of each warning for the user, by its kind. The batch shows them, because a walker
        may be in another process.
    """

    def __init__(
        self, blueprint: Blueprint, replica: int, index: int, step: int, reach: float | None
    ) -> None:
        self._blueprint, self._replica, self._index = blueprint, replica, index
        self._image_check, self.warnings = ImageCheck(blueprint.pairs), dict[str, str]()
        with generator.LOCK, translated_errors(f"the set-up on {blueprint.platform}"):
            self._monitor_functions = blueprint.frame_layout.monitor_functions(
                lambda: energy_gauge(blueprint, index, lambda: self._context)
            )
            self._biased = BiasedSystem(blueprint, reach)
            self._make_context(step)
            self._frame_check = self._biased.new_frame_check()
        self._settings = self._fixed_settings()

    @property
    def reach(self) -> float | None:
        """The cut-off of pair sums, as in `BiasedSystem`."""
        return self._biased.reach

    def _make_context(self, step: int) -> None:
        """Create and seed the context, and set its starting box, positions and velocities."""
        blueprint, start, w = self._blueprint, self._blueprint.start, self._index
        integrator = blueprint.integrator.make()
        rng = self._seed(integrator, step)
        velocity_seed, generator_seed = (int(rng.integers(1, 2**31)) for _ in range(2))
        generator.seed(generator_seed)
        untouched = generator.get_state()
        platform = openmm.Platform.getPlatformByName(blueprint.platform)
        self.simulation = app.Simulation(
            blueprint.topology, self._biased.system, integrator, platform, blueprint.properties[w]
        )
        self._context = context = self.simulation.context
        if start.boxes is not None:
            context.setPeriodicBoxVectors(*start.boxes[w])
        context.setPositions(start.positions[w])
        context.computeVirtualSites()
        temperature = blueprint.model.setup.thermostat.temperature
        context.setVelocitiesToTemperature(temperature, velocity_seed)
        if start.velocities is not None and not self._replica and w < len(start.velocities):
            context.setVelocities(start.velocities[w])
        self._random_state = self._first_random_state = generator.get_state()
        # A context that uses the shared generator also seeds it, which changes its state.
        self._uses_generator = blueprint.platform == "Reference" or self._random_state != untouched

    def _seed(self, integrator: openmm.Integrator, step: int) -> np.random.Generator:
        """Seed the integrator and the forces for a new context, and return the source of seeds.

        The seeds depend on `step`, so a context that is created later never repeats earlier noise.
        """
        rng = np.random.default_rng([self._blueprint.seed, self._replica, self._index, step])
        for part in (integrator, *self._biased.system.getForces()):
            if hasattr(part, "setRandomNumberSeed"):
                part.setRandomNumberSeed(int(rng.integers(1, 2**31)))
        return rng

    @contextlib.contextmanager
    def _using_generator(self) -> Iterator[None]:
        """Lock OpenMM's process-wide random generator, and give it this walker's random state.

        Nothing is done if the context does not use that generator.
        """
        if not self._uses_generator:
            yield
            return
        with generator.LOCK:
            generator.set_state(self._random_state)
            yield
            self._random_state = generator.get_state()

    def check_frame(self, step: int, closing: bool = False) -> None:
        """Check that the CVs match the walker's positions, if such a check is due."""
        if self._frame_check is not None and self._frame_check.is_due(closing):
            with translated_errors("to check the CVs"):
                self._frame_check.check(self._context, step)

    def _fixed_settings(self) -> list[Any]:
        """Return the step size and the temperatures, which must not change during a run."""
        integrator, parameters = self.simulation.integrator, dict(self._context.getParameters())
        # Each thermostat and barostat gives the name of the parameter that holds its temperature.
        forces = (
            force for force in self._biased.system.getForces() if hasattr(force, "Temperature")
        )
        temperatures = [parameters.get(force.Temperature()) for force in forces]
        return [integrator.getStepSize(), own_temperatures(integrator), temperatures]

    def check_settings(self) -> None:
        """Raise an error if the user has changed a setting on which the bias depends."""
        if self._fixed_settings() != self._settings:
            raise SettingError(
                "The integrator's temperature or step size has changed, or a thermostat's or a "
                "barostat's temperature. Put it back."
            )

    def check_start(self) -> None:
        """Check the barostat's count of molecules, the energy and the CVs at step 0."""
        molecules = self._blueprint.molecules
        joined = molecules - len(self._context.getMolecules()) if molecules else 0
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
            self._finite_cv_values()
            self._frame_row()
        except openmm.OpenMMException as error:
            raise SettingError(f"At the start, {error}. Look for overlapping atoms.") from None
        self.check_frame(0, closing=True)

    def set_bias(self, log_theta: np.ndarray) -> None:
        """Update the context's bias from the values of ln θ on the grid."""
        with translated_errors("the bias"):
            self._biased.bias.update(log_theta, self._context)

    def set_reach(self, reach: float | None, step: int) -> None:
        """Set the cut-off of pair sums, in nm. After a change, the context is reinitialised."""
        if reach is None or reach == self.reach:
            return
        self._biased.set_reach(reach)
        with generator.LOCK, self._using_generator():
            # No run begins at a step as high as 2^53, so this seed differs from any initial one.
            self._seed(self.simulation.integrator, step + 2**53)
            self._context.reinitialize(preserveState=True)
            self._frame_check = self._biased.new_frame_check()

    def _step(self, first: int, last: int) -> None:
        """Run the dynamics from step `first` to step `last`.

        OpenMM raises an error when a barostat's trial box is too small for a cut-off. If that is
        the cut-off of our pair sums, it is shortened and the run continues.
        """
        stepper = self.simulation if self.simulation.reporters else self.simulation.integrator
        if self.reach is None:
            stepper.step(last - first)
            return
        end = self._context.getStepCount() + last - first
        while steps_left := end - self._context.getStepCount():
            try:
                stepper.step(steps_left)
            except openmm.OpenMMException:
                if not self._shrink_reach(last - end + self._context.getStepCount()):
                    raise

    def _step_and_probe(self, first: int, last: int) -> StepProbe | None:
        """Run to step `last`. If the time-step check is due then, return the last step's probe."""
        if not is_probed(last, self._blueprint.model):
            self._step(first, last)
            return None
        if first < last - 1:
            self._step(first, last - 1)
        cv_values, before = self._finite_cv_values(), self._state_for_probe()
        self._step(last - 1, last)
        probe = StepProbe.of(cv_values, before, self._state_for_probe())
        # A custom integrator may follow stiff bonds in substeps, so their curvature shows nothing.
        is_custom = isinstance(self.simulation.integrator, openmm.CustomIntegrator)
        return replace(probe, slope_change=0.0) if is_custom else probe

    def _state_for_probe(self) -> openmm.State:
        """Return `state_for_probe`, and leave the random numbers as they were.

        To report its kinetic energy, a ``CustomIntegrator`` draws from OpenMM's shared generator.
        """
        if not self._uses_generator:
            return state_for_probe(self._context)
        random_state, state = generator.get_state(), state_for_probe(self._context)
        generator.set_state(random_state)
        return state

    def _shrink_reach(self, step: int) -> bool:
        """Shorten the cut-off of pair sums if the box is too small. Return whether it changed."""
        side, before = float(box_in(self._context.getState()).diagonal().min()), self.reach
        if before is None or not side < 2 * before:
            return False
        self._random_state = generator.get_state()
        self.set_reach(_SHRUNK_REACH * side, step)
        self.warnings[f"reach {before}"] = (
            f"By step {step:,} the box has shrunk to {side:.3g} nm. From here on, coordination "
            f"numbers count pairs up to {self.reach:.3g} nm, and not {before:.3g}. For one "
            "cut-off throughout, start from a box that is at its pressure."
        )
        return True

    def _configuration(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions (atoms, 3) and the box (3, 3), in nm. A missing box is all zeros."""
        state = self._context.getState(getPositions=True)
        positions = positions_in(state)
        if not self._blueprint.periodic:
            return positions, np.zeros((3, 3))
        box = box_in(state)
        if message := self._image_check.check(positions, box):
            self.warnings["images"] = message
        return positions, box

    def variables(self) -> Sequence[float]:
        """Return the values of the CVs, followed by those of the other restrained quantities."""
        return self._biased.variables(self._context)

    def _finite_cv_values(self) -> Sequence[float]:
        """Return the CVs. Raise OpenMM's error if a CV or a restrained quantity is not finite."""
        values, count = self.variables(), len(self._blueprint.model.grid.axes)
        if not math.isfinite(sum(values)):
            what = "the CVs and the restrained quantities" if len(values) > count else "the CVs"
            raise openmm.OpenMMException(f"{what} are {values}")
        return values[:count]

    def _frame_row(self) -> np.ndarray:
        """Return the columns of a frame that come before the CVs."""
        return self._blueprint.frame_layout.row(*self._configuration(), self._monitor_functions)

    def read(self, step: int, positions: bool) -> WalkerReading:
        """Return the current CVs. With `positions`, the row holds all coordinates and monitors."""
        with translated_errors(f"to compute the CVs at step {step:,}"):
            values = self._finite_cv_values()
            if not positions:
                return WalkerReading(values, None)
            x, box = self._configuration()
            monitors = [function(x, box) for function in self._monitor_functions]
            return WalkerReading(values, np.append(x, monitors))

    def advance(self, done: int, stops: Sequence[tuple[int, bool]]) -> list[WalkerReading]:
        """Run from step `done` under a fixed bias, and return a reading at each stop.

        Each of the `stops` is a step number, and whether a frame is due at that step.
        """
        readings = []
        with self._using_generator():
            for step, has_frame in stops:
                try:
                    probe = self._step_and_probe(done, step)
                    values, row = self._finite_cv_values(), self._frame_row() if has_frame else None
                    readings.append(WalkerReading(values, row, probe))
                except openmm.OpenMMException as error:
                    raise _simulation_error(error, done, step) from None
                self.check_frame(step)
                done = step
        return readings

    def checkpoint(self, portable: bool = False) -> WalkerCheckpoint:
        """Save the walker's state. With `portable`, another platform can also continue from it."""
        with self._using_generator(), translated_errors("to save its state"):
            binary = self._context.createCheckpoint()
            if not portable:
                return WalkerCheckpoint(binary)
            state = self._context.getState(**dict.fromkeys(_WHOLE_STATE, True))
            return WalkerCheckpoint(binary, _XML.serialize(state))

    def restore(self, saved: WalkerCheckpoint) -> None:
        """Continue from a checkpoint. If its binary part does not load, use its XML state."""
        with generator.LOCK, translated_errors("the saved state"):
            try:
                self._context.loadCheckpoint(saved.binary)
            except openmm.OpenMMException:
                if not saved.state:
                    raise
                if stored_pickles(saved.state, "The checkpoint's state"):
                    raise FileError("The checkpoint's state holds a pickle. Restore it.") from None
                self._context.setState(_XML.deserialize(saved.state))
                self.warnings["noise"] = (
                    "OpenMM's checkpoint is from another platform. The run goes on with new noise."
                )
            else:
                self._random_state = generator.get_state()

    def random_state(self) -> bytes:
        """Return this walker's state of OpenMM's random generator."""
        return self._random_state

    def avoid_same_random_state(self, states: Sequence[bytes]) -> None:
        """Reset the random state if a walker with a lower index has the same one.

        Version 0.1.0 stored one state for all walkers, on every platform except Reference.
        """
        if self._random_state in states[: self._index]:
            self._random_state = self._first_random_state


def _simulation_error(error: Exception, first: int, last: int) -> SimulationError:
    """Return an error, with advice, for a failure of OpenMM between steps `first` and `last`."""
    advice = "If it blew up, minimise first, shorten the step or lower the height"
    if "box size" in str(error):
        advice = "Use a larger box, a shorter cut-off or a lower pressure"
    elif "box vector" in str(error):
        advice = "The barostat tried a box with no volume, as it may with few molecules. Add more"
    return SimulationError(
        f"Between steps {first:,} and {last:,} OpenMM failed: {str(error).rstrip('.')}. {advice}."
    )
