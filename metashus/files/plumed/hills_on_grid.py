"""The hills of a file on a grid: how far each reaches, and their sum."""

from collections.abc import Iterator, Sequence

import numpy as np

from metashus.base.errors import FileError
from metashus.base.gaussian import REACH
from metashus.base.grid import Axis
from metashus.files.plumed.hills import Hills
from metashus.files.plumed.summation import Pile

_MAX_SPAN = 10**7


def half_widths(hills: Hills) -> np.ndarray:
    """Return how far PLUMED lets each hill reach along each axis.

    For a multivariate hill it takes the longest axis of the ellipse alone, which clips the hill.
    """
    widths = REACH * hills.widths
    values, vectors = np.linalg.eigh(hills.covariances[hills.multivariate])
    widths[hills.multivariate] = REACH * np.sqrt(values[:, -1:]) * np.abs(vectors[:, -1, :])
    return widths


def flattened_shares(hills: Hills) -> np.ndarray:
    """Return a = 1 − 1/b for each hill, or 1 for one that is not tempered."""
    return 1 - (hills.bias_factors > 1) / np.maximum(hills.bias_factors, 1)


def deposited_heights(hills: Hills) -> np.ndarray:
    """Return the heights that were added to the bias. A file has tempered ones times b/(b − 1)."""
    return hills.heights * flattened_shares(hills)


def _boxes(hills: Hills, axes: Sequence[Axis]) -> np.ndarray:
    boxes, all_widths = np.empty((len(hills), 2, len(axes))), half_widths(hills)
    for k, axis in enumerate(axes):
        centres, widths = hills.centres[:, k], all_widths[:, k]
        middle = np.floor((centres - axis.first) / axis.spacing)
        reach = np.ceil(widths / axis.spacing)
        first, stop = middle - reach, middle + reach + 1
        if hills.interval:
            lower, upper = hills.interval
            crosses = (centres - widths < lower) | (centres + widths > upper)
            first, stop = np.where(crosses, 0, first), np.where(crosses, axis.size, stop)
        if not axis.periodic:
            first, stop = np.clip([first, stop], 0, axis.size)
        if (stop - first).max(initial=0) > min(_MAX_SPAN, 100 * axis.size):
            raise FileError(f"A hill is over 100 times wider than the period of {axis.name}.")
        boxes[:, 0, k], boxes[:, 1, k] = first % axis.size, stop - first
    return boxes


def pile_of(hills: Hills, heights: np.ndarray, axes: Sequence[Axis], slopes: bool = False) -> Pile:
    """Return an empty grid, ready to add up hills with these `heights`."""
    points = [np.clip(axis.points, *(hills.interval or (-np.inf, np.inf))) for axis in axes]
    periods = np.array([(axis.high - axis.low) * axis.periodic for axis in axes])
    parts = (hills.centres, np.linalg.inv(hills.covariances), heights, hills.stretched)
    return Pile(points, periods, slopes, *parts, _boxes(hills, axes))


def running_sums(
    hills: Hills,
    heights: np.ndarray,
    axes: Sequence[Axis],
    every: int,
    slopes: bool,
    history: bool = True,
) -> Iterator[np.ndarray]:
    """Yield the sum of hills with these `heights`, and its `slopes`, after `every` hills more.

    With no `history`, each sum holds only the hills since the last.
    """
    total = np.zeros((1 + len(axes) * slopes, *(axis.size for axis in axes)))
    for start in range(0, len(hills) + 1, every):
        some = slice(start, start + every)
        pile = pile_of(hills[some], heights[some], axes, slopes)
        pile.add(every)
        total = history * total + pile.sums
        if hills.interval:
            lower, upper = hills.interval
            total[1:, (axes[0].points <= lower) | (axes[0].points >= upper)] = 0
        yield total


def deposited_bias(hills: Hills, axes: Sequence[Axis]) -> np.ndarray:
    """Return the bias that the hills add up to, at the points of one axis for each of their CVs."""
    return next(running_sums(hills, deposited_heights(hills), axes, len(hills) + 1, False))[0]
