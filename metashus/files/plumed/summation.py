"""The compiled loop that adds Gaussian hills, and their derivatives, to a grid as PLUMED does.

A HILLS file may hold millions of hills, so each is added only to the points that it covers, several
points at a time. The loop always works on three axes, and a grid with fewer CVs gets leading axes
of one point. `metashus.files.plumed.hills_on_grid` prepares the input.
"""

import math
from collections.abc import Sequence

import numpy as np

from metashus.base.gaussian import CUTOFF, SHIFT, STRETCH
from metashus.base.grid import Axis
from metashus.files.plumed.hills import Hills
from metashus.jit.lanes import floor, inline, lane_numbers, where
from metashus.jit.memory import Layout, Row, Struct, nth, widen
from metashus.jit.source import Source
from metashus.jit.vmath import exp

#: The number of neighbouring grid points that are computed in one SIMD vector.
_LANES = 8
#: One hill. With u = dᵀ·precision·d/2 at the offset d from its centre, its value is
#: factor·exp(−u) + shift where exp(−u) > edge, and 0 elsewhere. `precision` is the inverse
#: covariance. Along each axis the hill covers `count` points, from the index `first`.
HILL = Layout("factor", "shift", "edge", centre=3, first=3, count=3, precision=9)
#: The grid. `stride` has the distance, in doubles, between the result's components (the sum and
#: each derivative), and between neighbours along the first and the second axis. The coordinates,
#: `longest` for each axis, and the result's lines continue past the end of an axis. So a hill that
#: wraps round a periodic axis still covers contiguous memory.
AXES = Layout("longest", size=3, period=3, stride=3)
#: The compiled entry point. Before it adds hill k, it interpolates the sum at the `places` up to
#: number ends[k], and stores the values in `found`.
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
def _fill_axis_factors(
    axes: Struct, points: Row, hill: Struct, offsets: Row, gaussians: Row
) -> None:
    """Fill in, for each axis, the offsets d from the hill's centre and the factors exp(−P·d²/2).

    P is the axis's diagonal element of the precision matrix. Beyond the points that the hill
    covers, the factor is 0.
    """
    for axis in range(3):
        at, period = axis * int(axes.longest), axes.period[axis]
        for k in range(0, int(hill.count[axis]), _LANES):
            d = widen(points, _LANES)[at + int(hill.first[axis]) + k] - hill.centre[axis]
            if period:
                d -= period * floor(d / period + 0.5)
            gaussian = exp(-0.5 * hill.precision[4 * axis] * d * d)
            widen(offsets, _LANES)[at + k] = d
            widen(gaussians, _LANES)[at + k] = where(
                k + lane_numbers(_LANES) < hill.count[axis], gaussian, 0.0
            )


@inline
def _add_hill(out: Row, axes: Struct, points: Row, hill: Struct, work: Row, slopes: int) -> None:
    """Add a hill to the first component of `out`, and its derivatives to the next components.

    `slopes` is the number of derivatives, which are taken along the last axes. `work` is scratch.
    """
    longest, precision, count = int(axes.longest), hill.precision, int(hill.count[2])
    offsets, gaussians = work, nth(work, 3 * longest)
    _fill_axis_factors(axes, points, hill, offsets, gaussians)
    along = widen(nth(offsets, 2 * longest), _LANES)
    line_gaussians = widen(nth(gaussians, 2 * longest), _LANES)
    factor, shift, edge = hill.factor, hill.shift, hill.edge
    correlated = precision[1] or precision[2] or precision[5]
    for i in range(int(hill.count[0])):
        for j in range(int(hill.count[1])):
            a, b, outer = offsets[i], offsets[longest + j], gaussians[i] * gaussians[longest + j]
            # With correlations the Gaussian is not a product of one factor per axis, so each line
            # is computed in full. Without them this loop does not run.
            for k in range(0, count if correlated else 0, _LANES):
                d, outer = along[k], 1.0
                u = (
                    0.5 * (precision[0] * a * a + precision[4] * b * b + precision[8] * d * d)
                    + precision[1] * a * b
                    + (precision[2] * a + precision[5] * b) * d
                )
                line_gaussians[k] = where(k + lane_numbers(_LANES) < count, exp(-u), 0.0)
            start = hill.first[2] + axes.stride[2] * _wrapped(axes, 1, hill.first[1] + j)
            start += axes.stride[1] * _wrapped(axes, 0, hill.first[0] + i)
            line = widen(nth(out, int(start)), _LANES)
            for k in range(0, count, _LANES):
                gaussian = outer * line_gaussians[k]
                line[k] += where(gaussian > edge, factor * gaussian + shift, 0.0)
            for axis in range(3 - slopes, 3):
                line = nth(line, int(axes.stride[0]))
                slope = precision[3 * axis] * a + precision[3 * axis + 1] * b
                cross = precision[3 * axis + 2]
                for k in range(0, count, _LANES):
                    gaussian = outer * line_gaussians[k]
                    du = slope + cross * along[k]  # The derivative of u along this axis.
                    line[k] -= where(gaussian > edge, factor * gaussian * du, 0.0)


@inline
def _wrapped(axes: Struct, axis: int, index: float) -> float:
    """Return a non-negative grid index modulo the size of the axis."""
    while index >= axes.size[axis]:
        index -= axes.size[axis]
    return index


@inline
def _interpolate(out: Row, axes: Struct, place: Row, work: Row) -> float:
    """Return the sum at `place`, which is measured in grid spacings from the first point.

    It uses cubic Lagrange interpolation through the four nearest points along each axis.
    """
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


class HillSum:
    """A sum of hills on a grid, to which the hills are added in order, a few at a time.

    Parameters
    ----------
    hills, heights
        The hills, and the heights to use for them instead of their own, shape (hills,).
    axes
        One axis for each CV.
    boxes
        Shape (hills, 2, CVs): the first index and the number of points that each hill covers.
    slopes
        Whether to sum the derivatives too.
    """

    def __init__(
        self,
        hills: Hills,
        heights: np.ndarray,
        axes: Sequence[Axis],
        boxes: np.ndarray,
        slopes: bool,
    ) -> None:
        cvs, self._shape = len(axes), [axis.size for axis in axes]
        sizes = [1] * (3 - cvs) + self._shape
        self._hills = np.zeros((len(heights), HILL.size))
        fields = {name: HILL.view(self._hills.T, name).T for name in HILL.fields}
        fields["factor"][:] = heights * np.where(hills.stretched, STRETCH, 1)
        fields["shift"][:] = heights * hills.stretched * SHIFT
        fields["edge"][:] = hills.stretched * math.exp(-CUTOFF)
        fields["count"][:] = 1
        fields["centre"][:, -cvs:] = hills.centres
        fields["first"][:, -cvs:], fields["count"][:, -cvs:] = boxes[:, 0], boxes[:, 1]
        padding = [(0, 0), (3 - cvs, 0), (3 - cvs, 0)]
        fields["precision"][:] = np.pad(np.linalg.inv(hills.covariances), padding).reshape(-1, 9)
        ends = (fields["first"] + fields["count"]).max(axis=0, initial=0).astype(int) + _LANES
        longest, wraps = int(ends.max()), math.ceil(ends[2] / sizes[2])
        # Each line holds the last axis `wraps` times over, and `sums` adds up the repeats.
        self._out = np.zeros((1 + cvs * slopes, *sizes[:2], wraps, sizes[2]))
        strides = np.divide(self._out.strides[:3], 8)
        periods = [axis.high - axis.low if axis.periodic else 0 for axis in axes]
        self._axes = np.array([longest, *sizes, *[0] * (3 - cvs), *periods, *strides])
        # Outside an INTERVAL, the sum keeps the value that it has at the nearest limit.
        points = [np.clip(axis.points, *(hills.interval or (-np.inf, np.inf))) for axis in axes]
        lines = [np.zeros(1)] * (3 - cvs) + points
        self._points = np.array([np.resize(line, longest) for line in lines])
        self._work, self._slopes, self._done = np.zeros(6 * longest), cvs * slopes, 0
        source = Source()
        source.add(_ENTRY.format(add=source.use(_add_hill), read=source.use(_interpolate)))
        self._add = source.load().add

    @property
    def sums(self) -> np.ndarray:
        """The sum so far, shape (1, *grid). With `slopes`, its derivatives follow the sum."""
        return self._out.sum(axis=3).reshape(-1, *self._shape)

    def add(self, stop: int) -> None:
        """Add the hills with an index below `stop` that have not been added yet."""
        self.add_and_read(stop, np.empty((0, len(self._shape))), np.empty(0, dtype=int))

    def add_and_read(self, stop: int, places: np.ndarray, felt: np.ndarray) -> np.ndarray:
        """Add hills as `add` does, and return the sum at `places` at moments in between.

        `places` has the shape (n, CVs), in grid spacings from the first point. The value at
        ``places[i]`` is the sum of the first ``felt[i]`` hills. `felt` must be sorted, and below
        `stop`.
        """
        hills, found = self._hills[self._done : stop], np.zeros(len(places))
        ends = np.searchsorted(felt, self._done + np.arange(len(hills)), side="right")
        padded = np.zeros((len(places), 3))
        padded[:, -len(self._shape) :] = places
        grid = (self._out.ravel(), self._axes, self._points)
        self._add(*grid, hills, self._work, self._slopes, padded, ends, found)
        self._done += len(hills)
        return found
