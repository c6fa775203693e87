"""The verdict on one question: the free-energy difference between two states.

It asks nothing of the rest of the surface. Both states must have been entered and left often, and
the standard error of their difference must be within the tolerance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.estimators import general_checks as general
from metashus.estimators.basins import Basin, basins_and_saddles
from metashus.estimators.differences import (
    difference_from,
    is_region_of_grid,
    reweighted_difference,
    surface_for,
)
from metashus.estimators.estimate import Estimate
from metashus.estimators.evidence import Evidence, SurfaceEvidence
from metashus.estimators.landmarks import SHALLOW_DEPTH, is_basin_name
from metashus.estimators.names import resolve_names
from metashus.estimators.regions import cells_in
from metashus.estimators.state import State
from metashus.estimators.surface import Surface
from metashus.estimators.transitions import kept_in, round_trips
from metashus.estimators.verdict import Verdict


@dataclass(frozen=True, eq=False)
class _Pair:
    """Two `states`, and what the runs of the `evidence` show about them."""

    evidence: Evidence
    states: tuple[Any, Any]

    @cached_property
    def members(self) -> list[list[np.ndarray]]:
        """For each run and each state: which of the samples after the transient are in it."""
        return [[kept_in(run, state) for state in self.states] for run in self.evidence.runs]

    @cached_property
    def surface(self) -> Surface | None:
        """The free energy that gives the difference, or None if the frames give it."""
        return surface_for(self.evidence.runs, *self.states)

    @property
    def regions(self) -> dict[str, np.ndarray]:
        """The flat cells of each state on the `surface`, by its name in words."""
        if self.surface is None:
            return {}
        return {_in_words(s): np.flatnonzero(cells_in(self.surface, s)) for s in self.states}

    @cached_property
    def round_trips(self) -> np.ndarray:
        """How often each run went from one state to the other and back."""
        pairs = zip(self.evidence.runs, self.members, strict=True)
        return np.array([round_trips(run, *members) for run, members in pairs])

    @cached_property
    def difference(self) -> Estimate:
        """F of the second state minus F of the first, as `Run.difference` gives it."""
        return difference_from(self.surface, self.evidence.runs, *self.states)


def _in_words(state: Any) -> str:
    if isinstance(state, State):
        return f"the state {state.name} ({state.description})"
    return f"the basin at {state.place}" if isinstance(state, Basin) else shown(state)


def judge_difference(evidence: Evidence, between: tuple[Any, Any]) -> Verdict:
    """Return the verdict on F(b) − F(a), for the states (a, b) in `between`."""
    doubts = evidence.context.doubts
    try:
        states = resolve_names(evidence.runs, *between)
    except SettingError as error:
        kind = "basin" if any(map(is_basin_name, between)) else "state"
        return Verdict((*doubts, f"{error} If there is such a {kind}, run for longer to find it."))
    if not len(evidence.runs[0].samples):
        return general.verdict_without_errors(evidence)
    pair = _Pair(evidence, (states[0], states[1]))
    if reasons := tuple(_empty_states(pair)):
        return Verdict(doubts + reasons)
    reasons = (*_transitions(pair), *_unexplored_states(pair), *_precision(pair), *_gap(pair))
    reasons = general.with_general_checks(evidence, reasons, pair.regions)
    first, second = map(_in_words, states)
    answer = f"{pair.difference} {evidence.runs[0].unit}".strip()
    note = (
        f"ΔF from {first} to {second} is {answer}, from {int(pair.round_trips.sum()):,} round "
        "trips between them. The rest of the free energy was not judged."
    )
    return Verdict(
        reasons,
        (note, *general.walls_that_matter(evidence), *evidence.context.notes),
        pair.difference,
    )


def _empty_states(pair: _Pair) -> Iterator[str]:
    """Look for a state that has no samples of its own."""
    for k, state in enumerate(pair.states):
        if not any(members[k].any() for members in pair.members):
            yield (
                f"No sample after the transient lies in {_in_words(state)}. Check that this state "
                "can occur. If it can, run for longer, or bias a CV that leads to it."
            )
            return
    for k, state in enumerate(pair.states):
        if not any((members[k] & ~members[1 - k]).any() for members in pair.members):
            yield (
                f"Every sample in {_in_words(state)} is also in {_in_words(pair.states[1 - k])}, "
                "so no transition can be counted. Give two states that do not overlap."
            )
            return


def _transitions(pair: _Pair) -> Iterator[str]:
    evidence, trips = pair.evidence, pair.round_trips
    if trips.sum() < general.MIN_ENTRIES:
        advice = general.run_longer(evidence, general.MIN_ENTRIES / max(trips.sum(), 1))
        yield (
            f"Few transitions: after the transient there were {int(trips.sum())} round trip(s) "
            f"between the two states, and {general.MIN_ENTRIES} are needed. {advice}."
        )
    elif len(evidence.runs) > 1:
        yield from general.replicas_that_seldom_cross(evidence, trips)


def _unexplored_states(pair: _Pair) -> Iterator[str]:
    """Look for a state of which the walker may have seen only the slope of another state's well."""
    evidence = pair.evidence
    if not (
        isinstance(evidence, SurfaceEvidence) and evidence.unseen and evidence.is_along_biased_cvs
    ):
        return
    surface = evidence.surface
    minima = [basin.bottom for basin in basins_and_saddles(surface, SHALLOW_DEPTH)[0]]
    for state in pair.states:
        if is_region_of_grid(state, evidence.runs[0]):
            cells = cells_in(surface, state)
            if not surface.visited[cells].all() and not any(cells[index] for index in minima):
                stronger = evidence.context.stronger_bias
                yield (
                    f"The walker has found no well in {_in_words(state)}, and has not visited all "
                    "of it. If it has no well, limit it to the values that were visited. "
                    f"Otherwise {f'{stronger} or ' if stronger else ''}run for longer."
                )


def _precision(pair: _Pair) -> Iterator[str]:
    if math.isnan(error := pair.difference.error):
        yield general.too_short(pair.evidence)
    else:
        yield from general.above_tolerance(pair.evidence, "ΔF", error)


def _gap(pair: _Pair) -> Iterator[str]:
    """Compare the answer with that of the reweighted frames, which differs if the bias gave it."""
    evidence = pair.evidence
    if pair.surface is None:
        return
    reweighted = reweighted_difference(evidence.runs, *pair.states, within_bounds=True)
    gap = abs(reweighted.value - pair.difference.value) / evidence.kT
    yield from general.gap_to_histogram(evidence, gap, 2 * reweighted.error / evidence.kT)
