"""The checks behind a verdict. Each yields the reasons why a run is not converged, with advice.

The limits were set with benchmarks/honesty.py. The aim is that a converged run is rarely more than
0.3 kT off, and that nearly every run with an error under 0.1 kT is called converged.
"""

import math
from collections.abc import Iterator

import numpy as np

from metashus.base.errors import SettingError
from metashus.estimators.analysis import Analysis
from metashus.estimators.evidence import Evidence, kept_cells
from metashus.estimators.surface import MAX_BEYOND, Surface
from metashus.estimators.verdict import Verdict

#: The entries into each basin that are needed: one for each of the batches that give the error.
MIN_ENTRIES = 10
#: The independent samples that are needed: twenty for each batch, so that its mean is near normal.
MIN_SAMPLES = 200
#: The largest error of a converged free energy, in kT. That is 20% in a ratio of populations.
MAX_ERROR = 0.2
#: The largest gap between the bias and the histogram, in kT, beyond the histogram's own noise.
MAX_GAP = 0.3
#: The largest difference between the two halves of a run, in kT.
#: The noise of that difference is twice the error of the whole run.
MAX_DRIFT = 0.5
#: A hidden motion is a slow one that the CVs do not describe. A run must last this many of its
#: relaxation times, which is ten for each batch.
#: Replicas get their error from each other, so each needs only to forget its start.
MIN_RELAXATIONS, MIN_RELAXATIONS_OF_REPLICA = 100, 30
#: A hidden motion that is quick but rare must have gone from one of its states to the other this
#: often. Otherwise the probabilities of those states are not known.
MIN_SWINGS = 5
#: Beyond the bounds the bias does not grow. So the time that a walker spends there may be at most
#: `_MAX_OUT_OF_BOUNDS` of the run. More than `_NOTEWORTHY` gets a note.
_MAX_OUT_OF_BOUNDS, _NOTEWORTHY = 0.1, 0.005
#: A walker counts as trapped if its longest stay away from all basins is over `_MAX_ABSENCE` of the
#: run (one batch), or `_MAX_ABSENCE_RATIO` times its second longest. A stay of `_FEW_SAMPLES`
#: frames or fewer shows nothing.
_MAX_ABSENCE, _MAX_ABSENCE_RATIO, _FEW_SAMPLES = 0.1, 5, 20


def judge(evidence: Evidence) -> Verdict:
    """Return the verdict. The run's `doubts` are reasons that were known before these checks.

    Where a check cannot compute how much longer the run must be, its factor is a rough guess.
    """
    surface, doubts = evidence.surface, evidence.context.doubts
    if np.isnan(surface.error[surface.visited]).any() or not len(evidence.runs[0].samples):
        too_short = f"The run is too short for error bars. {_run_longer(evidence, 7)}."
        return Verdict(doubts or (too_short,))
    checks = [_hidden_motion, _exploration, _trapping, _precision, _sampling]
    checks.append(_stability if len(evidence.runs) == 1 else _agreement)
    reasons = tuple(reason for check in checks for reason in check(evidence))
    if reasons:  # Wide hills explain why a check failed. If none did, they did no harm.
        reasons = (*_wide_hills(evidence), *reasons)
    return Verdict(doubts + reasons, (*_notes(evidence), *evidence.context.notes))


def _run_longer(evidence: Evidence, factor: float) -> str:
    """Return the advice for a run that would just pass if it were `factor` times as long."""
    if evidence.wide_hills:
        return "Take narrower hills before you run for longer"
    run = evidence.runs[0]
    factor = min(max(1.5 * factor, 2), 1000)  # The margin is there because `factor` is noisy.
    number, unit = run.samples.clock.length((factor - 1) * max(run.blocks.steps, 1))
    each = " each" if len(evidence.runs) > 1 else ""
    verb = "Without the suggested CV, run" if _length_for_hidden_motion(evidence) > 1 else "Run"
    return f"{verb} about {number} more {unit}{each}, {factor:.0f} times as long in all"


def _length_for_hidden_motion(evidence: Evidence) -> float:
    """Return how many times as long the run must be for its hidden motion, or else 0."""
    hidden = evidence.hidden
    if not (hidden.found and hidden.coupled):
        return 0.0
    least = MIN_RELAXATIONS if len(evidence.runs) == 1 else MIN_RELAXATIONS_OF_REPLICA
    return max(least * hidden.steps / hidden.run_steps, MIN_SWINGS / max(hidden.swings, 1))


def _wide_hills(evidence: Evidence) -> Iterator[str]:
    for name, (sigma, well) in evidence.wide_hills.items():
        yield (
            f"The hills are too wide: sigma is {sigma:.2g} for {name}, and its most probable well "
            f"has a standard deviation of {well:.2g} or less. In a new run, give that CV "
            f"sigma={well:.2g} and no bins."
        )


def _hidden_motion(evidence: Evidence) -> Iterator[str]:
    if _length_for_hidden_motion(evidence) > 1:
        text, swings = evidence.hidden.finding, evidence.hidden.swings
        if 0 < swings < MIN_SWINGS:
            text += f" It happened only {swings} time(s)."
        if swings == 1:
            text += " If the start was not equilibrated, do that first."
        yield f"{text} A longer run helps little. {evidence.hidden.advice}"


def _exploration(evidence: Evidence) -> Iterator[str]:
    basins, context = evidence.basins, evidence.context
    if evidence.surface.grid.size == 1:
        yield "There is only one stratum, so the run shows nothing about the CV. Give it more."
    elif len(basins) == 1 and evidence.unseen > 0 and evidence.is_along_biased_cvs:
        percent = np.format_float_positional(100 * evidence.unseen, 2, fractional=False, trim="-")
        stronger = f"{context.stronger_bias} or " if context.stronger_bias else ""
        yield (
            f"The walker knows one basin only, at {basins[0].place}, and never saw "
            f"{percent}% of the CVs' range, where others may lie. If "
            f"none can, {context.narrower_range}. If some can, {stronger}run for longer."
        )
    elif len(basins) > 1 and (entries := evidence.entries.sum(axis=0)).min() < MIN_ENTRIES:
        yield (
            f"Few crossings: after the transient the basin at {basins[entries.argmin()].place} was "
            f"entered {entries.min()} time(s), and {MIN_ENTRIES} are needed. "
            f"{_run_longer(evidence, MIN_ENTRIES / max(entries.min(), 1))}."
        )


def _trapped_share(run: Analysis, near_basins: np.ndarray) -> float:
    """Return the share of a run for which all walkers were trapped away from the basins, or 0."""
    frames = (run.kept.steps - run.kept.steps[0]) // run.samples.stride
    is_near = np.append(near_basins, False)[kept_cells(run)]  # Cell −1 is out of bounds.
    count, returns = frames[-1] + 1, np.unique(frames[is_near])
    *_, second, longest = 0, *np.sort(np.diff([-1, *returns, count]) - 1)  # 0 if there is one stay.
    limit = min(_MAX_ABSENCE * count, _MAX_ABSENCE_RATIO * (second + 1))
    return longest / count if longest > max(limit, _FEW_SAMPLES) else 0.0


def _trapping(evidence: Evidence) -> Iterator[str]:
    """Look for a state that was entered once, and late. It has too little weight to be a basin."""
    if not evidence.is_along_biased_cvs:
        return
    near_basins = evidence.low.flatten()
    near_basins[np.concatenate([basin.lower_cells for basin in evidence.basins])] = True
    if share := np.median([_trapped_share(run, near_basins) for run in evidence.runs]):
        yield (
            f"The walker stayed away from every basin for {share:.0%} of the run without a break. "
            "It may be trapped in a state that the free energy puts too high. "
            f"{_run_longer(evidence, share / _MAX_ABSENCE)}."
        )


def _precision(evidence: Evidence) -> Iterator[str]:
    errors = {"The free energy": math.sqrt(np.mean(evidence.surface.error[evidence.low] ** 2))}
    for basin in evidence.basins[1:]:
        errors[f"ΔF to the basin at {basin.place}"] = basin.free_energy.error
    errors |= {name: sampling for name, (sampling, _) in evidence.barrier_errors.items()}
    worst = max(errors, key=errors.__getitem__)
    if (error := errors[worst] / evidence.kT) > MAX_ERROR:
        yield (
            f"{worst} is uncertain by {max(error, MAX_ERROR + 0.01):.2f} kT, and under "
            f"{MAX_ERROR} is needed. {_run_longer(evidence, (error / MAX_ERROR) ** 2)}."
        )


def _distance(evidence: Evidence, first: Surface, second: Surface) -> float:
    """Return in kT how far two surfaces are apart: over their low part, or in a ΔF of basins."""
    both, (lowest, *others) = evidence.low & first.visited & second.visited, evidence.basins
    if not both.any():
        return math.inf
    gaps = [np.std(first.values[both] - second.values[both]) / evidence.kT]
    in_first, in_second = first.probabilities.ravel(), second.probabilities.ravel()
    lowest_in_first, lowest_in_second = in_first[lowest.cells].sum(), in_second[lowest.cells].sum()
    for basin in others:
        # The ratio of the two products is exp(ΔF on one surface − ΔF on the other).
        one = lowest_in_first * in_second[basin.cells].sum()
        other = in_first[basin.cells].sum() * lowest_in_second
        gaps.append(abs(math.log(one / other)) if min(one, other) > 0 else math.inf)
    return float(max(gaps))


def _stability(evidence: Evidence) -> Iterator[str]:
    """Compare the two halves of one run, and its averaged bias with its histogram."""
    (run,) = evidence.runs
    try:
        drift = _distance(evidence, *map(run.partial_surface, run.halves))
        histogram = run.surface("reweight")
    except SettingError:
        advice = evidence.context.wider_range
        yield f"The walker stayed beyond the CVs' bounds for half the run. {advice}."
        return
    if drift > MAX_DRIFT:
        size = f"by {drift:.2f} kT" if math.isfinite(drift) else "in the basins that they saw"
        advice = _run_longer(evidence, (drift / MAX_DRIFT) ** 2 if math.isfinite(drift) else 3)
        yield f"Drift: the two halves of the run after the transient differ {size}. {advice}."
    if run.history is None or run.estimator() == "reweight":
        return
    both = evidence.low & histogram.visited
    noise = math.sqrt(np.mean(np.nan_to_num(histogram.error[both]) ** 2)) if both.any() else 0
    gaps = run.gap().reshape(both.shape)
    at_saddles = [abs(gaps[basin.saddle]) for basin in evidence.basins if basin.saddle]
    gap = max([_distance(evidence, evidence.surface, histogram), *at_saddles])
    if math.isfinite(gap) and gap > MAX_GAP + noise / evidence.kT:
        yield (
            f"The bias and the reweighted histogram disagree by {gap:.2f} kT: the deposits are too "
            f"fast for the walker. {_run_longer(evidence, gap / MAX_GAP)}, or make the deposits "
            "smaller."
        )


def _agreement(evidence: Evidence) -> Iterator[str]:
    """Check that each replica crosses. If not, it stays near its start, which no spread shows."""
    seldom = int(np.sum(evidence.entries.min(axis=1) < 2)) if len(evidence.basins) > 1 else 0
    if seldom > 0.1 * len(evidence.runs):
        yield (
            f"{seldom} of {len(evidence.runs)} replicas entered some basin less than twice after "
            f"the transient, and more replicas would not fix that. {_run_longer(evidence, 3)}."
        )


def _sampling(evidence: Evidence) -> Iterator[str]:
    runs, beyond = evidence.runs, evidence.surface.beyond
    if evidence.out_of_bounds > _MAX_OUT_OF_BOUNDS:
        yield (
            f"The walker spent {evidence.out_of_bounds:.0%} of its time beyond the CVs' bounds. "
            f"{evidence.context.wider_range}."
        )
    elif beyond > MAX_BEYOND:
        yield f"{beyond:.0%} of the probability lies beyond the CVs' bounds. Widen them."
    if (size := evidence.independent_samples) < MIN_SAMPLES:
        yield (
            f"The effective sample size is low: {size:.0f} of "
            f"{sum(len(run.samples) for run in runs):,} frames, allowing for their weights and "
            f"their correlation in time. {_advice_on_sample_size(evidence, size)}."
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
    return _run_longer(evidence, MIN_SAMPLES / size) + stride


def _notes(evidence: Evidence) -> Iterator[str]:
    """Yield what the user should know, but what does not keep the run from being converged."""
    basins, hidden = evidence.basins, evidence.hidden
    if len(basins) > 1:
        entries = zip(basins[:6], evidence.entries.sum(axis=0), strict=False)
        listed = "; ".join(f"{basin.place} ({count:,} entries)" for basin, count in entries)
        yield f"{len(basins)} basins: {listed}{'; ...' if len(basins) > 6 else ''}."
        if evidence.unseen > _NOTEWORTHY:
            yield f"{evidence.unseen:.0%} of the CVs' range was never visited."
    elif evidence.is_along_biased_cvs and not evidence.unseen:
        yield (
            "The surface has one basin only, so no crossing backs this verdict. If you expect "
            "another state, these CVs did not lead to it: add one that tells the two apart."
        )
    for name, (sampling, grid) in evidence.barrier_errors.items():
        if grid > max(MAX_ERROR * evidence.kT, 2 * sampling):
            size = f"uncertain by {grid / evidence.kT:.2f} kT" if grid < math.inf else "not known"
            yield (
                f"{name} is {size} because the grid is coarse, and a longer run does not help with "
                "that. For a sharper barrier, take more bins."
            )
            break
    if hidden.found and not hidden.coupled:
        yield f"{hidden.finding} The CVs hardly move with it."
    elif hidden.found and _length_for_hidden_motion(evidence) <= 1:
        yield f"{hidden.finding} Biasing it would save time. {hidden.advice}"
    if _NOTEWORTHY < evidence.out_of_bounds <= _MAX_OUT_OF_BOUNDS:
        yield f"The walker spent {evidence.out_of_bounds:.0%} of its time beyond the CVs' bounds."
