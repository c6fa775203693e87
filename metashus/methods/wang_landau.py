"""Wang-Landau sampling, WL_ρ: Algorithm 2 of the paper.

It has the update of SHUS, but its step sizes γ_n are set beforehand, or by a flat histogram.
"""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.grid import Grid
from metashus.bias.deposits import deposit_for
from metashus.bias.method import Method, Rule
from metashus.bias.record import Record
from metashus.bias.setup import RunSetup, cells_per_deposit
from metashus.jit.lanes import Real, inline, outline
from metashus.jit.memory import Row, Struct
from metashus.jit.vmath import log
from metashus.methods.rho_assumptions import check_rho
from metashus.methods.settings import exponent_alpha


@inline
def log_increment(method: Struct, state: Struct, deposit: Struct) -> Real:
    """ln G, for G = γ_n·ρ(θ)/θ. γ_n is γ₀/n^α, or γ₀ halved as often as the memory says."""
    if method.flatness > 0.0:
        log_step_size = method.log_gamma - math.log(2.0) * state.memory
    else:
        log_step_size = method.log_gamma - method.alpha * log(state.deposits + 1.0)
    deposit.log_step_size = log_step_size
    return log_step_size + deposit.log_rho_over_theta


@outline
def halve_if_flat(method: Struct, state: Struct, log_theta: Row, before: Row, cells: int) -> None:
    """Halve γ if every stratum has had `flatness` times the mean visits since γ last changed.

    Every visit raised ln θ̃ by the same amount, so the rises since then are the histogram.
    """
    least, mean = math.inf, 0.0
    for i in range(cells):
        least = min(least, log_theta[i] - before[i])
        mean += (log_theta[i] - before[i]) / cells
    if least >= method.flatness * mean > 0.0:
        state.memory += 1.0
        for i in range(cells):
            before[i] = log_theta[i]


@checks.keywords
@dataclass(frozen=True)
class WangLandau(Method):
    """θ̃(i) ← θ̃(i)·(1 + γ_n·ρ(θ(i))/θ(i)) on the walker's stratum, with γ_n set beforehand.

    With hills, ln θ̃ rises by a hill of the height γ_n·ρ(θ)/θ, and d is the number of hills that
    fit into the range.

    Parameters
    ----------
    gamma
        γ₀. The default is d^α for d strata, which SHUS tends to, or 1 with `flatness`.
    alpha
        γ_n = γ₀/n^α at the n-th update.
    a, floor
        ρ(t) = max(t, floor)^a.
    flatness
        Such as 0.8, for the flat-histogram rule: γ halves whenever every stratum has had this
        share of the mean visits. That is tested every max(1024, 32·d) updates, and needs all
        strata within reach.
    pace
        The steps from one update to the next.
    damp_above, rho
        As in `SHUS`.
    """

    gamma: float | None = None
    alpha: float = 1.0
    a: float = 1.0
    floor: float = 0.0
    flatness: float | None = None
    pace: int = 1
    _: KW_ONLY
    damp_above: float = 1.0
    rho: Any = None

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            gamma=None if self.gamma is None else checks.positive("gamma", self.gamma),
            alpha=exponent_alpha(self.alpha),
            a=checks.within("a", self.a, 0, 1),
            floor=checks.within("floor", self.floor, 0, 1, "[)"),
            pace=checks.count("pace", self.pace),
            damp_above=checks.positive("damp_above", self.damp_above),
        )
        if self.rho is not None:
            check_rho(self.rho, self.a, self.floor)
        if self.flatness is not None:
            checks.set_fields(self, flatness=checks.within("flatness", self.flatness, 0, 1, "()"))
            if (self.a, self.alpha, self.floor, self.rho) != (1, 1, 0, None):
                raise SettingError(
                    f"flatness={self.flatness:g} waits for a flat histogram and sets the step size "
                    "itself. Leave a, alpha, floor and rho out."
                )

    def _ready_to_match(self, setup: RunSetup, hill_height: float) -> Method:
        return self._with_settings({"damp_above": max(self.damp_above, hill_height)})

    def _with_larger_deposits(self, rule: Rule, log_factor: float) -> Method:
        return self._with_settings({"gamma": math.exp(rule.numbers["log_gamma"] + log_factor)})

    @staticmethod
    def _doubts(settings: dict[str, Any], grid: Grid, record: Record) -> Iterator[str]:
        empty = np.flatnonzero(~record.raised)
        if settings.get("flatness") and record.steps and len(empty):
            place = grid.place(np.unravel_index(empty[0], grid.shape))
            yield (
                f"The flatness rule waits for {len(empty)} strata that were never visited, such as "
                f"{place}, so the step size has never fallen. If no state can be there, leave "
                "flatness out, or give the CV only the values= or the bounds that can occur."
            )

    def rule(self, arena: RunSetup) -> Rule:
        cells, covered = arena.grid.size, cells_per_deposit(arena.grid, arena.sigmas)
        usual = (cells / covered) ** self.alpha * covered ** (self.a - 1)
        gamma = self.gamma or (1 if self.flatness else usual)
        return Rule(
            self.a,
            log_increment,
            {"log_gamma": math.log(gamma), "alpha": self.alpha, "flatness": self.flatness or 0},
            self.pace,
            deposit=deposit_for(arena, self.damp_above),
            floor=self.floor,
            rho=self.rho,
            log_theta0=-math.log(cells),
            review=halve_if_flat if self.flatness else None,
        )
