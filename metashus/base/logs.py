"""Sums of numbers that are held as logarithms, in NumPy."""

import math

import numpy as np


def log_normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithms of each term's share and of the sum, along the last axis."""
    top = logs.max(axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        total = top + np.log(np.exp(logs - top).sum(axis=-1, keepdims=True))
    return logs - np.where(np.isfinite(total), total, 0.0), total[..., 0]


def with_floor(levels: np.ndarray, floor: float) -> np.ndarray:
    """Return a flat table of ln θ̃, raised to where θ is at least `floor`."""
    return np.maximum(levels, log_normalised(levels)[1] + math.log(floor)) if floor else levels
