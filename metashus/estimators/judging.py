"""The checks behind a verdict, on one run or on several replicas pooled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metashus.base.errors import SettingError
from metashus.estimators.analysis import Analysis
from metashus.estimators.hidden import HiddenMotion
from metashus.estimators.landmarks import Landmarks, NamedBasin
from metashus.estimators.surface import MAX_BEYOND, RELEVANT, Surface
from metashus.estimators.verdict import Verdict
from metashus.record.durations import duration
from metashus.record.foreign import Foreign
from metashus.record.record import MAX_STRAIN

MIN_ENTRIES = 10
MIN_SAMPLES = 200
MAX_OUTSIDE = 0.1
#: The most, in kT, that a converged free energy may be uncertain by, differ from the histogram by,
#: and differ by between its halves. Each half has √2 times the error, and so their gap twice.
MAX_ERROR, MAX_GAP, MAX_DRIFT = 0.2, 0.3, 0.5
#: A run is at least this many times as long as a hidden motion, and so is each of several replicas.
MIN_RELAXATIONS, MIN_RELAXATIONS_EACH = 100, 30
#: A hidden motion that is quick but rare has happened at least this often.
MIN_SWINGS = 5
#: How far up a well, in kT, a walker gets often enough with no bias.
_THERMAL = 3.0
#: The longest stay away from all basins that is no trap: as a share of the run, and as a multiple
#: of the next longest. One of fewer frames than the last number shows nothing.
_MAX_ABSENCE, _MAX_ABSENCE_RATIO, _FEW_FRAMES = 0.1, 5, 20


def _cells(run: Analysis) -> np.ndarray:
    """Return each walker's cell after the transient, or -1 outside: shape (frames, walkers)."""
    return run.description.grid.index(run.kept.cv_values).reshape(-1, run.description.walkers)


@dataclass(frozen=True, eq=False)
class Evidence:
    """One run or several replicas, their default free energy, its basins, and what is hidden."""

    runs: Sequence[Analysis]
    marks: Landmarks
    hidden: HiddenMotion

    @property
    def surface(self) -> Surface:
        """The default free energy."""
        return self.marks.surface

    @property
    def basins(self) -> list[NamedBasin]:
        """The basins, the most probable first."""
        return self.marks.basins

    @property
    def kT(self) -> float:
        """The thermal energy."""
        return self.runs[0].description.kT

    @property
    def foreign(self) -> Foreign | None:
        """What more is known of another program's run."""
        return self.runs[0].description.foreign

    @property
    def is_projection(self) -> bool:
        """Whether the surface is along columns that the run did not bias."""
        return bool(self.foreign and self.foreign.is_projection)

    @property
    def low(self) -> np.ndarray:
        """The part of the surface that is judged point by point. No bias lifts a projection's."""
        return self.surface.values < (_THERMAL if self.is_projection else RELEVANT) * self.kT

    @property
    def unseen(self) -> float:
        """The share of the grid that was never visited."""
        return float(1 - self.surface.visited.mean())

    @property
    def outside(self) -> float:
        """The share of the time that was spent beyond the CVs' bounds."""
        return float(np.mean([run.out_of_bounds for run in self.runs]))

    @cached_property
    def entries(self) -> np.ndarray:
        """How often a walker came to a basin's lower half from another's: shape (runs, basins)."""
        halves = np.full(self.runs[0].description.grid.size + 1, -1)
        for k, basin in enumerate(self.basins):
            halves[:-1][basin.lower_half.ravel()] = k
        counts = np.zeros((len(self.runs), len(self.basins)), dtype=int)
        for run, row in zip(self.runs, counts, strict=True):
            for path in halves[_cells(run)].T:
                path = path[path >= 0]
                row += np.bincount(path[1:][np.diff(path) != 0], minlength=len(self.basins))
        return counts

    @cached_property
    def barrier_errors(self) -> dict[str, tuple[float, float]]:
        """The errors of sampling and of the grid in each barrier from basin A, by its name."""
        marks = self.marks
        return {
            f"The barrier to the basin at {basin.place}": summit.errors_above(marks.bottoms[0])
            for number, basin in enumerate(self.basins[1:], 1)
            if (summit := marks.summit(0, number))
        }

    def longer(self, factor: float) -> str:
        """Return the advice for a run that would just do if it were `factor` times as long."""
        factor = min(max(1.5 * factor, 2), 1000)
        steps = (factor - 1) * max(self.runs[0].record.steps, 1)
        more = duration(self.runs[0].description, steps, more=True)
        each = " each" * (len(self.runs) > 1)
        run = "Without that CV, run" if _wanted_length(self) > 1 else "Run"
        return f"{run} about {more}{each}, {factor:.0f} times as long in all"


def judge(evidence: Evidence) -> Verdict:
    """Return the verdict."""
    surface = evidence.surface
    if np.isnan(surface.error[surface.visited]).any() or not len(evidence.runs[0].frames):
        return Verdict((f"The run is too short for error bars. {evidence.longer(7)}.",))
    checks = (_hidden_motion, _exploration, _trapping, _precision, _sampling)
    stability = _stability if len(evidence.runs) == 1 else _agreement
    reasons = tuple(reason for check in (*checks, stability) for reason in check(evidence))
    return Verdict(reasons, tuple(_notes(evidence)))


def _wanted_length(evidence: Evidence) -> float:
    """Return how many times as long a hidden motion needs the run to be: 0 if it is harmless."""
    hidden = evidence.hidden
    if not (hidden.found and hidden.coupled):
        return 0.0
    least = MIN_RELAXATIONS if len(evidence.runs) == 1 else MIN_RELAXATIONS_EACH
    return max(least * hidden.steps / hidden.run_steps, MIN_SWINGS / max(hidden.swings, 1))


def _advice_on_hidden(evidence: Evidence) -> str:
    if evidence.foreign:
        return "Bias it too, in a new run."
    full = len(evidence.surface.names) == 3
    return f"{'Take it in place of a CV' if full else 'Add it as a CV'}: {evidence.hidden.code}"


def _hidden_motion(evidence: Evidence) -> Iterator[str]:
    if _wanted_length(evidence) > 1:
        hidden = evidence.hidden
        rare = f" It happened only {hidden.swings} time(s)." * (0 < hidden.swings < MIN_SWINGS)
        rare += " If the start was not equilibrated, do that first." * (hidden.swings == 1)
        yield f"{hidden.finding}{rare} Running on helps little. {_advice_on_hidden(evidence)}"


def _stronger(evidence: Evidence) -> str:
    """Return the advice that makes a method's bias reach higher, if there is any."""
    method = evidence.runs[0].description.settings["method"]
    if "barrier" in method:
        return "raise barrier or "
    return "raise the bias factor or " * (method.get("kind") == "well-tempered")


def _exploration(evidence: Evidence) -> Iterator[str]:
    basins, unseen = evidence.basins, evidence.unseen
    if len(basins) == 1 and evidence.foreign:
        if unseen > 0 and not evidence.is_projection:
            yield (
                f"The walker knows one basin only, at {basins[0].place}, and others may lie where "
                "it never came. If none can, give the range that matters, with "
                "cvs={name: (low, high)}. If not, raise the bias factor or run for longer."
            )
    elif len(basins) == 1 and unseen > 0:
        yield (
            f"The walker knows one basin only, at {basins[0].place}, and never saw "
            f"{100 * unseen:.2g}% of the CVs' range, where others may lie. If none can, narrow the "
            f"bounds. If not, {_stronger(evidence)}run for longer."
        )
    elif len(basins) > 1 and (entries := evidence.entries.sum(axis=0)).min() < MIN_ENTRIES:
        yield (
            f"Few crossings: after the transient the basin at {basins[entries.argmin()].place} was "
            f"entered {entries.min()} time(s), and {MIN_ENTRIES} are needed. "
            f"{evidence.longer(MIN_ENTRIES / max(entries.min(), 1))}."
        )


def _trapped_share(run: Analysis, home: np.ndarray) -> float:
    """Return the share of a run for which every walker was caught far from `home`, or 0."""
    cells = _cells(run)
    visits = np.flatnonzero(np.append(home, False)[cells].any(axis=1))
    *_, second, longest = 0, *np.sort(np.diff([-1, *visits, len(cells)]) - 1)
    usual = min(_MAX_ABSENCE * len(cells), _MAX_ABSENCE_RATIO * (second + 1))
    return longest / len(cells) if longest > max(usual, _FEW_FRAMES) else 0.0


def _trapping(evidence: Evidence) -> Iterator[str]:
    """A state that was entered once, and late, has too little weight to show as a basin."""
    if evidence.is_projection:
        return
    home = np.any([evidence.low, *(basin.lower_half for basin in evidence.basins)], axis=0)
    if share := np.median([_trapped_share(run, home.ravel()) for run in evidence.runs]):
        yield (
            f"The walker stayed away from every basin for {share:.0%} of the run at a stretch. It "
            "may be caught in a state that the free energy puts too high. "
            f"{evidence.longer(share / _MAX_ABSENCE)}."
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
            f"{MAX_ERROR} is needed. {evidence.longer((error / MAX_ERROR) ** 2)}."
        )


def _resolution(evidence: Evidence) -> Iterator[str]:
    """A grid's error is in the barrier's bar, and is no matter of convergence."""
    for name, (sampling, grid) in evidence.barrier_errors.items():
        if grid > max(MAX_ERROR * evidence.kT, 2 * sampling):
            yield (
                f"{name} is uncertain by {grid / evidence.kT:.2f} kT because the grid is coarse, "
                "which a longer run does not mend. For a sharper barrier, take more bins."
            )
            return


def _distance(evidence: Evidence, first: Surface, second: Surface) -> float:
    """Return in kT how far two surfaces are apart: over their low part, or between basins."""
    both, (lowest, *others) = evidence.low & first.visited & second.visited, evidence.basins
    gaps = [
        np.std(first.values[both] - second.values[both]) / evidence.kT if both.any() else np.inf
    ]
    for basin in others:
        (a, b), (c, d) = (
            [surface.probabilities[part.region].sum() for part in (lowest, basin)]
            for surface in (first, second)
        )
        gaps.append(abs(math.log(a * d / (b * c))) if min(a * d, b * c) > 0 else math.inf)
    return float(max(gaps))


def _widen(evidence: Evidence) -> str:
    return "Widen them." if evidence.foreign else "Widen them, or set wall=."


def _stability(evidence: Evidence) -> Iterator[str]:
    (run,) = evidence.runs
    try:
        drift = _distance(evidence, *map(run.stretch, run.halves))
        weighted = run.surface("reweight")
    except SettingError:
        yield f"The walker stayed beyond the CVs' bounds for half the run. {_widen(evidence)}"
        return
    if drift > MAX_DRIFT:
        size = f"by {drift:.2f} kT" if math.isfinite(drift) else "in the basins that they saw"
        advice = evidence.longer((drift / MAX_DRIFT) ** 2 if math.isfinite(drift) else 3)
        yield f"Drift: the two halves of the run after the transient differ {size}. {advice}."
    if run.estimator() == "reweight":
        return
    both = evidence.low & weighted.visited
    noise = math.sqrt(np.mean(np.nan_to_num(weighted.error[both]) ** 2)) if both.any() else 0
    gaps = run.gap().reshape(both.shape)
    at_saddles = [abs(gaps[basin.saddle]) for basin in evidence.basins if basin.saddle]
    gap = max([_distance(evidence, evidence.surface, weighted), *at_saddles])
    if math.isfinite(gap) and gap > MAX_GAP + noise / evidence.kT:
        wide = ", or the hills are wider than a well" * bool(run.description.sigmas)
        yield (
            f"The bias and the reweighted histogram disagree by {gap:.2f} kT: the deposits are too "
            f"fast for the walker{wide}. {evidence.longer(gap / MAX_GAP)}, or make them smaller."
        )


def _agreement(evidence: Evidence) -> Iterator[str]:
    """Replicas that seldom cross all remember their start, and their spread cannot show that."""
    seldom = int(np.sum(evidence.entries.min(axis=1) < 2)) if len(evidence.basins) > 1 else 0
    if seldom > 0.1 * len(evidence.runs):
        yield (
            f"{seldom} of {len(evidence.runs)} replicas entered some basin less than twice after "
            f"the transient, and more replicas would not mend that. {evidence.longer(3)}."
        )


def _sampling(evidence: Evidence) -> Iterator[str]:
    runs, beyond = evidence.runs, evidence.surface.beyond
    if (outside := evidence.outside) > MAX_OUTSIDE:
        yield (
            f"The walker spent {outside:.0%} of its time beyond the CVs' bounds. {_widen(evidence)}"
        )
    elif beyond > MAX_BEYOND:
        yield f"{beyond:.0%} of the probability lies beyond the CVs' bounds. Widen them."
    if (samples := sum(run.effective_sample_size for run in runs)) < MIN_SAMPLES:
        yield (
            f"The effective sample size is low: {samples:.0f} of "
            f"{sum(len(run.frames) for run in runs):,} frames. "
            f"{evidence.longer(MIN_SAMPLES / samples)}, or with a shorter stride."
        )
    if (strain := float(np.mean([run.record.strain for run in runs]))) > MAX_STRAIN:
        shorter = runs[0].description.dt * MAX_STRAIN / strain / 3
        yield (
            f"The time step is too long: dt times the curvature is {strain:.2g}. "
            f"Take dt={shorter:.1g}, or use MALA."
        )


def _notes(evidence: Evidence) -> Iterator[str]:
    runs, basins, hidden = evidence.runs, evidence.basins, evidence.hidden
    if len(basins) > 1:
        entries = zip(basins[:6], evidence.entries.sum(axis=0), strict=False)
        listed = "; ".join(f"{basin.place} ({count:,} entries)" for basin, count in entries)
        yield f"{len(basins)} basins: {listed}{'; ...' * (len(basins) > 6)}."
        if (unseen := evidence.unseen) > 0.005 and not evidence.foreign:
            yield f"{unseen:.0%} of the CVs' range was never visited."
    elif not evidence.is_projection and evidence.surface.visited.all():
        yield (
            "The surface has one basin only, so no crossing backs this verdict. If you expect "
            "another state, these CVs did not lead to it: add one that tells the two apart."
        )
    yield from _resolution(evidence)
    if hidden.found and not hidden.coupled:
        yield f"{hidden.finding} The CVs hardly move with it."
    elif hidden.found and _wanted_length(evidence) <= 1:
        yield f"{hidden.finding} Biasing it would save time. {_advice_on_hidden(evidence)}"
    if 0.005 < (outside := evidence.outside) <= MAX_OUTSIDE:
        yield f"The walker spent {outside:.0%} of its time beyond the CVs' bounds."
    if (accepted := np.mean([run.record.accepted for run in runs])) < 0.05:
        yield f"Only {accepted:.1%} of the moves were accepted. Try shorter ones."
    method = runs[0].description.settings["method"]
    stays_large = "python" not in method and method.get("alpha", 1) < 1
    if stays_large and runs[0].record.switch_at > runs[0].record.steps:
        yield (
            "With alpha < 1 the deposits stay large, which costs accuracy where the CVs hide a "
            "slow motion. With switch_at='auto' they shrink once the walker goes back and forth."
        )
