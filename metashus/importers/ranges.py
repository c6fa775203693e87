"""Chooses the grid for an imported run, since the files of PLUMED and Colvars do not give one.

`gaussians_grid` makes a grid that is fine enough to sum Gaussians on, and `histogram_grid` makes
the bins for reweighted rows. Both follow any bounds and bins that the user gave in ``cvs=``, which
`parse_cvs` reads. The importers `metadynamics` and `reweighted` use them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, shown
from metashus.base.gaussian import REACH
from metashus.base.grid import MAX_AXES, Axis, Grid
from metashus.base.parallel_grid import MAX_CVS, ParallelGrid
from metashus.cv.variable import CV, grid_of
from metashus.estimators.binning import histogram_axis, periodic_axis
from metashus.files.plumed.hills import Hills
from metashus.files.plumed.tables import bound_value
from metashus.importers.tracks import Track

#: Grid intervals per σ of the hills: the number that a simulation uses, and the fewest accepted.
_FINEST, _COARSEST = 5.0, 1.5
#: To limit time and memory, a grid is made coarser if it would exceed the first number of points.
#: It is refused if it still exceeds the second.
_USUAL_POINTS, _MAX_POINTS = 2**16, 2**20


@dataclass(frozen=True)
class ChosenCV:
    """A column that is used as a CV, with the bounds and number of bins if the user gave them."""

    name: str
    bounds: tuple[float, float] | None = None
    bins: int | None = None


def _parse_cv(given: Any) -> ChosenCV:
    if isinstance(given, str):
        return ChosenCV(given.strip())
    if isinstance(given, CV) and given.bounds is None:
        raise SettingError(
            "cvs holds a CV with edges= or values=. Load the run without it, and give it to "
            "run.free_energy(along=...)."
        )
    if isinstance(given, CV) and isinstance(given.definition, str):
        (axis,) = grid_of([given]).axes
        return ChosenCV(given.definition.strip(), (axis.low, axis.high), axis.bins)
    raise SettingError(f"cvs holds {shown(given)}. Give a column's name, or ms.CV(name, bounds).")


def parse_cvs(cvs: Any) -> list[ChosenCV]:
    """Return the CVs in ``cvs=``, which holds names, `CV` objects, or a dict of bounds by name."""
    if cvs is None:
        return []
    if isinstance(cvs, Mapping):
        chosen = [ChosenCV(str(n), checks.interval(f"cvs[{n!r}]", ends)) for n, ends in cvs.items()]
    else:
        listed = cvs.split(",") if isinstance(cvs, str) else cvs
        chosen = list(map(_parse_cv, listed if isinstance(listed, list | tuple) else [listed]))
    if not 1 <= len({cv.name for cv in chosen}) == len(chosen) <= MAX_CVS:
        raise SettingError(f"cvs={shown(cvs)} must name one to {MAX_CVS} different columns.")
    return chosen


def _with_user_choices(axis: Axis, cv: ChosenCV) -> Axis:
    """Return `axis` with the user's bounds and bins. If no bins were given, the spacing is kept.

    The bounds of a periodic CV may be rounded, as in ±3.14, so they are corrected by up to 1%.
    """
    low, high = cv.bounds or (axis.low, axis.high)
    if axis.periodic:
        if not math.isclose(high - low, axis.high - axis.low, rel_tol=1e-2):
            raise SettingError(
                f"{axis.name} is periodic from {axis.low:g} to {axis.high:g}, and the bounds "
                f"({low:g}, {high:g}) are not one period. Give those, or none."
            )
        low = axis.low if abs(low - axis.low) < 0.01 * (high - low) else low
        high = low + (axis.high - axis.low)
    bins = cv.bins or math.ceil((high - low) * axis.resolution - 1e-9)
    return replace(axis, low=low, high=high, bins=bins)


def histogram_grid(cvs: Sequence[ChosenCV], rows: Track) -> Grid:
    """Return the grid for a histogram of the `rows` along some CVs.

    If they are too many for a joint grid, each gets an axis of its own.
    """
    if len(cvs) > MAX_AXES:
        return ParallelGrid(tuple(histogram_grid([cv], rows).axes[0] for cv in cvs))
    axes = []
    for cv in cvs:
        values, domain = rows.column(cv.name, "a CV"), rows.domains.get(cv.name)
        axes.append(_with_user_choices(histogram_axis(cv.name, values, len(cvs), domain), cv))
    return Grid(tuple(axes))


def domains_of(hills: Hills) -> dict[str, tuple[float, float]]:
    """Return the bounds of the periodic CVs as numbers."""
    ends = hills.domains.items()
    return {name: (bound_value(name, low), bound_value(name, high)) for name, (low, high) in ends}


def gaussians_grid(
    cvs: Sequence[ChosenCV],
    centres: np.ndarray,
    widths: np.ndarray,
    domains: Mapping[str, tuple[float, float]],
    limits: Any = np.inf,
) -> Grid:
    """Return a grid of nodes that is fine enough for some Gaussians, and covers them.

    `centres` and `widths` have the shape (Gaussians, CVs). The spacing follows the narrow Gaussians
    (the 10th percentile of the widths). The grid ends at the `domains` of periodic CVs, and at any
    finite `limits`, shape (CVs, 2).
    """
    sigmas, reach = np.percentile(widths, 10, axis=0), REACH * widths
    ends = np.column_stack([(centres - reach).min(axis=0), (centres + reach).max(axis=0)])
    ends = np.where(np.isfinite(limits), limits, ends)
    for k, cv in enumerate(cvs):
        ends[k] = domains.get(cv.name, ends[k])
    spans = [np.ptp(cv.bounds or ends[k]) for k, cv in enumerate(cvs)] / sigmas
    density = float(np.clip((_USUAL_POINTS / spans.prod()) ** (1 / len(spans)), _COARSEST, _FINEST))
    axes = []
    for cv, (low, high), sigma in zip(cvs, ends.tolist(), sigmas, strict=True):
        # 1e15 keeps the count finite for a run that blew up, and 1e-9 allows for rounding errors.
        bins = max(math.ceil(min(density * (high - low) / sigma, 1e15) - 1e-9), 4)
        axis = Axis(cv.name, low, high, bins)
        axis = periodic_axis(cv.name, (low, high), bins) if cv.name in domains else axis
        axes.append(axis := _with_user_choices(replace(axis, nodes=True), cv))
        if axis.spacing > sigma * (1 + 1e-9):
            raise SettingError(
                f"{axis.bins} bins are too few for the hills along {axis.name}, whose sigma is "
                f"{sigma:g}. Give at least {math.ceil((axis.high - axis.low) / sigma)}, or none."
            )
    return _checked_grid(axes)


def _checked_grid(axes: Sequence[Axis]) -> Grid:
    """Return the grid of these axes, or raise an error if it has too many points."""
    if (size := math.prod(axis.size for axis in axes)) > _MAX_POINTS:
        spans = ", ".join(f"{axis.name} from {axis.low:g} to {axis.high:g}" for axis in axes)
        raise FileError(
            f"A grid that resolves these hills has {size:,} points, past the limit of "
            f"{_MAX_POINTS:,}: it spans {spans}. Cut the hills of a run that blew up from the "
            "file, or give only a COLVAR file that has the column rbias."
        )
    return Grid(tuple(axes))


def widened(grid: Grid, values: np.ndarray, mirrors: np.ndarray) -> tuple[Grid, tuple[slice, ...]]:
    """Extend a grid by whole intervals to cover `values`, shape (points, CVs).

    PLUMED's bias also acted outside any bounds that the user chose for the analysis. The bias of
    this package ends at its `mirrors`, so the grid is not extended past them. Return the new grid,
    and the slices that select the old grid from it.
    """
    axes, slices = [], []
    for axis, column, limits in zip(grid.axes, values.T, mirrors, strict=True):
        low, high = np.clip([column.min(), column.max()], *limits)
        below, above = (
            0 if axis.periodic else max(math.ceil(gap * axis.resolution - 1e-9), 0)
            for gap in (axis.low - low, high - axis.high)
        )
        low, high = axis.low - below * axis.spacing, axis.high + above * axis.spacing
        axes.append(replace(axis, low=low, high=high, bins=axis.bins + below + above))
        slices.append(slice(below, below + axis.size))
    return _checked_grid(axes), tuple(slices)
