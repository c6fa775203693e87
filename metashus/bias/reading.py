"""Compiled code that reads the bias and its slopes at a walker's site.

After the site is located (`metashus.bias.locating`), one of the ``read_`` functions sets its
``bias``, ``log_theta`` and, if `forces` is true, its ``slope``. Strata are read stepwise for
kernels with a Metropolis test, and by linear interpolation for dynamics, which needs a force. The
grid of hills is read by cubic interpolation.
"""

import math

from metashus import equations
from metashus.bias.program import Program
from metashus.bias.table import BiasView, lowest_log_theta, one_lane, table_stride
from metashus.jit.cells import gather, gather_four
from metashus.jit.lanes import WIDTH, Real, any_of, floor, fma, inline, outline, where
from metashus.jit.memory import Row, Struct, lane, lane_count, nth, scratch, widen
from metashus.jit.vmath import larger

#: `_sum_lines` gives up to three lines of four numbers. These are their sizes for all lanes.
_SUM = 4 * WIDTH
_SUMS = 3 * _SUM


@inline
def read_own_deposit(program: Program, bias: BiasView, site: Struct, forces: bool) -> None:
    """A faster `read_stepwise`, for a single walker whose own deposit has just updated its site."""
    site.bias = program.stratum_bias(program, bias, site.log_theta)


@inline
def read_stepwise(program: Program, bias: BiasView, site: Struct, forces: bool) -> None:
    """Read the bias of the walker's stratum. It is constant there, so it has no slope."""
    site.log_theta = gather(bias.table, table_stride(bias, site), site.cell)
    read_own_deposit(program, bias, site, forces)


@inline
def _folded(axis: Struct, index: float) -> int:
    """The offset in the table of a point just off the grid, which is wrapped or mirrored back."""
    if index < 0.0:
        index = index + axis.size if axis.periodic else axis.low_mirror - index
    elif index >= axis.size:
        index = index - axis.size if axis.periodic else axis.high_mirror - index
    return int(axis.stride * index)


@outline
def _copy_at_edge(model: Struct, table: Row, corner: Row, near: Row, cvs: int, order: int) -> None:
    """Copy the entries around a site at the grid's edge to `near`, as lines of four numbers."""
    for point in range(1 << 2 * cvs):
        offset, rest = 0, point
        for k in range(cvs - 1, -1, -1):
            offset += _folded(nth(model.axis0, k), corner[k] + (rest & order - 1))
            rest >>= 2
        near[point] = table[offset]


@inline
def _first_cell(model: Struct, corner: Row, cvs: int, order: int) -> Real:
    """The cell of `corner`, or −1 if some of the `order` points from there on are off the grid."""
    cell = at_edge = -0.0
    for k in range(cvs):
        axis = nth(model.axis0, k)
        cell = fma(axis.stride, corner[k], cell) if k < cvs - 1 else cell + corner[k]
        at_edge = where((corner[k] < 0.0) | (corner[k] > axis.size - order), 1.0, at_edge)
    return where(at_edge == 0.0, cell, -1.0)


@inline
def _set_weights(t: Real, order: int, weights: Row, slopes: Row) -> None:
    """Set the interpolation weights of `order` points, and their derivatives by `t`.

    `t` is the place between the two middle points, from 0 to 1. Two points give a line, and four
    give the cubic of Catmull and Rom.
    """
    s = 1.0 - t
    if order == 2:
        weights[0], weights[1], slopes[0], slopes[1] = s, t, -1.0, 1.0
    else:
        dip = -0.5 * s * t
        weights[0], weights[3] = dip * s, dip * t
        weights[1], weights[2] = fma(dip, fma(3.0, t, -2.0), s), fma(dip, fma(3.0, s, -2.0), t)
        slopes[0], slopes[3] = s * fma(1.5, t, -0.5), t * fma(-1.5, s, 0.5)
        slopes[1], slopes[2] = t * fma(4.5, t, -5.0), s * fma(-4.5, s, 5.0)


@inline
def _sum_lines(
    near: Row, strides: tuple[int, int], weights: Row, sums: Row, cvs: int, order: int, least: float
) -> None:
    """Interpolate one lane's table along all axes but the last, four entries at a time.

    `sums` gets the line through the site, and that line's slopes along those axes. Entries below
    `least` count as `least`. The sums start at −0 because the compiler then drops an addition.
    """
    value = across = upward = -0.0
    for i in range(order if cvs > 2 else 1):
        plane = plane_across = -0.0
        for j in range(order if cvs > 1 else 1):
            line = widen(near, 4)[i * strides[0] + j * strides[1]]
            line = larger(least, line) if least > -math.inf else line
            plane = fma(weights[8 + j] if cvs > 1 else 1.0, line, plane)
            plane_across = fma(weights[12 + j], line, plane_across)
        weight = weights[16 + i] if cvs > 2 else 1.0
        value, across = fma(weight, plane, value), fma(weight, plane_across, across)
        upward = fma(weights[20 + i], plane, upward)
    out = widen(sums, 4)
    out[0] = value
    if cvs > 1:
        out[_SUM] = across
    if cvs > 2:
        out[2 * _SUM] = upward


@inline
def _along(weights: Row, line: tuple[Real, ...], order: int) -> Real:
    """Interpolate a line along the last axis."""
    first = fma(weights[1], line[1], weights[0] * line[0])
    return first + fma(weights[3], line[3], weights[2] * line[2]) if order > 2 else first


@inline
def _sum_lanes(
    bias: BiasView, corner: Row, weights: Row, sums: Row, cvs: int, order: int, with_floor: bool
) -> None:
    """Call `_sum_lines` for each lane. `corner` has the first point on each axis, then its cell."""
    model, stride, spare = bias.model, table_stride(bias, corner), scratch(bias.model, 64)
    on_grid = int(model.axis0.stride), int(nth(model.axis0, max(cvs - 2, 0)).stride)
    for k in range(lane_count(corner)):
        table, cell = nth(bias.table, k * stride), int(lane(corner, k)[3])
        near, strides = nth(table, cell), on_grid
        if cell < 0:
            _copy_at_edge(model, table, lane(corner, k), spare, cvs, order)
            near, strides = spare, (16, 4)
        least = lowest_log_theta(one_lane(bias, k if stride else 0)) if with_floor else -math.inf
        _sum_lines(near, strides, lane(weights, k), nth(sums, 4 * k), cvs, order, least)


@inline
def _interpolate(
    bias: BiasView, site: Struct, cvs: int, forces: bool, order: int, with_floor: bool
) -> Real:
    """Set the site's bias and slopes from `order` points along each axis. Return its ln θ̃."""
    model, sums = bias.model, scratch(bias.model, _SUMS)
    corner, weights = scratch(site, 5), scratch(site, 24)
    for back in range(cvs):  # The last axis comes first: its four weights, then their slopes.
        k = cvs - 1 - back
        u = site.position[k] + (nth(model.axis0, k).to_cell - 0.5)
        corner[k] = floor(u) - (order // 2 - 1)
        _set_weights(u - floor(u), order, nth(weights, 8 * back), nth(weights, 8 * back + 4))
    corner[3], corner[4] = _first_cell(model, corner, cvs, order), 0.0
    cell, zeros = corner[3], corner[4]
    if cvs == 1 and lane_count(site) > 1 and not with_floor and not any_of(cell < 0.0):
        line = gather_four(bias.table, table_stride(bias, site), cell)
    else:
        _sum_lanes(bias, corner, weights, sums, cvs, order, with_floor)
        line = gather_four(sums, 4, zeros)
    value = _along(weights, line, order)
    for k in range(cvs if forces else 0):
        if k == cvs - 1:
            slope = _along(nth(weights, 4), line, order)
        else:
            slope = _along(weights, gather_four(nth(sums, (cvs - 1 - k) * _SUM), 4, zeros), order)
        site.slope[k] = nth(model.axis0, k).slope_unit * slope
    site.bias = equations.bias_of_log_theta(value, model.a, model.kT)
    return value


@inline
def read_linear(program: Program, bias: BiasView, site: Struct, forces: bool) -> None:
    """Read equal strata by linear interpolation between their centres. Past the last it is flat."""
    _interpolate(bias, site, program.TABLE_CVS, forces, 2, True)
    site.log_theta = gather(bias.table, table_stride(bias, site), site.cell)


@inline
def read_linear_anywhere(program: Program, bias: BiasView, site: Struct, forces: bool) -> None:
    """`read_linear` for strata of any widths, and for any ρ. It adds up the corners one by one."""
    model, cvs, stride = bias.model, program.TABLE_CVS, table_stride(bias, site)
    brackets, weights = scratch(site, 9), scratch(site, 3)
    program.bracket(model, site, bias.numbers, brackets)
    site.bias = 0.0
    for k in range(cvs if forces else 0):
        site.slope[k] = 0.0
    for corner in range(1 << cvs):  # Bit k says whether the corner is above the site along CV k.
        cell, weight = 0.0, 1.0
        for k in range(cvs):
            axis, is_above, share = nth(model.axis0, k), corner >> k & 1, brackets[3 * k + 1]
            index = brackets[3 * k] + is_above
            index = where(index < 0.0, axis.size - 1.0 - axis.past_end, index)
            cell += axis.stride * where(index < axis.size, index, axis.past_end)
            weights[k] = share if is_above else 1.0 - share
            weight *= weights[k]
        value = program.stratum_bias(program, bias, gather(bias.table, stride, cell))
        site.bias += weight * value
        for k in range(cvs if forces else 0):
            slope = value * brackets[3 * k + 2] * (1.0 if corner >> k & 1 else -1.0)
            for other in range(cvs):
                slope *= 1.0 if other == k else weights[other]
            site.slope[k] += slope
    site.log_theta = gather(bias.table, stride, site.cell)


@inline
def read_cubic(program: Program, bias: BiasView, site: Struct, forces: bool) -> None:
    """Read the grid of hills. The slope is continuous, and is zero at a bound."""
    site.log_theta = _interpolate(bias, site, program.TABLE_CVS, forces, 4, False)


@inline
def read_cubic_floored(program: Program, bias: BiasView, site: Struct, forces: bool) -> None:
    """`read_cubic` where ρ has a floor. The floor raises the bias, but not ``log_theta``."""
    read_cubic(program, bias, site, False)
    _interpolate(bias, site, program.TABLE_CVS, forces, 4, True)
