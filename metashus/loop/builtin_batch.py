"""The built-in engine's batch: the arrays that the compiled loop works on."""

from collections.abc import Sequence

import numpy as np

from metashus.base.errors import SimulationError, warn
from metashus.integrators import OverdampedLangevin
from metashus.jit.lanes import WIDTH
from metashus.jit.memory import aligned_zeros
from metashus.jit.streams import block_shape
from metashus.loop.batch import Batch
from metashus.loop.failures import explain_failure
from metashus.loop.keeping import Keeping
from metashus.loop.ledger import Ledger
from metashus.loop.linking import link
from metashus.loop.system import System
from metashus.loop.until import Until
from metashus.record.record import Record


class CompiledBatch(Batch):
    """`replicas` of a built-in simulation: one as plain numbers, or several in lanes.

    With `across`, the lanes hold the walkers of one replica. Spare lanes repeat other walkers.
    """

    def __init__(
        self,
        system: System,
        start: np.ndarray,
        keeping: Keeping,
        replicas: Sequence[int],
        until: Until | None = None,
        across: bool = False,
    ) -> None:
        self._system, self._until, self._layout = system, until, system.walker_layout
        self._width = width = 1 if len(replicas) == 1 else WIDTH
        count, size = start.shape
        smooth = not system.integrator.adjusted
        self.ledger = Ledger(system.beginning, keeping, width, count, system.frame_size, smooth)
        self._across = across
        groups, lanes = (-(-count // WIDTH), WIDTH) if across else (count, width)
        self._walkers = aligned_zeros(groups, self._layout.size, lanes)
        self._noise = aligned_zeros(groups, block_shape(size)[1], WIDTH)
        self._set("here.x", start.T[:, :, None])
        self._set("stream", np.resize(replicas, width) * count + np.arange(count)[:, None])
        self._linked = link(system, width, until, across)
        self._prime()

    def _stored(self, path: str) -> np.ndarray:
        return self._layout.view(self._walkers.swapaxes(0, 1), path)

    def _field(self, path: str) -> np.ndarray:
        """Return a field of the walkers, with the last axes (walker, replica)."""
        stored = self._stored(path)
        if not self._across:
            return stored
        in_line = stored.reshape(*stored.shape[:-2], -1, 1)
        return in_line[..., : self._system.walkers, :]

    def _set(self, path: str, values: np.ndarray) -> None:
        """Undo `_field`."""
        stored = self._stored(path)
        if self._across:
            values = values[..., np.resize(range(self._system.walkers), stored.shape[-2:]), 0]
        stored[...] = values

    def _arrays(self) -> tuple[np.ndarray, ...]:
        biases = self.ledger.biases
        return self._linked.numbers, biases.state, biases.table, self._walkers, self._noise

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
        self.ledger.prepare(last)
        if not self._linked.module.advance(*self._arrays(), *self.ledger.output):
            self._fail()
        for callback in self._linked.callbacks if self._system.monitors else ():
            callback.raise_pending(f"In a monitor, by step {self.ledger.steps:,}: ")

    def cv_values(self, lane: int) -> np.ndarray:
        return self._field("here.site.value")[..., lane].T

    def _fail(self) -> None:
        culprits = np.argwhere(self._field("failed"))
        walker, lane = culprits[0] if len(culprits) else (0, 0)
        self._stored("failed")[...] = 0
        replica = int(self._field("stream")[0, lane]) // self._system.walkers
        where = f"At step {self.ledger.biases.steps_of(lane) + bool(len(culprits)):,}"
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
        if isinstance(self._system.integrator, OverdampedLangevin):
            names.append("here.own.strain")
        accepted, inside, *strain = (float(self._field(n)[:, lane].mean()) / steps for n in names)
        return self.ledger.record(lane, accepted, inside, sum(strain))

    def _saved_fields(self) -> list[str]:
        own = [f"here.own.{name}" for name in self._system.carried.fields]
        return ["accepted", "inside", "here.x", "here.potential", "here.site.value", *own]

    def saved(self) -> dict[str, np.ndarray]:
        return {f"walkers.{path}": self._field(path)[..., 0].T for path in self._saved_fields()}

    def restore(self, record: Record, arrays: dict[str, np.ndarray]) -> None:
        """Go on from a checkpoint."""
        self.ledger.restore(record, arrays)
        for path in self._saved_fields():
            self._set(path, arrays[f"walkers.{path}"].T[..., None])
        self._prime()
        for path, what in (("here.potential", "potential"), ("here.site.value", "CVs")):
            now, then = self._field(path)[..., 0].T, arrays[f"walkers.{path}"]
            if not np.allclose(now, then, rtol=1e-6, atol=1e-9):
                raise SimulationError(
                    f"The {what} gave {then.ravel()} where the run stopped, and now {now.ravel()}. "
                    "A run can go on only with the functions that it began with."
                )
