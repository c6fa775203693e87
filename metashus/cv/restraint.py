"""A harmonic restraint on anything that could be a CV."""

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
    """The energy ½·k·d², where d is how far a quantity lies from where it is allowed.

    It is part of the potential, so no weight undoes it.

    Parameters
    ----------
    definition, gradient
        As in `CV`. A `CV` stands for its definition.
    k
        The stiffness. PLUMED's walls have no ½, so for them it is 2·KAPPA.
    lower, upper
        One wall or both.
    at
        In place of walls, the one value that is free.
    period
        That of a quantity that runs round a circle. A dihedral's is known. The free arc runs
        upwards from `lower` to `upper`, and d is the shorter way to it.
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
        stiffness = units.plain("k", self.k, kind and f"energy per {kind} squared")
        checks.set_fields(
            self,
            definition=given.definition,
            gradient=given.gradient,
            k=checks.positive("k", stiffness),
            period=given.period or None
            if self.period is None
            else checks.positive("period", units.plain("period", self.period, kind)),
        )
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
        walls = (self.lower is not None) + (self.upper is not None)
        if bool(walls) == (self.at is not None):
            raise SettingError("A restraint needs either at=, or one or both of lower= and upper=.")
        if self.period and walls == 1:
            raise SettingError(
                "One wall holds nothing on a circle. Give both lower= and upper=, or at=."
            )
        if self.period and walls and abs(self.upper - self.lower) >= self.period:
            raise SettingError(
                f"lower={self.lower:g} and upper={self.upper:g} leave the whole period of "
                f"{self.period:g} free. Move them closer."
            )
        if not self.period and walls == 2 and self.lower > self.upper:
            raise SettingError(f"lower={self.lower:g} is above upper={self.upper:g}. Swap them.")


def well_of(restraint: Restraint) -> Well:
    """Return a restraint's numbers."""
    ends = (restraint.lower, restraint.upper) if restraint.at is None else (restraint.at,) * 2
    low, high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
    period = restraint.period or 0.0
    return Well(restraint.k, low, high + period * (high < low), period)


def restrained(restraint: Restraint, index: int) -> Quantity:
    """Return what restraint number `index` acts on."""
    period = restraint.period or 0.0
    return Quantity(f"restraint {index}", restraint.definition, restraint.gradient, period)


def terms_of(
    restraints: Sequence[Restraint], space: Space, params: Mapping[str, float]
) -> list[Term]:
    """Return restraints as functions of the coordinates of `space`."""
    pairs = ((restrained(each, k), well_of(each)) for k, each in enumerate(restraints))
    return [Term(what.role, what.field(space, params), well) for what, well in pairs]


def as_restraints(given: Any) -> tuple[Restraint, ...]:
    """Return None, one restraint or several as a tuple."""
    listed = given if isinstance(given, list | tuple) else [given] * (given is not None)
    for each in listed:
        checks.instance("restraints", each, Restraint, "ms.Restraint('x', k=100, upper=1)")
    return tuple(listed)
