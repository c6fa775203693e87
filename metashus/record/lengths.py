"""The length of a run: reads one that a user gives as steps or as a time, and puts one in words."""

import math
from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown
from metashus.base.progress import Counter, to_digits
from metashus.record.clock import Clock, time_in_words
from metashus.record.description import Description

#: A time may miss a whole number of steps by this share, which is far above any rounding error.
_ROUNDING = 1e-12


def _has_physical_time(description: Description) -> bool:
    """Tell whether a step is a time in ps. A Monte Carlo move has dt = 1 unless it is given."""
    is_move = description.settings["integrator"].get("kind", "").startswith("metropolis")
    return description.clock.unit == "ps" and not (is_move and description.dt == 1)


def steps_of(name: str, length: Any, description: Description, least: int = 1) -> int:
    """Return the steps of a `length`, which is a number of steps or a time such as ``"10 ns"``."""
    if not units.is_quantity(length):
        return checks.count(name, length, least)
    given, dt = f"{name}={shown(str(length))}", description.dt
    picoseconds = units.plain(name, length, "time")
    if not _has_physical_time(description):
        reason = "a Monte Carlo move takes no time"
        if not description.molecular:
            reason = f"this model has no units, so its dt={dt:g} is not in ps"
        raise SettingError(f"{given} is a time, but {reason}. Give a number of steps.")
    steps = picoseconds / dt
    if not least <= steps * (1 + _ROUNDING) <= checks.MAX_COUNT:
        raise SettingError(
            f"{given} is {steps:.3g} steps of dt={dt:g} ps. Give from {least} to "
            f"{checks.MAX_COUNT:.0e} steps."
        )
    if abs(steps - round(steps)) > _ROUNDING * steps:
        above = math.ceil(steps)
        raise SettingError(
            f"{given} is no whole number of steps: it is {steps:,.13g} steps of dt={dt:g} ps. "
            f"Give {above} steps, which is '{above * dt:.15g} ps'."
        )
    return round(steps)


@dataclass(frozen=True)
class StepCounter(Counter):
    """Puts into words the progress of simulations with this `clock`, in time as well as steps."""

    clock: Clock

    @classmethod
    def of(cls, *descriptions: Description) -> Counter:
        """Return the counter for some simulations. If their steps differ, it counts only steps."""
        times = {(each.dt, _has_physical_time(each)) for each in descriptions}
        if len(times) > 1:
            return Counter("step")
        ((dt, is_physical),) = times
        clock = Clock(dt, "ps" if is_physical else "")
        return Counter("step") if clock.shows_steps else cls("step", clock)

    def amount(self, done: int, total: int | None) -> str:
        if not self.clock.unit:
            return f"time {to_digits(self.clock.time(done), 4)}, {super().amount(done, total)}"
        whole = "" if total is None else f" of {time_in_words(self.clock.time(total), 6)}"
        return time_in_words(self.clock.time(done), 4) + whole

    def speed(self, per_second: float) -> str:
        if not self.clock.unit:
            return super().speed(per_second)
        return f"{time_in_words(self.clock.time(per_second) * 86400, 3)}/day"
