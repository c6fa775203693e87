"""Measures how the mean exit time grows with the inverse temperature β, and fits its slope.

A *ladder* is a series of increasing β for one method, and a *rung* is the result at one β. The same
rule sets the range of every fit. Rungs are added until the next would exceed the budget of steps or
the largest β. The slope is fitted to the last few rungs, because the paper's laws hold in the limit
of large β. `experiments` defines the ladders.
"""

import math
import threading
import zlib
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from metashus.base.progress import Counter, Progress
from metashus.base.text import stored_json, write_stored_json
from metashus.drivers.parallel import on_threads, thread_count
from metashus.drivers.replicas import many_exit_times
from metashus.drivers.simulation import Simulation
from metashus.estimators.estimate import Estimate
from metashus.methods import Method

#: The number of rungs in a fit. Fewer stay closer to the limit of large β, and more give a smaller
#: error. The value is empirical.
_FITTED_RUNGS = 4
#: The largest β. It ends the ladders whose exit times grow too slowly to reach the budget.
_MAX_BETA = 256
_FORMAT_VERSION = 1
#: A replica is stopped after this many times the budget. Some replicas take twenty times the mean.
_CENSORING_FACTOR = 100


class Rung(NamedTuple):
    """The mean exit step at one β. It is a lower bound if any replicas were `censored`."""

    beta: float
    mean: float
    error: float
    censored: int


@dataclass
class Ladder:
    """The mean exit steps of one method at a series of increasing β.

    Attributes
    ----------
    label, parameter
        The ladder's name, and the x value at which its slope is plotted.
    build, until
        ``build(method, beta, seed=seed)`` returns the simulation. `until` is its exit condition.
    power_law
        Whether the slope is that of ln t against ln β. Otherwise it is against β.
    predicted
        The slope that the theory predicts. It also sets the spacing of the rungs.
    paper
        The slope that the paper reports.
    budget
        The largest mean exit step to aim for.
    replicas
        The number of exit times in each mean.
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
        """Return the β of the next rung, or None if the ladder is complete."""
        if len(self.rungs) > 1:
            before, last = self.rungs[-2:]
            if last.censored or last.mean * max(last.mean / before.mean, 1) > self.budget:
                return None
        # With the predicted slope, each rung takes 2^1.25 = 2.4 times as long as the one before.
        rise = len(self.rungs) * 1.25 * math.log(2) / self.predicted
        beta = round(2 * math.exp(rise) if self.power_law else 2 + rise, 6)
        return beta if beta <= _MAX_BETA else None

    @property
    def fitted(self) -> list[Rung]:
        """The rungs that the slope is fitted to."""
        return [rung for rung in self.rungs if not rung.censored][-_FITTED_RUNGS:]

    def fit(self) -> tuple[Estimate, np.ndarray]:
        """Return the slope, and the exit steps that the fitted line gives at the `fitted` rungs.

        If the reduced χ² of the fit is above 1, the slope's variance is multiplied by it.
        """
        beta, mean, error, _ = np.array(self.fitted).T
        x, y, weights = np.log(beta) if self.power_law else beta, np.log(mean), mean / error
        line, covariance = np.polyfit(x, y, 1, w=weights, cov="unscaled")
        reduced_chi2 = np.sum(((np.polyval(line, x) - y) * weights) ** 2) / max(len(x) - 2, 1)
        slope = Estimate(float(line[0]), math.sqrt(covariance[0, 0] * max(reduced_chi2, 1)))
        return slope, np.exp(np.polyval(line, x))


def _upgrade_key(key: str) -> str:
    """Add to a key from version 0.1.0 the settings that `SHUS` did not have in that version."""
    return key.replace("log_theta0=None)", "log_theta0=None, damp_above=1.0, tempering='center')")


def _read_points(path: Path) -> dict[str, Any]:
    """Return the stored rungs, as (mean, error, censored) by a key that names their settings."""
    if not path.exists():
        return {}
    with stored_json(path, _FORMAT_VERSION, "Restore it, or choose another folder") as data:
        return {_upgrade_key(key): point for key, point in data["points"].items()}


def climb(ladders: Sequence[Ladder], path: Path, threads: Any, executor: Any) -> None:
    """Compute the rungs of all ladders, and store each finished rung in the JSON file `path`.

    Rungs that are already in that file are reused. The ladders run in parallel, so a slow replica
    delays only its own ladder.
    """
    points, saving, stop = _read_points(path), threading.Lock(), threading.Event()
    threads = thread_count(threads, executor)
    threads_each = None if executor else math.ceil(threads / len(ladders))

    def fill(ladder: Ladder) -> None:
        while beta := ladder.next_beta():
            # The key also sets the seed, so a setting that the paper leaves out is not part of it.
            method = repr(ladder.method).replace(", rho=None", "")
            key = f"{ladder.until}|{method}|beta={beta}|{ladder.replicas}"
            if key not in points:
                sim = ladder.build(ladder.method, beta, seed=zlib.crc32(key.encode()))
                limit = int(_CENSORING_FACTOR * ladder.budget)
                (times,) = many_exit_times(
                    [sim], ladder.until, ladder.replicas, [limit], threads_each, executor, stop
                )
                with saving:
                    points[key] = [*astuple(times.lower_bound), int(times.censored.sum())]
                    stored = {"format_version": _FORMAT_VERSION, "points": points}
                    write_stored_json(path, stored)
            ladder.rungs.append(Rung(beta, *points[key]))
        bar.update(1)

    with Progress(len(ladders), Counter("curve")) as bar:
        longest_first = sorted(ladders, key=lambda ladder: -ladder.budget)
        tasks = [partial(fill, ladder) for ladder in longest_first]
        on_threads(tasks, len(ladders) if executor else threads, stop)
