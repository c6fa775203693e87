"""The grid of a parallel bias, which has a separate one-dimensional table for each CV.

The tables lie end to end in one flat array. So the number of points grows with the sum of the axes'
sizes, and not with their product, and there can be many more CVs than on a `Grid`.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Grid, Table

#: The most CVs of any bias. Each table gets a smaller share of the samples as there are more. Far
#: beyond this number, no table would be filled in a run of a usual length.
MAX_CVS = 64


@dataclass(frozen=True)
class ParallelGrid(Grid):
    """Up to 64 separate axes. An array on this grid is flat, and `tables` gives its parts."""

    max_axes: ClassVar[int] = MAX_CVS

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(axis.size for axis in self.axes),)

    @property
    def tables(self) -> list[Table]:
        ends = itertools.accumulate(axis.size for axis in self.axes)
        return [
            Table(Grid((axis,)), slice(k, k + 1), slice(end - axis.size, end))
            for k, (axis, end) in enumerate(zip(self.axes, ends, strict=True))
        ]

    @property
    def volumes(self) -> np.ndarray:
        return np.concatenate([axis.widths for axis in self.axes])

    @property
    def log_sizes(self) -> np.ndarray:
        return np.concatenate([axis.log_sizes for axis in self.axes])

    def place(self, index: Iterable[int]) -> str:
        (cell,) = index
        table = next(table for table in self.tables if cell < table.cells.stop)
        return table.grid.place([cell - table.cells.start])

    def index(self, values: np.ndarray) -> np.ndarray:
        raise SettingError(
            f"A parallel bias has no joint grid over {', '.join(self.names)}. Name one to three of "
            "these CVs with along=."
        )
