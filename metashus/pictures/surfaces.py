"""Plots a free-energy surface: a curve for one CV, or a contour map for two or three.

The plot is cropped to the visited region, and its energy scale ends above the highest saddle.
`FreeEnergy.plot`, the HTML report and the animations use these functions.
"""

from typing import Any

import numpy as np

from metashus.base.grid import Grid
from metashus.base.uneven_axes import LabelAxis
from metashus.estimators.adjacency import visited_along
from metashus.estimators.interpolation import blurred, filled, interpolant
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.surface import Surface, marginal
from metashus.pictures.labels import energy_label, label_cv, symbol
from metashus.pictures.marks import MAX_BASINS, mark_curve, mark_map, shown_saddles
from metashus.pictures.style import COLOUR_MAP, UNVISITED, Axes, axes_or_new, plot_with_band

#: A map is interpolated to this many points along each CV, so that its contours look smooth.
_MAP_POINTS = 320
#: Keywords that matplotlib's `pcolormesh` accepts but `contourf` does not. A map ignores them.
_MESH_KEYWORDS = ("shading", "edgecolors", "edgecolor", "snap", "rasterized", "linewidth")


def visited_span(surface: Surface, k: int) -> tuple[float, float]:
    """Return the part of CV number `k`'s range that was visited."""
    axis, seen = surface.grid.axes[k], visited_along(surface, k)
    if axis.labels:
        low, high = _cell_borders(surface, k)[[0, -1]]
        return float(low), float(high)
    if axis.periodic and seen[0] == 0 and (seen[-1] == axis.size - 1 or axis.nodes):
        return axis.low, axis.high
    return float(axis.edges[seen[0]]), float(axis.edges[seen[-1] + 1])


def _cell_borders(surface: Surface, k: int) -> np.ndarray:
    """Return where the cells along CV `k` are drawn.

    Those of a discrete CV are the visited ones.
    """
    axis = surface.grid.axes[k]
    if not axis.labels:
        return axis.edges
    return LabelAxis.of("", axis.typical_values[visited_along(surface, k)].tolist(), "").edges


def ceiling(surface: Surface, marks: Landmarks | None) -> float:
    """Return the upper limit of a curve's axis or a map's colours, well above the saddles.

    Without a limit, steep walls would take up the whole scale and hide the basins.
    """
    highest = float(surface.values[surface.visited].max())
    # A single periodic CV has no walls. Its highest point is a barrier, and must be shown.
    is_ring = [axis.periodic for axis in surface.grid.axes] == [True]
    if marks is None or surface.kT is None or is_ring:
        return highest
    tops = [saddle.point.value for saddle in shown_saddles(marks)]
    tops += [bottom.value for bottom in marks.bottoms[:MAX_BASINS]]
    # The margins are empirical. They show enough of the walls for each basin to look closed.
    return min(highest, max(1.5 * max(tops), max(tops) + 8 * surface.kT, 12 * surface.kT))


def plot_surface(
    surface: Surface, ax: Axes | None = None, marks: Landmarks | None = None, **style: Any
) -> Axes:
    """Draw a curve for one CV, or a contour map for two. A third CV is integrated out.

    If `marks` is given, its basins and saddles are marked and named.
    """
    ax = axes_or_new(ax)
    if surface.values.ndim == 1:
        plot_curve(surface, ax, **style)
        if marks:
            limit_energy_axis(marks, ax)
            mark_curve(marks, ax)
        return ax
    if surface.values.ndim == 3:
        ax.set_title(f"{symbol(surface.names[2])} integrated out")
        surface = marginal(surface, surface.names[:2])
    if not {"vmax", "norm"} & style.keys():
        style["vmax"] = ceiling(surface, marks)
    plot_map(surface, surface.values, energy_label("free energy", surface), ax, **style)
    if marks:
        mark_map(marks, ax)
    return ax


def limit_energy_axis(marks: Landmarks, ax: Axes) -> None:
    """End the energy axis at the `ceiling`, so that steep walls do not make basins look flat."""
    ax.margins(y=0.1)
    surface, (low, high) = marks.surface, ax.get_ylim()
    highest = surface.values[surface.visited].max()
    if (top := ceiling(surface, marks)) < highest:
        ax.set_ylim(max(low, -0.07 * top), min(high, top))
    elif high - low > 3 * highest > 0:  # A very wide error band would have the same effect.
        ax.set_ylim(-0.5 * highest, 1.5 * highest)


def plot_curve(surface: Surface, ax: Axes, band: bool = True, **style: Any) -> Axes:
    """Draw a surface of one CV. With `band`, add ±2 standard errors and shade unvisited gaps."""
    (axis,), values = surface.grid.axes, np.where(surface.visited, surface.values, np.nan)
    low, high = visited_span(surface, 0)
    if ax.lines:
        low, high = min(low, ax.get_xlim()[0]), max(high, ax.get_xlim()[1])
    error = surface.error if band else None
    if axis.labels:  # Each label is a point, and nothing lies between them.
        seen, style = surface.visited, {"marker": "o", "markersize": 3.5, "linewidth": 0.8} | style
        error = None if error is None else error[seen]
        plot_with_band(ax, axis.typical_values[seen], values[seen], error, **style)
    elif axis.is_uniform:
        plot_with_band(ax, axis.points, values, error, **style)
    else:  # Each stratum is a level line between its edges.
        error = None if error is None else np.repeat(error, 2)
        plot_with_band(ax, np.repeat(axis.edges, 2)[1:-1], np.repeat(values, 2), error, **style)
    if band and not axis.labels:
        gaps = np.flatnonzero(np.diff(np.r_[False, ~surface.visited, False])).reshape(-1, 2)
        for left, right in axis.edges[gaps]:
            name = None if ax.patches else "unvisited"  # The legend needs only one entry.
            ax.axvspan(left, right, color=UNVISITED, zorder=0, label=name, lw=0)
        if any(start > 0 and stop < axis.size for start, stop in gaps):
            ax.legend()
    ax.set(ylabel=energy_label("free energy", surface), xlim=(low, high))
    label_cv(ax.xaxis, axis, (low, high))
    return ax


def _resample(
    grid: Grid, table: np.ndarray, known: np.ndarray, lines: list[np.ndarray]
) -> np.ma.MaskedArray:
    """Interpolate a table to the mesh of CV values in `lines`, and mask where it is not `known`.

    The result has the second CV along its first axis, as matplotlib expects.
    """
    steps = [(x - axis.first) * axis.resolution for axis, x in zip(grid.axes, lines, strict=True)]
    positions = np.stack(np.meshgrid(*steps), axis=-1)
    values = interpolant(grid, filled(grid, table, known), 3)(positions)
    # Blurring the mask by 1% of the range gives the visited region a smooth outline. The outline is
    # at half height, which for a very small region is less than 0.5.
    coverage = blurred(grid, known, [max(size / 100, 0.4) for size in grid.shape])
    shown = interpolant(grid, coverage, 1)(positions) > min(0.5, coverage.max() / 2)
    return np.ma.masked_array(np.clip(values, table[known].min(), table[known].max()), ~shown)


def _draw_contours(
    surface: Surface, values: np.ndarray, levels: Any, spans: Any, ax: Axes, **style: Any
) -> Any:
    """Draw a table on continuous CVs as smooth filled contours."""
    lines = [np.linspace(low, high, _MAP_POINTS) for low, high in spans]
    known = surface.visited & np.isfinite(values)
    # Values far above the top level are capped, or the spline would oscillate near steep walls.
    table = _resample(surface.grid, np.minimum(values, 2 * levels[-1] - levels[0]), known, lines)
    contours = ax.contourf(*lines, table, levels, **style)
    contours.set_edgecolor("face")  # Without edges, a PDF shows thin gaps between the bands.
    contours.set_linewidth(0.2)
    if values is surface.values and table.max() > levels[1]:
        ax.contour(*lines, table, levels[1:], colors="black", linewidths=0.35, alpha=0.45)
    return contours


def _draw_cells(surface: Surface, values: np.ndarray, levels: Any, ax: Axes, **style: Any) -> Any:
    """Draw a table on labels or uneven strata, with one colour for each cell."""
    from matplotlib.colors import BoundaryNorm

    table = np.ma.masked_array(values, ~(surface.visited & np.isfinite(values)))
    for k, axis in enumerate(surface.grid.axes):
        if axis.labels:
            table = table.take(visited_along(surface, k), axis=k)
    style.setdefault("norm", BoundaryNorm(levels, 256, extend=style.pop("extend")))
    return ax.pcolormesh(*(_cell_borders(surface, k) for k in range(2)), table.T, **style)


def plot_map(
    surface: Surface,
    values: np.ndarray,
    label: str | None,
    ax: Axes,
    spans: list[tuple[float, float]] | None = None,
    **style: Any,
) -> Any:
    """Draw filled contours of `values` over the visited part of a surface of two CVs.

    `values` is a table on the surface's grid, such as F or its error. A `label` adds a colour bar.
    `spans` are the ranges of the two CVs to show. Returns what a colour bar needs.
    """
    from matplotlib.ticker import MaxNLocator

    spans = spans or [visited_span(surface, k) for k in range(2)]
    known = surface.visited & np.isfinite(values)
    style = {key: value for key, value in style.items() if key not in _MESH_KEYWORDS}
    low, high = style.pop("vmin", None) or 0.0, style.pop("vmax", None)
    if high is None:
        high = getattr(style.get("norm"), "vmax", None) or values[known].max()
    levels = style.pop("levels", 16)
    if np.ndim(levels) == 0:
        locator = MaxNLocator(levels, steps=[1, 2, 2.5, 5, 10])
        levels = locator.tick_values(low, high if high > low else low + 1)
    ends = {(False, False): "neither", (True, False): "min", (False, True): "max"}
    beyond = (bool(values[known].min() < levels[0]), bool(values[known].max() > levels[-1]))
    style.setdefault("extend", ends.get(beyond, "both"))
    if "colors" not in style:
        style.setdefault("cmap", COLOUR_MAP)
    if surface.grid.is_uniform and not surface.grid.has_labels:
        drawn = _draw_contours(surface, values, levels, spans, ax, **style)
    else:
        drawn = _draw_cells(surface, values, levels, ax, **style)
    if label is not None:
        ax.figure.colorbar(drawn, ax=ax, label=label)
    ax.set(xlim=spans[0], ylim=spans[1])
    for side, axis, span in zip((ax.xaxis, ax.yaxis), surface.grid.axes, spans, strict=True):
        label_cv(side, axis, span)
    return drawn
