"""The paper's g_α, from which both SHUS and accelerated metadynamics take their step sizes."""

from typing import Any

from metashus.jit.lanes import Mask, Real, any_of, inline, where
from metashus.jit.memory import Struct
from metashus.jit.vmath import log, log_of_normal, softplus
from metashus.methods.switching import SwitchWatcher


def log_exponent(alpha: float) -> float:
    """Return p = α/(1 − α) for α < 1, and 0 for α = 1, where g_α has no logarithm."""
    return alpha / (1 - alpha) if alpha < 1 else 0.0


def matched_log_sum(p: float, tempering: float) -> float:
    """Return the ln S at which f_α(S) = S^tempering/g_α(S) is least, where `tempering` is 1 − a."""
    return p / tempering


def switching(alpha: float, a: float, switch_at: int | str | None, pace: int) -> dict[str, Any]:
    """Return the fields of a `FullRule` that time the switch to α = 1."""
    if isinstance(switch_at, int):
        return {"switch_at": switch_at}
    return {"watcher": SwitchWatcher(a, pace)} if switch_at and alpha < 1 else {}


@inline
def log_g(p: float, log_s: Real) -> Real:
    """ln g_α(S) = p·ln ln(1 + S), for α < 1. Past e^37, 1 + S rounds to S."""
    moderate = log_s < 37.0
    if any_of(moderate):
        return p * log(where(moderate, softplus(log_s), log_s))
    return p * log_of_normal(log_s, 0.0)


@inline
def has_switched(state: Struct) -> Mask:
    """Whether the run goes on as α = 1, from the last deposit before the switch."""
    return (state.steps > state.switch_at) & (state.deposits > 0.0)
