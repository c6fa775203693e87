"""Builds the OpenMM force that applies the bias, the walls and the restraints to a walker.

OpenMM's spline tables are slow to update, cannot mix periodic and other axes, and drop to zero
beyond their range. So the table here is a plain list, and the energy expression interpolates it
exactly as `metashus.bias.reading` does. The bias that OpenMM applies is then the same as the bias
in the statistical weights, and its energy never has to be read back from OpenMM.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm

from metashus.base.grid import Axis
from metashus.bias.locating import points_with_ends
from metashus.bias.model import BiasModel
from metashus.fields.restrained import Well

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
#: bounds. They are periodic copies, or mirror images in the bound if the axis is not periodic.
_GHOSTS = (1, 3)


def _restraint_expression(value: str, well: Well) -> str:
    """Return the energy of a harmonic well on `value`, as in `metashus.fields.restrained`."""
    stiffness, low, high, period = well
    if period:
        value = f"({value} - {period!r}*floor(({value} - ({(low + high) / 2!r}))/{period!r} + 0.5))"
    nearest = value if math.isinf(low) else f"max({low!r}, {value})"
    nearest = nearest if math.isinf(high) else f"min({high!r}, {nearest})"
    return f"{stiffness / 2!r}*({value} - {nearest})^2"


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


def _energy_expression(model: BiasModel, restraints: Sequence[tuple[int, Well]]) -> str:
    """Return OpenMM's expression for the sum of the bias, the walls and the restraints.

    For axis k, ``uk`` is the position in grid intervals from the first grid point. ``corner`` is
    the flat index of the grid cell.
    """
    axes, weights = model.grid.axes, _CUBIC if model.is_cubic else _LINEAR
    strides = [math.prod(a.size + sum(_GHOSTS) for a in axes[k + 1 :]) for k in range(len(axes))]

    def interpolated(k: int, offset: int) -> str:
        """Return the table interpolated along the axes from `k` on, at ``corner + offset``."""
        if k == len(axes):
            return f"table(corner + {offset})"
        terms = (
            f"{w.format(k)}*{interpolated(k + 1, offset + m * strides[k])}"
            for m, w in enumerate(weights)
        )
        return f"({' + '.join(terms)})"

    first = _GHOSTS[0] + 1 - len(weights) // 2
    terms = [interpolated(0, first * sum(strides)) if model.rule.a else "0"]
    definitions = ["corner = " + " + ".join(f"{s}*floor(u{k})" for k, s in enumerate(strides))]
    for k, (axis, stiffness) in enumerate(zip(axes, model.walls, strict=True)):
        definitions += [f"s{k} = 1 - t{k}", f"t{k} = u{k} - floor(u{k})"]
        definitions += _place_in_bins(axis, k) if axis.is_uniform else _place_between_edges(axis, k)
        if stiffness:
            terms.append(_restraint_expression(f"cv{k}", Well(stiffness, axis.low, axis.high, 0.0)))
    terms += [_restraint_expression(f"cv{k}", well) for k, well in restraints]
    return "; ".join([" + ".join(terms), *definitions])


class BiasForce:
    """Holds the ``CustomCVForce`` for V_bias, the CVs' walls and the restraints, as `force`.

    `variables` are the forces that compute the CVs and the other restrained quantities. Each of the
    `restraints` is an index into `variables` and a harmonic well.
    """

    def __init__(
        self,
        model: BiasModel,
        variables: Sequence[openmm.Force],
        restraints: Sequence[tuple[int, Well]] = (),
    ) -> None:
        self._model, grid = model, model.grid
        cells = np.arange(grid.size).reshape(grid.shape)
        for k, axis in enumerate(grid.axes):
            mode: Any = "wrap" if axis.periodic else "reflect" if axis.nodes else "symmetric"
            cells = cells.take(np.pad(np.arange(axis.size), _GHOSTS, mode), axis=k)
        self._cells = cells.ravel()
        self._table = openmm.Discrete1DFunction(np.zeros(cells.size))
        self.force = openmm.CustomCVForce(_energy_expression(model, restraints))
        self.force.setName("metashus bias")
        self.force.addTabulatedFunction("table", self._table)
        for k, axis in enumerate(grid.axes):
            if not axis.is_uniform:
                points = openmm.Discrete1DFunction(_search_table(axis))
                self.force.addTabulatedFunction(f"points{k}", points)
        for k, variable in enumerate(variables):
            self.force.addCollectiveVariable(f"cv{k}", variable)

    def update(self, log_theta: np.ndarray, context: openmm.Context) -> None:
        """Compute V_bias from the values of ln θ on the grid, and load it into `context`."""
        self._table.setFunctionParameters(self._model.bias(log_theta).take(self._cells))
        self.force.updateParametersInContext(context)
