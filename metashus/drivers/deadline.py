"""`Deadline`: tells a run when to stop stepping, so that it ends just before its wall time."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from metashus.base.wall_time import wall_seconds

#: The seconds that are left for what cannot be timed beforehand, such as the end of the process.
_MARGIN = 1.3
#: Work that grows with the run is timed after half of the wall time, so it can at most double.
_GROWTH = 2


class Deadline:
    """The end of a `wall_time` that counts from the ``time.monotonic()`` in `start`, or from now.

    A `wall_time` of None never ends.
    """

    def __init__(self, wall_time: Any, start: float | None = None) -> None:
        seconds = math.inf if wall_time is None else wall_seconds("wall_time", wall_time)
        start = time.monotonic() if start is None else start
        self._middle, self._end = start + seconds / 2, start + seconds
        self._seconds_for: dict[str, float] = {}

    @contextmanager
    def timing(self, work: str) -> Iterator[None]:
        """Measure the block, and from then on keep time free for that kind of `work`."""
        started = time.monotonic()
        yield
        self._seconds_for[work] = time.monotonic() - started

    def wants_timing(self, work: str) -> bool:
        """Tell whether half of the wall time is over, and this `work` was not yet timed."""
        return work not in self._seconds_for and time.monotonic() > self._middle

    def has_time_for(self, *work: str) -> bool:
        """Tell whether all these kinds of `work` can still be done in time."""
        needed = sum(self._seconds_for.get(each, 0.0) for each in work)
        return time.monotonic() + _GROWTH * needed + _MARGIN < self._end
