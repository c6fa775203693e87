"""A run cut into consecutive blocks of steps, with a weighted histogram of the CVs for each.

The transient, the errors and the verdict all compare one part of a run with another, and blocks are
the smallest such parts. Any samples can be cut into blocks. A simulation records its blocks itself,
from many more steps than it keeps as samples.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from metashus.base.grid import Grid, Table
from metashus.estimators.batches import batch_starts, histograms_by_group
from metashus.record.samples import Samples

#: Relative to the heaviest late sample, weights are kept in this range of logarithms. So no sum
#: overflows, and no visited cell gets the weight zero.
_LOG_WEIGHTS = (-690.0, 300.0)


def block_edges(samples: Samples, grid: Grid) -> np.ndarray:
    """Return the steps that cut samples into blocks. The last block also takes what is left over.

    There are up to 64 blocks, as in a simulation, and fewer on a large grid, to limit the memory.
    """
    steps = int(samples.steps[-1])
    length = math.ceil(steps / np.clip(2**22 // grid.size, 16, 64))
    return np.append(np.arange(steps // length) * length, steps)


def bounded_weights(log_weights: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """Return weights, scaled so that the heaviest in the second half of `like` would be 1."""
    like = log_weights if like is None else like
    return np.exp(np.clip(log_weights - like[len(like) // 2 :].max(), *_LOG_WEIGHTS))


@dataclass(frozen=True, eq=False)
class Blocks:
    """Block k holds the steps after ``edges[k]``, up to ``edges[k + 1]``.

    Attributes
    ----------
    weights
        Shape (blocks, cells): the weights of the visits to each cell of the flat `grid`.
    out_of_bounds
        The share of the time that was spent beyond the grid.
    """

    grid: Grid
    edges: np.ndarray
    weights: np.ndarray
    out_of_bounds: float

    @staticmethod
    def of(samples: Samples, grid: Grid, edges: np.ndarray | None = None) -> "Blocks":
        """Return the blocks of some samples, on a grid over some of their columns."""
        edges = block_edges(samples, grid) if edges is None else edges
        blocks = np.searchsorted(edges[1:-1], samples.steps)
        weights, count = bounded_weights(samples.log_weights), len(edges) - 1
        histograms, is_outside = [], np.zeros(len(samples), dtype=bool)
        for own, _, _ in grid.tables:  # One table at a time, to limit the memory.
            cells = own.index(samples.values(own.names))
            histograms.append(histograms_by_group(own, cells, weights, blocks, count))
            is_outside |= cells < 0
        return Blocks(grid, edges, np.hstack(histograms), float(is_outside.mean()))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def steps(self) -> int:
        """The length of the run."""
        return int(self.edges[-1])

    @property
    def middles(self) -> np.ndarray:
        """The step at the middle of each block."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    @cached_property
    def visited(self) -> np.ndarray:
        """Which cells a walker has been in."""
        return self.weights.sum(axis=0) > 0

    def first_after(self, step: float) -> int:
        """Return the first block that starts at or after a step, or else the last block."""
        return min(int(np.searchsorted(self.edges, step)), len(self) - 1)

    def batches(self, span: slice) -> np.ndarray:
        """Return the histograms of some blocks, added up into batches for an error estimate."""
        weights = self.weights[span]
        return np.add.reduceat(weights, batch_starts(len(weights)))

    def rough_log_theta(self) -> np.ndarray:
        """Return ln θ from the second half of the run. It is good enough to find the basins in."""
        return np.log(self.weights[len(self) // 2 :].sum(axis=0) + 1e-300)

    def of_table(self, table: Table) -> "Blocks":
        """Return the part that belongs to one of the grid's tables: one CV of a parallel bias."""
        return replace(self, grid=table.grid, weights=self.weights[:, table.cells])

    def first_blocks(self, count: int) -> "Blocks":
        """Return the run as it stood after `count` blocks."""
        return Blocks(self.grid, self.edges[: count + 1], self.weights[:count], self.out_of_bounds)
