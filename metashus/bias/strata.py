"""Compiled code that makes one deposit on a stratum: the paper's update of θ̃, or Euler's.

Both raise one entry of the table, and update the two running sums to match.
"""

from metashus import equations
from metashus.bias.table import BiasView
from metashus.jit.cells import gather, scatter
from metashus.jit.lanes import Mask, Real, any_of, apart, inline, together, where
from metashus.jit.memory import Row, Struct
from metashus.jit.vmath import exp, expm1, log1p, quick_exp, softplus

#: For ln G above this, ln(1 + G) equals ln G to the last bit, and G itself may overflow.
_HUGE = 40.0


@inline
def _log_shares(bias: BiasView, site: Struct) -> tuple[Real, Real]:
    """The logarithms of the stratum's shares of the two sums. The first share is θ."""
    model, state = bias.model, bias.state
    term, biased_term = site.log_theta, (1.0 - model.a) * site.log_theta
    if model.shift:
        shift = gather(bias.table, int(model.row), model.shift + site.cell)
        term, biased_term = term - shift, biased_term - shift
    return term - state.log_sum, biased_term - state.log_biased_sum


@inline
def _without_overflow(sum_rise: Real, log_share: Real, rise: Real) -> Real:
    """`sum_rise`, computed again in logarithms where the `rise` of one term is huge."""
    huge = rise > _HUGE
    return where(huge, softplus(log_share + rise), sum_rise) if any_of(huge) else sum_rise


@inline
def _raise_stratum(
    bias: BiasView, site: Struct, due: Mask, shares: tuple[Real, Real], rise: Real, sum_rise: Real
) -> None:
    """Raise ln θ̃ by `rise` and ln S by `sum_rise`, in the lanes that are `due`."""
    model, state = bias.model, bias.state
    site.log_theta = where(due, site.log_theta + rise, site.log_theta)
    scatter(bias.table, int(model.row), site.cell, site.log_theta)
    state.height = where(due, equations.bias_of_log_theta(rise, model.a, model.kT), state.height)
    state.log_sum += where(due, _without_overflow(sum_rise, shares[0], rise), 0.0)
    if model.a < 1.0:  # For a = 1, no deposit changes the biased sum.
        rise = (1.0 - model.a) * rise
        sum_rise = log1p(quick_exp(shares[1]) * expm1(rise))
        state.log_biased_sum += where(due, _without_overflow(sum_rise, shares[1], rise), 0.0)


@inline
def update_stratum(
    bias: BiasView, site: Struct, log_increment: Real, due: Mask, cvs: int, listed: Row
) -> None:
    """θ̃ ← θ̃·(1 + G), with G = exp(`log_increment`). This is the update of SHUS."""
    shares = _log_shares(bias, site)
    logs = (log_increment, shares[0])  # Two exponentials in one SIMD vector take the time of one.
    increment, theta = apart(exp(together(logs)), logs)
    rise, sum_rise = equations.update(increment, theta)
    rise = where(log_increment > _HUGE, log_increment, rise)
    _raise_stratum(bias, site, due, shares, rise, sum_rise)


@inline
def euler_step(
    bias: BiasView, site: Struct, log_increment: Real, due: Mask, cvs: int, listed: Row
) -> None:
    """ln θ̃ ← ln θ̃ + G. This is the plain time step of the differential equation for V_bias."""
    shares = _log_shares(bias, site)
    logs = (log_increment, shares[0])
    rise, theta = apart(exp(together(logs)), logs)
    _raise_stratum(bias, site, due, shares, rise, log1p(theta * expm1(rise)))
