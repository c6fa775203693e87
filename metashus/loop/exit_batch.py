"""The batch for exit times: it calls `exit_search` until all replicas have exited.

Exit times vary widely, so a few replicas often run long after the others. Those are taken out of
the SIMD lanes and run alone, which is faster.
"""

from collections.abc import Iterator

import numpy as np

from metashus.loop.builtin_batch import CompiledBatch
from metashus.loop.exit_search import PROGRESS

#: Up to this many replicas run faster alone than in lanes. Running alone needs a compilation of
#: some seconds, which pays once they have taken this many steps.
_STRAGGLERS, _LONG_TAIL = 2, 20_000_000


class ExitBatch(CompiledBatch):
    """A batch with an `until`, whose lanes take up one replica after another."""

    def run(
        self, replicas: range, max_steps: float, exits: np.ndarray, chunk_lengths: Iterator[int]
    ) -> Iterator[int]:
        """Fill `exits` in chunks of `chunk_lengths` steps. After each, yield how many are done."""
        bias, count, finished = self.bias, len(replicas), 0
        start = np.concatenate([bias.state[:, 0], self._walkers[..., 0].ravel(), bias.table[0]])
        progress = np.zeros(PROGRESS.size)
        plan = {"max_steps": max_steps, "visit_interval": bias.recorder.schedule.visit_interval}
        plan |= {"first": replicas.start, "count": count, "next": min(self._width, count)}
        for name, value in plan.items():
            PROGRESS.view(progress, name)[...] = value
        arrays = (*self._arrays(), progress, start, exits, bias.recorder.deposits)
        while finished < count and not self._has_stragglers(count - finished):
            PROGRESS.view(progress, "budget")[...] = next(chunk_lengths)
            if not self._linked.module.find_exits(*arrays):
                self._fail()
            self.revise()
            yield (finished := int(PROGRESS.view(progress, "finished")))
        for k in np.flatnonzero(exits[:count] == 0):
            own, alone = exits[k::count].copy(), self._alone(replicas[k])
            for done in alone.run(replicas[k : k + 1], max_steps, own, chunk_lengths):
                exits[k::count] = own
                yield finished + done
            finished += 1

    def _has_stragglers(self, left: int) -> bool:
        longest = self.bias.fields["steps"].max()
        return self._width > 1 and left <= _STRAGGLERS and longest > _LONG_TAIL

    def _alone(self, replica: int) -> "ExitBatch":
        """Return a batch of one replica, which goes on exactly as it would have in its lane."""
        lane = int(np.argmax(self._field("stream")[0] == replica * self._system.walkers))
        start = self._field("here.x")[..., lane].T
        alone = ExitBatch(self._system, start, self.bias.recorder.schedule, [replica], self._until)
        alone.bias.copy_lane(self.bias, lane)
        alone.take_walkers(self._walkers[..., lane])
        return alone

    def take_walkers(self, walkers: np.ndarray) -> None:
        """Go on with these walkers in the first lane."""
        self._walkers[..., 0] = walkers
        self._evaluate_walkers()
