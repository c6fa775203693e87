"""`RunData`: what a run recorded, as arrays over its frames and over its grid.

`Run` adds the estimates, the pictures and the export to it.
"""

import copy
import math
from typing import Any

import numpy as np

from metashus.estimators.analysis import Analysis
from metashus.estimators.history import BiasHistory
from metashus.record.samples import Samples
from metashus.results.history import History, history_of, normalised


class RunData:
    """The attributes of a `Run` that describe its frames and its bias."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.seed, self.acceptance = analysis.context.seed, analysis.context.acceptance

    @property
    def _samples(self) -> Samples:
        return self._analysis.samples

    @property
    def _history(self) -> BiasHistory | None:
        blocks = self._analysis.blocks
        return blocks if isinstance(blocks, BiasHistory) else None

    @property
    def steps(self) -> int:
        return self._analysis.blocks.steps

    @property
    def out_of_bounds(self) -> float:
        """The share of the steps that ended beyond the CVs' bounds."""
        return self._analysis.blocks.out_of_bounds

    @property
    def stride(self) -> int:
        """The steps between frames. The first frame is that of step `stride`."""
        return self._samples.stride

    @property
    def kT(self) -> float:
        """The thermal energy."""
        return self._samples.kT

    @property
    def settings(self) -> dict[str, Any]:
        """The simulation's arguments, with the keys of a configuration file."""
        return copy.deepcopy(self._analysis.context.settings)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was assumed in reading another program's files, in sentences."""
        return self._analysis.context.assumptions

    @property
    def frame_steps(self) -> np.ndarray:
        """The step of each frame."""
        return self._samples.steps.copy()

    @property
    def times(self) -> np.ndarray:
        """The time of each frame: its step times the integrator's dt."""
        return self._samples.times.copy()

    @property
    def walker(self) -> np.ndarray:
        """The walker of each frame."""
        return self._samples.walker.copy()

    @property
    def positions(self) -> np.ndarray:
        """Shape (frames, coordinates), or (frames, particles, dimensions). Never wrapped.

        The particles are those of `frame_atoms`, in the order of their indices.
        """
        coordinates = self._samples.configurations
        return coordinates.points.reshape(len(self._samples), *coordinates.space.shape)

    @property
    def cv_values(self) -> np.ndarray:
        """Shape (frames, CVs). Periodic CVs lie within their bounds."""
        columns = self._samples.columns
        return np.column_stack(
            [axis.wrap(columns[axis.name]) for axis in self._analysis.blocks.grid.axes]
        )

    @property
    def frame_bias(self) -> np.ndarray:
        """The V_bias that each frame was drawn under."""
        return self._samples.bias_column("bias")

    @property
    def bias_offset(self) -> np.ndarray:
        """c(t) at each frame, PLUMED's ``rct``."""
        return self._samples.bias_column("offset")

    @property
    def step_sizes(self) -> np.ndarray:
        """γ_n of the last deposit before each frame."""
        with np.errstate(over="ignore"):
            return np.exp(self._samples.bias_column("log_step_size"))

    @property
    def heights(self) -> np.ndarray:
        """The rise of V_bias at the last deposit before each frame."""
        return self._samples.bias_column("height")

    @property
    def log_weights(self) -> np.ndarray:
        """(V_bias − c(t))/kT of every frame, the transient's too (Theorem 3.1 iii)."""
        return self._samples.log_weights.copy()

    @property
    def weights(self) -> np.ndarray:
        """The weight of each frame in the unbiased ensemble: zero in the transient, 1 in all."""
        return self._analysis.weights

    @property
    def effective_sample_size(self) -> float:
        """(Σ w)²/Σ w² of the frames' weights. It does not count their correlation in time."""
        return self._analysis.effective_sample_size

    @property
    def efficiency_factor(self) -> float:
        """The effective sample size per frame after the transient: the paper's EF, measured."""
        return self._analysis.efficiency_factor

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the grid's points along each CV."""
        return tuple(axis.points for axis in self._analysis.blocks.grid.axes)

    def _on_grid(self, table: Any) -> np.ndarray:
        """Return a new array on the grid, from a table, or from NaN where the run has no bias."""
        return np.resize(table, self._analysis.blocks.grid.shape)

    @property
    def bias(self) -> np.ndarray:
        """V_bias on the grid."""
        return self._on_grid(self._history.last_bias if self._history else math.nan)

    @property
    def log_theta(self) -> np.ndarray:
        """ln θ̃ on the grid: V_bias/(a·kT) + ln θ̃₀, as in the equivalent SHUS."""
        history = self._history
        logs = history.last_log_theta + history.form.log_theta_offset if history else math.nan
        return self._on_grid(logs)

    @property
    def theta(self) -> np.ndarray:
        """θ = θ̃/Σθ̃ on the grid: the method's estimate of each stratum's probability."""
        history = self._history
        return self._on_grid(
            normalised(history.last_log_theta, history.grid) if history else math.nan
        )

    @property
    def history(self) -> History:
        """ln θ̃, V_bias and γ_n at some times from step 0 to the last. See `History`."""
        return history_of(self._analysis)

    @property
    def step_size(self) -> float:
        """γ_n of the last deposit, or 0 before the first."""
        with np.errstate(over="ignore"):
            return float(np.exp(self._history.log_step_size)) if self._history else math.nan

    @property
    def switched_at(self) -> int | None:
        """The step after which the method went on as α = 1, or None if it has not switched."""
        step = self._history.switch_at if self._history else math.inf
        return int(step) if step <= self.steps else None
