"""Time-lagged independent component analysis (TICA; Molgedey and Schuster, 1994).

TICA finds the linear combination of some time series that decorrelates most slowly. The search for
a slow motion that the CVs miss uses it. A *series* has shape (times, trajectories, columns).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

#: A direction with less than this fraction of the largest variance is only rounding error.
_RANK_TOLERANCE = 1e-9
#: The number of hat functions of each CV alone. More follow finer detail, but also fit more noise.
#: The value is empirical.
_HATS = 21
#: With many CVs, each gets fewer, so that there are about this many in all. It gets at least six.
_ALL_HATS = 128
#: The hat functions per CV in the basis of products, by the number of CVs. These are few, to keep
#: that basis at 49 or 64 functions.
_JOINT_HATS = {2: 7, 3: 4}


@dataclass(frozen=True)
class Covariances:
    """The two covariance matrices of TICA, each of shape (columns, columns).

    `now` is the covariance at equal times. `lagged` is the covariance between the times t and
    t + lag, made symmetric.
    """

    now: np.ndarray
    lagged: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, lag: int, fold: int | None = None) -> "Covariances":
        """Estimate both matrices from a series. The `lag` is in frames.

        For cross-validation, `fold` 0 or 1 selects alternate blocks of time. Each block is four
        lags long, so that most pairs of frames lie within one block.
        """
        starts = np.arange(len(series) - lag)
        if fold is not None:
            starts = starts[starts // (4 * lag) % 2 == fold]
        early = series[starts].reshape(-1, series.shape[2])
        late = series[starts + lag].reshape(-1, series.shape[2])
        mean = (early.mean(axis=0) + late.mean(axis=0)) / 2
        early, late, count = early - mean, late - mean, 2 * len(early)
        across = early.T @ late
        return cls((early.T @ early + late.T @ late) / count, (across + across.T) / count)

    def slowest(self, columns: Sequence[int]) -> np.ndarray:
        """Return the linear combination of some `columns` with the largest autocorrelation.

        The result has one coefficient for every column of the series, and is zero for the others.
        """
        block, vector = np.ix_(columns, columns), np.zeros(len(self.now))
        variances, directions = np.linalg.eigh(self.now[block])
        kept = variances > _RANK_TOLERANCE * max(variances[-1], 0) + 1e-300
        if kept.any():
            whitened = directions[:, kept] / np.sqrt(variances[kept])
            _, modes = np.linalg.eigh(whitened.T @ self.lagged[block] @ whitened)
            vector[list(columns)] = whitened @ modes[:, -1]
        return vector

    def correlation(self, vector: np.ndarray) -> float:
        """Return the autocorrelation at the lag of the combination with these coefficients."""
        variance = vector @ self.now @ vector
        return float(vector @ self.lagged @ vector / variance) if variance > 0 else 0.0

    def explained(self, vector: np.ndarray, columns: Sequence[int]) -> float:
        """Return the fraction of a combination's variance that a fit to some `columns` explains."""
        shared, block = self.now[list(columns)] @ vector, self.now[np.ix_(columns, columns)]
        fitted = shared @ np.linalg.lstsq(block, shared, rcond=_RANK_TOLERANCE)[0]
        return float(fitted / max(vector @ self.now @ vector, 1e-300))


def relaxation_time(correlation: float, lag: int) -> float:
    """Return τ such that `correlation` = exp(−lag/τ). It is kept finite, and is 0 or more."""
    return -lag / math.log(min(correlation, 1 - 1e-12)) if correlation > 0 else 0.0


def _hats(values: np.ndarray, count: int, period: float) -> np.ndarray:
    """Return `count` hat (triangular) functions at the `values`, shape (*values.shape, count).

    The functions cover one `period` evenly. If the period is 0, they cover the range of the values.
    """
    low, span = values.min(), period or np.ptp(values) or 1.0
    intervals = count if period else count - 1
    distance = np.abs((values[..., None] - low) / span * intervals - np.arange(count))
    return np.maximum(1 - (np.minimum(distance, count - distance) if period else distance), 0)


def basis_functions(cvs: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Return a series of basis functions of the CVs, given the series `cvs` of their values.

    Linear combinations of these can approximate any smooth function of the CVs, so TICA can find
    motions that are not linear in the CVs. `periods` holds 0 for a CV that is not periodic.
    """

    def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first[..., None] * second[..., None, :]).reshape(*cvs.shape[:2], -1)

    each = int(np.clip(_ALL_HATS // len(periods), 6, _HATS))
    parts = [_hats(cvs[..., k], each, period) for k, period in enumerate(periods)]
    if count := _JOINT_HATS.get(len(periods)):
        coarse = (_hats(cvs[..., k], count, period) for k, period in enumerate(periods))
        parts.append(functools.reduce(product, coarse))
    return np.concatenate(parts, axis=2)
