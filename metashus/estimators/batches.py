"""Errors from the spread between stretches of a run, or between replicas."""

import math

import numpy as np

from metashus.base.grid import Grid
from metashus.estimators.estimate import Estimate
from metashus.estimators.surface import Surface

#: Errors come from this many stretches of a run.
BATCHES = 10
#: A histogram's cell below this holds only weights that underflowed.
UNDERFLOW = 1e-280


def batch_starts(count: int) -> np.ndarray:
    """Return where each of up to `BATCHES` consecutive batches of `count` items starts."""
    batches = min(BATCHES, count)
    return np.arange(batches) * count // max(batches, 1)


def batch_deviations(sums: np.ndarray, sizes: np.ndarray, lost: int = 3) -> np.ndarray | None:
    """Return deviations whose squares add up to the variance of Σ sums / Σ sizes.

    The factor m/(m − 3), where m/(m − 1) is usual, gives the standard deviation of Student's
    distribution. It allows for a variance that is itself drawn from only m batches. For
    independent replicas, `lost` = 1 gives the usual standard error.
    """
    m = len(sizes)
    if m <= lost:
        return None
    shares = (sizes / sizes.sum()).reshape(-1, *(1,) * (sums.ndim - 1))
    return (sums - shares * sums.sum(axis=0)) / sizes.sum() * math.sqrt(m / (m - lost))


def from_histograms(
    grid: Grid, histograms: np.ndarray, kT: float, unit: str, independent: bool = False
) -> Surface:
    """Return F = −kT·ln(weight per volume), from the flat histograms of consecutive batches."""
    total, sizes = histograms.sum(axis=0), histograms.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.where(total > UNDERFLOW, -kT * np.log(total / grid.volumes.ravel()), np.inf)
        deviations = batch_deviations(histograms, sizes, 1 if independent else 3)
        if deviations is not None:
            deviations *= -kT * sizes.sum() / total
    return Surface(grid, values, kT, deviations, unit)


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> Estimate:
    """Return the mean of a time series whose weights sum to 1.

    A batch with most of the weight hardly differs from the mean. The error is then at least the
    distance to the mean of the others.
    """
    starts = batch_starts(len(values))
    sums, sizes = np.add.reduceat(weights * values, starts), np.add.reduceat(weights, starts)
    deviations = batch_deviations(sums, sizes)
    error = np.nan if deviations is None else np.linalg.norm(deviations)
    if (others := sizes < 0.5).sum() < len(sizes) and deviations is not None:
        rest = sizes[others].sum()
        error = max(error, abs(sums[others].sum() / rest - sums.sum())) if rest else np.nan
    return Estimate(float(sums.sum()), float(error))


def batch_histograms(grid: Grid, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the flat weighted histogram of each batch of a time series, shape (frames, axes)."""
    cells = grid.index(values)
    weights, cuts = np.where(cells >= 0, weights, 0.0), batch_starts(len(cells))[1:]
    batches = zip(np.split(np.maximum(cells, 0), cuts), np.split(weights, cuts), strict=True)
    return np.array([np.bincount(c, w, grid.size) for c, w in batches])
