"""Fills, smooths and interpolates a table of values on a grid, with periodic CVs wrapped.

Reaction paths and plots use these functions, because they need a surface between its grid points.
"""

from collections.abc import Callable

import numpy as np

from metashus.base.grid import Grid

#: The points that are added at each end of a table. The effect of an end on a cubic spline falls
#: by a factor of 3.7 per point, so less than 0.1% of it reaches the table.
_MARGIN = 6


def _padded(grid: Grid, table: np.ndarray) -> np.ndarray:
    """Extend a table at both ends of each axis, periodically or else with the last value."""
    for k, axis in enumerate(grid.axes):
        widths = [(_MARGIN, _MARGIN) if j == k else (0, 0) for j in range(table.ndim)]
        table = np.pad(table, widths, "wrap" if axis.periodic else "edge")
    return table


def filled(grid: Grid, table: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the table with each value that is not `known` replaced by the nearest known one."""
    from scipy import ndimage

    if known.all():
        return table
    unknown = ~_padded(grid, known)
    nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
    return _padded(grid, table)[tuple(nearest)][(slice(_MARGIN, -_MARGIN),) * table.ndim]


def blurred(grid: Grid, table: np.ndarray, width: float | list[float]) -> np.ndarray:
    """Return the table smoothed by a Gaussian of standard deviation `width`, in grid intervals."""
    from scipy import ndimage

    modes = ["wrap" if axis.periodic else "nearest" for axis in grid.axes]
    return ndimage.gaussian_filter(table.astype(float), width, mode=modes)


def interpolant(grid: Grid, table: np.ndarray, order: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that interpolates the table, linearly (`order` 1) or cubically (3).

    The function takes positions of shape (..., CVs), in grid intervals from the first grid point.
    """
    from scipy import ndimage

    knots = _padded(grid, table.astype(float))
    knots = ndimage.spline_filter(knots, order) if order > 1 else knots

    def interpolate(positions: np.ndarray) -> np.ndarray:
        lines = [
            np.mod(x, axis.size) if axis.periodic else np.clip(x, -1, axis.size)
            for axis, x in zip(grid.axes, np.moveaxis(positions, -1, 0), strict=True)
        ]
        return ndimage.map_coordinates(knots, np.add(lines, _MARGIN), order=order, prefilter=False)

    return interpolate
