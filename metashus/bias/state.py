"""The layouts of a bias's state, and the two sums over its table."""

import math

from metashus.jit.lanes import Real, any_of, inline, outline, where
from metashus.jit.memory import Layout, Record, Row
from metashus.jit.vmath import exp, expm1, larger, log, log1p, softplus

STATE = Layout(
    "steps",
    "deposits",
    "wait",  # steps until the next deposit
    "review_in",  # deposits until the sums are computed afresh
    "log_sum",  # ln Σ exp(ℓ): the paper's ln S, up to the levels' constant
    "log_flat",  # ln Σ exp((1 − a)·ℓ)
    "log_step",  # ln γ_n of the last deposit
    "height",  # the rise of V_bias at the last deposit
    "memory",  # the method's own number
)
#: Doubles after each lane's levels, so that a vector may start at the last one.
PADDING = 8


def site_layout(cvs: int) -> Layout:
    """Return the fields of a site. `position` is in grid intervals, and `slope` is ∂V/∂ξ."""
    return Layout("cell", "inside", "level", "bias", value=cvs, position=cvs, slope=cvs)


@outline
def log_sum_exp(levels: Row, cells: int, a: float, floor: float) -> float:
    """ln Σ exp(ℓ − a·max(ℓ, floor)) over one lane's table."""
    top = -math.inf
    for i in range(cells):
        top = larger(levels[i] - a * larger(floor, levels[i]), top)
    total = 0.0
    for i in range(cells):
        total += exp(levels[i] - a * larger(floor, levels[i]) - top)
    return top + log(total)


@inline
def recompute_sums(g: Record, b: Record, levels: Row) -> None:
    """Compute one lane's sums afresh, which sheds the rounding errors of their updates."""
    b.log_sum = log_sum_exp(levels, int(g.cells), 0.0, -math.inf)
    b.log_flat = log_sum_exp(levels, int(g.cells), g.a, b.log_sum + g.log_floor)


@inline
def grown(log_total: Real, log_term: Real, gain: Real) -> Real:
    """The logarithm of a sum, after the logarithm of one of its terms has risen by `gain`."""
    share = log_term - log_total
    rise = log1p(exp(share) * expm1(gain))
    huge = gain > 40.0
    if any_of(huge):
        rise = where(huge, softplus(share + gain), rise)
    return log_total + rise


@inline
def bias_offset(g: Record, log_sum: Real, log_flat: Real) -> Real:
    """c(t) = kT·ln(Σ θ̃ / Σ θ̃^(1−a)). A frame's weight is exp((V_bias − c)/kT)."""
    return g.kT * (log_sum - log_flat)
