"""Marks and names basins and saddles on a plot of a free energy, and draws paths between them.

`FreeEnergy.plot`, `ReactionPath.plot` and the HTML report use these functions. A saddle's name ends
in ‡, the usual sign of a transition state.
"""

from typing import Any

import numpy as np

from metashus.estimators.landmarks import Landmarks, Saddle
from metashus.estimators.paths import Profile
from metashus.pictures.labels import energy_label
from metashus.pictures.style import axes_or_new, colour, plot_with_band

#: Only this many of the most probable basins are marked and listed. More would be hard to read.
MAX_BASINS = 10
_BASIN: dict[str, Any] = {"marker": "o", "s": 24, "facecolor": "white", "edgecolor": "black"}
_SADDLE: dict[str, Any] = _BASIN | {"marker": "X", "s": 40, "linewidth": 0.7}


def shown_saddles(landmarks: Landmarks) -> list[Saddle]:
    """Return the saddles between the basins that are marked."""
    return [saddle for saddle in landmarks.saddles if max(saddle.ends) < MAX_BASINS]


def _outline(width: float, shade: str) -> list[Any]:
    """Return the matplotlib effect that outlines text or a line, to show on any background."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground=shade)]


def _mark(ax: Any, name: str, point: Any, is_basin: bool, on_map: bool) -> None:
    """Draw the marker and the name of a basin or a saddle, on a contour map or on a curve."""
    ax.scatter(*point, zorder=4, clip_on=False, **(_BASIN if is_basin else _SADDLE))
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    x, y = (np.asarray(point) - limits[:, 0]) / np.ptp(limits, axis=1)
    # The name is above the marker: centred on a curve (side 0), and to the right on a map (side 1).
    # Within about a name's size of an edge, it moves left (side -1), right or down to stay inside.
    side = 1 if x < 0.06 else -1 if x > 0.88 else int(on_map)
    above = not on_map or y < 0.92
    ax.annotate(
        name if is_basin else f"{name}‡",
        point,
        (4 * side, (4 if on_map else 7) * (1 if above else -1)),
        textcoords="offset points",
        ha=("center", "left", "right")[side],
        va="bottom" if above else "top",
        fontsize="medium" if is_basin else "x-small" if on_map else "small",
        fontweight="bold" if is_basin else "normal",
        path_effects=_outline(2.2, "white"),
        zorder=5,
    )


def mark_curve(landmarks: Landmarks, ax: Any) -> None:
    """Mark the basins and saddles of a surface of one CV."""
    for basin, bottom in zip(landmarks.basins[:MAX_BASINS], landmarks.bottoms, strict=False):
        _mark(ax, basin.name, (*basin.position, bottom.value), is_basin=True, on_map=False)
    for saddle in shown_saddles(landmarks):
        _mark(ax, saddle.name, (*saddle.position, saddle.point.value), is_basin=False, on_map=False)


def mark_map(landmarks: Landmarks, ax: Any) -> None:
    """Mark the basins and saddles on a map of the first two CVs."""
    for saddle in shown_saddles(landmarks):
        _mark(ax, saddle.name, saddle.position[:2], is_basin=False, on_map=True)
    for basin in landmarks.basins[:MAX_BASINS]:
        _mark(ax, basin.name, basin.position[:2], is_basin=True, on_map=True)


def draw_path(path: Profile, ax: Any) -> None:
    """Draw a path on the curve or map of its surface, with gaps at periodic boundaries."""
    surface = path.marks.surface
    half_ranges = [
        (axis.high - axis.low) / 2 if axis.periodic else np.inf for axis in surface.grid.axes
    ]
    jumps = np.flatnonzero((np.abs(np.diff(path.points, axis=0)) > half_ranges).any(axis=1)) + 1
    points, style = path.points[:, :2], {"color": "white", "path_effects": _outline(3, "black")}
    if surface.values.ndim == 1:
        points = np.column_stack(
            [points, np.interp(points[:, 0], surface.grid.axes[0].typical_values, surface.values)]
        )
        style = {"color": colour(1)}
    ax.plot(*np.insert(points, jumps, np.nan, axis=0).T, linewidth=1.6, scalex=False, **style)


def plot_profile(path: Profile, ax: Any = None, **style: Any) -> Any:
    """Draw F along a path with ±2 standard errors, and name its basins and saddles."""
    ax = axes_or_new(ax)
    plot_with_band(ax, path.progress, path.values, path.error, **style)
    first, last = path.stops[0][0], path.stops[-1][0]
    ax.set(xlabel=f"progress from {first} to {last}", xlim=(-0.03, 1.03))
    ax.set_ylabel(energy_label("free energy", path.marks.surface))
    ax.margins(y=0.12)
    for number, (name, k) in enumerate(path.stops):
        _mark(ax, name, (path.progress[k], path.values[k]), is_basin=number % 2 == 0, on_map=False)
    return ax
