"""Finds from a run which values its CVs can take at all.

A grid suggests that a CV is continuous, and that its whole range can be reached. Two common cases
are different. A CV may take only a few values, such as the number of a stratum. Or a hard wall may
lie inside its bounds. The user need not say so: both show in the samples.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metashus.base.grid import Axis, Grid
from metashus.estimators.blocks import Blocks
from metashus.estimators.surface import RELEVANT_HEIGHT
from metashus.record.samples import Samples

#: A continuous CV never returns to exactly an earlier value. A CV counts as discrete if it changed
#: its value this many times as often as it has values.
_RETURNS = 4
#: With more values than this in each stratum, treating the CV as continuous misplaces little. The
#: grid of hills is finer than the hills, so there the limit is one value in each cell.
_MAX_LABELS_PER_STRATUM = 8
#: This many values are enough to see that a CV is continuous, which spares reading all the others.
_FIRST_LOOK = 20_000
#: To limit the memory, only this many of the latest values are read.
_MAX_VALUES = 2**17
#: Values count as equal if they agree to this many digits of the grid's range.
_DIGITS = 9
#: A cell is often visited if it was visited in this share of the blocks.
_OFTEN = 0.75
#: A wall is believed if chance alone would show one anywhere on the grid less often than this.
_SIGNIFICANCE = 0.05
#: A wall lies between two cells this close, if one was often visited and the other never. On the
#: default grid that is 0.4 σ. A smooth potential on that scale is a wall for the hills too.
_WALL_CELLS = 2


def with_labels(grid: Grid, columns: Sequence[np.ndarray], samples: Samples | None = None) -> Grid:
    """Return `grid` with `labels` on each axis whose CV took only a few values.

    `columns` holds each CV's values in order of time. If they are those of some `samples`, each
    walker's path is followed separately.
    """
    walker = samples[-_MAX_VALUES:].walker if samples and samples.walkers > 1 else None
    pairs = zip(grid.axes, columns, strict=True)
    return Grid(
        tuple(_axis_with_labels(axis, values[-_MAX_VALUES:], walker) for axis, values in pairs)
    )


def _axis_with_labels(axis: Axis, values: np.ndarray, walker: np.ndarray | None) -> Axis:
    limit = 1 if axis.nodes else _MAX_LABELS_PER_STRATUM
    if (
        axis.labels
        or len(np.unique(values[:: len(values) // _FIRST_LOOK + 1])) > 2 * limit * axis.size
    ):
        return axis
    paths = values if walker is None else values[np.argsort(walker, kind="stable")]
    digits = _DIGITS - math.floor(math.log10(np.ptp(axis.edges)))
    rounded = np.round(axis.wrap(paths), digits)
    distinct, firsts = np.unique(rounded, return_index=True)
    if np.count_nonzero(np.diff(rounded)) < _RETURNS * len(distinct):
        return axis
    # A value that was really seen lies in the right cell, which a rounded one may miss.
    labels = axis.wrap(paths[firsts])
    cells = axis.index(labels)
    labels, cells = labels[cells >= 0], cells[cells >= 0]
    if len(labels) > limit * len(np.unique(cells)):
        return axis
    return replace(axis, labels=tuple(labels.tolist()))


def with_all_labels(grids: Sequence[Grid]) -> Grid:
    """Return the common grid of some replicas, with the labels that any of them found."""
    axes = []
    for same in zip(*(grid.axes for grid in grids), strict=True):
        labels = sorted({label for axis in set(same) for label in axis.labels})
        axes.append(replace(same[0], labels=tuple(labels)))
    return Grid(tuple(axes))


def meets_a_wall(blocks: Blocks, span: slice) -> bool:
    """Tell whether the visits end abruptly inside the grid, at a place that is probable.

    Each CV is also looked at alone, because a single cell of a large grid gets few visits.
    """
    from scipy import ndimage, special

    grid, count = blocks.grid, len(blocks.grid.axes)
    weights, width = blocks.weights[span].reshape(-1, *grid.shape), 2 * _WALL_CELLS + 1
    modes = ["wrap" if axis.periodic else "nearest" for axis in grid.axes]
    for summed in {(), *(tuple(1 + j for j in range(count) if j != k) for k in range(count))}:
        histograms = weights.sum(axis=summed, keepdims=True)
        total, visits = histograms.sum(axis=0), np.sum(histograms > 0, axis=0)
        is_probable = total > total.max() * math.exp(-RELEVANT_HEIGHT)
        is_beside_a_hole = ndimage.maximum_filter(total == 0, width, mode=modes)
        most = visits[is_probable & is_beside_a_hole].max(initial=0)
        # Fisher's exact test gives the chance that, of two equal cells, one has all these visits.
        chance = special.comb(len(weights), most) / special.comb(2 * len(weights), most)
        pairs = is_probable.sum() * (width ** (count - len(summed)) - 1)
        if most >= _OFTEN * len(weights) and chance * max(pairs, 1) < _SIGNIFICANCE:
            return True
    return False
