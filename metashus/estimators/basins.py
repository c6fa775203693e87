"""Divides a free-energy surface into basins, and finds the saddles between them on the grid.

A watershed assigns each grid point to the local minimum that steepest descent reaches from it.
Sampling noise makes many false minima, so those that are too shallow or too uncertain are merged
into their neighbours. `landmarks` refines the result between the grid points. The estimators of
the transient and of pooled replicas use it directly.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Grid
from metashus.base.watershed import neighbours, watershed
from metashus.estimators.adjacency import adjacent_cells
from metashus.estimators.surface import Surface, require_kT

#: The default for the least depth of a basin, in kT. Thermal motion leaves a shallower minimum
#: almost at once, so such a minimum is not a metastable state.
DEPTH = 2.0
#: A minimum more than this many kT above the lowest must be twice as deep, because a poor CV can
#: make false minima at high free energy. The value is empirical.
_HIGH_ENERGY = 12.0
#: The core of a basin is within this many kT of its minimum: the range of thermal fluctuations.
_CORE_HEIGHT = 1.0
#: The error of a free energy, in kT, that shows that only one or two blocks of the run sampled
#: it. With n blocks the error is about 1/√n.
_FEW_BLOCKS_ERROR = 0.7
#: Two points that the same blocks sampled have correlated errors, so the error of their difference
#: is below this many kT. The value is empirical.
_SAME_BLOCKS_ERROR = 0.5
#: A larger grid is subsampled to about this many points, to limit time and memory.
_MAX_POINTS = 250_000

#: A grid point, as one index per CV.
Index = tuple[int, ...]
#: The numbers of two basins, and the highest grid point on the lowest path between them.
GridSaddle = tuple[int, int, Index]


@dataclass(frozen=True, eq=False)
class Basin:
    """The grid points from which steepest descent leads to one minimum.

    Attributes
    ----------
    cells
        The flat indices of the basin's points on the `grid`, in increasing order.
    lower_cells, core_cells
        Those of `lower_half` and of `core`.
    bottom
        The grid index of the minimum.
    saddle
        The grid index of the highest point on the lowest path to a lower basin. None if there is
        no such path.
    """

    grid: Grid = field(repr=False)
    cells: np.ndarray = field(repr=False)
    lower_cells: np.ndarray = field(repr=False)
    core_cells: np.ndarray = field(repr=False)
    bottom: Index
    saddle: Index | None

    # The masks are made when they are asked for. Stored, they would need memory in proportion to
    # the number of basins times the size of the grid.
    def _mask(self, cells: np.ndarray) -> np.ndarray:
        mask = np.zeros(self.grid.shape, dtype=bool)
        mask.flat[cells] = True
        return mask

    @property
    def region(self) -> np.ndarray:
        """A mask on the `grid`, true at all points of the basin."""
        return self._mask(self.cells)

    @property
    def lower_half(self) -> np.ndarray:
        """A mask of the points less than halfway up to the lowest saddle. It includes the core."""
        return self._mask(self.lower_cells)

    @property
    def core(self) -> np.ndarray:
        """A mask of the points within 1 kT of the minimum."""
        return self._mask(self.core_cells)

    @property
    def place(self) -> str:
        """The position of the minimum as text, such as ``"x = -1.02"``."""
        return self.grid.place(self.bottom)

    def contains(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Tell which points lie in the basin. `values` maps each CV's name to its values."""
        if missing := [name for name in self.grid.names if name not in values]:
            raise SettingError(
                f"The basin at {self.place} needs the CVs {', '.join(missing)}, but only "
                f"{', '.join(values)} are available. Use a basin of a surface along those CVs."
            )
        columns = np.broadcast_arrays(*(values[name] for name in self.grid.names))
        cells = self.grid.index(np.column_stack([column.ravel() for column in columns]))
        return np.isin(cells, self.cells).reshape(columns[0].shape)


def _points_by_label(labels: np.ndarray) -> dict[int, np.ndarray]:
    """Return the flat indices of the points that have each label, apart from the label −1."""
    by_label = np.argsort(labels, kind="stable")[np.sum(labels < 0) :]
    distinct, starts = np.unique(labels[by_label], return_index=True)
    return dict(zip(distinct.tolist(), np.split(by_label, starts[1:]), strict=True))


class _Candidates:
    """The candidate basins that the watershed finds, and the tests that tell them from noise.

    The surface is taken at every `stride`-th grid point, and flattened. A point is given by its
    flat index, and a candidate by the flat index of its lowest point, its *bottom*. A candidate is
    *isolated* if no path of visited points joins it to another.

    Attributes
    ----------
    values
        The free energy at each point, in kT. Infinite where the point was not visited.
    labels
        The candidate that each point belongs to, or -1 where the point was not visited.
    saddles
        Rows of (bottom, bottom, saddle point), with the lowest saddle first.
    """

    def __init__(self, surface: Surface, stride: int, depth: float) -> None:
        axes, kT = surface.grid.axes, require_kT(surface)
        subsample = (slice(None, None, stride),) * len(axes)
        self.shape, self._depth = surface.values[subsample].shape, depth
        visited = surface.visited[subsample].ravel()
        self.values = np.where(visited, surface.values[subsample].ravel() / kT, np.inf)
        rows = surface.deviations
        rows = np.zeros((1, *surface.grid.shape)) if rows is None else rows
        self._deviations = np.nan_to_num(rows[:, *subsample]).reshape(len(rows), -1) / kT
        # The next three have a row for each point. `_links` holds the neighbours that a path may
        # step to. Where either end of the step was not visited, it holds the point itself.
        periodic = tuple(axis.periodic for axis in axes)
        self._neighbours = (
            adjacent_cells(surface) if stride == 1 else neighbours(self.shape, periodic)
        )
        self._neighbour_visited = visited[self._neighbours]
        itself = np.arange(len(visited))[:, None]
        self._links = np.where(self._neighbour_visited & visited[:, None], self._neighbours, itself)
        found = watershed(self.values, self._links, depth)
        self.labels = np.where(visited, found.labels, -1)
        self._by_height = np.argsort(self.values, kind="stable")
        self._heights = self.values[self._by_height]
        self.saddles = [(a, b, self._saddle_point(a, b, height)) for a, b, height in found.passes]
        self._points = _points_by_label(self.labels)
        self._total_deviations = self._region_statistics(np.flatnonzero(visited))[0]

    def _saddle_point(self, one: int, other: int, height: float) -> int:
        """Return the point that touches two candidates, among the points at this `height`."""
        start, stop = (self._heights.searchsorted(height, side) for side in ("left", "right"))
        points = self._by_height[start:stop]
        around = self.labels[np.column_stack([points, self._links[points]])]
        return int(points[((around == one).any(axis=1) & (around == other).any(axis=1)).argmax()])

    def _region_statistics(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the deviations of a region's free energy, and its effective number of points.

        That number is 1/Σ w², where w is each point's fraction of the region's probability.
        """
        weights = np.exp(self.values[points].min() - self.values[points])
        weights /= weights.sum()
        return self._deviations[:, points] @ weights, float(1 / np.sum(weights**2))

    def _error(self, points: np.ndarray | int, bottom: int) -> np.ndarray:
        """Return the standard error of F(points) − F(bottom), in kT."""
        return np.linalg.norm(self._deviations.T[points] - self._deviations.T[bottom], axis=-1)

    def _is_noise_spike(self, bottom: int) -> bool:
        """Tell whether a candidate is only a few frames of large weight in a histogram's tail.

        Such a spike is narrow, few blocks of the run sampled it, and those blocks did not sample
        most of its neighbours.
        """
        same_blocks = self._error(self._links[bottom], bottom) < _SAME_BLOCKS_ERROR
        # A point has two neighbours per CV, so this asks for more than half of them.
        if np.sum(self._neighbour_visited[bottom] & same_blocks) > len(self.shape):
            return False
        deviations, effective_points = self._region_statistics(self._points[bottom])
        few_blocks = np.linalg.norm(deviations - self._total_deviations) > _FEW_BLOCKS_ERROR
        # Narrow means about two points along each CV, or fewer.
        return bool(few_blocks and effective_points < 1 + 2 ** len(self.shape))

    def _is_edge_fragment(self, bottom: int) -> bool:
        """Tell whether an isolated candidate is only part of the ragged edge of the visited region.

        A fragment has no interior point, and is within two grid steps of another candidate. This
        applies only to two or three CVs.
        """
        points = self._points[bottom]
        near = self.labels[self._neighbours[self._neighbours[points]]]
        is_thin = len(self.shape) > 1 and not self._neighbour_visited[points].all(axis=1).any()
        return bool(is_thin and ((near >= 0) & (near != bottom)).any())

    def _is_basin(self, bottom: int, saddle: int) -> bool:
        """Tell whether a candidate is deep enough below its `saddle`, and is not a noise spike."""
        factor = 2 if self.values[bottom] > _HIGH_ENERGY else 1
        # The depth must also be three standard errors, which noise rarely reaches. This demand is
        # limited to twice `DEPTH`, so that a large error cannot remove a deep basin.
        noise = min(3 * float(self._error(saddle, bottom)), 2 * DEPTH * factor)
        is_deep = self.values[saddle] - self.values[bottom] >= max(self._depth * factor, noise)
        return is_deep and not self._is_noise_spike(bottom)

    def merge(self) -> None:
        """Merge each candidate that is not a basin into the neighbour across its lowest saddle."""
        kept, confirmed = [], set()
        for *ends, saddle in self.saddles:
            lower, higher = sorted(self.labels[ends].tolist(), key=lambda p: (self.values[p], p))
            if higher in confirmed or self._is_basin(higher, saddle):
                kept.append((lower, higher, saddle))
                confirmed |= {lower, higher}
            else:
                self.labels[self._points[higher]] = lower
                self._points[lower] = np.r_[self._points[lower], self._points.pop(higher)]
        self.saddles = kept

    def depths(self) -> dict[int, float]:
        """Return the height of each candidate's lowest saddle above its bottom, if it has one."""
        # The lowest saddle comes last, and so it is the one that stays in the dictionary.
        return {
            end: float(self.values[saddle] - self.values[end])
            for *ends, saddle in reversed(self.saddles)
            for end in ends
        }

    def _is_isolated_basin(self, bottom: int) -> bool:
        """Tell whether an isolated candidate is a basin. It has no saddle, and so no depth."""
        is_low = self.values[bottom] < _HIGH_ENERGY
        return is_low and not self._is_noise_spike(bottom) and not self._is_edge_fragment(bottom)

    def bottoms(self) -> list[int]:
        """Return the bottoms of the basins, lowest first. Call `merge` before this."""
        joined = {end for *ends, _ in self.saddles for end in ends}
        lowest, *rest = sorted(self._points, key=self.values.item)
        return [lowest] + [one for one in rest if one in joined or self._is_isolated_basin(one)]


def _saddles_to_lower_basins(count: int, saddles: list[GridSaddle]) -> list[Index | None]:
    """Return for each of `count` basins the saddle that first connects it to a lower basin.

    Basins are numbered from the lowest, and `saddles` are in order of height.
    """
    lowest_connected = np.arange(count)
    found: list[Index | None] = [None] * count
    for *ends, index in saddles:
        lower, higher = sorted(lowest_connected[ends])
        lowest_connected[lowest_connected == higher] = lower
        found[higher] = index
    return found


def basins_and_saddles(surface: Surface, depth: float) -> tuple[list[Basin], list[GridSaddle]]:
    """Return the basins that are at least `depth` kT deep, and the saddles between them.

    Both lists start with the lowest. The saddles form a tree: there is at most one route over them
    from one basin to another, and it is the lowest route.
    """
    grid, kT = surface.grid, require_kT(surface)
    stride = math.ceil((grid.size / _MAX_POINTS) ** (1 / len(grid.axes)))
    if grid.has_labels or not surface.visited[(slice(None, None, stride),) * len(grid.axes)].any():
        stride = 1
    found = _Candidates(surface, stride, depth)
    found.merge()

    def on_grid(point: int) -> Index:
        return tuple(int(i) * stride for i in np.unravel_index(point, found.shape))

    bottoms, depths = found.bottoms(), found.depths()
    numbers = {bottom: number for number, bottom in enumerate(bottoms)}
    saddles = [(numbers[a], numbers[b], on_grid(top)) for a, b, top in found.saddles]
    to_full_grid = np.ix_(*(np.arange(size) // stride for size in grid.shape))
    labels = found.labels.reshape(found.shape)[to_full_grid]
    cells_of, basins = _points_by_label(np.where(surface.visited, labels, -1).ravel()), []
    for label, saddle in zip(bottoms, _saddles_to_lower_basins(len(bottoms), saddles), strict=True):
        cells = cells_of[label]
        heights = surface.values.flat[cells] / kT - found.values[label]
        lower = cells[heights < max(depths.get(label, 0.0) / 2, _CORE_HEIGHT)]
        basins.append(
            Basin(grid, cells, lower, cells[heights < _CORE_HEIGHT], on_grid(label), saddle)
        )
    return basins, saddles


def find_basins(surface: Surface) -> list[Basin]:
    """Return the basins of the default depth, lowest first."""
    return basins_and_saddles(surface, DEPTH)[0]
