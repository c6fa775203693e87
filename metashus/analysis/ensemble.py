"""The results of independent replicas."""

import math
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from metashus.analysis.estimate import Estimate, sample_mean
from metashus.analysis.estimators import from_histograms
from metashus.analysis.free_energy import FreeEnergy
from metashus.analysis.run import Run
from metashus.base.errors import warn
from metashus.base.logs import log_normalised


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
        if transient is not None:
            return Ensemble([run.with_transient(transient) for run in self]).free_energy(
                estimator, along=along
            )
        if len(self) == 1:
            return self[0].free_energy(estimator, along=along)
        if self[0]._reweights(estimator, along):
            found = [run._histograms(along) for run in self]
            totals = np.array([histograms.sum(axis=0) for _, histograms in found])
            self._warn_of_gaps(totals > 0, totals.sum(axis=0))
            kT, unit = self[0].kT, self[0]._description.energy_unit
            surface = from_histograms(found[0][0], totals, kT, unit, independent=True)
        else:
            surface = self._mean_bias(estimator)
        beyond = [run._beyond for run in self] if along is None else 1 - totals.sum(axis=1)
        surface._beyond = float(np.mean(beyond))
        return surface

    def _mean_bias(self, estimator: str | None) -> FreeEnergy:
        kT, grid, unit = self[0].kT, self[0]._description.grid, self[0]._description.energy_unit
        runs = [run for run in self if run._history.visited.any()]
        if len(runs) < 2:
            return (runs or self)[0].free_energy(estimator)
        surfaces = [run.free_energy(estimator) for run in runs]
        mass = np.sum([surface.probabilities.ravel() for surface in surfaces], axis=0)
        self._warn_of_gaps(np.array([run._history.visited for run in self]), mass)
        self._warn_of_drift()
        visited = np.array([surface.visited.ravel() for surface in surfaces])
        logs = log_normalised(np.array([-surface.values.ravel() / kT for surface in surfaces]))[0]
        counts = visited.sum(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.where(visited, logs, 0.0).sum(axis=0) / counts
            deviations = np.where(visited, logs - mean, 0.0) / np.sqrt(counts * (counts - 1))
        # One replica alone gives no spread, so a cell needs two.
        return FreeEnergy(
            grid, np.where(counts > 1, -kT * mean, np.inf), kT, -kT * deviations, unit
        )

    def _warn_of_gaps(self, visited: np.ndarray, mass: np.ndarray) -> None:
        if partial := int(np.sum(~visited @ mass > 0.05 * mass.sum())):
            warn(
                f"{partial} of {len(self)} replicas never visited regions that others found "
                "important. The pooled free energy is not converged: run for longer."
            )

    def _warn_of_drift(self) -> None:
        """The spread cannot show an error that all replicas share, but its decay over time can.

        Differences between neighbouring cells are tested, since they are far less noisy than F.
        """
        from scipy import stats

        runs = self._runs
        history = runs[0]._history
        first = history.first_block(int(np.median([run.transient for run in runs])))
        middle = history.halfway(first)
        seen = np.all([run._history.visited for run in runs], axis=0)
        if len(runs) < 8 or middle == first or seen.sum() < 2:
            return
        logs = [run._history.log_theta[:, seen] for run in runs]
        changes = np.array([x[middle:].mean(axis=0) - x[first:middle].mean(axis=0) for x in logs])
        weights = np.exp((1 - runs[0]._description.a) * np.mean([x[-1] for x in logs], axis=0))
        drift = math.sqrt(np.cov(changes.mean(axis=0), aweights=weights, ddof=0))
        if drift > 0.04 and stats.ttest_1samp(np.diff(changes), 0).pvalue.min() < 0.01 / seen.sum():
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
