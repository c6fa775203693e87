"""Strata that suit a sample, for a quantity that was given no bounds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import MAX_AXES, Axis, is_full_turn
from metashus.cv.variable import CV
from metashus.estimators.analysis import Analysis

#: The fewest strata along an axis, and the most by the number of axes.
_FEWEST, _MOST = 12, {1: 200, 2: 100, 3: 40}


def periodic_axis(name: str, domain: tuple[float, float], bins: int) -> Axis:
    """Return the strata of one period. A period of 2π is taken for an angle's."""
    is_angle = is_full_turn(domain[1] - domain[0])
    return Axis(name, *domain, bins, periodic=True, unit="rad" * is_angle)


def histogram_axis(
    name: str, values: np.ndarray, axes: int, domain: tuple[float, float] | None = None
) -> Axis:
    """Return one of some `axes` for these values, which may have a periodic `domain`.

    The count grows as n^(1/(axes + 2)), which balances a histogram's noise and blur (Scott, 1979).
    The edges are round numbers, with an empty stratum at each end.
    """
    bins = int(np.clip(3 * len(values) ** (1 / (axes + 2)), _FEWEST, _MOST[axes]))
    if domain is not None:
        return periodic_axis(name, domain, bins + bins % 2)
    if not np.ptp(values):
        raise SettingError(f"{name} is {values[0]:g} throughout, so it has no free energy.")
    width = float(f"{np.ptp(values) / bins:.2g}")
    first, last = math.floor(values.min() / width) - 1, math.floor(values.max() / width) + 2
    return Axis(name, first * width, last * width, last - first)


def with_bounds(along: Any, runs: Sequence[Analysis]) -> Any:
    """Return ``along=`` with a `CV` in place of each name or formula. Its strata suit the runs."""
    listed = [along] if isinstance(along, str) else along
    if not isinstance(listed, list | tuple) or len(listed) > MAX_AXES:
        return along
    description = runs[0].description
    domains = dict(description.foreign.domains) if description.foreign else {}
    domains |= {name: (-p / 2, p / 2) for name, p in description.monitored.items() if p}
    domains |= {axis.name: (axis.low, axis.high) for axis in description.grid.axes if axis.periodic}

    def as_cv(text: str) -> CV:
        values = np.concatenate([run.observed(text) for run in runs])
        axis = histogram_axis(text, values, len(listed), domains.get(text.strip()))
        return CV(text, (axis.low, axis.high), axis.bins, periodic=axis.periodic, name=text)

    return [as_cv(one) if isinstance(one, str) else one for one in listed]
