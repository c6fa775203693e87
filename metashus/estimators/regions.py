"""Computes the free-energy difference between two regions of a surface, with its error.

The border of a region can cut through the cells of the grid. Each cut cell is divided by
interpolating F within the cell, and the uncertainty of that is added to the error. That is not
possible along a discrete CV, or in strata of unequal widths. There a condition is tested at values
that the CV can take, and the error of a cut cell covers every way of dividing it.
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
from metashus.estimators.seams import warn_if_past_seam_of_grid
from metashus.estimators.state import State
from metashus.estimators.surface import (
    MAX_BEYOND,
    Surface,
    region_free_energy,
    require_kT,
    share_beyond,
)
from metashus.formula.expression import condition

#: A condition on the CVs' names, a function of them in CV order, a mask, a basin or a state.
Region = str | Callable[..., Any] | np.ndarray | Basin | State
#: The test points along each axis of a cell, by the number of CVs. More CVs get fewer, because
#: their grids have many more cells.
_TEST_POINTS = {1: 128, 2: 8, 3: 2}
#: The same for an axis on which F cannot be interpolated.
_POSSIBLE_VALUES = {1: 33, 2: 5, 3: 3}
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
    """Return the fraction of each cell's probability that is in the region, shape (4, *grid).

    The first table takes F to be quadratic within each cell, and the second takes it to be linear.
    The last two are the least and the most that it can be, where F cannot be interpolated.
    """
    if isinstance(region, Basin) and region.grid == surface.grid:
        found = np.array([region.region] * 4, dtype=float)
    elif isinstance(region, str | Basin | State):
        test = condition(region, surface.names) if isinstance(region, str) else region.contains
        found = _subdivide(surface, lambda *cvs: test(dict(zip(surface.names, cvs, strict=True))))
    elif callable(region):
        found = _subdivide(surface, region)
    elif np.shape(region) == surface.grid.shape:
        found = np.array([region] * 4, dtype=float)
    else:
        raise SettingError(f"{shown(region)} is not a region. Give a basin, or text like 'x < 0'.")
    if not found.any():
        raise SettingError(f"The region {shown(region)} contains no part of the CVs' range.")
    return found


def _subdivide(surface: Surface, contains: Callable[..., Any]) -> np.ndarray:
    """Return the `_cell_fractions` of a region, by testing values of the CVs within each cell."""
    axes, shape = surface.grid.axes, surface.grid.shape
    rough = [k for k, axis in enumerate(axes) if not axis.is_smooth]
    choices = [axes[k].possible_values(_POSSIBLE_VALUES[len(axes)]).T for k in rough]
    total, least, most = np.zeros((2, *shape)), np.ones(shape), np.zeros(shape)
    for values in itertools.product(*choices):
        fractions = _interpolated(surface, contains, dict(zip(rough, values, strict=True)))
        total += fractions
        least, most = np.minimum(least, fractions[0]), np.maximum(most, fractions[0])
    return np.array([*total / math.prod(map(len, choices)), least, most])


def _interpolated(
    surface: Surface, contains: Callable[..., Any], fixed: dict[int, np.ndarray]
) -> np.ndarray:
    """Return the first two `_cell_fractions`. The CVs in `fixed` have one given value per cell.

    The others get a mesh of test points. Each is weighted by its Boltzmann factor, from a Taylor
    series of F around the cell's grid point. For speed, the points along the first axis are tested
    in one call if they fit in memory.
    """
    axes, in_kT = surface.grid.axes, surface.values / require_kT(surface)
    offsets = (np.arange(_TEST_POINTS[len(axes)]) + 0.5) / _TEST_POINTS[len(axes)]
    fits = 0 not in fixed and in_kT.size * len(offsets) <= _MAX_POINTS_PER_CALL
    per_call = len(offsets) if fits else 1
    free = [k for k in range(len(axes)) if k not in fixed]
    taylor = {k: np.repeat(derivatives(in_kT, k, axes[k]), per_call, axis=1) for k in free}
    inside, total = np.zeros((2, 2, len(in_kT) * per_call, *in_kT.shape[1:]))
    for group in itertools.product(*(offsets.reshape(-1, 1 if k else per_call) for k in free)):
        values, linear, curved = dict(fixed), *np.zeros((2, *total.shape[1:]))
        for k, offset in zip(free, group, strict=True):
            axis, (first, second) = axes[k], taylor[k]
            x = axis.edges[:-1, None] + offset * np.diff(axis.edges)[:, None]
            step = (x - axis.points[:, None]).reshape(-1, *(1,) * (len(axes) - k - 1))
            linear += first * (step * axis.resolution)
            curved += second * (step * axis.resolution) ** 2 / 2
            values[k] = x.ravel()
        weights = np.exp(-np.clip([linear + curved, linear], -300, 300))  # No overflow, no zero.
        inside += weights * contains(*np.ix_(*(a.wrap(values[k]) for k, a in enumerate(axes))))
        total += weights
    by_cell = (2, len(in_kT), per_call, *in_kT.shape[1:])
    return inside.reshape(by_cell).sum(axis=2) / total.reshape(by_cell).sum(axis=2)


def cells_in(surface: Surface, region: Region) -> np.ndarray:
    """Return a mask of the cells that lie mostly in a region."""
    return _cell_fractions(surface, region)[0] > 0.5


def is_resolved(surface: Surface, region: Region) -> bool:
    """Tell whether a region's border cuts no visited cell in which F cannot be interpolated."""
    if all(axis.is_smooth for axis in surface.grid.axes):
        return True
    *_, least, most = _cell_fractions(surface, region)
    return bool((least == most)[surface.visited].all())


def _warn_about_region(surface: Surface, region: Region, tables: np.ndarray) -> None:
    """Warn of each doubt about a region that has these `_cell_fractions`."""
    fractions, _, least, most = tables
    if isinstance(region, str):
        warn_if_past_seam_of_grid(region, surface.grid)
    if (share := share_beyond(surface, np.flatnonzero(fractions > 0.5))) > MAX_BEYOND:
        warn(
            f"{share:.0%} of the probability of {shown(region)} lies beyond the CVs' bounds, and "
            "is left out. Widen the bounds."
        )
    mass, on_strata = surface.probabilities * fractions, not surface.grid.axes[0].nodes
    if not fractions[np.isfinite(surface.values)].any():
        warn(f"The region {shown(region)} was never visited. Run for longer.")
    elif np.sum(surface.probabilities * (most - least)) > _MAX_CUT_FRACTION * mass.sum():
        warn(
            f"The border of {shown(region)} cuts strata that this free energy cannot divide, so "
            "the error is large. Put the border between two strata, or use the run's own "
            "difference(), which reads the frames."
        )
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
    of_a, of_b = _cell_fractions(surface, a), _cell_fractions(surface, b)
    if warnings:
        _warn_about_region(surface, a, of_a)
        _warn_about_region(surface, b, of_b)
    f_a, deviations_a = region_free_energy(surface, of_a[0])
    f_b, deviations_b = region_free_energy(surface, of_b[0])
    if deviations_a is None or deviations_b is None:
        return Estimate(f_b - f_a, math.nan)

    def change(in_a: np.ndarray, in_b: np.ndarray) -> float:
        """Return how far the result moves with other fractions."""
        if np.array_equal(in_a, of_a[0]) and np.array_equal(in_b, of_b[0]):
            return 0.0
        other = region_free_energy(surface, in_b)[0] - region_free_energy(surface, in_a)[0]
        return abs(other - (f_b - f_a))

    unresolved = max(change(of_a[2], of_b[3]), change(of_a[3], of_b[2]))
    sampling = deviations_b - deviations_a
    return Estimate(f_b - f_a, math.hypot(*sampling, change(of_a[1], of_b[1]), unresolved))
