"""Runs all the walkers of one OpenMM replica in this process, one after another.

`MolecularBatch` controls its walkers through a pool, which calls the same method on each of them.
`LocalPool` is the default. `metashus.openmm.remote.RemotePool` has the same three methods, and runs
the walkers in an executor's workers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.openmm.blueprint import Blueprint
from metashus.openmm.walker import Walker, WalkerCheckpoint


@dataclass
class SharedState:
    """The state that all the walkers of a replica share.

    Attributes
    ----------
    replica
        The number of the replica, which is part of each walker's random seed.
    log_theta
        The values of ln θ on the grid, from which the bias is computed.
    reach
        The cut-off of the CVs' sums over pairs of atoms, in nm. If a shrinking box makes one walker
        shorten it, all walkers use the shorter one. It is None if there are no such sums, or until
        a walker has reported it.
    warnings
        The text of each warning that the walkers have reported so far, by its kind.
    """

    replica: int
    log_theta: np.ndarray
    reach: float | None = None
    warnings: dict[str, str] = field(default_factory=dict)

    def merge(self, reach: float | None, warnings: dict[str, str]) -> None:
        """Add the cut-off and the warnings that one walker reports."""
        self.reach = None if reach is None else min(reach, self.reach or reach)
        for kind, message in warnings.items():
            self.warnings.setdefault(kind, message)


class LocalPool:
    """Holds a replica's `walkers` in this process. They are created at time step `step`.

    Each walker continues from its entry in `checkpoints`, or from its start if the entry is None.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        shared: SharedState,
        step: int,
        checkpoints: Sequence[WalkerCheckpoint | None],
    ) -> None:
        self._shared, self.walkers = shared, list[Walker]()
        for index, checkpoint in enumerate(checkpoints):
            self.walkers.append(Walker(blueprint, shared.replica, index, step, shared.reach))
            if checkpoint is not None:
                self.walkers[-1].restore(checkpoint)
        self.send_bias()

    def call(self, step: int, method: str, *arguments: Any) -> list[Any]:
        """Call the named `method` of each `Walker`, at time step `step`, and return the results."""
        results, reach = [], self._shared.reach
        for walker in self.walkers:
            walker.set_reach(reach, step)
            results.append(getattr(walker, method)(*arguments))
            self._shared.merge(walker.reach, walker.warnings)
        return results

    def send_bias(self) -> None:
        """Update the bias in each walker's context, after the shared `log_theta` has changed."""
        for walker in self.walkers:
            walker.set_bias(self._shared.log_theta)

    def checkpoints(self) -> list[WalkerCheckpoint]:
        """Return a checkpoint of each walker, from which another pool can continue."""
        for walker in self.walkers:
            walker.check_settings()
        return [walker.checkpoint(portable=True) for walker in self.walkers]
