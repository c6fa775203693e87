"""One replica on OpenMM: a context for each walker, under one bias."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, SimulationError, warn
from metashus.bias.external import ExternalBias
from metashus.bias.record import Record
from metashus.bias.schedule import OutputSchedule
from metashus.drivers.channels import LostWorkerError, channels_to
from metashus.files.store import Checkpoint
from metashus.loop.batch import Batch
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.platforms import ON_THE_HOST
from metashus.openmm.pool import LocalPool, SharedState, WalkerPool
from metashus.openmm.remote import RemotePool
from metashus.openmm.walker import Walker, WalkerCheckpoint

#: A chunk's time on an executor, and its fewest steps: a slow network must not shrink it to one.
_REMOTE_SECONDS, _REMOTE_STEPS = 2.0, 500


class MolecularBatch(Batch):
    """OpenMM moves the walkers from one deposit to the next. The bias then hears what they saw.

    The contexts are made when they are first needed: here, or by an executor's workers.

    Attributes
    ----------
    reporters
        Those of the first walker.
    """

    bias: ExternalBias

    def __init__(
        self,
        blueprint: Blueprint,
        schedule: OutputSchedule,
        replica: int,
        checkpoint: Checkpoint | None = None,
    ):
        self._blueprint, self.reporters = blueprint, list[Any]()
        count = len(blueprint.start.positions)
        self.bias = ExternalBias(blueprint.model, schedule, count, blueprint.frame_layout.size)
        self._shared = SharedState(replica, self.bias.table_of("log_theta"))
        self._checkpoints: Sequence[WalkerCheckpoint | None] = [None] * count
        self._pool: WalkerPool | None = None
        self._executor: Any = None
        self._said: set[str] = set()
        if checkpoint is not None:
            self._restore(checkpoint)

    @contextlib.contextmanager
    def on(self, executor: Any) -> Iterator[None]:
        """Have an executor's workers hold the contexts for a while, or with None this process."""
        self._executor = executor
        self.chunk_seconds = Batch.chunk_seconds if executor is None else _REMOTE_SECONDS
        try:
            yield
        finally:
            self._executor = None
            if isinstance(self._pool, RemotePool):
                self._pool.channels.close()

    def chunk_end(self, budget: int) -> int:
        """A call on an executor has a fixed cost, so a chunk there runs to a deposit if it can."""
        if self._executor is None:
            return super().chunk_end(budget)
        end, pace = super().chunk_end(max(budget, _REMOTE_STEPS)), self.bias.model.rule.pace
        return end - end % pace if end - end % pace > self.bias.steps else end

    def _walker_pool(self) -> WalkerPool:
        """Return the pool, after moving the walkers to where they are wanted now."""
        pool, executor = self._pool, self._executor
        present = pool.channels.executor if isinstance(pool, RemotePool) else None
        if pool is not None and present is executor:
            return pool
        channels = None if executor is None else channels_to(executor, len(self._checkpoints))
        if pool is not None:
            self._checkpoints, self._pool = pool.parked(), None
        if channels is None:
            self._pool = LocalPool(
                self._blueprint, self._shared, self.bias.steps, self._checkpoints
            )
        else:
            self._pool = RemotePool(self._blueprint, self._shared, self._checkpoints, channels)
        return self._pool

    def _call_walkers(self, task: str, *arguments: Any) -> list[Any]:
        """Return what the method `task` of each `Walker` gives."""
        try:
            return self._walker_pool().call(self.bias.steps, task, *arguments)
        except LostWorkerError:
            self._executor, self.intact = None, True  # The walkers come back as they were.
            raise

    def _warn(self) -> None:
        for kind in [kind for kind in self._shared.notes if kind not in self._said]:
            self._said.add(kind)
            warn(self._shared.notes[kind])

    @property
    def walkers(self) -> list[Walker]:
        """The walkers, in this process."""
        pool = self._walker_pool()
        if not isinstance(pool, LocalPool):
            raise SettingError("The contexts are in the executor's workers while the run goes on.")
        return pool.walkers

    def check_start(self) -> None:
        """Refuse what the contexts show to be wrong at step 0."""
        self._call_walkers("check_start")
        self._warn()

    def variables(self) -> Sequence[float]:
        """Return the first walker's CVs, and then its other restrained quantities."""
        return self._call_walkers("variables")[0]

    def resume_contexts(self) -> None:
        """Make the contexts of a resumed run."""
        self._call_walkers("avoid_same_random_state", self._call_walkers("random_state"))

    def check_frames(self) -> None:
        """See that the CVs are those of the walkers' positions, before results are handed out."""
        if self._blueprint.platform not in ON_THE_HOST:
            intact, self.intact = self.intact, False
            self._call_walkers("check_frame", self.bias.steps, True)
            self.intact = intact

    def refresh(self) -> None:
        self._warn()
        if not self.intact:
            raise SimulationError(
                "This simulation failed in mid-step. Resume its output, or start anew."
            )
        if self._executor is not None and self.reporters:
            raise SettingError(
                "Reporters cannot follow a walker into an executor. Take them off, and use "
                "output= and monitor=, or leave the executor out."
            )
        if isinstance(self._walker_pool(), LocalPool):
            self.walkers[0].simulation.reporters = self.reporters
            self._call_walkers("check_settings")

    def read(self, positions: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the walkers' coordinates and monitors, if they are asked for, and their CVs."""
        values, points = zip(*self._call_walkers("read", self.bias.steps, positions), strict=True)
        self._warn()
        return np.array(points), np.array(values)

    def advance(self, last: int) -> None:
        bias, deposits = self.bias, self.bias.fields["deposits"]
        last = bias.prepare(last)
        while bias.steps < last:
            stops, deposits_before, self.intact = bias.stops(last), deposits[0], False
            paths = self._call_walkers("advance", bias.steps, stops)
            for k, (step, has_frame) in enumerate(stops):
                for w, path in enumerate(paths):
                    bias.cv_values[w] = path[k].values
                    if has_frame:
                        bias.columns[w] = path[k].row
                bias.update(step)
            if deposits[0] != deposits_before:
                self._walker_pool().send_bias()
            self.intact = True
        self._warn()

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
        return self.bias.record(lane, accepted=1.0, inside=inside, dt_curvature=0.0)

    def checkpoint_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"walkers.inside": self.bias.visits_inside}
        for w, parked in enumerate(self._call_walkers("parked", True)):
            for name, data in (("state", parked.state.encode()), ("checkpoint", parked.checkpoint)):
                arrays[f"openmm.{name}.{w}"] = np.frombuffer(data, dtype=np.uint8)
        if self._shared.reach is not None:
            arrays["openmm.reach"] = np.array(self._shared.reach)
        return arrays

    def _restore(self, checkpoint: Checkpoint) -> None:
        arrays = checkpoint.arrays
        self.bias.restore(checkpoint.record, arrays)
        self.bias.visits_inside[...] = arrays["walkers.inside"]
        if "openmm.reach" in arrays:
            self._shared.reach = float(arrays["openmm.reach"])
        self._checkpoints = [
            WalkerCheckpoint(
                arrays[f"openmm.checkpoint.{w}"].tobytes(),
                arrays[f"openmm.state.{w}"].tobytes().decode(),
            )
            for w in range(len(self._checkpoints))
        ]
