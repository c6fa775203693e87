"""A deposit on one stratum."""

from metashus.bias.state import grown
from metashus.jit.lanes import Mask, Real, inline, where
from metashus.jit.memory import Record, Row, scatter
from metashus.jit.vmath import exp, softplus


@inline
def deposit_on_stratum(
    g: Record, b: Record, table: Row, site: Record, log_growth: Real, due: Mask, cvs: int, log: Row
) -> None:
    """θ̃ ← θ̃·(1 + G), with G = exp(`log_growth`), in the lanes that are `due`.

    For well-tempered metadynamics G = Δ/(a·kT), so V_bias rises by a·kT·ln(1 + Δ/(a·kT)). Euler's
    update raises it by Δ.
    """
    level = site.level
    if g.euler:
        gain = exp(log_growth)
        log_sum = grown(b.log_sum, level, gain)
    else:
        gain = softplus(log_growth)
        log_sum = b.log_sum + softplus(level - b.log_sum + log_growth)
    site.level = where(due, level + gain, level)
    scatter(table, int(g.row), site.cell, site.level)
    b.log_sum = where(due, log_sum, b.log_sum)
    b.height = where(due, g.scale * gain, b.height)
    if g.a < 1.0:
        log_flat = grown(b.log_flat, (1.0 - g.a) * level, (1.0 - g.a) * gain)
        b.log_flat = where(due, log_flat, b.log_flat)
