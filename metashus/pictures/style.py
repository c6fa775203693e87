"""The colours and settings that all plots share, and helpers that create and save figures.

matplotlib is slow to import, so the functions in `pictures` import it only when they draw.
"""

import math
from typing import TYPE_CHECKING, Any

from metashus.base.errors import SettingError, shown
from metashus.base.text import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:  # matplotlib is slow to import, so other modules take this name from here.
    Axes = Any

#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
COLOUR_MAP = "viridis"
#: The grey that marks ranges of a CV that were not visited.
UNVISITED = "#DDDDDD"
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
#: The resolution that journals ask for.
PRINT_DPI = 300
#: The settings of a compact legend in one row above its axes, where it hides no data.
LEGEND_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
LEGEND_ABOVE |= {
    "borderaxespad": 0,
    "handletextpad": 0.3,
    "columnspacing": 0.8,
    "handlelength": 1.2,
}


def colour(index: int) -> str:
    """Return the colour of the curve with this index."""
    return COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """Escape a user's text, so that matplotlib shows it unchanged.

    matplotlib reads $ as the start of a formula, and leaves out legend labels that start with _.
    """
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def with_unit(label: str, unit: str) -> str:
    """Return a label with its unit, if it has one."""
    return f"{label} ({unit})" if unit else label


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not hasattr(ax, "plot"):
        raise SettingError(f"ax={shown(ax)} is not a matplotlib Axes. To write a file, use save.")
    return ax


def plot_with_band(ax: Any, x: Any, y: Any, error: Any, /, **style: Any) -> None:
    """Draw a curve in the next colour, with a band of ±2 standard errors unless `error` is None."""
    if not {"c", "color"} & style.keys():
        style["color"] = colour(len(ax.lines))
    (line,) = ax.plot(x, y, **style)
    if error is not None:
        ax.fill_between(x, y - 2 * error, y + 2 * error, color=line.get_color(), alpha=0.25, lw=0)


def panels(ax: "Axes", count: int, columns: int = 1) -> list["Axes"]:
    """Divide the space of `ax` into `count` panels, row by row. `ax` becomes the first panel."""
    if count == 1:
        return [ax]
    rows, figure = math.ceil(count / columns), ax.figure
    if (subplot := ax.get_subplotspec()) is None:
        x0, y0, x1, y1 = ax.get_position().extents
        cells: Any = figure.add_gridspec(rows, columns, left=x0, bottom=y0, right=x1, top=y1)
    else:
        cells = subplot.subgridspec(rows, columns)
    ax.set_subplotspec(cells[0])
    return [ax, *(figure.add_subplot(cells[k]) for k in range(1, count))]


def new_figure(rows: int = 1, columns: int = 1, size: float = 1.0) -> tuple["Figure", list["Axes"]]:
    """Return a figure and a flat list of its axes. `size` scales the whole figure.

    The figure is made without pyplot, so it needs no screen and does not have to be closed.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.2 * columns * size, 3.8 * rows * size), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(figure: "Figure", path: PathLike, dpi: int = 130) -> None:
    """Write a figure in the format of its suffix. A PDF has TrueType fonts, as journals ask."""
    from matplotlib import rc_context

    with replacing(path) as scratch, rc_context({"pdf.fonttype": 42}):
        formats = figure.canvas.get_supported_filetypes()
        if scratch.suffix[1:].lower() not in formats:
            raise SettingError(f"{path} is not a known picture format. Use .png, .pdf or .svg.")
        figure.savefig(scratch, dpi=dpi)
