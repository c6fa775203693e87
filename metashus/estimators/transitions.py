"""Counts how often the walkers of a run went from one state to another.

A walker that sits on the border between two states crosses it many times, and learns nothing new by
that. So the count of crossings is limited by the correlation time of the state that the walker was
last in. That needs no grid and no basins, so the states may depend on any quantities.
"""

import contextlib
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, suppressed_warnings
from metashus.estimators.analysis import Analysis
from metashus.estimators.basins import find_basins
from metashus.estimators.observables import samples_in
from metashus.estimators.sample_size import statistical_inefficiency
from metashus.estimators.states import find_states


def kept_cells(run: Analysis) -> np.ndarray:
    """Return the cell of each sample after the transient, or −1 for one beyond the grid."""
    return run.cells[run.first_kept :]


def kept_in(run: Analysis, state: Any) -> np.ndarray:
    """Return which samples after the transient are in a state, as `Run.difference` takes it."""
    if callable(state):
        return (
            np.broadcast_to(
                state(*(run.kept.columns[axis.name] for axis in run.axes)), len(run.kept)
            )
            != 0
        )
    if run.has_joint_grid and not isinstance(state, str) and np.shape(state) == run.grid.shape:
        return np.append(state, False)[kept_cells(run)] != 0
    return samples_in(run.samples, state)[run.first_kept :]


def _round_trips_of_walker(in_second: np.ndarray) -> float:
    """Return the round trips in a series that says which of two states each visit was to.

    A Markov process on two states, with the share p in one of them and the statistical inefficiency
    g, makes 2·N·p·(1 − p)/g round trips in N steps, if it is slow.
    """
    crossings = np.count_nonzero(np.diff(in_second))
    if crossings < 2:
        return crossings / 2
    deviations = in_second - in_second.mean()
    return min(crossings / 2, 2 * (deviations @ deviations) / statistical_inefficiency(deviations))


def round_trips(run: Analysis, in_a: np.ndarray, in_b: np.ndarray) -> float:
    """Return how often, after the transient, a walker went from one state to the other and back.

    `in_a` and `in_b` say which samples are in each. Samples in both, or in neither, are left out.
    """
    in_one = in_a != in_b
    return sum(_round_trips_of_walker(in_b[rows[in_one[rows]]]) for rows in run.kept.by_walker())


def cell_numbers(size: int, parts: list[np.ndarray]) -> np.ndarray:
    """Return which of some parts of a grid each cell is in, or −1. Cell −1 is in none."""
    numbers = np.full(size + 1, -1)
    for number, cells in enumerate(parts):
        numbers[cells] = number
    return numbers


def basin_entries(run: Analysis, basins: list[Any], first: int) -> np.ndarray:
    """Return for each basin how often a walker came to its lower half from that of another.

    The samples count from the index `first` on.
    """
    basin_of_cell = cell_numbers(run.grid.size, [basin.lower_cells for basin in basins])
    visited, counts = basin_of_cell[run.cells[first:]], np.zeros(len(basins), dtype=int)
    for rows in run.samples[first:].by_walker():
        path = visited[rows][visited[rows] >= 0]
        counts += np.bincount(path[1:][np.diff(path) != 0], minlength=len(basins))
    return counts


def _changes_of_state(run: Analysis) -> int:
    """Return how often a walker was in another state than at its frame before."""
    numbers = find_states([run]).frames.labels
    return sum(int(np.count_nonzero(np.diff(numbers[rows]))) for rows in run.samples.by_walker())


def transitions_in_words(run: Analysis) -> str:
    """Return the number of transitions between basins or states, from the first step on."""
    count = 0
    if len(run.samples):
        # There is no free energy before the walker has been inside the bounds.
        with suppressed_warnings(), contextlib.suppress(SettingError):
            if run.has_joint_grid:
                count = basin_entries(run, find_basins(run.surface()), 0).sum()
            else:
                count = _changes_of_state(run)
    return f"{count:,} transition{'' if count == 1 else 's'}"
