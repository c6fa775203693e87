"""The estimates from one run: the weights of its samples, means, and free energies.

All that is needed is `Samples`. A run that has a bias on a table also gives the history of that
bias, which allows the estimators ``"average"`` and ``"bias"``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from metashus import equations
from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.base.grid import MAX_AXES, Axis, Grid
from metashus.base.logs import log_normalised
from metashus.base.parallel_grid import ParallelGrid
from metashus.cv.variable import as_cvs, grid_of
from metashus.estimators import batches
from metashus.estimators.binning import histogram_axis, shifted_into
from metashus.estimators.blocks import Blocks
from metashus.estimators.choice import ESTIMATORS, default_estimator
from metashus.estimators.from_bias import averaged_log_theta, bias_surface, gap_to_histogram
from metashus.estimators.history import BiasHistory
from metashus.estimators.observables import column_or_observed
from metashus.estimators.resolution import is_resolved
from metashus.estimators.support import meets_a_wall, with_labels
from metashus.estimators.surface import Surface, add_deviations
from metashus.estimators.transient import find_transient
from metashus.record.context import Context
from metashus.record.samples import Samples

#: About this many samples are enough to tell whether a few percent lie beyond the bounds.
_ENOUGH_SAMPLES = 20_000


@dataclass(frozen=True, eq=False)
class Analysis:
    """A run's `samples`, and its `blocks` on the grid along which its free energy is wanted.

    Attributes
    ----------
    source, block_source
        The samples and the blocks, or functions that make them when they are first needed. A stored
        run then stays on the disk, and a replica that is not analysed takes no time or memory.
    biased_blocks
        If that grid is over other columns than the biased CVs: the blocks along the biased ones.
    given_transient
        The steps to drop. If it is None, they are found from the run.
    """

    source: Samples | Callable[[], Samples]
    block_source: Blocks | Callable[[], Blocks]
    context: Context = field(default_factory=Context)
    biased_blocks: Blocks | None = None
    given_transient: int | None = None

    @classmethod
    def of(cls, samples: Samples) -> "Analysis":
        """Return the analysis of samples alone, on bins that suit their CVs."""
        count, domains = len(samples.cvs), samples.domains
        joint = count if count <= MAX_AXES else 1
        axes = [histogram_axis(n, samples.columns[n], joint, domains.get(n)) for n in samples.cvs]
        grid = (Grid if count <= MAX_AXES else ParallelGrid)(tuple(axes))
        return cls(samples, Blocks.of(samples, grid))

    @cached_property
    def samples(self) -> Samples:
        """All samples, those of the transient too."""
        return self.source() if callable(self.source) else self.source

    @cached_property
    def blocks(self) -> Blocks:
        """The histograms, and the bias if it is known, in consecutive parts of the run."""
        return self.block_source() if callable(self.block_source) else self.block_source

    @property
    def has_joint_grid(self) -> bool:
        """Whether the CVs have a joint grid. Under parallel bias, each has only its own axis."""
        return not isinstance(self.blocks.grid, ParallelGrid)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axis of each CV."""
        return self.blocks.grid.axes

    @cached_property
    def grid(self) -> Grid:
        """The grid of the default free energy, with the labels of any CV that proves discrete."""
        grid, samples = self.blocks.grid, self.samples
        if not self.has_joint_grid:
            raise SettingError(
                f"This needs a joint grid, and this run has a separate table for each of its "
                f"{len(self.axes)} CVs. Use run.states(), or take up to {MAX_AXES} of the CVs, as "
                f"in run.free_energy(along=[{self.axes[0].name!r}])."
            )
        return with_labels(grid, [samples.columns[name] for name in grid.names], samples)

    @cached_property
    def cells(self) -> np.ndarray:
        """The cell of each sample on the `grid`, or −1 for one beyond it."""
        return self.grid.index(self.samples.values(self.grid.names))

    @cached_property
    def has_misleading_hills(self) -> bool:
        """Whether hills also raise the bias where no state can be, and so misstate the free energy.

        That happens on a discrete CV, and at a hard wall. The error grows as the run goes on.
        """
        if self.history is None or self.history.form.sigmas is None:
            return False
        return self.grid.has_labels or meets_a_wall(self.blocks, self.after_transient)

    @property
    def history(self) -> BiasHistory | None:
        """The blocks, if they hold an estimate of the free energy that the method made."""
        blocks = self.blocks
        has_estimate = isinstance(blocks, BiasHistory) and blocks.form.learning.has_estimate
        return blocks if has_estimate and self.has_joint_grid else None  # type: ignore[return-value]

    @property
    def along_biased_cvs(self) -> "Analysis":
        """The same run along the CVs that were biased."""
        if self.biased_blocks is None:
            return self
        return replace(self, block_source=self.biased_blocks, biased_blocks=None)

    def with_transient(self, steps: float | None) -> "Analysis":
        """Return the same run with another transient: a number of steps, or a share below 1."""
        if steps is None:
            return self
        if 0 < checks.number("transient", steps) < 1:
            steps = round(steps * self.blocks.steps)
        steps = checks.count("transient", steps, 0, max(self.blocks.steps - 1, 0))
        return replace(self, given_transient=steps)

    @cached_property
    def transient(self) -> int:
        """The first steps, which the estimates drop."""
        if self.given_transient is not None:
            return self.given_transient
        return find_transient(self.along_biased_cvs.blocks) if self.samples.is_adaptive else 0

    @property
    def after_transient(self) -> slice:
        """The blocks after the transient."""
        return slice(self.blocks.first_after(self.transient), None)

    @property
    def halves(self) -> tuple[slice, slice]:
        """The blocks of the two halves after the transient."""
        first = self.after_transient.start
        middle = (first + len(self.blocks)) // 2
        return slice(first, middle), slice(middle, None)

    @property
    def first_kept(self) -> int:
        """The index of the first sample after the transient. The last step is always kept."""
        samples = self.samples
        turns = min(self.transient // samples.stride, max(len(samples) - 1, 0) // samples.walkers)
        return turns * samples.walkers

    @property
    def kept(self) -> Samples:
        """The samples after the transient."""
        return self.samples[self.first_kept :]

    @property
    def weights(self) -> np.ndarray:
        """Each sample's weight in the unbiased ensemble. They sum to 1, and the transient has 0."""
        weights = np.zeros(len(self.samples))
        if len(weights):
            weights[self.first_kept :] = np.exp(log_normalised(self.kept.log_weights)[0])
        return weights

    @property
    def effective_sample_size(self) -> float:
        """The number of equally weighted samples that would be as good, if all were independent."""
        return equations.effective_sample_size(self.weights) if len(self.samples) else 0.0

    @property
    def efficiency_factor(self) -> float:
        """The effective sample size per sample after the transient: the paper's EF (5.12)."""
        return self.effective_sample_size / max(len(self.kept), 1)

    @cached_property
    def beyond_by_cell(self) -> np.ndarray:
        """The `Surface.beyond_by_cell` of the run's grid, apart from what is behind a CV's wall."""
        kept, walkers = self.kept, self.samples.walkers
        # A stride of one more than a multiple of the walkers takes each of them in turn.
        kept = kept[:: math.ceil(len(kept) // _ENOUGH_SAMPLES / walkers) * walkers + 1]
        if not (self.blocks.out_of_bounds and len(kept)):
            return np.zeros(self.grid.size)
        beyond = np.zeros(len(kept), dtype=bool)
        for axis in self.grid.axes:
            if axis.name not in self.context.walled_cvs:
                beyond |= axis.index(kept.columns[axis.name]) < 0
        values, weights = kept.values(self.grid.names), np.exp(log_normalised(kept.log_weights)[0])
        return batches.histogram_at_bounds(self.grid, values[beyond], weights[beyond])

    @cached_property
    def _default_estimator(self) -> str:
        if self.history is None:
            return "reweight"
        usual = default_estimator(self.history, self.after_transient.start)
        return "reweight" if usual == "reweight" or self.has_misleading_hills else usual

    def estimator(self, asked: str | None = None, along: Any = None) -> str:
        """Return the estimator to use, or refuse one that this run does not allow."""
        if asked is None:
            return self._default_estimator if along is None else "reweight"
        asked = checks.choice("estimator", asked, ESTIMATORS)
        if asked != "reweight" and not self.has_joint_grid:
            raise SettingError(
                f"A parallel run is always reweighted. Leave estimator={asked!r} out."
            )
        if asked != "reweight" and self.history is None:
            raise SettingError(
                f"This run's bias gives no free energy, so it has no estimator={asked!r}. "
                "Use 'reweight'."
            )
        if asked != "reweight" and along is not None:
            raise SettingError(f"estimator={asked!r} knows only the biased CVs. Leave it out.")
        if asked != "reweight" and self.has_misleading_hills:
            warn(
                f"estimator={asked!r} reads the bias, which is not the free energy here: a CV is "
                "discrete, or has a hard wall inside its bounds. Leave the estimator out."
            )
        return asked

    def surface(self, estimator: str | None = None, along: Any = None) -> Surface:
        """Return the free energy on the run's grid, or `along` some other CVs."""
        estimator, kT, unit = self.estimator(estimator, along), self.samples.kT, self.unit
        if self.history is None or estimator == "reweight":
            grid, histograms, beyond = self.histograms(along)
            surface = batches.from_histograms(grid, histograms, kT, unit)
            surface.beyond_by_cell = beyond
        else:
            first = self.after_transient.start
            surface = bias_surface(self.history, first, estimator == "average", self.grid, unit)
            surface.beyond_by_cell = self.beyond_by_cell
        if self.samples.walkers >= batches.MIN_WALKERS and len(self.samples):
            self._add_walker_errors(surface, self.grid if along is None else along)
        return surface

    def _add_walker_errors(self, surface: Surface, along: Any) -> None:
        """Add the differences between walkers that last longer than a batch, along each CV."""
        weights, axes = self.weights[self.first_kept :], surface.grid.axes
        for k, values in enumerate(self._grid_and_columns(along)[1]):
            rows = batches.walker_deviations(self.kept, axes[k], values, weights)
            others = [1 + j for j in range(len(axes)) if j != k]
            add_deviations(surface, -self.samples.kT * np.expand_dims(rows, others))

    def _grid_and_columns(self, along: Any) -> tuple[Grid, list[np.ndarray]]:
        """Return the grid of some `CV` or columns, and their values after the transient."""
        if isinstance(along, Grid):
            return along, [self.observed(name) for name in along.names]
        cvs = as_cvs(along)
        grid, columns = grid_of(cvs, self.samples.length_unit), []
        for cv, axis in zip(cvs, grid.axes, strict=True):
            values = self.observed(cv)
            if isinstance(cv.definition, str) and (
                domain := self.samples.domains.get(cv.definition)
            ):
                values = shifted_into(axis, values, domain[1] - domain[0])
            columns.append(values)
        return grid, columns

    @property
    def unit(self) -> str:
        """The unit of energies, or an empty string if it is not known."""
        return self.samples.energy_unit

    def histograms(self, along: Any) -> tuple[Grid, np.ndarray, np.ndarray]:
        """Return a grid, each batch's weighted histogram on it, and its `Surface.beyond_by_cell`.

        `along` is None for the run's own grid, some `CV`, or a grid over some of the columns. The
        transient is left out.
        """
        if along is None:
            if not self.blocks.steps:
                self.require_samples()
            span = self.after_transient
            steps = max(self.blocks.steps - self.blocks.edges[span.start], 1)
            return self.grid, self.blocks.batches(span) / steps, self.beyond_by_cell
        for table in () if self.has_joint_grid else self.blocks.grid.tables:
            if along == table.grid:  # The table's own histogram holds more steps than the frames.
                blocks = self.blocks.of_table(table)
                alone = Analysis(self.samples, blocks, self.context, None, self.transient)
                grid, histograms, beyond = alone.histograms(None)
                return grid, histograms * (1 - beyond.sum()) / (histograms.sum() or 1.0), beyond
        grid, columns = self._grid_and_columns(along)
        grid = with_labels(grid, columns, self.kept)
        values = np.column_stack(columns)
        cells = grid.index(values)
        groups, weights = batches.batch_numbers(len(cells)), self.weights[self.first_kept :]
        histograms = batches.histograms_by_group(grid, cells, weights, groups, groups[-1] + 1)
        if not set(self.samples.cvs) <= set(grid.names):
            histograms = histograms * is_resolved(cells, weights, grid.size)
        beyond = batches.histogram_at_bounds(grid, values[cells < 0], weights[cells < 0])
        return grid, histograms, beyond

    def require_samples(self) -> None:
        """Refuse an estimate from the samples of a run that has none."""
        if not len(self.samples):
            reason = f"{self.blocks.steps} steps at stride={self.samples.stride} hold no frame."
            raise SettingError(" ".join(self.context.doubts) or f"{reason} Run on.")

    def observed(self, observable: Any) -> np.ndarray:
        """Return an observable on the samples after the transient."""
        self.require_samples()
        values = column_or_observed(self.samples, observable)[self.first_kept :]
        if not np.isfinite(values).all():
            raise SettingError(
                f"The observable is not finite on {np.sum(~np.isfinite(values))} frames."
            )
        return values

    def partial_surface(self, span: slice) -> Surface:
        """Return the default free energy from some blocks alone, with no errors."""
        history, kT = self.history, self.samples.kT
        if history is None or self.estimator() == "reweight":
            total = self.blocks.weights[span].sum(axis=0, keepdims=True)
            return batches.from_histograms(self.grid, total, kT, self.unit)
        values = np.where(history.visited, -kT * averaged_log_theta(history, span), np.inf)
        return Surface(self.grid, values, kT, None, self.unit)

    def gap(self) -> np.ndarray:
        """Return ln θ of the averaged bias minus that of the histogram, as a flat table."""
        history, span = self.history, self.after_transient
        assert history is not None
        return gap_to_histogram(history, span, averaged_log_theta(history, span))
