"""Replicas that advance together: the interface, and the built-in engine's arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from metashus.analysis.record import Record
from metashus.base.errors import SimulationError, warn
from metashus.engine.conditions import Until
from metashus.engine.failures import explain_failure
from metashus.engine.ledger import Keeping, Ledger
from metashus.engine.loop import SEARCH
from metashus.engine.program import System, link
from metashus.jit.lanes import WIDTH
from metashus.jit.memory import aligned_zeros
from metashus.jit.streams import noise_size

#: The last few replicas of a search run faster alone than in lanes. That is worth compiling for
#: once they have taken this many steps.
_STRAGGLERS, _LONG_TAIL = 2, 20_000_000


class Batch(ABC):
    """The state of one or more replicas of a simulation."""

    ledger: Ledger
    #: False if a failure has left it between two steps.
    intact = True

    @abstractmethod
    def advance(self, last: int) -> None:
        """Run one chunk, which ends at step `last` or before."""

    def advance_to(self, last: int, after: "Callable[[Batch], None] | None" = None) -> None:
        """Run to step `last`, and call `after` with the batch after each chunk."""
        while self.ledger.steps < last:
            self.advance(last)
            if after is not None:
                after(self)

    @abstractmethod
    def record(self, lane: int = 0) -> Record:
        """Return the results of one replica."""

    @abstractmethod
    def saved(self) -> dict[str, np.ndarray]:
        """Return by name what a checkpoint needs of the first replica's walkers."""

    @abstractmethod
    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Undo `saved`, after the ledger is restored."""

    def refresh(self) -> None:
        """Take in what the user may have changed since the last call of ``run``."""
        return None


class CompiledBatch(Batch):
    """`replicas` of a built-in simulation: one as plain numbers, or several in lanes."""

    def __init__(
        self,
        system: System,
        start: np.ndarray,
        keeping: Keeping,
        replicas: Sequence[int],
        until: Until | None = None,
    ) -> None:
        self._system, self._until, self._layout = system, until, system.walker_layout
        self._width = width = 1 if len(replicas) == 1 else WIDTH
        count, size = start.shape
        self.ledger = Ledger(system.model, keeping, width, count, size)
        self._walkers = aligned_zeros(count, self._layout.size, width)
        self._noise = aligned_zeros(count, noise_size(size), WIDTH)
        self._field("here.x")[...] = start.T[:, :, None]
        self._field("stream")[...] = np.resize(replicas, width) * count + np.arange(count)[:, None]
        self._linked = link(system, width, until)
        self._prime()

    def _field(self, path: str) -> np.ndarray:
        """Return a view of a field of the walkers, with the last axes (walker, lane)."""
        return self._layout.view(self._walkers.swapaxes(0, 1), path)

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return (
            self._linked.numbers,
            self.ledger.state,
            self.ledger.table,
            self._walkers,
            self._noise,
        )

    def _prime(self) -> None:
        self._linked.module.prime(*self._arrays())

    def refresh(self) -> None:
        if self._linked.callbacks:
            before, self._linked = self._linked, link(self._system, self._width)
            if before.callbacks != self._linked.callbacks:
                warn(
                    "Your function, or a global that it reads, has changed. The run goes on with "
                    "the new one, so its results mix the two. "
                    "Make a new Simulation to start afresh."
                )
            self._prime()

    def advance(self, last: int) -> None:
        ledger = self.ledger
        ledger.prepare(last)
        extra = (ledger.plan, ledger.blocks, ledger.frames, ledger.log)
        if not self._linked.module.advance(*self._arrays(), *extra):
            self._fail()

    def _fail(self) -> None:
        failed = self._field("failed")
        culprits = np.argwhere(failed)
        walker, lane = culprits[0] if len(culprits) else (0, 0)
        failed[...] = 0
        replica = int(self._field("stream")[0, lane]) // self._system.walkers
        where = f"At step {self.ledger.steps_of(lane) + bool(len(culprits)):,}"
        where += f" of replica {replica}" * bool(replica or self._width > 1)
        where += f", walker {walker}" * (self._system.walkers > 1)
        for callback in self._linked.callbacks:
            callback.raise_pending(f"{where}: ")
        if not len(culprits):
            raise SimulationError(f"{where}: until= gave NaN, or raised an error.")
        here, trial = (self._field(f"{point}.x")[:, walker, lane] for point in ("here", "trial"))
        raise SimulationError(f"{where}: {explain_failure(self._system, here, trial)}")

    def record(self, lane: int = 0) -> Record:
        steps = max(self.ledger.steps, 1)
        names = ["accepted", "inside"]
        if "strain" in self._system.integrator._own(1).fields:
            names.append("here.own.strain")
        accepted, inside, *strain = (float(self._field(n)[:, lane].mean()) / steps for n in names)
        return self.ledger.record(lane, accepted, inside, sum(strain))

    def _saved_fields(self) -> list[str]:
        own = [f"here.own.{name}" for name in self._system.integrator._own(1).fields]
        return ["accepted", "inside", "here.x", "here.potential", "here.site.value", *own]

    def saved(self) -> dict[str, np.ndarray]:
        return {f"walkers.{path}": self._field(path)[..., 0].T for path in self._saved_fields()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        for path in self._saved_fields():
            self._field(path)[..., 0] = arrays[f"walkers.{path}"].T
        self._prime()
        for path, what in (("here.potential", "potential"), ("here.site.value", "CVs")):
            now, then = self._field(path)[..., 0].T, arrays[f"walkers.{path}"]
            if not np.allclose(now, then, rtol=1e-6, atol=1e-9):
                raise SimulationError(
                    f"The {what} gave {then.ravel()} where the run stopped, and now {now.ravel()}. "
                    "A run can go on only with the functions that it began with."
                )

    def find_exits(
        self, replicas: range, max_steps: float, exits: np.ndarray, budgets: Iterator[int]
    ) -> Iterator[int]:
        """Fill `exits` in chunks of `budgets` steps. Yield how many are done after each."""
        ledger = self.ledger
        start = np.concatenate([ledger.state[:, 0], self._walkers[..., 0].ravel(), ledger.table[0]])
        count = len(replicas)
        search = np.zeros(SEARCH.size)
        plan = {"max_steps": max_steps, "first": replicas.start, "count": count}
        for name, value in (plan | {"next": min(self._width, count)}).items():
            SEARCH.view(search, name)[...] = value
        while SEARCH.view(search, "finished") < count:
            SEARCH.view(search, "budget")[...] = next(budgets)
            if not self._linked.module.find_exits(
                *self._arrays(), search, start, exits, ledger.log
            ):
                self._fail()
            finished = int(SEARCH.view(search, "finished"))
            yield finished
            if self._width > 1 and count - finished <= _STRAGGLERS:
                index = (
                    self._field("stream")[0].astype(int) // self._system.walkers - replicas.start
                )
                late = {int(i): lane for lane, i in enumerate(index) if not exits[i]}
                if late and min(map(ledger.steps_of, late.values())) > _LONG_TAIL:
                    for k, (i, lane) in enumerate(late.items()):
                        search_alone = self._alone(lane, replicas[i]).find_exits
                        for done in search_alone(
                            replicas[i : i + 1], max_steps, exits[i : i + 1], budgets
                        ):
                            yield finished + k + done
                    return

    def _alone(self, lane: int, replica: int) -> "CompiledBatch":
        """Return one lane as a batch of its own, which goes on with the same bits."""
        start = self._field("here.x")[..., lane].T
        alone = CompiledBatch(self._system, start, self.ledger.keeping, [replica], self._until)
        alone._walkers[..., 0] = self._walkers[..., lane]
        alone.ledger.state[:, 0], alone.ledger.table[0] = (
            self.ledger.state[:, lane],
            self.ledger.table[lane],
        )
        alone._prime()
        return alone
