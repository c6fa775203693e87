"""One run after its transient: the weights of its frames, and its free energies."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.grid import Grid
from metashus.base.logs import log_normalised
from metashus.cv.variable import as_cvs, grid_of
from metashus.estimators.batches import batch_histograms, from_histograms, weighted_mean
from metashus.estimators.estimate import Estimate
from metashus.estimators.from_bias import (
    RESPONSIVE,
    as_surface,
    bias_surface,
    gap_to_histogram,
    mean_logs,
)
from metashus.estimators.history import History
from metashus.estimators.observables import observe
from metashus.estimators.regions import Region, difference
from metashus.estimators.surface import RELEVANT, Surface
from metashus.estimators.transient import basin_weights, loses_a_basin, transient
from metashus.record.frames import Frames
from metashus.record.record import Description, Record

ESTIMATORS = ("average", "bias", "reweight")
_SAMPLE = 20_000
#: A histogram with more noise than this from point to point, in kT, is worse than `Auto`'s bias.
_MAX_GRAIN = 0.15


class Analysis:
    """The estimates from one record. With no `transient`, one is found."""

    def __init__(self, description: Description, record: Record, transient: int | None = None):
        self.description, self.record, self._transient = description, record, transient
        self.frames = Frames.of(description, record)
        self.out_of_bounds = 1 - record.inside if record.steps else 0.0

    def with_transient(self, steps: float | None) -> "Analysis":
        """Return it with another transient: a number of steps, or a share below 1."""
        if steps is None:
            return self
        if 0 < checks.number("transient", steps) < 1:
            steps = round(steps * self.record.steps)
        steps = checks.count("transient", steps, 0, max(self.record.steps - 1, 0))
        return Analysis(self.description, self.record, steps)

    @cached_property
    def history(self) -> History:
        """The run in blocks."""
        return History(self.description, self.record)

    @cached_property
    def transient(self) -> int:
        """The first steps, which the estimates drop."""
        return transient(self.history) if self._transient is None else self._transient

    @property
    def first_block(self) -> int:
        """The first block after the transient."""
        return self.history.first_block(self.transient)

    @property
    def after_transient(self) -> slice:
        """The blocks after the transient."""
        return slice(self.first_block, None)

    @property
    def halves(self) -> tuple[slice, slice]:
        """The blocks of the two halves after the transient."""
        middle = self.history.halfway(self.first_block)
        return slice(self.first_block, middle), slice(middle, None)

    @property
    def first_frame(self) -> int:
        """The first frame after the transient."""
        walkers, stride = self.description.walkers, self.record.stride
        return max(min(self.transient // stride * walkers, len(self.frames) - walkers), 0)

    @property
    def kept(self) -> Frames:
        """The frames after the transient."""
        return self.frames[self.first_frame :]

    @property
    def weights(self) -> np.ndarray:
        """The weight of each frame in the unbiased ensemble: zero in the transient, 1 in all."""
        weights = np.zeros(len(self.frames))
        if len(weights):
            weights[self.first_frame :] = np.exp(log_normalised(self.kept.log_weights)[0])
        return weights

    @property
    def effective_sample_size(self) -> float:
        """(Σ w)²/Σ w² of the frames' weights."""
        return float(1 / np.sum(self.weights**2)) if len(self.frames) else 0.0

    @property
    def efficiency_factor(self) -> float:
        """The effective sample size per frame after the transient."""
        return self.effective_sample_size / max(len(self.kept), 1)

    @cached_property
    def beyond(self) -> float:
        """The share of the unbiased probability beyond bounds that have no wall, by some frames."""
        frames, description = self.kept, self.description
        walkers = description.walkers  # A step of one more than a multiple takes them in turn.
        frames = frames[:: math.ceil(len(frames) // _SAMPLE / walkers) * walkers + 1]
        if not (self.out_of_bounds and len(frames)):
            return 0.0
        beyond = np.zeros(len(frames), dtype=bool)
        tables, axes = description.settings["cv"], description.grid.axes
        for cv, axis, values in zip(tables, axes, frames.cv_values.T, strict=True):
            beyond |= (axis.index(values) < 0) & ("wall" not in cv)
        return float(np.exp(log_normalised(frames.log_weights)[0]) @ beyond)

    @cached_property
    def _best_estimator(self) -> str:
        """The averaged bias, which bears a walker that lags, unless the bias is the one that lags.

        A bias that responds slowly still holds its early errors. The histogram then has none, if it
        has no holes either. Nor has it after `Auto` has settled, whose deposits are then small.
        """
        history, span = self.history, self.after_transient
        if not self.description.deposits:
            return "reweight"
        seen, mass = history.weights[span].any(axis=0), np.exp(history.last) * history.visited
        is_whole = (
            seen.any()
            and mass @ seen > 0.99 * mass.sum()
            and seen.sum() > 0.9 * history.visited.sum()
        )
        lags = history.log_sums[-1] - history.log_sums[span.start] < RESPONSIVE
        settled = self.description.keeps_sum and history.switch_at < self.record.steps
        if settled and history.grain(span, RELEVANT) > _MAX_GRAIN:
            return "average"
        uncorrected = history.interpolation(span) is None
        if not (is_whole and (lags or uncorrected or settled)):
            return "average"
        return "average" if loses_a_basin(basin_weights(history), span.start) else "reweight"

    def estimator(self, asked: str | None = None, along: Any = None) -> str:
        """Return the estimator to use, or refuse one that this run does not allow."""
        if asked is None:
            return self._best_estimator if along is None else "reweight"
        asked = checks.choice("estimator", asked, ESTIMATORS)
        if asked != "reweight" and not self.description.estimates:
            what = "An unbiased run" if not self.description.a else "A run of this method"
            raise SettingError(f"{what} has no estimator={asked!r}. Use 'reweight'.")
        if asked == "reweight" and self.description.foreign and not len(self.frames):
            raise SettingError("These files have no rows to reweight. Give the run's COLVAR too.")
        if asked != "reweight" and along is not None:
            raise SettingError(f"estimator={asked!r} knows only the biased CVs. Leave it out.")
        return asked

    def surface(self, estimator: str | None = None, along: Any = None) -> Surface:
        """Return the free energy, on the biased CVs or `along` others."""
        estimator = self.estimator(estimator, along)
        if estimator == "reweight":
            grid, histograms = self.histograms(along)
            kT, unit = self.description.kT, self.description.energy_unit
            surface = from_histograms(grid, histograms, kT, unit)
        else:
            surface = bias_surface(self.history, self.first_block, averaged=estimator == "average")
        surface.beyond = self.beyond if along is None else 1 - histograms.sum()
        return surface

    def histograms(self, along: Any) -> tuple[Grid, np.ndarray]:
        """Return a grid, and the weighted histograms of the batches after the transient on it."""
        if along is None:
            first = self.first_block
            steps = max(self.record.steps - self.history.starts[first], 1)
            return self.description.grid, self.history.histograms(slice(first, None)) / steps
        cvs = as_cvs(along)
        grid = grid_of(cvs, "nm" * self.description.molecular)
        values = np.column_stack([self.observed(cv) for cv in cvs])
        return grid, batch_histograms(grid, values, self.weights[self.first_frame :])

    def observed(self, observable: Any) -> np.ndarray:
        """Return an observable on the frames after the transient."""
        if not len(self.frames):
            steps, stride = self.record.steps, self.record.stride
            raise SettingError(f"{steps} steps at stride={stride} hold no frame. Run on.")
        values = observe(self.frames, observable)[self.first_frame :]
        if not np.isfinite(values).all():
            raise SettingError(
                f"The observable is not finite on {np.sum(~np.isfinite(values))} frames."
            )
        return values

    def mean(self, observable: Any) -> Estimate:
        """Return an observable's mean in the unbiased ensemble."""
        return weighted_mean(self.observed(observable), self.weights[self.first_frame :])

    def stretch(self, span: slice) -> Surface:
        """Return the default free energy from some blocks alone, with no errors."""
        description, history = self.description, self.history
        if self.estimator() == "average":
            return as_surface(history, mean_logs(history, span))
        total = history.weights[span].sum(axis=0, keepdims=True)
        return from_histograms(description.grid, total, description.kT, description.energy_unit)

    def gap(self) -> np.ndarray:
        """Return the averaged bias's ln θ minus the histogram's after the transient, flat."""
        history, span = self.history, self.after_transient
        return gap_to_histogram(history, span, mean_logs(history, span))

    def differences_by_block(self, a: Region, b: Region) -> np.ndarray:
        """Return rows of (step, F(b) − F(a)), each from one block alone. NaN where it has none."""
        values = []
        for k in range(len(self.history.starts)):
            try:
                block = self.stretch(slice(k, k + 1))
                values.append(difference(block, a, b).value)
            except SettingError:
                values.append(np.nan)
        return np.column_stack([self.history.middles, values])

    def filling(self) -> tuple[np.ndarray, np.ndarray]:
        """Return some steps, and V_bias on the grid at each: the means of the blocks.

        Where the bias is not the estimate, the blocks hold no bias. The estimate then stands in,
        above its lowest value.
        """
        description, history = self.description, self.history
        last = description.bias(self.record.levels)
        if not description.learns:
            return np.array([0, self.record.steps]), np.array([last, last])
        means = description.a * description.kT * (history.log_theta + history.log_sums[:, None])
        biases = np.vstack([np.zeros_like(means[0]), means, last.ravel()])
        if description.own_estimate:
            biases[-1] = description.a * description.kT * history.last
            biases -= biases.min(axis=1, keepdims=True)
        return np.r_[0, history.middles, self.record.steps], biases.reshape(-1, *last.shape)
