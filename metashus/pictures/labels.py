"""Axis labels and ticks that all plots share: units, Greek letters, and angles in terms of π."""

import math
import re
from fractions import Fraction
from typing import Any

from metashus.base.grid import Axis, is_full_turn
from metashus.pictures.style import literal, with_unit

#: Up to this many labels of a discrete CV each get a tick.
_MAX_TICKS = 9
_GREEK = {"phi": "φ", "psi": "ψ", "theta": "θ", "omega": "ω", "chi": "χ", "mu": "μ", "xi": "ξ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def energy_unit(unit: str, kT: float | None) -> str:
    """Return the name of the energy unit. A model's own unit has a name only if kT = 1."""
    return unit or ("kT" if kT == 1 else "")


def energy_label(label: str, source: Any) -> str:
    """Return a label with the energy unit of `source`, a `Surface` or a run's `Description`."""
    return with_unit(label, energy_unit(source.energy_unit, source.kT))


def symbol(name: str) -> str:
    """Return a name as it is typeset: phi is φ, and chi1 is χ₁."""
    match = re.fullmatch(r"([a-z]+)_?([0-9]*)(?:_([0-9]+))?", name)
    if match and match[1] in _GREEK:
        residue = f" of {match[3]}" if match[3] else ""
        return _GREEK[match[1]] + match[2].translate(_SUBSCRIPTS) + residue
    return literal(name)


def _multiple_of_pi(value: float, _position: object = None) -> str:
    """Format a tick as a fraction of π, such as −3π/4. Ticks are multiples of π/24 at finest."""
    fraction = Fraction(value / math.pi).limit_denominator(96)
    text = {0: "0", 1: "π", -1: "−π"}.get(fraction.numerator, f"{fraction.numerator}π")
    return text.replace("-", "−") + (f"/{fraction.denominator}" if fraction.denominator > 1 else "")


def _is_angle(axis: Axis) -> bool:
    """Tell whether an axis is in radians: by its unit, or by a period of 2π."""
    return axis.unit == "rad" or (axis.periodic and is_full_turn(axis.high - axis.low))


def label_cv(side: Any, axis: Axis, span: tuple[float, float] | None = None) -> None:
    """Label `side`, which is ``ax.xaxis`` or ``ax.yaxis``, with a CV's name and unit.

    `span` is the range that is shown. An angle gets its ticks at fractions of π.
    """
    from matplotlib import ticker

    side.set_label_text(with_unit(symbol(axis.name), "rad" if _is_angle(axis) else axis.unit))
    low, high = span or axis.edges[[0, -1]]
    if axis.labels and len(axis.labels) <= _MAX_TICKS:
        side.set_major_locator(ticker.FixedLocator(axis.labels))
    # Fractions of π are readable from π/8 up to about two turns. The spacing of the ticks is the
    # widest that gives three intervals (2.9 allows for rounding).
    elif _is_angle(axis) and math.pi / 8 < high - low < 13:
        parts = next(n for n in (1, 2, 3, 4, 6, 12, 24) if n * (high - low) / math.pi > 2.9)
        side.set_major_locator(ticker.MultipleLocator(math.pi / parts))
        side.set_major_formatter(ticker.FuncFormatter(_multiple_of_pi))
