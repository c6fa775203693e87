"""`Restraint`: a harmonic restraint, or harmonic walls, on any quantity that could be a CV.

Users pass restraints to a simulation to keep the system in a region of interest. The functions
below the class convert them into the terms that the engines add to the potential energy.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.cv.quantity import Quantity
from metashus.cv.variable import as_quantity
from metashus.fields.restrained import Term, Well
from metashus.fields.space import Space


@checks.keywords
@dataclass(frozen=True)
class Restraint:
    """The energy ½·k·d², where d is the distance of a quantity from its allowed range.

    A restraint is part of the potential energy, so reweighting does not remove its effect.

    Parameters
    ----------
    definition, gradient
        The same as in `CV`. If a `CV` is given, its definition is used.
    k
        The force constant. PLUMED's walls have no factor ½, so k = 2·KAPPA gives the same wall.
    lower, upper
        The positions of the walls. Give one or both.
    at
        The value to restrain the quantity to. Give this instead of walls.
    period
        The period of a periodic quantity. A dihedral has 2π by default. The allowed arc runs
        upwards from `lower` to `upper`, and d is the shorter distance to this arc.
    """

    definition: Any
    k: Any
    lower: Any = None
    upper: Any = None
    at: Any = None
    period: Any = None
    gradient: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        given = as_quantity("the restraint", self.definition, self.gradient)
        kind = given.measures
        stiffness = units.plain("k", self.k, f"energy per {kind} squared" if kind else None)
        checks.set_fields(self, definition=given.definition, gradient=given.gradient)
        checks.set_fields(self, k=checks.positive("k", stiffness))
        period = given.period or None
        if self.period is not None:
            period = checks.positive("period", units.plain("period", self.period, kind))
        checks.set_fields(self, period=period)
        for name in ("lower", "upper", "at"):
            if (value := getattr(self, name)) is not None:
                value = checks.number(name, units.plain(name, value, kind))
                if kind == "angle" and abs(value) > 2 * math.pi:
                    raise SettingError(
                        f"{name}={value:g} looks like degrees. Give '{value:g} deg'."
                    )
                checks.set_fields(self, **{name: value})
        self._check_limits()

    def _check_limits(self) -> None:
        """Refuse values of `lower`, `upper` and `at` that conflict, or that restrain nothing."""
        walls = sum(limit is not None for limit in (self.lower, self.upper))
        if (walls and self.at is not None) or (not walls and self.at is None):
            raise SettingError("A restraint needs either at=, or one or both of lower= and upper=.")
        if self.period and walls == 1:
            raise SettingError(
                "A single wall confines nothing on a circle. Give both lower= and upper=, or at=."
            )
        if self.period and walls and abs(self.upper - self.lower) >= self.period:
            raise SettingError(
                f"lower={self.lower:g} and upper={self.upper:g} leave the whole period of "
                f"{self.period:g} free. Move them closer."
            )
        if not self.period and walls == 2 and self.lower > self.upper:
            raise SettingError(f"lower={self.lower:g} is above upper={self.upper:g}. Swap them.")


def well_of(restraint: Restraint) -> Well:
    """Return a restraint as a flat-bottomed well. A missing wall is at infinity."""
    low = -math.inf if restraint.lower is None else restraint.lower
    high = math.inf if restraint.upper is None else restraint.upper
    if restraint.at is not None:
        low = high = restraint.at
    period = restraint.period or 0.0
    # If high < low, the allowed arc passes through the end of the period.
    return Well(restraint.k, low, high + (period if high < low else 0.0), period)


def restrained_quantity(restraint: Restraint, index: int) -> Quantity:
    """Return the quantity that a restraint acts on. `index` numbers the restraint in messages."""
    period = restraint.period or 0.0
    return Quantity(f"restraint {index}", restraint.definition, restraint.gradient, period)


def terms_of(
    restraints: Sequence[Restraint], space: Space, params: Mapping[str, float]
) -> list[Term]:
    """Return the energy term of each restraint, as a function of the coordinates of `space`."""
    pairs = ((restrained_quantity(each, k), well_of(each)) for k, each in enumerate(restraints))
    return [Term(quantity.role, quantity.field(space, params), well) for quantity, well in pairs]


def as_restraints(given: Any) -> tuple[Restraint, ...]:
    """Check the argument ``restraints`` (None, one restraint or several), and return a tuple."""
    if given is None:
        return ()
    listed = given if isinstance(given, list | tuple) else [given]
    for each in listed:
        checks.instance("restraints", each, Restraint, "ms.Restraint('x', k=100, upper=1)")
    return tuple(listed)
