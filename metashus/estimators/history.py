"""The blocks of a run that has a bias on a table: each also holds the mean of that table.

With deposits, the table is itself an estimate of the free energy, and its average over time is
usually the best one. Arrays over the grid are flat.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from metashus.base.grid import Table
from metashus.base.logs import log_normalised
from metashus.bias.form import BiasForm
from metashus.estimators.batches import UNDERFLOW
from metashus.estimators.blocks import Blocks


@dataclass(frozen=True, eq=False)
class BiasHistory(Blocks):
    """Blocks, and the method's estimate of −F/kT in each.

    For the paper's methods that is ln θ̃, minus `Grid.log_sizes`.

    Attributes
    ----------
    means, durations
        The mean of the estimate in each block, and the number of steps that this mean covers.
    last_estimate, last_bias
        The estimate and V_bias at the end of the run.
    known
        Further cells that count as visited. A deposit shows a visit that the histogram can miss.
    stepwise_weights
        A second histogram for each block, or None. Dynamics feels a bias that is interpolated
        between strata. Here each visit is weighted as if the bias had been constant on its stratum.
        A block that lacks such a histogram holds NaN.
    switch_at, log_step_size
        The step after which the method goes on as α = 1, and ln γ_n of its last deposit.
    earlier
        The rows of `Record.history`, if the run kept them.
    has_known_limit
        Whether the estimate is known to tend to −F/kT. For a user's method it is not, so its whole
        distance from the histogram counts as an error.
    """

    form: BiasForm
    means: np.ndarray
    durations: np.ndarray
    last_estimate: np.ndarray
    last_bias: np.ndarray
    known: np.ndarray | bool = False
    stepwise_weights: np.ndarray | None = None
    switch_at: float = math.inf
    log_step_size: float = math.nan
    earlier: np.ndarray | None = None
    has_known_limit: bool = True

    @property
    def last_log_theta(self) -> np.ndarray:
        """The paper's ln θ̃ at the end of the run, apart from `BiasForm.log_theta_offset`."""
        return self.last_estimate + self.grid.log_sizes

    @property
    def states(self) -> np.ndarray:
        """The `earlier` rows, and one more like them for the end of the run."""
        last = np.r_[self.steps, self.log_step_size, self.last_log_theta, self.last_bias.ravel()]
        return last[None] if self.earlier is None else np.vstack([self.earlier, last])

    @cached_property
    def log_theta(self) -> np.ndarray:
        """The normalised ln θ of each block."""
        return log_normalised(self.means)[0]

    @cached_property
    def log_sums(self) -> np.ndarray:
        """ln S of each block, up to a constant."""
        return log_normalised(self.means)[1]

    @cached_property
    def last(self) -> np.ndarray:
        """The normalised ln θ at the end of the run."""
        return log_normalised(self.last_estimate)[0]

    @cached_property
    def visited(self) -> np.ndarray:
        """Which cells a walker has been in. With hills, it is enough to have been within σ."""
        seen = self.weights.sum(axis=0) > 0
        if self.form.sigmas is None or not self.form.learning.has_deposits:
            return seen | self.known
        from scipy import ndimage

        if not seen.any():  # No visit is recorded yet. At σ from its centre, a hill is 0.6 high.
            return (self.last_bias > 0.6 * self.last_bias.max()).ravel()
        return self._within_sigma(ndimage.maximum_filter, seen)

    @property
    def enclosed(self) -> np.ndarray:
        """The `visited` cells, without the margin of σ that hills add around them."""
        if self.form.sigmas is None:
            return self.visited
        from scipy import ndimage

        return self._within_sigma(ndimage.minimum_filter, self.visited)

    def _within_sigma(self, apply: Callable[..., np.ndarray], mask: np.ndarray) -> np.ndarray:
        """Return a flat mask after one of SciPy's filters, over a box of ±σ around each cell."""
        sizes = 2 * self.form.widths.round().astype(int) + 1
        return apply(mask.reshape(self.grid.shape), sizes, mode=self.form.boundary_modes).ravel()

    def average(self, span: slice) -> np.ndarray:
        """Return the mean of ln θ over the time of some blocks."""
        return np.average(self.log_theta[span], axis=0, weights=self.durations[span])

    def rough_log_theta(self) -> np.ndarray:
        return self.average(slice(len(self) // 2, None))

    def of_table(self, table: Table) -> "BiasHistory":
        cells, sigmas, stepwise = table.cells, self.form.sigmas, self.stepwise_weights
        return replace(
            self,
            grid=table.grid,
            form=replace(self.form, grid=table.grid, sigmas=sigmas and sigmas[table.cvs]),
            weights=self.weights[:, cells],
            means=self.means[:, cells],
            last_estimate=self.last_estimate[cells],
            last_bias=self.last_bias.ravel()[cells].reshape(table.grid.shape),
            known=np.broadcast_to(self.known, self.grid.size)[cells],
            stepwise_weights=None if stepwise is None else stepwise[:, cells],
            earlier=None,
        )

    def first_blocks(self, count: int) -> "BiasHistory":
        stepwise = self.stepwise_weights
        return replace(
            self,
            edges=self.edges[: count + 1],
            weights=self.weights[:count],
            means=self.means[:count],
            durations=self.durations[:count],
            last_estimate=self.means[count - 1],
            known=False,
            stepwise_weights=None if stepwise is None else stepwise[:count],
        )

    def interpolation_correction(self, span: slice) -> np.ndarray | None:
        """Return what to add to ln θ because the bias was interpolated, or None if that is unknown.

        The deposits lead to a bias under which each stratum gets its share of the visits. ln θ
        supposes that those visits felt the stratum's own bias. The ratio of the two histograms says
        by how much their true weights differ from that.
        """
        if self.stepwise_weights is None:
            return np.zeros(self.grid.size)
        recorded = np.isfinite(self.stepwise_weights[span, 0])
        if not recorded[-1]:
            return None
        felt = self.weights[span][recorded].sum(axis=0)
        stepwise = self.stepwise_weights[span][recorded].sum(axis=0)
        known = np.minimum(felt, stepwise) > UNDERFLOW
        return np.log(np.where(known, felt, 1.0) / np.where(known, stepwise, 1.0))

    def excess_visits(self, span: slice, log_theta: np.ndarray, width: float) -> np.ndarray:
        """Return ln(visits found / visits that `log_theta` predicts), or NaN where there are none.

        The result has an arbitrary additive constant. With hills, visits are counted over `width`
        times σ around each point.
        """
        form = self.form
        a, highest = form.a, log_theta[self.visited].max(initial=log_theta.min())
        relative = np.clip(log_theta - highest, math.log(UNDERFLOW), 0)
        weights = self.weights[span].sum(axis=0)
        expected = np.exp((1 - a) * relative) * self.grid.volumes.ravel()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            found = np.where(weights > UNDERFLOW, weights, 0.0) * np.exp(-a * relative)
            ratio = np.log(form.smoothed(found, width) / form.smoothed(expected, width))
        return np.where(np.isfinite(ratio), ratio, np.nan)

    def counting_noise(self, span: slice, highest: float) -> float:
        """Return in kT the histogram's noise from point to point, where F is below `highest`.

        Only the grid of hills on several CVs has cells so small that they get few visits. The
        histogram divided by θ is smooth apart from that noise, so its second differences measure
        it.
        """
        if self.form.sigmas is None or len(self.grid.axes) == 1:
            return 0.0
        weights = self.weights[span].sum(axis=0)
        is_used = (weights > UNDERFLOW) & (self.last > self.last.max() - highest)
        ratios = np.log(np.where(is_used, weights, np.nan)) - self.last
        bends = np.diff(ratios.reshape(self.grid.shape), 2)
        bends = bends[np.isfinite(bends)]
        # A second difference of independent numbers has 1 + 4 + 1 times their variance.
        return math.sqrt(np.mean(bends**2) / 6) if len(bends) else math.inf
