"""Finds the minimum free-energy path between two basins, for `FreeEnergy.path` and the report.

The first guess is the cheapest path along the grid from each saddle down to the minima on its two
sides. Each such segment is then relaxed with its ends fixed, by the simplified string method (E,
Ren and Vanden-Eijnden, 2007). Positions and lengths are in grid intervals, so that CVs with
different units can be compared. A path is an array of positions, shape (points, CVs).
"""

from dataclasses import dataclass

import numpy as np

from metashus.base.errors import SettingError
from metashus.estimators.adjacency import adjacent_cells
from metashus.estimators.basins import Index
from metashus.estimators.estimate import Estimate
from metashus.estimators.interpolation import blurred, filled, interpolant
from metashus.estimators.landmarks import Landmarks, to_cv_values
from metashus.estimators.regions import derivatives
from metashus.estimators.surface import Surface, require_kT

# The numbers in this module are empirical. They affect the shape of the path, but not the barrier,
# which comes from the fitted saddles.

#: The iterations of the string method, and the longest move of a point in one iteration, in grid
#: intervals. Short moves keep the iteration stable, and together they allow 100 intervals.
_ITERATIONS, _LONGEST_MOVE = 400, 0.25
#: How strongly the string is straightened. More tension removes noise, but cuts corners.
_TENSION = 0.1
#: In the first guess, a step costs exp(this number) times as much at the saddle as at the lowest
#: point. A large ratio makes the guess follow the valley, not the straight line.
_LOG_COST_RATIO = 12.0


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The free energy along a path. `marks` are the basins and saddles of its surface.

    The public subclass `ReactionPath` describes the other attributes.
    """

    marks: Landmarks
    points: np.ndarray
    progress: np.ndarray
    values: np.ndarray
    error: np.ndarray
    stops: tuple[tuple[str, int], ...]
    barrier: Estimate


def _grid_paths(surface: Surface, saddle: Index, bottoms: list[Index]) -> list[np.ndarray]:
    """Return the cheapest path of visited grid points from a saddle to each of the `bottoms`.

    The paths are unwrapped: they continue past a periodic boundary without a jump.
    """
    from scipy import sparse

    shape, at_saddle = surface.grid.shape, surface.values[saddle]
    heights = (surface.values - at_saddle) / max(at_saddle, require_kT(surface))
    costs = np.exp(_LOG_COST_RATIO * np.minimum(heights, 1)).ravel()  # The cap avoids overflow.
    adjacent, visited = adjacent_cells(surface), surface.visited.ravel()
    here, column = np.nonzero(visited[:, None] & visited[adjacent])
    there = adjacent[here, column]
    graph = sparse.csr_matrix((costs[there], (here, there)), (len(visited), len(visited)))
    source = int(np.ravel_multi_index(saddle, shape))
    previous = sparse.csgraph.dijkstra(graph, indices=source, return_predecessors=True)[1]
    paths = []
    for bottom in bottoms:
        path = [int(np.ravel_multi_index(bottom, shape))]
        while previous[path[-1]] >= 0:
            path.append(previous[path[-1]])
        steps = np.diff(np.column_stack(np.unravel_index([source, *path[::-1]], shape)), axis=0)
        paths.append(saddle + np.cumsum(_minimum_image(surface, steps), axis=0))
    return paths


def _minimum_image(surface: Surface, steps: np.ndarray) -> np.ndarray:
    """Return the shortest periodic image of each displacement in `steps`."""
    sizes = np.array(surface.grid.shape)
    return steps - sizes * np.round(steps / sizes) * [axis.periodic for axis in surface.grid.axes]


def _arc_lengths(path: np.ndarray) -> np.ndarray:
    """Return the length of the path from its start to each of its points."""
    return np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]


def _resample(path: np.ndarray, count: int) -> np.ndarray:
    """Return `count` equally spaced points along the path."""
    lengths = _arc_lengths(path)
    even = np.linspace(0, lengths[-1], count)
    return np.column_stack([np.interp(even, lengths, column) for column in path.T])


class _StringMethod:
    """Relaxes paths on a slightly smoothed copy of a surface."""

    def __init__(self, surface: Surface) -> None:
        grid, self._surface = surface.grid, surface
        # Unvisited points are raised by kT, which keeps the path in the visited region.
        table = (
            filled(grid, surface.values, surface.visited) + require_kT(surface) * ~surface.visited
        )
        smooth = blurred(grid, table, 0.7)  # A width below one interval removes only fine noise.
        first, second = np.stack([derivatives(smooth, k, a) for k, a in enumerate(grid.axes)], 1)
        self._gradient = [interpolant(grid, table, 1) for table in first]
        self._curvature = interpolant(grid, np.abs(second).sum(axis=0), 1)

    def relax(self, path: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the relaxed path, whose ends are the nearest images of `first` and `last`."""
        start = path[0] + _minimum_image(self._surface, first - path[0])
        end = path[-1] + _minimum_image(self._surface, last - path[-1])
        path = np.vstack([start, path[1:-1], end])
        if self._surface.grid.has_labels:  # Nothing lies between two labels.
            return path
        # The string has a point about every two grid intervals. The result has four times as many,
        # so that its plot is smooth.
        count = int(np.clip(_arc_lengths(path)[-1] / 2, 12, 50))
        if path.shape[1] == 1:
            return np.linspace(start, end, 4 * count)
        path = _resample(path, count)
        highs = [np.inf if axis.periodic else axis.size - 1 for axis in self._surface.grid.axes]
        lows = [-np.inf if axis.periodic else 0 for axis in self._surface.grid.axes]
        # Steepest descent is stable with a step of 1/curvature. The percentile keeps a few sharp
        # points from slowing the whole string.
        step_size = 1 / (float(np.percentile(self._curvature(path), 90)) or 1.0)
        for _ in range(_ITERATIONS):
            inner = path[1:-1]
            moves = -step_size * np.column_stack([slope(inner) for slope in self._gradient])
            moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / _LONGEST_MOVE, 1)
            moves += _TENSION * np.diff(path, 2, axis=0)
            path[1:-1] = np.clip(inner + moves, lows, highs)
            path = _resample(path, count)
        return _resample(path, 4 * count)


def profile(landmarks: Landmarks, start: int, stop: int) -> Profile:
    """Return the path from basin number `start` to basin number `stop`, through any in between."""
    surface, basins, minima = landmarks.surface, landmarks.basins, landmarks.bottoms
    if not (route := landmarks.route(start, stop)):
        raise SettingError(
            f"No sampled path leads from the basin at {basins[start].place} to the basin at "
            f"{basins[stop].place}. Run for longer, or use wider strata."
        )
    string, origin, here = _StringMethod(surface), minima[start], start
    path, stops = origin.position[None], [(basins[start].name, 0)]
    for saddle, there in route:
        back, onward = _grid_paths(surface, saddle.index, [basins[k].bottom for k in (here, there)])
        up = string.relax(back, saddle.point.position, minima[here].position)[::-1]
        down = string.relax(onward, saddle.point.position, minima[there].position)
        for segment, name in ((up, saddle.name), (down, basins[there].name)):
            # The shift joins the segment to the path, which may end in another periodic image.
            path = np.vstack([path, segment[1:] - segment[0] + path[-1]])
            stops.append((name, len(path) - 1))
        here = there
    grid, lengths = surface.grid, _arc_lengths(path)
    values = interpolant(grid, filled(grid, surface.values, surface.visited), 3)(path)
    error = np.full(len(path), np.nan)
    if surface.deviations is not None:
        deviations = np.array([interpolant(grid, row, 1)(path) for row in surface.deviations])
        error = np.linalg.norm(deviations.T - origin.deviations, axis=1)
    points, progress = to_cv_values(grid, path), lengths / lengths[-1]
    barrier = landmarks.barrier(start, stop)
    return Profile(landmarks, points, progress, values - origin.value, error, tuple(stops), barrier)
