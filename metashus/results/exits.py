"""`ExitTimes`: the number of steps that independent replicas took to meet an exit condition.

It measures how fast a method leaves a metastable state. `exit_times` returns it, and comparisons of
methods and the reproduction of the paper use it.
"""

import math
from dataclasses import dataclass

import numpy as np

from metashus.estimators.estimate import Estimate, sample_mean


@dataclass(frozen=True, eq=False)
class ExitTimes:
    """The first step at which each replica met a condition.

    Attributes
    ----------
    steps
        The exit step of each replica. For a censored replica it is `max_steps`.
    censored
        A mask of the replicas that had not exited by `max_steps`.
    """

    steps: np.ndarray
    censored: np.ndarray

    @property
    def mean(self) -> float:
        """The mean exit step. NaN if any replica is censored: see `lower_bound`."""
        return math.nan if self.censored.any() else self.lower_bound.value

    @property
    def error(self) -> float:
        """One standard error of `mean`."""
        return math.nan if self.censored.any() else self.lower_bound.error

    @property
    def lower_bound(self) -> Estimate:
        """A lower bound on the mean exit step, with censored replicas counted at `max_steps`."""
        return sample_mean(self.steps)

    def __str__(self) -> str:
        if not self.censored.any():
            return str(self.lower_bound)
        censored = f"{self.censored.sum()} of {len(self.steps)} censored"
        return f"> {self.lower_bound.value:,.0f} ({censored})"

    def __repr__(self) -> str:
        return f"<ExitTimes of {len(self.steps)} replicas: {self} steps>"
