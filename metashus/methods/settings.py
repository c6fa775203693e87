"""Checks of the settings that several methods have. Each returns the clean value."""

import math
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError, shown, warn


def exponent_alpha(alpha: Any) -> float:
    """Return α, the exponent at which the step size falls."""
    alpha = checks.within("alpha", alpha, 0, 1, "(]")
    if alpha <= 0.5:
        warn(
            f"alpha={alpha:g} is outside (1/2, 1], where convergence is proved. The estimate may "
            "keep fluctuating."
        )
    return alpha


def switch_step(switch_at: Any) -> int | str | None:
    """Return the step from which a run goes on as α = 1, ``"auto"``, or None."""
    if isinstance(switch_at, str) and switch_at != "auto":
        raise SettingError(f"switch_at={shown(switch_at)} is not a step. Give one, or 'auto'.")
    return switch_at if isinstance(switch_at, str | None) else checks.count("switch_at", switch_at)


def hill_tempering(tempering: Any) -> str:
    """Return whether a hill is tempered by the bias at its centre, or at each of its points."""
    tempering = "center" if tempering == "centre" else tempering
    return checks.choice("tempering", tempering, ("center", "pointwise"))


def bias_factor(factor: Any) -> float:
    """Return (T + ΔT)/T, which is infinite without tempering."""
    factor = checks.number("bias_factor", factor, infinite=True)
    return factor if factor == math.inf else checks.within("bias_factor", factor, 1, math.inf, "(]")
