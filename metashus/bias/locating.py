"""Finds where a walker is on the grid, for each kind of axis.

`add_locating` writes a program's ``locate``, which calls one compiled function for each CV. Equal
bins need only a multiplication. Edges and labels need a search, and a *lookup* makes that take
constant time: the range is cut into equal buckets, and each bucket knows the first cell that it
touches. A binary search then covers only the edges within one bucket (Chen and Asau, 1974).
"""

import math
from typing import Any

import numpy as np

from metashus.base.grid import Axis, Grid
from metashus.base.uneven_axes import EdgeAxis, LabelAxis
from metashus.jit.cells import gather
from metashus.jit.lanes import Mask, Real, fabs, floor, inline, where
from metashus.jit.memory import Layout, Row, Struct, bind, nth
from metashus.jit.source import Source
from metashus.jit.vmath import larger, smaller

#: With this many buckets for each stratum, a bucket seldom holds more than one edge.
_BUCKETS_PER_CELL = 4
#: A lookup starts with these numbers. The last three say where its tables start.
_HEADER = Layout(
    "origin", "scale", "last_bucket", "first_jump", "tolerance", "cells", "edges", "points"
)


def points_with_ends(axis: Axis) -> np.ndarray:
    """Return the points, and one more at each end: a periodic image, or else a mirror image."""
    points, (low, high) = axis.points, axis.edges[[0, -1]]
    if axis.periodic:
        return np.r_[points[-1] - (high - low), points, points[0] + (high - low)]
    return np.r_[2 * low - points[0], points, 2 * high - points[-1]]


def _lookup(axis: Axis) -> np.ndarray:
    """Return the numbers from which compiled code finds a cell of an uneven axis."""
    edges, buckets = axis.edges, _BUCKETS_PER_CELL * axis.size
    scale = buckets / (edges[-1] - edges[0])
    bucket_of_edge = np.minimum(np.floor((edges[1:-1] - edges[0]) * scale), buckets - 1)
    first_cells = np.searchsorted(bucket_of_edge, np.arange(buckets + 1))
    reach = 2 ** int(np.diff(first_cells).max()).bit_length()
    # No value is at or above NaN, so the search never passes the last cell.
    lower_edges = np.r_[edges[:-1], np.full(reach, math.nan)]
    tables = [first_cells, lower_edges, points_with_ends(axis)]
    starts = np.cumsum([_HEADER.size, *map(len, tables[:-1])])
    tolerance = axis.tolerance if isinstance(axis, LabelAxis) else 0.0
    return np.concatenate([[edges[0], scale, buckets - 1, reach // 2, tolerance], starts, *tables])


@inline
def _offset(axis: Struct, value: Real) -> Real:
    """The distance from the lower bound, wrapped into one period if the axis is periodic."""
    offset = value - axis.low
    return offset - axis.width * floor(offset / axis.width) if axis.periodic else offset


@inline
def _wrapped(axis: Struct, value: Real) -> Real:
    return axis.low + _offset(axis, value) if axis.periodic else value


@inline
def _is_inside(axis: Struct, value: Real) -> Mask:
    return (value >= axis.low) & (value <= axis.high)


@inline
def _search(lookup: Row, value: Real) -> Real:
    """The cell of a value. NaN, or a value out of bounds, gets the cell at an end."""
    header = bind(lookup, _HEADER)
    bucket = smaller(larger((value - header.origin) * header.scale, 0.0), header.last_bucket)
    cell, jump = gather(nth(lookup, int(header.cells)), 0, floor(bucket)), header.first_jump
    while jump >= 1.0:
        ahead = cell + jump
        cell = where(value >= gather(nth(lookup, int(header.edges)), 0, ahead), ahead, cell)
        jump *= 0.5
    return cell


@inline
def _point(lookup: Row, index: Real) -> Real:
    """The centre or the label of a cell. The `index` may be one beyond either end."""
    return gather(nth(lookup, int(bind(lookup, _HEADER).points)), 0, index + 1.0)


@inline
def locate_in_bins(axis: Struct, site: Struct, k: int, lookup: Row) -> Real:
    """Return the cell along equal bins, and set the site's position in grid intervals."""
    value = site.value[k]
    if not axis.periodic:
        site.inside = where(_is_inside(axis, value), site.inside, 0.0)
    position = smaller(larger(_offset(axis, value) * axis.resolution, 0.0), axis.bins)
    site.position[k], index = position, floor(position + axis.to_cell)
    return where(index < axis.size, index, axis.past_end)


@inline
def locate_between_edges(axis: Struct, site: Struct, k: int, lookup: Row) -> Real:
    """Return the cell along given edges. The site's position is that cell."""
    if not axis.periodic:
        site.inside = where(_is_inside(axis, site.value[k]), site.inside, 0.0)
    site.position[k] = cell = _search(lookup, _wrapped(axis, site.value[k]))
    return cell


@inline
def locate_among_labels(axis: Struct, site: Struct, k: int, lookup: Row) -> Real:
    """Return the cell of a label. A value that is not listed becomes NaN, which stops the run."""
    cell = _search(lookup, site.value[k])
    label = _point(lookup, cell)
    is_listed = fabs(site.value[k] - label) <= bind(lookup, _HEADER).tolerance
    site.value[k] = where(is_listed, label, math.nan)
    return cell


@inline
def bracket_in_bins(axis: Struct, site: Struct, k: int, lookup: Row) -> tuple[Real, Real, Real]:
    """Return the centre below the site, the share of the way to the next, and its slope."""
    between = site.position[k] - 0.5
    below = floor(between)
    return below, between - below, axis.resolution


@inline
def bracket_between_edges(
    axis: Struct, site: Struct, k: int, lookup: Row
) -> tuple[Real, Real, Real]:
    """The same as `bracket_in_bins`, for strata of unequal widths."""
    value, cell = _wrapped(axis, site.value[k]), site.position[k]
    below = where(value < _point(lookup, cell), cell - 1.0, cell)
    left = _point(lookup, below)
    slope = 1.0 / (_point(lookup, below + 1.0) - left)
    return below, smaller(larger((value - left) * slope, 0.0), 1.0), slope


_LOCATE = {Axis: locate_in_bins, EdgeAxis: locate_between_edges, LabelAxis: locate_among_labels}
_BRACKET = {Axis: bracket_in_bins, EdgeAxis: bracket_between_edges}


def lookup_numbers(source: Source, axis: Axis) -> dict[str, int]:
    """Store an axis's lookup in `source`. Return the numbers that tell compiled code of it."""
    start = 0 if axis.is_uniform else source.store(_lookup(axis))
    return {"lookup": start, "kind": list(_LOCATE).index(type(axis))}


def _call_for_axis(source: Source, functions: dict[type[Axis], Any], grid: Grid, k: int) -> str:
    """Return code that calls the one of `functions` that suits axis `k` of a table of the grid.

    The tables of a parallel bias share this code, so it chooses at run time if their axes differ.
    """
    kinds, code = {type(table.grid.axes[k]) for table in grid.tables}, ""
    arguments = f"(model.axis{k}, site, {k}, nth(numbers, int(model.axis{k}.lookup)))"
    for number, kind in enumerate(_LOCATE):
        if kind in kinds:
            call = source.use(functions[kind]) + arguments
            code = f"({call} if model.axis{k}.kind == {number} else {code})" if code else call
    return code


def add_locating(source: Source, grid: Grid, with_brackets: bool, name: str) -> None:
    """Define ``name(model, site, numbers)``, which sets the cell of a site on one table.

    It also sets whether the site is inside. `with_brackets` defines ``bracket(model, site, numbers,
    out)`` too, which writes the three results of `bracket_in_bins` for each CV to the row ``out``.
    """
    locating, bracketing = ["site.inside, cell = 1.0, 0.0"], []
    for k in range(len(grid.tables[0].grid.axes)):
        call = _call_for_axis(source, _LOCATE, grid, k)
        locating.append(f"cell += model.axis{k}.stride * {call}")
        if with_brackets:
            results = ", ".join(f"out[{3 * k + j}]" for j in range(3))
            bracketing.append(f"{results} = {_call_for_axis(source, _BRACKET, grid, k)}")
    source.define("model, site, numbers", [*locating, "site.cell = cell"], name)
    if with_brackets:
        source.define("model, site, numbers, out", bracketing, "bracket")
