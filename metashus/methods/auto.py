"""A method that needs only the CVs' bounds and a rough barrier."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.bias.rule import Arena, FullRule, cells_per_deposit
from metashus.jit.lanes import Real, inline
from metashus.jit.memory import Struct
from metashus.jit.vmath import log
from metashus.methods import survey
from metashus.methods.method import Method, State, Visits
from metashus.methods.target import capped_target, focused_target

#: The deposits of the search shrink as n to the minus this. It is the paper's α.
_ALPHA = 0.6
#: After the switch at the n-th deposit, 1/γ is n times the first and grows by the second, the
#: paper's μ, with each deposit.
_FIRST_INVERSE_STEP, _MU = 1 / 6, 1 / 3


@inline
def growth(method: Struct, state: Struct, deposit: Struct) -> Real:
    """G = γ/q, with γ = scale/(steps − delay)^power. The shift is −ln q."""
    own = state.own
    deposit.log_step = own.log_scale - own.power * log(state.steps - own.delay)
    return deposit.log_step + deposit.shift


@checks.keywords
@dataclass(frozen=True)
class Auto(Method):
    """A bias that tunes itself, from the CVs' bounds and a rough barrier.

    It fills the surface with deposits of 1 kT, searches with ones that shrink as those of SHUS
    with α = 0.6, and settles as SHUS with α = 1 once the walkers go back and forth. From then on it
    keeps them on the paths between the basins, and most of all on the barriers' tops.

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

    _needs_no_sigma = True

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            barrier=checks.positive("barrier", units.plain("barrier", self.barrier, "energy")),
            pace=checks.count("pace", self.pace),
        )

    def rule(self, arena: Arena) -> FullRule:
        return FullRule(1.0, growth, pace=self.pace, first_gain=1.0, keeps_sum=True)

    def start(self, state: State) -> None:
        survey.start_survey(state, self.pace)
        state.own |= {"log_target": np.zeros(state.grid.shape), "switch_at": math.inf}
        state.own |= {"log_scale": 0.0, "power": 0.0, "delay": -1.0, "filled_at": 0}

    def free_energy(self, state: State) -> np.ndarray:
        return -state.bias - state.kT * state.own["log_target"]

    def revise(self, state: State, visits: Visits) -> None:
        own, barrier = state.own, self.barrier / state.kT
        log_theta = -self.free_energy(state) / state.kT
        survey.note_epoch(state, visits, log_theta, self.pace)
        energies = log_theta.max() - log_theta
        if not own["filled_at"] and (energies.max() > barrier or survey.visited(state).all()):
            own["filled_at"] = state.step
            _search(state)
        if own["filled_at"]:
            found = survey.survey(state)
            if own["switch_at"] < math.inf and _is_unsettled(state, found, barrier):
                _search(state)
            elif own["switch_at"] == math.inf and survey.goes_back_and_forth(state, found):
                own["switch_at"], own["known"] = state.step, survey.visited_twice(state)
                log_theta = own["mean"] + np.mean(log_theta - own["mean"])
        if own["switch_at"] == math.inf:
            own["log_target"] = capped_target(energies, barrier)
        else:
            own["log_target"] = found.sketch.on_grid(focused_target(found, barrier))
            _settle(state, len(visits.cv_values) / self.pace)
        state.bias = state.kT * (log_theta - own["log_target"])


def _is_unsettled(state: State, found: survey.Survey, barrier: float) -> bool:
    """Return whether a basin is new, or was overfilled: small deposits would mend neither soon."""
    return not found.cores_touch(state.own["known"]) or survey.has_lost(state, found, barrier)


def _search(state: State) -> None:
    """Let the deposits shrink slowly from the end of the filling."""
    own = state.own
    own["switch_at"], own["power"], own["delay"] = math.inf, _ALPHA, 0.0
    own["log_scale"] = _ALPHA * math.log(own["filled_at"])


def _settle(state: State, deposits_per_step: float) -> None:
    """Make a deposit γ·K/q, where the kernel K and the target q each sum to 1 over the grid."""
    own = state.own
    norm = np.exp(own["log_target"]).sum() / cells_per_deposit(state.grid, state.sigmas)
    own["log_scale"] = math.log(norm / (_MU * deposits_per_step))
    own["power"], own["delay"] = 1.0, own["switch_at"] * (1 - _FIRST_INVERSE_STEP / _MU)
