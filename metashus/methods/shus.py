"""Self-healing umbrella sampling, SHUS_ρ^α: Algorithm 1 of the paper.

The step size γ_n follows from the sum S of the weights, so it adapts to how the run goes.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from metashus import equations
from metashus.base import checks
from metashus.base.errors import SettingError, shown, warn
from metashus.base.logs import log_normalised
from metashus.bias.deposits import deposit_for
from metashus.bias.method import Method, Rule
from metashus.bias.setup import RunSetup, cells_per_deposit
from metashus.jit.lanes import Real, inline, where
from metashus.jit.memory import Struct
from metashus.methods.rho_assumptions import check_rho
from metashus.methods.settings import exponent_alpha, hill_tempering, switch_step
from metashus.methods.switching import has_switched, notes_on_switching, switch_for

#: A run stalls if its first deposit raises ln S by more than the first number, and leaves a step
#: size below the second. It then needs over 10⁴ deposits before the other strata even begin to
#: catch up.
_HUGE_RISE, _STALLED = 10.0, 1e-4


@inline
def log_increment(method: Struct, state: Struct, deposit: Struct) -> Real:
    """ln G, for G = γ_{n+1}·ρ(θ)/θ and γ_{n+1} = γ/g_α(S_n).

    For α < 1 the memory holds the ln γ with which α = 1 would give the same step size. After the
    switch, the run goes on with that γ.
    """
    log_sum = state.log_sum + method.log_theta_offset
    log_step_size = equations.log_step_size(method.log_gamma, log_sum, method.p, method.mu)
    if method.p > 0.0:
        switched = has_switched(state)
        deposit.memory = where(switched, state.memory, log_step_size + method.mu * log_sum)
        after_switch = equations.log_step_size(state.memory, log_sum, 0.0, method.mu)
        log_step_size = where(switched, after_switch, log_step_size)
    deposit.log_step_size = log_step_size
    return log_step_size + deposit.log_rho_over_theta


@checks.keywords
@dataclass(frozen=True)
class SHUS(Method):
    """θ̃(i) ← θ̃(i) + γ/g_α(S)·S·ρ(θ(i)) on the walker's stratum, with S = Σ θ̃ and θ = θ̃/S.

    g_α(S) is S^μ for α = 1, and ln(1 + S)^(α/(1−α)) below. With hills, the grid's nodes stand for
    the strata, and ln θ̃ rises by a hill of the height G = γ/g_α(S)·ρ(θ)/θ.

    Parameters
    ----------
    a, floor
        ρ(t) = max(t, floor)^a. The walker samples π/ρ(θ).
    alpha, mu
        The step size falls as n^(−α). `mu` acts only when α = 1, or after `switch_at`.
    gamma
        The default is the paper's γ(α): 1 for α = 1, and (1 − α)^(−α/(1−α)) below. With hills it
        is multiplied by (nodes under a hill)^(a−1), so that the grid's spacing does not matter.
    theta0
        θ̃ at the start: one number, or an array on the grid. The default is 1/d for d strata.
    pace
        The steps from one update to the next.
    switch_at
        The step from which it goes on as α = 1, with no jump in the step size. ``"auto"`` switches
        once the walker crosses between the basins.
    log_gamma, log_theta0
        Logarithms, in place of values too large for a double.
    damp_above
        A hill with a larger G has the height damp_above + ln(1 + G − damp_above).
    tempering
        Whether θ is read at a hill's ``"center"``, or ``"pointwise"``.
    rho
        On strata, in place of `a` and `floor`: ρ as a formula of ``t``, or as a Python function of
        one number. There is a warning if it fails one of the paper's assumptions R1 to R5.
    """

    a: float = 1.0
    alpha: float = 1.0
    mu: float = 1.0
    gamma: float | None = None
    theta0: Any = None
    floor: float = 0.0
    pace: int = 1
    switch_at: int | str | None = None
    _: KW_ONLY
    log_gamma: float | None = None
    log_theta0: Any = None
    damp_above: float = 1.0
    tempering: str = "center"
    rho: Any = None
    _notes = staticmethod(notes_on_switching)

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            a=checks.within("a", self.a, 0, 1),
            alpha=exponent_alpha(self.alpha),
            mu=checks.positive("mu", self.mu),
            floor=checks.within("floor", self.floor, 0, 1, "[)"),
            pace=checks.count("pace", self.pace),
            switch_at=switch_step(self.switch_at),
            damp_above=checks.positive("damp_above", self.damp_above),
            tempering=hill_tempering(self.tempering),
        )
        if self.switch_at == "auto" and not self.a:
            raise SettingError("switch_at='auto' watches the bias, and a=0 has none. Give a step.")
        for name in ("gamma", "theta0"):
            value, logarithm = getattr(self, name), getattr(self, "log_" + name)
            if value is None and logarithm is None:
                continue
            given = checks.one_of(**{name: value, "log_" + name: logarithm})
            read = checks.number if name == "gamma" else checks.array
            numbers = np.asarray(read(given, getattr(self, given)))
            if given == name and (numbers <= 0).any():
                raise SettingError(f"{name}={shown(value)} is not positive. Give a number above 0.")
            checks.set_fields(self, **{given: numbers.tolist()})
        if self.rho is not None:
            check_rho(self.rho, self.a, self.floor)
        if self.alpha == 1 and self.mu < 1 and (self.a == 1 or self.floor):
            warn(
                f"With alpha=1 and mu={self.mu:g} below 1, convergence is proved only for a < 1 "
                "with no floor and no rho."
            )

    def _ready_to_match(self, setup: RunSetup, hill_height: float) -> Method:
        changes = {"damp_above": max(self.damp_above, hill_height)}
        if self.alpha < 1 and self.theta0 is None and self.log_theta0 is None:
            # For a = 1, f_α has no minimum. It starts as with a bias factor of 10.
            log_sum = equations.log_sum_at_lowest_f(
                equations.exponent_p(self.alpha), 1 - self.a or 0.1
            )
            changes["log_theta0"] = log_sum - math.log(setup.grid.size)
        return self._with_settings(changes)

    def _with_larger_deposits(self, rule: Rule, log_factor: float) -> Method:
        log_gamma = rule.numbers["log_gamma"] + log_factor
        return self._with_settings({"gamma": None, "log_gamma": log_gamma})

    def _log_gamma(self, setup: RunSetup) -> float:
        if self.gamma is not None:
            return math.log(self.gamma)
        if self.log_gamma is not None:
            return self.log_gamma
        cells = cells_per_deposit(setup.grid, setup.sigmas)
        return equations.default_log_gamma(self.alpha) + (self.a - 1) * math.log(cells)

    def _log_theta0(self, setup: RunSetup) -> np.ndarray:
        grid = setup.grid
        logs = np.log(self.theta0 or 1 / grid.size) if self.log_theta0 is None else self.log_theta0
        if np.shape(logs) not in ((), grid.shape, (grid.size,)):
            raise SettingError(f"theta0 has shape {np.shape(logs)}, but the strata {grid.shape}.")
        return np.ravel(logs)

    def _warn_if_stalled(self, numbers: dict[str, Any], log_theta0: np.ndarray, cells: int) -> None:
        """Warn if the first deposit is so large that the step sizes after it are far too small.

        The first deposit raises S, and g_α(S) with it. The paper's γ(α) does this for α near 1.
        """
        log_gamma, p, mu = numbers["log_gamma"], numbers["p"], numbers["mu"]
        log_sum = float(log_normalised(np.broadcast_to(log_theta0, cells))[1])
        log_first = equations.log_step_size(log_gamma, log_sum, p, mu)
        rise = float(np.logaddexp(0, log_first - self.a * math.log(cells)))  # of ln S, by (2.9)
        log_next = equations.log_step_size(log_gamma, log_sum + rise, p, mu)
        if rise > _HUGE_RISE and log_next < math.log(_STALLED):
            # With this S at the start, g_α(S) equals γ, so the first step size is 1.
            log_start = math.exp(min(log_gamma / p, 700)) if p else log_gamma / mu
            warn(
                f"With alpha={self.alpha:g} and this gamma, the first deposit raises ln S by "
                f"{rise:.3g}. The step size then falls to 1e{log_next / math.log(10):.0f}, too "
                "small "
                f"ever to correct that. Give log_theta0={log_start - math.log(cells):.6g} in place "
                "of any theta0, which makes the first step size 1."
            )

    def rule(self, arena: RunSetup) -> Rule:
        log_theta0 = self._log_theta0(arena)
        numbers = {"log_gamma": self._log_gamma(arena), "log_theta_offset": log_theta0.min()}
        numbers |= {"p": equations.exponent_p(self.alpha), "mu": self.mu}
        self._warn_if_stalled(numbers, log_theta0, arena.grid.size)
        return Rule(
            self.a,
            log_increment,
            numbers,
            self.pace,
            deposit=deposit_for(arena, self.damp_above, self.tempering),
            floor=self.floor,
            rho=self.rho,
            log_theta0=log_theta0,
            switch=switch_for(self.switch_at, self.alpha, self.a, self.pace),
        )
