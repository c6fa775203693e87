"""Whether the walkers' frames deny that a CV is periodic.

On a circle, a walker that reaches a point from both sides soon passes it and goes on round. The
tests of a path wait for so many failures to do so that chance would give them about once in a
million runs.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from metashus.base.errors import MetashusError
from metashus.base.grid import Axis
from metashus.bias.record import Record
from metashus.record.description import Description

#: The latest frames of the first walkers are read.
_FRAMES, _WALKERS = 2**16, 8
#: The trips to each end after which turning back is no chance.
_TRIPS = 10
#: The moves at each end after which never crossing is no chance.
_MOVES = 50
#: A range this near to a whole number of periods is that number: bounds may be given as ±3.14.
_SLACK = 0.005


def false_periods(description: Description, record: Record) -> Iterator[str]:
    """Yield a warning for each CV that is set periodic, and has shown that it is not."""
    walkers = description.walkers
    for k, axis in enumerate(description.bias.grid.axes):
        if not axis.periodic or len(record.frames) < 2 * _TRIPS * walkers:
            continue
        values = record.frames[-_FRAMES * walkers :, description.engine_columns + k]
        paths = np.reshape(values, (-1, walkers)).T[:_WALKERS]
        evidence = next(filter(None, (_evidence(np.array(p), axis) for p in paths)), "")
        if evidence := evidence or _energy_differs(description, paths, axis):
            yield (
                f"The CV {axis.name!r} has periodic=True, but {evidence}. So the bias and the free "
                "energy join values that differ. Leave periodic out, or give bounds that are one "
                f"period apart, unlike ({axis.low:g}, {axis.high:g})."
            )


def _energy_differs(description: Description, values: np.ndarray, axis: Axis) -> str:
    """Where the CV is the only coordinate, U is the free energy, and one step beyond can tell."""
    beyond = values[(values < axis.low) | (values > axis.high)][-_TRIPS:, None]
    if description.space.names == (axis.name,) and description.potential and len(beyond):
        with contextlib.suppress(MetashusError):  # A function need not be defined one period on.
            gaps = np.abs(description.potential(beyond) - description.potential(axis.wrap(beyond)))
            # Bounds that are a rounded period leave a gap that grows with each turn.
            near = np.abs(beyond - axis.wrap(beyond))[:, 0] < 1.5 * (axis.high - axis.low)
            if (gaps := gaps * near).max() > description.bias.kT:
                return (
                    f"the walker came to {beyond[gaps.argmax(), 0]:.3g}, where the potential is "
                    f"{gaps.max() / description.bias.kT:.2g} kT off its value within the bounds"
                )
    return ""


def _evidence(path: np.ndarray, axis: Axis) -> str:
    """Return what one walker's values, not wrapped, show against the period, or nothing."""
    period, low, high = axis.high - axis.low, path.min(), path.max()
    turns = (high - low) / period
    if abs(turns - 1) <= _SLACK and _never_crosses(path, period):
        return f"the walker is often at {low:.3g} and at {high:.3g}, and never steps across"
    if _turns_back(path, period) and not _may_be_folded(path, period):
        return f"the walker always turns back by {low:.3g} and {high:.3g}, over a period apart"
    return ""


def _may_be_folded(path: np.ndarray, period: float) -> bool:
    """Tell whether this may be an angle that wraps by itself, after a whole number of periods.

    Its range may fall short of that number. Then it has leapt from end to end, and if it is far
    short, what it lacks is as rare one period down.
    """
    turns = np.ptp(path) / period
    whole = math.ceil(turns / (1 + _SLACK))
    if whole - turns <= _SLACK * whole:
        return True
    if np.abs(np.diff(path)).max() < 0.45 * np.ptp(path):
        return False
    within = (path > path.max() - period) & (path < path.min() + (whole - 1) * period)
    return bool(whole - turns < 0.25 or np.sum(within[1:] & ~within[:-1]) < 2 * _TRIPS)


def _turns_back(path: np.ndarray, period: float) -> bool:
    """Tell whether many trips from the middle end near both extremes, a period or more apart."""
    offsets = path - (path.min() + path.max()) / 2
    starts = np.flatnonzero(np.diff(offsets > 0)) + 1
    if len(starts) < 2 * _TRIPS:
        return False
    reaches = np.maximum.reduceat(np.abs(offsets), starts)
    usual = [np.sort(reaches[side::2])[-_TRIPS] for side in (0, 1)]
    return bool(sum(usual) > period and min(usual) > 0.8 * np.abs(offsets).max())


def _never_crosses(path: np.ndarray, period: float) -> bool:
    """Tell whether many moves start and end at one end of the range, and almost none joins both.

    An end is at most half as wide as a usual move from it. On a circle, a move from there would
    then land on either side about as often.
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
