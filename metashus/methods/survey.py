"""What a run has found so far: its basins, and whether the walkers go back and forth.

A run is cut into epochs. At the end of each, the survey that is kept in ``state.own`` is updated.
"""

from dataclasses import dataclass

import numpy as np

from metashus.base.watershed import Watershed, watershed
from metashus.methods.method import State, Visits
from metashus.methods.sketch import Sketch, sketch_of

#: An epoch has at least this many deposits and steps, and this share of the steps before it.
_DEPOSITS, _STEPS, _GROWTH = 20, 200, 0.2
#: A basin is this deep, and a visit to it comes this near its bottom. Both are in kT.
_DEPTH, _CORE = 3.0, 1.5
#: A basin is lost if it was not visited in this many epochs, the last half of the run.
_LOST_AFTER = 4


@dataclass(frozen=True, eq=False)
class Survey:
    """The estimate on a coarse grid.

    Attributes
    ----------
    energies
        F/kT above its lowest, averaged over about the last two thirds of the run.
    """

    sketch: Sketch
    energies: np.ndarray
    basins: Watershed

    def cores_touch(self, cells: np.ndarray) -> bool:
        """Return whether each basin has one of these cells near its bottom."""
        labels = self.basins.labels
        core = self.energies < self.energies[labels] + _CORE
        return set(labels[core & cells].tolist()) >= set(self.basins.bottoms)


def _sketch(state: State) -> Sketch:
    return sketch_of(state.grid, state.sigmas and tuple(state.sigmas))


def _next_epoch(step: int, pace: int) -> int:
    return pace * max(_DEPOSITS, round(max(_STEPS, _GROWTH * step) / pace))


def start_survey(state: State, pace: int) -> None:
    """Set the first epoch, and what is known before it."""
    state.interval = _next_epoch(0, pace)
    state.own |= {"mean": np.zeros(state.grid.shape), "epochs": 0}
    # The last two epochs in which each coarse cell was visited.
    state.own["visited_in"] = np.full((2, _sketch(state).size), -np.inf)


def note_epoch(state: State, visits: Visits, log_theta: np.ndarray, pace: int) -> None:
    """End an epoch, at which the estimate of −F/kT is `log_theta`."""
    own = state.own
    assert state.interval is not None
    # The weight of a moment is in proportion to its step.
    share = 1 - (1 - state.interval / state.step) ** 2
    own["mean"] += share * (log_theta - own["mean"])
    own["epochs"] += 1
    seen, visited_in = _sketch(state).summed(visits.counts) > 0, own["visited_in"]
    visited_in[1, seen], visited_in[0, seen] = visited_in[0, seen], own["epochs"]
    state.interval = _next_epoch(state.step, pace)


def visited(state: State) -> np.ndarray:
    """Return the coarse cells that a walker has come to."""
    return np.isfinite(state.own["visited_in"][0])


def visited_twice(state: State) -> np.ndarray:
    """Return the coarse cells that a walker has come to in more than one epoch."""
    return np.isfinite(state.own["visited_in"][1])


def survey(state: State) -> Survey:
    """Return the basins as of the last epoch."""
    sketch = _sketch(state)
    energies = -sketch.smoothed(state.own["mean"])
    energies -= energies.min()
    return Survey(sketch, energies, watershed(energies, sketch.beside, _DEPTH))


def goes_back_and_forth(state: State, found: Survey) -> bool:
    """Return whether there are several basins, and each was visited in the last two epochs."""
    ages = state.own["epochs"] - state.own["visited_in"]
    visited = (found.cores_touch((ages == age).any(axis=0)) for age in (0, 1))
    return len(found.basins.bottoms) > 1 and all(visited)


def has_lost(state: State, found: Survey, barrier: float) -> bool:
    """Return whether the walkers no longer come to some basin that lies below `barrier`."""
    lately = state.own["epochs"] - state.own["visited_in"][0] < _LOST_AFTER
    return not found.cores_touch(lately | (found.energies[found.basins.labels] > barrier))
