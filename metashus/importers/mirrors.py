"""The bounds of a run of ours, which its HILLS file shows by the mirror images beyond them."""

import numpy as np

from metashus.files.plumed.hills import Hills


def _lower_mirror(values: np.ndarray, hills: Hills) -> float | None:
    """Return the bound in which the lowest of some hills' `values` are images, if they are."""
    lowest = values.argmin()
    twins = (hills.times == hills.times[lowest]) & (hills.heights == hills.heights[lowest])
    order = np.argsort(values, kind="stable")
    for twin in np.unique(values[twins])[1:]:
        bound = (values[lowest] + twin) / 2
        count = int(np.sum(values < bound))
        if not 2 <= count <= len(values) / 2:
            continue
        images, originals = order[:count][::-1], order[count : 2 * count]
        gaps = values[images] + values[originals] - 2 * bound
        same_times = np.array_equal(np.sort(hills.times[images]), np.sort(hills.times[originals]))
        if same_times and np.abs(gaps).max() < 1e-9 * np.abs(values).max():
            return float(f"{round(bound / np.ptp(values), 13) and bound:.12g}")
    return None


def mirror_bounds(hills: Hills) -> np.ndarray:
    """Return each CV's bounds, shape (CVs, 2). One in which nothing is mirrored is infinite."""
    bounds = np.tile([-np.inf, np.inf], (len(hills.names), 1))
    for k, name in enumerate(hills.names):
        for side, sign in enumerate((1, -1)) if name not in hills.domains else ():
            if (bound := _lower_mirror(sign * hills.centres[:, k], hills)) is not None:
                bounds[k, side] = sign * bound + 0.0
    return bounds


def originals(hills: Hills, bounds: np.ndarray) -> np.ndarray:
    """Tell which hills are no images."""
    within = (hills.centres >= bounds[:, 0]) & (hills.centres <= bounds[:, 1])
    return np.asarray(within.all(axis=1))
