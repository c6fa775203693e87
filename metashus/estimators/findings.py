"""Computes, once, all that a verdict and a report need: the surface, its basins, and the checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from metashus.base.errors import SettingError, suppressed_warnings
from metashus.estimators.analysis import Analysis
from metashus.estimators.convergence_checks import judge, rms_error
from metashus.estimators.difference_checks import judge_difference
from metashus.estimators.differences import difference_of
from metashus.estimators.evidence import StateEvidence, SurfaceEvidence
from metashus.estimators.hidden import HiddenMotion, find_hidden_motion
from metashus.estimators.history import BiasHistory
from metashus.estimators.landmarks import Landmarks, is_basin_name
from metashus.estimators.names import refuse_basin_names
from metashus.estimators.observables import samples_in
from metashus.estimators.pooling import pooled, usual_estimator
from metashus.estimators.question import WHOLE_SURFACE, Question
from metashus.estimators.state import is_state_name
from metashus.estimators.state_checks import judge_states, largest_error
from metashus.estimators.states import StateList, find_states
from metashus.estimators.surface import RELEVANT_HEIGHT
from metashus.estimators.verdict import Verdict
from metashus.record.samples import Samples

#: The search for a hidden motion has a fixed budget of samples. Shared among more replicas than
#: this, each would get too few to show a time scale.
_SEARCHED_REPLICAS = 8


@dataclass(frozen=True, eq=False)
class Findings:
    """The results by the default `estimator`.

    A run with a joint grid has `landmarks`, and one without has `states`. If neither could be
    found, the `verdict` says why.
    """

    estimator: str
    landmarks: Landmarks | None
    hidden: HiddenMotion
    verdict: Verdict
    states: StateList | None = None


def hidden_in(runs: Sequence[Analysis], features: Any = None) -> HiddenMotion:
    """Return the hidden motion of a run, or of the first few of some replicas."""
    samples = [run.samples for run in runs[:_SEARCHED_REPLICAS]]
    if not runs[0].has_joint_grid:  # A further CV then replaces none.
        return replace(find_hidden_motion(samples, features, runs[0].axes[0].nodes), replaces="")
    blocks = runs[0].blocks
    has_hills = isinstance(blocks, BiasHistory) and blocks.form.sigmas is not None
    return find_hidden_motion(samples, features, has_hills)


def check_states(question: Question, samples: Samples) -> None:
    """Refuse a condition that cannot be read, or that names what these samples do not have.

    This also gives the warnings about a condition, which the verdict would suppress.
    """
    for state in question.between or ():
        if isinstance(state, str) and not (is_basin_name(state) or is_state_name(state)):
            samples_in(samples, state)


def findings_of(runs: Sequence[Analysis], question: Question = WHOLE_SURFACE) -> Findings:
    """Return the findings on one run, or on replicas that are pooled."""
    check_states(question, runs[0].samples)
    estimator, hidden = usual_estimator(runs), hidden_in(runs)
    landmarks, states = None, None
    if not runs[0].has_joint_grid:
        refuse_basin_names(question.between or ())
    with suppressed_warnings():  # The verdict says the same as these warnings.
        try:
            if runs[0].has_joint_grid:
                landmarks = Landmarks(pooled(runs))
                evidence: SurfaceEvidence | StateEvidence
                evidence = SurfaceEvidence(runs, hidden, question.tolerance, landmarks)
            else:
                states = find_states(runs)
                evidence = StateEvidence(runs, hidden, question.tolerance, states)
        except SettingError as error:
            return Findings(estimator, None, hidden, Verdict((str(error),)))
        if question.between is not None:
            verdict = judge_difference(evidence, question.between)
            return Findings(estimator, landmarks, hidden, verdict, states)
    verdict = judge(evidence) if isinstance(evidence, SurfaceEvidence) else judge_states(evidence)
    if runs[0].biased_blocks is not None:  # A run must also be converged along the CVs it biased.
        more = findings_of([run.along_biased_cvs for run in runs], question).verdict.reasons
        verdict = Verdict(tuple(dict.fromkeys(more + verdict.reasons)), verdict.notes)
    return Findings(estimator, landmarks, hidden, verdict, states)


def is_converged(run: Analysis, question: Question) -> bool:
    """Tell whether a run's verdict is "converged". This is quick while its error is too large."""
    if not run.has_joint_grid:  # Otherwise the run would wait for such a basin for ever.
        refuse_basin_names(question.between or ())
    try:
        with suppressed_warnings():
            if question.between is None and not run.has_joint_grid:
                error = largest_error(find_states([run])) * run.samples.kT
            elif question.between is None:
                surface = run.surface()
                error = rms_error(surface, surface.values < RELEVANT_HEIGHT * run.samples.kT)
            else:
                error = difference_of([run], *question.between).error
    except SettingError:  # There is no free energy yet, or no basin of that name.
        return False
    is_precise = error / run.samples.kT <= question.tolerance
    return is_precise and findings_of([run], question).verdict.converged
