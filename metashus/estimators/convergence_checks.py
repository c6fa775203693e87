"""The verdict on a whole free energy: its basins, its barriers, and its low part point by point.

Each check yields the reasons why a run is not converged, with advice.
"""

import math
from collections.abc import Iterator

import numpy as np

from metashus.base.errors import SettingError
from metashus.estimators import general_checks as general
from metashus.estimators.evidence import SurfaceEvidence
from metashus.estimators.surface import Surface
from metashus.estimators.verdict import Verdict

#: The two halves of a run may differ by this many times the tolerance. The noise of that difference
#: is twice the error of the whole run.
_MAX_DRIFT = 2.5


def judge(evidence: SurfaceEvidence) -> Verdict:
    """Return the verdict on the whole free energy."""
    surface = evidence.surface
    if np.isnan(surface.error[surface.visited]).any() or not len(evidence.runs[0].samples):
        return general.verdict_without_errors(evidence)
    reasons = (*_exploration(evidence), *_precision(evidence))
    if len(evidence.runs) == 1:
        reasons += tuple(_stability(evidence))
    elif len(evidence.basins) > 1:
        reasons += tuple(general.replicas_that_seldom_cross(evidence, evidence.entries.min(axis=1)))
    basins = {f"the basin at {basin.place}": basin.cells for basin in evidence.basins}
    reasons = general.with_general_checks(evidence, reasons, basins)
    return Verdict(reasons, (*_notes(evidence), *evidence.context.notes))


def _exploration(evidence: SurfaceEvidence) -> Iterator[str]:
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
    elif len(basins) > 1 and (entries := evidence.entries.sum(axis=0)).min() < general.MIN_ENTRIES:
        yield (
            f"Few crossings: after the transient the basin at {basins[entries.argmin()].place} was "
            f"entered {entries.min()} time(s), and {general.MIN_ENTRIES} are needed. "
            f"{general.run_longer(evidence, general.MIN_ENTRIES / max(entries.min(), 1))}."
        )


def rms_error(surface: Surface, cells: np.ndarray) -> float:
    """Return the root mean square of the standard errors in a mask of `cells`."""
    return math.sqrt(np.mean(surface.error[cells] ** 2))


def _precision(evidence: SurfaceEvidence) -> Iterator[str]:
    errors = {"The free energy": rms_error(evidence.surface, evidence.low)}
    for basin in evidence.basins[1:]:
        errors[f"ΔF to the basin at {basin.place}"] = basin.free_energy.error
    errors |= {name: sampling for name, (sampling, _) in evidence.barrier_errors.items()}
    worst = max(errors, key=errors.__getitem__)
    yield from general.above_tolerance(evidence, worst, errors[worst])


def _distance(evidence: SurfaceEvidence, first: Surface, second: Surface) -> float:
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


def _stability(evidence: SurfaceEvidence) -> Iterator[str]:
    """Compare the two halves of one run, and its averaged bias with its histogram."""
    (run,) = evidence.runs
    try:
        drift = _distance(evidence, *map(run.partial_surface, run.halves))
        histogram = run.surface("reweight")
    except SettingError:
        advice = evidence.context.wider_range
        yield f"The walker stayed beyond the CVs' bounds for half the run. {advice}."
        return
    if drift > (limit := _MAX_DRIFT * evidence.tolerance):
        size = f"by {drift:.2f} kT" if math.isfinite(drift) else "in the basins that they saw"
        advice = general.run_longer(evidence, (drift / limit) ** 2 if math.isfinite(drift) else 3)
        yield f"Drift: the two halves of the run after the transient differ {size}. {advice}."
    if run.history is None or run.estimator() == "reweight":
        return
    both = evidence.low & histogram.visited
    noise = math.sqrt(np.mean(np.nan_to_num(histogram.error[both]) ** 2)) if both.any() else 0
    gaps = run.gap().reshape(both.shape)
    at_saddles = [abs(gaps[basin.saddle]) for basin in evidence.basins if basin.saddle]
    gap = max([_distance(evidence, evidence.surface, histogram), *at_saddles])
    yield from general.gap_to_histogram(evidence, gap, noise / evidence.kT)


def _notes(evidence: SurfaceEvidence) -> Iterator[str]:
    """Yield what the user should know, but what does not keep the run from being converged."""
    basins = evidence.basins
    if len(basins) > 1:
        entries = zip(basins[:6], evidence.entries.sum(axis=0), strict=False)
        listed = "; ".join(f"{basin.place} ({count:,} entries)" for basin, count in entries)
        yield f"{len(basins)} basins: {listed}{'; ...' if len(basins) > 6 else ''}."
        if evidence.unseen > general.NOTEWORTHY:
            yield f"{evidence.unseen:.0%} of the CVs' range was never visited."
    elif evidence.is_along_biased_cvs and not evidence.unseen:
        yield (
            "The surface has one basin only. If you expect another state, these CVs did not lead "
            "to it: add one that tells the two apart."
        )
    for name, (sampling, grid) in evidence.barrier_errors.items():
        if grid > max(evidence.tolerance * evidence.kT, 2 * sampling):
            size = f"uncertain by {grid / evidence.kT:.2f} kT" if grid < math.inf else "not known"
            yield (
                f"{name} is {size} because the grid is coarse, and a longer run does not help with "
                "that. For a sharper barrier, take more bins."
            )
            break
    yield from general.notes(evidence)
