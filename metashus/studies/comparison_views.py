"""Draws the plots and writes the HTML page of a `Comparison`.

A *view* is one plot with all the methods in it: their free energies, errors, exit times, efficiency
factors or step sizes. This module also finds the settings in which the methods differ.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.text import PathLike
from metashus.pictures.page import Page, format_setting
from metashus.pictures.states import Table
from metashus.pictures.style import Axes, axes_or_new, colour, literal, new_figure, save_figure
from metashus.studies.outcome import Outcome

#: The outcome of each method, by name.
Outcomes = dict[str, Outcome]
#: An `Outcome.coverage` above this rounds to 100%, and counts as complete.
FULL_COVERAGE = 0.995
_MARKERS = "osD^vP"


def _curves(attribute: str, label: str, outcomes: Outcomes, ax: Any) -> None:
    """Draw each outcome's `attribute`, "errors" or "step_sizes", against the steps."""
    for k, (name, outcome) in enumerate(outcomes.items()):
        mean, error = getattr(outcome, attribute).T
        if (mean > 0).any():
            style = {"color": colour(k), "marker": _MARKERS[k % len(_MARKERS)], "markersize": 4}
            ax.errorbar(outcome.steps, mean, 2 * error, label=literal(name), **style)
    ax.set(xlabel="steps", ylabel=label)
    if ax.containers:
        ax.set(xscale="log", yscale="log")
        ax.legend(fontsize="small")


def _free_energies(outcomes: Outcomes, ax: Any) -> None:
    """Draw each method's free energy along the first CV, and each distinct reference once."""
    drawn: list[np.ndarray] = []
    for k, (name, outcome) in enumerate(outcomes.items()):
        profile = np.where(np.isfinite(outcome.profile), outcome.profile, np.nan)
        x, values, error, reference = profile.T
        if not any(np.array_equal(reference, other, equal_nan=True) for other in drawn):
            label = None if drawn else "exact" if "quadrature" in outcome.reference else "reference"
            ax.plot(x, reference, color="black", linewidth=4, alpha=0.25, label=label)
            drawn.append(reference)
        ax.plot(x, values, color=colour(k), label=literal(name), linewidth=1.2)
        low, high = values - 2 * error, values + 2 * error
        ax.fill_between(x, low, high, color=colour(k), alpha=0.2, linewidth=0)
        ax.set(xlabel=literal(outcome.label), ylabel="free energy (kT), ±2 errors")
    ax.legend(fontsize="small")


def _label_rows(outcomes: Outcomes, ax: Any) -> None:
    """Put the methods' names on the y axis, with the first at the top."""
    ax.set_yticks(range(len(outcomes)), map(literal, outcomes))
    ax.set_ylim(len(outcomes) - 0.5, -0.5)


def _exit_times(outcomes: Outcomes, ax: Any) -> None:
    """Draw each method's mean exit step. A censored mean is a lower bound, drawn as an arrow."""
    for k, outcome in enumerate(outcomes.values()):
        if times := outcome.exit_times:
            mean, error = times.lower_bound.value, times.lower_bound.error
            marker = ">" if times.censored.any() else "o"
            ax.errorbar(mean, k, xerr=2 * error, color=colour(k), marker=marker)
            if times.censored.any():
                ax.annotate("censored", (mean, k), (0, 8), textcoords="offset points", ha="right")
    ax.set(xscale="log")
    _label_rows(outcomes, ax)


def _efficiency(outcomes: Outcomes, ax: Any) -> None:
    """Draw each measured efficiency factor as a bar, and its limit EF(a) as a dotted line."""
    for k, outcome in enumerate(outcomes.values()):
        ax.barh(k, outcome.efficiency[0], 0.6, xerr=2 * outcome.efficiency[1], color=colour(k))
        label = "EF(a)" if k == 0 else None
        ax.plot([outcome.exact_efficiency] * 2, [k - 0.4, k + 0.4], "k:", label=label)
    ax.set(xlabel="efficiency factor", xlim=(0, 1.05))
    ax.legend(fontsize="small")
    _label_rows(outcomes, ax)


#: The function that draws each view, and its caption on the page.
_VIEWS: dict[str, tuple[Any, str]] = {
    "free_energy": (_free_energies, "The free energy, pooled over the replicas, with ±2 errors."),
    "error": (
        partial(_curves, "errors", "RMS error (kT), ±2 errors"),
        "One replica's error, with ±2 errors.",
    ),
    "exit_time": (_exit_times, "Exit times, with ±2 errors. An arrow is a lower bound."),
    "efficiency": (_efficiency, "The effective sample size per frame, measured and in the limit."),
    "step_size": (partial(_curves, "step_sizes", "step size γₙ"), "The step sizes."),
}


def _shown_views(until: str | None) -> list[str]:
    """Return the names of the views. Exit times are left out if there is no exit condition."""
    return [name for name in _VIEWS if name != "exit_time" or until]


def plot(outcomes: Outcomes, until: str | None, what: str, ax: Axes | None) -> Axes:
    """Draw the view named `what`. `until` is the exit condition, if there is one."""
    draw, _ = _VIEWS[checks.choice("what", what, _shown_views(until))]
    ax = axes_or_new(ax)
    draw(outcomes, ax)
    if draw is _exit_times:
        ax.set_xlabel(literal(f"mean steps to {until}, ±2 errors"))
    return ax


def save_figures(outcomes: Outcomes, until: str | None, path: PathLike) -> None:
    """Write all views in one picture."""
    names = _shown_views(until)
    figure, axes = new_figure((len(names) + 1) // 2, 2)
    for name, ax in zip(names, axes, strict=False):
        plot(outcomes, until, name, ax)
    for ax in axes[len(names) :]:
        ax.remove()
    save_figure(figure, path)


def _flatten(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested settings to keys like "cvs.1.bins". The method's own keys get no prefix."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = {str(k): one for k, one in enumerate(value, 1)} if len(value) > 1 else value[0]
        if isinstance(value, dict):
            flat |= _flatten(value, "" if (prefix, key) == ("", "method") else f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value
    return flat


def _shared_settings(outcomes: Outcomes) -> dict[str, Any]:
    """Return the flattened settings that are the same for all methods."""
    first, *others = (_flatten(outcome.settings) for outcome in outcomes.values())
    return {key: x for key, x in first.items() if all(other.get(key) == x for other in others)}


def differing_settings(outcomes: Outcomes) -> dict[str, str]:
    """Return for each method one line of text, with the settings that not all methods share."""
    shared = _shared_settings(outcomes)
    return {
        name: format_setting(
            {k: x for k, x in _flatten(outcome.settings).items() if k not in shared}
        )
        for name, outcome in outcomes.items()
    }


def report(
    outcomes: Outcomes, until: str | None, verdict: list[str], table: Table, path: PathLike
) -> Path:
    """Write the HTML page, with the verdict, the table, all views and the settings."""
    page = Page("Comparison of methods")
    complete = all(o.coverage > FULL_COVERAGE and not o.censored.any() for o in outcomes.values())
    page.verdict(verdict[0], verdict[1:], complete)
    page.heading("Results")
    page.table(*table)
    for name in _shown_views(until):
        page.figure(partial(plot, outcomes, until, name), _VIEWS[name][1])
    if any((own := differing_settings(outcomes)).values()):
        page.heading("Settings that differ")
        page.table(["method", "settings"], own.items())
    page.heading("Settings that all share")
    page.table(
        ["setting", "value"],
        [[k, format_setting(v)] for k, v in _shared_settings(outcomes).items()],
    )
    return page.write(path)
