"""Computes, once, all that a verdict and a report need: the surface, its basins, and the checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from metashus.base.errors import SettingError, suppressed_warnings
from metashus.estimators.analysis import Analysis
from metashus.estimators.convergence_checks import judge
from metashus.estimators.evidence import Evidence
from metashus.estimators.hidden import HiddenMotion, find_hidden_motion
from metashus.estimators.history import BiasHistory
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.pooling import pooled, usual_estimator
from metashus.estimators.verdict import Verdict

#: The search for a hidden motion has a fixed budget of samples. Shared among more replicas than
#: this, each would get too few to show a time scale.
_SEARCHED_REPLICAS = 8


@dataclass(frozen=True, eq=False)
class Findings:
    """The results by the default `estimator`. Without `landmarks`, the `verdict` says why."""

    estimator: str
    landmarks: Landmarks | None
    hidden: HiddenMotion
    verdict: Verdict


def hidden_in(runs: Sequence[Analysis], features: Any = None) -> HiddenMotion:
    """Return the hidden motion of a run, or of the first few of some replicas."""
    blocks = runs[0].blocks
    has_hills = isinstance(blocks, BiasHistory) and blocks.form.sigmas is not None
    samples = [run.samples for run in runs[:_SEARCHED_REPLICAS]]
    return find_hidden_motion(samples, features, has_hills)


def findings_of(runs: Sequence[Analysis]) -> Findings:
    """Return the findings on one run, or on replicas that are pooled."""
    estimator, hidden = usual_estimator(runs), hidden_in(runs)
    try:
        with suppressed_warnings():  # The verdict says the same as these warnings.
            landmarks = Landmarks(pooled(runs))
    except SettingError as error:
        return Findings(estimator, None, hidden, Verdict((str(error),)))
    verdict = judge(Evidence(runs, landmarks, hidden))
    if runs[0].biased_blocks is not None:  # A run must also be converged along the CVs it biased.
        more = findings_of([run.along_biased_cvs for run in runs]).verdict.reasons
        verdict = Verdict(tuple(dict.fromkeys(more + verdict.reasons)), verdict.notes)
    return Findings(estimator, landmarks, hidden, verdict)
