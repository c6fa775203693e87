"""One free energy from independent replicas.

Their spread cannot show an error that they all share. But the averaged bias and the histogram must
agree in the long run, and each must stop changing. So a share of the gap between the two, and the
drift that both show, are added to the spread in quadrature: a Type B uncertainty, in the words of
the Guide to the Expression of Uncertainty in Measurement (JCGM 100:2008).
"""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.errors import warn
from metashus.base.logs import log_normalised
from metashus.estimators.analysis import Analysis
from metashus.estimators.batches import UNDERFLOW, from_histograms
from metashus.estimators.from_bias import averaged_log_theta
from metashus.estimators.surface import RELEVANT, Surface

#: The share of the gap between two estimates that is one error, so that three errors span it.
_SHARE = 1 / 3
#: A warning is due when replicas may share a shift of this many kT.
_LARGE_SHIFT = 0.3


def usual_estimator(runs: Sequence[Analysis], asked: str | None = None, along: Any = None) -> str:
    """Return the estimator that was asked for, or else the default of most of the runs."""
    return statistics.mode(run.estimator(asked, along) for run in runs)


def pooled(runs: Sequence[Analysis], estimator: str | None = None, along: Any = None) -> Surface:
    """Return the sum of the histograms, or the mean of the estimates that know each cell."""
    if len(runs) == 1:
        return runs[0].surface(estimator, along)
    kT, estimator = runs[0].samples.kT, usual_estimator(runs, estimator, along)
    grids, histograms = zip(*(run.histograms(along) for run in runs), strict=True)
    totals = np.array([batches.sum(axis=0) for batches in histograms])
    if estimator == "reweight":
        _warn_of_gaps(totals > 0, totals.sum(axis=0))
        surface = from_histograms(grids[0], totals, kT, runs[0].unit, independent=True)
    else:
        surface = _mean_bias(runs, estimator)
    if surface.deviations is not None:
        shifts = _shared_shifts(surface, runs, histograms, along is None and bool(runs[0].history))
        _add_shared(surface, np.array(shifts), kT)
    beyond = [run.beyond for run in runs] if along is None else 1 - totals.sum(axis=1)
    surface.beyond = float(np.mean(beyond))
    return surface


def _mean_bias(runs: Sequence[Analysis], estimator: str) -> Surface:
    kT, seeing = runs[0].samples.kT, [run for run in runs if run.blocks.visited.any()]
    if len(seeing) < 2:
        return (seeing or runs)[0].surface(estimator)
    averaged = estimator == "average"
    visited = np.array([run.blocks.visited for run in seeing])
    tables = [
        averaged_log_theta(r.history, r.after_transient) if averaged else r.history.last
        for r in seeing
    ]
    logs = log_normalised(np.where(visited, tables, -np.inf))[0]
    mass = np.exp(logs).sum(axis=0) * runs[0].grid.volumes.ravel()
    _warn_of_gaps(np.array([run.blocks.visited for run in runs]), mass)
    counts = visited.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(visited, logs, 0.0).sum(axis=0) / counts
        deviations = np.where(visited, logs - mean, 0.0) / np.sqrt(counts * (counts - 1))
    values = np.where(counts > 1, -kT * mean, np.inf)  # One replica alone gives no spread.
    return Surface(runs[0].grid, values, kT, -kT * deviations, runs[0].unit)


def _shared_shifts(
    surface: Surface, runs: Sequence[Analysis], histograms: Sequence[np.ndarray], has_bias: bool
) -> list[np.ndarray]:
    """Return the errors that the replicas may share, flat and in kT.

    With no estimate from the bias, all that is left is the distance of the histogram from its own
    second half, which is half its drift.
    """
    halves = np.sum([[h.sum(axis=0) for h in np.split(b, [len(b) // 2])] for b in histograms], 0)
    densities = np.where(halves > UNDERFLOW, halves, np.nan) / surface.grid.volumes.ravel()
    early, late = np.log(densities)
    drift = _centred(surface, late - early)
    if not has_bias:
        return [drift / 2]
    spans = zip(*((run.after_transient, *run.halves) for run in runs), strict=True)
    whole, first, second = (_log_bias(runs, span) for span in spans)
    of_bias = _centred(surface, second - first)
    smaller = np.where(np.abs(of_bias) < np.abs(drift), of_bias, drift)
    return [_SHARE * _centred(surface, whole - late), smaller]


def _log_bias(runs: Sequence[Analysis], spans: Sequence[slice]) -> np.ndarray:
    """Return the mean of ln θ over the runs that visited each cell, or NaN where none did."""
    total, counts = np.zeros((2, runs[0].grid.size))
    for run, span in zip(runs, spans, strict=True):
        if (visited := run.blocks.visited).any() and span.start != span.stop:
            total[visited] += log_normalised(averaged_log_theta(run.history, span)[visited])[0]
            counts += visited
    return total / np.where(counts > 0, counts, np.nan)


def _centred(surface: Surface, change: np.ndarray) -> np.ndarray:
    """Return a flat change less its mean over the probability, and 0 where it is not known."""
    known = np.isfinite(change) & surface.visited.ravel()
    weights = surface.probabilities.ravel()[known]
    mean = change[known] @ weights / max(weights.sum(), UNDERFLOW)
    return np.where(known, change - mean, 0.0)


def _add_shared(surface: Surface, shifts: np.ndarray, kT: float) -> None:
    assert surface.deviations is not None
    shifts = shifts.reshape(-1, *surface.grid.shape)
    surface.deviations = np.concatenate([surface.deviations, kT * shifts])
    sizes = np.abs(shifts).max(axis=0)
    may_matter = surface.values / kT - sizes < RELEVANT
    if (size := sizes[may_matter].max()) > _LARGE_SHIFT:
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
