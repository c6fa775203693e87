"""The plots and the page of a comparison."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.analysis.page import Page, in_words
from metashus.analysis.plots import axes_or_new, colour, literal, new_figure, save_figure
from metashus.base import checks
from metashus.base.text import PathLike
from metashus.studies.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"


def _curves(attribute: str, label: str, comparison: Comparison, ax: Any) -> None:
    for k, (name, outcome) in enumerate(comparison.outcomes.items()):
        mean, error = getattr(outcome, attribute).T
        if (mean > 0).any():
            style = {"color": colour(k), "marker": _MARKERS[k % len(_MARKERS)], "markersize": 4}
            ax.errorbar(outcome.steps, mean, 2 * error, label=literal(name), **style)
    ax.set(xlabel="steps", ylabel=label)
    if ax.containers:
        ax.set(xscale="log", yscale="log")
        ax.legend(fontsize="small")


def _free_energies(comparison: Comparison, ax: Any) -> None:
    drawn: list[np.ndarray] = []
    for k, (name, outcome) in enumerate(comparison.outcomes.items()):
        x, values, error, reference = np.where(
            np.isfinite(outcome.profile), outcome.profile, np.nan
        ).T
        if not any(np.array_equal(reference, other, equal_nan=True) for other in drawn):
            label = None if drawn else "exact" if "quadrature" in outcome.reference else "reference"
            ax.plot(x, reference, color="black", linewidth=4, alpha=0.25, label=label)
            drawn.append(reference)
        ax.plot(x, values, color=colour(k), label=literal(name), linewidth=1.2)
        ax.fill_between(
            x, values - 2 * error, values + 2 * error, color=colour(k), alpha=0.2, linewidth=0
        )
        ax.set(xlabel=literal(outcome.label), ylabel="free energy (kT), ±2 errors")
    ax.legend(fontsize="small")


def _name_rows(comparison: Comparison, ax: Any) -> None:
    count = len(comparison.outcomes)
    ax.set_yticks(range(count), map(literal, comparison.outcomes))
    ax.set_ylim(count - 0.5, -0.5)


def _exit_times(comparison: Comparison, ax: Any) -> None:
    for k, outcome in enumerate(comparison.outcomes.values()):
        if times := outcome.exit_times:
            bound, censored = times.lower_bound, times.censored.any()
            ax.errorbar(
                bound.value,
                k,
                xerr=2 * bound.error,
                color=colour(k),
                marker=">" if censored else "o",
            )
            if censored:
                ax.annotate(
                    "censored", (bound.value, k), (0, 8), textcoords="offset points", ha="right"
                )
    ax.set(xlabel=literal(f"mean steps to {comparison.until}, ±2 errors"), xscale="log")
    _name_rows(comparison, ax)


def _efficiency(comparison: Comparison, ax: Any) -> None:
    for k, outcome in enumerate(comparison.outcomes.values()):
        ax.barh(k, outcome.efficiency[0], 0.6, xerr=2 * outcome.efficiency[1], color=colour(k))
        ax.plot(
            [outcome.exact_efficiency] * 2, [k - 0.4, k + 0.4], "k:", label=None if k else "EF(a)"
        )
    ax.set(xlabel="efficiency factor", xlim=(0, 1.05))
    ax.legend(fontsize="small")
    _name_rows(comparison, ax)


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


def _shown_views(comparison: Comparison) -> list[str]:
    return [name for name in _VIEWS if name != "exit_time" or comparison.until]


def plot(comparison: Comparison, what: str, ax: "Axes | None") -> "Axes":
    """Draw one view."""
    draw, _ = _VIEWS[checks.choice("what", what, _shown_views(comparison))]
    ax = axes_or_new(ax)
    draw(comparison, ax)
    return ax


def save_figures(comparison: Comparison, path: PathLike) -> None:
    """Write all views in one picture."""
    names = _shown_views(comparison)
    figure, axes = new_figure((len(names) + 1) // 2, 2)
    for name, ax in zip(names, axes, strict=False):
        plot(comparison, name, ax)
    for ax in axes[len(names) :]:
        ax.remove()
    save_figure(figure, path)


def report(comparison: Comparison, path: PathLike) -> Path:
    """Write the page."""
    page, (headline, *details) = Page("Comparison of methods"), comparison.verdict
    complete = all(
        o.coverage > 0.995 and not o.censored.any() for o in comparison.outcomes.values()
    )
    page.verdict(headline, details, complete)
    page.heading("Results")
    page.table(*comparison._table())
    for name in _shown_views(comparison):
        page.figure(partial(plot, comparison, name), _VIEWS[name][1])
    page.heading("Settings")
    settings = {name: outcome.settings for name, outcome in comparison.outcomes.items()}
    first, *others = settings.values()
    shared = [key for key in first if all(other.get(key) == first[key] for other in others)]
    rows = [["all", key, in_words(first[key])] for key in shared]
    for name, table in settings.items():
        rows += [[name, key, in_words(value)] for key, value in table.items() if key not in shared]
    page.table(["method", "setting", "value"], rows)
    return page.write(path)
