"""One replica on OpenMM: a context for each walker, under one bias."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, SimulationError, warn
from metashus.drivers.channels import LostWorkerError, channels_to
from metashus.files.store import Checkpoint
from metashus.loop.batch import Batch
from metashus.loop.external import ExternalBias
from metashus.loop.keeping import Keeping
from metashus.loop.observing import PLAN
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.crew import Crew, LocalCrew, Shared
from metashus.openmm.platforms import ON_THE_HOST
from metashus.openmm.remote import RemoteCrew
from metashus.openmm.walker import Parked, Walker
from metashus.record.record import Record

#: Where the plan holds each kind of event: its next step, and its interval.
_EVENTS = [
    (PLAN.fields[f"next_{name}"][0], PLAN.fields[every][0])
    for name, every in (("frame", "stride"), ("tally", "tally"), ("snapshot", "interval"))
]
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

    def __init__(
        self,
        blueprint: Blueprint,
        keeping: Keeping,
        replica: int,
        checkpoint: Checkpoint | None = None,
    ):
        self._blueprint, self.reporters = blueprint, list[Any]()
        count = len(blueprint.start.positions)
        self._bias = ExternalBias(blueprint.beginning, keeping, count, blueprint.framing.size)
        self.ledger = self._bias.ledger
        self._values, self._rows = self._bias.field("here.site.value"), self._bias.field("here.x")
        self._deposits, self._wait = map(self.ledger.biases.field, ("deposits", "wait"))
        self._shared = Shared(replica, self.ledger.biases.part("levels", 0))
        self._parked: Sequence[Parked | None] = [None] * count
        self._crew: Crew | None = None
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
            if isinstance(self._crew, RemoteCrew):
                self._crew.channels.close()

    def chunk_end(self, budget: int) -> int:
        """A call on an executor has a fixed cost, so a chunk there runs to a deposit if it can."""
        if self._executor is None:
            return super().chunk_end(budget)
        end, pace = super().chunk_end(max(budget, _REMOTE_STEPS)), self.ledger.model.rule.pace
        return end - end % pace if end - end % pace > self.ledger.steps else end

    def _muster(self) -> Crew:
        """Return the crew, after moving the walkers to where they are wanted now."""
        crew, executor = self._crew, self._executor
        present = crew.channels.executor if isinstance(crew, RemoteCrew) else None
        if crew is not None and present is executor:
            return crew
        channels = None if executor is None else channels_to(executor, len(self._parked))
        if crew is not None:
            self._parked, self._crew = crew.parked(), None
        if channels is None:
            self._crew = LocalCrew(self._blueprint, self._shared, self.ledger.steps, self._parked)
        else:
            self._crew = RemoteCrew(self._blueprint, self._shared, self._parked, channels)
        return self._crew

    def _ask(self, task: str, *arguments: Any) -> list[Any]:
        """Return what the method `task` of each `Walker` gives."""
        try:
            return self._muster().ask(self.ledger.steps, task, *arguments)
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
        crew = self._muster()
        if not isinstance(crew, LocalCrew):
            raise SettingError("The contexts are in the executor's workers while the run goes on.")
        return crew.walkers

    def check_start(self) -> None:
        """Refuse what the contexts show to be wrong at step 0."""
        self._ask("check_start")
        self._warn()

    def variables(self) -> Sequence[float]:
        """Return the first walker's CVs, and then its other restrained quantities."""
        return self._ask("variables")[0]

    def take_up(self) -> None:
        """Make the contexts of a resumed run."""
        self._ask("keep_apart", self._ask("place"))

    def check_frames(self) -> None:
        """See that the CVs are those of the walkers' positions, before results are handed out."""
        if self._blueprint.platform not in ON_THE_HOST:
            intact, self.intact = self.intact, False
            self._ask("check_frame", self.ledger.steps, True)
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
        if isinstance(self._muster(), LocalCrew):
            self.walkers[0].simulation.reporters = self.reporters
            self._ask("check_settings")

    def look(self, positions: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the walkers' coordinates and monitors, if they are asked for, and their CVs."""
        values, points = zip(*self._ask("look", self.ledger.steps, positions), strict=True)
        self._warn()
        return np.array(points), np.array(values)

    def _stops(self, last: int) -> list[tuple[int, bool]]:
        """Return the events up to the next deposit: each step, and whether it has a frame."""
        ledger = self.ledger
        if ledger.model.deposits:
            last = min(last, ledger.steps + int(self._wait[0]))
        plan = ledger.plan
        frames, *others = (range(int(plan[at]), last + 1, int(plan[n])) for at, n in _EVENTS)
        return [(step, step in frames) for step in sorted({last}.union(frames, *others))]

    def advance(self, last: int) -> None:
        ledger = self.ledger
        last = ledger.prepare(last)
        while (done := ledger.steps) < last:
            stops, deposits, self.intact = self._stops(last), self._deposits[0], False
            paths = self._ask("advance", done, stops)
            for k, (step, _) in enumerate(stops):
                for w, path in enumerate(paths):
                    self._values[w], row = path[k]
                    if row is not None:
                        self._rows[w] = row
                self._bias.visit(step)
            if self._deposits[0] != deposits:
                self._muster().renew_bias()
            self.intact = True
        self._warn()

    def cv_values(self, lane: int) -> np.ndarray:
        return self.look(positions=False)[1]

    def felt(self) -> np.ndarray:
        """Return the V_bias at each walker on its last step, before any deposit there."""
        return self._bias.field("here.site.bias")

    def revise(self) -> bool:
        if revised := super().revise():
            self._muster().renew_bias()
        return revised

    def record(self, lane: int = 0) -> Record:
        self.check_frames()
        tallies = self.ledger.steps // self.ledger.keeping.tally
        inside = float(self._bias.field("inside").mean()) / tallies if tallies else 1.0
        return self.ledger.record(lane, 1.0, inside, 0.0)

    def saved(self) -> dict[str, np.ndarray]:
        arrays = {"walkers.inside": self._bias.field("inside")}
        for w, parked in enumerate(self._ask("parked", True)):
            for name, data in (("state", parked.state.encode()), ("checkpoint", parked.checkpoint)):
                arrays[f"openmm.{name}.{w}"] = np.frombuffer(data, dtype=np.uint8)
        if self._shared.reach is not None:
            arrays["openmm.reach"] = np.array(self._shared.reach)
        return arrays

    def _restore(self, checkpoint: Checkpoint) -> None:
        arrays = checkpoint.arrays
        self.ledger.restore(checkpoint.record, arrays)
        self._bias.field("inside")[...] = arrays["walkers.inside"]
        if "openmm.reach" in arrays:
            self._shared.reach = float(arrays["openmm.reach"])
        self._parked = [
            Parked(
                arrays[f"openmm.checkpoint.{w}"].tobytes(),
                arrays[f"openmm.state.{w}"].tobytes().decode(),
            )
            for w in range(len(self._parked))
        ]
