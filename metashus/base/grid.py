"""Grids over one to three collective variables (CVs).

Biases, histograms and free energies are arrays on such a grid. An `Axis` describes the range and
the points of one CV, and a `Grid` combines the axes. Both hold only the geometry, not the values.
`metashus.base.uneven_axes` adds the axes whose cells are not equal intervals.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, NamedTuple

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


def nearest_image(offsets: np.ndarray, period: float) -> np.ndarray:
    """Return differences of a periodic quantity, moved by whole periods to lie nearest to zero."""
    return offsets - period * np.round(offsets / period)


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

    If the CV is known to take only a few values, such as whole numbers, they are its `labels`.
    """

    name: str
    low: float
    high: float
    bins: int
    periodic: bool = False
    nodes: bool = False
    unit: str = ""
    labels: tuple[float, ...] = ()
    #: Whether the intervals are equal. Only then do `spacing`, `resolution` and `first` apply.
    is_uniform: ClassVar[bool] = True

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
    def widths(self) -> np.ndarray:
        """The width of each cell. Labels have no width, so their cells all count the same."""
        return np.full(self.size, self.spacing) if self.labels else np.diff(self.edges)

    @property
    def log_sizes(self) -> np.ndarray:
        """ln θ minus ln(density) in each cell, up to a constant. It is zero for equal cells."""
        return np.zeros(self.size)

    def padded_cells(self, before: int, after: int) -> np.ndarray:
        """Return the index of each cell, and of some ghost cells beyond each bound.

        A ghost cell is a periodic copy, or else the mirror image of a cell in the bound.
        """
        mode: Any = "wrap" if self.periodic else "reflect" if self.nodes else "symmetric"
        return np.pad(np.arange(self.size), (before, after), mode)

    @property
    def is_smooth(self) -> bool:
        """Whether a function of the CV can be interpolated from its values on this axis."""
        return self.is_uniform and not self.labels and self.size >= 3

    @property
    def typical_values(self) -> np.ndarray:
        """The value that represents each cell: the mean of its labels, or else its point."""
        cells = self.index(np.array(self.labels))
        counts, sums = (np.bincount(cells, each, self.size) for each in (None, self.labels))
        return np.where(counts > 0, sums / np.maximum(counts, 1), self.points)

    def value_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the CV's values at `positions`, in grid intervals from the first point."""
        if self.is_uniform and not self.labels:
            return self.wrap(self.first + self.spacing * positions)
        if self.periodic:
            positions = np.mod(positions, self.size)
        return np.interp(positions, np.arange(self.size), self.typical_values)

    def _spread_over_cells(self, fractions: np.ndarray) -> np.ndarray:
        return self.edges[:-1, None] + fractions * np.diff(self.edges)[:, None]

    def possible_values(self, count: int) -> np.ndarray:
        """Return values that the CV may take in each cell, shape (size, values).

        They are the cell's labels, repeated to fill the row. A cell without labels gets `count`
        values from just inside one of its edges to just inside the other.
        """
        labels = np.array(self.labels)
        cells = self.index(labels)
        counts = np.bincount(cells, minlength=self.size)
        count = max(counts.max(), 1 if counts.all() else count)
        values = self._spread_over_cells(np.linspace(1e-9, 1 - 1e-9, count))
        known = counts > 0
        starts, repeats = (
            (np.cumsum(counts) - counts)[known],
            np.arange(count) % counts[known, None],
        )
        values[known] = labels[np.argsort(cells, kind="stable")][starts[:, None] + repeats]
        return values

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


class Table(NamedTuple):
    """One table of a bias: its own `grid`, which of the `cvs` it is over, and its flat `cells`."""

    grid: "Grid"
    cvs: slice
    cells: slice


@dataclass(frozen=True)
class Grid:
    """A grid of one to three axes. An array on the grid has its axes in the same order."""

    axes: tuple[Axis, ...]
    max_axes: ClassVar[int] = MAX_AXES

    def __post_init__(self) -> None:
        if not 1 <= len(self.axes) <= self.max_axes:
            raise SettingError(f"Got {len(self.axes)} CVs. A grid takes one to {self.max_axes}.")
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
    def domains(self) -> dict[str, tuple[float, float]]:
        """The bounds of each periodic axis, by its name."""
        return {axis.name: (axis.low, axis.high) for axis in self.axes if axis.periodic}

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def tables(self) -> list[Table]:
        """The tables of a bias on this grid. There is one, except on a `ParallelGrid`."""
        return [Table(self, slice(0, len(self.axes)), slice(0, self.size))]

    @property
    def volumes(self) -> np.ndarray:
        """The volume of the cell around each point, as an array with the grid's shape."""
        return reduce(np.multiply.outer, [axis.widths for axis in self.axes])

    @property
    def log_sizes(self) -> np.ndarray:
        """`Axis.log_sizes` for the whole grid, as a flat table."""
        return reduce(np.add.outer, [axis.log_sizes for axis in self.axes]).ravel()

    @property
    def is_uniform(self) -> bool:
        """Whether all axes have equal intervals."""
        return all(axis.is_uniform for axis in self.axes)

    @property
    def has_labels(self) -> bool:
        """Whether any CV is known to take only a few values."""
        return any(axis.labels for axis in self.axes)

    def place(self, index: Iterable[int]) -> str:
        """Describe the point with one `index` per axis for a message, as in "x = 0.5, y = 1"."""
        pairs = zip(self.axes, index, strict=True)
        return ", ".join(f"{axis.name} = {axis.typical_values[i]:.3g}" for axis, i in pairs)

    def index(self, values: np.ndarray) -> np.ndarray:
        """Return the flat index of the cell of each point, or -1 for a point outside the grid.

        `values` has shape (points, CVs), and the result has shape (points,).
        """
        cells = np.array([axis.index(values[:, k]) for k, axis in enumerate(self.axes)])
        flat = np.ravel_multi_index(tuple(np.maximum(cells, 0)), self.shape)
        return np.where((cells >= 0).all(axis=0), flat, -1)

    def cells_of(self, values: np.ndarray) -> np.ndarray:
        """Return the flat index of each point's cell in each table, shape (points, tables).

        It is -1 where a point is outside a table's bounds.
        """
        found = [(grid.index(values[:, cvs]), cells.start) for grid, cvs, cells in self.tables]
        return np.column_stack([np.where(own < 0, -1, own + start) for own, start in found])
