"""A deposit on one stratum."""

from metashus.bias.state import HUGE_GAIN, Bias, grown
from metashus.jit.lanes import Mask, Real, apart, inline, together, where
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
    site.level = where(due, level + gain, level)
    scatter(bias.table, int(model.row), site.cell, site.level)
    state.height = where(due, model.scale * gain, state.height)
    if model.a < 1.0:  # One call serves both sums.
        rest, sums = (1.0 - model.a) * gain, (state.log_sum, state.log_flat)
        terms, gains = together((estimate, flattened)), together((gain, rest))
        both = grown(together(sums), terms, gains, together((factor, expm1(rest))))
        log_sum, log_flat = apart(both, sums)
        state.log_flat = where(due, log_flat, state.log_flat)
    else:
        log_sum = grown(state.log_sum, estimate, gain, factor)
    state.log_sum = where(due, log_sum, state.log_sum)
