"""One free energy from independent replicas.

Its errors come from their spread, and from the signs of a shift that they all share.
"""

import contextlib
import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, warn
from metashus.base.logs import log_normalised
from metashus.estimators.analysis import Analysis
from metashus.estimators.basins import find_basins
from metashus.estimators.batches import UNDERFLOW, from_histograms
from metashus.estimators.from_bias import hysteresis_share, mean_logs
from metashus.estimators.surface import RELEVANT, Surface

#: The share of even a small gap to the histogram that may be the averaged bias's. One run's noise
#: hides that much, but that of many does not.
_LEAST_SHARE = 0.2
#: The replicas whose own error bars are looked at.
_SAMPLED = 8
#: A warning is due when replicas may share a shift of this many kT.
_LARGE_SHIFT = 0.3
#: A replica that never came to a basin counts as giving it this share of the mean weight.
_NO_WEIGHT = 1e-3


def usual_estimator(runs: Sequence[Analysis], asked: str | None = None, along: Any = None) -> str:
    """Return the estimator that was asked for, or else the default of most of the runs."""
    return statistics.mode(run.estimator(asked, along) for run in runs)


def pooled(runs: Sequence[Analysis], estimator: str | None = None, along: Any = None) -> Surface:
    """Return the sum of the histograms, or the mean of the estimates that know each cell."""
    if len(runs) == 1:
        return runs[0].surface(estimator, along)
    description, estimator = runs[0].description, usual_estimator(runs, estimator, along)
    if estimator == "reweight":
        found = [run.histograms(along) for run in runs]
        totals = np.array([histograms.sum(axis=0) for _, histograms in found])
        _warn_of_gaps(totals > 0, totals.sum(axis=0))
        kT, unit = description.kT, description.energy_unit
        surface = from_histograms(found[0][0], totals, kT, unit, independent=True)
        halves = [np.sum([h[: len(h) // 2].sum(axis=0) for _, h in found], axis=0)]
        halves.append(totals.sum(axis=0) - halves[0])
        both = np.minimum(*halves) > UNDERFLOW
        drift = np.log(np.where(both, halves[1], 1.0) / np.where(both, halves[0], 1.0))
    else:
        surface, drift = _mean_bias(runs, estimator), _mean(runs, _drift)
    if surface.deviations is not None:
        shifts = [_beyond_noise(surface, drift, description.kT)]
        if along is None and description.deposits and estimator != "reweight":
            surface.deviations *= _widening(runs, surface)
        if along is None and description.deposits:
            shifts.append(_hysteresis(runs, estimator))
        if along is None and description.learns and estimator == "reweight":
            shifts += _of_normalising(surface, totals)
        _add_shared(surface, description.kT * np.array(shifts), description.kT)
    beyond = [run.beyond for run in runs] if along is None else 1 - totals.sum(axis=1)
    surface.beyond = float(np.mean(beyond))
    return surface


def _mean_bias(runs: Sequence[Analysis], estimator: str) -> Surface:
    description = runs[0].description
    kT, seeing = description.kT, [run for run in runs if run.history.visited.any()]
    if len(seeing) < 2:
        return (seeing or runs)[0].surface(estimator)
    averaged = estimator == "average"
    visited = np.array([run.history.visited for run in seeing])
    tables = [
        mean_logs(r.history, r.after_transient) if averaged else r.history.last for r in seeing
    ]
    logs = log_normalised(np.where(visited, tables, -np.inf))[0]
    mass = np.exp(logs).sum(axis=0) * description.grid.volumes.ravel()
    _warn_of_gaps(np.array([run.history.visited for run in runs]), mass)
    _warn_of_drift(runs)
    counts = visited.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(visited, logs, 0.0).sum(axis=0) / counts
        deviations = np.where(visited, logs - mean, 0.0) / np.sqrt(counts * (counts - 1))
    values = np.where(counts > 1, -kT * mean, np.inf)  # One replica alone gives no spread.
    return Surface(description.grid, values, kT, -kT * deviations, description.energy_unit)


def _widening(runs: Sequence[Analysis], surface: Surface) -> float:
    """Return the factor on the spread that allows for the bias of the logarithm of a noisy number.

    A run that is uncertain by σ, in kT, is also off by about σ²/2, and so are all its like. The
    factor at most undoes the pooling.
    """
    kT = runs[0].description.kT
    low, typical = surface.values < RELEVANT * kT, []
    for run in runs[:_SAMPLED]:
        with contextlib.suppress(SettingError):  # It has never been within the bounds.
            errors = run.surface("average").error[low] / kT
            typical += [np.nanpercentile(errors, 90)] if np.isfinite(errors).any() else []
    spread = np.percentile(surface.error[low], 90) / kT
    if not (typical and spread > 0):
        return 1.0
    return min(math.hypot(1, np.median(typical) ** 2 / 2 / spread), math.sqrt(len(runs)))


def _of_normalising(surface: Surface, totals: np.ndarray) -> list[np.ndarray]:
    """Return for each basin the shift, in kT, that comes of scaling each run's histogram to one.

    Where the logarithm of its weight scatters by σ, that is about σ²/2, and at most σ is taken.
    """
    shifts = []
    for basin in find_basins(surface):
        weights = totals @ basin.region.ravel()
        logs = np.log(np.maximum(weights, _NO_WEIGHT * weights.mean()))
        scatter = np.ptp(np.percentile(logs, [16, 84])) / 2
        shifts.append(min(scatter**2 / 2, scatter) * basin.region.ravel())
    return shifts


def _mean(runs: Sequence[Analysis], measure: Any) -> np.ndarray:
    """Return the mean of a flat table over the runs that visited each cell."""
    total = sum(np.where(run.history.visited, measure(run), 0.0) for run in runs)
    return total / np.maximum(sum(run.history.visited for run in runs), 1)


def _drift(run: Analysis) -> np.ndarray:
    early, late = run.halves
    if early.start == early.stop:
        return np.zeros(run.description.grid.size)
    return run.history.average(late) - run.history.average(early)


def _hysteresis(runs: Sequence[Analysis], estimator: str) -> np.ndarray:
    """Return the part of the mean gap between the estimators that may be this one's error."""
    gap = _mean(runs, Analysis.gap)
    if estimator != "reweight":
        return gap * (_LEAST_SHARE + hysteresis_share(gap))
    return gap * (usual_estimator(runs) != "reweight")  # If not, it is the bias that lags.


def _centred(surface: Surface, rows: np.ndarray, kT: float) -> np.ndarray:
    """Return flat changes of F as changes of −kT·ln(probability), where the surface matters."""
    rows = rows.reshape(-1, surface.grid.size)
    rows = rows - (rows @ surface.probabilities.ravel())[:, None]
    return rows[:, surface.values.ravel() < RELEVANT * kT]


def _beyond_noise(surface: Surface, drift: np.ndarray, kT: float) -> np.ndarray:
    """Return what is left of the drift between the halves, past three times its noise.

    An error that fades as 1/t is about as large in the mean as this drift.
    """
    assert surface.deviations is not None
    noise = 4 * np.sum(_centred(surface, surface.deviations, kT) ** 2) / kT**2
    size = np.sum(_centred(surface, drift, kT) ** 2)
    return drift * math.sqrt(1 - 9 * noise / size) if size > 9 * noise else 0 * drift


def _add_shared(surface: Surface, shifts: np.ndarray, kT: float) -> None:
    assert surface.deviations is not None
    shifts = np.where(surface.visited, shifts.reshape(-1, *surface.grid.shape), 0.0)
    surface.deviations = np.concatenate([surface.deviations, shifts])
    if (size := np.abs(_centred(surface, shifts, kT)).max() / kT) > _LARGE_SHIFT:
        warn(
            f"The replicas may all be off the same way, by up to {size:.2g} kT. That is in the "
            "error bars, and more replicas will not shrink it. verdict() says what will."
        )


def _warn_of_gaps(visited: np.ndarray, mass: np.ndarray) -> None:
    if partial := int(np.sum(~visited @ mass > 0.05 * mass.sum())):
        warn(
            f"{partial} of {len(visited)} replicas never visited regions that others found "
            "important. The pooled free energy is not converged: run for longer."
        )


def _warn_of_drift(runs: Sequence[Analysis]) -> None:
    """The spread cannot show an error that all replicas share, but its decay over time can.

    Differences between neighbouring cells are tested, since they are far less noisy than F.
    """
    from scipy import stats

    history = runs[0].history
    first = history.first_block(int(np.median([run.transient for run in runs])))
    middle = history.halfway(first)
    seen = np.all([run.history.visited for run in runs], axis=0)
    if len(runs) < 8 or middle == first or seen.sum() < 2:
        return
    logs = [run.history.log_theta[:, seen] for run in runs]
    changes = np.array([x[middle:].mean(axis=0) - x[first:middle].mean(axis=0) for x in logs])
    weights = np.exp((1 - runs[0].description.a) * np.mean([x[-1] for x in logs], axis=0))
    drift = math.sqrt(np.cov(changes.mean(axis=0), aweights=weights, ddof=0))
    if drift > 0.04 and stats.ttest_1samp(np.diff(changes), 0).pvalue.min() < 0.01 / seen.sum():
        warn(
            f"All replicas still drift the same way, by {drift:.2g} kT between the halves of the "
            "run, so they share an error that their spread does not show. Run for longer, or "
            "with alpha < 1 set switch_at."
        )
