"""`Auto`, a method that needs only the CVs' bounds and a rough barrier.

It keeps an estimate of −F/kT and a target distribution q. The walker feels the estimate minus ln q,
so it samples q once the estimate is right. Deposits improve the estimate. At the end of each epoch,
`Auto.revise` chooses q and the size of the next deposits, in three stages:

1. Filling, with deposits of 1 kT, until the estimate spans the barrier.
2. Searching, with deposits that shrink slowly, until the walkers cross between the basins.
3. Converging, with deposits that shrink as 1/n, and a q that favours the barriers.

If the walkers reach too few strata to show any basins, the third stage keeps the q of the second.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.grid import Grid
from metashus.base.parallel_grid import ParallelGrid
from metashus.bias.deposits import deposit_for
from metashus.bias.method import Retargeting, Rule, State, Visits
from metashus.bias.setup import RunSetup, cells_per_deposit
from metashus.jit.lanes import Real, inline
from metashus.jit.memory import Struct
from metashus.jit.vmath import log
from metashus.methods.auto import basin_map
from metashus.methods.auto.basin_map import BasinMap
from metashus.methods.auto.target import capped_target, focused_target

#: The paper's α during the search. Its fastest exits are at the smallest α that it tries.
_ALPHA = 0.6
#: After a switch at the n-th deposit, 1/γ starts at n times the first number. Each deposit adds the
#: second, which is the paper's μ. Both were tuned on the problems of benchmarks/suite.json.
_FIRST_INVERSE_STEP, _MU = 1 / 6, 1 / 3
#: The μ of a parallel bias. Its larger deposits drive the walker out of states that no single CV
#: shows as a well. It was tuned on ala4 and val-phe, two peptides of benchmarks/parallel.py.
_PARALLEL_MU = 1 / 15
#: More walkers than this share the deposits of this many. A walker moves no faster in a crowd, so
#: none could keep up with a bias that grew in proportion to their number.
_FULL_WALKERS = 16


@inline
def log_increment(method: Struct, state: Struct, deposit: Struct) -> Real:
    """ln G for G = γ/q, with γ = scale/(steps − delay)^power. The shift is −ln q."""
    own = state.own
    log_scale = own.log_scale + method.log_share
    deposit.log_step_size = log_scale - own.power * log(state.steps - own.delay)
    return deposit.log_step_size + deposit.shift


@checks.keywords
@dataclass(frozen=True)
class Auto(Retargeting):
    """A bias that tunes itself, from the CVs' bounds and a rough barrier.

    It first fills the surface with deposits of 1 kT. It then searches, with deposits that shrink as
    those of SHUS with α = 0.6. Once the walkers cross between the basins, it goes on as SHUS with
    α = 1, and keeps the walkers on the paths between the basins, most of all on the barriers' tops.

    Parameters
    ----------
    barrier
        An energy: about the highest barrier to cross, from the lowest basin. Twice too high costs
        little. If it is too low, a basin may be found late, or never.
    pace
        The steps from one deposit to the next.
    """

    barrier: Any
    pace: int = 50
    _has_default_sigma = True
    _stronger_bias = "raise barrier"

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            barrier=checks.positive("barrier", units.plain("barrier", self.barrier, "energy")),
            pace=checks.count("pace", self.pace),
        )

    def rule(self, arena: RunSetup) -> Rule:
        numbers = {"log_share": math.log(min(_FULL_WALKERS / arena.walkers, 1.0))}
        return Rule(
            1.0, log_increment, numbers, self.pace, deposit=deposit_for(arena, damp_above=1.0)
        )

    def start(self, state: State) -> None:
        basin_map.start_epochs(state, self.pace)
        state.own |= {"log_target": np.zeros(state.grid.shape), "switch_at": math.inf}
        state.own |= {"log_scale": 0.0, "power": 0.0, "delay": -1.0, "filled_at": 0}

    def free_energy(self, state: State) -> np.ndarray:
        return -state.bias - state.kT * state.own["log_target"]

    def revise(self, state: State, visits: Visits) -> None:
        own, barrier = state.own, self.barrier / state.kT
        log_theta = -self.free_energy(state) / state.kT
        basin_map.end_epoch(state, visits, log_theta, self.pace)
        highest = _highest_of_each_table(log_theta, state.grid)
        energies = highest - log_theta
        if not own["filled_at"] and basin_map.is_filled(state, energies, barrier):
            own["filled_at"] = state.step
            _set_searching_deposits(state)
        if own["switch_at"] == math.inf and basin_map.is_too_coarse(state):
            # What the search has added beyond the barrier shows only how long the walker waited.
            own["switch_at"], own["is_coarse"] = state.step, True
            energies = np.minimum(energies, barrier)
            log_theta = highest - energies
        is_coarse = own.get("is_coarse", False)
        if own["filled_at"] and not is_coarse:
            basins = basin_map.basin_maps(state)
            if own["switch_at"] < math.inf and _must_search_again(state, basins, barrier):
                _set_searching_deposits(state)
            elif own["switch_at"] == math.inf and basin_map.crosses_often(state, basins):
                own["switch_at"], own["known"] = state.step, basin_map.visited_twice(state)
                # Go on from the time average, which is less noisy.
                log_theta = own["mean"] + np.mean(log_theta - own["mean"])
        if own["switch_at"] == math.inf or is_coarse:
            own["log_target"] = capped_target(energies, barrier)
        else:
            own["log_target"] = focused_target(basins, barrier).reshape(state.grid.shape)
        if own["switch_at"] < math.inf:
            _set_converging_deposits(state, min(len(visits.cv_values), _FULL_WALKERS) / self.pace)
        state.bias = state.kT * (log_theta - own["log_target"])


def _highest_of_each_table(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Return, in each cell, the highest of the `values` in that cell's table."""
    parts = [values.ravel()[table.cells] for table in grid.tables]
    return np.concatenate([np.full(len(part), part.max()) for part in parts]).reshape(grid.shape)


def _must_search_again(state: State, maps: list[BasinMap], barrier: float) -> bool:
    """Return whether a basin is new, or overfilled. Small deposits would correct neither soon."""
    has_new = not all(found.each_has_one_of(state.own["known"]) for found in maps)
    return has_new or any(basin_map.has_lost_a_basin(state, found, barrier) for found in maps)


def _set_searching_deposits(state: State) -> None:
    """Let the deposits shrink as n^(−α), starting from 1 kT at the end of the filling."""
    own = state.own
    own["switch_at"], own["power"], own["delay"] = math.inf, _ALPHA, 0.0
    own["log_scale"] = _ALPHA * math.log(own["filled_at"])


def _set_converging_deposits(state: State, deposits_per_step: float) -> None:
    """Make a deposit γ·K/q, where the hill K and the target q each sum to 1 over the grid."""
    own = state.own
    norm = np.exp(own["log_target"]).sum() / cells_per_deposit(state.grid, state.sigmas)
    mu = _PARALLEL_MU if isinstance(state.grid, ParallelGrid) else _MU
    own["log_scale"] = math.log(norm / (mu * deposits_per_step))
    own["power"], own["delay"] = 1.0, own["switch_at"] * (1 - _FIRST_INVERSE_STEP / _MU)
