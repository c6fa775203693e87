"""Runs one replica of an OpenMM simulation: one context for each walker, and one shared bias.

OpenMM moves the walkers from one deposit to the next. The bias is then updated with their CV
values, and the new bias is sent to the contexts. `MolecularEngine` creates the batch, and the
driver advances it through the `Batch` interface.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, SimulationError, warn
from metashus.base.grid import nearest_image
from metashus.bias.external import ExternalBias
from metashus.bias.record import Record
from metashus.bias.schedule import OutputSchedule
from metashus.drivers.channels import channels_to
from metashus.drivers.workers import LostWorkerError
from metashus.loop.batch import Batch
from metashus.loop.step_errors import STEP_SUMS, add_step, energy_error, mean_errors
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.platforms import ON_THE_HOST
from metashus.openmm.pool import LocalPool, SharedState
from metashus.openmm.remote import RemotePool
from metashus.openmm.walker import Walker, WalkerCheckpoint, WalkerReading

#: The seconds that a chunk should take on an executor, and its minimum number of steps. Without the
#: minimum, a slow network could shrink a chunk to a single step.
_REMOTE_SECONDS, _REMOTE_STEPS = 2.0, 500


class MolecularBatch(Batch):
    """The walkers of one replica, and their bias.

    The contexts are created when they are first needed, in this process or in an executor's
    workers.

    Attributes
    ----------
    reporters
        The OpenMM reporters, which are attached to the first walker.
    """

    bias: ExternalBias

    def __init__(self, blueprint: Blueprint, schedule: OutputSchedule, replica: int):
        self._blueprint, self.reporters = blueprint, list[Any]()
        count = len(blueprint.start.positions)
        self.bias = ExternalBias(blueprint.model, schedule, count, blueprint.frame_layout.size)
        self._shared = SharedState(replica, self.bias.table_of("log_theta"))
        self._checkpoints: Sequence[WalkerCheckpoint | None] = [None] * count
        self._step_sums = np.zeros((count, STEP_SUMS))
        self._pool: LocalPool | RemotePool | None = None
        self._executor: Any = None
        self._warned: set[str] = set()

    @contextlib.contextmanager
    def on(self, executor: Any) -> Iterator[None]:
        """Run the walkers on `executor` inside a ``with`` block. None means this process."""
        self._executor = executor
        self.chunk_seconds = Batch.chunk_seconds if executor is None else _REMOTE_SECONDS
        try:
            yield
        finally:
            self._executor = None
            if isinstance(self._pool, RemotePool):
                self._pool.channels.close()

    def chunk_end(self, budget: int) -> int:
        """On an executor, end the chunk at a deposit if possible, as each call has a fixed cost."""
        if self._executor is None:
            return super().chunk_end(budget)
        end, pace = super().chunk_end(max(budget, _REMOTE_STEPS)), self.bias.model.rule.pace
        return end - end % pace if end - end % pace > self.bias.steps else end

    def _walker_pool(self) -> LocalPool | RemotePool:
        """Return the pool. If the executor has changed, first move the walkers to a new pool."""
        pool, executor = self._pool, self._executor
        pool_executor = pool.channels.executor if isinstance(pool, RemotePool) else None
        if pool is not None and pool_executor is executor:
            return pool
        channels = None if executor is None else channels_to(executor, len(self._checkpoints))
        if pool is not None:
            self._checkpoints, self._pool = pool.checkpoints(), None
        if channels is None:
            pool = LocalPool(self._blueprint, self._shared, self.bias.steps, self._checkpoints)
        else:
            pool = RemotePool(self._blueprint, self._shared, self._checkpoints, channels)
        self._pool = pool
        return self._pool

    def _call_walkers(self, method: str, *arguments: Any) -> list[Any]:
        """Call the named `method` of each `Walker`, and return the results."""
        try:
            return self._walker_pool().call(self.bias.steps, method, *arguments)
        except LostWorkerError:
            # The walkers' checkpoints are from before the call, so this process can continue.
            self._executor, self.intact = None, True
            raise

    def _issue_warnings(self) -> None:
        """Show the walkers' warnings to the user, once for each kind."""
        for kind, message in self._shared.warnings.items():
            if kind not in self._warned:
                self._warned.add(kind)
                warn(message)

    @property
    def walkers(self) -> list[Walker]:
        """The walkers. They are moved to this process if an executor's workers held them."""
        pool = self._walker_pool()
        if not isinstance(pool, LocalPool):
            raise SettingError("The contexts are in the executor's workers while the run goes on.")
        return pool.walkers

    def check_start(self) -> None:
        """Check each walker's energy, CVs and molecules at step 0."""
        self._call_walkers("check_start")
        self._issue_warnings()

    def variables(self) -> Sequence[float]:
        """Return the values of the first walker's CVs, followed by other restrained quantities."""
        return self._call_walkers("variables")[0]

    def resume_contexts(self) -> None:
        """Create the contexts of a resumed run, and give each walker a distinct random state."""
        self._call_walkers("avoid_same_random_state", self._call_walkers("random_state"))

    def check_frames(self) -> None:
        """Before results are returned, check that the CVs match the walkers' positions.

        Only platforms other than Reference and CPU need this, as they move molecules into the box.
        """
        if self._blueprint.platform not in ON_THE_HOST:
            intact, self.intact = self.intact, False
            self._call_walkers("check_frame", self.bias.steps, True)
            self.intact = intact

    def refresh(self) -> None:
        self._issue_warnings()
        if not self.intact:
            raise SimulationError(
                "This simulation failed in the middle of a step. Resume its output, or start again."
            )
        if self._executor is not None and self.reporters:
            raise SettingError(
                "Reporters cannot follow a walker into an executor. Remove the reporters and use "
                "output= and monitor=, or leave the executor out."
            )
        if isinstance(self._walker_pool(), LocalPool):
            self.walkers[0].simulation.reporters = self.reporters
            self._call_walkers("check_settings")

    def read(self, positions: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the walkers' current coordinates and CVs, as arrays with one row per walker.

        The first array holds all coordinates and then the monitors, and is filled only if
        `positions` is true. The second has the shape (walkers, CVs).
        """
        values, points, _ = zip(
            *self._call_walkers("read", self.bias.steps, positions), strict=True
        )
        self._issue_warnings()
        return np.array(points), np.array(values)

    def advance(self, last: int) -> None:
        bias, deposits = self.bias, self.bias.fields["deposits"]
        last = bias.prepare(last)
        while bias.steps < last:
            stops, deposits_before, self.intact = bias.stops(last), deposits[0], False
            all_readings = self._call_walkers("advance", bias.steps, stops)
            for k, (step, has_frame) in enumerate(stops):
                if all_readings[0][k].probe is not None:
                    self._measure_step(step, [readings[k] for readings in all_readings])
                for w, readings in enumerate(all_readings):
                    bias.cv_values[w] = readings[k].values
                    if has_frame:
                        bias.columns[w] = readings[k].row
                bias.update(step)
            if deposits[0] != deposits_before:
                self._walker_pool().send_bias()
            self.intact = True
        self._issue_warnings()

    def _measure_step(self, step: int, readings: Sequence[WalkerReading]) -> None:
        """Add the last step of each walker to the sums of the time-step check."""
        model, probes = self.bias.model, [reading.probe for reading in readings if reading.probe]
        before = np.array([probe.cv_values for probe in probes])
        after = np.array([reading.values for reading in readings])
        shifts = after - before
        for k, axis in enumerate(model.grid.axes):
            if axis.periodic:
                shifts[:, k] = nearest_image(shifts[:, k], axis.high - axis.low)
        (first, first_slopes), (last, last_slopes) = map(self.bias.evaluate, (before, after))
        slopes = (np.sum(each * shifts, axis=1) for each in (first_slopes, last_slopes))
        errors_of_bias = energy_error(last - first, *slopes)
        for sums, probe, of_bias in zip(self._step_sums, probes, errors_of_bias, strict=True):
            in_kT = np.array([probe.slope_change, probe.error, of_bias]) / model.setup.kT
            if np.isfinite(in_kT).all():
                add_step(sums, step, probe.size, *in_kT)

    def cv_values(self, lane: int) -> np.ndarray:
        return self.read(positions=False)[1]

    def revise(self) -> bool:
        if revised := super().revise():
            self._walker_pool().send_bias()
        return revised

    def record(self, lane: int = 0) -> Record:
        self.check_frames()
        visits = self.bias.steps // self.bias.recorder.schedule.visit_interval
        inside = float(self.bias.visits_inside.mean()) / visits if visits else 1.0
        return self.bias.record(lane, 1.0, inside, *mean_errors(self._step_sums, self.bias.steps))

    def checkpoint_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"walkers.inside": self.bias.visits_inside, "walkers.step_sums": self._step_sums}
        for w, saved in enumerate(self._call_walkers("checkpoint", True)):
            for name, data in (("state", saved.state.encode()), ("checkpoint", saved.binary)):
                arrays[f"openmm.{name}.{w}"] = np.frombuffer(data, dtype=np.uint8)
        if self._shared.reach is not None:
            arrays["openmm.reach"] = np.array(self._shared.reach)
        return arrays

    def restore(self, record: Record, arrays: dict[str, np.ndarray]) -> None:
        """Continue from a stored checkpoint. Call this before any context is created."""
        self.bias.restore(record, arrays)
        self.bias.visits_inside[...] = arrays["walkers.inside"]
        self._step_sums[...] = arrays["walkers.step_sums"]
        if "openmm.reach" in arrays:
            self._shared.reach = float(arrays["openmm.reach"])
        self._checkpoints = [
            WalkerCheckpoint(
                arrays[f"openmm.checkpoint.{w}"].tobytes(),
                arrays[f"openmm.state.{w}"].tobytes().decode(),
            )
            for w in range(len(self._checkpoints))
        ]
