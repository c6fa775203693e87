"""A deposit on one stratum."""

from metashus.bias.state import Bias
from metashus.jit.lanes import Mask, Real, any_of, apart, inline, together, where
from metashus.jit.memory import Row, Struct, gather, scatter
from metashus.jit.vmath import exp, expm1, log1p, quick_exp, softplus

#: Past this gain, ln(1 + G) is ln G to the last bit, and G itself may overflow.
_HUGE_GAIN = 40.0


@inline
def _without_overflow(rise: Real, log_share: Real, gain: Real) -> Real:
    """Mend the `rise` in the logarithm of a sum, where that of one term had a huge `gain`."""
    huge = gain > _HUGE_GAIN
    return where(huge, softplus(log_share + gain), rise) if any_of(huge) else rise


@inline
def deposit_on_stratum(
    bias: Bias, site: Struct, log_growth: Real, due: Mask, cvs: int, hills: Row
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
    log_share = estimate - state.log_sum
    pair = (log_growth, log_share)  # What does not wait for the other is done in the same vector.
    growth, share = apart(exp(together(pair)), pair)
    factor = expm1(growth) if model.euler else growth
    gain, rise = apart(log1p(together((factor, share * factor))), pair)
    gain = growth if model.euler else where(log_growth > _HUGE_GAIN, log_growth, gain)
    site.level = where(due, level + gain, level)
    scatter(bias.table, int(model.row), site.cell, site.level)
    state.height = where(due, model.scale * gain, state.height)
    state.log_sum += where(due, _without_overflow(rise, log_share, gain), 0.0)
    if model.a < 1.0:
        log_share, gain = flattened - state.log_flat, (1.0 - model.a) * gain
        rise = log1p(quick_exp(log_share) * expm1(gain))
        state.log_flat += where(due, _without_overflow(rise, log_share, gain), 0.0)
