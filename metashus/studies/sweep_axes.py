"""Finds the axes of a comparison, and the place of each simulation on them.

A simulation from `sweep` remembers which settings were swept. Their values are read from the
simulation itself, so they stay right when a user changes, filters or merges the dictionaries.
Whatever else tells the simulations apart, such as the kernels of two merged sweeps, is an axis too.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.sweepable import Setting
from metashus.drivers.variations import labels_of
from metashus.studies.differences import flatten

#: A simulation's value on each axis: a number or a text.
Position = dict[str, Any]
#: The names of the axes for the settings that say what kind of object a part is.
_KINDS = {"method.kind": "method", "integrator.kind": "integrator", "potential.model": "potential"}
#: The part of `Setting` that changes each of these keys of a simulation's settings.
_CHANGED_BY = {"kT": ("beta", "kT", "temperature"), "temperature": ("beta", "kT", "temperature")}
#: These follow from other settings, or change nothing that is measured.
_NO_AXES = ("seed", "start", "stride", "monitor", "frame_atoms", "functions", "openmm")


def _plain(values: Sequence[Any]) -> list[Any]:
    """Return finite numbers and None as they are, and any other value as text."""
    plain: list[Any] = []
    for value, label in zip(values, labels_of(values), strict=True):
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
            plain.append(int(value) if isinstance(value, numbers.Integral) else float(value))
        else:
            plain.append(None if value is None else label)
    return plain


def _rows(columns: Sequence[list[Any]], count: int) -> list[tuple[Any, ...]]:
    return [tuple(column[k] for column in columns) for k in range(count)]


def _separates(column: list[Any], others: Sequence[list[Any]]) -> bool:
    """Tell whether `column` tells two simulations apart that are equal in the `others`."""
    return len(set(_rows([column, *others], len(column)))) > len(set(_rows(others, len(column))))


def _may_follow(key: str, swept: Sequence[Setting]) -> bool:
    """Tell whether the setting `key` may vary only because the `swept` ones do."""
    part = key.split(".")[0]
    if part == "method":  # Matching the first deposits changes the method's settings.
        return key != "method.kind"
    names = _CHANGED_BY.get(key, (key,))
    changed = any(s.part == part or (s.part == "simulation" and s.name in names) for s in swept)
    return (changed and key not in _KINDS) or part in _NO_AXES


def _columns(sims: Sequence[Driver]) -> dict[str, list[Any]]:
    """Return the values of these swept simulations on each axis, by the name of the axis."""
    swept = list(dict.fromkeys(setting for sim in sims for setting in sim._swept or ()))
    columns, further = {}, dict[str, list[Any]]()
    for setting in swept:
        is_shared = sum(other.name == setting.name for other in swept) > 1
        # The potential's names are the user's own, so they could be taken for a method's.
        is_short = not is_shared and setting.part != "potential"
        column = _plain([setting.value_in(sim) for sim in sims])
        if len(set(column)) > 1:
            columns[setting.name if is_short else str(setting)] = column
    tables = []
    for sim in sims:
        settings = dict(engine_of(sim).description.settings)
        tables.append(flatten(settings.pop("method"), "method.") | flatten(settings))
    keys = dict.fromkeys([*_KINDS, *(key for table in tables for key in table)])
    for key in sorted(keys, key=lambda key: _may_follow(key, swept)):
        column = _plain([table.get(key) for table in tables])
        known = further | columns if _may_follow(key, swept) else further
        if _separates(column, list(known.values())):
            further[_KINDS.get(key, key)] = column
    rows = _rows(list((columns | further).values()), len(sims))
    if len(set(rows)) < len(rows):  # They differ in a way that the settings do not show.
        further["variant"] = [str(rows[: k + 1].count(row)) for k, row in enumerate(rows)]
    return columns | further


def positions_in_sweep(sims: Sequence[Driver]) -> list[Position]:
    """Return each simulation's `Outcome.position`. No two that are from sweeps get the same."""
    members = [k for k, sim in enumerate(sims) if sim._swept is not None]
    positions: list[Position] = [{} for _ in sims]
    for name, column in _columns([sims[k] for k in members]).items():
        for k, value in zip(members, column, strict=True):
            positions[k][name] = value
    return positions


def is_numeric(values: Sequence[Any]) -> bool:
    """Tell whether all these values of an axis are numbers."""
    return all(isinstance(value, int | float) for value in values)


def axes_of(positions: Sequence[Position]) -> dict[str, list[Any]]:
    """Return the values on each axis. Numbers are sorted, and other values keep their order."""
    axes = {}
    for name in dict.fromkeys(name for position in positions for name in position):
        values = list(dict.fromkeys(position[name] for position in positions if position))
        axes[name] = sorted(values) if is_numeric(values) else values
    return axes
