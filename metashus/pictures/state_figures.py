"""The figures of a run's states: their structures, the profiles, and the populations in time."""

import math
from functools import partial

import numpy as np

from metashus.estimators.states import StateList
from metashus.pictures import states
from metashus.pictures.atoms import atoms_panel
from metashus.pictures.page import Page
from metashus.pictures.style import LEGEND_ABOVE, Axes, axes_or_new, colour, panels
from metashus.pictures.surfaces import plot_curve
from metashus.pictures.time_series import time_axes

#: The panels in a row, and the width of a whole page in inches.
_COLUMNS, _WIDTH = 4, 10.4
#: More structures than this make the page long, and more curves than this hide each other.
_MAX_STRUCTURES, _MAX_CURVES = 24, 7
#: The populations are drawn at this many times.
_TIMES = 100


def _inches(count: int, height: float) -> tuple[float, float]:
    """Return the size of a figure of `count` panels, each of this `height`."""
    return _WIDTH * min(count, _COLUMNS) / _COLUMNS, height * math.ceil(count / _COLUMNS)


def add_state_table(page: Page, found: StateList) -> None:
    """Add the table of states, and what it leaves out."""
    page.table(*states.state_table(found))
    if text := states.below_state_table(found):
        page.aside(text)


def plot_profiles(found: StateList, ax: Axes | None = None) -> Axes:
    """Draw the free energy along each CV, with the borders of its wells. Return the first panel."""
    count = len(found.partition.wells)
    stack = panels(axes_or_new(ax), count, min(count, _COLUMNS))
    for k, (wells, panel) in enumerate(zip(found.partition.wells, stack, strict=True)):
        plot_curve(wells.profile, panel)
        for border in wells.borders:
            panel.axvline(border, color=colour(-1), linestyle=":", linewidth=1)
        if k % _COLUMNS:
            panel.set_ylabel("")
    return stack[0]


def add_profiles(page: Page, found: StateList) -> None:
    """Add the figure of all profiles."""
    caption = "The free energy along each CV alone, with ±2 errors. Dotted lines separate wells."
    page.figure(partial(plot_profiles, found), caption, _inches(len(found.partition.wells), 2.3))


def add_structures(page: Page, found: StateList) -> None:
    """Add a picture of a typical frame of each main state, if the frames hold a molecule."""
    coordinates = found.runs[0].samples.coordinates
    if coordinates is None or coordinates.space.topology is None or not coordinates.space.size:
        return
    shown = found.main[:_MAX_STRUCTURES]
    frames = found.typical_frames(shown)

    def draw(ax: Axes) -> None:
        stack = panels(ax, len(shown), min(len(shown), _COLUMNS))
        for k, (state, panel) in enumerate(zip(shown, stack, strict=True)):
            atoms_panel(frames[k : k + 1].configurations, panel)(0)
            panel.set_title(f"{state.name}: {state.population.value:.1%}")

    page.figure(draw, "A typical structure of each main state.", _inches(len(shown), 2.3))


def plot_populations(found: StateList, ax: Axes | None = None) -> Axes:
    """Draw the population of the main states, from the end of the transient up to each time."""
    (run,) = found.runs
    ax, weights = time_axes(run, ax), run.weights
    ends = np.linspace(run.first_kept, len(weights) - 1, _TIMES + 1).astype(int)[1:]
    totals = np.maximum(np.cumsum(weights)[ends], 1e-300)
    for k, state in enumerate(found.main[:_MAX_CURVES]):
        shares = np.cumsum(weights * (found.frames.labels == k))[ends] / totals
        percent = np.where(shares > 0, 100 * shares, np.nan)
        ax.plot(run.samples.times[ends], percent, color=colour(k), label=state.name)
    ax.set(ylabel="population (%)", yscale="log")
    ax.set_ylim(max(ax.get_ylim()[0], 10 * found.main[-1].population.value), 110)
    lines = ax.get_lines()
    ax.legend(handles=lines, ncols=_MAX_CURVES, fontsize="small", **LEGEND_ABOVE)
    return ax
