"""Checks the `edges` and the `values` of a `CV`, with which a user defines strata of their own."""

import itertools
import math
import operator
from collections.abc import Collection
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.base.grid import MAX_POINTS


def _as_list(name: str, given: Any) -> list[Any]:
    """Return the items of a list, an array, a range or a set. Refuse anything else."""
    if isinstance(given, str | dict) or not isinstance(given, Collection) or not np.iterable(given):
        raise SettingError(f"{name}={shown(given)} is not a list. Give one, such as [0, 1, 2].")
    if (count := operator.length_hint(given)) > MAX_POINTS:
        raise SettingError(f"{name} has {count:,} entries, past the limit of {MAX_POINTS:,}.")
    return list(given)


def checked_edges(name: str, given: Any) -> tuple[float, ...]:
    """Return increasing edges. The first and the last may be infinite, or None for that."""
    items = _as_list(name, given)
    if len(items) < 2:
        raise SettingError(f"{name}={shown(given)} makes no stratum. Give at least two edges.")
    for end, infinity in ((0, -math.inf), (-1, math.inf)):
        items[end] = infinity if items[end] is None else items[end]
    edges = tuple(checks.number(name, item, infinite=True) for item in items)
    for below, above in itertools.pairwise(edges):
        if not below < above:
            raise SettingError(
                f"{name} must increase, but {above:g} follows {below:g}. Sort them, and list each "
                "once."
            )
    if not any(map(math.isfinite, edges)):
        raise SettingError(f"{name}={shown(given)} does not divide the CV. Add a finite edge.")
    return edges


def checked_values(name: str, given: Any) -> tuple[float, ...]:
    """Return the values of a discrete CV in increasing order."""
    values = sorted(checks.number(name, item) for item in _as_list(name, given))
    if not values:
        raise SettingError(f"{name} is empty. List every value that the CV can take.")
    for below, above in itertools.pairwise(values):
        if math.isclose(below, above, rel_tol=1e-12):  # They differ by a rounding error at most.
            raise SettingError(f"{name} holds {above:g} twice. List each value once.")
    return tuple(values)
