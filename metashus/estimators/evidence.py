"""The measurements on which a verdict rests, for one run or for several replicas together.

The checks compare them with their limits.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metashus.estimators.adjacency import unseen_share
from metashus.estimators.analysis import Analysis
from metashus.estimators.batches import BATCHES
from metashus.estimators.from_bias import FROZEN
from metashus.estimators.hidden import HiddenMotion
from metashus.estimators.hill_width import wide_hills
from metashus.estimators.landmarks import Landmarks, NamedBasin
from metashus.estimators.sample_size import independent_samples
from metashus.estimators.states import StateList
from metashus.estimators.surface import RELEVANT_HEIGHT, Surface
from metashus.estimators.transitions import basin_entries, cell_numbers, kept_cells
from metashus.record.context import Context

#: In kT. With no bias along a CV, a walker climbs this high often enough to measure F there.
THERMAL_RANGE = 3.0
#: The bias has reached a place when ln θ̃ has grown by this much there. On two models, it had grown
#: by under 0.1 where the deposits were too small, and by over 5 where they were too large.
_REACHED = 0.5


@dataclass(frozen=True, eq=False)
class Evidence(ABC):
    """Some `runs`, and any hidden motion in them.

    `tolerance` is the largest standard error that is acceptable, in kT.
    """

    runs: Sequence[Analysis]
    hidden: HiddenMotion
    tolerance: float

    @property
    def kT(self) -> float:
        """The thermal energy."""
        return self.runs[0].samples.kT

    @property
    def context(self) -> Context:
        """The context of a typical replica. It has doubts if at least half of the replicas do."""
        contexts = sorted((run.context for run in self.runs), key=lambda each: len(each.doubts))
        return contexts[len(contexts) // 2]

    @property
    def out_of_bounds(self) -> float:
        """The share of the time that was spent beyond the CVs' bounds."""
        return float(np.mean([run.blocks.out_of_bounds for run in self.runs]))

    @property
    def wide_hills(self) -> dict[str, tuple[float, float]]:
        """For each CV whose hills are too wide: their σ, and the standard deviation of the well."""
        return {}

    @property
    def hardly_grows(self) -> bool:
        """Whether the bias is a sum of deposits that hardly grows."""
        run = self.runs[0]
        if run.history is None or not run.history.form.learning.is_running_sum:
            return False
        log_sums = run.history.log_sums[run.after_transient]
        return len(log_sums) >= BATCHES and np.ptp(log_sums) < FROZEN

    @property
    def is_frozen(self) -> bool:
        """Whether the free energy is read from a bias that hardly grows."""
        return self.hardly_grows and self.runs[0].estimator() != "reweight"

    @property
    def has_unfilled_basins(self) -> bool:
        """Whether the bias had not yet reached some barrier at the end of the transient."""
        return False

    @cached_property
    def independent_samples(self) -> float:
        """The effective sample size of all runs, allowing for correlation in time."""
        return sum(
            independent_samples(run.kept, [axis.name for axis in run.axes], numbers)
            for run, numbers in zip(self.runs, self._region_numbers(), strict=True)
        )

    @abstractmethod
    def _region_numbers(self) -> list[np.ndarray]:
        """Return for each run the basin or the state of each sample after the transient."""


@dataclass(frozen=True, eq=False)
class StateEvidence(Evidence):
    """The evidence on runs whose CVs have no joint grid: the states that were `found`."""

    found: StateList

    def _region_numbers(self) -> list[np.ndarray]:
        parts = zip(self.runs, self.found.by_run(self.found.frames.labels), strict=True)
        return [numbers[run.first_kept :] for run, numbers in parts]


@dataclass(frozen=True, eq=False)
class SurfaceEvidence(Evidence):
    """The evidence on runs that have a default free energy, with its `landmarks`."""

    landmarks: Landmarks

    @property
    def surface(self) -> Surface:
        """The default free energy."""
        return self.landmarks.surface

    @property
    def basins(self) -> list[NamedBasin]:
        """The basins, the most probable first."""
        return self.landmarks.basins

    @property
    def is_along_biased_cvs(self) -> bool:
        """Whether the free energy is along the CVs that were biased."""
        return self.runs[0].biased_blocks is None

    @property
    def low(self) -> np.ndarray:
        """The part of the surface that is judged point by point."""
        limit = RELEVANT_HEIGHT if self.is_along_biased_cvs else THERMAL_RANGE
        return self.surface.values < limit * self.kT

    @property
    def unseen(self) -> float:
        """The share of the grid that was never visited."""
        return unseen_share(self.surface)

    def _region_numbers(self) -> list[np.ndarray]:
        basin_of_cell = cell_numbers(self.surface.grid.size, [basin.cells for basin in self.basins])
        return [basin_of_cell[kept_cells(run)] for run in self.runs]

    @cached_property
    def wide_hills(self) -> dict[str, tuple[float, float]]:
        run = self.runs[0]
        return {} if run.has_misleading_hills else wide_hills(run.blocks, run.after_transient)

    @property
    def has_unfilled_basins(self) -> bool:
        run = self.runs[0]
        if run.history is None:
            return False
        means = run.history.means
        growth = (means[run.after_transient.start] - means[0]).reshape(run.grid.shape)
        return any(growth[basin.saddle] < _REACHED for basin in self.basins if basin.saddle)

    @cached_property
    def entries(self) -> np.ndarray:
        """How often a walker came to a basin's lower half from another's: shape (runs, basins)."""
        return np.array([basin_entries(run, self.basins, run.first_kept) for run in self.runs])

    @cached_property
    def barrier_errors(self) -> dict[str, tuple[float, float]]:
        """For each barrier from basin A, in words: its error from sampling, and from the grid."""
        landmarks = self.landmarks
        return {
            f"The barrier to the basin at {basin.place}": top.errors_above(landmarks.bottoms[0])
            for number, basin in enumerate(self.basins[1:], 1)
            if (top := landmarks.highest_saddle(0, number))
        }
