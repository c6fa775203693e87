"""Plots of a slow motion that the CVs hide, for the report."""

from typing import Any

from metashus.base.grid import Axis
from metashus.estimators.analysis import Analysis
from metashus.estimators.hidden import HiddenMotion
from metashus.pictures.labels import label_cv, symbol
from metashus.pictures.style import colour
from metashus.pictures.time_series import DOTS, time_axes


def plot_motion(hidden: HiddenMotion, run: Analysis, ax: Any) -> None:
    """Draw the motion of the first walker against time."""
    assert hidden.trace is not None
    times = run.samples.clock.time(hidden.trace[:, 0])
    time_axes(run, ax).plot(times, hidden.trace[:, 2], ".", color=colour(1), **DOTS)
    ax.set_ylabel(symbol(hidden.name))


def plot_motion_beside_cv(hidden: HiddenMotion, axis: Axis, ax: Any) -> None:
    """Draw the motion against the first CV, which has this `axis`."""
    assert hidden.trace is not None
    ax.plot(hidden.trace[:, 1], hidden.trace[:, 2], ".", color=colour(1), **DOTS)
    ax.set_ylabel(symbol(hidden.name))
    label_cv(ax.xaxis, axis, ax.get_xlim())
