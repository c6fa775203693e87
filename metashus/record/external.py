"""The description of a run whose steps another program takes, such as GROMACS or a user's loop.

Our steps count from 0 without a gap. The program's own count may be ahead: it may begin at a later
step, or go on from a checkpoint that is newer than ours. Times are always the program's, so that a
frame can be matched to the program's trajectory.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metashus.record.clock import Clock
from metashus.record.description import Description
from metashus.record.samples import Samples


@dataclass(frozen=True, eq=False, kw_only=True)
class GapClock(Clock):
    """A clock with `gaps`. Each row holds one of our steps, and the steps not seen after it."""

    gaps: np.ndarray

    @property
    def _unseen(self) -> np.ndarray:
        """The sum of the gaps before each unbroken stretch of steps."""
        return np.concatenate([[0], np.cumsum(self.gaps[:, 1])])

    def program_step(self, steps: Any) -> Any:
        """Return the program's count at one of our steps, or at an array of them."""
        # A gap before the first step also moves step 0, which is the start of the run.
        return steps + self._unseen[np.searchsorted(self.gaps[:, 0], np.maximum(steps, 1))]

    def own_step(self, program_step: int) -> int:
        """Return the last of our steps that is not after a step of the program."""
        ends = np.append(self.gaps[:, 0], program_step)
        return max(int(np.minimum(program_step - self._unseen, ends).max()), 0)

    def time(self, steps: Any) -> Any:
        return self.program_step(steps) * self.dt


@dataclass(frozen=True)
class ExternalDescription(Description):
    """A `Description` whose settings name the program under ``driven_by``.

    It has no seed, since the program draws the random numbers. `gaps` are those of `GapClock`. They
    change at a restart, so a checkpoint holds them.
    """

    seed: Any
    gaps: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64), compare=False)

    @property
    def clock(self) -> GapClock:
        has_picoseconds = self.molecular and self.dt != 1  # By default, dt only counts steps.
        return GapClock(self.dt, "ps" if has_picoseconds else "", gaps=self.gaps)

    def samples(self, frames: np.ndarray, stride: int, first: int = 0) -> Samples:
        samples = super().samples(frames, stride, first)
        if self.space.particles:
            return samples
        return replace(samples, coordinates=None, features=tuple(self.monitored))
