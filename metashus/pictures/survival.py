"""Plots the fraction of replicas that have not yet exited, against their rescaled time.

`Rate.plot` draws this with the fitted exponential curves. If the rate can be trusted, they agree.
"""

import math

import numpy as np

from metashus.estimators.kinetics import survival
from metashus.pictures.style import Axes, axes_or_new, colour


def plot_survival(
    times: np.ndarray, exited: np.ndarray, laws: dict[str, float], unit: str, ax: Axes | None
) -> Axes:
    """Draw the survival curve of the `times`, with censored replicas marked.

    `laws` maps a label to the mean time τ of a fitted curve exp(−t/τ), which is drawn too.
    """
    ax = axes_or_new(ax)
    times, exited, surviving = survival(times, exited)
    first = times[0] / 3  # A logarithmic axis cannot start at zero.
    label = f"{exited.sum()} exits of {len(times)}"
    ax.step(np.r_[first, times], np.r_[1, surviving], where="post", color=colour(0), label=label)
    if not exited.all():
        ax.plot(times[~exited], surviving[~exited], "|", color=colour(0), label="censored")
    span = np.geomspace(first, 2 * times[-1], 200)
    for k, (label, mean) in enumerate(laws.items(), 1):
        if math.isfinite(mean):
            ax.plot(span, np.exp(-span / mean), "--" if k == 1 else ":", c=colour(k), label=label)
    ax.set(xscale="log", ylim=(-0.02, 1.02), ylabel="fraction that has not exited")
    ax.set_xlabel(f"rescaled time ({unit})" if unit else "rescaled time")
    ax.legend(frameon=False, loc="lower left", fontsize="small")
    return ax
