"""A deposit on one stratum."""

from metashus.bias.state import HUGE_GAIN, Bias, grown
from metashus.jit.lanes import Mask, Real, inline, where
from metashus.jit.memory import Record, Row, gather, scatter
from metashus.jit.vmath import exp, expm1, log1p


@inline
def deposit_on_stratum(
    bias: Bias, site: Record, log_growth: Real, due: Mask, cvs: int, hills: Row
) -> None:
    """θ̃ ← θ̃·(1 + G), with G = exp(`log_growth`), in the lanes that are `due`.

    For well-tempered metadynamics G = Δ/(a·kT), so V_bias rises by a·kT·ln(1 + Δ/(a·kT)). Euler's
    update raises it by Δ.
    """
    model, state, level = bias.model, bias.state, site.level
    estimate, flattened = level, (1.0 - model.a) * level
    if model.shift:
        shift = gather(bias.table, int(model.row), model.shift + site.cell)
        estimate, flattened = estimate - shift, flattened - shift
    gain = factor = exp(log_growth)
    if model.euler:
        factor = expm1(gain)
    else:
        gain = where(log_growth > HUGE_GAIN, log_growth, log1p(factor))
    log_sum = grown(state.log_sum, estimate, gain, factor)
    site.level = where(due, level + gain, level)
    scatter(bias.table, int(model.row), site.cell, site.level)
    state.log_sum = where(due, log_sum, state.log_sum)
    state.height = where(due, model.scale * gain, state.height)
    if model.a < 1.0:
        rest = (1.0 - model.a) * gain
        log_flat = grown(state.log_flat, flattened, rest, expm1(rest))
        state.log_flat = where(due, log_flat, state.log_flat)
