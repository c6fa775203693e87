"""Statistics of rescaled exit times: their mean, and a test that they are exponential.

The exit from a metastable state is a rare event, so its time has an exponential distribution. If
the rescaled times of biased replicas do not, the bias has disturbed the kinetics. `Rate` uses
these functions. Each takes the `times` of independent replicas and a mask of those that `exited`,
with the replicas along the last axis. A replica that did not exit is *censored*: its exit would
have come after its time.
"""

import math

import numpy as np

from metashus.estimators.estimate import Estimate

#: The fewest exits in the short-time fit. Fewer points often lie on a line by chance.
_MIN_FITTED_EXITS = 5
#: The most samples in a bootstrap. With 2000, a p-value near 0.05 has an error of 0.005.
_SAMPLES = 2000
#: With many replicas there are fewer samples, so that a bootstrap draws about this many times.
_MAX_DRAWS = 4_000_000


def mean_time(times: np.ndarray, exited: np.ndarray) -> Estimate:
    """Return Σ τ/M for M exits: the maximum-likelihood mean of an exponential distribution.

    The error is mean/√M, as for that distribution. If the scatter of the times gives a larger
    error, that one is used.
    """
    exits = int(exited.sum())
    if not exits:
        return Estimate(math.nan, math.nan)
    mean = float(times.sum() / exits)
    scatter = float(np.linalg.norm(times / mean - exited))
    return Estimate(mean, mean * max(math.sqrt(exits), scatter) / exits)


def survival(times: np.ndarray, exited: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both arrays sorted by time, and the survival probability S just after each time.

    S is the estimator of Kaplan and Meier (1958). Without censoring it is (N − i)/N after exit i.
    """
    order = np.argsort(times, axis=-1, kind="stable")
    times, exited = (np.take_along_axis(each, order, -1) for each in (times, exited))
    at_risk = np.arange(times.shape[-1], 0, -1)
    return times, exited, np.cumprod(1 - exited / at_risk, axis=-1)


def _ks_distance(times: np.ndarray, exited: np.ndarray) -> np.ndarray:
    """Return the Kolmogorov-Smirnov distance from the exponential distribution that fits best."""
    rate = exited.sum(axis=-1, keepdims=True) / times.sum(axis=-1, keepdims=True)
    times, _, after = survival(times, exited)
    before = np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], axis=-1)
    fitted = np.exp(-rate * times)
    return np.maximum(before - fitted, fitted - after).max(axis=-1)


def _bootstrap_size(replicas: int) -> int:
    """Return the number of bootstrap samples. At least 100 are needed to resolve p = 0.01."""
    return int(np.clip(_MAX_DRAWS // replicas, 100, _SAMPLES))


def p_value(times: np.ndarray, exited: np.ndarray) -> float:
    """Return the probability that truly exponential times are as far from their fit as these are.

    This is the Kolmogorov-Smirnov test of Salvalaglio, Tiwary and Parrinello (2014). The rate is
    fitted to the same times, so the usual tables do not apply. The distribution of the distance
    comes from a bootstrap instead, in which replicas are censored as the real ones were.
    """
    if exited.sum() < 2:
        return math.nan
    rng = np.random.default_rng(0)
    times = times / mean_time(times, exited).value
    # With exits and censoring exchanged, `survival` gives the distribution of the censoring times.
    censoring_times, _, uncensored = survival(times, ~exited)
    censoring_times = np.append(censoring_times, np.inf)
    observed = _ks_distance(times, exited)
    batches, as_far = _bootstrap_size(len(times)) // 20, 0  # Batches of 20 samples limit memory.
    for _ in range(batches):
        drawn = rng.exponential(size=(20, len(times)))
        limits = censoring_times[np.searchsorted(1 - uncensored, rng.random(drawn.shape), "right")]
        as_far += int(np.sum(_ks_distance(np.minimum(drawn, limits), drawn <= limits) >= observed))
    return (1 + as_far) / (1 + 20 * batches)


def _short_time_fit(times: np.ndarray, exited: np.ndarray) -> float:
    """Return the value of `short_time`, or NaN if there are too few exits."""
    times, exited, surviving = survival(times, exited)
    usable = exited & (surviving > 0)
    if usable.sum() < _MIN_FITTED_EXITS:
        return math.nan
    first = _MIN_FITTED_EXITS - 1
    unit = times[usable][first]
    x, y = times[usable] / unit, np.log(surviving[usable])
    # Cumulative sums give the least-squares line through the origin for every number of exits.
    xx, xy, yy, sum_y = (np.cumsum(terms)[first:] for terms in (x * x, x * y, y * y, y))
    total_squares = yy - sum_y**2 / np.arange(_MIN_FITTED_EXITS, len(x) + 1)
    best = np.nanargmin((yy - xy**2 / xx) / total_squares)  # This ratio is 1 − R².
    return float(-unit * xx[best] / xy[best])


def short_time(times: np.ndarray, exited: np.ndarray) -> Estimate:
    """Return the mean time 1/k from a fit of ln S = −k·τ to the earliest exits.

    The bias disturbs the earliest exits least. The fit uses the number of exits that gives the best
    R², as in Blumer, Reuveni and Hirshberg (2024). The error comes from a bootstrap.
    """
    if math.isnan(value := _short_time_fit(times, exited)):
        return Estimate(math.nan, math.nan)
    rng, count = np.random.default_rng(0), len(times)
    # An error bar needs fewer samples than a p-value. The percentiles are ±1 standard deviation.
    draws = (rng.integers(count, size=count) for _ in range(_bootstrap_size(count) // 10))
    low, high = np.nanpercentile([_short_time_fit(times[k], exited[k]) for k in draws], [16, 84])
    return Estimate(value, float(high - low) / 2)
