"""Division of a free energy on a grid into basins, by the watershed algorithm.

Each grid point is first assigned to the local minimum that steepest descent reaches from it. The
minima are then joined across the passes between them, from the lowest pass upwards, and a minimum
that is too shallow is merged into its neighbour. The estimators use the result to report basins and
barriers. On a small grid it is fast enough that methods can also use it during a run.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np


@functools.lru_cache(maxsize=16)
def neighbours(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> np.ndarray:
    """Return the flat indices of the neighbours of each grid point, shape (points, 2 · axes).

    The columns are the previous and the next point along each axis. At the edge of an axis that is
    not periodic, the point itself replaces the missing neighbour.
    """
    index = np.arange(math.prod(shape)).reshape(shape)
    columns = [
        index.take(np.arange(size) + step, axis=k, mode="wrap" if periodic[k] else "clip").ravel()
        for k, size in enumerate(shape)
        for step in (-1, 1)
    ]
    return np.column_stack(columns)


@dataclass(frozen=True, eq=False)
class Watershed:
    """The basins of a grid. A basin is identified by the flat index of its lowest point.

    Attributes
    ----------
    labels
        The basin of each grid point, shape (points,).
    bottoms
        All the basins, from the lowest to the highest.
    passes
        Rows of (basin, basin, height). These are the lowest passes that connect all the basins,
        so they form a minimum spanning tree.
    """

    labels: np.ndarray
    bottoms: list[int]
    passes: list[tuple[int, int, float]]


def _root(links: dict[int, int], point: int) -> int:
    """Follow `links` from `point` to the end of the chain, as in a union-find structure."""
    while point in links:
        point = links[point]
    return point


def watershed(values: np.ndarray, adjacent: np.ndarray, depth: float) -> Watershed:
    """Return the basins of `values` whose minimum is at least `depth` below their lowest pass.

    `values` is flat, with shape (points,), and `adjacent` is the result of `neighbours` for its
    grid.
    """
    points, order = np.arange(len(values)), np.argsort(values, kind="stable")
    # Points are compared by their rank, so that equal values have a definite order.
    rank = np.empty_like(order)
    rank[order] = points
    # Link each point to the lowest of itself and its neighbours. Each turn of the loop doubles the
    # length of the links, until all of them end at a local minimum.
    minima = order[np.minimum(rank[adjacent].min(axis=1), rank)]
    for _ in range(len(values).bit_length()):
        minima = minima[minima]
    # Find the pairs of neighbouring points that descend to different minima, and sort by height.
    # Only the odd columns, which hold the next points, are used, so each pair is found once.
    here, column = np.nonzero(minima[adjacent[:, 1::2]] != minima[:, None])
    there = adjacent[here, 2 * column + 1]
    heights = np.maximum(values[here], values[there])
    rising = np.argsort(heights, kind="stable")
    borders = [a[rising].tolist() for a in (minima[here], minima[there], heights)]
    # This is Kruskal's algorithm. `connected` groups the minima that lower passes already connect,
    # and the root of a group is its lowest minimum. `absorbed` links shallow minima to a neighbour.
    connected: dict[int, int] = {}
    absorbed: dict[int, int] = {}
    passes = []
    for one, other, height in zip(*borders, strict=True):
        if (group := _root(connected, one)) == (other_group := _root(connected, other)):
            continue
        # Make `group` the group with the higher minimum, whose depth this pass decides.
        if rank[group] < rank[other_group]:
            one, other, group, other_group = other, one, other_group, group
        connected[group] = other_group
        if height - values[group] < depth:
            absorbed[group] = other  # It joins the minimum that lies directly across the pass.
        else:
            passes.append((one, other, height))
    basins = points.copy()
    basins[list(absorbed)] = [_root(absorbed, minimum) for minimum in absorbed]
    joined = [(int(basins[one]), int(basins[other]), height) for one, other, height in passes]
    bottoms = {int(order[0]), *(basin for row in joined for basin in row[:2])}
    return Watershed(basins[minima], sorted(bottoms, key=rank.item), joined)
