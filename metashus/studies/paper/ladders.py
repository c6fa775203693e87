"""Exit times on ladders of rising β, and the slopes fitted to them.

One rule sets every fitting range. A ladder climbs until its next rung would cost more than the
budget or pass `COLDEST`. The slope is fitted to its last `FITTED` rungs: the coldest within reach,
since every law here is a limit for large β.
"""

import json
import math
import threading
import zlib
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from metashus.base.progress import progress
from metashus.base.text import stored_json, write_text
from metashus.drivers.parallel import on_threads, thread_count
from metashus.drivers.replicas import many_exit_times
from metashus.drivers.simulation import Simulation
from metashus.estimators.estimate import Estimate
from metashus.methods import Method

FITTED = 4
COLDEST = 256
_FORMAT_VERSION = 1
#: A replica is cut off at this many times the budget for a mean. Some take twenty times the mean.
_CENSOR = 100


class Rung(NamedTuple):
    """The mean exit step at one β. If any replica was `censored`, it is a lower bound."""

    beta: float
    mean: float
    error: float
    censored: int


@dataclass
class Ladder:
    """One curve of exit times.

    Attributes
    ----------
    build, until
        ``build(method, beta, seed)`` gives the simulation, and `until` its exit.
    power_law
        Whether the slope is that of ln t in ln β, not in β.
    predicted, paper
        The slope that the theory predicts, which also spaces the rungs, and the paper's.
    budget
        The largest mean exit step to aim for.
    replicas
        The exits in each mean.
    """

    label: str
    parameter: float
    method: Method
    build: Callable[..., Simulation]
    until: str
    power_law: bool
    predicted: float
    paper: float
    budget: float
    replicas: int
    rungs: list[Rung] = field(default_factory=list)

    def next_beta(self) -> float | None:
        """Return the next β, or None at the top. In theory each rung takes 2.4 times longer."""
        if len(self.rungs) > 1:
            before, last = self.rungs[-2:]
            if last.censored or last.mean * max(last.mean / before.mean, 1) > self.budget:
                return None
        rise = len(self.rungs) * 1.25 * math.log(2) / self.predicted
        beta = round(2 * math.exp(rise) if self.power_law else 2 + rise, 6)
        return beta if beta <= COLDEST else None

    @property
    def fitted(self) -> list[Rung]:
        """The rungs that the slope is fitted to."""
        return [rung for rung in self.rungs if not rung.censored][-FITTED:]

    def fit(self) -> tuple[Estimate, np.ndarray]:
        """Return the slope, and the fitted exit steps at those rungs.

        Where the points stray from a line by more than their errors, the slope's error grows too.
        """
        beta, mean, error, _ = np.array(self.fitted).T
        x, y, weights = np.log(beta) if self.power_law else beta, np.log(mean), mean / error
        line, covariance = np.polyfit(x, y, 1, w=weights, cov="unscaled")
        misfit = np.sum(((np.polyval(line, x) - y) * weights) ** 2) / max(len(x) - 2, 1)
        slope = Estimate(float(line[0]), math.sqrt(covariance[0, 0] * max(misfit, 1)))
        return slope, np.exp(np.polyval(line, x))


def _present_key(key: str) -> str:
    """Return a point's key with the settings that `SHUS` did not have in version 0.1.0."""
    return key.replace("log_theta0=None)", "log_theta0=None, damp_above=1.0, tempering='center')")


def _read_points(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    with stored_json(path, _FORMAT_VERSION, "Delete it to compute the points again") as data:
        return {_present_key(key): point for key, point in data["points"].items()}


def climb(ladders: Sequence[Ladder], path: Path, threads: Any, executor: Any) -> None:
    """Fill the ladders, side by side. Each finished point is kept in `path`.

    A point's last replicas hold up its own ladder only.
    """
    points, saving, stop = _read_points(path), threading.Lock(), threading.Event()
    threads = thread_count(threads, executor)
    share = None if executor else math.ceil(threads / len(ladders))

    def fill(ladder: Ladder) -> None:
        while beta := ladder.next_beta():
            key = f"{ladder.until}|{ladder.method!r}|beta={beta}|{ladder.replicas}"
            if key not in points:
                sim = ladder.build(ladder.method, beta, zlib.crc32(key.encode()))
                limit = int(_CENSOR * ladder.budget)
                (times,) = many_exit_times(
                    [sim], ladder.until, ladder.replicas, [limit], share, executor, stop
                )
                with saving:
                    points[key] = [*astuple(times.lower_bound), int(times.censored.sum())]
                    write_text(
                        path, json.dumps({"format_version": _FORMAT_VERSION, "points": points})
                    )
            ladder.rungs.append(Rung(beta, *points[key]))
        bar.update(1)

    with progress(len(ladders), "curve") as bar:
        longest_first = sorted(ladders, key=lambda ladder: -ladder.budget)
        on_threads(
            [partial(fill, ladder) for ladder in longest_first],
            len(ladders) if executor else threads,
            stop,
        )
