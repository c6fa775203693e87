"""Errors of reweighted estimates, by the method of batch means.

Samples that are close in time are correlated, but long batches of them are nearly independent. So
the error of an estimate follows from how it changes when one batch is left out (the jackknife). For
a whole histogram, that change is taken to first order.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from metashus.base.grid import Axis, Grid
from metashus.estimators.estimate import Estimate
from metashus.estimators.surface import Surface
from metashus.record.samples import Samples

#: Fewer batches are longer, and so less correlated, but give a noisier error. Schmeiser (Operations
#: Research 30, 556, 1982) recommends 10 to 30.
BATCHES = 10
#: The spread of fewer walkers than this gives too noisy an error.
MIN_WALKERS = 8
#: One walker has too few frames for single cells, so its histogram is smoothed over this share of
#: the axis. That is about the width of a well.
_SMOOTHING = 0.05
#: Two variances from 10 and 16 groups differ by less than this factor in 85% of runs (Fisher's F).
#: A smaller excess is likely to be the noise of the frames, which the blocks do not have.
_CHANCE_RATIO = 2.0
#: A cell of a histogram with less weight than this holds only weights that underflowed.
UNDERFLOW = 1e-280


def batch_starts(count: int) -> np.ndarray:
    """Return where each of up to `BATCHES` consecutive batches of `count` items starts."""
    batches = min(BATCHES, count)
    return np.arange(batches) * count // max(batches, 1)


def _group_numbers(starts: np.ndarray, count: int) -> np.ndarray:
    """Return the group of each of `count` items, for consecutive groups with these `starts`."""
    return np.searchsorted(starts[1:], np.arange(count), "right")


def batch_numbers(count: int) -> np.ndarray:
    """Return the batch of each of `count` items."""
    return _group_numbers(batch_starts(count), count)


def groupings(runs: Sequence[Samples]) -> list[np.ndarray]:
    """Return one or two ways to put the samples of some runs in nearly independent groups.

    The groups are the batches of one run, or else the runs. Two or three runs are too few for an
    error, so those are cut in halves. A run with many walkers is also grouped by walker. That shows
    a motion that is slower than a batch, while the batches show a drift that all walkers share.
    """
    if len(runs) == 1:
        run, by_time = runs[0], batch_numbers(len(runs[0]))
        return [by_time, run.walker] if run.walkers >= MIN_WALKERS else [by_time]
    lengths = np.array([len(run) for run in runs])
    starts = lengths.cumsum() - lengths
    if len(runs) <= 3:
        starts = np.union1d(starts, starts + lengths // 2)
    return [_group_numbers(starts, int(lengths.sum()))]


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


def estimate_from_sums(
    terms: Sequence[np.ndarray],
    statistic: Callable[[np.ndarray], np.ndarray],
    ways_to_group: Iterable[np.ndarray],
) -> Estimate:
    """Return a `statistic` of some sums over the samples, with the largest of its errors.

    Each of the `terms` has one value per sample, and `ways_to_group` are the `groupings`.
    """
    return least_certain(
        jackknife(np.array([np.bincount(groups, each) for each in terms]), statistic)
        for groups in ways_to_group
    )


def weighted_mean(
    values: np.ndarray, weights: np.ndarray, ways_to_group: Iterable[np.ndarray] | None = None
) -> Estimate:
    """Return the weighted mean of a time series. By default, the groups are its batches."""
    ways = ways_to_group or [batch_numbers(len(values))]
    return estimate_from_sums([weights * values, weights], lambda sums: sums[0] / sums[1], ways)


def histograms_by_group(
    grid: Grid, cells: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int
) -> np.ndarray:
    """Return shape (count, cells): a histogram of each group's samples. Cell −1 is off the grid."""
    places = (groups * grid.size + cells)[cells >= 0]
    return np.bincount(places, weights[cells >= 0], count * grid.size).reshape(count, -1)


def histogram_at_bounds(grid: Grid, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a flat histogram of points beyond the grid. Each counts in its nearest cell."""
    nearest = [np.clip(a.wrap(x), a.low, a.high) for a, x in zip(grid.axes, values.T, strict=True)]
    cells = grid.index(np.column_stack(nearest))
    return np.bincount(cells[cells >= 0], weights[cells >= 0], grid.size).astype(float)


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


def walker_deviations(
    samples: Samples, axis: Axis, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the deviations of ln(probability) along an axis that only the walkers show.

    These are the deviations between the walkers, reduced by the part of their variance that the
    batches of time can explain. The shape is (walkers, cells), or (0, cells) if nothing is left.
    """
    from scipy import ndimage

    grid, cells, found = Grid((axis,)), axis.index(values), []
    mode = "wrap" if axis.periodic else "reflect"
    for groups in groupings([samples]):
        histograms = histograms_by_group(grid, cells, weights, groups, groups.max() + 1)
        smooth = ndimage.gaussian_filter1d(histograms, _SMOOTHING * axis.size, mode=mode)
        if (deviations := histogram_deviations(smooth)) is not None:
            found.append(np.nan_to_num(deviations))
    visits = np.bincount(cells[cells >= 0], minlength=axis.size)
    variances = [np.sum(deviations**2, axis=0) @ visits for deviations in found]
    if len(found) < 2 or variances[1] <= _CHANCE_RATIO * variances[0]:
        return np.zeros((0, axis.size))
    return found[1] * math.sqrt(1 - _CHANCE_RATIO * variances[0] / variances[1])


def from_histograms(
    grid: Grid, histograms: np.ndarray, kT: float, unit: str, independent: bool = False
) -> Surface:
    """Return F = −kT·ln(weight per volume), from flat histograms as in `histogram_deviations`."""
    total, deviations = histograms.sum(axis=0), histogram_deviations(histograms, independent)
    with np.errstate(divide="ignore"):
        values = np.where(total > UNDERFLOW, -kT * np.log(total / grid.volumes.ravel()), np.inf)
    return Surface(grid, values, kT, None if deviations is None else -kT * deviations, unit)
