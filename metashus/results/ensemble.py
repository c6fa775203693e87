"""`Ensemble`, the result of `run_ensemble`: independent runs, and their pooled estimates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.estimators.along import with_bounds
from metashus.estimators.analysis import Analysis
from metashus.estimators.differences import difference_of
from metashus.estimators.estimate import Estimate
from metashus.estimators.findings import findings_of, hidden_in
from metashus.estimators.hidden import HiddenMotion
from metashus.estimators.means import mean_of
from metashus.estimators.pooling import pooled, require_replicas
from metashus.estimators.question import Question
from metashus.estimators.states import find_states
from metashus.estimators.verdict import Verdict
from metashus.pictures import notebook
from metashus.results.data_frames import frames_of_replicas
from metashus.results.free_energy import FreeEnergy, as_result
from metashus.results.run import Run, analysis_of
from metashus.results.states import States

if TYPE_CHECKING:
    import pandas


class Ensemble(Sequence[Run]):
    """Independent runs of one simulation. Runs of different simulations are not pooled."""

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

    def _repr_html_(self) -> str | None:
        try:
            return notebook.findings_html(repr(self)[1:-1], findings_of(self._replicas()))
        except SettingError:  # These runs cannot be pooled, so the notebook shows the plain text.
            return None

    def _replicas(self, transient: float | None = None) -> list[Analysis]:
        """Return the analysis of each run, if they can be pooled."""
        runs = [analysis_of(run).with_transient(transient) for run in self]
        require_replicas(runs)
        return runs

    def free_energy(
        self, estimator: str | None = None, *, along: Any = None, transient: float | None = None
    ) -> FreeEnergy:
        """Return the pooled free energy. The arguments are those of `Run.free_energy`.

        Estimates from the bias are averaged over the runs that visited each cell. Histograms are
        added. The errors cover the runs' spread, and shifts that they may share.
        """
        runs = self._replicas(transient)
        return as_result(pooled(runs, estimator, with_bounds(along, runs)))

    @checks.keywords
    def states(
        self,
        *,
        along: Any = None,
        depth: Any = None,
        borders: Any = None,
        transient: float | None = None,
    ) -> States:
        """Return the states of all runs together. The arguments are those of `Run.states`."""
        return States(find_states(self._replicas(transient), along, depth, borders))

    def difference(self, a: Any, b: Any, *, transient: float | None = None) -> Estimate:
        """Return the pooled F(b) − F(a). The arguments are those of `Run.difference`.

        For states that depend on more than the CVs, the error is that of the runs' spread alone.
        """
        return difference_of(self._replicas(transient), a, b)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the rows of each `Run.to_pandas`, with the run's index in the column ``replica``.

        The weights of each replica sum to 1.
        """
        return frames_of_replicas(self._replicas())

    @checks.keywords
    def verdict(self, *, between: Any = None, tolerance: float | None = None) -> Verdict:
        """Say whether the pooled result looks converged. The arguments are as in `Run.verdict`."""
        return findings_of(self._replicas(), Question.given(between, tolerance)).verdict

    def hidden_motion(self, features: Any = None) -> HiddenMotion:
        """Return `Run.hidden_motion` of the first few runs together."""
        return hidden_in(self._replicas(), features)

    def mean(self, observable: Any, *, transient: float | None = None) -> Estimate:
        """Return the mean over the runs of `Run.mean`. Its error is that of their spread alone."""
        return mean_of(self._replicas(transient), observable)
