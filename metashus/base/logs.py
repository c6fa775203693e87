"""Sums of numbers that are stored as logarithms, because the numbers themselves would overflow."""

import numpy as np


def log_normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normalise positive terms, given as `logs`, along the last axis.

    Returns the logarithm of each term's share of the sum, and the logarithm of the sum.
    """
    top = logs.max(axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        total = top + np.log(np.exp(logs - top).sum(axis=-1, keepdims=True))
    return logs - np.where(np.isfinite(total), total, 0.0), total[..., 0]
