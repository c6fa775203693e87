"""Plots of free energies and potentials, and the style that all plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.base.text import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from metashus.analysis.free_energy import FreeEnergy

#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
COLOUR_MAP = "viridis"
UNVISITED = "#DDDDDD"


def colour(index: int) -> str:
    """Return the colour of the curve with this index."""
    return COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """Return a user's text in a form that matplotlib shows as it is."""
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def with_unit(label: str, unit: str) -> str:
    """Return an energy's label with its unit."""
    return f"{label} ({unit or 'energy units'})"


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None and not hasattr(ax, "plot"):
        raise SettingError(f"ax={shown(ax)} is not a matplotlib Axes. To write a file, use save.")
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def new_figure(rows: int = 1, columns: int = 1, size: float = 1.0) -> tuple["Figure", list["Axes"]]:
    """Return a figure that needs no screen and no closing, and its axes in a flat list."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.2 * columns * size, 3.8 * rows * size), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a figure in the format of its suffix."""
    with replacing(path) as scratch:
        formats = figure.canvas.get_supported_filetypes()
        if scratch.suffix[1:].lower() not in formats:
            raise SettingError(f"{path} is not a picture's name. End it in .png, .pdf or .svg.")
        figure.savefig(scratch, dpi=130)


def plot_free_energy(surface: "FreeEnergy", ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Draw a surface: a curve for one CV, or a map. A third CV is integrated out."""
    ax = axes_or_new(ax)
    if surface.values.ndim == 3:
        ax.set_title(f"{literal(surface.names[2])} integrated out")
        surface = surface.marginal(*surface.names[:2])
    label = with_unit("free energy", surface.energy_unit)
    if surface.values.ndim == 2:
        return plot_map(surface, surface.values, label, ax, **style)
    axis, values = surface.grid.axes[0], np.where(surface.visited, surface.values, np.nan)
    if not {"c", "color"} & style.keys():
        style["color"] = colour(len(ax.lines))
    (line,) = ax.plot(axis.points, values, **style)
    band = 2 * surface.error
    ax.fill_between(
        axis.points, values - band, values + band, color=line.get_color(), alpha=0.25, linewidth=0
    )
    gaps = np.flatnonzero(np.diff(np.r_[False, ~surface.visited, False])).reshape(-1, 2)
    for number, (start, stop) in enumerate(gaps):
        name = None if number or ax.patches else "unvisited"
        ax.axvspan(axis.edges[start], axis.edges[stop], color=UNVISITED, zorder=0, label=name)
    if len(gaps):
        ax.legend()
    ax.set(xlabel=literal(axis.label), ylabel=label, xlim=(axis.low, axis.high))
    return ax


def plot_map(
    surface: "FreeEnergy", values: np.ndarray, label: str, ax: "Axes", **style: Any
) -> "Axes":
    """Draw `values`, given on the grid of a surface of two CVs, with unvisited cells in grey."""
    across, up = surface.grid.axes
    masked = np.ma.masked_invalid(np.where(surface.visited, values, np.nan).T)
    style.setdefault("cmap", COLOUR_MAP)
    style.setdefault("rasterized", True)
    mesh = ax.pcolormesh(across.edges, up.edges, masked, **style)
    low, high = mesh.get_clim()
    if min(surface.grid.shape) > 1 and values is surface.values and high > low:
        levels = np.linspace(low, high, 12)[1:-1]
        ax.contour(across.points, up.points, masked, levels, colors="white", linewidths=0.4)
    ax.set_facecolor(UNVISITED)
    note = "" if surface.visited.all() else "; grey: unvisited"
    ax.figure.colorbar(mesh, ax=ax, label=label + note)
    ax.set(xlabel=literal(across.label), ylabel=literal(up.label))
    return ax
