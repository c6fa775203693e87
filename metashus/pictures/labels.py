"""The labels and ticks of axes."""

import math
import re
from fractions import Fraction
from typing import Any

from metashus.base.grid import Axis, is_full_turn
from metashus.pictures.style import literal, with_unit

_GREEK = {"phi": "φ", "psi": "ψ", "theta": "θ", "omega": "ω", "chi": "χ", "mu": "μ", "xi": "ξ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def energy_unit(unit: str, kT: float | None) -> str:
    """Return the unit of energies. A model's own is kT if that is 1, and else has no name."""
    return unit or "kT" * (kT == 1)


def energy_label(label: str, source: Any) -> str:
    """Return a label with the unit of a surface's or a description's energies."""
    return with_unit(label, energy_unit(source.energy_unit, source.kT))


def symbol(name: str) -> str:
    """Return a name as it is typeset: phi is φ, and chi1 is χ₁."""
    match = re.fullmatch(r"([a-z]+)_?([0-9]*)", name)
    if match and match[1] in _GREEK:
        return _GREEK[match[1]] + match[2].translate(_SUBSCRIPTS)
    return literal(name)


def _in_pi(value: float, _position: object = None) -> str:
    share = Fraction(value / math.pi).limit_denominator(96)
    top = {0: "0", 1: "π"}.get(abs(share.numerator), f"{abs(share.numerator)}π")
    return "−" * (share < 0) + top + f"/{share.denominator}" * (share.denominator > 1)


def is_angle(axis: Axis) -> bool:
    """Tell whether an axis is in radians: by its unit, or by a period of 2π."""
    turn = axis.periodic and is_full_turn(axis.high - axis.low)
    return axis.unit == "rad" or turn


def label_cv(side: Any, axis: Axis, span: tuple[float, float] | None = None) -> None:
    """Label ``ax.xaxis`` or ``ax.yaxis``, which shows a `span` of a CV. Angles tick in π."""
    from matplotlib import ticker

    side.set_label_text(with_unit(symbol(axis.name), "rad" if is_angle(axis) else axis.unit))
    low, high = span or (axis.low, axis.high)
    if is_angle(axis) and math.pi / 8 < high - low < 13:
        parts = next(n for n in (1, 2, 3, 4, 6, 12, 24) if n * (high - low) / math.pi > 2.9)
        side.set_major_locator(ticker.MultipleLocator(math.pi / parts))
        side.set_major_formatter(ticker.FuncFormatter(_in_pi))
