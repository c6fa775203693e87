"""Compiled code for the list of Gaussians from which OPES estimates a probability density P.

After Invernizzi and Parrinello, J. Phys. Chem. Lett. 11, 2731 (2020). A new Gaussian is merged with
any that is close to it, so the list stays short. The bias follows ln(P/Z + ε), where Z is the mean
of P over the Gaussians' centres.

Each lane has three extra tables. ``gaussians`` is the list, with rows of (height, centre, widths).
``density`` is their sum on the grid. ``profiles`` is work space for one Gaussian along each axis.
"""

import math

from metashus.base.grid import Grid
from metashus.bias.table import PADDING, BiasView
from metashus.jit.lanes import Real, floor, inline, lane_numbers, outline, where
from metashus.jit.memory import Row, Struct, nth, scratch, widen
from metashus.jit.vmath import exp, larger, log

#: The numbers that OPES keeps in ``state.own``.
SUMS = (
    "listed",  # the length of the list
    "overlap",  # the sum of P over the centres
    "counter",  # the number of deposits, plus one
    "sum_weights",
    "sum_weights2",  # the sum of the squared weights
    "stale",  # the deposits since ``overlap`` and ``density`` were computed from the whole list
)
#: This limits memory. When the list is full, a new Gaussian merges with the nearest at any
#: distance.
MAX_GAUSSIANS = 2**15


def capacity(grid: Grid) -> int:
    """Return the room in the list. Gaussians lie σ apart, and σ is at least the grid's spacing."""
    return min(2 * grid.size + 64, MAX_GAUSSIANS)


@inline
def _gaussian(bias: BiasView, index: int, cvs: int) -> Row:
    """One row of the list."""
    return nth(bias.table, int(bias.model.gaussians) + index * (1 + 2 * cvs))


@inline
def _nearest_image(axis: Struct, offset: Real) -> Real:
    return offset - axis.periodic * axis.width * floor(offset / axis.width + 0.5)


@inline
def wrapped(axis: Struct, value: float) -> float:
    """A value, brought into the range if the axis is periodic."""
    return value - axis.periodic * axis.width * floor((value - axis.low) / axis.width)


@inline
def _squared_distance(model: Struct, gaussian: Row, point: Row, cvs: int) -> float:
    """The squared distance of a point from a Gaussian's centre, in units of its widths."""
    squared = 0.0
    for k in range(cvs):
        offset = _nearest_image(nth(model.axis0, k), point[k] - gaussian[1 + k])
        z = offset / gaussian[1 + cvs + k]
        squared += z * z
    return squared


@inline
def _value(method: Struct, model: Struct, gaussian: Row, point: Row, cvs: int) -> float:
    """One Gaussian at a point. It is lowered so that it reaches zero at the cut-off."""
    squared = _squared_distance(model, gaussian, point, cvs)
    if squared >= method.cutoff_squared:
        return 0.0
    return gaussian[0] * (exp(-0.5 * squared) - method.at_cutoff)


@outline
def _density_at(method: Struct, bias: BiasView, point: Row, cvs: int) -> float:
    density = 0.0
    for i in range(int(bias.state.own.listed)):
        density += _value(method, bias.model, _gaussian(bias, i, cvs), point, cvs)
    return density


@inline
def _log_theta(method: Struct, own: Struct, density: Real) -> Real:
    """ln(P/Z + ε), times the bias factor in the explore form. P need not be normalised."""
    inverse_z = own.listed / own.overlap if own.listed else 0.0
    return method.scale * log(larger(density, 0.0) * inverse_z + method.epsilon)


@outline
def log_theta_at(method: Struct, bias: BiasView, point: Row, cvs: int) -> float:
    """V_bias/(a·kT) at a point, from the Gaussians themselves and not from the grid."""
    return _log_theta(method, bias.state.own, _density_at(method, bias, point, cvs))


@inline
def _add_on_grid(method: Struct, bias: BiasView, gaussian: Row, sign: float, cvs: int) -> None:
    """Add a Gaussian to the table ``density``, or subtract it if `sign` is −1."""
    model, profiles = bias.model, nth(bias.table, int(bias.model.profiles))
    first = 0
    for k in range(cvs):
        axis = nth(model.axis0, k)
        for start in range(0, int(axis.size), PADDING):
            node = start + lane_numbers(PADDING)
            offset = _nearest_image(axis, axis.low + node / axis.resolution - gaussian[1 + k])
            z = offset / gaussian[1 + cvs + k]
            profile = where(node < axis.size, exp(-0.5 * z * z), 0.0)
            widen(profiles, PADDING)[first + start] = profile
        first += int(axis.size) + PADDING
    length = int(nth(model.axis0, cvs - 1).size)
    along = widen(nth(profiles, first - length - PADDING), PADDING)
    for corner in range(0, int(model.cells), length):  # One line along the last axis at a time.
        factor, first = 1.0, 0
        for k in range(cvs - 1):
            axis = nth(model.axis0, k)
            factor *= profiles[first + corner // int(axis.stride) % int(axis.size)]
            first += int(axis.size) + PADDING
        line = widen(nth(bias.table, int(model.density) + corner), PADDING)
        for start in range(0, length if factor > method.at_cutoff else 0, PADDING):
            line[start] += (
                sign * gaussian[0] * larger(factor * along[start] - method.at_cutoff, 0.0)
            )


@outline
def _add_to_sums(method: Struct, bias: BiasView, gaussian: Row, sign: float, cvs: int) -> None:
    """Add to ``overlap`` and ``density`` a Gaussian that is not in the list, or subtract it."""
    model, centre = bias.model, nth(gaussian, 1)
    overlap = _density_at(method, bias, centre, cvs) + _value(method, model, gaussian, centre, cvs)
    for i in range(int(bias.state.own.listed)):
        overlap += _value(method, model, gaussian, nth(_gaussian(bias, i, cvs), 1), cvs)
    bias.state.own.overlap += sign * overlap
    _add_on_grid(method, bias, gaussian, sign, cvs)


@inline
def _merge(model: Struct, gaussian: Row, other: Row, cvs: int) -> None:
    """Give `gaussian` the total height, the mean and the variance of the two."""
    height = gaussian[0] + other[0]
    share = other[0] / height
    for k in range(cvs):
        axis, width = nth(model.axis0, k), 1 + cvs + k
        offset = _nearest_image(axis, other[1 + k] - gaussian[1 + k])
        variance = gaussian[0] / height * (gaussian[width] ** 2 + share * offset * offset)
        gaussian[width] = math.sqrt(variance + share * other[width] ** 2)
        gaussian[1 + k] = wrapped(axis, gaussian[1 + k] + share * offset)
    gaussian[0] = height


@outline
def add_gaussian(method: Struct, bias: BiasView, gaussian: Row, cvs: int) -> None:
    """Merge into `gaussian` each listed one within its own σ, and then list the result."""
    own, other = bias.state.own, scratch(bias.table, 7)
    while True:
        nearest, least = -1, 1.0 if own.listed < method.capacity else math.inf
        for i in range(int(own.listed)):
            squared = _squared_distance(bias.model, _gaussian(bias, i, cvs), nth(gaussian, 1), cvs)
            if squared < least:
                nearest, least = i, squared
        if nearest < 0:
            break
        own.listed -= 1.0
        removed, last = _gaussian(bias, nearest, cvs), _gaussian(bias, int(own.listed), cvs)
        for j in range(1 + 2 * cvs):
            other[j], removed[j] = removed[j], last[j]
        _add_to_sums(method, bias, other, -1.0, cvs)
        _merge(bias.model, gaussian, other, cvs)
    _add_to_sums(method, bias, gaussian, 1.0, cvs)
    for j in range(1 + 2 * cvs):
        _gaussian(bias, int(own.listed), cvs)[j] = gaussian[j]
    own.listed += 1.0
    own.stale += 1.0


@outline
def refresh_table(method: Struct, bias: BiasView, cvs: int) -> None:
    """Compute the table of the bias from the density.

    Subtracting Gaussians leaves rounding errors in the density. So it is summed again from the list
    whenever there have been as many deposits as the list has entries.
    """
    own, cells = bias.state.own, int(bias.model.cells)
    density = nth(bias.table, int(bias.model.density))
    if own.stale >= own.listed:
        count = int(own.listed)
        own.listed = own.overlap = own.stale = 0.0
        for i in range(cells):
            density[i] = 0.0
        for i in range(count):
            _add_to_sums(method, bias, _gaussian(bias, i, cvs), 1.0, cvs)
            own.listed += 1.0
    table, densities = widen(bias.table, PADDING), widen(density, PADDING)
    for start in range(0, cells, PADDING):
        on_grid = start + lane_numbers(PADDING) < cells
        table[start] = where(on_grid, _log_theta(method, own, densities[start]), table[start])
