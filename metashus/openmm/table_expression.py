"""Writes the OpenMM expression that reads one table of a bias, and lays out the table for it.

OpenMM's spline tables are slow to update, cannot mix periodic and other axes, and drop to zero
beyond their range. So the table here is a plain list, and the expression interpolates it exactly as
`metashus.bias.reading` does. The bias that OpenMM applies is then the same as the bias in the
statistical weights, and its energy never has to be read back from OpenMM.

The expressions call CV number k ``cvk``.
"""

import math

import numpy as np
import openmm

from metashus.base.grid import Axis, Table
from metashus.bias.locating import points_with_ends

#: The interpolation weights of 2 or 4 neighbouring grid points along axis {0}. Here t is the
#: position between the two nearest points, from 0 to 1, and s = 1 − t. The cubic is Catmull–Rom.
_LINEAR = ("s{0}", "t{0}")
_CUBIC = (
    "(-0.5*t{0}*s{0}*s{0})",
    "(s{0}*(1 + t{0}*(1 - 1.5*t{0})))",
    "(t{0}*(1 + s{0}*(1 - 1.5*s{0})))",
    "(-0.5*s{0}*t{0}*t{0})",
)
#: The numbers of ghost points before and after each axis, which let the interpolation reach the
#: bounds.
_GHOSTS = (1, 3)


def _place_in_bins(axis: Axis, k: int) -> list[str]:
    """Return the definitions that give ``uk`` on equal bins.

    ``vk`` is not yet wrapped or clipped.
    """
    bounded = f"min({axis.bins}, max(0, v{k}))"
    if axis.periodic:
        bounded = f"v{k} - {axis.bins}*floor(v{k}/{axis.bins})"
    return [
        f"u{k} = {bounded}" if axis.nodes else f"u{k} = {bounded} - 0.5",
        f"v{k} = (cv{k} - ({axis.low!r}))*{axis.resolution!r}",
    ]


def _place_between_edges(axis: Axis, k: int) -> list[str]:
    """Return the definitions that give ``uk`` on uneven strata, by a binary search.

    ``pointsk`` is the table of `_search_table`, and ``jk_0`` is the last of its points below
    ``vk``.
    """
    low, high = axis.edges[[0, -1]].tolist()
    value = f"min({high!r}, max({low!r}, cv{k}))"
    if axis.periodic:
        value = f"cv{k} - {high - low!r}*floor((cv{k} - ({low!r}))/{high - low!r})"
    below, above = f"points{k}(j{k}_0)", f"points{k}(j{k}_0 + 1)"
    definitions = [f"u{k} = j{k}_0 - 1 + (v{k} - {below})/({above} - {below})"]
    depth = axis.size.bit_length()
    for level in range(depth):
        known, jump = f"j{k}_{level + 1}", 2**level
        ahead = f"step(v{k} - points{k}({known} + {jump}))"
        definitions.append(f"j{k}_{level} = {known} + {jump}*{ahead}")
    return [*definitions, f"j{k}_{depth} = 0", f"v{k} = {value}"]


def _search_table(axis: Axis) -> np.ndarray:
    """Return the centres with one more at each end. The last is repeated to pad the search."""
    return np.pad(points_with_ends(axis), (0, axis.size), "edge")


def padded_cells(table: Table) -> np.ndarray:
    """Return which cell of the bias each entry of OpenMM's list holds, ghost points included."""
    cells = np.arange(table.cells.start, table.cells.stop).reshape(table.grid.shape)
    for k, axis in enumerate(table.grid.axes):
        cells = cells.take(axis.padded_cells(*_GHOSTS), axis=k)
    return cells.ravel()


def add_search_tables(force: openmm.CustomCVForce, table: Table) -> None:
    """Give `force` the points of each uneven axis of a table."""
    for k, axis in enumerate(table.grid.axes, table.cvs.start):
        if not axis.is_uniform:
            force.addTabulatedFunction(f"points{k}", openmm.Discrete1DFunction(_search_table(axis)))


def table_expression(table: Table, start: int, is_cubic: bool) -> tuple[str, list[str]]:
    """Return the interpolated value of a table, and the definitions that it needs.

    The `padded_cells` begin at entry `start` of the list ``table``. For CV k, ``uk`` is the
    position in grid intervals from the first grid point.
    """
    axes, weights = (
        dict(enumerate(table.grid.axes, table.cvs.start)),
        _CUBIC if is_cubic else _LINEAR,
    )
    strides = {k: math.prod(axes[j].size + sum(_GHOSTS) for j in axes if j > k) for k in axes}
    corner = f"corner{table.cvs.start}"

    def interpolated(k: int, offset: int) -> str:
        """Return the table interpolated along the CVs from `k` on, at `offset` from the corner."""
        if k not in axes:
            return f"table({corner} + {offset})"
        terms = (
            f"{w.format(k)}*{interpolated(k + 1, offset + m * strides[k])}"
            for m, w in enumerate(weights)
        )
        return f"({' + '.join(terms)})"

    definitions = [f"{corner} = " + " + ".join(f"{s}*floor(u{k})" for k, s in strides.items())]
    for k, axis in axes.items():
        definitions += [f"s{k} = 1 - t{k}", f"t{k} = u{k} - floor(u{k})"]
        definitions += _place_in_bins(axis, k) if axis.is_uniform else _place_between_edges(axis, k)
    first = _GHOSTS[0] + 1 - len(weights) // 2
    return interpolated(table.cvs.start, start + first * sum(strides.values())), definitions
