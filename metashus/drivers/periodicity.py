"""Detects a CV that was declared periodic, but whose values show that it is not.

A wrong period joins two different states, and gives a wrong free energy with no other sign. On a
real circle, a walker that reaches a point from both sides soon passes it. The tests here count how
often a walker fails to do so. They need so many failures that chance would give a false warning
about once in a million runs. `Engine.warn_of` applies them after a run.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from metashus.base.errors import MetashusError
from metashus.base.grid import Axis
from metashus.bias.record import Record
from metashus.record.description import Description

#: To limit the cost, only this many of the latest frames are read, of this many walkers.
_MAX_FRAMES, _MAX_WALKERS = 2**16, 8
#: A walker must turn back this many times at each end of its range before a warning is given.
_TRIPS = 10
#: A walker must make this many moves at each end, and almost never cross, before a warning.
_MOVES = 50
#: The relative tolerance on a whole number of periods. It allows for bounds such as ±3.14.
_PERIOD_TOLERANCE = 0.005


def period_warnings(description: Description, record: Record) -> Iterator[str]:
    """Yield a warning for each CV that is declared periodic, but that the frames show is not."""
    walkers = description.walkers
    for k, axis in enumerate(description.bias.grid.axes):
        if not axis.periodic or len(record.frames) < 2 * _TRIPS * walkers:
            continue
        values = record.frames[-_MAX_FRAMES * walkers :, description.engine_columns + k]
        paths = np.reshape(values, (-1, walkers)).T[:_MAX_WALKERS]
        evidence = next(filter(None, (_path_contradiction(np.array(p), axis) for p in paths)), "")
        if evidence := evidence or _energy_differs(description, paths, axis):
            yield (
                f"The CV {axis.name!r} has periodic=True, but {evidence}. So the bias and the free "
                "energy join values that differ. Leave periodic out, or give bounds that are one "
                f"period apart, unlike ({axis.low:g}, {axis.high:g})."
            )


def _energy_differs(description: Description, values: np.ndarray, axis: Axis) -> str:
    """Return a phrase that says that the potential is not periodic, or "" if nothing shows that.

    This applies if the CV is the only coordinate. The potential is then the free energy, so one
    value outside the bounds is enough to compare it with the potential one period away.
    """
    beyond = values[(values < axis.low) | (values > axis.high)][-_TRIPS:, None]
    if description.space.names == (axis.name,) and description.potential and len(beyond):
        with contextlib.suppress(MetashusError):  # The potential may be undefined there.
            gaps = np.abs(description.potential(beyond) - description.potential(axis.wrap(beyond)))
            # A rounded period causes an error that grows with each turn, so only the first counts.
            near = np.abs(beyond - axis.wrap(beyond))[:, 0] < 1.5 * (axis.high - axis.low)
            if (gaps := gaps * near).max() > description.bias.kT:
                return (
                    f"the walker came to {beyond[gaps.argmax(), 0]:.3g}, where the potential is "
                    f"{gaps.max() / description.bias.kT:.2g} kT off its value within the bounds"
                )
    return ""


def _path_contradiction(path: np.ndarray, axis: Axis) -> str:
    """Return a phrase that says how one walker's path contradicts the period, or "" if it does not.

    `path` holds the CV's value in each frame, not wrapped into the bounds.
    """
    period, low, high = axis.high - axis.low, path.min(), path.max()
    turns = (high - low) / period
    if abs(turns - 1) <= _PERIOD_TOLERANCE and _never_crosses(path, period):
        return f"the walker is often at {low:.3g} and at {high:.3g}, and never steps across"
    if _turns_back(path, period) and not _may_be_wrapped(path, period):
        return f"the walker always turns back by {low:.3g} and {high:.3g}, over a period apart"
    return ""


def _may_be_wrapped(path: np.ndarray, period: float) -> bool:
    """Tell whether the CV may be an angle that wraps around after a whole number of periods.

    An example is a dihedral with threefold symmetry, whose declared period is 2π/3. The sampled
    range may be shorter than the whole number of periods. The path must then have jumped from one
    end to the other. If the range is much shorter, the missing values must also be rare one period
    lower. The thresholds are empirical: they balance false warnings against missed ones.
    """
    turns = np.ptp(path) / period
    whole = math.ceil(turns / (1 + _PERIOD_TOLERANCE))
    if whole - turns <= _PERIOD_TOLERANCE * whole:
        return True
    if np.abs(np.diff(path)).max() < 0.45 * np.ptp(path):
        return False
    within = (path > path.max() - period) & (path < path.min() + (whole - 1) * period)
    return bool(whole - turns < 0.25 or np.sum(within[1:] & ~within[:-1]) < 2 * _TRIPS)


def _turns_back(path: np.ndarray, period: float) -> bool:
    """Tell whether the walker often turns back near two extremes that are over a period apart.

    A trip lasts from one crossing of the middle of the range to the next. On each side, `_TRIPS`
    trips must reach 80% of the way to the extreme. That fraction is empirical.
    """
    offsets = path - (path.min() + path.max()) / 2
    starts = np.flatnonzero(np.diff(offsets > 0)) + 1
    if len(starts) < 2 * _TRIPS:
        return False
    reaches = np.maximum.reduceat(np.abs(offsets), starts)
    usual = [np.sort(reaches[side::2])[-_TRIPS] for side in (0, 1)]
    return bool(sum(usual) > period and min(usual) > 0.8 * np.abs(offsets).max())


def _never_crosses(path: np.ndarray, period: float) -> bool:
    """Tell whether many moves stay at one end of the range, and almost none goes to the other end.

    An end is at most 5% of the period, and at most half as wide as a typical move from it. On a
    circle, such a move would land at either end about equally often. Here at most 2% as many may
    cross as stay. Both percentages are empirical.
    """
    moved = np.diff(path) != 0
    before, after = path[:-1][moved], path[1:][moved]
    depths = [(before - path.min(), after - path.min()), (path.max() - before, path.max() - after)]
    for (start, same), (_, other) in (depths, depths[::-1]):
        lengths = np.abs(same - start)[start < 0.05 * period]
        if len(lengths) < _MOVES:
            return False
        width = min(0.05 * period, np.median(np.minimum(lengths, period - lengths)) / 2)
        stays, crosses = (np.sum((start < width) & (end < width)) for end in (same, other))
        if stays < _MOVES or crosses > 0.02 * stays:
            return False
    return True
