"""Axes whose cells are not equal intervals: strata between given edges, and listed values.

The paper's method takes any partition of the states into strata. These two kinds of `Axis` give it
the partitions that equal bins cannot describe. Both have the interface of `Axis`, so the rest of
the package seldom needs to tell them apart.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Axis

#: A CV's value counts as a listed one if it is within this share of the smallest gap between two
#: listed values. That allows for rounding errors, even in single precision.
_LABEL_TOLERANCE = 1e-6


@dataclass(frozen=True)
class UnevenAxis(Axis):
    """The base class of the two kinds. It has no spacing, so a cell is found by a search."""

    is_uniform = False

    def _cell_among(self, values: np.ndarray) -> np.ndarray:
        """Return the cell of each value. A value on an edge belongs to the cell above it."""
        return np.searchsorted(self.edges[1:-1], values, side="right")


@dataclass(frozen=True)
class EdgeAxis(UnevenAxis):
    """Strata between the `given_edges`, of which the first and the last may be infinite.

    An infinite stratum has no centre and no width. For interpolation, densities and plots, it
    counts as if it were as wide as its neighbour. `edges` has those finite ends.
    """

    given_edges: tuple[float, ...] = ()

    @classmethod
    def of(cls, name: str, edges: Sequence[float], periodic: bool, unit: str) -> "EdgeAxis":
        """Return the axis for some increasing `edges`."""
        low, high, bins = edges[0], edges[-1], len(edges) - 1
        return cls(name, low, high, bins, periodic, unit=unit, given_edges=tuple(edges))

    @cached_property
    def edges(self) -> np.ndarray:
        finite = [edge for edge in self.given_edges if math.isfinite(edge)]
        widths = np.diff(finite) if len(finite) > 1 else [1.0]
        below = [finite[0] - widths[0]] if math.isinf(self.low) else []
        above = [finite[-1] + widths[-1]] if math.isinf(self.high) else []
        return np.array([*below, *finite, *above])

    @property
    def points(self) -> np.ndarray:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def log_sizes(self) -> np.ndarray:
        return np.log(self.widths)

    def index(self, values: np.ndarray) -> np.ndarray:
        values = self.wrap(np.asarray(values, dtype=float))
        return np.where((values >= self.low) & (values <= self.high), self._cell_among(values), -1)

    def _spread_over_cells(self, fractions: np.ndarray) -> np.ndarray:
        values = super()._spread_over_cells(fractions)
        # In an infinite stratum, the values go from its finite edge out to very far away.
        if math.isinf(self.low):
            values[0] = self.edges[1] - self.widths[0] * (1 - fractions) / fractions
        if math.isinf(self.high):
            values[-1] = self.edges[-2] + self.widths[-1] * fractions / (1 - fractions)
        return values


@dataclass(frozen=True)
class LabelAxis(UnevenAxis):
    """One stratum for each of the `labels`, which are the only values that the CV may take.

    A label has no width, so F is −kT·ln of its probability. The `edges` lie half-way between
    labels.
    """

    @classmethod
    def of(cls, name: str, labels: Sequence[float], unit: str) -> "LabelAxis":
        """Return the axis for some increasing `labels`."""
        return cls(name, labels[0], labels[-1], len(labels), unit=unit, labels=tuple(labels))

    @property
    def points(self) -> np.ndarray:
        return np.array(self.labels)

    @cached_property
    def edges(self) -> np.ndarray:
        half_gaps = np.diff(self.labels) / 2 if self.size > 1 else np.array([0.5])
        middles = (self.points[:-1] + self.points[1:]) / 2
        return np.r_[self.low - half_gaps[0], middles, self.high + half_gaps[-1]]

    @property
    def widths(self) -> np.ndarray:
        return np.ones(self.size)

    @property
    def tolerance(self) -> float:
        """How far a value may be from a label."""
        return _LABEL_TOLERANCE * float(np.diff(self.labels).min() if self.size > 1 else 1.0)

    def index(self, values: np.ndarray) -> np.ndarray:
        """Return the cell of each value. Raise an error for a value that is not listed."""
        values = np.asarray(values, dtype=float)
        cells = self._cell_among(values)
        unlisted = ~(np.abs(values - self.points[cells]) <= self.tolerance)
        if unlisted.any():
            nearest = self.labels[cells[unlisted].flat[0]]
            raise SettingError(
                f"The CV {self.name!r} took the value {values[unlisted].flat[0]:.10g}, which is "
                f"not among its values=. The nearest is {nearest:.10g}. List every value that it "
                "can take, or give edges=."
            )
        return cells


def axis_from_table(table: dict[str, Any]) -> Axis:
    """Return the axis that `axis_to_table` described."""
    if "edges" in table:
        edges = [float(edge) for edge in table["edges"]]
        return EdgeAxis.of(table["name"], edges, table["periodic"], table["unit"])
    if "values" in table:
        return LabelAxis.of(table["name"], table["values"], table["unit"])
    if not isinstance(table["bins"], int):
        raise TypeError("the number of bins is not a whole number")
    return Axis(**table)


def axis_to_table(axis: Axis) -> dict[str, Any]:
    """Return the axis of a bias in a form that JSON can hold."""
    table: dict[str, Any] = {"name": axis.name, "periodic": axis.periodic, "unit": axis.unit}
    if isinstance(axis, EdgeAxis):
        return table | {"edges": [e if math.isfinite(e) else str(e) for e in axis.given_edges]}
    if isinstance(axis, LabelAxis):
        return table | {"values": axis.labels}
    return table | {"low": axis.low, "high": axis.high, "bins": axis.bins, "nodes": axis.nodes}
