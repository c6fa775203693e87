"""The free energy that a bias has learned, and its error.

The functions here work with flat tables of ln θ, which is −F/kT. The error is a list of deviations:
independent changes of the table, whose effects add in quadrature. `Surface` explains them. For
the time average of a bias that grows by deposits it has three parts:

1. Noise, from the slow fluctuations of the bias.
2. A share of the gap to the reweighted histogram, which shows that the walker lags behind the bias.
3. With hills, ripples that are finer than the hills.

The constants were calibrated with benchmarks/honesty.py, on problems with exact answers.
"""

import math

import numpy as np

from metashus.base.grid import Grid
from metashus.estimators.batches import UNDERFLOW, histogram_deviations
from metashus.estimators.history import BiasHistory
from metashus.estimators.surface import RELEVANT_HEIGHT, Surface

#: The noise is found from this many of the slowest cosine modes. They play the role of batches.
_MODES = 8
#: If ln S grows by less than this after the transient, the bias is frozen and shows no noise.
FROZEN = 0.05
#: If ln S grows by more than this, under 2% of the last θ̃ dates from before that growth.
RESPONSIVE = 4.0
#: In kT. With an RMS gap to the histogram below this, the walker keeps up with the bias.
_SMALL_GAP = 0.1
#: In kT. At this gap to the histogram, `lag_share` is half of its largest value.
_LARGE_GAP = 3.0
#: In kT. A cell gets this error if it has too few visits to check the bias against the histogram.
UNCHECKED_ERROR = 3.0
#: Visits are compared over these multiples of σ: a finer scale than a hill, and a coarser one.
_FINE, _COARSE = 1 / 3, 1.5


def averaged_log_theta(history: BiasHistory, span: slice) -> np.ndarray:
    """Return ln θ averaged over some blocks, corrected for interpolated strata."""
    correction = history.interpolation_correction(span)
    return history.average(span) + (0.0 if correction is None else correction)


def bias_surface(
    history: BiasHistory, first: int, averaged: bool, grid: Grid, unit: str
) -> Surface:
    """Return F from the bias `averaged` over the blocks from `first` on, or from the last bias.

    `grid` is the history's own, with any labels that the run has shown.
    """
    span, kT = slice(first, None), history.form.kT
    log_theta = averaged_log_theta(history, span)
    growth = history.log_sums[-1] - history.log_sums[first]
    if history.form.learning.is_running_sum and history.has_known_limit and growth >= FROZEN:
        rows = _errors_of_average(history, first, log_theta)
    else:
        rows = _distance_from_histogram(history, span, log_theta)
    if rows and not averaged:
        rows.append(history.last - log_theta)
    values = np.where(history.visited, -kT * (log_theta if averaged else history.last), np.inf)
    return Surface(grid, values, kT, -kT * np.array(rows) if rows else None, unit)


def _errors_of_average(history: BiasHistory, first: int, log_theta: np.ndarray) -> list[np.ndarray]:
    """Return the three parts of the error, or nothing if there are too few blocks."""
    span = slice(first, None)
    gap = gap_to_histogram(history, span, log_theta)
    if not (rows := _noise(history, first, gap)):
        return []
    # Without the correction for interpolated strata, the gap is a real error of the bias.
    is_corrected = history.interpolation_correction(span) is not None
    rows.append(gap * lag_share(gap) if is_corrected else gap)
    if history.form.sigmas is not None:
        rows.append(_ripples(history, span, log_theta))
    return rows


def _noise(history: BiasHistory, first: int, gap: np.ndarray) -> list[np.ndarray]:
    """Return the deviations of the time average of ln θ, from its slowest cosine modes.

    θ̃ is a running sum, so each block of ln θ repeats a share φ = S_before/S of the block before it.
    Successive blocks are therefore correlated, and their scatter understates the error. What is new
    in a block, (ln θ − φ·ln θ_before)/(1 − φ), is free of that correlation, so it is used instead.

    There is one exception. A walker that lags behind the bias is pushed back and forth, which makes
    the new parts scatter widely although they cancel in the mean. So the larger the `gap` to the
    histogram, the more the plain blocks are used.
    """
    span, count = slice(first, None), len(history) - first
    modes, average = min(_MODES, count - 1), history.average(span)
    if modes < 3:
        return []
    repeated = np.r_[0.0, np.exp(-np.maximum(np.diff(history.log_sums), 1e-9))]
    # A walker that is stuck adds almost nothing to S. Dividing by that would magnify pure noise.
    new_shares = np.maximum(1 - repeated, 0.5 * np.median(1 - repeated[span]))[:, None]
    plain = history.log_theta - average
    new = (plain - repeated[:, None] * np.roll(plain, 1, axis=0)) / new_shares
    cosines = np.cos(math.pi * np.outer(np.arange(1, modes + 1), np.arange(count) + 0.5) / count)
    # Dividing by modes − 2, and not by modes, gives the spread of Student's distribution.
    cosines *= math.sqrt(2 / (modes - 2)) / count
    low = history.visited & (
        average >= average[history.visited].max(initial=-np.inf) - RELEVANT_HEIGHT
    )
    keeps_up = 1 / (1 + np.var(gap[low]) / _SMALL_GAP**2) if low.any() else 1.0
    # A bias that grows little is strongly correlated, so it needs the new parts in any case.
    responds_slowly = RESPONSIVE / (history.log_sums[-1] - history.log_sums[first])
    share = min(max(keeps_up, responds_slowly), 1)
    return list(cosines @ (plain + share * (new - plain))[span])


def gap_to_histogram(history: BiasHistory, span: slice, log_theta: np.ndarray) -> np.ndarray:
    """Return `log_theta` minus that of the histogram.

    Its mean under θ is 0. Unknown cells are 0.
    """
    excess = history.excess_visits(span, log_theta, _COARSE)
    known = np.isfinite(excess) & history.visited
    if not known.any():
        return np.zeros(len(log_theta))
    usual = np.average(excess[known], weights=np.exp(log_theta[known] - log_theta[known].max()))
    return np.where(known, usual - excess, 0.0)


def lag_share(gap: np.ndarray) -> np.ndarray:
    """Return the share of a gap to the histogram that counts as an error of the averaged bias.

    The weights suppose that the walker keeps up with the bias, so the histogram fails first when it
    does not. A gap of 1 kT is then nearly all the histogram's error. Behind a hidden barrier the
    gap grows to several kT, and the truth lies about half-way between the two.
    """
    return 0.55 * gap**2 / (gap**2 + _LARGE_GAP**2)


def _ripples(history: BiasHistory, span: slice, log_theta: np.ndarray) -> np.ndarray:
    """Return the error that hills leave on scales finer than their own width.

    Later hills hardly correct such ripples, so they stay the same over time and do not show as
    noise. They do show in the visits, as structure on a fine scale that is absent on a coarse one.
    """
    fine, coarse = (history.excess_visits(span, log_theta, width) for width in (_FINE, _COARSE))
    most = UNCHECKED_ERROR
    return np.clip(np.nan_to_num(fine - coarse, nan=-most), -most, most)


def _distance_from_histogram(
    history: BiasHistory, span: slice, log_theta: np.ndarray
) -> list[np.ndarray]:
    """Return the histogram's own deviations, and the distance of the estimate from the histogram.

    No more can be said of an estimate that is frozen, that its method sets in its own way, or whose
    limit is not known.
    """
    histograms = history.batches(span)
    total = histograms.sum(axis=0)
    deviations = histogram_deviations(histograms) if total.any() else None
    if deviations is None:
        return []
    is_seen = total > UNDERFLOW
    distance = log_theta - np.log(np.where(is_seen, total, 1.0) / history.grid.volumes.ravel())
    distance -= np.average(distance[is_seen], weights=total[is_seen]) if is_seen.any() else 0.0
    return [*np.where(is_seen, deviations, 0.0), np.where(is_seen, distance, UNCHECKED_ERROR)]
