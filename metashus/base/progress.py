"""Shows the progress of long tasks, such as runs and studies.

In a terminal or a notebook, a bar appears after one second. Anywhere else, such as in a job's log,
a line is written now and then. Both go to the standard error stream.
"""

import math
import os
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from metashus.base import checks
from metashus.base.wall_time import span_in_words

#: It sets the seconds between lines. 0 turns the lines and the bar off.
VARIABLE = "METASHUS_PROGRESS"
#: By default, the wait for the next line doubles from the first of these seconds to the second.
#: So a new job shows soon that it runs, and a day's log has some hundred lines.
_FIRST_WAIT, _LONGEST_WAIT = 10.0, 300.0
#: By default, the wait is at least this many times as long as it took to make the last line.
_WAIT_OVER_COST = 50
#: A function that returns more words for a line. It is called only when a line is written.
Detail = Callable[[], str]


def to_digits(number: float, digits: int) -> str:
    """Return a number to some significant digits, with no exponent unless it is extreme."""
    return f"{float(f'{number:.{digits}g}'):,.12g}"


@dataclass(frozen=True)
class Counter:
    """Puts into words the progress of a task that counts some `unit`, such as replicas."""

    unit: str

    def amount(self, done: int, total: int | None) -> str:
        """Return how much is done, such as "5 of 20 replicas"."""
        return f"{done:,}{'' if total is None else f' of {total:,}'} {self.unit}s"

    def speed(self, per_second: float) -> str:
        """Return a speed, to three digits."""
        unit, number = ("s", per_second) if per_second >= 1 else ("h", 3600 * per_second)
        return f"{to_digits(number, 3)} {self.unit}s/{unit}"

    def summary(self, done: int, total: int | None, per_second: float) -> str:
        """Return the amount, its share, the speed and the time left, as far as they are known."""
        parts = [self.amount(done, total) + (f" ({100 * done // total}%)" if total else "")]
        if per_second > 0:
            parts.append(self.speed(per_second))
            if total is not None and done < total:
                parts.append(f"{span_in_words((total - done) / per_second)} left")
        return ", ".join(parts)


def _chosen_wait() -> float | None:
    text = os.environ.get(VARIABLE, "").strip()
    return checks.within(VARIABLE, text, 0, math.inf) if text else None


class Progress:
    """A context manager that counts the work of a task, from `done` up to `total`.

    `total` is None if it is not known. A `hidden` one shows nothing.
    """

    def __init__(
        self, total: int | None, counter: Counter, done: int = 0, hidden: bool = False
    ) -> None:
        self._total, self._counter, self._done = total, counter, done
        self._chosen_wait, self._wait = _chosen_wait(), _FIRST_WAIT
        self._due = time.monotonic() + (self._chosen_wait or self._wait)
        self._since, self._done_before = time.monotonic(), done
        self._per_second, self._lock = 0.0, threading.Lock()
        self._bar: Any = None
        if hidden or self._chosen_wait == 0 or sys.stderr is None:
            self._due = math.inf
        elif "ipykernel" in sys.modules or sys.stderr.isatty():
            from tqdm import tqdm  # It is slow to import.

            is_large = total is None or total > 9999  # Such counts are abbreviated, as in "2.5M".
            options = {"unit": counter.unit, "unit_scale": is_large, "delay": 1, "leave": False}
            self._bar, self._due = tqdm(total=total, initial=done, **options), math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def per_second(self) -> float:
        """The mean speed so far, or 0 if it is not known yet."""
        return self._per_second

    def restart_after(self, count: int) -> None:
        """Count more units as done, and measure the speed only from now on.

        The next line waits until there is a speed to show.
        """
        with self._lock:
            if self._bar is not None:
                self._bar.update(count)
            self._done += count
            self._since, self._done_before = time.monotonic(), self._done
            self._due = max(self._due, self._since + min(self._chosen_wait or 1.0, 1.0))

    def update(self, count: int, detail: Detail | None = None) -> None:
        """Count more units as done, and write a line if one is due. Any thread may call this."""
        with self._lock:
            now, self._done = time.monotonic(), self._done + count
            if count and now > self._since:
                self._per_second = (self._done - self._done_before) / (now - self._since)
            if self._bar is not None:
                self._bar.update(count)
            if now >= self._due:
                self._write_line(now, detail)

    def _write_line(self, started: float, detail: Detail | None) -> None:
        summary = self._counter.summary(self._done, self._total, self._per_second)
        line = ", ".join(filter(None, [summary, detail and detail()]))
        try:
            print(f"metashus {time.strftime('%H:%M:%S')}  {line}", file=sys.stderr, flush=True)
        except OSError:  # A closed pipe or a full log must not end a run.
            self._due = math.inf
            return
        now, self._wait = time.monotonic(), min(2 * self._wait, _LONGEST_WAIT)
        self._due = now + (self._chosen_wait or max(self._wait, _WAIT_OVER_COST * (now - started)))
