"""The results of independent replicas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from metashus.analysis.estimate import Estimate, sample_mean
from metashus.analysis.estimators import from_histograms, log_normalised
from metashus.analysis.free_energy import FreeEnergy
from metashus.analysis.run import Run
from metashus.base.errors import warn


class Ensemble(Sequence[Run]):
    """Independent runs of one simulation. Its errors come from their spread."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs = list(runs)

    def __len__(self) -> int:
        return len(self._runs)

    @overload
    def __getitem__(self, index: int) -> Run: ...
    @overload
    def __getitem__(self, index: slice) -> "Ensemble": ...
    def __getitem__(self, index: int | slice) -> "Run | Ensemble":
        return Ensemble(self._runs[index]) if isinstance(index, slice) else self._runs[index]

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self)} runs>"

    def free_energy(
        self, estimator: str | None = None, *, along: Any = None, transient: float | None = None
    ) -> FreeEnergy:
        """Return the pooled free energy. The arguments are those of `Run.free_energy`.

        Estimates from the bias are averaged over the runs that visited each cell. Histograms are
        added.
        """
        surfaces = [run.free_energy(estimator, along=along, transient=transient) for run in self]
        first = surfaces[0]
        if len(self) == 1:
            return first
        kT, grid, unit = self[0].kT, first.grid, first.energy_unit
        probabilities = np.array([surface.probabilities.ravel() for surface in surfaces])
        visited = np.array([surface.visited.ravel() for surface in surfaces])
        partial = int(np.sum(~visited @ probabilities.mean(axis=0) > 0.05))
        if partial:
            warn(
                f"{partial} of {len(self)} replicas never visited regions that others found "
                "important. The pooled free energy is not converged: run for longer."
            )
        if along is not None or self[0]._estimator(estimator) == "reweight":
            return from_histograms(grid, probabilities, kT, unit, independent=True)
        self._warn_of_drift(transient)
        logs = log_normalised(np.array([-surface.values.ravel() / kT for surface in surfaces]))[0]
        counts = visited.sum(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.where(visited, logs, 0.0).sum(axis=0) / counts
            deviations = np.where(visited, logs - mean, 0.0) / np.sqrt(counts * (counts - 1))
        # One replica alone gives no spread, so a cell needs two.
        return FreeEnergy(
            grid, np.where(counts > 1, -kT * mean, np.inf), kT, -kT * deviations, unit
        )

    def _warn_of_drift(self, transient: float | None) -> None:
        """The spread cannot show an error that all replicas share, but its decay over time can.

        Differences between neighbouring cells are tested, since they are far less noisy than F.
        """
        from scipy import stats

        runs = [run if transient is None else run.with_transient(transient) for run in self]
        history = runs[0]._history
        first = history.first_block(int(np.median([run.transient for run in runs])))
        middle = (first + len(history.starts)) // 2
        seen = np.all([run._history.visited for run in runs], axis=0)
        if len(runs) < 8 or middle == first or seen.sum() < 2:
            return
        logs = [run._history.log_theta[:, seen] for run in runs]
        changes = np.array([x[middle:].mean(axis=0) - x[first:middle].mean(axis=0) for x in logs])
        weights = np.exp((1 - runs[0]._description.a) * np.mean([x[-1] for x in logs], axis=0))
        drift = math.sqrt(np.cov(changes.mean(axis=0), aweights=weights, ddof=0))
        if drift > 0.02 and stats.ttest_1samp(np.diff(changes), 0).pvalue.min() < 0.01 / seen.sum():
            warn(
                "All replicas still drift the same way, "
                f"by {drift:.2g} kT between the halves of the "
                "run, so they share an error that their spread does not show. Run for longer, or "
                "with alpha < 1 set switch_at."
            )

    def mean(self, observable: Any, *, transient: float | None = None) -> Estimate:
        """Return the mean over the runs of `Run.mean`."""
        means = [run.mean(observable, transient=transient) for run in self]
        return means[0] if len(self) == 1 else sample_mean(np.array([m.value for m in means]))


@dataclass(frozen=True, eq=False)
class ExitTimes:
    """The first step at which each replica met a condition.

    Attributes
    ----------
    steps
        One per replica. A censored replica holds `max_steps`.
    censored
        Which replicas had not exited by `max_steps`.
    """

    steps: np.ndarray
    censored: np.ndarray

    @property
    def mean(self) -> float:
        """The mean exit step. NaN if any replica is censored: see `lower_bound`."""
        return math.nan if self.censored.any() else self.lower_bound.value

    @property
    def error(self) -> float:
        """One standard error of `mean`."""
        return math.nan if self.censored.any() else self.lower_bound.error

    @property
    def lower_bound(self) -> Estimate:
        """The mean with the censored replicas counted at `max_steps`. The true one is no less."""
        return sample_mean(self.steps)

    def __str__(self) -> str:
        if not self.censored.any():
            return str(self.lower_bound)
        return (
            f"> {self.lower_bound.value:,.0f} ({self.censored.sum()} of {len(self.steps)} censored)"
        )

    def __repr__(self) -> str:
        return f"<ExitTimes of {len(self.steps)} replicas: {self} steps>"
