"""The built-in engine's search for exits."""

from collections.abc import Iterator

import numpy as np

from metashus.engine.compiled import CompiledBatch
from metashus.engine.loop import SEARCH

#: The last few replicas of a search run faster alone than in lanes. That is worth compiling for
#: once they have taken this many steps.
_STRAGGLERS, _LONG_TAIL = 2, 20_000_000


class Search(CompiledBatch):
    """A batch with an `until`, whose lanes take up one replica after another."""

    def run(
        self, replicas: range, max_steps: float, exits: np.ndarray, budgets: Iterator[int]
    ) -> Iterator[int]:
        """Fill `exits` in chunks of `budgets` steps. Yield how many are done after each."""
        ledger, count, finished = self.ledger, len(replicas), 0
        start = np.concatenate([ledger.state[:, 0], self._walkers[..., 0].ravel(), ledger.table[0]])
        search = np.zeros(SEARCH.size)
        plan = {"max_steps": max_steps, "first": replicas.start, "count": count}
        for name, value in (plan | {"next": min(self._width, count)}).items():
            SEARCH.view(search, name)[...] = value
        arrays = (*self._arrays(), search, start, exits, ledger.log)
        while finished < count and not self._has_stragglers(count - finished):
            SEARCH.view(search, "budget")[...] = next(budgets)
            if not self._linked.module.find_exits(*arrays):
                self._fail()
            yield (finished := int(SEARCH.view(search, "finished")))
        for k in np.flatnonzero(exits == 0):
            one, alone = slice(k, k + 1), self._alone(replicas[k])
            for done in alone.run(replicas[one], max_steps, exits[one], budgets):
                yield finished + done
            finished += 1

    def _has_stragglers(self, left: int) -> bool:
        longest = max(map(self.ledger.steps_of, range(self._width)))
        return self._width > 1 and left <= _STRAGGLERS and longest > _LONG_TAIL

    def _alone(self, replica: int) -> "Search":
        """Return a replica's lane as a search of its own, which goes on with the same bits."""
        lane = int(np.argmax(self._field("stream")[0] == replica * self._system.walkers))
        start = self._field("here.x")[..., lane].T
        alone = Search(self._system, start, self.ledger.keeping, [replica], self._until)
        alone._walkers[..., 0] = self._walkers[..., lane]
        alone.ledger.state[:, 0] = self.ledger.state[:, lane]
        alone.ledger.table[0] = self.ledger.table[lane]
        alone._prime()
        return alone
