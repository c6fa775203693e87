"""Chooses the bounds and the bins of a histogram, and puts periodic values into them."""

import math

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Axis, is_full_turn

#: The fewest bins along an axis that show two wells, and the most that a plot needs, by the number
#: of axes.
_FEWEST, _MOST = 12, {1: 200, 2: 100, 3: 40}


def periodic_axis(name: str, domain: tuple[float, float], bins: int) -> Axis:
    """Return the strata of one period. A period of 2π is taken for an angle's."""
    is_angle = is_full_turn(domain[1] - domain[0])
    return Axis(name, *domain, bins, periodic=True, unit="rad" * is_angle)


def shifted_into(axis: Axis, values: np.ndarray, period: float) -> np.ndarray:
    """Return periodic `values`, moved by whole periods where that brings them into the bounds."""
    if not math.isfinite(axis.low):
        return values
    shifted = axis.low + np.mod(values - axis.low, period)
    return np.where((axis.index(values) < 0) & (axis.index(shifted) >= 0), shifted, values)


def histogram_axis(
    name: str, values: np.ndarray, axes: int, domain: tuple[float, float] | None = None
) -> Axis:
    """Return an axis for these values, as one of so many `axes`. A `domain` makes it periodic.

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
