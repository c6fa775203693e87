"""The interface between a simulation and an engine: a batch of replicas that advance together.

The built-in engine runs up to 16 replicas in one batch, in SIMD lanes. OpenMM runs one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from metashus.bias.bias import BiasState
from metashus.bias.record import Record


class Batch(ABC):
    """The walkers of one or more replicas, and their `bias`."""

    bias: BiasState
    #: False if a failure has left the batch in the middle of a step.
    intact = True
    #: The time that a chunk should take. Ctrl-C and checkpoints wait for the end of a chunk.
    chunk_seconds = 0.1

    @abstractmethod
    def advance(self, last: int) -> None:
        """Run one chunk, which ends at step `last` or before."""

    def chunk_end(self, budget: int) -> int:
        """Return the best step at which to end a chunk of about `budget` steps."""
        return self.bias.steps + budget

    def advance_to(self, last: int, after: "Callable[[Batch], None] | None" = None) -> None:
        """Run to step `last`, and call `after` with the batch after each chunk."""
        self.revise()  # A revision that failed, or was interrupted, is still due.
        while self.bias.steps < last:
            self.advance(last)
            if after is not None:
                after(self)
            self.bias.require_bounded_hills()
            self.revise()

    @abstractmethod
    def cv_values(self, lane: int) -> np.ndarray:
        """Return the CVs of a replica's walkers, shape (walkers, CVs)."""

    def revise(self) -> bool:
        """Let the method revise each replica that is due. Return whether any was."""
        return self.bias.revise_if_due(self.cv_values)

    @abstractmethod
    def record(self, lane: int = 0) -> Record:
        """Return the results of one replica."""

    @abstractmethod
    def checkpoint_arrays(self) -> dict[str, np.ndarray]:
        """Return by name what a checkpoint needs of the first replica's walkers."""

    @abstractmethod
    def restore(self, record: Record, arrays: dict[str, np.ndarray]) -> None:
        """Go on from a checkpoint's `record` and its arrays."""

    @abstractmethod
    def refresh(self) -> None:
        """Take in what the user may have changed since the last call of ``run``."""
