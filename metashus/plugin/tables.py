"""Describes the tables of a bias to the action, which knows no kinds of axis and no methods.

Along each axis the action finds the two *knots* around a value, and reads one, two or four entries
from there on. Near a bound, the offsets of those entries are wrapped or mirrored here. So the
action interpolates exactly as `metashus.bias.reading` does.
"""

import math
from typing import Any

import numpy as np

from metashus import equations
from metashus.base.grid import Axis
from metashus.base.logs import log_normalised
from metashus.bias.bias import BiasState
from metashus.bias.locating import points_with_ends
from metashus.bias.model import BiasModel
from metashus.plugin.messages import as_list


def _order(model: BiasModel) -> int:
    """Return the number of entries that are read along each axis."""
    return 4 if model.is_cubic else 2 if model.needs_forces else 1


def _axis_layout(axis: Axis, order: int, stride: int, start: int) -> list[Any]:
    """Return the range and the period of an axis, its knots, and the offsets of its entries."""
    low, high = (axis.low, axis.high) if axis.is_uniform else axis.edges[[0, -1]]
    if axis.nodes:
        knots = np.linspace(low, high, axis.bins + 1)
    else:
        knots = axis.edges if order == 1 else points_with_ends(axis)
    cells = axis.padded_cells(min(order - 1, 1), order)
    return [
        [low, high, (high - low) * axis.periodic],
        as_list(knots),
        as_list(start + stride * cells),
    ]


def layout(model: BiasModel, energy_unit: float) -> list[Any]:
    """Return what stays the same: kT, each argument's wall, and the axes of each table.

    `energy_unit` is PLUMED's, in ours.
    """
    grid, order = model.grid, _order(model)
    walls = [(k / energy_unit, a.low, a.high) for k, a in zip(model.walls, grid.axes, strict=True)]
    parts = [[model.setup.kT / energy_unit], as_list(np.ravel(walls)), [len(grid.tables)]]
    for table in grid.tables:
        parts.append([order, len(table.grid.axes)])
        for k, axis in enumerate(table.grid.axes):
            stride, start = math.prod(table.grid.shape[k + 1 :]), 0 if k else table.cells.start
            parts += [[table.cvs.start + k], *_axis_layout(axis, order, stride, start)]
    return parts


def entries(bias: BiasState, energy_unit: float) -> list[Any]:
    """Return what changes: c(t), and the entries of all tables."""
    model, log_theta = bias.model, bias.table_of("log_theta")
    log_sum, log_biased_sum = bias.fields["log_sum"][0], bias.fields["log_biased_sum"][0]
    if model.rule.floor:  # The running biased sum ignores the floor.
        log_biased_sum = log_normalised(log_theta - model.bias_in_kT(log_theta))[1]
    offset = equations.bias_offset(log_sum, log_biased_sum, model.setup.kT)
    return [[offset / energy_unit, log_theta.size], model.bias(log_theta).ravel() / energy_unit]
