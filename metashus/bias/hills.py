"""Compiled code that adds one Gaussian hill to the table.

A hill near a bound is added together with its mirror image in that bound, and a hill on a periodic
CV together with its periodic images. Heights here are in units of a·kT, like the table. The grid
points that a hill raises are collected in a queue, which then updates the two running sums in SIMD
vectors.
"""

import math

from metashus import equations
from metashus.base.gaussian import REACH, SHIFT, STRETCH
from metashus.bias.table import PADDING, BiasView, all_tables, one_lane, recompute_sums
from metashus.jit.lanes import (
    WIDTH,
    Mask,
    Real,
    any_of,
    fma,
    inline,
    lane_numbers,
    outline,
    sqrt,
    total,
    where,
)
from metashus.jit.memory import Row, Struct, lane, lane_count, nth, scratch, widen
from metashus.jit.vmath import exp, larger, log1p, quick_exp, smaller

#: The most grid points that a hill may cover along one axis. It sets the size of the work arrays.
MAX_SPAN = 2040
_ROW = MAX_SPAN + 2 * PADDING
_ROWS = 3 * _ROW
#: After a hill higher than this, the sums are computed from the table: an update could overflow.
_LARGE_HEIGHT = 100.0
#: A damped hill raises ln θ̃ by about its distance below the highest ln θ̃, which is at most the
#: range of F/kT. A rise beyond this, far more than any such range, shows that the hills are
#: unstable.
UNSTABLE_RISE = 1e4
#: Up to this height, the series in `_rise_of_term` is accurate to 2 parts in 10^10.
_SMALL_HEIGHT = 1.2
#: The queue is emptied when it holds more grid points than this. It has three rows.
_QUEUE_LIMIT = 2048
_QUEUE = _QUEUE_LIMIT + _ROW + WIDTH
_QUEUES = 3 * _QUEUE
#: Where a `box` holds the hill's centre, its first grid point and its number of points, per axis.
_CENTRE, _FIRST, _COUNT = 0, 3, 6


@inline
def hill_height(model: Struct, log_increment: Real) -> Real:
    """The height of a hill: G, or h + ln(1 + G − h) where G is above h = ``damp_above``.

    Without this damping, an accelerated hill in a new region could be hundreds of kT high.
    """
    overflow = larger(log_increment - 600.0, 0.0)  # exp overflows near 709.
    height = exp(log_increment - overflow)
    tall = height > model.damp_above
    if any_of(tall):
        damped = model.damp_above + log1p(larger(height - model.damp_above, 0.0))
        height = where(tall, damped, height)
    return height + overflow


@inline
def _image(axis: Struct, position: float, which: int) -> float:
    """In grid intervals: the hill's centre for `which` = 0, its lower image for 1, upper for 2."""
    if which == 0:
        return position
    if axis.periodic:
        return position - axis.bins if which == 1 else position + axis.bins
    return -position if which == 1 else 2.0 * axis.bins - position


@inline
def _rise_of_term(before: Real, rise: Real, small: bool) -> Real:
    """exp(before + rise) − exp(before). A `small` rise uses the series of 2·sinh(rise/2)."""
    if not small:
        return exp(before + rise) - exp(before)
    z = rise * rise
    series = fma(fma(fma(fma(z, 1 / 92897280, 1 / 322560), z, 1 / 1920), z, 1 / 24), z, 1.0)
    return quick_exp(fma(0.5, rise, before)) * (rise * series)


@inline
def _add_to_sums(state: Struct, mu: float, queue: Row, count: int, small: bool) -> None:
    log_sum, log_biased_sum = state.log_sum, state.log_biased_sum
    added = added_biased = 0.0
    for start in range(0, count, WIDTH):
        rise = queue[start]
        added += _rise_of_term(queue[_QUEUE + start] - log_sum, rise, small)
        added_biased += _rise_of_term(queue[2 * _QUEUE + start] - log_biased_sum, mu * rise, small)
    state.log_sum = log_sum + log1p(total(added))
    state.log_biased_sum = log_biased_sum + log1p(total(added_biased))


@outline
def _empty_queue(bias: BiasView, queue: Row, count: int, small: bool) -> None:
    """Update both sums.

    The rows of `queue` hold each point's rise, and its old term in each sum.
    """
    wide, mu = widen(queue, WIDTH), 1.0 - bias.model.a
    wide[count], wide[_QUEUE + count], wide[2 * _QUEUE + count] = 0.0, -math.inf, -math.inf
    if small:  # With a constant argument, each of the two loops is compiled without a branch.
        _add_to_sums(bias.state, mu, wide, count, True)
    else:
        _add_to_sums(bias.state, mu, wide, count, False)


@inline
def _fill_profiles(model: Struct, box: Row, cvs: int, squares: Row, profiles: Row) -> None:
    """Along each axis, set z² and exp(−z²/2), where z is the distance from the centre in σ."""
    for k in range(cvs):
        inverse_sigma = 1.0 / nth(model.axis0, k).sigma
        for start in range(0, int(box[_COUNT + k]) + PADDING, PADDING):
            offset = start + lane_numbers(PADDING)
            z = (offset + (box[_FIRST + k] - box[_CENTRE + k])) * inverse_sigma
            widen(squares, PADDING)[k * _ROW + start] = z * z
            gaussian = where(offset < box[_COUNT + k], exp(-0.5 * z * z), 0.0)
            widen(profiles, PADDING)[k * _ROW + start] = gaussian


@inline
def _add_image(bias: BiasView, box: Row, cvs: int, height: float, log_size: float) -> None:
    """Add one Gaussian to the grid points in `box`, line by line along the last axis.

    `log_size` is ln G before tempering. It is used only where each point is tempered by itself.
    """
    model, table = bias.model, bias.table
    squares, profiles, spans = scratch(table, _ROWS), scratch(table, _ROWS), scratch(table, _ROWS)
    _fill_profiles(model, box, cvs, squares, profiles)
    queue, count, mu = scratch(table, _QUEUES), 0, 1.0 - model.a
    shifts, pointwise = int(model.shift), model.pointwise > 0.0
    small = height < _SMALL_HEIGHT and not pointwise
    last, middle = cvs - 1, max(cvs - 2, 0)
    along, queued = widen(nth(profiles, last * _ROW), PADDING), widen(queue, PADDING)
    lines = int(box[_COUNT + middle]) if cvs > 1 else 1
    centre = box[_CENTRE + last] - box[_FIRST + last]
    stride = int(nth(model.axis0, middle).stride) if cvs > 1 else 0
    for i in range(int(box[_COUNT]) if cvs > 2 else 1):
        corner = int(box[_FIRST + last]) + stride * int(box[_FIRST + middle])
        plane_factor, squared_radius = STRETCH, REACH**2
        if cvs > 2:
            corner += int((box[_FIRST] + i) * model.axis0.stride)
            plane_factor, squared_radius = plane_factor * profiles[i], squared_radius - squares[i]
        for j in range(0, lines, PADDING):  # Find where each line enters the hill, and leaves it.
            left = squared_radius - (widen(squares, PADDING)[middle * _ROW + j] if cvs > 1 else 0.0)
            half = nth(model.axis0, last).sigma * sqrt(larger(left, 0.0))
            widen(spans, PADDING)[j] = larger(centre - half + 1.0, 0.0)
            widen(spans, PADDING)[_ROW + j] = smaller(centre + half + 1.0, box[_COUNT + last])
        for j in range(lines):
            line, stop = widen(nth(table, corner + j * stride), PADDING), int(spans[_ROW + j])
            factor = plane_factor * profiles[middle * _ROW + j] if cvs > 1 else plane_factor
            for start in range(int(spans[j]), stop, PADDING):
                gaussian, old = larger(fma(factor, along[start], SHIFT), 0.0), line[start]
                if pointwise:
                    rise = gaussian * hill_height(model, equations.tempered(log_size, old, mu))
                else:
                    rise = gaussian * height
                line[start] = old + rise
                shift = line[start + shifts] if shifts else 0.0
                queued[count], queued[_QUEUE + count] = rise, old - shift
                queued[2 * _QUEUE + count] = fma(mu, old, -shift)
                count += min(stop - start, PADDING)
            if count > _QUEUE_LIMIT:
                _empty_queue(bias, queue, count, small)
                count = 0
    _empty_queue(bias, queue, count, small)


@outline
def _add_hill(bias: BiasView, site: Struct, log_increment: float, cvs: int, listed: Row) -> None:
    """Add a hill and its images to the bias of one lane, and list them for the HILLS file."""
    model, state = bias.model, bias.state
    height = hill_height(model, log_increment)
    log_size = log_increment + (1.0 - model.a) * site.log_theta
    state.height = equations.bias_of_log_theta(height, model.a, model.kT)
    if height > model.damp_above + UNSTABLE_RISE and not state.unstable_at:
        state.unstable_at = state.steps
    box = scratch(site, 9)
    for images in range(3**cvs):  # Its digits in base 3 choose the image along each axis.
        touches_grid, is_listed = True, listed[0] >= 0.0
        for k in range(cvs):
            axis = nth(model.axis0, k)
            images, which = divmod(images, 3)
            centre = box[_CENTRE + k] = _image(axis, site.position[k], which)
            first = box[_FIRST + k] = max(math.ceil(centre - REACH * axis.sigma), 0.0)
            box[_COUNT + k] = min(math.floor(centre + REACH * axis.sigma) + 1.0, axis.size) - first
            touches_grid &= box[_COUNT + k] > 0.0
            is_listed &= which == 0 or not axis.periodic  # PLUMED adds periodic images itself.
        if touches_grid:
            _add_image(bias, box, cvs, height, log_size)
        if touches_grid and is_listed:
            entry = nth(listed, 1 + int(listed[0]) * (cvs + 2))
            entry[0], entry[1 + cvs] = state.steps, state.height
            for k in range(cvs):
                axis = nth(model.axis0, k)
                entry[1 + k] = axis.low + box[_CENTRE + k] / axis.resolution
            listed[0] += 1.0
    if (hill_height(model, log_size) if model.pointwise else height) > _LARGE_HEIGHT:
        recompute_sums(None, all_tables(bias))


@inline
def deposit_hill(
    bias: BiasView, site: Struct, log_increment: Real, due: Mask, cvs: int, listed: Row
) -> None:
    """Add a hill of height G = exp(`log_increment`) at the site, in the lanes that are `due`.

    ``listed[0]`` counts the rows (step, centre, height) that follow it, one for each hill and
    mirror image. It is −1 when no list is kept.
    """
    by_lane = scratch(site, 2)
    by_lane[0], by_lane[1] = where(due, 1.0, 0.0), log_increment
    for k in range(lane_count(site)):
        if lane(by_lane, k)[0]:
            _add_hill(one_lane(bias, k), lane(site, k), lane(by_lane, k)[1], cvs, listed)
