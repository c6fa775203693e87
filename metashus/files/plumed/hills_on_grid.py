"""Places the hills of a HILLS file on a grid, and adds them up.

To reproduce PLUMED's numbers, each hill must cover exactly the grid points that PLUMED gives it.
This module finds those points, and `metashus.files.plumed.summation` does the compiled sum. It is
used by ``sum_hills``, by the analysis of PLUMED runs, and to start a run from a HILLS file.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from metashus.base.errors import FileError
from metashus.base.gaussian import REACH
from metashus.base.grid import Axis
from metashus.files.plumed.hills import Hills
from metashus.files.plumed.summation import HillSum

#: The most grid points that a hill may cover along one axis. It limits the memory that is needed.
_MAX_SPAN = 10**7


def half_widths(hills: Hills) -> np.ndarray:
    """Return the distance at which PLUMED cuts off each hill along each CV, shape (hills, CVs).

    For a multivariate hill PLUMED uses only the longest axis of the ellipse, which clips the hill.
    """
    widths = REACH * hills.widths
    values, vectors = np.linalg.eigh(hills.covariances[hills.multivariate])
    widths[hills.multivariate] = REACH * np.sqrt(values[:, -1:]) * np.abs(vectors[:, -1, :])
    return widths


def flattened_fractions(hills: Hills) -> np.ndarray:
    """Return a = 1 − 1/b for each hill, the fraction of the free energy that the bias cancels.

    b is the bias factor. For a hill that is not well-tempered, a = 1.
    """
    return 1 - (hills.bias_factors > 1) / np.maximum(hills.bias_factors, 1)


def deposited_heights(hills: Hills) -> np.ndarray:
    """Return the heights that were added to the bias, without the file's factor b/(b − 1)."""
    return hills.heights * flattened_fractions(hills)


def _boxes(hills: Hills, axes: Sequence[Axis]) -> np.ndarray:
    """Return the block of grid points that each hill covers, shape (hills, 2, CVs).

    Along each axis, it is given by the first index and the number of points.
    """
    boxes, all_widths = np.empty((len(hills), 2, len(axes))), half_widths(hills)
    for k, axis in enumerate(axes):
        centres, widths = hills.centres[:, k], all_widths[:, k]
        middle = np.floor((centres - axis.first) / axis.spacing)
        radius = np.ceil(widths / axis.spacing)
        first, stop = middle - radius, middle + radius + 1
        if hills.interval:
            # Outside an INTERVAL the bias is constant, so a hill on a limit affects the whole axis.
            lower, upper = hills.interval
            crosses = (centres - widths < lower) | (centres + widths > upper)
            first, stop = np.where(crosses, 0, first), np.where(crosses, axis.size, stop)
        if not axis.periodic:
            first, stop = np.clip([first, stop], 0, axis.size)
        # A hill that wraps round a periodic axis 100 times can only be a mistake in the file.
        if (stop - first).max(initial=0) > min(_MAX_SPAN, 100 * axis.size):
            raise FileError(f"A hill is over 100 times wider than the period of {axis.name}.")
        boxes[:, 0, k], boxes[:, 1, k] = first % axis.size, stop - first
    return boxes


def empty_hill_sum(
    hills: Hills, heights: np.ndarray, axes: Sequence[Axis], slopes: bool = False
) -> HillSum:
    """Return a `HillSum` for `hills` with these `heights`, to which no hill has been added yet."""
    return HillSum(hills, heights, axes, _boxes(hills, axes), slopes)


def running_sums(
    hills: Hills,
    heights: np.ndarray,
    axes: Sequence[Axis],
    every: int,
    slopes: bool,
    history: bool = True,
) -> Iterator[np.ndarray]:
    """Yield the sum of the hills, with these `heights`, after every `every` hills and at the end.

    Each result has the shape (1, *grid), or (1 + CVs, *grid) with `slopes`: the sum and then its
    derivatives. If `history` is false, each sum holds only the hills since the previous one.
    """
    total = np.zeros((1 + len(axes) * slopes, *(axis.size for axis in axes)))
    for start in range(0, len(hills) + 1, every):
        batch = slice(start, start + every)
        batch_sum = empty_hill_sum(hills[batch], heights[batch], axes, slopes)
        batch_sum.add(every)
        total = history * total + batch_sum.sums
        if hills.interval:
            lower, upper = hills.interval
            total[1:, (axes[0].points <= lower) | (axes[0].points >= upper)] = 0
        yield total


def deposited_bias(hills: Hills, axes: Sequence[Axis]) -> np.ndarray:
    """Return the bias that all the hills add up to, on a grid with one of `axes` for each CV."""
    return next(running_sums(hills, deposited_heights(hills), axes, len(hills) + 1, False))[0]
