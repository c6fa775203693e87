"""Chooses the frames of a run that go into an exported trajectory.

Frames can be chosen by time, walker, stride and region. They can also be resampled by their
statistical weights, which gives frames from the unbiased distribution. The module `export` builds a
`Selection` from the user's keywords.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.estimators.basins import Basin
from metashus.estimators.observables import samples_in
from metashus.record.samples import Samples


def _time(name: str, value: Any) -> float:
    return checks.number(name, units.plain(name, value, "time"))


@dataclass(frozen=True)
class Selection:
    """The keywords of `Run.export` that choose frames. Here `stride` counts frames, not steps."""

    stride: int = 1
    start: Any = None
    stop: Any = None
    walker: int | None = None
    where: str | Basin | None = None
    resample: int | None = None
    seed: int = 0

    def rows(self, frames: Samples, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chosen frames' indices in order of time, and their weights.

        The weights sum to 1. They are all 0 if every chosen frame is in the transient, which is the
        first part of the run that the estimates drop.
        """
        times, chosen = frames.times, np.ones(len(frames), dtype=bool)
        tolerance = 1e-6 * frames.clock.dt  # This keeps a frame that is outside only by rounding.
        if self.start is not None:
            chosen &= times >= _time("start", self.start) - tolerance
        if self.stop is not None:
            chosen &= times <= _time("stop", self.stop) + tolerance
        if self.walker is not None:
            chosen &= frames.walker == checks.count("walker", self.walker, 0, frames.walkers - 1)
        moment = np.arange(len(times)) // frames.walkers  # The frames of one step share a number.
        first_moment = moment[chosen][0] if chosen.any() else 0
        chosen &= (moment - first_moment) % checks.count("stride", self.stride) == 0
        if self.where is not None:
            chosen &= samples_in(frames, self.where)
        rows = np.flatnonzero(chosen)
        if not len(rows):
            span = f", from time {times[0]:g} to {times[-1]:g}" if len(times) else ""
            raise SettingError(
                f"The selection holds none of the run's {len(times):,} frames{span}."
            )
        weights = weights[rows]
        weights /= weights.sum() or 1
        if self.resample is None:
            return rows, weights
        if not weights.any():
            raise SettingError("The selected frames lie in the transient, so none has any weight.")
        count = checks.count("resample", self.resample, most=10**8)
        rng = np.random.default_rng(checks.count("seed", self.seed, 0))
        return np.sort(rng.choice(rows, count, p=weights)), np.full(count, 1 / count)
