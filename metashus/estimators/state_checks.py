"""The verdict on a run whose CVs have no joint grid: are its main states known well enough?

A free energy over many CVs cannot be known everywhere, and need not be. So only the states above
`MAIN_POPULATION` must be precise. The other checks ask whether such a state may have been missed.
Each check yields the reasons why a run is not converged, with advice.
"""

import math
from collections.abc import Iterator

import numpy as np

from metashus.estimators import general_checks as general
from metashus.estimators.adjacency import unseen_share
from metashus.estimators.batches import groupings
from metashus.estimators.evidence import StateEvidence
from metashus.estimators.state import State
from metashus.estimators.states import MAIN_POPULATION, StateList, after_transients
from metashus.estimators.transitions import round_trips
from metashus.estimators.verdict import Verdict

#: A converged run must not miss a state with this population.
_MAX_MISSED = 2 * MAIN_POPULATION
#: A well of one CV must have been entered often if it holds this share of the probability. It is
#: far below `MAIN_POPULATION`, because the first visits to a well seldom find its lowest state.
_MIN_WELL_POPULATION = 1e-4
#: This share of a circle is wide enough to hold a well and the slopes on both sides of it.
_MAX_UNSEEN = 0.25


def _errors_in_kT(found: StateList) -> np.ndarray:
    """Return the error of each main state's free energy. That of S1 is from its population."""
    first, *others = found.main
    errors = [state.free_energy.error / found.runs[0].samples.kT for state in others]
    own = first.population.error / first.population.value
    return np.nan_to_num([own, *errors], nan=math.inf, posinf=math.inf)


def largest_error(found: StateList) -> float:
    """Return in kT the largest standard error among the main states."""
    return float(_errors_in_kT(found).max())


def judge_states(evidence: StateEvidence) -> Verdict:
    """Return the verdict on the main states."""
    context = evidence.context
    if math.isnan(evidence.found.states[0].population.error):
        return general.verdict_without_errors(evidence)
    reasons = (*_unseen_ranges(evidence), *_precision(evidence), *_rare_states(evidence))
    reasons = general.with_general_checks(evidence, (*reasons, *_entries(evidence)), {})
    notes = (_what_is_known(evidence), *general.notes(evidence), *context.notes)
    return Verdict(reasons, notes)


def _in_words(state: State) -> str:
    return f"the state {state.name} ({state.population.value:.1%})"


def _unseen_ranges(evidence: StateEvidence) -> Iterator[str]:
    """Look for a wide part of a CV's range that no walker has reached.

    The bounds of a CV that is not periodic may be far too wide, so that counts only for a run that
    has found no second state.
    """
    context, found, unseen = evidence.context, evidence.found, []
    for wells in found.partition.wells:
        share = unseen_share(wells.profile)
        if share > _MAX_UNSEEN and (wells.axis.periodic or len(found.states) == 1):
            unseen.append(f"{share:.0%} of {wells.axis.name}")
    if unseen:
        stronger = f"{context.stronger_bias} or " if context.stronger_bias else ""
        yield (
            f"After the transient, no walker saw {', '.join(unseen)}, where other wells may lie. "
            f"If none can, leave that CV out, or {context.narrower_range}. If some can, "
            f"{stronger}run for longer."
        )


def _precision(evidence: StateEvidence) -> Iterator[str]:
    errors = _errors_in_kT(evidence.found)
    worst = _in_words(evidence.found.main[errors.argmax()])
    if math.isinf(errors.max()):
        advice = general.run_longer(evidence, 10)
        yield f"Only one walker, or one part of the run, saw {worst}. {advice}."
    else:
        what = f"The free energy of {worst}"
        yield from general.above_tolerance(evidence, what, errors.max() * evidence.kT)


def _unseen_population(found: StateList) -> float:
    """Estimate the probability of all the states that were never seen.

    It is about that of the states that only one part of the run saw (Good, 1953).
    """
    is_kept, groups = after_transients(found.runs), groupings([run.kept for run in found.runs])[0]
    labels, count = found.frames.labels[is_kept], groups[-1] + 1
    sightings = np.bincount(np.unique(labels * count + groups) // count)
    return float(found.frames.weights[is_kept] @ (sightings[labels] == 1)) / len(found.runs)


def _rare_states(evidence: StateEvidence) -> Iterator[str]:
    """Look for a main state among those that seem rare, and among those that were never seen."""
    found = evidence.found
    if (unseen := _unseen_population(found)) > _MAX_MISSED:
        yield (
            f"New states still appear: {unseen:.0%} of the probability is in states that only one "
            "part of the run saw, and about as much may be in states that it never saw. "
            f"{general.run_longer(evidence, unseen / _MAX_MISSED)}, or choose fewer CVs."
        )
        return
    for state in found.states[len(found.main) :]:
        population = state.population
        if population.value + 3 * population.error > _MAX_MISSED:
            factor = (3 * population.error / (_MAX_MISSED - population.value)) ** 2
            yield (
                f"The state {state.name} has {100 * population}% of the population, and so may be "
                f"above {_MAX_MISSED:.0%}. {general.run_longer(evidence, factor)}."
            )
            return


def _entries(evidence: StateEvidence) -> Iterator[str]:
    """Check that the walkers often entered each main state, and each well of each CV."""
    found, partition, trips = evidence.found, evidence.found.partition, {}

    def count(inside: np.ndarray) -> np.ndarray:
        parts = zip(found.runs, found.by_run(inside), strict=True)
        kept = [(run, part[run.first_kept :]) for run, part in parts]
        return np.array([round_trips(run, part, ~part) for run, part in kept])

    for number, state in enumerate(found.main if len(found.states) > 1 else ()):
        trips[_in_words(state)] = count(found.frames.labels == number)
    weights = found.frames.weights / len(found.runs)
    for k in partition.dividing:
        wells, numbers = partition.wells[k], partition.well_numbers(k, found.frames.values[k])
        # The most probable well is entered whenever another is left.
        populations = np.bincount(numbers, weights)
        for number in np.argsort(populations)[:-1]:
            if populations[number] > _MIN_WELL_POPULATION:
                words = f"the well {wells.in_words(wells.bottoms()[number])}"
                trips[words] = count(numbers == number)
    if not trips:
        return
    rarest = min(trips, key=lambda words: trips[words].sum())
    if (total := trips[rarest].sum()) < general.MIN_ENTRIES:
        yield (
            f"Few crossings: after the transient {rarest} was entered {int(total)} time(s), and "
            f"{general.MIN_ENTRIES} are needed. "
            f"{general.run_longer(evidence, general.MIN_ENTRIES / max(total, 1))}."
        )
    elif len(found.runs) > 1:
        yield from general.replicas_that_seldom_cross(evidence, trips[rarest])


def _what_is_known(evidence: StateEvidence) -> str:
    found = evidence.found
    main, is_known = found.main, _errors_in_kT(found) <= evidence.tolerance
    share = sum(state.population.value for state in main)
    if len(found.states) == 1:
        return "Each CV has one well, so the run found only one state."
    if main[0].population.value < MAIN_POPULATION:
        return f"No state holds {MAIN_POPULATION:.0%} of the population, so only S1 was judged."
    text = f"{len(main)} state(s) lie above {MAIN_POPULATION:.0%}, and hold {share:.1%} together."
    if is_known.all():
        return f"{text} Each is known to {evidence.tolerance:g} kT. Rarer ones were not judged."
    known = ", ".join(state.name for state, ok in zip(main, is_known, strict=True) if ok)
    return f"{text} Known to {evidence.tolerance:g} kT so far: {known or 'none of them'}."
