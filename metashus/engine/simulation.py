"""The built-in simulation: a potential, CVs, a method and a kernel."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, SimulationError, shown, warn
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.cv.variable import field_of
from metashus.engine.chunks import budgets
from metashus.engine.compiled import CompiledBatch
from metashus.engine.conditions import Until
from metashus.engine.driver import Driver
from metashus.engine.failures import what_is_not_finite
from metashus.engine.ledger import Keeping
from metashus.engine.program import System
from metashus.engine.search import Search
from metashus.engine.settings import describe_integrator, describe_potential
from metashus.fields.function import FunctionField
from metashus.fields.space import Space
from metashus.fields.symbolic import FormulaField
from metashus.integrators import Integrator
from metashus.jit.lanes import WIDTH
from metashus.methods import Method
from metashus.potentials import Potential

_TALLY = 8


@checks.keywords
class Simulation(Driver):
    """Adaptive biased sampling of a potential.

    Parameters
    ----------
    potential, cvs, method, integrator
        A `Potential`, one `CV` or a list of up to three, a method, and a kernel of
        `metashus.integrators`.
    kT, beta, temperature
        One of the thermal energy, its inverse, and kelvin. Kelvin sets energies to kJ/mol.
    start
        The first configuration, or one per walker. A model has a default.
    seed
        The same seed gives the same run, however it is split into calls. If None, one is drawn.
    stride
        The steps between frames. If None, it doubles as the run grows, so memory stays bounded.
        With `output` the default is 1000.
    walkers
        The number of walkers that share the bias.
    output, overwrite, checkpoint_seconds
        A folder to stream the run to, whether a run already there may be replaced, and the time
        between checkpoints.
    """

    def __init__(
        self,
        potential: Potential,
        cvs: Any,
        method: Method,
        integrator: Integrator,
        *,
        kT: Any = None,
        beta: Any = None,
        temperature: Any = None,
        start: Any = None,
        seed: int | None = None,
        stride: int | None = None,
        walkers: int = 1,
        output: PathLike | None = None,
        overwrite: bool = False,
        checkpoint_seconds: float = 10.0,
    ) -> None:
        checks.instance("potential", potential, Potential, "ms.Potential(formula or function)")
        checks.instance("integrator", integrator, Integrator, "ms.integrators.Metropolis(0.1)")
        thermostat = Thermostat.given(kT, beta, temperature)
        thermostat = replace(thermostat, kelvin=thermostat.kelvin or potential._molecular)
        super().__init__(cvs, method, thermostat, integrator.dt, seed, stride, walkers)
        self.potential, self.integrator = potential, integrator
        space, self._start = self._starting_points(potential.start if start is None else start)
        self._system = System(
            potential._field(space),
            [field_of(cv, space, potential.params) for cv in self.cvs],
            potential._walls(space),
            integrator,
            self._model,
            self.walkers,
            self.seed,
        )
        self._check_system()
        self._first_budget = 1024 if self._parallel and space.size < 10 else 1
        settings = self._plain_arguments() | {
            "potential": describe_potential(potential),
            "integrator": describe_integrator(integrator),
        }
        self._describe(space, settings, not integrator._adjusted, potential)
        self._store_in(output, overwrite, checkpoint_seconds)

    def _plain_arguments(self) -> dict[str, Any]:
        starts = self._start if len(np.unique(self._start, axis=0)) > 1 else self._start[0]
        return self._model.arena.thermostat.arguments() | {"start": starts.tolist()}

    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        arguments = self._plain_arguments() | {
            "potential": self.potential,
            "integrator": self.integrator,
        }
        warmer = {"kT", "beta", "temperature"} & changes.keys()
        return arguments | dict.fromkeys(("kT", "temperature") if warmer else ())

    def _starting_points(self, start: Any) -> tuple[Space, np.ndarray]:
        if start is None:
            raise SettingError("start is missing. Give the first configuration, such as [-1, 0].")
        points = np.atleast_1d(checks.array("start", units.plain("start", start, "length")))
        space = self.potential._space(points.shape[-1])
        points = np.atleast_2d(space.flatten("start", points))
        if points.shape[:-1] not in ((1,), (self.walkers,)):
            raise SettingError(
                f"start={shown(start)} has shape {np.shape(start)}. "
                "Give one configuration of shape "
                f"{space.shape}, or one for each of the {self.walkers} walker(s)."
            )
        self.potential._check_start(points)
        return space, np.broadcast_to(points, (self.walkers, space.size))

    def _check_system(self) -> None:
        """Find before step 1 what can be found."""
        system, first = self._system, self._start[0]
        space, (low, high) = system.energy.space, system.walls
        for w, j in np.argwhere((self._start < low) | (self._start > high))[:1]:
            raise SettingError(
                f"start has {space.names[j]}={self._start[w, j]:g}, outside the walls "
                f"({low[j]:g}, {high[j]:g}). Start between them."
            )
        system.integrator._numbers(self.kT, space)
        if isinstance(system.energy, FormulaField):
            formulas = [
                f.formula for f in (system.energy, *system.cvs) if isinstance(f, FormulaField)
            ]
            if unused := sorted(
                set(self.potential.params).difference(*(f.names for f in formulas))
            ):
                warn(f"No formula uses the params {shown(unused)}.")
        system.energy.prepare("the potential", first, system.integrator._uses_gradient)
        for cv, field in zip(self.cvs, system.cvs, strict=True):
            field.prepare(f"the CV {cv.name!r}", first, system.needs_cv_gradients)
        for point in np.unique(self._start, axis=0):
            if cause := what_is_not_finite(system, point):
                raise SettingError(f"At the start, {cause}. Start elsewhere, or mend it.")
        if system.needs_cv_gradients:
            self._check_forces()

    def _check_forces(self) -> None:
        """Refuse a CV with no slope, through which the bias could not act."""
        system, first = self._system, self._start[0]
        scales = np.repeat([1e-3, 0.03, 0.3, 1.0], 4)[:, None]
        points = first + scales * np.random.default_rng(0).normal(size=(len(scales), first.size))
        for cv, field in zip(self.cvs, system.cvs, strict=True):
            if not any(
                field.evaluate(p[None], True)[1].any() for p in np.clip(points, *system.walls)
            ):
                raise SettingError(
                    f"The CV {cv.name!r} has no gradient anywhere near the start, so "
                    f"{type(system.integrator).__name__} would not feel the bias. Use a smooth CV, "
                    "or Metropolis."
                )

    def _new_batch(self, replicas: Sequence[int], keeping: Keeping) -> CompiledBatch:
        return CompiledBatch(self._system, self._start, keeping, replicas)

    def _intervals(self) -> tuple[int, int, int]:
        # A snapshot passes over the grid, so a large grid has fewer, and a step's cost stays O(1).
        return 1, _TALLY, max(_TALLY, 1 << (self._model.grid.size // 4).bit_length())

    def _exits(
        self, replicas: range, until: Until, max_steps: float, exits: np.ndarray
    ) -> Iterator[int]:
        lanes = self._lanes(len(replicas)) if until.vectorises else 1
        keeping = Keeping(1, None, 1, 1, 0)
        search = Search(self._system, self._start, keeping, replicas[:lanes], until)
        return search.run(replicas, max_steps, exits, budgets(self._first_budget))

    def _start_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self._start, np.column_stack([f.evaluate(self._start)[0] for f in self._system.cvs])

    def _lanes(self, replicas: int) -> int:
        # Lanes share no work in a deposit, which is most of a step with hills on several CVs.
        # And lanes of a large system would not fit a thread's stack.
        heavy = (self._model.has_hills and len(self.cvs) > 1) or self._start.shape[1] > 300
        return WIDTH if self._system.vectorises and replicas >= 4 and not heavy else 1

    @property
    def _parallel(self) -> bool:
        fields = (self._system.energy, *self._system.cvs)
        return not any(isinstance(f, FunctionField) and f.is_interpreted for f in fields)

    def _signature(self) -> np.ndarray:
        """Return the energy and the CVs at and beside the start."""
        first, system = self._start[0], self._system
        points = np.clip([first, first + 1e-3 * np.cos(np.arange(first.size))], *system.walls)
        return np.array([field.evaluate(points)[0] for field in (system.energy, *system.cvs)])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "_sent": None if self._system.vectorises else self._signature()
        }

    def _check_copy(self) -> None:
        sent = vars(self).get("_sent")
        if sent is not None and not np.allclose(
            sent, self._signature(), 1e-6, 1e-9, equal_nan=True
        ):
            raise SimulationError(
                "Your function gives other values in a worker process than here. "
                "The worker imports "
                "its module afresh, so it misses a global that was changed since. "
                "Pass such numbers "
                "through params=."
            )
