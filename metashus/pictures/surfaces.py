"""Plots of free energies: curves and maps, with their basins and saddles."""

from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.base.grid import Grid
from metashus.estimators.interpolation import blurred, filled, interpolant
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.surface import Surface, marginal
from metashus.pictures.labels import energy_label, label_cv, symbol
from metashus.pictures.marks import MOST_BASINS, mark_curve, mark_map, shown_saddles
from metashus.pictures.style import COLOUR_MAP, UNVISITED, axes_or_new, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A map is drawn from this many points along each CV.
_FINE = 320
#: What a mesh of cells takes, and contours do not.
_OF_MESHES = ("shading", "edgecolors", "edgecolor", "snap", "rasterized", "linewidth")


def visited_span(surface: Surface, k: int) -> tuple[float, float]:
    """Return the part of CV number `k`'s range that was visited."""
    axis, others = surface.grid.axes[k], tuple(set(range(surface.values.ndim)) - {k})
    seen = np.flatnonzero(surface.visited.any(axis=others))
    if axis.periodic and seen[0] == 0 and (seen[-1] == axis.size - 1 or axis.nodes):
        return axis.low, axis.high
    return float(axis.edges[seen[0]]), float(axis.edges[seen[-1] + 1])


def ceiling(surface: Surface, marks: Landmarks | None) -> float:
    """Return the free energy up to which a curve or a map's colours go: well past its saddles."""
    highest = float(surface.values[surface.visited].max())
    is_ring = [axis.periodic for axis in surface.grid.axes] == [True]  # Its top is no wall.
    if marks is None or surface.kT is None or is_ring:
        return highest
    tops = [saddle.point.value for saddle in shown_saddles(marks)]
    tops += [bottom.value for bottom in marks.bottoms[:MOST_BASINS]]
    return min(highest, max(1.5 * max(tops), max(tops) + 8 * surface.kT, 12 * surface.kT))


def plot_surface(
    surface: Surface, ax: "Axes | None" = None, marks: Landmarks | None = None, **style: Any
) -> "Axes":
    """Draw a curve for one CV, or a map, with any `marks`. A third CV is integrated out."""
    ax = axes_or_new(ax)
    if surface.values.ndim == 1:
        plot_curve(surface, ax, **style)
        if marks:
            cut_walls(marks, ax)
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


def cut_walls(marks: Landmarks, ax: "Axes") -> None:
    """End the axis of energies at the `ceiling`, so that steep walls do not flatten the basins."""
    ax.margins(y=0.1)
    surface, (low, high) = marks.surface, ax.get_ylim()
    highest = surface.values[surface.visited].max()
    if (top := ceiling(surface, marks)) < highest:
        ax.set_ylim(max(low, -0.07 * top), min(high, top))
    elif high - low > 3 * highest > 0:  # A wide band of errors would flatten them too.
        ax.set_ylim(-0.5 * highest, 1.5 * highest)


def plot_curve(surface: Surface, ax: "Axes", band: bool = True, **style: Any) -> "Axes":
    """Draw a surface of one CV, with a `band` of ±2 errors. Gaps that were not visited are grey."""
    (axis,), values = surface.grid.axes, np.where(surface.visited, surface.values, np.nan)
    low, high = visited_span(surface, 0)
    if ax.lines:
        low, high = min(low, ax.get_xlim()[0]), max(high, ax.get_xlim()[1])
    if not {"c", "color"} & style.keys():
        style["color"] = colour(len(ax.lines))
    (line,) = ax.plot(axis.points, values, **style)
    if band:
        width, shade = 2 * surface.error, {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(axis.points, values - width, values + width, **shade)  # type: ignore[arg-type]
        gaps = np.flatnonzero(np.diff(np.r_[False, ~surface.visited, False])).reshape(-1, 2)
        for start, stop in gaps:
            name = None if ax.patches else "unvisited"
            ax.axvspan(
                axis.edges[start], axis.edges[stop], color=UNVISITED, zorder=0, label=name, lw=0
            )
        if any(start > 0 and stop < axis.size for start, stop in gaps):
            ax.legend()
    ax.set(ylabel=energy_label("free energy", surface), xlim=(low, high))
    label_cv(ax.xaxis, axis, (low, high))
    return ax


def _smooth(
    grid: Grid, table: np.ndarray, known: np.ndarray, lines: list[np.ndarray]
) -> np.ma.MaskedArray:
    """Return a table on a finer mesh, with the second CV first, masked where it is not known."""
    steps = [(x - axis.first) * axis.resolution for axis, x in zip(grid.axes, lines, strict=True)]
    places = np.stack(np.meshgrid(*steps), axis=-1)
    values = interpolant(grid, filled(grid, table, known), 3)(places)
    shore = blurred(grid, known, [max(size / 100, 0.4) for size in grid.shape])
    shown = interpolant(grid, shore, 1)(places) > min(0.5, shore.max() / 2)
    return np.ma.masked_array(np.clip(values, table[known].min(), table[known].max()), ~shown)


def plot_map(
    surface: Surface,
    values: np.ndarray,
    label: str | None,
    ax: "Axes",
    spans: list[tuple[float, float]] | None = None,
    **style: Any,
) -> Any:
    """Fill the contours of `values` on a surface of two CVs, as far as it was visited.

    With a `label` there is a colour bar. Returns the contours.
    """
    from matplotlib.ticker import MaxNLocator

    spans = spans or [visited_span(surface, k) for k in range(2)]
    lines, known = (
        [np.linspace(*span, _FINE) for span in spans],
        surface.visited & np.isfinite(values),
    )
    style = {key: value for key, value in style.items() if key not in _OF_MESHES}
    low, high = style.pop("vmin", None) or 0.0, style.pop("vmax", None)
    if high is None:
        high = getattr(style.get("norm"), "vmax", None) or values[known].max()
    levels = style.pop("levels", 16)
    if np.ndim(levels) == 0:
        locator = MaxNLocator(levels, steps=[1, 2, 2.5, 5, 10])
        levels = locator.tick_values(low, high if high > low else low + 1)
    table = _smooth(surface.grid, np.minimum(values, 2 * levels[-1] - levels[0]), known, lines)
    ends = {(False, False): "neither", (True, False): "min", (False, True): "max"}
    beyond = (bool(values[known].min() < levels[0]), bool(values[known].max() > levels[-1]))
    style.setdefault("extend", ends.get(beyond, "both"))
    if "colors" not in style:
        style.setdefault("cmap", COLOUR_MAP)
    contours = ax.contourf(*lines, table, levels, **style)
    contours.set_edgecolor("face")  # Or a PDF shows seams between the bands.
    contours.set_linewidth(0.2)
    if values is surface.values and table.max() > levels[1]:
        ax.contour(*lines, table, levels[1:], colors="black", linewidths=0.35, alpha=0.45)
    if label is not None:
        ax.figure.colorbar(contours, ax=ax, label=label)
    ax.set(xlim=spans[0], ylim=spans[1])
    for side, axis, span in zip((ax.xaxis, ax.yaxis), surface.grid.axes, spans, strict=True):
        label_cv(side, axis, span)
    return contours
