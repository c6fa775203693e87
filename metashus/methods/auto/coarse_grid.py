"""A coarse version of the bias's grid, with maps between the two.

`Auto` finds basins and solves for its target at every revision. On a coarse, smoothed copy of the
free energy that takes little time, and noise makes no false basins.
"""

import functools
import math

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Axis, Grid, nearest_image
from metashus.base.watershed import neighbours

#: For one, two and three CVs: the points per σ, and the most points along an axis. These keep a
#: revision to a few milliseconds.
_RESOLUTIONS = {1: (2.0, 100), 2: (1.0, 36), 3: (1.0, 14)}
#: The maps between the grids are dense matrices, so a fine axis may not be longer than this.
_MAX_AXIS = 20_000


def _gaussian_rows(axis: Axis, to: np.ndarray, of: np.ndarray, width: float) -> np.ndarray:
    """Return the matrix that averages values at the points `of` around each of the points `to`."""
    offsets, period = np.subtract.outer(to, of), axis.high - axis.low
    if axis.periodic:
        offsets = nearest_image(offsets, period)
    weights = np.exp(-np.minimum(0.5 * (offsets / width) ** 2, 200.0))
    return weights / weights.sum(axis=1, keepdims=True)


def _along_each_axis(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        values = values.reshape(matrix.shape[1], -1).T @ matrix.T
    return values.ravel()


def _ranks(size: int, periodic: bool) -> np.ndarray:
    """Number the points of an axis so that neighbours get close numbers, even if it is periodic."""
    points = np.arange(size)
    return np.minimum(2 * points, 2 * (size - points) - 1) if periodic else points


class CoarseGrid:
    """The coarse version of `grid`. Arrays on it are flat.

    Attributes
    ----------
    neighbours
        The indices of each point's neighbours, shape (size, 2·CVs).
    rank
        An order of the points in which a matrix that joins neighbours is a band matrix.
    """

    def __init__(self, grid: Grid, sigmas: tuple[float, ...] | None) -> None:
        per_sigma, most = _RESOLUTIONS[len(grid.axes)]
        self._shape, self._down, self._up, self._cells, sizes = grid.shape, [], [], [], []
        for k, axis in enumerate(grid.axes):
            if axis.size > _MAX_AXIS:
                raise SettingError(
                    f"{axis.name} has {axis.size:,} grid points, and this method takes at most "
                    f"{_MAX_AXIS:,} along a CV. Use fewer bins, or wider hills."
                )
            if not axis.is_uniform:  # Only the order of such strata matters here.
                axis = Axis(axis.name, 0, axis.size, axis.size, axis.periodic)
            wanted = per_sigma * (axis.high - axis.low) / sigmas[k] if sigmas else axis.bins
            coarse = Axis(
                "", axis.low, axis.high, min(math.ceil(wanted), axis.bins, most), axis.periodic
            )
            width = coarse.spacing / 2
            smoothing = max(width, sigmas[k] / 2) if sigmas else width
            self._down.append(_gaussian_rows(axis, coarse.points, axis.points, smoothing))
            self._up.append(
                _gaussian_rows(axis, axis.points, coarse.points, max(smoothing, 1.3 * width))
            )
            owner = coarse.index(np.clip(axis.points, axis.low, axis.high))
            self._cells.append(1.0 * (owner == np.arange(coarse.size)[:, None]))
            sizes.append(coarse.size)
        self.size = math.prod(sizes)
        periodic = tuple(axis.periodic for axis in grid.axes)
        self.neighbours = neighbours(tuple(sizes), periodic)
        self.rank = np.ravel_multi_index(np.ix_(*map(_ranks, sizes, periodic)), sizes).ravel()

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """Return local averages of a table of the fine grid, on the coarse one."""
        return _along_each_axis(self._down, values)

    def summed(self, counts: np.ndarray) -> np.ndarray:
        """Return a histogram of the fine grid, added up in the coarse cells."""
        return _along_each_axis(self._cells, counts)

    def fine_cells_in(self, mask: np.ndarray) -> np.ndarray:
        """Return which cells of the fine grid lie in some coarse cells."""
        return _along_each_axis([cells.T for cells in self._cells], mask).reshape(self._shape) > 0

    def on_fine_grid(self, values: np.ndarray) -> np.ndarray:
        """Return a coarse table, interpolated smoothly to the fine grid."""
        return _along_each_axis(self._up, values).reshape(self._shape)


coarse_grid_of = functools.lru_cache(maxsize=8)(CoarseGrid)
