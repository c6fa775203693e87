"""Puts a bias that a user gives on the grid of a simulation.

`Static` keeps such a bias fixed, and ``initial_bias=`` starts a learning method from it. It may be
a formula, an array, or a table on another grid.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown
from metashus.base.grid import Axis, Grid, is_same_period
from metashus.base.parallel_grid import ParallelGrid
from metashus.formula.expression import Formula


@functools.singledispatch
def bias_on(source: Any, grid: Grid, share: float = 1.0) -> np.ndarray:
    """Return V_bias on `grid`. For a free energy, return the bias that removes a `share` of it.

    This function takes arrays. `metashus.results.as_bias` adds the cases of results and files.
    """
    source = units.plain("bias", source, "energy")
    if not isinstance(source, np.ndarray | list):
        raise SettingError(
            f"{shown(source)} is not a bias. Give a Run, the Hills of read_hills, the grid of "
            "read_grid, a FreeEnergy, a formula of the CVs, or an array on their grid."
        )
    values = checks.array("bias", source)
    if values.shape != grid.shape:
        raise SettingError(
            f"The bias has shape {values.shape}, but the CVs' grid has {grid.shape}. "
            "Give one value for each point of run.axes, with the axes in CV order."
        )
    return values


def _require_joint(grid: Grid) -> None:
    if isinstance(grid, ParallelGrid):
        raise SettingError(
            "A parallel bias has one table for each CV, and this bias does not. Give the Run of a "
            "parallel bias on the same CVs, or its array run.bias."
        )


@bias_on.register
def _of_formula(source: str, grid: Grid, share: float = 1.0) -> np.ndarray:
    _require_joint(grid)
    points = dict(zip(grid.names, np.ix_(*(axis.points for axis in grid.axes)), strict=True))
    try:
        values = np.broadcast_to(Formula(source)(points), grid.shape)
    except SettingError as error:
        raise SettingError(
            f"The bias is read as a formula of the CVs. {error} For a file or a folder, give "
            "ms.load(...), ms.read_hills(...) or ms.read_grid(...)."
        ) from None
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        raise SettingError(
            f"The bias {shown(source)} is {values[tuple(index)]} at {grid.place(index)}. "
            "Correct it, or narrow the bounds."
        )
    return values.copy()


def matching_axes(names: Sequence[str], grid: Grid) -> list[Axis]:
    """Return the axis of `grid` for each CV of a given bias: by name, or else by their order."""
    _require_joint(grid)
    if set(names) <= set(grid.names):
        return [grid.axes[grid.names.index(name)] for name in names]
    if len(names) == len(grid.axes) and not set(names) & set(grid.names):
        return list(grid.axes)
    raise SettingError(
        f"The bias is on {', '.join(names)}, but the CVs are {', '.join(grid.names)}. "
        "Give the CVs that it acts on the same name=."
    )


@dataclass(frozen=True, eq=False)
class Tabulated:
    """`values` on a grid of their own. Each CV has a name, its points, and may be periodic."""

    names: Sequence[str]
    points: Sequence[np.ndarray]
    periodic: Sequence[bool]
    values: np.ndarray

    @classmethod
    def of(cls, grid: Grid, values: np.ndarray) -> "Tabulated":
        """Return the table of values on one of our grids."""
        axes = grid.axes
        return cls(
            grid.names,
            [a.points for a in axes],
            [a.periodic and a.is_uniform for a in axes],
            values,
        )

    def on(self, grid: Grid) -> np.ndarray:
        """Return the values on `grid`, by linear interpolation.

        Beyond their range they are flat.
        """
        axes, values = matching_axes(self.names, grid), self.values
        for k, axis in enumerate(axes):
            points, size = self.points[k], len(self.points[k])
            spacing = points[1] - points[0] if size > 1 else 1.0
            place = np.round((axis.points - points[0]) / spacing, 9)
            if not np.allclose(np.diff(points), spacing):
                place = np.interp(axis.points, points, np.arange(size), left=-1, right=size)
            period, own = size * spacing, axis.high - axis.low
            both = self.periodic[k] and axis.periodic and size > 1
            if both and not is_same_period(period, own):
                raise SettingError(
                    f"The bias has the period {period:g} in {self.names[k]}, but the CV has "
                    f"{own:g}. Give them the same bounds and units."
                )
            if not self.periodic[k]:
                if place.max() < -0.5 or place.min() > size - 0.5:
                    raise SettingError(
                        f"The bias covers {self.names[k]} from {points[0]:g} to {points[-1]:g}, "
                        f"outside the bounds ({axis.low:g}, {axis.high:g}). Check the units."
                    )
                place = np.clip(place, 0, size - 1)
            below = np.floor(place).astype(int)
            lower, upper = (values.take(below + step, k, mode="wrap") for step in (0, 1))
            part = (place - below).reshape(-1, *(1,) * (values.ndim - k - 1))
            values = lower + part * (upper - lower)
        values = values.reshape(*values.shape, *(1,) * (len(grid.axes) - len(axes)))
        values = np.moveaxis(values, range(len(axes)), [grid.axes.index(axis) for axis in axes])
        return np.broadcast_to(values, grid.shape).copy()


def flattening_bias(free_energy: np.ndarray, share: float) -> np.ndarray:
    """Return the bias that removes a `share` of F. It is zero where F is highest or not known."""
    known = np.isfinite(free_energy)
    return share * np.where(known, free_energy[known].max(initial=-np.inf) - free_energy, 0.0)
