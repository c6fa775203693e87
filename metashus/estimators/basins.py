"""The basins of a free-energy surface, and the passes that join them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Grid
from metashus.base.watershed import neighbours, watershed
from metashus.estimators.surface import Surface, thermal

#: A basin is at least this deep, in kT.
DEPTH = 2.0
#: One that lies this far above the lowest must be twice as deep. A poor CV may put one there.
_HIGH = 12.0
#: Its core is within this many kT of its bottom.
_CORE = 1.0
#: A weight that one or two stretches of a run give is uncertain by more than the first, in kT.
#: Points that the same stretches saw differ by an error of less than the second.
_GLIMPSED, _TIED = 0.7, 0.5
#: A larger grid is thinned to about this many points.
_POINTS = 250_000

Index = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Basin:
    """`region`, `lower_half` and `core` are masks on the `grid`, and `place` names the `bottom`.

    `saddle` is where it spills into a lower basin, if it does. Both are indices on the grid.
    """

    grid: Grid = field(repr=False)
    region: np.ndarray = field(repr=False)
    lower_half: np.ndarray = field(repr=False)
    core: np.ndarray = field(repr=False)
    place: str
    bottom: Index
    saddle: Index | None

    def contains(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Tell which points lie in it, given the `values` of its CVs by name."""
        if missing := [name for name in self.grid.names if name not in values]:
            raise SettingError(
                f"The basin at {self.place} needs {', '.join(missing)}, and here there is only "
                f"{', '.join(values)}. Take a basin of a surface along those."
            )
        columns = np.broadcast_arrays(*(values[name] for name in self.grid.names))
        cells = self.grid.index(np.column_stack([column.ravel() for column in columns]))
        return (self.region.ravel()[cells] & (cells >= 0)).reshape(columns[0].shape)


@dataclass(frozen=True)
class Pass:
    """The lowest way between two basins, which are given by their numbers, and its `top`."""

    ends: tuple[int, int]
    top: Index


class _Pools:
    """A flat surface in kT, cut into pools. Each is known by its lowest point."""

    def __init__(self, surface: Surface, every: int, depth: float) -> None:
        axes, kT = surface.grid.axes, thermal(surface)
        thinned = (slice(None, None, every),) * len(axes)
        self.shape, seen = surface.values[thinned].shape, surface.visited[thinned].ravel()
        self.values = np.where(seen, surface.values[thinned].ravel() / kT, np.inf)
        rows = (
            np.zeros((1, *surface.grid.shape)) if surface.deviations is None else surface.deviations
        )
        self._deviations = np.nan_to_num(rows[(slice(None), *thinned)]).reshape(len(rows), -1) / kT
        beside = neighbours(self.shape, tuple(axis.periodic for axis in axes))
        own = np.arange(len(seen))[:, None]
        self._beside = np.where(seen[beside] & seen[:, None], beside, own)
        self._is_open, self._around = seen[beside], beside
        found = watershed(self.values, self._beside, depth)
        self.labels, self._depth = np.where(seen, found.labels, -1), depth
        self._rising = np.argsort(self.values, kind="stable")
        heights = self.values[self._rising]
        self.passes = [
            (a, b, self._top(a, b, slice(*(heights.searchsorted(h, s) for s in ("left", "right")))))
            for a, b, h in found.passes
        ]
        by_pool = np.argsort(self.labels, kind="stable")[np.sum(~seen) :]
        bottoms, starts = np.unique(self.labels[by_pool], return_index=True)
        self._points = dict(zip(bottoms.tolist(), np.split(by_pool, starts[1:]), strict=True))
        self._common = self._change(by_pool)[0]

    def _top(self, one: int, other: int, ranks: slice) -> int:
        """Return the point that touches two pools, among some that are equally high."""
        level = self._rising[ranks]
        around = self.labels[np.column_stack([level, self._beside[level]])]
        return int(level[((around == one).any(axis=1) & (around == other).any(axis=1)).argmax()])

    def _change(self, region: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the deviations of a region's free energy, and the points that its weight is on."""
        shares = np.exp(self.values[region].min() - self.values[region])
        shares /= shares.sum()
        return self._deviations[:, region] @ shares, float(1 / np.sum(shares**2))

    def _error(self, points: np.ndarray | int, bottom: int) -> np.ndarray:
        return np.linalg.norm(self._deviations.T[points] - self._deviations.T[bottom], axis=-1)

    def is_speck(self, bottom: int) -> bool:
        """Tell whether a pool is only a few heavy frames, in the thin tail of a histogram."""
        tied = self._is_open[bottom] & (self._error(self._beside[bottom], bottom) < _TIED)
        if tied.sum() > len(self.shape):
            return False
        change, points = self._change(self._points[bottom])
        is_glimpsed = np.linalg.norm(change - self._common) > _GLIMPSED
        return bool(is_glimpsed and points < 1 + 2 ** len(self.shape))

    def _is_fringe(self, bottom: int) -> bool:
        """Tell whether an island of a map encloses no point, and lies just off another pool."""
        points = self._points[bottom]
        near = self.labels[self._around[self._around[points]]]
        is_thin = len(self.shape) > 1 and not self._is_open[points].all(axis=1).any()
        return bool(is_thin and ((near >= 0) & (near != bottom)).any())

    def _is_basin(self, bottom: int, top: int) -> bool:
        """A pool must be deep enough: by three errors too, but never by more than twice `DEPTH`."""
        factor = 2 if self.values[bottom] > _HIGH else 1
        unsure = min(3 * float(self._error(top, bottom)), 2 * DEPTH * factor)
        is_deep = self.values[top] - self.values[bottom] >= max(self._depth * factor, unsure)
        return is_deep and not self.is_speck(bottom)

    def merge(self) -> None:
        """Let each pool that is no basin join the one beyond its lowest pass."""
        kept, stay = [], set()
        for *ends, top in self.passes:
            lower, higher = sorted(self.labels[ends].tolist(), key=lambda p: (self.values[p], p))
            if higher in stay or self._is_basin(higher, top):
                kept.append((lower, higher, top))
                stay |= {lower, higher}
            else:
                self.labels[self._points[higher]] = lower
                self._points[lower] = np.r_[self._points[lower], self._points.pop(higher)]
        self.passes = kept

    def depth_of(self, bottom: int) -> float:
        """Return how far a pool's lowest pass is above its bottom, or 0 for an island."""
        tops = [self.values[top] for *ends, top in self.passes if bottom in ends]
        return float(min(tops) - self.values[bottom]) if tops else 0.0

    def bottoms(self) -> list[int]:
        """Return the basins, lowest first. An island is one unless it is high up, or noise."""
        joined = {end for *ends, _ in self.passes for end in ends}
        first, *rest = sorted(self._points, key=self.values.item)

        def stands(island: int) -> bool:
            return self.values[island] < _HIGH and not (
                self.is_speck(island) or self._is_fringe(island)
            )

        return [first] + [pool for pool in rest if pool in joined or stands(pool)]


def _spills(count: int, passes: list[Pass]) -> list[Index | None]:
    """Return where each basin first meets a lower one, as the water rises."""
    lakes, spills = np.arange(count), list[Index | None]([None] * count)
    for one in passes:
        lower, higher = sorted(lakes[list(one.ends)])
        lakes[lakes == higher], spills[higher] = lower, one.top
    return spills


def basins_and_passes(surface: Surface, depth: float = DEPTH) -> tuple[list[Basin], list[Pass]]:
    """Return the basins that are `depth` kT deep, and the passes that join them, lowest first.

    Each point belongs to the basin that it drains into. There is at most one way through the
    passes from one basin to another, and it is the lowest.
    """
    grid, kT = surface.grid, thermal(surface)
    every = math.ceil((grid.size / _POINTS) ** (1 / len(grid.axes)))
    if not surface.visited[(slice(None, None, every),) * len(grid.axes)].any():
        every = 1
    pools = _Pools(surface, every, depth)
    pools.merge()

    def on_grid(point: int) -> Index:
        return tuple(int(i) * every for i in np.unravel_index(point, pools.shape))

    bottoms = pools.bottoms()
    passes = [Pass((bottoms.index(a), bottoms.index(b)), on_grid(t)) for a, b, t in pools.passes]
    labels = pools.labels.reshape(pools.shape)[np.ix_(*(np.arange(n) // every for n in grid.shape))]
    basins = []
    for low, saddle in zip(bottoms, _spills(len(bottoms), passes), strict=True):
        region, bottom = (labels == low) & surface.visited, on_grid(low)
        heights = surface.values / kT - pools.values[low]
        core = region & (heights < _CORE)
        lower_half = core | (region & (heights < pools.depth_of(low) / 2))
        basins.append(Basin(grid, region, lower_half, core, grid.place(bottom), bottom, saddle))
    return basins, passes


def find_basins(surface: Surface) -> list[Basin]:
    """Return the basins, lowest first."""
    return basins_and_passes(surface)[0]
