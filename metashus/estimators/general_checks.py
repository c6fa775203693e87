"""The checks that every verdict makes, whatever its question is, and the advice that they share.

Each check yields the reasons why a run is not converged. The limits were set with
benchmarks/honesty.py. The aim is that a converged run is rarely more than 0.3 kT off, and that
nearly every run with an error under 0.1 kT is called converged.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from metashus.estimators.analysis import Analysis
from metashus.estimators.evidence import THERMAL_RANGE, Evidence, SurfaceEvidence
from metashus.estimators.surface import MAX_BEYOND, share_beyond
from metashus.estimators.transitions import kept_cells
from metashus.estimators.verdict import Verdict

#: The entries into each basin that are needed: one for each of the batches that give the error.
MIN_ENTRIES = 10
#: The independent samples that are needed: twenty for each batch, so that its mean is near normal.
MIN_SAMPLES = 200
#: The largest gap between the bias and the histogram, in kT, beyond the histogram's own noise.
MAX_GAP = 0.3
#: A hidden motion is a slow one that the CVs do not describe. A run must last this many of its
#: relaxation times, which is ten for each batch.
#: Replicas get their error from each other, so each needs only to forget its start.
MIN_RELAXATIONS, MIN_RELAXATIONS_OF_REPLICA = 100, 30
#: A hidden motion that is quick but rare must have gone from one of its states to the other this
#: often. Otherwise the probabilities of those states are not known.
MIN_SWINGS = 5
#: Beyond the bounds the bias does not grow. So the time that a walker spends there may be at most
#: `MAX_OUT_OF_BOUNDS` of the run. More than `NOTEWORTHY` gets a note.
MAX_OUT_OF_BOUNDS, NOTEWORTHY = 0.1, 0.005
#: A walker counts as trapped if its longest stay away from all basins is over `_MAX_ABSENCE` of the
#: run (one batch), or `_MAX_ABSENCE_RATIO` times its second longest. A stay of `_FEW_SAMPLES`
#: frames or fewer shows nothing.
_MAX_ABSENCE, _MAX_ABSENCE_RATIO, _FEW_SAMPLES = 0.1, 5, 20


def with_general_checks(
    evidence: Evidence, own: tuple[str, ...], regions: Mapping[str, np.ndarray]
) -> tuple[str, ...]:
    """Return all reasons against convergence, given those from a question's `own` checks.

    `regions` are the flat cells of the parts of the free energy that the question is about, by
    their names in words. The run's `doubts` are reasons that were known before any check.
    """
    reasons = (*_hidden_motion(evidence), *own, *_trapping(evidence))
    reasons += (*_bounds(evidence, regions), *_sample_size(evidence))
    if reasons:  # These explain why a check failed. If none did, they did no harm.
        reasons = (*_causes(evidence), *reasons)
    return evidence.context.doubts + reasons


def notes(evidence: Evidence) -> Iterator[str]:
    """Yield the remarks on the bias, a hidden motion and the bounds, which any verdict may have."""
    if evidence.hardly_grows and not evidence.is_frozen:
        yield (
            "The bias hardly grows, so it and θ may be far from the free energy. The results "
            "come from the reweighted samples. To make the bias learn, take larger deposits. For "
            "SHUS with an initial_bias, lower log_theta0."
        )
    hidden = evidence.hidden
    if hidden.found and not hidden.coupled:
        yield f"{hidden.finding} The CVs hardly move with it."
    elif hidden.found and length_for_hidden_motion(evidence) <= 1:
        yield f"{hidden.finding} Biasing it would save time. {hidden.advice}"
    if NOTEWORTHY < evidence.out_of_bounds <= MAX_OUT_OF_BOUNDS:
        yield f"The walker spent {evidence.out_of_bounds:.0%} of its time beyond the CVs' bounds."
    yield from walls_that_matter(evidence)


def walls_that_matter(evidence: Evidence) -> Iterator[str]:
    """Yield a note for each CV whose wall stands where the free energy is low."""
    if not isinstance(evidence, SurfaceEvidence):
        return
    for k, name in enumerate(evidence.surface.names):
        height = evidence.surface.values.take([0, -1], axis=k).min() / evidence.kT
        if name in evidence.context.walled_cvs and height < THERMAL_RANGE:
            yield (
                f"The wall of {name} stands where the free energy is only {height:.1f} kT above "
                "its minimum. All results are for the system with that wall, and free energies "
                "leave out what lies beyond the bounds. If that is not meant, widen the bounds."
            )


def too_short(evidence: Evidence) -> str:
    """Return the reason for a run that has too few blocks for an error."""
    return f"The run is too short for error bars. {run_longer(evidence, 7)}."


def verdict_without_errors(evidence: Evidence) -> Verdict:
    """Return the verdict on a run that is too short for any other check."""
    return Verdict(evidence.context.doubts or (*_causes(evidence), too_short(evidence)))


def above_tolerance(evidence: Evidence, what: str, error: float) -> Iterator[str]:
    """Check that the `error` of `what`, which is an energy, is within the tolerance."""
    in_kT, tolerance = error / evidence.kT, evidence.tolerance
    if in_kT > tolerance:
        # Rounding must not make the error look equal to the tolerance.
        yield (
            f"{what} is uncertain by {max(in_kT, 1.05 * tolerance):.2g} kT, and under "
            f"{tolerance:g} is needed. {run_longer(evidence, (in_kT / tolerance) ** 2)}."
        )


def gap_to_histogram(evidence: Evidence, gap: float, noise: float) -> Iterator[str]:
    """Check the `gap` between the bias and the histogram, beyond its `noise`. Both are in kT."""
    if not (math.isfinite(gap) and gap > MAX_GAP + noise):
        return
    cause, change = "the deposits are too fast for the walker", "smaller"
    if evidence.has_unfilled_basins or evidence.is_frozen:
        cause, change = "the bias filled the basins too slowly", "larger"
    yield (
        f"The bias and the reweighted histogram disagree by {gap:.2f} kT: {cause}. "
        f"{run_longer(evidence, gap / MAX_GAP)}, or make the deposits {change}."
    )


def replicas_that_seldom_cross(evidence: Evidence, entries: np.ndarray) -> Iterator[str]:
    """Check each replica's `entries`. With few, it stays near its start, which no spread shows."""
    if (seldom := int(np.sum(entries < 2))) > 0.1 * len(entries):
        yield (
            f"{seldom} of {len(entries)} replicas entered some basin less than twice after "
            f"the transient, and more replicas would not fix that. {run_longer(evidence, 3)}."
        )


def run_longer(evidence: Evidence, factor: float) -> str:
    """Return the advice for a run that would just pass if it were `factor` times as long.

    Where a check cannot compute that factor, it gives a rough guess.
    """
    if evidence.wide_hills:
        return "Take narrower hills before you run for longer"
    if evidence.is_frozen:
        return "Take larger deposits before you run for longer"
    run = evidence.runs[0]
    factor = min(max(1.5 * factor, 2), 1000)  # The margin is there because `factor` is noisy.
    number, unit = run.samples.clock.length((factor - 1) * max(run.blocks.steps, 1))
    each = " each" if len(evidence.runs) > 1 else ""
    verb = "Without the suggested CV, run" if length_for_hidden_motion(evidence) > 1 else "Run"
    return f"{verb} about {number} more {unit}{each}, {factor:.0f} times as long in all"


def length_for_hidden_motion(evidence: Evidence) -> float:
    """Return how many times as long the run must be for its hidden motion, or else 0."""
    hidden = evidence.hidden
    if not (hidden.found and hidden.coupled):
        return 0.0
    least = MIN_RELAXATIONS if len(evidence.runs) == 1 else MIN_RELAXATIONS_OF_REPLICA
    return max(least * hidden.steps / hidden.run_steps, MIN_SWINGS / max(hidden.swings, 1))


def _causes(evidence: Evidence) -> Iterator[str]:
    """Yield the settings that a longer run does not make up for."""
    if evidence.is_frozen:
        yield (
            "The bias hardly grows. Start a new run with larger deposits, and follow any warning "
            "about the method's settings. With alpha < 1, schedule='paper' can start very slowly."
        )
    for name, (sigma, well) in evidence.wide_hills.items():
        yield (
            f"The hills are too wide: sigma is {sigma:.2g} for {name}, and its most probable well "
            f"has a standard deviation of {well:.2g} or less. In a new run, give that CV "
            f"sigma={well:.2g} and no bins."
        )


def _hidden_motion(evidence: Evidence) -> Iterator[str]:
    if length_for_hidden_motion(evidence) > 1:
        text, swings = evidence.hidden.finding, evidence.hidden.swings
        if 0 < swings < MIN_SWINGS:
            text += f" It happened only {swings} time(s)."
        if swings == 1:
            text += " If the start was not equilibrated, do that first."
        yield f"{text} A longer run helps little. {evidence.hidden.advice}"


def _trapped_share(run: Analysis, near_basins: np.ndarray) -> float:
    """Return the share of a run for which all walkers were trapped away from the basins, or 0."""
    frames = (run.kept.steps - run.kept.steps[0]) // run.samples.stride
    is_near = np.append(near_basins, False)[kept_cells(run)]  # Cell −1 is out of bounds.
    count, returns = frames[-1] + 1, np.flatnonzero(np.bincount(frames[is_near]))
    *_, second, longest = 0, *np.sort(np.diff([-1, *returns, count]) - 1)  # 0 if there is one stay.
    limit = min(_MAX_ABSENCE * count, _MAX_ABSENCE_RATIO * (second + 1))
    return longest / count if longest > max(limit, _FEW_SAMPLES) else 0.0


def _trapping(evidence: Evidence) -> Iterator[str]:
    """Look for a state that was entered once, and late. It has too little weight to be a basin."""
    if not (isinstance(evidence, SurfaceEvidence) and evidence.is_along_biased_cvs):
        return
    near_basins = evidence.low.flatten()
    near_basins[np.concatenate([basin.lower_cells for basin in evidence.basins])] = True
    if share := np.median([_trapped_share(run, near_basins) for run in evidence.runs]):
        yield (
            f"The walker stayed away from every basin for {share:.0%} of the run without a break. "
            "It may be trapped in a state that the free energy puts too high. "
            f"{run_longer(evidence, share / _MAX_ABSENCE)}."
        )


def _cut_by_bounds(evidence: Evidence, regions: Mapping[str, np.ndarray]) -> str:
    """Return a reason if much of one of the `regions`, or of the whole, lies beyond the bounds."""
    if not isinstance(evidence, SurfaceEvidence):  # A state, unlike a basin, goes on beyond them.
        return ""
    parts = {"": slice(None)} | {f" of {words}": cells for words, cells in regions.items()}
    for words, cells in parts.items():
        if (share := share_beyond(evidence.surface, cells)) > MAX_BEYOND:
            # A wall would be wrong here, since it would cut that probability off.
            return f"{share:.0%} of the probability{words} lies beyond the CVs' bounds. Widen them."
    return ""


def _bounds(evidence: Evidence, regions: Mapping[str, np.ndarray]) -> Iterator[str]:
    if reason := _cut_by_bounds(evidence, regions):
        yield reason
    elif evidence.out_of_bounds > MAX_OUT_OF_BOUNDS:
        yield (
            f"The walker spent {evidence.out_of_bounds:.0%} of its time beyond the CVs' bounds. "
            f"{evidence.context.wider_range}."
        )


def _sample_size(evidence: Evidence) -> Iterator[str]:
    if (size := evidence.independent_samples) < MIN_SAMPLES:
        frames = sum(len(run.samples) for run in evidence.runs)
        advice = _advice_on_sample_size(evidence, size)
        yield (
            f"The effective sample size is low: {size:.0f} of {frames:,} frames, allowing for "
            f"their weights and their correlation in time. {advice}."
        )


def _advice_on_sample_size(evidence: Evidence, size: float) -> str:
    run = evidence.runs[0]
    if not run.samples.is_adaptive and run.weights[: len(run.samples) // 10].sum() > 0.9:
        return (
            "Nearly all the weight is in the first tenth of the run. If the walker began far from "
            "where the bias holds it, start it there, or drop that part with with_transient(0.1)"
        )
    # More frames help only if the present ones are nearly independent.
    is_sparse = 2 * size > sum(each.effective_sample_size for each in evidence.runs)
    stride = ", or with a shorter stride" if is_sparse and run.samples.stride > 1 else ""
    return run_longer(evidence, MIN_SAMPLES / size) + stride
