"""The built-in engine's batch: it holds the walkers' arrays, and calls the compiled loop on them.

It also turns a failed step into an error message, and saves and restores the walkers.
"""

import math
from collections.abc import Sequence

import numpy as np

from metashus.base.errors import SimulationError, warn
from metashus.bias.bias import BiasState
from metashus.bias.record import Record
from metashus.bias.schedule import OutputSchedule
from metashus.jit.allocation import aligned_zeros
from metashus.jit.lanes import WIDTH
from metashus.jit.streams import block_shape
from metashus.loop.batch import Batch
from metashus.loop.failures import explain_failure
from metashus.loop.linking import link
from metashus.loop.step_errors import mean_errors
from metashus.loop.system import System
from metashus.loop.until import Until


class CompiledBatch(Batch):
    """The `replicas` with these numbers: one as plain numbers, or several in SIMD lanes.

    With `walkers_in_lanes`, the lanes hold the walkers of one replica. Lanes that are left over
    repeat other walkers. `start` has shape (walkers, coordinates).
    """

    def __init__(
        self,
        system: System,
        start: np.ndarray,
        schedule: OutputSchedule,
        replicas: Sequence[int],
        until: Until | None = None,
        walkers_in_lanes: bool = False,
    ) -> None:
        self._system, self._until, self._layout = system, until, system.walker_layout
        self._width = width = 1 if len(replicas) == 1 else WIDTH
        count = len(start)
        self.bias = BiasState(system.model, schedule, width, count, system.engine_columns)
        self._walkers_in_lanes = walkers_in_lanes
        groups, lanes = (math.ceil(count / WIDTH), WIDTH) if walkers_in_lanes else (count, width)
        self._walkers = aligned_zeros(groups, self._layout.size, lanes)
        self._noise = aligned_zeros(groups, block_shape(*system.variates)[1], WIDTH)
        self._set("here.x", start.T[:, :, None])
        self._set("stream", np.resize(replicas, width) * count + np.arange(count)[:, None])
        self._linked = link(system, self.bias, until, walkers_in_lanes)
        self._evaluate_walkers()

    def _stored(self, path: str) -> np.ndarray:
        """Return a view of a field of the walkers, with the last axes (struct, lane)."""
        return self._layout.view(self._walkers.swapaxes(0, 1), path)

    def _field(self, path: str) -> np.ndarray:
        """Return a field of the walkers, with the last axes (walker, replica)."""
        stored = self._stored(path)
        if not self._walkers_in_lanes:
            return stored
        in_line = stored.reshape(*stored.shape[:-2], -1, 1)
        return in_line[..., : self._system.walkers, :]

    def _set(self, path: str, values: np.ndarray) -> None:
        """Set a field of the walkers from `values` with the axes that `_field` has."""
        stored = self._stored(path)
        if self._walkers_in_lanes:
            values = values[..., np.resize(range(self._system.walkers), stored.shape[-2:]), 0]
        stored[...] = values

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self._linked.numbers, self.bias.state, self.bias.table, self._walkers, self._noise

    def _evaluate_walkers(self) -> None:
        self._linked.module.evaluate_walkers(*self._arrays())

    def refresh(self) -> None:
        if self._linked.callbacks:
            before, self._linked = self._linked, link(self._system, self.bias)
            if before.callbacks != self._linked.callbacks:
                warn(
                    "Your function, or a global that it reads, has changed. The run goes on with "
                    "the new one, so its results mix the two. "
                    "Make a new Simulation to start afresh."
                )
            self._evaluate_walkers()

    def advance(self, last: int) -> None:
        self.bias.prepare(last)
        if not self._linked.module.advance(*self._arrays(), *self.bias.recorder.arrays):
            self._fail()
        for callback in self._linked.callbacks:  # An error in a monitor does not stop the loop.
            callback.raise_pending(f"In a monitor, by step {self.bias.steps:,}: ")

    def cv_values(self, lane: int) -> np.ndarray:
        return self._field("here.site.value")[..., lane].T

    def _fail(self) -> None:
        """Raise the error that says why the compiled loop stopped."""
        self.bias.require_bounded_hills()  # If the hills are unstable, that is the cause.
        culprits = np.argwhere(self._field("failed"))
        walker, lane = culprits[0] if len(culprits) else (0, 0)
        self._stored("failed")[...] = 0
        replica = int(self._field("stream")[0, lane]) // self._system.walkers
        where = f"At step {int(self.bias.fields['steps'][lane]) + min(len(culprits), 1):,}"
        if replica or self._width > 1:
            where += f" of replica {replica}"
        if self._system.walkers > 1:
            where += f", walker {walker}"
        for callback in self._linked.callbacks:
            callback.raise_pending(f"{where}: ")
        if not len(culprits):
            raise SimulationError(f"{where}: until= gave NaN, or raised an error.")
        here, trial = (self._field(f"{point}.x")[:, walker, lane] for point in ("here", "trial"))
        proposal = self._system.proposal
        if proposal and not self._field("trial.own.log_ratio")[walker, lane] < math.inf:
            cause = proposal.explain_failure(here, self._field("trial.own.random")[:, walker, lane])
            raise SimulationError(f"{where}: {cause} The state before that step is kept.")
        raise SimulationError(f"{where}: {explain_failure(self._system, here, trial)}")

    def record(self, lane: int = 0) -> Record:
        def per_step(path: str) -> float:
            return float(self._field(path)[:, lane].mean()) / max(self.bias.steps, 1)

        errors = mean_errors(self._field("step_sums")[..., lane].T, self.bias.steps)
        return self.bias.record(lane, per_step("accepted"), per_step("inside"), *errors)

    def _saved_fields(self) -> list[str]:
        own = [f"here.own.{name}" for name in self._system.carried.fields]
        return [
            "accepted",
            "inside",
            "step_sums",
            "here.x",
            "here.potential",
            "here.site.value",
            *own,
        ]

    def checkpoint_arrays(self) -> dict[str, np.ndarray]:
        return {f"walkers.{path}": self._field(path)[..., 0].T for path in self._saved_fields()}

    def restore(self, record: Record, arrays: dict[str, np.ndarray]) -> None:
        """Go on from a checkpoint. Refuse it if the potential or the CVs give other values now."""
        self.bias.restore(record, arrays)
        for path in self._saved_fields():
            self._set(path, arrays[f"walkers.{path}"].T[..., None])
        self._evaluate_walkers()
        # A potential in single precision, such as a molecule's, may be rounded differently now. Its
        # terms can cancel, so its tolerance is absolute. It is too small to change any result.
        energy_tolerance = 1e-3 * self._system.model.setup.kT
        compared = (
            ("here.potential", "potential", energy_tolerance),
            ("here.site.value", "CVs", 1e-9),
        )
        for path, what, tolerance in compared:
            now, then = self._field(path)[..., 0].T, arrays[f"walkers.{path}"]
            if not np.allclose(now, then, rtol=1e-6, atol=tolerance):
                raise SimulationError(
                    f"The {what} gave {then.ravel()} where the run stopped, and now {now.ravel()}. "
                    "A run can go on only with the functions that it began with."
                )
