"""The sum of a list of hills on a grid, with its derivatives, exactly as PLUMED makes it."""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from metashus.base.kernel import CUTOFF, SHIFT, STRETCH
from metashus.jit import vmath
from metashus.jit.source import Source

_EDGE = math.exp(-CUTOFF)


@register_jitable(error_model="numpy", fastmath={"contract"})
def _add_line(
    out: Any, at: int, bells: Any, offsets: Any, outer: float, shape: Any, pull: Any, tilt: Any
) -> None:
    """Add a stretch of one line of a hill. `shape` is its factor, its shift and its cut-off."""
    factor, shift, edge = shape
    line = out[3, at : at + bells.size]
    for k in range(bells.size):
        bell = outer * bells[k]
        line[k] += factor * bell + shift if bell > edge else 0.0
    for axis in range(3):
        if pull[axis] or tilt[axis]:
            line, base, slope = out[axis, at : at + bells.size], pull[axis], tilt[axis]
            for k in range(bells.size):
                bell = outer * bells[k]
                line[k] -= factor * bell * (base + slope * offsets[k]) if bell > edge else 0.0


@register_jitable(error_model="numpy")
def _add_hills(
    out: Any,
    points: Any,
    sizes: Any,
    periods: Any,
    centres: Any,
    precisions: Any,
    shapes: Any,
    boxes: Any,
) -> None:
    """Add hills on three axes. A box is a first index and a count per axis, and may wrap."""
    offsets = np.empty((3, boxes[:, 1].max()))
    bells = np.empty(offsets.shape[1])
    for hill in range(len(centres)):
        p, first, count = precisions[hill], boxes[hill, 0], boxes[hill, 1]
        shape = (shapes[hill, 0], shapes[hill, 1], shapes[hill, 2])
        for axis in range(3):
            for k in range(count[axis]):
                d = points[axis, (first[axis] + k) % sizes[axis]] - centres[hill, axis]
                offsets[axis, k] = (
                    d - periods[axis] * np.floor(d / periods[axis] + 0.5) if periods[axis] else d
                )
        separable, last = p[0, 2] == 0.0 and p[1, 2] == 0.0, offsets[2]
        for k in range(count[2]):
            bells[k] = vmath.exp(-0.5 * p[2, 2] * last[k] * last[k])
        for i in range(count[0]):
            for j in range(count[1]):
                a, b = offsets[0, i], offsets[1, j]
                pull = (
                    p[0, 0] * a + p[0, 1] * b,
                    p[1, 0] * a + p[1, 1] * b,
                    p[2, 0] * a + p[2, 1] * b,
                )
                u = 0.5 * (pull[0] * a + pull[1] * b)
                for k in range(0 if separable else count[2]):
                    bells[k] = vmath.exp(-u - (pull[2] + 0.5 * p[2, 2] * last[k]) * last[k])
                outer = vmath.exp(-u) if separable else 1.0
                row = ((first[0] + i) % sizes[0] * sizes[1] + (first[1] + j) % sizes[1]) * sizes[2]
                k = 0
                while k < count[2]:
                    start = (first[2] + k) % sizes[2]
                    stop = min(count[2], k + sizes[2] - start)
                    tilt = (p[0, 2], p[1, 2], p[2, 2])
                    _add_line(
                        out, row + start, bells[k:stop], last[k:stop], outer, shape, pull, tilt
                    )
                    k = stop


def summed(
    points: list[np.ndarray],
    periods: np.ndarray,
    centres: np.ndarray,
    precisions: np.ndarray,
    heights: np.ndarray,
    stretched: np.ndarray,
    boxes: np.ndarray,
) -> np.ndarray:
    """Return the derivatives by each CV and then the sum, shape (CVs + 1, *grid).

    Parameters
    ----------
    points, periods
        The coordinates along each axis, and its period or zero.
    centres, precisions, heights, stretched
        Per hill: shape (CVs,), the inverse covariance, its height, and whether it is stretched.
    boxes
        Shape (hills, 2, CVs): the first index and the number of points that each hill touches.
    """
    source = Source()
    source.add(f"@entry\ndef add(*arrays):\n    {source.use(_add_hills)}(*arrays)")
    missing, sizes = 3 - len(points), [len(axis) for axis in points]
    before, none = (missing, 0), (0, 0)
    coordinates = np.zeros((3, max(sizes)))
    for k, axis in enumerate(points):
        coordinates[missing + k, : len(axis)] = axis
    shapes = np.where(stretched[:, None], [STRETCH, SHIFT, _EDGE], [1.0, 0.0, 0.0])
    shapes[:, :2] *= heights[:, None]
    boxes = np.pad(boxes.astype(np.int64), (none, none, before))
    boxes[:, 1, :missing] = 1
    out = np.zeros((4, math.prod(sizes)))
    if len(heights):
        arrays = [coordinates, np.array([1] * missing + sizes), np.pad(periods, before)]
        arrays += [np.pad(centres, (none, before)), np.pad(precisions, (none, before, before))]
        source.load().add(out, *map(np.ascontiguousarray, [*arrays, shapes, boxes]))
    return out[missing:].reshape(-1, *sizes)
