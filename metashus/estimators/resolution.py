"""Finds the cells of a histogram that only a few negligible weights reach.

Along a CV that was not biased, the weights in one cell can differ by many orders of magnitude. In
a multithermal run, for example, only hot frames reach the top of a barrier. Their weights say
nothing about the cold frames that a longer run would bring, so such a cell gets no free energy.
"""

from dataclasses import replace

import numpy as np

from metashus.base.grid import Grid
from metashus.estimators.blocks import Blocks, bounded_weights
from metashus.record.samples import Samples

#: A cell with the weight of this many typical samples has an error of about 0.5 kT or less.
_FEW = 4.0
#: A lighter cell counts if its samples share the weight, as they do where a bias has led them.
#: Where weights differ by orders of magnitude, the heaviest few carry all of it. So the effective
#: sample size must be half of the cell's samples, or else this number.
_MANY = 10.0
#: A cell needs at least `_FEW` samples if it has under this share of one typical sample's weight.
_NEGLIGIBLE = 0.1


def is_resolved(cells: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Return a mask of the `size` cells whose weight is known. Cell −1 is off the grid."""
    counts, sums, squares = (np.bincount(cells + 1, weights**k, size + 1)[1:] for k in range(3))
    typical = (weights @ weights) / weights.sum()
    needed = np.clip(counts / 2, np.where(sums < _NEGLIGIBLE * typical, _FEW, 0), _MANY)
    is_shared = (squares > 0) & (sums**2 >= needed * squares)
    return np.asarray((sums >= _FEW * typical) | is_shared)


def resolved_blocks(samples: Samples, grid: Grid) -> Blocks:
    """Return the blocks of some samples, with no visits in the cells that are not resolved."""
    blocks, late = Blocks.of(samples, grid), samples[len(samples) // 10 :]
    weights, grids = bounded_weights(late.log_weights), [table.grid for table in grid.tables]
    masks = [is_resolved(own.index(late.values(own.names)), weights, own.size) for own in grids]
    return replace(blocks, weights=blocks.weights * np.concatenate(masks))
