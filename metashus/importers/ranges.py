"""The grid of a run whose files do not give one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, shown
from metashus.base.gaussian import REACH
from metashus.base.grid import MAX_AXES, Axis, Grid
from metashus.cv.variable import CV, grid_of
from metashus.estimators.binning import histogram_axis, periodic_axis
from metashus.files.plumed.hills import Hills
from metashus.files.plumed.tables import bound_value
from metashus.importers.tracks import Track

#: Grid intervals per σ of the hills: as many as a simulation has, and the fewest that will do.
_FINE, _COARSE = 5.0, 1.5
#: A grid is made coarser to stay within the first number of points, and refused past the second.
_USUAL_POINTS, _MOST_POINTS = 2**16, 2**20


@dataclass(frozen=True)
class Wish:
    """A column that the user takes as a CV, with any bounds and number of intervals."""

    name: str
    bounds: tuple[float, float] | None = None
    bins: int | None = None


def _wish(given: Any) -> Wish:
    if isinstance(given, str):
        return Wish(given.strip())
    if isinstance(given, CV) and isinstance(given.definition, str):
        (axis,) = grid_of([given]).axes
        return Wish(given.definition.strip(), (axis.low, axis.high), axis.bins)
    raise SettingError(f"cvs holds {shown(given)}. Give a column's name, or ms.CV(name, bounds).")


def wishes_of(cvs: Any) -> list[Wish]:
    """Return what ``cvs=`` asks for: names, `CV` objects, or a dictionary of bounds by name."""
    if cvs is None:
        return []
    if isinstance(cvs, Mapping):
        wishes = [Wish(str(n), checks.interval(f"cvs[{n!r}]", ends)) for n, ends in cvs.items()]
    else:
        listed = cvs.split(",") if isinstance(cvs, str) else cvs
        wishes = [_wish(one) for one in (listed if isinstance(listed, list | tuple) else [listed])]
    if not 1 <= len({wish.name for wish in wishes}) == len(wishes) <= MAX_AXES:
        raise SettingError(f"cvs={shown(cvs)} must name one to {MAX_AXES} different columns.")
    return wishes


def reweighting_note(wishes: Sequence[Wish], biased: Sequence[str]) -> str:
    """Return the sentence for a free energy along other CVs than the `biased` ones."""
    return (
        f"The rows are reweighted onto {', '.join(wish.name for wish in wishes)}. The transient "
        f"and the verdict also rest on {', '.join(biased)}, which the run biased."
    )


def _as_wished(axis: Axis, wish: Wish) -> Axis:
    """Return an axis with the user's bounds and intervals, or else at its own spacing."""
    low, high = wish.bounds or (axis.low, axis.high)
    if axis.periodic:
        if not math.isclose(high - low, axis.high - axis.low, rel_tol=1e-2):
            raise SettingError(
                f"{axis.name} is periodic from {axis.low:g} to {axis.high:g}, and the bounds "
                f"({low:g}, {high:g}) are not one period. Give those, or none."
            )
        low = axis.low if abs(low - axis.low) < 0.01 * (high - low) else low
        high = low + (axis.high - axis.low)
    bins = wish.bins or math.ceil((high - low) * axis.resolution - 1e-9)
    return replace(axis, low=low, high=high, bins=bins)


def histogram_grid(wishes: Sequence[Wish], rows: Track) -> Grid:
    """Return the bins of a histogram of some rows."""
    if len(wishes) > MAX_AXES:
        names = ", ".join(wish.name for wish in wishes)
        raise SettingError(f"The run has the CVs {names}. Choose up to {MAX_AXES} with cvs=.")
    axes = []
    for wish in wishes:
        values, domain = rows.column(wish.name, "a CV"), rows.domains.get(wish.name)
        axes.append(_as_wished(histogram_axis(wish.name, values, len(wishes), domain), wish))
    return Grid(tuple(axes))


def domains_of(hills: Hills) -> dict[str, tuple[float, float]]:
    """Return the bounds of the periodic CVs as numbers."""
    ends = hills.domains.items()
    return {name: (bound_value(name, low), bound_value(name, high)) for name, (low, high) in ends}


def kernels_grid(
    wishes: Sequence[Wish],
    centres: np.ndarray,
    widths: np.ndarray,
    domains: Mapping[str, tuple[float, float]],
    limits: Any = np.inf,
) -> Grid:
    """Return nodes that resolve some kernels, and cover them or end at any finite `limits`."""
    sigmas, reach = np.percentile(widths, 10, axis=0), REACH * widths
    ends = np.column_stack([(centres - reach).min(axis=0), (centres + reach).max(axis=0)])
    ends = np.where(np.isfinite(limits), limits, ends)
    for k, wish in enumerate(wishes):
        ends[k] = domains.get(wish.name, ends[k])
    spans = [np.ptp(wish.bounds or ends[k]) for k, wish in enumerate(wishes)] / sigmas
    density = float(np.clip((_USUAL_POINTS / spans.prod()) ** (1 / len(spans)), _COARSE, _FINE))
    axes = []
    for wish, (low, high), sigma in zip(wishes, ends.tolist(), sigmas, strict=True):
        bins = max(math.ceil(min(density * (high - low) / sigma, 1e15) - 1e-9), 4)
        axis = Axis(wish.name, low, high, bins)
        axis = periodic_axis(wish.name, (low, high), bins) if wish.name in domains else axis
        axes.append(axis := _as_wished(replace(axis, nodes=True), wish))
        if axis.spacing > sigma * (1 + 1e-9):
            raise SettingError(
                f"{axis.bins} bins are too few for the hills along {axis.name}, whose sigma is "
                f"{sigma:g}. Give at least {math.ceil((axis.high - axis.low) / sigma)}, or none."
            )
    return _bounded(axes)


def _bounded(axes: Sequence[Axis]) -> Grid:
    if (size := math.prod(axis.size for axis in axes)) > _MOST_POINTS:
        spans = ", ".join(f"{axis.name} from {axis.low:g} to {axis.high:g}" for axis in axes)
        raise FileError(
            f"A grid that resolves these hills has {size:,} points, past the limit of "
            f"{_MOST_POINTS:,}: it spans {spans}. Cut the hills of a run that blew up from the "
            "file, or give only a COLVAR file that has the column rbias."
        )
    return Grid(tuple(axes))


def widened(grid: Grid, values: np.ndarray, mirrors: np.ndarray) -> tuple[Grid, tuple[slice, ...]]:
    """Return a grid that goes on in whole intervals to hold `values`, and where the old one is.

    PLUMED's bias does not end at bounds that were chosen afterwards. Ours ends at its `mirrors`.
    """
    axes, places = [], []
    for axis, column, limits in zip(grid.axes, values.T, mirrors, strict=True):
        low, high = np.clip([column.min(), column.max()], *limits)
        below, above = (
            0 if axis.periodic else max(math.ceil(gap * axis.resolution - 1e-9), 0)
            for gap in (axis.low - low, high - axis.high)
        )
        low, high = axis.low - below * axis.spacing, axis.high + above * axis.spacing
        axes.append(replace(axis, low=low, high=high, bins=axis.bins + below + above))
        places.append(slice(below, below + axis.size))
    return _bounded(axes), tuple(places)
