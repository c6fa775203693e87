"""The walkers of a replica, wherever they are. Here: in this process, where they take turns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.openmm.blueprint import Blueprint
from metashus.openmm.walker import Walker, WalkerCheckpoint


@dataclass
class SharedState:
    """What all the walkers of a replica have in common at present.

    Attributes
    ----------
    log_theta
        The bias's table.
    reach
        The shortest cut-off that any walker's pair sums have needed.
    notes
        The walkers' warnings so far, by their kind.
    """

    replica: int
    log_theta: np.ndarray
    reach: float | None = None
    notes: dict[str, str] = field(default_factory=dict)

    def merge(self, reach: float | None, notes: dict[str, str]) -> None:
        """Take in what a walker reports."""
        self.reach = reach and min(reach, self.reach or reach)
        for kind, note in notes.items():
            self.notes.setdefault(kind, note)


class WalkerPool(ABC):
    """Has every walker do the same thing."""

    @abstractmethod
    def call(self, step: int, task: str, *arguments: Any) -> list[Any]:
        """Return what the method `task` of each `Walker` gives. They are at `step`."""

    @abstractmethod
    def send_bias(self) -> None:
        """Take note that the shared log_theta have changed."""

    @abstractmethod
    def parked(self) -> Sequence[WalkerCheckpoint | None]:
        """Return what another pool goes on from. None is a walker's start."""


class LocalPool(WalkerPool):
    """Its `walkers` are in this process."""

    def __init__(
        self,
        blueprint: Blueprint,
        shared: SharedState,
        step: int,
        parked: Sequence[WalkerCheckpoint | None],
    ) -> None:
        self._shared, self.walkers = shared, list[Walker]()
        for index, state in enumerate(parked):
            self.walkers.append(Walker(blueprint, shared.replica, index, step, shared.reach))
            if state is not None:
                self.walkers[-1].restore(state)
        self.send_bias()

    def call(self, step: int, task: str, *arguments: Any) -> list[Any]:
        results, reach = [], self._shared.reach
        for walker in self.walkers:
            walker.set_reach(reach, step)
            results.append(getattr(walker, task)(*arguments))
            self._shared.merge(walker.reach, walker.notes)
        return results

    def send_bias(self) -> None:
        for walker in self.walkers:
            walker.set_bias(self._shared.log_theta)

    def parked(self) -> list[WalkerCheckpoint]:
        for walker in self.walkers:
            walker.check_settings()
        return [walker.parked(portable=True) for walker in self.walkers]
