"""A bias that follows a compressed sum of kernels (Invernizzi and Parrinello, JPCL 11, 2731).

A lane's row holds the list of the `kernels`, each as (height, centre, widths), their sum on the
grid as `density`, and room for one kernel's `bells` along the axes. ``state.own`` has the `SUMS`.
"""

import math

from metashus.base.grid import Grid
from metashus.bias.state import PADDING, Bias
from metashus.jit.lanes import Real, floor, inline, lane_numbers, outline, where
from metashus.jit.memory import Row, Struct, nth, scratch, widen
from metashus.jit.vmath import exp, larger, log

#: The kernels listed, and the sum of each at the centres of all; the deposits, plus one; the sums
#: of their weights and of the squares; the deposits since the sums of kernels were last made anew.
SUMS = ("listed", "overlap", "counter", "sum_weights", "sum_weights2", "stale")
#: Past this many, a new kernel merges with its nearest however far that is.
MAX_KERNELS = 2**15


def capacity(grid: Grid) -> int:
    """Return the room in the list. Kernels lie a σ apart, and σ is at least the grid's spacing."""
    return min(2 * grid.size + 64, MAX_KERNELS)


def table_sizes(grid: Grid) -> dict[str, int]:
    """Return the doubles in each of the tables."""
    cvs = len(grid.axes)
    bells = sum(grid.shape) + cvs * PADDING
    return {"density": grid.size, "bells": bells, "kernels": capacity(grid) * (1 + 2 * cvs)}


@inline
def _listed(bias: Bias, index: int, cvs: int) -> Row:
    return nth(bias.table, int(bias.model.kernels) + index * (1 + 2 * cvs))


@inline
def _nearest_image(axis: Struct, offset: Real) -> Real:
    return offset - axis.periodic * axis.width * floor(offset / axis.width + 0.5)


@inline
def _squared_distance(model: Struct, kernel: Row, point: Row, cvs: int) -> float:
    """From a kernel's centre, in units of its widths."""
    squared = 0.0
    for k in range(cvs):
        z = _nearest_image(nth(model.axis0, k), point[k] - kernel[1 + k]) / kernel[1 + cvs + k]
        squared += z * z
    return squared


@inline
def _value(method: Struct, model: Struct, kernel: Row, point: Row, cvs: int) -> float:
    squared = _squared_distance(model, kernel, point, cvs)
    if squared >= method.cutoff_squared:
        return 0.0
    return kernel[0] * (exp(-0.5 * squared) - method.at_cutoff)


@outline
def _sum_at(method: Struct, bias: Bias, point: Row, cvs: int) -> float:
    summed = 0.0
    for i in range(int(bias.state.own.listed)):
        summed += _value(method, bias.model, _listed(bias, i, cvs), point, cvs)
    return summed


@inline
def _level(method: Struct, own: Struct, density: Real) -> Real:
    """ln(P/Z + ε), or b times that. Z is the mean of P over the centres, so P's norm cancels."""
    scale = own.listed / own.overlap if own.listed else 0.0
    return method.level_scale * log(larger(density, 0.0) * scale + method.epsilon)


@outline
def level_at(method: Struct, bias: Bias, point: Row, cvs: int) -> float:
    """The level at a point, from the kernels themselves."""
    return _level(method, bias.state.own, _sum_at(method, bias, point, cvs))


@inline
def _spread(method: Struct, bias: Bias, kernel: Row, sign: float, cvs: int) -> None:
    """Add a kernel to the density on the grid, or take it off."""
    model, bells = bias.model, nth(bias.table, int(bias.model.bells))
    first = 0
    for k in range(cvs):
        axis = nth(model.axis0, k)
        for start in range(0, int(axis.size), PADDING):
            node = start + lane_numbers(PADDING)
            offset = _nearest_image(axis, axis.low + node / axis.resolution - kernel[1 + k])
            z = offset / kernel[1 + cvs + k]
            widen(bells, PADDING)[first + start] = where(node < axis.size, exp(-0.5 * z * z), 0.0)
        first += int(axis.size) + PADDING
    length = int(nth(model.axis0, cvs - 1).size)
    along = widen(nth(bells, first - length - PADDING), PADDING)
    for corner in range(0, int(model.cells), length):
        bell, first = 1.0, 0
        for k in range(cvs - 1):
            axis = nth(model.axis0, k)
            bell *= bells[first + corner // int(axis.stride) % int(axis.size)]
            first += int(axis.size) + PADDING
        line = widen(nth(bias.table, int(model.density) + corner), PADDING)
        for start in range(0, length if bell > method.at_cutoff else 0, PADDING):
            line[start] += sign * kernel[0] * larger(bell * along[start] - method.at_cutoff, 0.0)


@outline
def _account(method: Struct, bias: Bias, kernel: Row, sign: float, cvs: int) -> None:
    """Add to the sums a kernel that is not in the list, or take it off them."""
    centre = nth(kernel, 1)
    overlap = _sum_at(method, bias, centre, cvs) + _value(method, bias.model, kernel, centre, cvs)
    for i in range(int(bias.state.own.listed)):
        overlap += _value(method, bias.model, kernel, nth(_listed(bias, i, cvs), 1), cvs)
    bias.state.own.overlap += sign * overlap
    _spread(method, bias, kernel, sign, cvs)


@inline
def _merge(model: Struct, kernel: Row, other: Row, cvs: int) -> None:
    """Give `kernel` the height, the mean and the variance of both."""
    height = kernel[0] + other[0]
    share = other[0] / height
    for k in range(cvs):
        axis, width = nth(model.axis0, k), 1 + cvs + k
        offset = _nearest_image(axis, other[1 + k] - kernel[1 + k])
        variance = kernel[0] / height * (kernel[width] ** 2 + share * offset * offset)
        kernel[width] = math.sqrt(variance + share * other[width] ** 2)
        kernel[1 + k] = wrapped(axis, kernel[1 + k] + share * offset)
    kernel[0] = height


@inline
def wrapped(axis: Struct, value: float) -> float:
    """A value, brought into the range if the axis is periodic."""
    return value - axis.periodic * axis.width * floor((value - axis.low) / axis.width)


@outline
def add_kernel(method: Struct, bias: Bias, kernel: Row, cvs: int) -> None:
    """List a kernel, after it has taken in each that is nearer than its own σ. It is changed."""
    own, other = bias.state.own, scratch(bias.table, 7)
    while True:
        nearest, least = -1, 1.0 if own.listed < method.capacity else math.inf
        for i in range(int(own.listed)):
            squared = _squared_distance(bias.model, _listed(bias, i, cvs), nth(kernel, 1), cvs)
            if squared < least:
                nearest, least = i, squared
        if nearest < 0:
            break
        own.listed -= 1.0
        gap, last = _listed(bias, nearest, cvs), _listed(bias, int(own.listed), cvs)
        for j in range(1 + 2 * cvs):
            other[j], gap[j] = gap[j], last[j]
        _account(method, bias, other, -1.0, cvs)
        _merge(bias.model, kernel, other, cvs)
    _account(method, bias, kernel, 1.0, cvs)
    for j in range(1 + 2 * cvs):
        _listed(bias, int(own.listed), cvs)[j] = kernel[j]
    own.listed += 1.0
    own.stale += 1.0


@outline
def refresh_levels(method: Struct, bias: Bias, cvs: int) -> None:
    """Make the levels follow the kernels. Now and then, shed what taking kernels off has left."""
    own, cells = bias.state.own, int(bias.model.cells)
    density = nth(bias.table, int(bias.model.density))
    if own.stale >= own.listed:
        count = int(own.listed)
        own.listed = own.overlap = own.stale = 0.0
        for i in range(cells):
            density[i] = 0.0
        for i in range(count):
            _account(method, bias, _listed(bias, i, cvs), 1.0, cvs)
            own.listed += 1.0
    levels, densities = widen(bias.table, PADDING), widen(density, PADDING)
    for start in range(0, cells, PADDING):
        on_grid = start + lane_numbers(PADDING) < cells
        levels[start] = where(on_grid, _level(method, own, densities[start]), levels[start])
