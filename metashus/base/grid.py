"""Regular grids over one to three collective variables (CVs).

Biases, histograms and free energies are arrays on such a grid. An `Axis` describes the range and
the points of one CV, and a `Grid` combines the axes. Both hold only the geometry, not the values.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from metashus.base.errors import SettingError

#: The number of points grows exponentially with the axes, so both are limited to bound the memory.
#: One array of `MAX_POINTS` doubles takes 32 MB.
MAX_AXES = 3
MAX_POINTS = 4_000_000


def is_same_period(first: float, second: float) -> bool:
    """Tell whether two periods are equal, allowing for a file that gives only a few digits."""
    # The tolerance accepts 6.28 for 2π.
    return math.isclose(first, second, rel_tol=1e-3)


def is_full_turn(period: float) -> bool:
    """Tell whether a period is 2π."""
    return is_same_period(period, 2 * math.pi)


@dataclass(frozen=True)
class Axis:
    """The range of one CV, divided into `bins` equal intervals.

    Each grid point represents a cell. If `nodes` is false, the points are the centres of the
    intervals, and the cells are the intervals (the strata of the paper). If `nodes` is true, the
    points are the ends of the intervals, as on a PLUMED grid, and a cell is the part of the range
    that is nearest to its point. A periodic axis omits the last end, because it is the same point
    as the first.
    """

    name: str
    low: float
    high: float
    bins: int
    periodic: bool = False
    nodes: bool = False
    unit: str = ""

    @property
    def spacing(self) -> float:
        """The width of an interval."""
        return (self.high - self.low) / self.bins

    @property
    def resolution(self) -> float:
        """The number of intervals per unit of the CV."""
        return self.bins / (self.high - self.low)

    @property
    def size(self) -> int:
        """The number of points."""
        return self.bins + 1 if self.nodes and not self.periodic else self.bins

    @property
    def first(self) -> float:
        """The coordinate of the first point."""
        return self.low if self.nodes else self.low + 0.5 * self.spacing

    @property
    def points(self) -> np.ndarray:
        """The coordinates of the points, shape (size,)."""
        return self.first + self.spacing * np.arange(self.size)

    @property
    def edges(self) -> np.ndarray:
        """The edges of the cells around the points, shape (size + 1,)."""
        edges = self.first + self.spacing * (np.arange(self.size + 1) - 0.5)
        return edges if self.periodic else np.clip(edges, self.low, self.high)

    @property
    def label(self) -> str:
        """The name with its unit, for a plot."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def wrap(self, values: np.ndarray) -> np.ndarray:
        """Return `values`, shifted by whole periods into the range if the axis is periodic."""
        if not self.periodic:
            return values
        return self.low + np.mod(values - self.low, self.high - self.low)

    def index(self, values: np.ndarray) -> np.ndarray:
        """Return the index of the cell of each value, or -1 for a value outside the range."""
        values = self.wrap(np.asarray(values, dtype=float))
        inside = (values >= self.low) & (values <= self.high)
        scaled = (np.where(inside, values, self.low) - self.low) * self.resolution
        cell = np.floor(scaled + 0.5 if self.nodes else scaled).astype(np.int64)
        cell = cell % self.size if self.periodic else np.minimum(cell, self.size - 1)
        return np.where(inside, cell, -1)


@dataclass(frozen=True)
class Grid:
    """A grid of one to three axes. An array on the grid has its axes in the same order."""

    axes: tuple[Axis, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.axes) <= MAX_AXES:
            raise SettingError(f"Got {len(self.axes)} CVs. A grid takes one to {MAX_AXES}.")
        if len(set(self.names)) < len(self.axes):
            raise SettingError(f"The CVs {self.names} share a name. Give each its own name=.")
        if self.size > MAX_POINTS:
            raise SettingError(
                f"A grid of {' × '.join(f'{n:,}' for n in self.shape)} = {self.size:,} points is "
                f"past the limit of {MAX_POINTS:,}. Use fewer bins, wider hills or narrower bounds."
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the axes."""
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def volumes(self) -> np.ndarray:
        """The volume of the cell around each point, as an array with the grid's shape."""
        return reduce(np.multiply.outer, [np.diff(axis.edges) for axis in self.axes])

    def place(self, index: Iterable[int]) -> str:
        """Describe the point with one `index` per axis for a message, as in "x = 0.5, y = 1"."""
        pairs = zip(self.axes, index, strict=True)
        return ", ".join(f"{axis.name} = {axis.points[i]:.3g}" for axis, i in pairs)

    def index(self, values: np.ndarray) -> np.ndarray:
        """Return the flat index of the cell of each point, or -1 for a point outside the grid.

        `values` has shape (points, CVs), and the result has shape (points,).
        """
        cells = np.array([axis.index(values[:, k]) for k, axis in enumerate(self.axes)])
        flat = np.ravel_multi_index(tuple(np.maximum(cells, 0)), self.shape)
        return np.where((cells >= 0).all(axis=0), flat, -1)
