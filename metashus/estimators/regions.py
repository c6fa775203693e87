"""Computes the free-energy difference between two regions of a surface, with its error.

The border of a region can cut through the cells of the grid. Each cut cell is divided by
interpolating F within the cell, and the uncertainty of that is added to the error.
`FreeEnergy.difference` and the free energies of basins come from here.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown, warn
from metashus.base.grid import Axis
from metashus.estimators.basins import Basin
from metashus.estimators.estimate import Estimate
from metashus.estimators.surface import MAX_BEYOND, Surface, region_free_energy, require_kT
from metashus.formula.expression import condition

#: A condition on the CVs' names, a function of their values in CV order, a mask, or a basin.
Region = str | Callable[..., Any] | np.ndarray | Basin
#: The test points along each axis of a cell, by the number of CVs. More CVs get fewer, because
#: their grids have many more cells.
_TEST_POINTS = {1: 128, 2: 8, 3: 2}
#: Test points are grouped into one call only up to this number, which limits the memory.
_MAX_POINTS_PER_CALL = 1_000_000
#: A warning is given if more than this fraction of a region's probability is in strata that its
#: border cuts. The value is empirical: less than this changes F by at most about 0.05 kT.
_MAX_CUT_FRACTION = 0.05


def derivatives(values: np.ndarray, k: int, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and second central differences of a table along its axis number `k`.

    Both are per grid interval, and are zero at and next to unvisited points.
    """
    widths = [(1, 1) if j == k else (0, 0) for j in range(values.ndim)]
    with np.errstate(invalid="ignore"):
        if axis.periodic:
            padded = np.pad(values, widths, "wrap")
        else:
            padded = np.pad(values, widths, "reflect", reflect_type="odd")
        below, above = (padded.take(range(s, s + axis.size), axis=k) for s in (0, 2))
        first, second = (above - below) / 2, above + below - 2 * values
    known = np.isfinite(second)
    return np.where(known, first, 0.0), np.where(known, second, 0.0)


def _cell_fractions(surface: Surface, region: Region) -> np.ndarray:
    """Return the fraction of each cell's probability that is in the region, shape (2, *grid).

    The first table takes F to be quadratic within each cell, and the second takes it to be linear.
    """
    if isinstance(region, Basin) and region.grid == surface.grid:
        found = np.array([region.region] * 2, dtype=float)
    elif isinstance(region, str | Basin):
        test = condition(region, surface.names) if isinstance(region, str) else region.contains
        found = _subdivide(surface, lambda *cvs: test(dict(zip(surface.names, cvs, strict=True))))
    elif callable(region):
        found = _subdivide(surface, region)
    elif np.shape(region) == surface.grid.shape:
        found = np.array([region, region], dtype=float)
    else:
        raise SettingError(f"{shown(region)} is not a region. Give a basin, or text like 'x < 0'.")
    if not found.any():
        raise SettingError(f"The region {shown(region)} contains no part of the CVs' range.")
    return found


def _subdivide(surface: Surface, contains: Callable[..., Any]) -> np.ndarray:
    """Return the `_cell_fractions` of a region, by testing a mesh of points within each cell.

    Each test point is weighted by its Boltzmann factor, from a Taylor series of F around the
    cell's grid point. For speed, the points along the first axis are tested in one call if they
    fit in memory.
    """
    axes, in_kT = surface.grid.axes, surface.values / require_kT(surface)
    offsets = (np.arange(_TEST_POINTS[len(axes)]) + 0.5) / _TEST_POINTS[len(axes)]
    per_call = len(offsets) if in_kT.size * len(offsets) <= _MAX_POINTS_PER_CALL else 1
    taylor = [np.repeat(derivatives(in_kT, k, a), per_call, axis=1) for k, a in enumerate(axes)]
    inside, total = np.zeros((2, 2, *taylor[0].shape[1:]))
    groups = [offsets.reshape(-1, 1 if k else per_call) for k in range(len(axes))]
    for group in itertools.product(*groups):
        # These are each axis and its test points, shape (cells, offsets in the group).
        tested = [
            (axis, axis.edges[:-1, None] + offset * np.diff(axis.edges)[:, None])
            for axis, offset in zip(axes, group, strict=True)
        ]
        steps = np.ix_(*((x - a.points[:, None]).ravel() * a.resolution for a, x in tested))
        linear = sum(first * step for (first, _), step in zip(taylor, steps, strict=True))
        curved = sum(second * step**2 / 2 for (_, second), step in zip(taylor, steps, strict=True))
        weights = np.exp(-np.clip([linear + curved, linear], -300, 300))  # No overflow, no zero.
        inside += weights * contains(*np.ix_(*(a.wrap(x.ravel()) for a, x in tested)))
        total += weights
    by_cell = (2, len(in_kT), per_call, *in_kT.shape[1:])
    return inside.reshape(by_cell).sum(axis=2) / total.reshape(by_cell).sum(axis=2)


def _warn_about_region(surface: Surface, region: Region, fractions: np.ndarray) -> None:
    """Warn if a region was never visited, or if its border cuts important strata."""
    mass, on_strata = surface.probabilities * fractions, not surface.grid.axes[0].nodes
    if not fractions[np.isfinite(surface.values)].any():
        warn(f"The region {shown(region)} was never visited. Run for longer.")
    elif on_strata and mass[fractions < 1].sum() > _MAX_CUT_FRACTION * mass.sum():
        warn(
            f"The border of {shown(region)} cuts strata that hold much of its probability, "
            "so they are divided by interpolation. Put the border on an edge between two strata."
        )


def difference(surface: Surface, a: Region, b: Region, warnings: bool = False) -> Estimate:
    """Return F(b) − F(a). With `warnings`, warn about anything that makes the result doubtful.

    The error combines the sampling error with the interpolation error, which is the difference
    between quadratic and linear interpolation.
    """
    (in_a, linear_a), (in_b, linear_b) = _cell_fractions(surface, a), _cell_fractions(surface, b)
    if warnings:
        _warn_about_region(surface, a, in_a)
        _warn_about_region(surface, b, in_b)
        if surface.beyond > MAX_BEYOND:
            warn(
                f"{surface.beyond:.0%} of the probability lies beyond the CVs' bounds, and is "
                "in neither region. Widen the bounds."
            )
    f_a, deviations_a = region_free_energy(surface, in_a)
    f_b, deviations_b = region_free_energy(surface, in_b)
    if deviations_a is None or deviations_b is None:
        return Estimate(f_b - f_a, math.nan)
    linear = region_free_energy(surface, linear_b)[0] - region_free_energy(surface, linear_a)[0]
    return Estimate(f_b - f_a, math.hypot(*(deviations_b - deviations_a), f_b - f_a - linear))
