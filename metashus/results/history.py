"""`History`: θ̃, the bias and the step size at some times of a run. It is ``run.history``."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from metashus.base.grid import Grid
from metashus.base.logs import log_normalised
from metashus.estimators.analysis import Analysis
from metashus.estimators.history import BiasHistory
from metashus.results.data_frames import on_grid_over_time

if TYPE_CHECKING:
    import pandas


def normalised(log_theta: np.ndarray, grid: Grid) -> np.ndarray:
    """Return θ from ln θ̃, whose last axis is the flat grid. Each of its tables sums to 1."""
    parts = [log_normalised(log_theta[..., table.cells])[0] for table in grid.tables]
    return np.exp(np.concatenate(parts, axis=-1))


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The state of the method at up to 257 times, from step 0 to the last step.

    The times are spaced evenly in the logarithm, and a large grid or an ensemble gets fewer. Each
    row is the state after that step's deposit. The last row is the present state of the `Run`.

    Attributes
    ----------
    steps, times
        Shape (times,).
    log_theta, bias
        ln θ̃ and V_bias, shape ``(times, *grid)``.
    step_size
        γ_n of the last deposit, shape (times,). It is 0 before the first.
    """

    steps: np.ndarray
    times: np.ndarray
    log_theta: np.ndarray
    bias: np.ndarray
    step_size: np.ndarray
    _grid: Grid

    @property
    def theta(self) -> np.ndarray:
        """θ = θ̃/Σθ̃, shape ``(times, *grid)``."""
        flat = self.log_theta.reshape(len(self), -1)
        return normalised(flat, self._grid).reshape(self.log_theta.shape)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return one row for each time and each point of the grid."""
        by_time = {"step": self.steps, "time": self.times, "step_size": self.step_size}
        tables = {"log_theta": self.log_theta, "theta": self.theta, "bias": self.bias}
        return on_grid_over_time(self._grid, by_time, tables)

    def __len__(self) -> int:
        return len(self.steps)

    def __repr__(self) -> str:
        return f"<History at {len(self)} times, up to step {self.steps[-1]:,}>"


def history_of(run: Analysis) -> History:
    """Return the history of a run. Without a bias on its grid, the one row holds NaN."""
    blocks, cells = run.blocks, run.blocks.grid.size
    rows, offset = np.r_[blocks.steps, np.full(1 + 2 * cells, np.nan)][None], 0.0
    if isinstance(blocks, BiasHistory):
        rows, offset = blocks.states, blocks.form.log_theta_offset
    steps, shape = rows[:, 0].astype(np.int64), (-1, *blocks.grid.shape)
    log_theta, bias = rows[:, 2 : 2 + cells] + offset, rows[:, 2 + cells :].copy()
    with np.errstate(over="ignore"):
        step_size = np.exp(rows[:, 1])
    times = np.asarray(run.samples.clock.time(steps), dtype=float)
    return History(
        steps, times, log_theta.reshape(shape), bias.reshape(shape), step_size, blocks.grid
    )
