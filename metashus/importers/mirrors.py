"""Finds the bounds of a CV from the mirror images in a HILLS file that this package wrote.

Near a bound, a simulation reflects each hill, and writes the image as a further hill with the same
time and height. The file does not state the bounds, but each lies halfway between a hill and its
image. `metadynamics` and `replay` need them to end the grid there, and to avoid counting an image
as a position of the walker.
"""

import numpy as np

from metashus.files.plumed.hills import Hills


def _lower_mirror(values: np.ndarray, hills: Hills) -> float | None:
    """Return the lower bound at which hills were reflected, or None if there is no such bound.

    `values` has the hills' centres along one CV. Each hill with the time and height of the lowest
    one may be its original. A bound is accepted if every hill below it has an original above it.
    """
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
            # Remove rounding errors, so that a bound such as 0 or 1.5 comes out exactly.
            return float(f"{bound:.12g}") if round(bound / np.ptp(values), 13) else 0.0
    return None


def mirror_bounds(hills: Hills) -> np.ndarray:
    """Return each CV's bounds, shape (CVs, 2). A bound with no mirror images is infinite."""
    bounds = np.tile([-np.inf, np.inf], (len(hills.names), 1))
    for k, name in enumerate(hills.names):
        if name in hills.domains:  # A periodic CV has no mirror images.
            continue
        for side, sign in enumerate((1, -1)):
            if (bound := _lower_mirror(sign * hills.centres[:, k], hills)) is not None:
                bounds[k, side] = sign * bound + 0.0  # Adding 0.0 turns −0.0 into 0.0.
    return bounds


def is_original(hills: Hills, bounds: np.ndarray) -> np.ndarray:
    """Return a mask of the hills that lie within the bounds, and so are not mirror images."""
    within = (hills.centres >= bounds[:, 0]) & (hills.centres <= bounds[:, 1])
    return np.asarray(within.all(axis=1))
