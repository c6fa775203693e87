"""One free energy from independent replicas.

The spread between the replicas gives the statistical error. It cannot show an error that they all
share, and more replicas do not reduce such an error. One rule covers that: estimates that must
agree in the long run are compared, and what remains of their disagreement is added to the error in
quadrature. The averaged bias is compared with the histogram, and the first half of the runs with
the second.
"""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown, warn
from metashus.base.grid import Grid
from metashus.base.logs import log_normalised
from metashus.estimators.analysis import Analysis
from metashus.estimators.batches import UNDERFLOW, from_histograms
from metashus.estimators.from_bias import UNCHECKED_ERROR, averaged_log_theta
from metashus.estimators.hill_width import wide_hills
from metashus.estimators.history import BiasHistory
from metashus.estimators.support import with_all_labels
from metashus.estimators.surface import RELEVANT_HEIGHT, Surface, add_deviations

#: This share of the gap between the bias and the histogram is one error, so three errors span it.
_GAP_SHARE = 1 / 3
#: In kT. A larger shared error gets a warning. The verdict allows the same gap in a single run.
_LARGE_SHARED_ERROR = 0.3
#: A replica gets a warning if the cells that it never visited hold this share of the probability.
_MISSED = 0.05
#: The settings that replicas must share. They fix the ensemble, and the scale of the weights.
_SHARED_SETTINGS = ("potential", "restraint", "constraints")


def require_replicas(runs: Sequence[Analysis]) -> None:
    """Refuse runs that do not sample one system in one way, since they cannot be pooled."""

    def facts(run: Analysis) -> dict[str, Any]:
        shared = {name: run.context.settings.get(name) for name in _SHARED_SETTINGS}
        system = run.context.settings.get("openmm", {}).get("files", {}).get("openmm-system.xml")
        shared["the digest of the OpenMM system"] = system
        # Runs under different fixed biases, such as umbrella windows, each see only their own part.
        shared["the fixed bias"] = run.context.settings.get("method", {}).get("bias")
        return {"kT": float(f"{run.samples.kT:.6g}"), **shared, "the grid": run.blocks.grid}

    if not runs:
        raise SettingError("An ensemble of no runs has no estimates. Give it at least one run.")
    for number, run in enumerate(runs):
        if run.context.settings is runs[0].context.settings:
            continue
        for (name, first), other in zip(facts(runs[0]).items(), facts(run).values(), strict=True):
            if other != first:
                raise SettingError(
                    f"Runs 0 and {number} are not replicas of one simulation: {name} is "
                    f"{shown(first)} in one, and {shown(other)} in the other. Analyse them apart."
                )


def usual_estimator(runs: Sequence[Analysis], asked: str | None = None, along: Any = None) -> str:
    """Return the estimator that was asked for, or else the default of most of the runs."""
    return statistics.mode(run.estimator(asked, along) for run in runs)


def pooled(runs: Sequence[Analysis], estimator: str | None = None, along: Any = None) -> Surface:
    """Return the sum of the runs' histograms, or the mean of their biases."""
    if len(runs) == 1:
        return runs[0].surface(estimator, along)
    estimator = usual_estimator(runs, estimator, along)
    grids, totals, halves, beyond = [], [], np.zeros(1), np.zeros(1)
    for run in runs:
        grid, batches, own_beyond = run.histograms(along)
        beyond = beyond + own_beyond / len(runs)
        grids.append(grid)
        totals.append(batches.sum(axis=0))
        halves = halves + [half.sum(axis=0) for half in np.split(batches, [len(batches) // 2])]
    grid = with_all_labels(grids)
    if estimator == "reweight":
        _warn_of_missed_regions(np.array(totals) > 0, np.sum(totals, axis=0))
        surface = from_histograms(grid, np.array(totals), runs[0].samples.kT, runs[0].unit, True)
    else:
        surface = _mean_bias(runs, estimator, grid)
        # Where the bias has not yet led any walker, it only shows that F is at least this high.
        is_unchecked = (np.sum(totals, axis=0) == 0).reshape(1, *grid.shape)
        add_deviations(surface, UNCHECKED_ERROR * runs[0].samples.kT * is_unchecked)
    if surface.deviations is not None:
        share = _share_of_gap(runs, estimator) if along is None else 0
        _add_shared_errors(surface, _shared_errors(surface, halves, runs, share))
    surface.beyond_by_cell = beyond
    return surface


def _log_theta(run: Analysis, span: slice | None) -> np.ndarray:
    """Return ln θ averaged over some blocks, or the last for None. It is NaN where unvisited."""
    history = run.blocks
    assert isinstance(history, BiasHistory)
    if span is not None and span.start == span.stop:
        return np.full(run.grid.size, np.nan)
    table = history.last if span is None else averaged_log_theta(history, span)
    normalised = log_normalised(np.where(history.visited, table, -np.inf))[0]
    return np.where(history.visited, normalised, np.nan)


def _mean_where_known(tables: np.ndarray) -> np.ndarray:
    """Return the mean of the tables that are not NaN in each cell, or NaN where all are."""
    return np.ma.masked_invalid(tables).mean(axis=0).filled(np.nan)


def _mean_bias(runs: Sequence[Analysis], estimator: str, grid: Grid) -> Surface:
    """Return the mean over the runs that visited each cell, with the error from their spread."""
    first, within = runs[0], [run for run in runs if run.blocks.visited.any()]
    if len(within) < 2:
        return (within or runs)[0].surface(estimator)
    spans = [run.after_transient if estimator == "average" else None for run in runs]
    tables = np.array([_log_theta(run, span) for run, span in zip(runs, spans, strict=True)])
    visited, mean, kT = np.isfinite(tables), _mean_where_known(tables), first.samples.kT
    _warn_of_missed_regions(visited, np.nansum(np.exp(tables), axis=0) * grid.volumes.ravel())
    counts = visited.sum(axis=0)
    deviations = np.nan_to_num(tables - mean) / np.sqrt(np.maximum(counts * (counts - 1), 1))
    values = np.where(counts > 1, -kT * mean, np.inf)  # One replica alone gives no spread.
    return Surface(grid, values, kT, -kT * deviations, first.unit)


def _share_of_gap(runs: Sequence[Analysis], estimator: str) -> float:
    """Return the share of the gap between the bias and the histogram that counts as an error."""
    first = runs[0]
    if any(run.history is None for run in runs) or first.has_misleading_hills:
        return 0
    assert first.history is not None
    has_known_limit = first.history.has_known_limit
    if estimator != "reweight":
        return _GAP_SHARE if has_known_limit else 1
    # A bias that need not tend to F, or whose wide hills differ from F, cannot check the histogram.
    can_check = has_known_limit and not wide_hills(first.blocks, first.after_transient)
    return _GAP_SHARE if can_check else 0


def _shared_errors(
    surface: Surface, halves: np.ndarray, runs: Sequence[Analysis], share_of_gap: float
) -> np.ndarray:
    """Return in kT the errors that all replicas may share, as flat rows.

    `halves` are the summed histograms of the two halves of the runs. If no share of the gap to the
    bias counts, only the histogram can be compared with its own second half.
    """
    densities = np.where(halves > UNDERFLOW, halves, np.nan) / surface.grid.volumes.ravel()
    early, late = np.log(densities)
    drift = _centred(surface, late - early)
    if not share_of_gap:
        return np.array([drift / 2])
    whole, first, second = _mean_where_known(
        np.array([[_log_theta(r, span) for span in (r.after_transient, *r.halves)] for r in runs])
    )
    drift_of_bias = _centred(surface, second - first)
    # A drift that only one of the two estimators shows is that one's own slow approach, which the
    # gap between them already covers.
    common_drift = np.where(np.abs(drift_of_bias) < np.abs(drift), drift_of_bias, drift)
    return np.array([share_of_gap * _centred(surface, whole - late), common_drift])


def _centred(surface: Surface, change: np.ndarray) -> np.ndarray:
    """Return a flat change minus its mean over the probability, and 0 where it is not known."""
    known = np.isfinite(change) & surface.visited.ravel()
    weights = surface.probabilities.ravel()[known]
    mean = change[known] @ weights / max(weights.sum(), UNDERFLOW)
    return np.where(known, change - mean, 0.0)


def _add_shared_errors(surface: Surface, errors: np.ndarray) -> None:
    """Add rows in kT to the deviations, and warn if they are large where F may be low."""
    assert surface.kT is not None
    errors = errors.reshape(-1, *surface.grid.shape)
    add_deviations(surface, surface.kT * errors)
    sizes = np.abs(errors).max(axis=0)
    may_be_low = surface.values / surface.kT - sizes < RELEVANT_HEIGHT
    if (size := sizes[may_be_low].max()) > _LARGE_SHARED_ERROR:
        warn(
            f"The replicas may all be off the same way, by up to {size:.2g} kT. That is in the "
            "error bars, and more replicas will not shrink it. The ensemble's verdict has advice."
        )


def _warn_of_missed_regions(visited: np.ndarray, probabilities: np.ndarray) -> None:
    if partial := int(np.sum(~visited @ probabilities > _MISSED * probabilities.sum())):
        warn(
            f"{partial} of {len(visited)} replicas never visited regions that others found "
            "important. The pooled free energy is not converged: run for longer."
        )
