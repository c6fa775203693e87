"""Errors of reweighted estimates, by the method of batch means.

Samples that are close in time are correlated, but long batches of them are nearly independent. So
the error of an estimate follows from how it changes when one batch is left out (the jackknife). For
a whole histogram, that change is taken to first order.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from metashus.base.grid import Grid
from metashus.estimators.estimate import Estimate
from metashus.estimators.surface import Surface
from metashus.record.samples import Samples

#: Fewer batches are longer, and so less correlated, but give a noisier error. Schmeiser (Operations
#: Research 30, 556, 1982) recommends 10 to 30.
BATCHES = 10
#: The spread of fewer walkers than this gives too noisy an error.
_MIN_WALKERS = 8
#: A cell of a histogram with less weight than this holds only weights that underflowed.
UNDERFLOW = 1e-280


def batch_starts(count: int) -> np.ndarray:
    """Return where each of up to `BATCHES` consecutive batches of `count` items starts."""
    batches = min(BATCHES, count)
    return np.arange(batches) * count // max(batches, 1)


def groupings(runs: Sequence[Samples]) -> list[np.ndarray]:
    """Return one or two ways to put the samples of some runs in nearly independent groups.

    The groups are the batches of one run, or else the runs. Two or three runs are too few for an
    error, so those are cut in halves. A run with many walkers is also grouped by walker. That shows
    a motion that is slower than a batch, while the batches show a drift that all walkers share.
    """
    lengths = np.array([len(run) for run in runs])
    starts = batch_starts(lengths[0]) if len(runs) == 1 else lengths.cumsum() - lengths
    if 1 < len(runs) <= 3:
        starts = np.union1d(starts, starts + lengths // 2)
    found = [np.searchsorted(starts[1:], np.arange(lengths.sum()), "right")]
    return [*found, runs[0].walker] if len(runs) == 1 and runs[0].walkers >= _MIN_WALKERS else found


def least_certain(estimates: Iterable[Estimate]) -> Estimate:
    """Return the one of some estimates whose error is largest, or is not known."""
    return max(estimates, key=lambda each: math.inf if math.isnan(each.error) else each.error)


def _student_factor(batches: int) -> float:
    """Return the standard deviation of Student's distribution, or NaN where it has none.

    It allows for the fact that the error itself is estimated from only a few batches.
    """
    return math.sqrt((batches - 1) / (batches - 3)) if batches > 3 else math.nan


def jackknife(sums: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> Estimate:
    """Return a `statistic` of some sums over all batches, with its error.

    `sums` has shape (quantities, batches). `statistic` takes the quantities on its first axis.
    """
    count = sums.shape[1]
    # The total minus one batch would lose all its digits if that batch is much the largest.
    padded = np.pad(sums, ((0, 0), (1, 1)))
    before, after = padded.cumsum(axis=1)[:, :-2], padded[:, ::-1].cumsum(axis=1)[:, -3::-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        without_one = statistic(before + after)
        error = math.sqrt(count - 1) * np.std(without_one) * _student_factor(count)
        return Estimate(float(statistic(sums.sum(axis=1))), float(error))


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> Estimate:
    """Return the weighted mean of a time series."""
    sums = np.add.reduceat([weights * values, weights], batch_starts(len(values)), axis=1)
    return jackknife(sums, lambda total: total[0] / total[1])


def histograms_by_group(
    grid: Grid, cells: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int
) -> np.ndarray:
    """Return shape (count, cells): a histogram of each group's samples. Cell −1 is off the grid."""
    places = (groups * grid.size + cells)[cells >= 0]
    return np.bincount(places, weights[cells >= 0], count * grid.size).reshape(count, -1)


def histogram_deviations(histograms: np.ndarray, independent: bool = False) -> np.ndarray | None:
    """Return the `Surface.deviations` of the logarithm of the sum of some flat histograms.

    They are consecutive batches of one run, or else `independent` replicas. With too few of them,
    the result is None.
    """
    count, total, sizes = len(histograms), histograms.sum(axis=0), histograms.sum(axis=1)
    if count <= (1 if independent else 3):
        return None
    factor = math.sqrt(count / (count - 1)) * (1.0 if independent else _student_factor(count))
    with np.errstate(divide="ignore", invalid="ignore"):
        return factor * (histograms / total - (sizes / sizes.sum())[:, None])


def from_histograms(
    grid: Grid, histograms: np.ndarray, kT: float, unit: str, independent: bool = False
) -> Surface:
    """Return F = −kT·ln(weight per volume), from flat histograms as in `histogram_deviations`."""
    total, deviations = histograms.sum(axis=0), histogram_deviations(histograms, independent)
    with np.errstate(divide="ignore"):
        values = np.where(total > UNDERFLOW, -kT * np.log(total / grid.volumes.ravel()), np.inf)
    return Surface(grid, values, kT, None if deviations is None else -kT * deviations, unit)
