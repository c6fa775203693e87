"""Turns steps into times, and into words for messages and plots.

The analysis counts in steps. A simulation knows how long each step is. An imported file has times
but no step numbers. There, each row counts as one step, and lengths are reported as times.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base.progress import to_digits


def _round_to_two_digits(number: float) -> float:
    return float(f"{number:.2g}")


def time_in_words(picoseconds: float, digits: int) -> str:
    """Return a time in ps, ns or µs, to some significant `digits`."""
    unit, size = next(
        ((unit, size) for unit, size in (("µs", 1e6), ("ns", 1e3)) if picoseconds >= size),
        ("ps", 1),
    )
    return f"{to_digits(picoseconds / size, digits)} {unit}"


@dataclass(frozen=True, eq=False)
class Clock:
    """Steps that each take the time `dt`. The `unit` is ``"ps"``, or empty if it is not known."""

    dt: float
    unit: str = ""

    @property
    def shows_steps(self) -> bool:
        """Whether times are just numbers of steps, as in Monte Carlo sampling."""
        return self.dt == 1 and not self.unit

    def time(self, steps: Any) -> Any:
        """Return the time at a step, or at an array of them."""
        return steps * self.dt

    def length(self, steps: float) -> tuple[str, str]:
        """Return a length of run to two significant digits, and the unit in which it is asked."""
        steps = _round_to_two_digits(steps)
        time = f" ({time_in_words(steps * self.dt, 2)})" if self.unit == "ps" else ""
        return f"{steps:,.0f}", f"steps{time}"

    def moment(self, step: float) -> str:
        """Return the time at a step in words, to three significant digits."""
        if self.unit == "ps":
            return time_in_words(self.time(step), 3)
        return f"{'step' if self.shows_steps else 'time'} {to_digits(self.time(step), 3)}"


@dataclass(frozen=True, eq=False, kw_only=True)
class RowClock(Clock):
    """Rows at the given `times`, which need not be evenly spaced. `dt` is their mean spacing."""

    times: np.ndarray

    @property
    def shows_steps(self) -> bool:
        return False

    def time(self, steps: Any) -> Any:
        return np.interp(steps, np.arange(len(self.times)) + 1, self.times)

    def length(self, steps: float) -> tuple[str, str]:
        time = _round_to_two_digits(steps * self.dt)
        if self.unit == "ps":
            number, _, unit = time_in_words(time, 2).partition(" ")
            return number, unit
        return f"{time:g}" if time < 10 else f"{time:,.0f}", self.unit or "units of time"
