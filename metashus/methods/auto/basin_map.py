"""Which basins a run has found so far, and whether its walkers cross between them.

`Auto` and ``switch_at="auto"`` decide from this when to let the deposits shrink. A run is cut into
epochs of growing length. At the end of each, `end_epoch` updates what is kept in ``state.own``:

``mean``
    The estimate of −F/kT, averaged over time.
``epochs``
    The number of epochs so far.
``visited_in``
    For each cell of a coarse grid, the last two epochs in which a walker was there.

The constants below were tuned on the problems of benchmarks/suite.json.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metashus.base.grid import Table
from metashus.base.parallel_grid import ParallelGrid
from metashus.base.watershed import Watershed, watershed
from metashus.bias.method import State, Visits
from metashus.methods.auto.coarse_grid import CoarseGrid, coarse_grid_of

#: An epoch has at least this many deposits and steps, and this share of the steps before it. Longer
#: epochs react later, and shorter ones cost more time in Python.
_DEPOSITS, _STEPS, _GROWTH = 20, 200, 0.2
#: In kT: a basin is deeper than the first number, which is well above the noise of the estimate. A
#: walker has visited it when it came within the second number of its bottom.
_DEPTH, _CORE = 3.0, 1.5
#: A basin is lost if it was not visited in this many epochs, which are the last half of the run.
_LOST_AFTER = 4
#: In kT, for a parallel bias: the least depth of a basin, and the highest basin that is needed. The
#: profile along one CV has lower barriers than a joint surface. Many CVs also have many high
#: basins, which together hold almost no probability.
_PARALLEL_DEPTH, _PARALLEL_NEEDED = 2.0, 7.0
#: Strata are too coarse if the walkers reached at most this many along each CV in this many epochs.
#: Two basins and a barrier need five strata. On finer ones, the filling alone covers more.
_FEW_STRATA, _SEARCHED_EPOCHS = 5, 10


class CoarseTable(NamedTuple):
    """One of the bias's tables, its coarse `grid`, and its `part` of the flat coarse arrays."""

    table: Table
    grid: CoarseGrid
    part: slice


def _coarse_tables(state: State) -> list[CoarseTable]:
    found, start = [], 0
    for table in state.grid.tables:
        grid = coarse_grid_of(table.grid, state.sigmas and tuple(state.sigmas[table.cvs]))
        found.append(CoarseTable(table, grid, slice(start, start + grid.size)))
        start += grid.size
    return found


@dataclass(frozen=True, eq=False)
class BasinMap:
    """One table's time-averaged F/kT on a coarse `grid`, as `energies` above the lowest.

    `part` is the table's place in the flat coarse arrays. Of its `basins`, the walkers need to
    visit only those below the energy `needed_below`.
    """

    grid: CoarseGrid
    part: slice
    energies: np.ndarray
    basins: Watershed
    needed_below: float

    def each_has_one_of(self, cells: np.ndarray, below: float = math.inf) -> bool:
        """Return whether every needed basin `below` an energy has one of these coarse cells.

        Only the cells near a basin's bottom count.
        """
        labels, highest = self.basins.labels, min(below, self.needed_below)
        core = self.energies < self.energies[labels] + _CORE
        needed = {bottom for bottom in self.basins.bottoms if self.energies[bottom] <= highest}
        return set(labels[core & cells[self.part]].tolist()) >= needed


def basin_maps(state: State) -> list[BasinMap]:
    """Return the basins of each table, as of the last epoch."""
    maps, mean = [], state.own["mean"].ravel()
    is_parallel = isinstance(state.grid, ParallelGrid)
    depth, needed_below = (_PARALLEL_DEPTH, _PARALLEL_NEEDED) if is_parallel else (_DEPTH, math.inf)
    for table, grid, part in _coarse_tables(state):
        energies = -grid.smoothed(mean[table.cells])
        energies -= energies.min()
        basins = watershed(energies, grid.neighbours, depth)
        maps.append(BasinMap(grid, part, energies, basins, needed_below))
    return maps


def _epoch_length(step: int, pace: int) -> int:
    return pace * max(_DEPOSITS, round(max(_STEPS, _GROWTH * step) / pace))


def start_epochs(state: State, pace: int) -> None:
    """Set the length of the first epoch, and what is known before it."""
    state.interval = _epoch_length(0, pace)
    state.own |= {"mean": np.zeros(state.grid.shape), "epochs": 0}
    state.own["visited_in"] = np.full((2, _coarse_tables(state)[-1].part.stop), -np.inf)


def end_epoch(state: State, visits: Visits, log_theta: np.ndarray, pace: int) -> None:
    """Take in the `visits` of an epoch, and the estimate `log_theta` of −F/kT at its end."""
    own = state.own
    assert state.interval is not None
    # In the mean, each moment has a weight in proportion to its step, so the start counts little.
    share = 1 - (1 - state.interval / state.step) ** 2
    own["mean"] += share * (log_theta - own["mean"])
    own["epochs"] += 1
    counts, visited_in = visits.counts.ravel(), own["visited_in"]
    sums = [grid.summed(counts[table.cells]) for table, grid, _ in _coarse_tables(state)]
    seen = np.concatenate(sums) > 0
    visited_in[1, seen], visited_in[0, seen] = visited_in[0, seen], own["epochs"]
    state.interval = _epoch_length(state.step, pace)


def visited(state: State) -> np.ndarray:
    """Return which coarse cells a walker has been in."""
    return np.isfinite(state.own["visited_in"][0])


def visited_twice(state: State) -> np.ndarray:
    """Return which coarse cells a walker has been in during more than one epoch."""
    return np.isfinite(state.own["visited_in"][1])


def is_too_coarse(state: State) -> bool:
    """Return whether the search has reached so few strata that it cannot find basins in them.

    A barrier then lies within a stratum, where no bias helps to cross it. Large deposits would pile
    up without limit on the side where the walker waits.
    """
    if state.sigmas is not None or state.own["epochs"] < _SEARCHED_EPOCHS:
        return False
    reached = (grid.fine_cells_in(visited(state)[part]) for _, grid, part in _coarse_tables(state))
    along_cvs = (indices for cells in reached for indices in cells.nonzero())
    return all(0 < len(np.unique(indices)) <= _FEW_STRATA for indices in along_cvs)


def is_filled(state: State, energies: np.ndarray, barrier: float) -> bool:
    """Return whether each table's `energies` span the `barrier`, or all its cells were visited."""
    return all(
        energies.ravel()[table.cells].max() > barrier or visited(state)[part].all()
        for table, _, part in _coarse_tables(state)
    )


def crosses_often(state: State, maps: Sequence[BasinMap]) -> bool:
    """Return whether there are several basins, and each was visited in both of the last epochs."""
    ages = state.own["epochs"] - state.own["visited_in"]
    lately = [(ages == age).any(axis=0) for age in (0, 1)]
    all_visited = all(found.each_has_one_of(cells) for found in maps for cells in lately)
    return any(len(found.basins.bottoms) > 1 for found in maps) and all_visited


def has_lost_a_basin(state: State, found: BasinMap, barrier: float) -> bool:
    """Return whether the walkers no longer come to some basin that lies below `barrier`."""
    lately = state.own["epochs"] - state.own["visited_in"][0] < _LOST_AFTER
    return not found.each_has_one_of(lately, barrier)
