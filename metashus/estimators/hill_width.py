"""Finds hills that are wider than the wells that they should fill.

A sum of such hills cannot take the shape of the free energy, however long the run is. The width of
the wells is read from the reweighted histogram, which does not depend on the shape of the hills.
"""

import math

import numpy as np

from metashus.estimators.blocks import Blocks
from metashus.estimators.history import BiasHistory

#: Hills are too wide if σ is over this many standard deviations of the well. On a double well of
#: 10 kT, that is where the error of the barrier stops falling below 0.2 kT.
_MAX_WIDTH = 2.0


def wide_hills(blocks: Blocks, span: slice) -> dict[str, tuple[float, float]]:
    """Return σ and the well's standard deviation s, for each CV whose hills are too wide.

    For a Gaussian well with the density p, and a normalised hill G, the ratio ∫ p·p / ∫ p·(G∗p)
    is √(1 + σ²/2s²). The two factors p come from successive blocks, so their noise cancels.
    """
    from scipy import ndimage

    if not (isinstance(blocks, BiasHistory) and blocks.form.learning.has_deposits):
        return {}
    form, weights, found = blocks.form, blocks.weights[span], {}
    weights = weights[weights.any(axis=1)]
    shares = (weights / weights.sum(axis=1, keepdims=True)).reshape(-1, *blocks.grid.shape)
    earlier, later = shares[:-1], shares[1:]
    for k, sigma in enumerate(form.sigmas or ()):
        smoothed = ndimage.gaussian_filter1d(
            later, form.widths[k], axis=1 + k, mode=form.boundary_modes[k]
        )
        overlap, smoothed_overlap = np.vdot(earlier, later), np.vdot(earlier, smoothed)
        if overlap > smoothed_overlap * math.sqrt(1 + _MAX_WIDTH**2 / 2):
            well = sigma / math.sqrt(2 * ((overlap / smoothed_overlap) ** 2 - 1))
            found[blocks.grid.names[k]] = (sigma, well)
    return found
