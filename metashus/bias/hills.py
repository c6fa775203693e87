"""A deposit that is a Gaussian hill, with its images in the bounds and across the seams."""

import math

from metashus.base.gaussian import REACH, SHIFT, STRETCH
from metashus.bias.state import PADDING, Bias, one_lane, recompute_sums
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

#: A hill may cover this many points along an axis.
MAX_SPAN = 2040
_ROW = MAX_SPAN + 2 * PADDING
_ROWS = 3 * _ROW
#: Past this rise of a level, the sums are computed afresh and not updated.
_LARGE_GAIN = 100.0
#: Up to this rise, the series in `_rise_of_term` holds to 2 parts in 10^10.
_GENTLE_GAIN = 1.2
#: The points that wait to enter the sums, at most, and the doubles of each row that holds them.
_WAITING = 2048
_QUEUE = _WAITING + _ROW + WIDTH
_QUEUES = 3 * _QUEUE


@inline
def damped(model: Struct, growth: Real) -> Real:
    """Δ, or height + aT·ln(1 + (Δ − height)/aT) for Δ above `height`, all in units of aT.

    On a first visit to a region an accelerated hill would otherwise be hundreds of kT high.
    """
    tall = growth > model.first_gain
    if any_of(tall):
        growth = where(
            tall, model.first_gain + log1p(larger(growth - model.first_gain, 0.0)), growth
        )
    return growth


@inline
def hill_gain(model: Struct, log_growth: Real) -> Real:
    """The height of a hill, in levels."""
    far = larger(log_growth - 600.0, 0.0)
    return damped(model, exp(log_growth - far)) + far


@inline
def _image(axis: Struct, position: float, which: int) -> float:
    """The hill's centre in grid intervals for 0, and its images below and above for 1 and 2."""
    if which == 0:
        return position
    if axis.periodic:
        return position - axis.bins if which == 1 else position + axis.bins
    return -position if which == 1 else 2.0 * axis.bins - position


@inline
def _rise_of_term(before: Real, rise: Real, gentle: bool) -> Real:
    """exp(before + rise) − exp(before). For a `gentle` rise, by the series of 2·sinh(rise/2)."""
    if not gentle:
        return exp(before + rise) - exp(before)
    z = rise * rise
    series = fma(fma(fma(fma(z, 1 / 92897280, 1 / 322560), z, 1 / 1920), z, 1 / 24), z, 1.0)
    return quick_exp(fma(0.5, rise, before)) * (rise * series)


@inline
def _enter(state: Struct, rest: float, queue: Row, count: int, gentle: bool) -> None:
    log_sum, log_flat, added, added_flat = state.log_sum, state.log_flat, 0.0, 0.0
    for start in range(0, count, WIDTH):
        rise = queue[start]
        added += _rise_of_term(queue[_QUEUE + start] - log_sum, rise, gentle)
        added_flat += _rise_of_term(queue[2 * _QUEUE + start] - log_flat, rest * rise, gentle)
    state.log_sum = log_sum + log1p(total(added))
    state.log_flat = log_flat + log1p(total(added_flat))


@outline
def _enter_sums(bias: Bias, queue: Row, count: int, gentle: bool) -> None:
    """Update both sums. The rows of `queue` hold the rises, and each sum's terms before them."""
    wide, rest = widen(queue, WIDTH), 1.0 - bias.model.a
    wide[count], wide[_QUEUE + count], wide[2 * _QUEUE + count] = 0.0, -math.inf, -math.inf
    if gentle:  # Each of the two loops is then compiled without a branch.
        _enter(bias.state, rest, wide, count, True)
    else:
        _enter(bias.state, rest, wide, count, False)


@inline
def _fill_bells(model: Struct, box: Row, cvs: int, squares: Row, bells: Row) -> None:
    """Set z² and exp(−z²/2) at the points of the `box` along each axis. Past it, the bell is 0."""
    for k in range(cvs):
        narrowness = 1.0 / nth(model.axis0, k).sigma
        for start in range(0, int(box[6 + k]) + PADDING, PADDING):
            offset = start + lane_numbers(PADDING)
            z = (offset + (box[3 + k] - box[k])) * narrowness
            widen(squares, PADDING)[k * _ROW + start] = z * z
            bell = where(offset < box[6 + k], exp(-0.5 * z * z), 0.0)
            widen(bells, PADDING)[k * _ROW + start] = bell


@inline
def _add_image(bias: Bias, box: Row, cvs: int, gain: float, log_rate: float) -> None:
    """Add one hill. `box` has its centre, first point and number of points along each axis."""
    model, levels = bias.model, bias.table
    squares, bells, chords = scratch(levels, _ROWS), scratch(levels, _ROWS), scratch(levels, _ROWS)
    _fill_bells(model, box, cvs, squares, bells)
    queue, count, rest = scratch(levels, _QUEUES), 0, 1.0 - model.a
    shifts, pointwise = int(model.shift), model.pointwise > 0.0
    gentle = gain < _GENTLE_GAIN and not pointwise
    last, middle = cvs - 1, max(cvs - 2, 0)
    along, queued = widen(nth(bells, last * _ROW), PADDING), widen(queue, PADDING)
    lines, centre = int(box[6 + middle]) if cvs > 1 else 1, box[last] - box[3 + last]
    stride = int(nth(model.axis0, middle).stride) if cvs > 1 else 0
    for i in range(int(box[6]) if cvs > 2 else 1):
        corner, height, room = int(box[3 + last]) + stride * int(box[3 + middle]), STRETCH, REACH**2
        if cvs > 2:
            corner += int((box[3] + i) * model.axis0.stride)
            height, room = height * bells[i], room - squares[i]
        for j in range(0, lines, PADDING):  # Where each line enters the hill, and where it leaves.
            left = room - (widen(squares, PADDING)[middle * _ROW + j] if cvs > 1 else 0.0)
            chord = nth(model.axis0, last).sigma * sqrt(larger(left, 0.0))
            widen(chords, PADDING)[j] = larger(centre - chord + 1.0, 0.0)
            widen(chords, PADDING)[_ROW + j] = smaller(centre + chord + 1.0, box[6 + last])
        for j in range(lines):
            line, stop = widen(nth(levels, corner + j * stride), PADDING), int(chords[_ROW + j])
            bell = height * bells[middle * _ROW + j] if cvs > 1 else height
            for start in range(int(chords[j]), stop, PADDING):
                kernel, old = larger(fma(bell, along[start], SHIFT), 0.0), line[start]
                rise = kernel * (hill_gain(model, log_rate - rest * old) if pointwise else gain)
                line[start] = old + rise
                shift = line[start + shifts] if shifts else 0.0
                queued[count], queued[_QUEUE + count] = rise, old - shift
                queued[2 * _QUEUE + count] = fma(rest, old, -shift)
                count += min(stop - start, PADDING)
            if count > _WAITING:
                _enter_sums(bias, queue, count, gentle)
                count = 0
    _enter_sums(bias, queue, count, gentle)


@outline
def _add_hill(bias: Bias, site: Struct, log_growth: float, cvs: int, hills: Row) -> None:
    model, state = bias.model, bias.state
    gain = hill_gain(model, log_growth)
    log_rate = log_growth + (1.0 - model.a) * site.level
    state.height = model.scale * gain
    box = scratch(site, 9)
    for images in range(3**cvs):
        touches, listed = True, hills[0] >= 0.0
        for k in range(cvs):
            axis = nth(model.axis0, k)
            images, which = divmod(images, 3)
            box[k] = _image(axis, site.position[k], which)
            box[3 + k] = max(math.ceil(box[k] - REACH * axis.sigma), 0.0)
            box[6 + k] = min(math.floor(box[k] + REACH * axis.sigma) + 1.0, axis.size) - box[3 + k]
            touches &= box[6 + k] > 0.0
            listed &= which == 0 or not axis.periodic
        if touches:
            _add_image(bias, box, cvs, gain, log_rate)
        if touches and listed:
            entry = nth(hills, 1 + int(hills[0]) * (cvs + 2))
            entry[0], entry[1 + cvs] = state.steps, state.height
            for k in range(cvs):
                entry[1 + k] = nth(model.axis0, k).low + box[k] / nth(model.axis0, k).resolution
            hills[0] += 1.0
    if (hill_gain(model, log_rate) if model.pointwise else gain) > _LARGE_GAIN:
        recompute_sums(bias)


@inline
def deposit_hill(
    bias: Bias, site: Struct, log_growth: Real, due: Mask, cvs: int, hills: Row
) -> None:
    """V_bias ← V_bias + Δ·kernel, with Δ = a·kT·exp(`log_growth`), in the lanes that are `due`.

    ``hills[0]`` counts the rows (step, centre, height) that follow it, one for each hill and mirror
    image. It is −1 when no list is kept.
    """
    wanted = scratch(site, 2)
    wanted[0], wanted[1] = where(due, 1.0, 0.0), log_growth
    for k in range(lane_count(site)):
        if lane(wanted, k)[0]:
            _add_hill(one_lane(bias, k), lane(site, k), lane(wanted, k)[1], cvs, hills)
