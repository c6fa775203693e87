"""The harmonic restraint beyond a CV's bounds."""

from metashus.jit.lanes import Real, inline
from metashus.jit.vmath import larger, smaller


@inline
def restraint(value: Real, low: float, high: float, stiffness: float) -> tuple[Real, Real]:
    """½·k·d² and its derivative k·d, where d is how far `value` lies beyond [low, high]."""
    excess = value - smaller(high, larger(low, value))
    return 0.5 * stiffness * excess * excess, stiffness * excess
