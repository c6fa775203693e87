"""Finds the transient: the first part of a run, in which the bias is still filling the basins.

Estimates leave that part out. It is found from where the walker went, and not from the fluctuations
of the estimate, so choosing it does not make the estimate look more precise than it is.
"""

import math

import numpy as np

from metashus.bias.form import Learning
from metashus.estimators.basins import find_basins
from metashus.estimators.blocks import Blocks
from metashus.estimators.history import BiasHistory
from metashus.estimators.surface import Surface


def basin_visits(blocks: Blocks) -> np.ndarray:
    """Return whether the bottom of each basin was visited in each block: shape (basins, blocks)."""
    energies = np.where(blocks.visited, -blocks.rough_log_theta(), np.inf)
    basins = find_basins(Surface(blocks.grid, energies, kT=1.0))
    return np.array([blocks.weights[:, basin.core_cells].any(axis=1) for basin in basins])


def loses_a_basin(visits: np.ndarray, first: int) -> bool:
    """Return whether some basin was visited before block `first`, and never from then on."""
    return bool((visits.any(axis=1) & ~visits[:, first:].any(axis=1)).any())


def _end_of_filling(visits: np.ndarray) -> int:
    """Return the block by which the walker has gone from the last basin found to all others.

    By then it has filled them all. If it never returned, the answer is the number of blocks.
    """
    basins, count = visits.shape
    if basins < 2:
        return 0
    found = visits.argmax(axis=1)
    later = np.delete(visits, found.argmax(), axis=0) & (np.arange(count) > found.max())
    return int(np.where(later.any(axis=1), later.argmax(axis=1), count).max())


def find_transient(blocks: Blocks) -> int:
    """Return the steps to drop from a run whose bias changed.

    It is at least a tenth of the run, which costs only 5% in the error, and at most a half. A
    parallel bias is filled when each of its tables is.
    """
    return max(_transient_on_table(blocks.of_table(table)) for table in blocks.grid.tables)


def _transient_on_table(blocks: Blocks) -> int:
    count = len(blocks)
    if count < 2 or not blocks.visited.any():
        return 0
    visits = basin_visits(blocks)
    end, has_deposits = _end_of_filling(visits), False
    if isinstance(blocks, BiasHistory):
        has_deposits = blocks.form.learning.has_deposits
        if 0 < end < count and blocks.form.learning is Learning.DEPOSITED:
            # θ̃ still holds the deposits of the filling. Wait until they are only 1/e of S.
            end += int(np.searchsorted(blocks.log_sums[end:], blocks.log_sums[end] + 1))
        if blocks.switch_at < blocks.steps:
            end = max(end, blocks.first_after(blocks.switch_at))
    end = int(np.clip(end, math.ceil(count / 10), count // 2))
    # Without deposits the estimate is the histogram, which knows nothing of the dropped blocks.
    if not has_deposits and loses_a_basin(visits, end):
        return 0
    return int(blocks.edges[end])
