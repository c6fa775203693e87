"""Sums over the pairs of particles within a cut-off, with a cell list.

Looking at all pairs takes a time that is quadratic in the number of particles. Here the particles
are sorted into cells that are at least as wide as the cut-off, and only neighbouring cells are
compared, so the time is linear. Pair potentials and coordination numbers use this for large
systems.

The cells are rebuilt on every call, so no state is kept between steps. After sorting, the particles
of three cells that are adjacent along x are contiguous in memory, and are processed as SIMD
vectors. The lanes therefore hold pairs, and only one replica can be handled at a time.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from metashus.fields.geometry import (
    Vector,
    add_to_point,
    dot,
    plus,
    position,
    reciprocal,
    scaled,
    shortest,
    vector,
)
from metashus.jit.allocation import allocate, release
from metashus.jit.lanes import Real, any_of, floor, inline, lane_numbers, sqrt, total, where
from metashus.jit.memory import Row, nth, scratch, widen
from metashus.jit.vmath import larger, smaller

#: With fewer pairs per particle than this, a loop over all pairs is faster than building the cells.
#: The value is empirical.
PAIRS_PER_PARTICLE = 16
#: The number of pairs in one vector. Four doubles fill an AVX2 register.
_WIDTH = 4
#: Bit flags that say whether a particle is in the first group, in the second, or in both.
_FIRST, _SECOND, _BOTH = 1, 2, 3


class _Sorted(NamedTuple):
    """The particles, sorted by cell.

    `positions` and `gradient` hold all the x components, then all y and then all z, and these three
    parts start `stride` values apart. `groups` holds the group flags of each particle.
    """

    positions: Row
    gradient: Row
    groups: Row
    stride: int


def members_of(first: Iterable[int], second: Iterable[int]) -> list[float]:
    """Return the argument `members` of `sum_near_pairs` for the pairs between two groups.

    The list holds the number of particles, and then the index and the group flags of each particle.
    """
    groups = dict.fromkeys(first, _FIRST)
    for particle in second:
        groups[particle] = groups.get(particle, 0) | _SECOND
    return [len(groups), *(number for member in groups.items() for number in member)]


@inline
def _divide_axis(numbers: Row, cutoff: float, count: int, k: int, axis: Row) -> int:
    """Return the number of cells along direction `k`, for `count` particles.

    Also set `axis` to the vector whose dot product with a position is the fractional coordinate
    along that direction. A system without a box is wrapped as if it were periodic. That only adds
    candidate pairs, which the cut-off then rejects.
    """
    # Limit the cells to about two per particle, so that a dilute system needs little memory.
    max_cells = floor((2.0 * count) ** (1.0 / numbers[0])) + 1.0
    normal = reciprocal(numbers, k)
    if not numbers[1] and k < numbers[0]:
        unit = 1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2)
        normal = scaled(1.0 / (max_cells * cutoff), unit)
    axis[0], axis[1], axis[2] = normal
    # The factor just below 1 keeps rounding from making a cell narrower than the cut-off.
    cells = smaller(floor((1.0 - 1e-9) / (cutoff * sqrt(dot(normal, normal)))), max_cells)
    # With two cells, the neighbours on both sides would be the same cell and be counted twice.
    return int(cells) if cells >= 3.0 and dot(normal, normal) > 0.0 else 1


@inline
def _cell_along(point: Vector, axis: Row, cells: int) -> float:
    """Return the cell of `point` along `axis`, as a whole float from 0 to ``cells - 1``."""
    fraction = dot(point, vector(axis, 0))
    return floor(smaller(larger((fraction - floor(fraction)) * cells, 0.0), cells - 1.0))


@inline
def _wrap(cell: float, step: int, cells: int) -> int:
    """Return ``cell + step``, wrapped into the range of `cells`. `step` is −1, 0 or 1."""
    moved = int(cell) + step
    return cells - 1 if moved < 0 else 0 if moved == cells else moved


@inline
def _load(rows: Row, stride: int, index: int) -> Vector:
    """Return vector `index` from a row whose x, y and z parts start `stride` values apart."""
    return rows[index], rows[stride + index], rows[2 * stride + index]


@inline
def _store(rows: Row, stride: int, index: int, value: Vector) -> None:
    """Write the vector that `_load` reads."""
    rows[index], rows[stride + index], rows[2 * stride + index] = value


@inline
def _sum_range(
    numbers: Row,
    forces: bool,
    term: Callable[..., Any],
    cutoff: float,
    particles: _Sorted,
    one: int,
    start: int,
    stop: int,
) -> float:
    """Sum over the pairs of the sorted particle `one` with those in ``range(start, stop)``.

    If `forces` is true, also add the gradient of each pair to ``particles.gradient``.
    """
    summed, stride, group = 0.0, particles.stride, particles.groups[one]
    for other in range(start, stop, _WIDTH):
        others = _load(widen(particles.positions, _WIDTH), stride, other)
        d = shortest(plus(others, -1.0, _load(particles.positions, stride, one)), numbers)
        r_squared = dot(d, d)
        # A pair counts unless both particles are only in the first group or only in the second.
        is_pair = widen(particles.groups, _WIDTH)[other] != (group if group != _BOTH else 0.0)
        # Lanes beyond `stop` are masked. A NaN distance counts as near, so the sum becomes NaN.
        near = is_pair & (other + lane_numbers(_WIDTH) < stop) & ~(r_squared >= cutoff * cutoff)
        if any_of(near):
            value, slope = term(numbers, r_squared)
            summed += total(where(near, value, 0.0))
            if forces:
                on_others = scaled(where(near, slope, 0.0), d)
                wide = widen(particles.gradient, _WIDTH)
                _store(wide, stride, other, plus(_load(wide, stride, other), 1.0, on_others))
                on_one = total(on_others[0]), total(on_others[1]), total(on_others[2])
                updated = plus(_load(particles.gradient, stride, one), -1.0, on_one)
                _store(particles.gradient, stride, one, updated)
    return summed


@inline
def sum_near_pairs(
    x: Row,
    gradient: Row,
    numbers: Row,
    forces: bool,
    term: Callable[..., Any],
    cutoff: float,
    members: Row,
) -> Real:
    """Return the sum of a pair term over all the pairs of `members` that are closer than `cutoff`.

    ``term(numbers, r²)`` returns the value f(r) and f′(r)/r. `members` comes from `members_of`. If
    `forces` is true, the gradient of the sum is added to `gradient`. `x` must have only one lane.
    """
    count, axes = int(members[0]), scratch(x, 9)
    nx = _divide_axis(numbers, cutoff, count, 0, axes)
    ny = _divide_axis(numbers, cutoff, count, 1, nth(axes, 3))
    nz = _divide_axis(numbers, cutoff, count, 2, nth(axes, 6))
    # The padding lets a vector load run past the last particle.
    stride = count + _WIDTH
    memory = allocate(12 * stride + nx * ny * nz + 1)
    particles = _Sorted(memory, nth(memory, 3 * stride), nth(memory, 6 * stride), stride)
    # `order` maps a sorted particle to its member. For each member, `cells` holds the flat index of
    # its cell and `cell_xyz` the three indices. `starts` holds the first particle of each cell.
    order, cells = nth(memory, 7 * stride), nth(memory, 8 * stride)
    cell_xyz, starts = nth(memory, 9 * stride), nth(memory, 12 * stride)
    # Counting sort: count the members of each cell, accumulate the counts, and place the members.
    for member in range(count):
        point = position(x, numbers, members[1 + 2 * member])
        cx, cy = _cell_along(point, axes, nx), _cell_along(point, nth(axes, 3), ny)
        cz = _cell_along(point, nth(axes, 6), nz)
        _store(cell_xyz, stride, member, (cx, cy, cz))
        cells[member] = (cz * ny + cy) * nx + cx
        starts[int(cells[member])] += 1.0
    for cell in range(nx * ny * nz):
        starts[cell + 1] += starts[cell]
    for member in range(count):
        starts[int(cells[member])] -= 1.0
        one = int(starts[int(cells[member])])
        order[one], particles.groups[one] = member, members[2 + 2 * member]
        _store(particles.positions, stride, one, position(x, numbers, members[1 + 2 * member]))
    summed = 0.0
    for one in range(count):
        own_cell = _load(cell_xyz, stride, int(order[one]))
        column = int(own_cell[0])
        # A row is a line of cells along x. Visit the particle's own row and four of the eight
        # neighbouring rows, so that each pair of rows is visited once.
        for dz, dy in ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1)):
            if (dy and ny == 1) or (dz and nz == 1):
                continue
            row = nth(starts, (_wrap(own_cell[2], dz, nz) * ny + _wrap(own_cell[1], dy, ny)) * nx)
            is_own_row = not (dz or dy)
            start = one + 1 if is_own_row else int(row[max(column - 1, 0)])
            stop = int(row[min(column + 2, nx)])
            # At the end of a row, a second pass covers the cell across the periodic boundary.
            wraps = nx > 1 and (column == nx - 1 or (column == 0 and not is_own_row))
            for _ in range(1 + wraps):
                summed += _sum_range(numbers, forces, term, cutoff, particles, one, start, stop)
                start, stop = int(row[nx - 1 - column]), int(row[nx - column])
    if forces:
        for one in range(count):
            particle = members[1 + 2 * int(order[one])]
            add_to_point(gradient, numbers, particle, 1.0, _load(particles.gradient, stride, one))
    release(memory)
    return summed
