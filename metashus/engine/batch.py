"""What a driver needs of replicas that advance together."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from metashus.analysis.record import Record
from metashus.engine.ledger import Ledger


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
