"""The difference in free energy between two states: the one answer that a run gives for it.

A state is a basin, or a condition on any columns and coordinates. States that depend on the biased
CVs alone are regions of the free energy. For any others, the weights of the samples in each are
added up, which needs no grid.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown, warn
from metashus.base.logs import log_normalised
from metashus.estimators import regions
from metashus.estimators.analysis import Analysis
from metashus.estimators.basins import Basin
from metashus.estimators.batches import estimate_from_sums, groupings
from metashus.estimators.estimate import Estimate
from metashus.estimators.names import resolve_names
from metashus.estimators.pooling import pooled
from metashus.estimators.state import State
from metashus.estimators.surface import Surface
from metashus.estimators.transitions import kept_cells, kept_in
from metashus.formula.expression import condition


def is_region_of_grid(state: Any, run: Analysis) -> bool:
    """Return whether a state depends only on the CVs of the run's own free energy."""
    if not run.has_joint_grid:
        return False
    names = set(run.grid.names)
    if isinstance(state, State):
        return all(name in names and text == name for name, text in state.definitions.items())
    if isinstance(state, Basin):
        return set(state.grid.names) <= names
    if isinstance(state, str):
        return set(condition(state).names) <= names
    return callable(state) or np.shape(state) == run.grid.shape


def _log_weights_in(state: Any, run: Analysis, within_bounds: bool) -> np.ndarray:
    """Return the normalised log-weights after the transient, which are −∞ outside `state`."""
    run.require_samples()
    inside = kept_in(run, state)
    if within_bounds:
        inside = inside & (kept_cells(run) >= 0)
    return np.where(inside, log_normalised(run.kept.log_weights)[0], -np.inf)


def reweighted_difference(
    runs: Sequence[Analysis], a: Any, b: Any, within_bounds: bool = False
) -> Estimate:
    """Return F(b) − F(a). Its error is the larger of those that the `groupings` give.

    With `within_bounds`, the states end at the CVs' bounds, as the regions of a free energy do.
    """
    logs = [[_log_weights_in(state, run, within_bounds) for run in runs] for state in (a, b)]
    tops = [max(each.max() for each in of_state) for of_state in logs]
    if max(tops) == -math.inf:
        raise SettingError(
            f"No sample after the transient lies in {shown(a)} or in {shown(b)}. Compare the "
            "conditions with run.values of their quantities. If they are right, run for longer."
        )
    if min(tops) == -math.inf:
        warn(
            f"The region {shown(b if tops[0] > tops[1] else a)} was never visited. Run for longer."
        )
        return Estimate(tops[0] - tops[1], math.nan)
    # Each state's weights are scaled by their own largest, so that neither sum underflows.
    weights = np.exp(np.array([np.concatenate(of_state) for of_state in logs]) - np.c_[tops])

    def difference(total: np.ndarray) -> np.ndarray:
        return runs[0].samples.kT * (np.log(total[0] / total[1]) + tops[0] - tops[1])

    return estimate_from_sums(weights, difference, groupings([run.kept for run in runs]))


def surface_for(runs: Sequence[Analysis], a: Any, b: Any) -> Surface | None:
    """Return the free energy that gives the difference of two states, or None if the frames do."""
    if not all(is_region_of_grid(state, runs[0]) for state in (a, b)):
        return None
    surface = pooled(runs)
    has_frames = all(isinstance(each, str | Basin | State) for each in (a, b)) and runs[0].kept
    if has_frames and not all(regions.is_resolved(surface, state) for state in (a, b)):
        return None
    return surface


def difference_from(surface: Surface | None, runs: Sequence[Analysis], a: Any, b: Any) -> Estimate:
    """Return F(b) − F(a) from the result of `surface_for`."""
    if surface is None:
        return reweighted_difference(runs, a, b)
    return regions.difference(surface, a, b, warnings=True)


def difference_of(runs: Sequence[Analysis], a: Any, b: Any) -> Estimate:
    """Return F(b) − F(a) of one run, or of pooled replicas, as `Run.difference` describes."""
    a, b = resolve_names(runs, a, b)
    return difference_from(surface_for(runs, a, b), runs, a, b)
