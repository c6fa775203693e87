"""Self-healing umbrella sampling, SHUS_ρ^α: Algorithm 1 of the paper."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown, warn
from metashus.bias.rule import Arena, FullRule, Rule, cells_per_deposit
from metashus.jit.lanes import Real, inline, where
from metashus.jit.memory import Struct
from metashus.methods.method import Method
from metashus.methods.schedule import has_switched, log_exponent, log_g, matched_log_sum, switching
from metashus.methods.settings import exponent_a, exponent_alpha, hill_tempering, switch_step


@inline
def growth(method: Struct, state: Struct, deposit: Struct) -> Real:
    """γ_{n+1} = γ/g_α(S_n), and G = γ_{n+1}·ρ(θ)/θ. The memory is ln(γ_{n+1}·S^μ)."""
    log_s = state.log_sum + method.offset
    if method.p > 0.0:
        accelerated = method.log_gamma - log_g(method.p, log_s)
        log_step = where(has_switched(state), state.memory - method.mu * log_s, accelerated)
        memory = where(has_switched(state), state.memory, accelerated + method.mu * log_s)
    else:
        log_step, memory = method.log_gamma - method.mu * log_s, state.memory
    deposit.log_step, deposit.memory = log_step, memory
    return log_step + deposit.log_ratio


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
        once the walker goes back and forth.
    log_gamma, log_theta0
        Logarithms, in place of values too large for a double.
    damp_above
        A hill with a larger G has the height damp_above + ln(1 + G − damp_above).
    tempering
        Whether θ is read at a hill's ``"center"``, or ``"pointwise"``.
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

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            a=exponent_a(self.a),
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
        if self.alpha == 1 and self.mu < 1 and (self.a == 1 or self.floor):
            warn(
                f"With alpha=1 and mu={self.mu:g} below 1, convergence is proved only for a < 1 "
                "and no floor."
            )

    def _ready_to_match(self, arena: Arena, hill_gain: float) -> Method:
        changes = {"damp_above": max(self.damp_above, hill_gain)}
        if self.alpha < 1 and self.theta0 is None and self.log_theta0 is None:
            # For a = 1, f_α has no minimum. It starts as with a bias factor of 10.
            log_sum = matched_log_sum(log_exponent(self.alpha), 1 - self.a or 0.1)
            changes["log_theta0"] = log_sum - math.log(arena.grid.size)
        return self._varied(changes)

    def _scaled(self, rule: Rule, log_factor: float) -> Method:
        return self._varied({"gamma": None, "log_gamma": rule.numbers["log_gamma"] + log_factor})

    def _log_gamma(self, arena: Arena) -> float:
        if self.gamma is not None:
            return math.log(self.gamma)
        if self.log_gamma is not None:
            return self.log_gamma
        usual = -log_exponent(self.alpha) * math.log(1 - self.alpha) if self.alpha < 1 else 0.0
        return usual + (self.a - 1) * math.log(cells_per_deposit(arena.grid, arena.sigmas))

    def _log_theta0(self, arena: Arena) -> np.ndarray:
        grid = arena.grid
        logs = np.log(self.theta0 or 1 / grid.size) if self.log_theta0 is None else self.log_theta0
        if np.shape(logs) not in ((), grid.shape, (grid.size,)):
            raise SettingError(f"theta0 has shape {np.shape(logs)}, but the strata {grid.shape}.")
        return np.ravel(logs)

    def rule(self, arena: Arena) -> FullRule:
        logs = self._log_theta0(arena)
        offset = float(logs.min())
        numbers = {"log_gamma": self._log_gamma(arena), "mu": self.mu, "offset": offset}
        return FullRule(
            self.a,
            growth,
            numbers | {"p": log_exponent(self.alpha)},
            levels=logs - offset,
            offset=offset,
            floor=self.floor,
            pace=self.pace,
            pointwise=self.tempering == "pointwise",
            first_gain=self.damp_above,
            **switching(self.alpha, self.a, self.switch_at, self.pace),
        )
