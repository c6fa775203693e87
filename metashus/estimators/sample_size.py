"""How many independent samples a run is worth, when its frames are weighted and correlated.

The effective sample size (Σ w)²/Σ w² allows for the weights alone. It grows without limit as frames
are stored more often, although such frames only repeat each other. So it is divided by the
statistical inefficiency: the number of successive frames that are worth one independent frame.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from metashus import equations
from metashus.base.logs import log_normalised
from metashus.record.samples import Samples

#: A variance below this share of the mean square is only rounding error.
_ROUNDING = 1e-20
#: The autocorrelation is summed up to the first lag that is this many times the sum so far (Sokal,
#: Monte Carlo Methods in Statistical Mechanics, 1997). Later lags add more noise than signal.
_WINDOW = 5
#: A longer series is averaged in groups of frames, to this many at most, which saves time.
_MAX_LENGTH = 2**17 - 1


def statistical_inefficiency(series: np.ndarray) -> float:
    """Return 1 + 2·Σ C(t), but at least 1. C is the autocorrelation of a series of mean zero."""
    if len(series) > _MAX_LENGTH:
        # Grouping keeps the variance of the overall mean, which is variance·inefficiency/length.
        size = math.ceil(len(series) / _MAX_LENGTH)
        means = series[: len(series) // size * size].reshape(-1, size).mean(axis=1)
        share = np.mean(means**2) / np.mean(series**2)
        return max(float(size * share * statistical_inefficiency(means)), 1.0) if share else 1.0
    spectrum = np.abs(np.fft.rfft(series, 2 << len(series).bit_length())) ** 2
    covariances = np.fft.irfft(spectrum)[: len(series)]
    sums = 2 * np.cumsum(covariances) / covariances[0] - 1
    ends = np.flatnonzero(np.arange(len(sums)) >= _WINDOW * sums)
    # A series that is hardly longer than its correlation sums to zero before the window ends.
    is_short = not len(ends) or _WINDOW * ends[0] > len(series)
    return max(float(sums.max() if is_short else sums[ends[0]]), 1.0)


def _series(samples: Samples, names: Sequence[str]) -> Iterator[np.ndarray]:
    """Yield each named column, or the sine and the cosine of one that is periodic."""
    for name in names:
        if name in samples.domains:
            angles = samples.columns[name] * (2 * math.pi / np.ptp(samples.domains[name]))
            yield from (np.sin(angles), np.cos(angles))
        else:
            yield samples.columns[name]


def independent_samples(samples: Samples, names: Sequence[str], basins: np.ndarray) -> float:
    """Return the number of independent samples of the slowest of the named columns.

    `basins` has the number of each sample's basin, or −1. Only the motion within a basin counts,
    because the verdict counts the crossings between basins separately.
    """
    weights, groups = np.exp(log_normalised(samples.log_weights)[0]), basins + 1
    totals, inefficiency = np.bincount(groups, weights), 1.0
    in_order = np.concatenate(samples.by_walker())
    for values in _series(samples, names):
        means = np.bincount(groups, weights * values) / np.where(totals > 0, totals, 1.0)
        terms = (weights * (values - means[groups]))[in_order]
        if terms @ terms > _ROUNDING * np.sum((weights * values) ** 2):
            inefficiency = max(inefficiency, statistical_inefficiency(terms))
    return equations.effective_sample_size(weights) / inefficiency
