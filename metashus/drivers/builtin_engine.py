"""The built-in engine, which runs a `Potential` with one of the package's integrators.

`metashus.Simulation` makes one. The engine turns the potential, the CVs and the restraints into a
`System` for the compiled loop, and checks that system at the starting point. It also decides
whether several replicas or walkers run faster together, in the lanes of one SIMD vector.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, SimulationError, shown
from metashus.base.thermostat import Thermostat
from metashus.bias.deposits import HillDeposit
from metashus.bias.schedule import OutputSchedule
from metashus.bias.setup import cells_per_deposit
from metashus.cv.restraint import terms_of
from metashus.cv.variable import field_of
from metashus.drivers import start_checks
from metashus.drivers.chunks import chunk_lengths
from metashus.drivers.engine import VISIT_INTERVAL, CommonArguments, Engine
from metashus.drivers.functions import describe_functions
from metashus.drivers.settings import Table, describe_integrator, describe_potential, digest
from metashus.fields.function import FunctionField
from metashus.integrators import Integrator, Langevin, MetropolisHastings
from metashus.integrators.distances import DistanceConstraints
from metashus.integrators.proposal import Proposal
from metashus.jit.lanes import WIDTH
from metashus.loop.builtin_batch import CompiledBatch
from metashus.loop.exit_batch import ExitBatch
from metashus.loop.system import System
from metashus.loop.until import Until
from metashus.potentials.molecule import Molecule
from metashus.potentials.potential import Landscape, Potential

#: The cost of the work that walkers in lanes still do one at a time, relative to a move. With this
#: value, a model in two dimensions uses lanes if at least half of them are filled.
_WALKER_COST = 0.5


def _distance_constraints(potential: Potential, kernel: Integrator) -> DistanceConstraints | None:
    """Return the potential's fixed distances, if any. Refuse a kernel that cannot keep them."""
    if not isinstance(potential, Molecule) or not len(lengths := potential.constraint_lengths):
        return None
    if getattr(type(kernel), "propose", None) is not Langevin.propose:
        raise SettingError(
            f"The molecule has {len(lengths)} constrained distances, which "
            f"{type(kernel).__name__} cannot keep. Use ms.integrators.Langevin, or create the "
            "system with constraints=None and rigidWater=False."
        )
    return DistanceConstraints(potential.constrained_pairs, lengths, potential.masses)


class BuiltinEngine(Engine):
    """The engine of `metashus.Simulation`. Its `start` has the shape (walkers, coordinates)."""

    def __init__(
        self,
        common: CommonArguments,
        potential: Potential,
        integrator: Integrator,
        thermostat: Thermostat,
        start: Any,
    ) -> None:
        start_checks.check_integrator(integrator)
        start = potential.start if start is None else start
        if start is None:
            raise SettingError("start is missing. Give the first configuration, such as [-1, 0].")
        points = np.atleast_1d(checks.array("start", units.plain("start", start, "length")))
        self.landscape = landscape = Landscape(potential, points.shape[-1])
        if landscape.molecular:
            thermostat.warn_of_electronvolts()
        thermostat = replace(thermostat, kelvin=thermostat.kelvin or landscape.molecular)
        dt = checks.positive("dt", getattr(integrator, "dt", 1.0))
        super().__init__(common, thermostat, dt, needs_forces=not integrator.adjusted)
        self.start, space = self._starting_points(points), landscape.space
        landscape.restrain(terms_of(common.restraints, space, landscape.params))
        kept, monitors = common.kept(space), list(common.monitors.values())
        coordinate_indices = np.arange(space.size).reshape(space.shape)
        distances, proposal = _distance_constraints(potential, integrator), None
        if isinstance(integrator, MetropolisHastings):
            proposal = Proposal(integrator, space, self.start[0], landscape.walls)
        self._system = System(
            landscape.energy,
            [field_of(cv, space, landscape.params) for cv in common.cvs],
            landscape.walls,
            integrator,
            self.model,
            common.walkers,
            common.seed,
            landscape.freedom,
            None if kept is None else coordinate_indices[kept].ravel(),
            [each.field(space, landscape.params) for each in monitors],
            proposal,
            distances,
        )
        for monitor, field in zip(monitors, self._system.monitors, strict=True):
            field.prepare(monitor.role, self.start[0], False)
        start_checks.check_system(self._system, self.start, landscape.params)
        fields = self._system.fields
        self.allows_threads = not any(
            isinstance(f, FunctionField) and f.is_interpreted for f in fields
        )
        self.allows_threads &= proposal is None or not proposal.callback.obstacle
        # Only a small, fully compiled system is sure to do many steps in a short time.
        self.first_chunk_steps = 1024 if self.allows_threads and space.size < 10 else 1
        settings = self.plain_arguments() | {
            "potential": describe_potential(potential, self.attachments),
            "integrator": describe_integrator(integrator),
        }
        settings |= describe_functions([*common.restrained, *monitors], self.start[0], proposal)
        if landscape.freedom is not None:
            # Six decimals are kept, so that rounding errors do not change the hash.
            rounded = np.rint(1e6 * landscape.freedom).astype("<i8")
            settings["constraints"] = digest(rounded.tobytes())
        self._describe(replace(space, energy=None), settings, potential)

    def plain_arguments(self) -> Table:
        """Return the temperature and the start, as keyword arguments of `Simulation`."""
        starts = self.start if len(np.unique(self.start, axis=0)) > 1 else self.start[0]
        return self.thermostat.arguments() | {"start": starts.tolist()}

    def _starting_points(self, start: np.ndarray) -> np.ndarray:
        """Check the user's `start`, and return it with the shape (walkers, coordinates)."""
        space, walkers = self.landscape.space, self.common.walkers
        points = np.atleast_2d(space.flatten("start", start))
        if points.shape[:-1] not in ((1,), (walkers,)):
            raise SettingError(
                f"start={shown(start.tolist())} has shape {start.shape}. Give one configuration of "
                f"shape {space.shape}, or one for each of the {walkers} walker(s)."
            )
        self.landscape.check_start(points)
        return np.broadcast_to(points, (walkers, space.size))

    def new_batch(self, replicas: Sequence[int], schedule: OutputSchedule) -> CompiledBatch:
        walkers_in_lanes = len(replicas) == 1 and self._gains_from_lanes(
            self.common.walkers, _WALKER_COST
        )
        return CompiledBatch(
            self._system, self.start, schedule, replicas, walkers_in_lanes=walkers_in_lanes
        )

    @property
    def system(self) -> System:
        """The checked parts of the simulation."""
        return self._system

    def exits(
        self, replicas: range, until: Until, max_steps: float, exits: np.ndarray
    ) -> Iterator[int]:
        lanes = self.lanes(len(replicas)) if until.vectorises else 1
        schedule = OutputSchedule.no_output(VISIT_INTERVAL)
        batch = ExitBatch(self._system, self.start, schedule, replicas[:lanes], until)
        return batch.run(replicas, max_steps, exits, chunk_lengths(self.first_chunk_steps))

    def start_values(self) -> tuple[np.ndarray, np.ndarray]:
        monitors = [field.evaluate(self.start)[0] for field in self._system.monitors]
        cvs = [field.evaluate(self.start)[0] for field in self._system.cvs]
        return np.column_stack([self.start, *monitors]), np.column_stack(cvs)

    def lanes(self, replicas: int) -> int:
        return WIDTH if self._gains_from_lanes(replicas, self._deposit_cost) else 1

    def _gains_from_lanes(self, count: int, deposit: float) -> bool:
        """Tell whether `count` replicas or walkers run faster in SIMD lanes than one at a time.

        `deposit` is the time spent on deposits, divided by the time that the moves would take with
        two coordinates.
        """
        deposit /= max(self.start.shape[1] / 2, 1)  # A move takes longer with more coordinates.
        # Lanes make a move about four times cheaper, but do not speed up a deposit. An empty lane
        # costs as much as a filled one. The numbers are empirical.
        filled = count / math.ceil(count / WIDTH)
        worthwhile = filled * (1 + deposit) >= WIDTH * (0.25 + deposit) and deposit < 4
        return self._system.vectorises and worthwhile and self._compiles_in_lanes

    @property
    def _deposit_cost(self) -> float:
        """The estimated time of one run's deposits, divided by that of moves in two dimensions.

        It is taken as 0, except for a cubic bias on several CVs.
        """
        model = self.model
        if len(model.grid.axes) == len(model.grid.tables) or not (model.is_cubic and model.deposit):
            return 0.0
        # The empirical divisors are the numbers of grid points that cost as much as one move.
        if isinstance(model.deposit, HillDeposit):
            return cells_per_deposit(model.grid, model.setup.sigmas) / 4 / model.rule.pace
        return model.grid.size / 40 / model.rule.pace

    @cached_property
    def _compiles_in_lanes(self) -> bool:
        """False if a user's integrator or growth function cannot be compiled for SIMD lanes.

        That happens if it branches on a number, or calls `math`.
        """
        return not start_checks.compile_error(self._system, self.start, WIDTH)

    def _probe_values(self) -> np.ndarray:
        """Return each field's value at the start and at a nearby point, and a move's signature.

        A Python function cannot be compared with another directly, so these values identify it. A
        system that can run in SIMD lanes is fully described by its settings, and gives no values.
        """
        first, system = self.start[0], self._system
        if system.vectorises:
            return np.empty(0)
        points = np.clip([first, first + 1e-3 * np.cos(np.arange(first.size))], *system.walls)
        if system.proposal is not None:  # The fields may be defined only on a lattice.
            points[1] = system.proposal.nearby_point()
        values = np.full((len(system.fields), 2), math.nan)
        for k, j in np.ndindex(values.shape):
            with contextlib.suppress(SimulationError):  # The point is outside a function's domain.
                values[k, j] = system.fields[k].evaluate(points[j : j + 1])[0][0]
        return np.vstack([values, system.proposal.signature()]) if system.proposal else values

    def fingerprint(self) -> list[str]:
        return [f"{v:.6g}" for v in self._probe_values().flat]

    def __getstate__(self) -> dict[str, Any]:
        """Add the values of the user's functions to a pickled copy, for `check_copy`."""
        return vars(self) | {"_sent_values": self._probe_values()}

    def check_copy(self) -> None:
        sent = vars(self)["_sent_values"]
        # The tolerances allow for different rounding on another machine.
        if not np.allclose(sent, self._probe_values(), rtol=1e-6, atol=1e-9, equal_nan=True):
            raise SimulationError(
                "Your function gives other values in a worker process than here. The worker "
                "imports its module afresh, so it misses a global that was changed since. Pass "
                "such numbers through params=."
            )
