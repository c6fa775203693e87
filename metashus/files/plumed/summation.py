"""The sum of a list of hills on a grid, with its derivatives, exactly as PLUMED makes it."""

import math

import numpy as np

from metashus.base.gaussian import CUTOFF, SHIFT, STRETCH
from metashus.jit.lanes import floor, inline, lane_numbers, where
from metashus.jit.memory import Layout, Row, Struct, nth, widen
from metashus.jit.source import Source
from metashus.jit.vmath import exp

_LANES = 8
#: A hill on three axes: factor·exp(−u) + shift where exp(−u) is above the edge, within its box.
HILL = Layout("factor", "shift", "edge", centre=3, first=3, count=3, precision=9)
#: `stride` has the doubles in a plane of the result, in its slabs and in its lines. Points and
#: lines go on past an axis's end, so that a box that wraps is contiguous.
AXES = Layout("longest", size=3, period=3, stride=3)
_ENTRY = """
from metashus.files.plumed.summation import AXES, HILL

@entry
def add(out, axes, points, hills, work, slopes, places, ends, found):
    table, grid, done = row(out, 1), bind(row(axes, 1), AXES), 0
    for k in range(len(hills)):
        for i in range(done, ends[k]):
            found[i] = {read}(table, grid, nth(row(places, 1), 3 * i), row(work, 1))
        done = ends[k]
        {add}(table, grid, row(points, 1), nth(bind(row(hills, 1), HILL), k), row(work, 1), slopes)
"""


@inline
def _along_axes(axes: Struct, points: Row, hill: Struct, offsets: Row, bells: Row) -> None:
    """Fill each axis's offsets d from the centre, and exp(−P·d²/2), which is 0 past the box."""
    for axis in range(3):
        at, period = axis * int(axes.longest), axes.period[axis]
        for k in range(0, int(hill.count[axis]), _LANES):
            d = widen(points, _LANES)[at + int(hill.first[axis]) + k] - hill.centre[axis]
            if period:
                d -= period * floor(d / period + 0.5)
            bell = exp(-0.5 * hill.precision[4 * axis] * d * d)
            widen(offsets, _LANES)[at + k] = d
            widen(bells, _LANES)[at + k] = where(
                k + lane_numbers(_LANES) < hill.count[axis], bell, 0.0
            )


@inline
def _add_hill(out: Row, axes: Struct, points: Row, hill: Struct, work: Row, slopes: int) -> None:
    """Add a hill to the first plane of `out`, and its slopes along the last axes to the next."""
    longest, precision, count = int(axes.longest), hill.precision, int(hill.count[2])
    offsets, bells = work, nth(work, 3 * longest)
    _along_axes(axes, points, hill, offsets, bells)
    along, line_bells = (
        widen(nth(offsets, 2 * longest), _LANES),
        widen(nth(bells, 2 * longest), _LANES),
    )
    factor, shift, edge, skewed = (
        hill.factor,
        hill.shift,
        hill.edge,
        precision[1] or precision[2] or precision[5],
    )
    for i in range(int(hill.count[0])):
        for j in range(int(hill.count[1])):
            a, b, outer = offsets[i], offsets[longest + j], bells[i] * bells[longest + j]
            for k in range(0, count if skewed else 0, _LANES):
                d, outer = along[k], 1.0
                u = (
                    0.5 * (precision[0] * a * a + precision[4] * b * b + precision[8] * d * d)
                    + precision[1] * a * b
                    + (precision[2] * a + precision[5] * b) * d
                )
                line_bells[k] = where(k + lane_numbers(_LANES) < count, exp(-u), 0.0)
            start = hill.first[2] + axes.stride[2] * _wrapped(axes, 1, hill.first[1] + j)
            start += axes.stride[1] * _wrapped(axes, 0, hill.first[0] + i)
            line = widen(nth(out, int(start)), _LANES)
            for k in range(0, count, _LANES):
                bell = outer * line_bells[k]
                line[k] += where(bell > edge, factor * bell + shift, 0.0)
            for axis in range(3 - slopes, 3):
                line = nth(line, int(axes.stride[0]))
                pull, tilt = (
                    precision[3 * axis] * a + precision[3 * axis + 1] * b,
                    precision[3 * axis + 2],
                )
                for k in range(0, count, _LANES):
                    bell = outer * line_bells[k]
                    line[k] -= where(bell > edge, factor * bell * (pull + tilt * along[k]), 0.0)


@inline
def _wrapped(axes: Struct, axis: int, index: float) -> float:
    while index >= axes.size[axis]:
        index -= axes.size[axis]
    return index


@inline
def _read(out: Row, axes: Struct, place: Row, work: Row) -> float:
    """Return the sum at a `place`, in grid intervals, by cubics through the nearest points."""
    weights, indices = work, nth(work, 12)
    for axis in range(3):
        count, first = min(axes.size[axis], 4.0), floor(place[axis]) - 1.0
        if not axes.period[axis]:
            first = max(min(first, axes.size[axis] - count), 0.0)
        for i in range(int(count)):
            weight = 1.0
            for j in range(int(count)):
                weight *= (place[axis] - first - j) / (i - j) if i != j else 1.0
            weights[4 * axis + i] = weight
            indices[4 * axis + i] = _wrapped(axes, axis, first + i + axes.size[axis])
    value = 0.0
    for i in range(int(min(axes.size[0], 4.0))):
        for j in range(4, 4 + int(min(axes.size[1], 4.0))):
            line = nth(out, int(axes.stride[1] * indices[i] + axes.stride[2] * indices[j]))
            for k in range(8, 8 + int(min(axes.size[2], 4.0))):
                for at in range(int(indices[k]), int(axes.stride[2]), int(axes.size[2])):
                    value += weights[i] * weights[j] * weights[k] * line[at]
    return value


class Pile:
    """A grid on which a list of hills is added up, some at a time.

    Parameters
    ----------
    points, periods
        The coordinates along each axis, and its period or zero.
    slopes
        Whether to add up the derivatives too.
    centres, precisions, heights, stretched
        Per hill: shape (CVs,), the inverse covariance, its height, and whether it is stretched.
    boxes
        Shape (hills, 2, CVs): the first index and the number of points that each hill touches.
    """

    def __init__(
        self,
        points: list[np.ndarray],
        periods: np.ndarray,
        slopes: bool,
        centres: np.ndarray,
        precisions: np.ndarray,
        heights: np.ndarray,
        stretched: np.ndarray,
        boxes: np.ndarray,
    ) -> None:
        cvs, self._shape = len(points), [len(axis) for axis in points]
        sizes, self._hills = [1] * (3 - cvs) + self._shape, np.zeros((len(heights), HILL.size))
        fields = {name: HILL.view(self._hills.T, name).T for name in HILL.fields}
        fields["factor"][:] = heights * np.where(stretched, STRETCH, 1)
        fields["shift"][:] = heights * stretched * SHIFT
        fields["edge"][:] = stretched * math.exp(-CUTOFF)
        fields["count"][:] = 1
        for name, values in (("centre", centres), ("first", boxes[:, 0]), ("count", boxes[:, 1])):
            fields[name][:, -cvs:] = values
        padding = [(0, 0), (3 - cvs, 0), (3 - cvs, 0)]
        fields["precision"][:] = np.pad(precisions, padding).reshape(-1, 9)
        ends = (fields["first"] + fields["count"]).max(axis=0, initial=0).astype(int) + _LANES
        longest, laps = int(ends.max()), math.ceil(ends[2] / sizes[2])
        self._out = np.zeros((1 + cvs * slopes, *sizes[:2], laps, sizes[2]))
        strides = np.divide(self._out.strides[:3], 8)
        self._axes = np.array([longest, *sizes, *[0] * (3 - cvs), *periods, *strides])
        lines = [np.zeros(1)] * (3 - cvs) + points
        self._points = np.array([np.resize(line, longest) for line in lines])
        self._work, self._slopes, self._done = np.zeros(6 * longest), cvs * slopes, 0
        source = Source()
        source.add(_ENTRY.format(add=source.use(_add_hill), read=source.use(_read)))
        self._add = source.load().add

    @property
    def sums(self) -> np.ndarray:
        """The sum so far and then any derivatives by the CVs: shape (1 + CVs, *grid)."""
        return self._out.sum(axis=3).reshape(-1, *self._shape)

    def add(self, stop: int) -> None:
        """Add the hills that are left before number `stop`."""
        self.add_and_read(stop, np.empty((0, len(self._shape))), np.empty(0, dtype=int))

    def add_and_read(self, stop: int, places: np.ndarray, felt: np.ndarray) -> np.ndarray:
        """Add hills as `add` does, and return the sum at `places`, which are in grid intervals.

        Each is read when the first `felt` hills are there. These numbers rise, to below `stop`.
        """
        hills, found = self._hills[self._done : stop], np.zeros(len(places))
        ends = np.searchsorted(felt, self._done + np.arange(len(hills)), side="right")
        padded = np.zeros((len(places), 3))
        padded[:, -len(self._shape) :] = places
        grid = (self._out.ravel(), self._axes, self._points)
        self._add(*grid, hills, self._work, self._slopes, padded, ends, found)
        self._done += len(hills)
        return found
