"""Makes a `CV` of each argument of the action, from the keywords and PLUMED's periods."""

import math
from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.grid import is_same_period
from metashus.cv.variable import CV
from metashus.formula.parser import READABLE
from metashus.plugin.keywords import Keywords


@dataclass(frozen=True)
class Value:
    """One of PLUMED's values. Its `domain` is None unless it is periodic."""

    name: str
    domain: tuple[float, float] | None

    @classmethod
    def of(cls, name: str, low: str, high: str) -> "Value":
        """Read what the action sent. A character that a formula would misread becomes ``_``."""
        if not READABLE.fullmatch(name):
            name = "".join(c if c.isalnum() else "_" for c in f"{'_' * name[0].isdigit()}{name}")
        return cls(name, None if low == high else (float(low), float(high)))


def _spread(keywords: Keywords, name: str, *groups: list[Value]) -> dict[Value, str]:
    """Return a keyword's items, for the first of the `groups` of arguments that has as many.

    A single item is for every argument of the last group.
    """
    if (items := keywords.take_list(name)) is None:
        return {}
    for group in groups:
        if len(items) == len(group):
            return dict(zip(group, items, strict=True))
    if len(items) == 1 and groups[-1]:
        return dict.fromkeys(groups[-1], items[0])
    names = ", ".join(value.name for value in groups[0])
    raise SettingError(
        f"{name.upper()} has {len(items)} values. "
        + (f"Give one, or one for each of {names}." if names else "No argument needs it.")
    )


def _own_strata(keywords: Keywords, arguments: list[Value]) -> dict[Value, dict[str, Any]]:
    """Return the ``edges`` or the ``values`` of the arguments that have such."""
    found: dict[Value, dict[str, Any]] = {}
    for name in ("edges", "values"):
        if name in keywords and len(arguments) > 1:
            key = name.upper()
            raise SettingError(f"Say which argument {key} is for: {key}1 is for the first.")
        for k, argument in enumerate(arguments, start=1):
            if items := keywords.take_list(f"{name}{k}") or keywords.take_list(name):
                found.setdefault(argument, {})[name] = items
    return found


def _over_domain(argument: Value, keys: str, ends: list[str]) -> list[Any]:
    """Return the ends of a periodic argument's range. They must be its period, up to rounding."""
    assert argument.domain is not None
    low, high = (checks.number(keys, end, infinite=True) for end in ends)
    period = argument.domain[1] - argument.domain[0]
    if not is_same_period(high - low, period):
        raise SettingError(
            f"{keys} span {low:g} to {high:g}, but {argument.name} is periodic from "
            f"{argument.domain[0]:g} to {argument.domain[1]:g}. Give one whole period."
        )
    starts_alike = is_same_period(argument.domain[1] - low, period)
    return list(argument.domain) if starts_alike else [low, low + period]


def _bounds(argument: Value, low: str | None, high: str | None) -> Any:
    if argument.domain is not None:
        ends = [low or repr(argument.domain[0]), high or repr(argument.domain[1])]
        return _over_domain(argument, "GRID_MIN and GRID_MAX", ends)
    if low is None or high is None:
        raise SettingError(
            f"{argument.name} is not periodic, so it needs a range. Give GRID_MIN and GRID_MAX."
        )
    return checks.number("GRID_MIN", low), checks.number("GRID_MAX", high)


def _bins(bounds: Any, bins: str | None, spacing: str | None) -> int | None:
    """Return the number of intervals. As in METAD, the finer of two given grids is taken."""
    counts = [] if bins is None else [checks.count("GRID_BIN", bins)]
    if spacing is not None:
        intervals = (bounds[1] - bounds[0]) / checks.positive("GRID_SPACING", spacing)
        counts.append(math.ceil(min(intervals, checks.MAX_COUNT) - 1e-9))
    return max(counts, default=None)


def cvs_of(keywords: Keywords, arguments: list[Value], energy_unit: float) -> list[CV]:
    """Return the CVs. They stay in PLUMED's units, and only a wall's energy is converted."""
    strata = _own_strata(keywords, arguments)
    gridded = [argument for argument in arguments if argument not in strata]
    bounded = [argument for argument in arguments if argument.domain is None]
    sigma, bins, spacing = (
        _spread(keywords, name, gridded) for name in ("sigma", "grid_bin", "grid_spacing")
    )
    needy = [argument for argument in gridded if argument in bounded]
    low, high = (_spread(keywords, n, gridded, needy or gridded) for n in ("grid_min", "grid_max"))
    walls = _spread(keywords, "wall", arguments, bounded)
    cvs = []
    for each in arguments:
        given = strata.get(each, {})
        if not given:
            given = {"bounds": _bounds(each, low.get(each), high.get(each))}
            given["bins"] = _bins(given["bounds"], bins.get(each), spacing.get(each))
        elif each.domain and (edges := given.get("edges")):
            edges[0], edges[-1] = _over_domain(each, "EDGES", [edges[0], edges[-1]])
        wall = checks.number("WALL", walls.get(each, 0)) * energy_unit or None
        periodic = each.domain is not None and "values" not in given
        cvs.append(CV(each.name, sigma=sigma.get(each), periodic=periodic, wall=wall, **given))
    return cvs
