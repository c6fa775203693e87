"""Draws any number of curves so that each can be told apart and no legend hides data.

A `Picture` divides its curves among panels with the same scales. No panel has more curves than
there are colours, and the legends stand beside the panels. `figure_of` joins several pictures.
"""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from metashus.pictures.style import COLOURS, colour, literal, panels

#: The most curves in one panel.
MOST_CURVES = len(COLOURS)
#: The width of a figure in inches. A picture with one panel takes half of it.
_WIDTH = 12.0
#: The height in inches of one line of a legend or of tick labels, with its spacing.
LINE_HEIGHT = 0.2
#: A label is broken after this many characters, so that it leaves room for the data.
_LABEL_WIDTH = 24
_MARKERS = "osD^vPX"
_DASHES = ("-", "--", "-.", ":", (0, (6, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (2, 2)))

#: A curve's label, and the function that draws it, which takes the axes and the curve's style.
Curve = tuple[str, Callable[[Any, dict[str, Any]], Any]]


def wrapped(text: str, width: int = _LABEL_WIDTH) -> str:
    """Return a user's text for matplotlib, broken into lines."""
    return literal(textwrap.fill(text, width, break_on_hyphens=False))


def style_of(index: int) -> dict[str, Any]:
    """Return the colour, marker and dashes of a curve. All three differ within a panel."""
    k = index % MOST_CURVES
    return {"color": colour(k), "marker": _MARKERS[k], "linestyle": _DASHES[k], "markersize": 4}


def readable_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis with few plain numbers, which cannot overlap."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    axis.set_minor_formatter(ticker.NullFormatter())
    if high > 100 * low:
        axis.set_major_locator(ticker.LogLocator(numticks=6))
        return
    if high < 3 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(ticker.NullLocator())
    elif high < 8 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 3, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 20 * low else (1, 3)))
    axis.set_major_formatter(ticker.FuncFormatter(_tick_text))


def _tick_text(value: float, position: Any) -> str:
    if 1e-3 <= value < 1e6 or value <= 0:
        return f"{value:,g}"
    mantissa, exponent = f"{value:.4e}".split("e")
    return rf"${float(mantissa):g}{{\times}}10^{{{int(exponent)}}}$"


@dataclass(frozen=True)
class Picture:
    """Curves in titled `groups`. Each group gets a panel, or several if it has too many curves.

    Attributes
    ----------
    finish
        Sets the scales and the ticks of a panel's axes, after its curves are drawn.
    least_height
        The height of a panel in inches, unless its legend needs more.
    is_wide
        Whether even one panel takes the whole width, to have room for long labels.
    """

    groups: Sequence[tuple[str, Sequence[Curve]]]
    xlabel: str
    ylabel: str
    caption: str
    finish: Callable[[Any], Any]
    least_height: float = 0.0
    is_wide: bool = False

    @cached_property
    def _panels(self) -> list[tuple[str, Sequence[Curve]]]:
        found = []
        for title, curves in self.groups:
            size = math.ceil(len(curves) / math.ceil(len(curves) / MOST_CURVES)) if curves else 1
            found += [(title, curves[k : k + size]) for k in range(0, len(curves), size)]
        return found or [("", [])]

    @cached_property
    def _shared_labels(self) -> list[str]:
        """The labels of all curves, if they are few enough for one legend. Otherwise none."""
        labels = list(dict.fromkeys(label for _, curves in self._panels for label, _ in curves))
        return labels if len(labels) <= MOST_CURVES else []

    @property
    def _shape(self) -> tuple[int, int]:
        """The rows and columns of the panels. With a legend each, fewer fit side by side."""
        rows = math.ceil(len(self._panels) / (4 if self._shared_labels else 2))
        return rows, math.ceil(len(self._panels) / rows)

    @property
    def inches(self) -> tuple[float, float]:
        """The width and the height that the picture needs."""
        rows, columns = self._shape
        legends = [self._shared_labels, *([label for label, _ in c] for _, c in self._panels)]
        lines = max(sum(wrapped(label).count("\n") + 1 for label in each) for each in legends)
        height = max(3.6 if rows == 1 else 2.8, self.least_height, 1 + LINE_HEIGHT * lines)
        return _WIDTH if columns > 1 or self.is_wide else _WIDTH / 2, rows * height

    def draw(self, ax: Any) -> None:
        """Draw the panels in the room of `ax`, which becomes the first."""
        from matplotlib.ticker import NullLocator

        columns, shared = self._shape[1], self._shared_labels
        axes = panels(ax, len(self._panels), columns)
        for k, (panel, (title, curves)) in enumerate(zip(axes, self._panels, strict=True)):
            if k:
                panel.sharex(ax)
                panel.sharey(ax)
            for index, (label, draw) in enumerate(curves):
                style = style_of(shared.index(label) if shared else index)
                draw(panel, style | {"label": wrapped(label)})
            if title:
                panel.set_title(wrapped(title, 112 // max(columns, 3)), fontsize="medium")
            if k + columns >= len(axes):
                panel.set_xlabel(wrapped(self.xlabel, 120 // max(columns, 3)))
            if k % columns:
                panel.tick_params(labelleft=False)
            else:
                panel.set_ylabel(wrapped(self.ylabel, 32))
        for panel in axes:
            self.finish(panel)
        # The panels share their ticks. An axis with no minor ticks has had its own set by `finish`.
        for axis in (ax.xaxis, ax.yaxis):
            if axis.get_scale() == "log" and not isinstance(axis.get_minor_locator(), NullLocator):
                readable_log_ticks(axis)
        for owner, members in [(axes[columns - 1], axes)] if shared else [(a, [a]) for a in axes]:
            _legend_beside(owner, members)


def _legend_beside(ax: Any, members: Sequence[Any]) -> None:
    """Put one legend for the curves of all `members` to the right of `ax`."""
    entries: dict[str, Any] = {}
    for member in members:
        handles, labels = member.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
        ax.legend(
            entries.values(), entries, fontsize="small", frameon=False, handlelength=2.6, **place
        )


def figure_of(pictures: Sequence[Picture]) -> Any:
    """Return one figure with all `pictures`. Two narrow ones in a row stand side by side."""
    from matplotlib.figure import Figure

    rows: list[list[Picture]] = []
    for picture in pictures:
        if rows and sum(each.inches[0] for each in [*rows[-1], picture]) <= _WIDTH:
            rows[-1].append(picture)
        else:
            rows.append([picture])
    heights = [max(picture.inches[1] for picture in row) for row in rows]
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    cells = figure.add_gridspec(len(rows), 2, height_ratios=heights)
    for k, row in enumerate(rows):
        for column, picture in enumerate(row):
            cell = cells[k, :] if picture.inches[0] == _WIDTH else cells[k, column]
            picture.draw(figure.add_subfigure(cell).add_subplot())
    return figure
