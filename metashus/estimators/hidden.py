"""The search for a slow motion that the CVs hide.

Such a motion makes a run converge slowly, and the bias cannot speed it up. It is found by
time-lagged independent component analysis (TICA) of the biased trajectory, done twice: on functions
of the CVs alone, and with other features of the system added. If the second finds a clearly slower
motion, the CVs hide it. To avoid overfitting, each is fitted on half the samples and timed on the
other half. A *series* has shape (times, walkers, columns).

The thresholds are empirical. They were set with benchmarks/honesty.py, to find the motion where the
CV is poor, and seldom where it is good.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import MAX_AXES
from metashus.cv.variable import CV
from metashus.estimators.features import Feature, default_features, given_features, torsion_values
from metashus.estimators.observables import observe
from metashus.estimators.suggestion import as_code, linear_combination, suggested_cv
from metashus.estimators.tica import Covariances, basis_functions, relaxation_time
from metashus.record.samples import Samples

#: The fewest samples of one walker that show a time scale, and the most of all walkers that are
#: used.
_LEAST, _MOST = 64, 16_384
#: These keep the search to a few seconds. They limit the values of features, the pairs of atoms,
#: and the boxes that each need a set-up.
_VALUES, _PAIRS, _BOXES = 4_000_000, 100_000_000, 10_000
#: Only this many of the slowest features are tried together with the CVs.
_CANDIDATES = 8
#: A motion is hidden if it is this many times slower than the slowest motion of the CVs.
_SLOWER = 1.5
#: It is also hidden if the CVs miss this share of its correlation. That shows even in sparse
#: samples.
_MISSED = 0.03
#: A motion is coupled to the CVs if they explain more than this share of its variance.
_COUPLED = 0.03
#: At a short lag, faster motions mask a rare jump. So the search is repeated at a lag of this share
#: of the run, where a hidden motion must have this much more correlation than the CVs.
_LONG_LAG, _RARE_GAIN = 1 / 500, 0.2


@dataclass(frozen=True, eq=False, repr=False)
class HiddenMotion:
    """What the search for a hidden slow motion found. It prints in words.

    Attributes
    ----------
    found
        Whether the CVs hide one. A motion that never happened cannot be found.
    steps
        The relaxation time of the slowest motion under the bias, or NaN if it is not known.
    run_steps
        The length of the run.
    name
        The motion in words, such as ``"phi of ALA 2"``.
    coupled
        Whether the CVs move with it, so that their free energy depends on it.
    cv, code
        A `CV` along it that is ready to add, and the Python that makes that. None and empty if none
        was found, if it is known only as an array, or if the run has no coordinates.
    trace
        Rows of (step, the first CV, the motion) for a picture, or None.
    duration
        `steps` in words, if a motion was found.
    swings
        How often a motion that was found went from one outer quarter of its range to the other.
    replaces
        If the run has as many CVs as a grid takes, the name of the one to give up: the fastest.
    """

    found: bool
    steps: float
    run_steps: int
    name: str = ""
    coupled: bool = False
    cv: CV | None = None
    code: str = ""
    trace: np.ndarray | None = field(default=None)
    duration: str = ""
    swings: int = 0
    replaces: str = ""

    def __bool__(self) -> bool:
        return self.found

    @property
    def finding(self) -> str:
        """What was found, in one sentence."""
        if math.isnan(self.steps):
            return "There are too few frames, or no features, to look for a hidden motion in."
        if not self.found:
            return "No hidden slow motion was found. One that never happened cannot be."
        share = self.run_steps / self.steps
        beside = f"1/{share:,.0f} of the run" if share >= 2.5 else "much of the run"
        return f"The CVs hide a slow motion: {self.name}. It takes about {self.duration}, {beside}."

    @property
    def advice(self) -> str:
        """What to do about a motion that was found."""
        if not self.replaces:
            return f"Add it as a CV: {self.code}" if self.code else "Bias it too, in a new run."
        advice = f"A joint bias takes only {MAX_AXES} CVs, so take it in place of {self.replaces}"
        return f"{advice}: {self.code}" if self.code else f"{advice}."

    def __repr__(self) -> str:
        return f"{self.finding} {self.advice}" if self.code else self.finding


def _in_turns(samples: Samples) -> np.ndarray:
    """Return indices of samples, shape (times, walkers).

    Each walker needs the same number, so longer ones are thinned evenly. One that has under half as
    many samples as the longest is left out.
    """
    paths = samples.by_walker()
    paths = [path for path in paths if 2 * len(path) >= max(map(len, paths))]
    count = min(map(len, paths))
    return np.column_stack([path[np.arange(count) * len(path) // count] for path in paths])


def _affordable(samples: Samples, features: list[Feature]) -> int:
    """Return how many samples can be searched in a few seconds."""
    limits = [_MOST, _VALUES // len(features), _PAIRS // (1 + sum(f.pairs for f in features))]
    last = samples[-2:].configurations
    limits.append(16 * _VALUES // max(last.rows.shape[1], 1))
    in_boxes = sum(feature.pairs > 0 for feature in features)
    if in_boxes and last.space.topology and np.ptp(last.boxes, axis=0).any():
        limits.append(_BOXES // in_boxes)
    return min(limits)


def _values(samples: Samples, chosen: np.ndarray, features: list[Feature]) -> np.ndarray:
    """Return the features of the `chosen` samples, shape (chosen, features)."""
    # Choosing samples copies their coordinates, so they are taken a piece at a time.
    numbers = len(chosen) * samples[-1:].configurations.rows.shape[1]
    pieces = np.array_split(chosen, min(numbers // _VALUES + 1, len(chosen)))
    return np.vstack([_values_of_piece(samples, piece, features) for piece in pieces])


def _values_of_piece(samples: Samples, chosen: np.ndarray, features: list[Feature]) -> np.ndarray:
    some = samples[chosen]
    if features[0].atoms:
        return torsion_values(some.configurations.points, [feature.atoms for feature in features])
    columns = [
        observe(samples, f.definition)[chosen]
        if isinstance(f.definition, np.ndarray | list)
        else observe(some, f.definition)
        for f in features
    ]
    for feature, column in zip(features, columns, strict=True):
        if not np.isfinite(column).all():
            raise SettingError(f"The feature {feature.name} is not finite on every frame. Fix it.")
    return np.column_stack(columns)


def _columns(feature: Feature, values: np.ndarray) -> np.ndarray:
    """Return a feature's series: its sine and cosine, or itself at unit variance."""
    if feature.is_angle:
        return np.stack([np.sin(values), np.cos(values)], axis=2)
    return ((values - values.mean()) / (values.std() or 1.0))[..., None]


def _slowest_time(series: np.ndarray) -> float:
    """Return the relaxation time of the slowest combination, in samples, from its decay by half."""
    columns, lag = range(series.shape[2]), max(len(series) // 1000, 1)
    mode = (series @ Covariances.of(series, lag).slowest(columns))[..., None]
    lag, time = 1, 0.0
    while lag <= len(series) // 8:
        correlation = Covariances.of(mode, lag).correlation(np.ones(1))
        time = max(time, relaxation_time(correlation, lag))
        if correlation < 0.6:
            break
        lag *= 2
    return min(time, len(series))


def _fastest(cvs: np.ndarray, periods: list[float]) -> int:
    """Return the number of the CV that relaxes soonest, and so has the least need of a bias."""
    alone = (basis_functions(cvs[..., [k]], [period]) for k, period in enumerate(periods))
    return int(np.argmin([_slowest_time(series) for series in alone]))


def _shortlist(hats: np.ndarray, blocks: list[np.ndarray]) -> list[int]:
    """Return the slowest features. Those that move with the CVs count as ten times slower."""
    if len(blocks) <= _CANDIDATES:
        return list(range(len(blocks)))
    lag, flat, scores = max(len(hats) // 500, 1), hats.reshape(-1, hats.shape[2]), []
    basis, weights, _ = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)
    basis = basis[:, weights > 1e-6 * weights[0]]
    for block in blocks:
        own = Covariances.of(block, lag)
        vector = own.slowest(range(block.shape[2]))
        mode = (block @ vector).ravel()
        explained = np.sum((mode @ basis) ** 2) / max(len(mode) * mode.var(), 1e-300)
        time = relaxation_time(own.correlation(vector), lag)
        scores.append(time * (10 if explained > _COUPLED else 1))
    return sorted(np.argsort(scores)[-_CANDIDATES:].tolist())


def _held_out(folds: list[Covariances], choices: list[list[int]]) -> float:
    """Return the correlation of the best of some sets of columns, on the held-out half."""
    correlations = []
    for fitted, tested in (folds, folds[::-1]):
        vectors = [fitted.slowest(columns) for columns in choices]
        correlations.append(tested.correlation(max(vectors, key=fitted.correlation)))
    return float(np.mean(correlations))


def _is_hidden(seen: float, slowest: float, pairs: float) -> bool:
    """Compare the correlation that the CVs show, `seen`, with the `slowest` that features give.

    `pairs` is the number of independent pairs of samples behind them. The correlation must be five
    times its noise, and the gain more than what fitting some 30 columns to noise would give.
    """
    gain = slowest - max(seen, 0.0)
    if slowest < max(0.2, 5 / math.sqrt(pairs)) or gain < 30 * (1 - seen) / pairs:
        return False
    slower = relaxation_time(slowest, 1) > _SLOWER * relaxation_time(seen, 1)
    return slower or gain > _MISSED * slowest


def _revealing_lag(
    series: np.ndarray, time: float, of_cvs: list[int], groups: list[list[int]]
) -> tuple[int, float] | None:
    """Return a lag at which a group of columns shows a hidden motion, and its correlation there."""
    short, long = max(int(time / 50), 1), int(_LONG_LAG * len(series))
    count, choices = series.shape[0] * series.shape[1], [of_cvs + columns for columns in groups]
    folds = [Covariances.of(series, short, fold) for fold in (0, 1)]
    seen, slowest = _held_out(folds, [of_cvs]), _held_out(folds, choices)
    if _is_hidden(seen, slowest, count / short):
        return short, slowest
    if long <= short:
        return None
    whole = Covariances.of(series, long)  # One jump cannot be both fitted and held out.
    seen, *others = (whole.correlation(whole.slowest(columns)) for columns in (of_cvs, *choices))
    return (long, max(others)) if max(others) > seen + _RARE_GAIN else None


def _swings(mode: np.ndarray) -> int:
    """Count the passages between the outer quarters of a range, in shape (times, trajectories)."""
    low, high = np.quantile(mode, [0.001, 0.999])
    shares = (mode - low) / (high - low or 1.0)
    sides = (shares > 0.75) * 1 - (shares < 0.25)
    return sum(int(np.count_nonzero(np.diff(path[path != 0]))) for path in sides.T)


def find_hidden_motion(runs: Sequence[Samples], given: Any, has_hills: bool) -> HiddenMotion:
    """Search one run, or several of one simulation and length, in the `given` or default features.

    `has_hills` says whether a suggested CV should get a sigma, or strata.
    """
    first = runs[0]
    run_steps = int(first.steps.max(initial=0))
    features = None if given is None else given_features(given, first.domains)
    if len(first) < _LEAST * first.walkers or not (features := features or default_features(first)):
        return HiddenMotion(False, math.nan, run_steps)
    runs = [run for run in runs if (len(run), run.stride) == (len(first), first.stride)]
    turns = _in_turns(first)
    most = max(_affordable(first, features) // len(runs), turns.shape[1] * _LEAST)
    turns = turns[:: math.ceil(turns.size / most)]
    turn_steps, chosen_rows = first.steps[turns[:, 0]], turns.ravel()
    spacing = float(np.mean(np.diff(turn_steps)))

    def as_series(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([part.reshape(*turns.shape, -1) for part in parts], axis=1)

    cvs = as_series([run.values(run.cvs)[chosen_rows] for run in runs])
    values = as_series([_values(run, chosen_rows, features) for run in runs])
    periods = [float(np.ptp(first.domains.get(name, 0))) for name in first.cvs]
    hats = basis_functions(cvs, periods)
    blocks = [_columns(feature, values[..., k]) for k, feature in enumerate(features)]
    chosen = _shortlist(hats, blocks)
    series = np.concatenate([hats, *(blocks[k] for k in chosen)], axis=2)
    ends = np.cumsum([hats.shape[2], *(blocks[k].shape[2] for k in chosen)])
    of_cvs = list(range(ends[0]))
    groups: dict[tuple[int, ...], list[int]] = {
        (k,): list(range(ends[n], ends[n + 1])) for n, k in enumerate(chosen)
    }
    linear = tuple(
        k for k in chosen if isinstance(features[k].definition, str) and not features[k].is_angle
    )
    if len(linear) > 1:  # Formulas can be added up into one CV.
        together = [groups.pop((k,))[0] for k in linear]
        groups[linear] = together

    time = _slowest_time(series)
    if not (revealing := _revealing_lag(series, time, of_cvs, list(groups.values()))):
        return HiddenMotion(False, time * spacing, run_steps)

    lag, slowest = revealing
    whole = Covariances.of(series, lag)
    best = max(groups, key=lambda key: whole.correlation(whole.slowest(of_cvs + groups[key])))
    own, motion, feature = whole.slowest(groups[best]), values[..., best[0]], features[best[0]]
    if len(best) > 1:
        terms = [features[k] for k in best]
        feature, motion = linear_combination(terms, values[..., best], own[groups[best]], cvs)
    variable = suggested_cv(feature, motion, first, has_hills)
    # The first of these fits over a longer lag, so it misses a motion that lasts a sample or two.
    times = _slowest_time(series[..., of_cvs + groups[best]]), relaxation_time(slowest, lag)
    steps = min(max(times), len(series)) * spacing
    return HiddenMotion(
        found=True,
        steps=steps,
        run_steps=run_steps,
        name=feature.name,
        coupled=whole.explained(own, of_cvs) > _COUPLED,
        cv=variable,
        code="" if variable is None else as_code(variable),
        trace=np.column_stack([turn_steps, cvs[:, 0, 0], motion[:, 0]]),
        duration=" ".join(first.clock.length(steps)),
        swings=_swings(series @ whole.slowest(of_cvs + groups[best])),
        replaces=first.cvs[_fastest(cvs, periods)] if len(periods) == MAX_AXES else "",
    )
