"""Says which cells of a free-energy surface are neighbours, for its basins and its paths.

On a continuous CV these are the adjacent cells. A discrete CV jumps, so two things differ. It jumps
over values that never occur, such as the odd sums of an even number of spins. And two discrete CVs
may always change together, so that only diagonal neighbours exist.
"""

import itertools

import numpy as np

from metashus.base.watershed import neighbours
from metashus.estimators.surface import Surface


def visited_along(surface: Surface, k: int) -> np.ndarray:
    """Return the indices along CV number `k` at which any cell was visited."""
    others = tuple(j for j in range(surface.visited.ndim) if j != k)
    return np.flatnonzero(surface.visited.any(axis=others))


def _steps(surface: Surface, k: int) -> np.ndarray:
    """Return the index before and the index after each one along CV `k`, shape (2, size)."""
    axis = surface.grid.axes[k]
    possible = visited_along(surface, k) if axis.labels else np.arange(axis.size)
    steps = np.tile(np.arange(axis.size), (2, 1))
    steps[:, possible] = possible[neighbours((len(possible),), (axis.periodic,)).T]
    return steps


def adjacent_cells(surface: Surface) -> np.ndarray:
    """Return the flat indices of each cell's neighbours, shape (cells, 2·directions).

    As in `metashus.base.watershed.neighbours`, the columns are the two ways along each direction.
    """
    grid = surface.grid
    steps = [_steps(surface, k) for k in range(len(grid.axes))]
    directions: list[dict[int, int]] = [{k: 1} for k in range(len(grid.axes))]
    discrete = [k for k, axis in enumerate(grid.axes) if axis.labels]
    for j, k in itertools.combinations(discrete, 2):
        directions += [{j: 1, k: 1}, {j: 1, k: 0}]
    columns = []
    for direction, is_forward in itertools.product(directions, (False, True)):
        cells = np.arange(grid.size).reshape(grid.shape)
        for k, way in direction.items():
            cells = cells.take(steps[k][way if is_forward else 1 - way], axis=k)
        columns.append(cells.ravel())
    return np.column_stack(columns)


def unseen_share(surface: Surface) -> float:
    """Return the share of the grid that was never visited, apart from values that were jumped."""
    visited = surface.visited
    for k, axis in enumerate(surface.grid.axes):
        if axis.labels:
            seen = visited_along(surface, k)
            visited = np.delete(visited, np.setdiff1d(np.arange(seen[0], seen[-1]), seen), axis=k)
    return float(1 - visited.mean())
