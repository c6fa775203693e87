"""All that a bias has recorded of one replica, as plain arrays. A checkpoint stores the same."""

import math
from dataclasses import dataclass

import numpy as np

#: A frame ends in these columns: V_bias, c(t), and the last deposit's ln γ_n and height.
BIAS_COLUMNS = ("bias", "offset", "log_step_size", "height")


@dataclass(frozen=True)
class Record:
    """One replica after some `steps`. Tables over the grid are flat.

    Attributes
    ----------
    frames
        One row for each walker at the steps `stride`, 2·`stride`, and so on. A row has the engine's
        columns (coordinates and monitors), then the CVs, and then the `BIAS_COLUMNS`.
    log_theta, raised
        The table, V_bias/(a·kT), and where deposits have changed it.
    bias
        V_bias on the grid.
    history
        One row for each of some earlier steps: the step, ln γ_n, the estimate of −F/kT in each
        cell, and V_bias in each cell.
    shift
        The table minus the method's estimate of −F/kT. It is zero unless the method has its own.
    blocks
        Shape (blocks, 2 or 3, cells), with one block for each `block_length` steps. Its first table
        is the sum of the estimate over the block's steps, as far as step `summed_steps`. The second
        is the histogram of the weights. A third exists where deposits on strata are felt
        interpolated: the same histogram, but weighted by each stratum's own bias.
    accepted, inside
        The shares of the steps that were accepted, and that ended within the CVs' bounds.
    dt_curvature, energy_error
        The two measures of `metashus.loop.step_errors`. They are 0 if there is a Metropolis test.
    switch_at
        The step after which the method goes on as α = 1, or infinity.
    """

    steps: int
    stride: int
    frames: np.ndarray
    log_theta: np.ndarray
    raised: np.ndarray
    bias: np.ndarray
    history: np.ndarray
    shift: np.ndarray
    blocks: np.ndarray
    block_length: int
    summed_steps: int
    log_step_size: float
    accepted: float
    inside: float
    dt_curvature: float
    energy_error: float
    switch_at: float = math.inf
