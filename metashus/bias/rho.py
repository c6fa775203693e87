"""A function ρ of the user's own, in place of the power t^a (Section 3.1 of the paper).

The walker samples π/ρ(θ). Unless ρ is a power, each deposit changes the bias on every stratum,
because it changes S. So the table keeps ln θ̃, and ρ is applied whenever the bias is read:
V_bias = kT·ln(ρ(θ)·S). The factor S is the same for all strata. With it, ρ(t) = t gives the usual
bias kT·ln θ̃, and the biased sum is Σ θ/ρ(θ). That sum tends to a constant, so it is enough to
compute it at each review. Here θ̃ is in units of its smallest starting value, as in the table.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from metashus import equations
from metashus.base.errors import SettingError, shown
from metashus.bias.program import Program
from metashus.bias.table import BiasView, log_sum_exp, table_stride
from metashus.formula.codegen import statements
from metashus.formula.expression import Formula
from metashus.jit.callbacks import Callback
from metashus.jit.cells import gather
from metashus.jit.lanes import Real, any_of, apart, inline, outline, together
from metashus.jit.memory import Struct
from metashus.jit.source import Source
from metashus.jit.user_functions import fingerprint
from metashus.jit.vmath import exp, larger, log, log_of_normal, smaller, softplus

#: ρ is defined for t < 1, so ln t is kept below this. It is ln of the last double before 1.
_HIGHEST_LOG = -(2.0**-53)
#: Values of t and of ρ below this are too close to underflow.
_TINY = 1e-300
#: ρ must be positive at least from this t upwards. Below it, a zero is taken for an underflow.
_POSITIVE_FROM = 0.01
#: A compiled ρ must agree with the Python function at these values of t.
_PROBES = np.array([[1e-6], [0.01], [0.5]])
#: The points at which ρ is tried. They come close to both ends of (0, 1).
TRIED = np.unique(
    np.r_[
        np.geomspace(_TINY, 0.01, 1500),
        np.linspace(0.01, 0.99, 500),
        1 - np.geomspace(1e-15, 0.01, 60),
    ]
)


class Rho:
    """A checked function ρ on (0, 1), from a formula of ``t`` or a Python function of one number.

    θ can be far below the smallest double. Below `least`, ρ is therefore continued as the power
    t^`exponent` that it resembles there.
    """

    def __init__(self, definition: Any) -> None:
        self._formula: Formula | None = None
        if isinstance(definition, str):
            self._formula, self.name = Formula(definition), shown(definition)
            self._formula.require_names(["t"])
        elif callable(definition):
            self._function, self.name = (
                definition,
                getattr(definition, "__name__", type(definition).__name__),
            )
        else:
            raise SettingError(
                f"rho={shown(definition)} is not a function. Give a formula of t, such as "
                "'sqrt(t)', or a Python function of one number."
            )
        self.least = self._least_reliable()
        ends = np.array([self.least, min(1e3 * self.least, 0.1)])
        self.exponent = float(np.diff(np.log(self(ends)))[0] / np.diff(np.log(ends))[0])
        self._callbacks: dict[str, Callback] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_callbacks": {}}

    @property
    def vectorises(self) -> bool:
        """Whether compiled code can apply it to SIMD lanes."""
        return self._formula is not None

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Return ρ at each of the values `t`, which have one dimension."""
        if self._formula is not None:
            return np.broadcast_to(self._formula({"t": t}), t.shape)
        values = np.empty(len(t))
        for i, one in enumerate(t):
            try:
                with np.errstate(all="ignore"):
                    values[i] = self._function(one)
            except ArithmeticError:
                values[i] = math.nan
            except Exception as error:
                raise SettingError(
                    f"rho={self.name} raised {error!r} at t={one:.3g}. It must take one number in "
                    "(0, 1), and return one number."
                ) from error
        return values

    def _least_reliable(self) -> float:
        """Return the smallest t from which on ρ is accurate. Refuse a ρ that is not positive."""
        values = self(TRIED)
        failed = np.flatnonzero(~((values > _TINY) & np.isfinite(values)))
        if not len(failed):
            return _TINY
        t, value = TRIED[failed[-1]], values[failed[-1]]
        if t > _POSITIVE_FROM or not (value >= 0 or t < 1e-15):
            raise SettingError(
                f"rho={self.name} is {value:.3g} at t={t:.3g}. It must be positive and finite for "
                "all t in (0, 1)."
            )
        # A formula such as log(1 + t) loses its digits long before it becomes zero.
        return float(np.clip(1e10 * t, TRIED[failed[-1] + 1], max(1e-6, TRIED[failed[-1] + 1])))

    def bias(self, log_theta: np.ndarray, log_sum: float, kT: float) -> np.ndarray:
        """Return V_bias for a flat table, as compiled code computes it."""
        log_t, log_least = log_theta - log_sum, math.log(self.least)
        t = np.exp(np.clip(log_t, log_least, _HIGHEST_LOG))
        log_rho = np.log(self(t)) + self.exponent * np.minimum(log_t - log_least, 0.0)
        return equations.bias_of_log_rho(log_rho, log_sum, kT)

    def emit(self, source: Source) -> None:
        """Define ``rho(t, bias)``, and ``RHO``: where its two numbers for small t are stored."""
        source.add(f"RHO = {source.store([math.log(self.least), self.exponent])}")
        if self._formula is not None:
            graph, root = self._formula.graph, self._formula.root
            lines, (value,) = statements(
                graph, [root], {"t": "t"}, lambda number: f"bias.numbers[{source.store(number)}]"
            )
        else:
            # The function is compiled again only if it, or a value that it reads, has changed.
            if (key := fingerprint(self._function, by_id=True)) not in self._callbacks:
                self._callbacks[key] = Callback(_of_first(self._function), {}, _PROBES, "value")
            source.callbacks.append(callback := self._callbacks[key])
            lines = ["x = scratch(bias.model, 2)", "x[0] = t"]
            value = f"call_back(int(bias.numbers[{source.store(callback.address)}]), x, nth(x, 1))"
        source.define("t, bias", [*lines, f"return {value}"], "rho")


def _of_first(function: Callable[[float], float]) -> Callable[[np.ndarray], float]:
    """Return `function` in the form that a `Callback` needs, which takes an array."""

    def rho(x: np.ndarray) -> float:
        return function(x[0])

    return rho


@inline
def _log_rho(program: Program, bias: BiasView, log_t: Real) -> Real:
    log_least, exponent = bias.numbers[program.RHO], bias.numbers[program.RHO + 1]
    if not any_of((log_t < log_least) | (log_t > _HIGHEST_LOG)):  # The usual case is faster alone.
        value = program.rho(exp(log_t), bias)
        if not any_of(~((value > _TINY) & (value < math.inf))):
            return log_of_normal(value, 0.0)
    t = exp(smaller(larger(log_t, log_least), _HIGHEST_LOG))
    return log(program.rho(t, bias)) + exponent * smaller(log_t - log_least, 0.0)


@inline
def bias_of_rho(program: Program, bias: BiasView, log_theta: Real) -> Real:
    """V_bias on a stratum that has this `log_theta`."""
    log_rho = _log_rho(program, bias, log_theta - bias.state.log_sum)
    return equations.bias_of_log_rho(log_rho, bias.state.log_sum, bias.model.kT)


@inline
def read_both(program: Program, bias: BiasView, here: Struct, trial: Struct) -> None:
    """Read the bias at two sites. In one SIMD vector, that takes the time of reading one."""
    log_sum, stride = bias.state.log_sum, table_stride(bias, here)
    here.log_theta = gather(bias.table, stride, here.cell)
    trial.log_theta = gather(bias.table, stride, trial.cell)
    logs = (here.log_theta - log_sum, trial.log_theta - log_sum)
    first, second = apart(_log_rho(program, bias, together(logs)), logs)
    here.bias = equations.bias_of_log_rho(first, log_sum, bias.model.kT)
    trial.bias = equations.bias_of_log_rho(second, log_sum, bias.model.kT)


@outline
def recompute_sums_with_rho(program: Program, bias: BiasView) -> None:
    """Compute both sums of one lane from its table."""
    bias.state.log_sum, total = log_sum_exp(bias, 0.0, -math.inf), 0.0
    for i in range(int(bias.model.cells)):
        term = bias.table[i] - bias_of_rho(program, bias, bias.table[i]) / bias.model.kT
        total = total + softplus(term - total) if i else term
    bias.state.log_biased_sum = total
