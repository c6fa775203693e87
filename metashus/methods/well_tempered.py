"""Well-tempered metadynamics, plain and accelerated (Section 4 of the paper).

The settings are those of molecular dynamics: a bias factor, and a height or a rate. The bias is
updated through θ̃ = exp(V_bias/(a·kT)), so on strata the method is exactly SHUS.
"""

import math
from dataclasses import dataclass
from typing import Any

from metashus import equations
from metashus.base import checks, units
from metashus.base.errors import SettingError, shown, warn
from metashus.base.grid import Axis, Grid
from metashus.base.thermostat import Thermostat
from metashus.bias.deposits import deposit_for
from metashus.bias.method import Method, Rule
from metashus.bias.setup import RunSetup, mean_over_tables
from metashus.jit.lanes import Real, inline, where
from metashus.jit.memory import Struct
from metashus.methods.settings import bias_factor, exponent_alpha, hill_tempering, switch_step
from metashus.methods.shus import SHUS
from metashus.methods.switching import has_switched, notes_on_switching, switch_for


@inline
def log_increment(method: Struct, state: Struct, deposit: Struct) -> Real:
    """ln G, for the deposit Δ = height·r·exp(−V_bias/ΔT) and G = Δ/(a·kT).

    The factor r is 1 for α = 1, and f_α(Z)/f₀ for α < 1. Z is the paper's S: the sum of θ̃, with
    its starting value θ̃₀ included. f₀ is f_α at the start. `memory` is a number that one deposit
    passes to the next. It holds ln r, so that r keeps its last value after the switch.
    """
    log_r = state.memory
    if method.p > 0.0:
        log_z = state.log_sum + method.log_theta_offset
        accelerated = equations.log_f(log_z, method.p, method.mu) - method.log_f0
        log_r = where(has_switched(state), log_r, accelerated)
    log_size = method.log_height + log_r
    deposit.memory = log_r
    deposit.log_step_size = equations.log_step_size(log_size, state.log_sum, 0.0, method.mu)
    return equations.tempered(log_size, deposit.log_theta, method.mu)


@checks.keywords
@dataclass(frozen=True, kw_only=True)
class WellTempered(Method):
    """dV_bias/dt = ω·r·exp(−V_bias/ΔT)·δ(ξ − z). The bias tends to −a·F, with a = ΔT/(T + ΔT).

    Parameters
    ----------
    bias_factor, delta_T
        Give either (T + ΔT)/T or ΔT. ΔT is in kelvin if the simulation has a `temperature`, and is
        an energy, like `kT`, if not. A bias factor of ``math.inf`` is untempered metadynamics.
    height, rate
        Give either the energy of the first deposit, or ω. Then height = ω·dt·pace. For hills, that
        is multiplied by δ_ε(0), the peak of a normalised Gaussian.
    pace
        The steps from one deposit to the next.
    alpha
        1 is plain well-tempering, where r = 1. Below 1, r follows f_α(Z) and deposits shrink as
        n^(−α).
    schedule
        ``"matched"`` starts at the minimum of f_α, so the first deposit is `height` and r ≥ 1.
        ``"paper"`` is r = f_α(Z), as in Section 4.3, which can be far slower.
    update
        On strata, ``"shus"`` updates θ̃ = exp(V_bias/(a·kT)) and is SHUS exactly. ``"euler"`` adds
        the deposit to V_bias, as hills always do.
    tempering
        A hill is tempered by the bias at its ``"center"``, as in PLUMED, or ``"pointwise"``.
    switch_at
        The step from which r stays as it is. ``"auto"`` switches once the walker crosses between
        the basins.
    """

    bias_factor: Any = None
    delta_T: Any = None
    height: Any = None
    rate: Any = None
    pace: int = 1
    alpha: float = 1.0
    schedule: str = "matched"
    update: str = "shus"
    tempering: str = "center"
    switch_at: int | str | None = None
    _stronger_bias = "raise the bias factor"
    _notes = staticmethod(notes_on_switching)

    def __post_init__(self) -> None:
        if checks.one_of(bias_factor=self.bias_factor, delta_T=self.delta_T) == "bias_factor":
            checks.set_fields(self, bias_factor=bias_factor(self.bias_factor))
        else:
            value = checks.positive("delta_T", units.plain("delta_T", self.delta_T, "temperature"))
            checks.set_fields(self, _kelvin=units.is_quantity(self.delta_T), delta_T=value)
        name = checks.one_of(height=self.height, rate=self.rate)
        kind = "energy" if name == "height" else "energy per time"
        checks.set_fields(
            self,
            **{name: checks.positive(name, units.plain(name, getattr(self, name), kind))},
            pace=checks.count("pace", self.pace),
            alpha=exponent_alpha(self.alpha),
            schedule=checks.choice("schedule", self.schedule, ("matched", "paper")),
            update=checks.choice("update", self.update, ("shus", "euler")),
            tempering=hill_tempering(self.tempering),
            switch_at=switch_step(self.switch_at),
        )
        if self.bias_factor == math.inf and self.alpha < 1:
            raise SettingError(
                f"alpha={self.alpha:g} sets how tempering shrinks the deposits, but "
                "bias_factor=inf has none. Leave alpha out, or give a finite bias_factor."
            )

    def _setting_names(self) -> list[str]:
        return [*super()._setting_names(), "a"]

    def _with_settings(self, changes: dict[str, Any]) -> Method:
        changes = dict(changes)
        if "a" in changes:
            changes["bias_factor"] = 1 / (1 - checks.within("a", changes.pop("a"), 0, 1, "()"))
        for pair in (("bias_factor", "delta_T"), ("height", "rate")):
            if changes.keys() & pair:
                changes = dict.fromkeys(pair) | changes
        return super()._with_settings(changes)

    def _bias_factor(self, thermostat: Thermostat) -> float:
        if self.bias_factor is not None:
            return self.bias_factor
        if vars(self).get("_kelvin") and not thermostat.kelvin:
            raise SettingError(f"delta_T={self.delta_T:g} K needs a simulation with temperature=.")
        return 1 + self.delta_T * (units.BOLTZMANN if thermostat.kelvin else 1) / thermostat.kT

    def _first_increment(self, setup: RunSetup, a: float) -> float:
        """Return G of the first deposit: its height in units of a·kT. This is γ in (4.7)."""
        height = self.height
        if height is None:
            peaks = [1 / (math.sqrt(2 * math.pi) * sigma) for sigma in setup.sigmas or ()]
            height = self.rate * setup.dt * self.pace * mean_over_tables(setup.grid, peaks)
        return equations.log_theta_of_bias(height, a, setup.kT)

    def rule(self, arena: RunSetup) -> Rule:
        factor, cells = self._bias_factor(arena.thermostat), arena.grid.size
        a, mu, p = equations.exponent_a(factor), 1 / factor, equations.exponent_p(self.alpha)
        log_theta0 = log_f0 = 0.0  # Z is the sum of θ̃, so θ̃₀ sets where f_α starts.
        if p and self.schedule == "matched":
            log_z0 = equations.log_sum_at_lowest_f(p, mu)
            log_theta0, log_f0 = log_z0 - math.log(cells), equations.log_f(log_z0, p, mu)
        elif p and arena.sigmas is not None:  # With hills, the paper's Z is an integral.
            log_theta0 = math.log(arena.grid.volumes.sum() / cells)
        first = self._first_increment(arena, a)
        numbers = {"p": p, "mu": mu, "log_height": math.log(first), "log_f0": log_f0}
        return Rule(
            a,
            log_increment,
            numbers | {"log_theta_offset": log_theta0},
            self.pace,
            deposit=deposit_for(arena, first, self.tempering, self.update),
            log_theta0=log_theta0,
            switch=switch_for(self.switch_at, self.alpha, a, self.pace),
        )

    @checks.keywords
    def to_shus(
        self,
        kT: Any = None,
        strata: int | None = None,
        dt: float | None = None,
        *,
        beta: Any = None,
        temperature: Any = None,
        like: Any = None,
    ) -> SHUS:
        """Return the `SHUS` that takes the same path, on hills or with ``update="shus"``.

        Give a simulation as `like`, which knows all that matters. Or else give one of `kT`, `beta`
        and `temperature`: the number of `strata` matters only to the matched schedule with α < 1,
        and the integrator's `dt` only to a `rate`. On hills those two cases need `like`.
        """
        if self.bias_factor == math.inf:
            raise SettingError("With bias_factor=inf the steps never shrink, as those of SHUS do.")
        if like is not None:
            checks.one_of(like=like, kT=kT, beta=beta, temperature=temperature, strata=strata)
            if not hasattr(like, "arena"):
                raise SettingError(f"like={shown(like)} is not a simulation. Give one.")
            return self._as_shus(like.arena)
        if strata is None and self.alpha < 1 and self.schedule == "matched":
            raise SettingError(
                "The matched schedule depends on the grid. Give to_shus strata=, or a simulation "
                "as like=."
            )
        if dt is None and self.rate is not None:
            warn("A rate depends on the integrator's dt, and to_shus takes 1. Give dt= or like=.")
        dt = 1.0 if dt is None else checks.positive("dt", dt)
        cells = 1 if strata is None else checks.count("strata", strata)
        grid, thermostat = Grid((Axis("i", 0, 1, cells),)), Thermostat.given(kT, beta, temperature)
        return self._as_shus(RunSetup(grid, thermostat, dt))

    def _as_shus(self, setup: RunSetup) -> SHUS:
        rule = self.rule(setup)
        numbers, log_theta0 = rule.numbers, rule.log_theta0
        # SHUS has G = γ·f_α(S)/θ̃^μ, with θ̃ = θ̃₀·exp(table). Setting that equal to our G gives γ.
        log_gamma = numbers["log_height"] - numbers["log_f0"] + numbers["mu"] * log_theta0
        common: dict[str, Any] = {"a": rule.a, "alpha": self.alpha, "mu": numbers["mu"]}
        common |= {"pace": self.pace, "switch_at": self.switch_at, "tempering": self.tempering}
        common["damp_above"] = self._first_increment(setup, rule.a)
        if max(abs(log_gamma), abs(log_theta0)) > 700:  # The numbers themselves would overflow.
            return SHUS(**common, log_gamma=log_gamma, log_theta0=log_theta0)
        return SHUS(**common, gamma=math.exp(log_gamma), theta0=math.exp(log_theta0))
