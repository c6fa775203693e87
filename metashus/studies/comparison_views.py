"""Chooses and describes the plots of a `Comparison`. `pictures.facets` lays them out.

There are three kinds. A *curve* shows one method along the steps or along the CV. A *row* shows one
number of a method beside its name. A *sweep* shows that number against a swept setting.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.drivers.variations import labels_of
from metashus.pictures.facets import LINE_HEIGHT, MOST_CURVES, Curve, Picture, style_of, wrapped
from metashus.pictures.style import with_unit
from metashus.results.exits import ExitTimes
from metashus.studies.outcome import Outcome
from metashus.studies.sweep_axes import axes_of, is_numeric

_SYMBOLS = {"alpha": "α", "beta": "β", "gamma": "γ", "mu": "μ", "sigma": "σ", "theta0": "θ̃₀"}
#: The views that have one number for each method, and the start of their captions.
_NUMBERS = {
    "exit_time": "The mean exit time",
    "error": "One replica's error at the end",
    "efficiency": "The effective sample size per frame",
}
#: A swept axis is logarithmic if its largest value is at least this many times its smallest.
_LOG_RATIO = 8
#: Up to this many values of a swept axis each get a tick. More labels would overlap.
_MOST_TICKS = 6
#: Beside names with more characters than this, half a figure has too little room for the data.
_SHORT_NAME = 18


def _series(x: np.ndarray, rows: np.ndarray, ax: Any, style: dict[str, Any]) -> None:
    """Draw `rows` of (mean, standard error) against `x`, if a logarithmic axis can show any."""
    if (rows[:, 0] > 0).any():
        ax.errorbar(x, rows[:, 0], 2 * rows[:, 1], elinewidth=0.8, capsize=2, **style)


def _free_energy(outcome: Outcome, ax: Any, style: dict[str, Any]) -> None:
    """Draw a free energy along the first CV, and its reference unless that is there already."""
    x, values, error, reference = np.where(np.isfinite(outcome.profile), outcome.profile, np.nan).T
    if not any(np.array_equal(reference, line.get_ydata(), equal_nan=True) for line in ax.lines):
        label = "exact" if "quadrature" in outcome.reference else "reference"
        ax.plot(x, reference, color="black", linewidth=4, alpha=0.25, label=label)
    ax.plot(x, values, linewidth=1.2, **style | {"marker": ""})
    low, high = values - 2 * error, values + 2 * error
    ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)


def _mark_lower_bounds(ax: Any, x: Any, y: Any, marker: str) -> None:
    if len(x):
        hollow = {"markerfacecolor": "none", "markersize": 11, "markeredgewidth": 0.8}
        ax.plot(x, y, marker, color="black", label="lower bound", **hollow)


def _log_scales(ax: Any) -> None:
    if ax.has_data():
        ax.set(xscale="log", yscale="log")


class Views:
    """The plots of these `outcomes`. `until` and `unit` are those of the `Comparison`."""

    def __init__(self, outcomes: dict[str, Outcome], until: str | None, unit: str) -> None:
        self._outcomes, self._until, self._in_time = outcomes, until, unit == "time"
        self._axes = axes_of([outcome.position for outcome in outcomes.values()])
        time_units = {outcome.time_unit for outcome in outcomes.values()}
        self.time_unit = time_units.pop() if len(time_units) == 1 else ""
        self._length_label = with_unit("time", self.time_unit) if self._in_time else "steps"
        self.exit_label = f"{self._length_label} to {until}"
        self._numbers = [what for what in _NUMBERS if what != "exit_time" or until]

    def lengths(self, outcome: Outcome) -> np.ndarray:
        """Return the steps or the times at which an outcome was evaluated."""
        return outcome.times if self._in_time else outcome.steps

    def exits(self, outcome: Outcome) -> ExitTimes | None:
        """Return an outcome's exits, as steps or as times."""
        exits = outcome.exit_times
        return (
            ExitTimes(exits.steps * outcome.dt, exits.censored)
            if exits and self._in_time
            else exits
        )

    def _number(self, what: str, outcome: Outcome) -> tuple[float, float, bool]:
        """Return one of the `_NUMBERS`, its standard error, and whether it is a lower bound."""
        if what == "exit_time" and (exits := self.exits(outcome)):
            return exits.lower_bound.value, exits.lower_bound.error, bool(exits.censored.any())
        value, error = outcome.errors[-1] if what == "error" else outcome.efficiency
        return value, error, False

    def _number_label(self, what: str) -> str:
        labels = {"error": "final RMS error (kT)", "efficiency": "efficiency factor"}
        return labels.get(what, f"mean {self.exit_label}") + ", ±2\u00a0errors"

    def _texts(self, axis: str) -> dict[Any, str]:
        """Return the text for each value on an axis."""
        values = self._axes[axis]
        return dict(
            zip(values, labels_of(["none" if x is None else x for x in values]), strict=True)
        )

    def _words(self, outcome: Outcome, axes: Sequence[str]) -> str:
        """Return an outcome's place on some axes, such as "α = 0.8, a = 0.5"."""
        words = []
        for axis in axes:
            text = self._texts(axis)[outcome.position[axis]]
            is_kind = axis in ("method", "integrator", "potential")
            words.append(text if is_kind else f"{_SYMBOLS.get(axis, axis)}\u00a0=\u00a0{text}")
        return ", ".join(words)

    def _main_axis(self) -> str:
        """Return α if it was swept, or else the axis of numbers that has the most values."""
        axes = self._axes
        return max(
            axes, key=lambda name: (name == "alpha", is_numeric(axes[name]), len(axes[name]))
        )

    def _curves(self, make: Callable[[Outcome], Any]) -> list[tuple[str, list[Curve]]]:
        """Return the groups of a picture with one curve for each outcome, which `make` gives.

        Many curves of a sweep get one panel for each combination of all axes but the main one.
        """
        groups: dict[str, list[Curve]] = {}
        for name, outcome in self._outcomes.items():
            title, label = "", name
            if outcome.position and len(self._outcomes) > MOST_CURVES:
                main = self._main_axis()
                title = self._words(outcome, [axis for axis in self._axes if axis != main])
                label = self._words(outcome, [main])
            groups.setdefault(title, []).append((label, make(outcome)))
        return list(groups.items())

    def _over_time(self, attribute: str, label: str, caption: str) -> Picture:
        """Return the picture of the "errors" or the "step_sizes" against the length of the run."""

        def make(outcome: Outcome) -> Any:
            return partial(_series, self.lengths(outcome), getattr(outcome, attribute))

        return Picture(self._curves(make), self._length_label, label, caption, _log_scales)

    def _free_energies(self) -> Picture:
        groups = self._curves(lambda outcome: partial(_free_energy, outcome))
        names = " or ".join(dict.fromkeys(outcome.label for outcome in self._outcomes.values()))
        caption = "The free energy, pooled over the replicas, with ±2 errors."
        return Picture(groups, names, "free energy (kT), ±2 errors", caption, lambda ax: None)

    def _rows(self, what: str) -> Picture:
        """Return the picture with one row for each method, the first at the top."""
        names, outcomes = (
            [wrapped(name, 3 * _SHORT_NAME) for name in self._outcomes],
            self._outcomes.values(),
        )
        values, errors, censored = np.array([self._number(what, o) for o in outcomes]).T
        rows = np.arange(len(names))

        def draw(ax: Any) -> None:
            for k in range(len(rows)):  # Few methods have the same colours here as in their curves.
                style = style_of(k if len(rows) <= MOST_CURVES else 0) | {"linestyle": "none"}
                ax.errorbar(values[k], k, xerr=2 * errors[k], capsize=2, **style)
            _mark_lower_bounds(ax, values[censored > 0], rows[censored > 0], ">")
            if what == "efficiency":
                limits = [outcome.exact_efficiency for outcome in outcomes]
                ax.plot(limits, rows, "k|", markersize=12, label="EF(a)")
            ax.set(**{"xlim": (0, 1.05)} if what == "efficiency" else {"xscale": "log"})
            ax.set_yticks(rows, names, fontsize="small")
            ax.set_ylim(len(names) - 0.5, -0.5)
            ax.grid(axis="y", alpha=0.3)

        is_wide = max(map(len, names)) > _SHORT_NAME
        height = 0.8 + LINE_HEIGHT * len(names) * max(name.count("\n") + 1 for name in names)
        caption = f"{_NUMBERS[what]}, with ±2 errors."
        return Picture([], self._number_label(what), "", caption, draw, height, is_wide)

    def _line_axis(self, others: Sequence[str]) -> list[str]:
        """Return the axis that gets one line for each value, if any. Kernels get panels first."""
        return sorted(others, key=lambda axis: (axis != "a", axis.startswith("integrator")))[:1]

    def _against(self, what: str, axis: str, lines: str | None = None) -> Picture:
        """Return the picture of one of the `_NUMBERS` against a swept `axis`."""
        others = [name for name in self._axes if name != axis]
        by_line = [checks.choice("lines", lines, others)] if lines else self._line_axis(others)
        by_panel, values = [name for name in others if name not in by_line], self._axes[axis]
        places = {x: x if is_numeric(values) else k for k, x in enumerate(values)}

        def line(members: list[Outcome], ax: Any, style: dict[str, Any]) -> None:
            points = sorted((places[o.position[axis]], *self._number(what, o)) for o in members)
            table = np.array(points, dtype=float)
            joined = {} if is_numeric(values) else {"linestyle": "none"}
            _series(table[:, 0], table[:, 1:3], ax, style | joined)
            censored = table[table[:, 3] > 0]
            _mark_lower_bounds(ax, censored[:, 0], censored[:, 1], "^")

        def level(outcome: Outcome, ax: Any, style: dict[str, Any]) -> None:
            value, error, censored = self._number(what, outcome)
            ends = [min(places.values()), max(places.values())]
            ax.plot(ends, [value] * 2, **style | {"marker": ""})
            band = {"color": style["color"], "alpha": 0.12, "linewidth": 0}
            ax.fill_between(ends, value - 2 * error, value + 2 * error, **band)
            _mark_lower_bounds(ax, ends * censored, [value] * 2 * censored, "^")

        def finish(ax: Any) -> None:
            ax.set(**{"ylim": (0, 1.05)} if what == "efficiency" else {"yscale": "log"})
            self._mark_values(ax, axis)

        panels: dict[str, dict[str, list[Outcome]]] = {}
        has_levels = not all(outcome.position for outcome in self._outcomes.values())
        levels: list[Curve] = []  # A method that is from no sweep is a level line in each panel.
        for name, outcome in self._outcomes.items():
            if outcome.position:
                label = self._words(outcome, by_line) or ("the sweep" if has_levels else "")
                panels.setdefault(self._words(outcome, by_panel), {}).setdefault(label, []).append(
                    outcome
                )
            else:
                levels.append((name, partial(level, outcome)))
        groups: list[tuple[str, list[Curve]]] = [
            (
                title,
                [*((label, partial(line, members)) for label, members in found.items()), *levels],
            )
            for title, found in panels.items()
        ]
        symbol = _SYMBOLS.get(axis, axis)
        caption = f"{_NUMBERS[what]} against {symbol}, with ±2 errors."
        return Picture(groups, symbol, self._number_label(what), caption, finish)

    def _mark_values(self, ax: Any, axis: str) -> None:
        """Set the scale and the ticks of the horizontal axis, which shows a swept `axis`."""
        from matplotlib.ticker import NullLocator

        values, texts = self._axes[axis], list(self._texts(axis).values())
        if not is_numeric(values):
            slanted = {"rotation": 40, "ha": "right"} if len("".join(texts)) > 20 else {}
            ax.set_xticks(range(len(values)), [wrapped(text) for text in texts], **slanted)
            ax.set_xlim(-0.5, len(values) - 0.5)
            return
        is_log = values[0] > 0 and values[-1] >= _LOG_RATIO * values[0]
        ax.set_xscale("log" if is_log else "linear")
        gaps = np.diff(np.log(values) if is_log else values)
        # Each label needs its share of the axis, which is about 30 characters wide.
        if len(values) <= _MOST_TICKS and 30 * gaps.min() / gaps.sum() > max(map(len, texts)) + 1:
            ax.set_xticks(values, texts)
            ax.xaxis.set_minor_locator(NullLocator())
        elif not is_log:
            ax.locator_params(axis="x", nbins=4)

    def picture(self, what: str, against: str | None = None, lines: str | None = None) -> Picture:
        """Return the picture that `Comparison.plot` describes."""
        if against is not None:
            if not self._axes:
                raise SettingError(
                    f"against={shown(against)} needs a comparison of the simulations that ms.sweep "
                    "returns. Leave it out."
                )
            axis = checks.choice("against", against, list(self._axes))
            return self._against(checks.choice("what", what, self._numbers), axis, lines)
        if lines is not None:
            raise SettingError(f"lines={shown(lines)} needs against=, the axis along the lines.")
        what = checks.choice("what", what, ["free_energy", *self._numbers, "step_size"])
        if what == "error":
            caption = "One replica's error, with ±2 errors."
            return self._over_time("errors", "RMS error (kT), ±2 errors", caption)
        if what == "step_size":
            return self._over_time("step_sizes", "step size γₙ", "The step sizes.")
        return self._free_energies() if what == "free_energy" else self._rows(what)

    def all_pictures(self) -> list[Picture]:
        """Return the pictures of the report. Those of a sweep come first."""
        if not self._axes:
            rows = [what for what in self._numbers if what != "error"]
            return [self.picture(what) for what in ("free_energy", "error", *rows, "step_size")]
        swept = [self._against(what, self._main_axis()) for what in self._numbers]
        return swept + [self.picture(what) for what in ("error", "free_energy", "step_size")]

    def main_pictures(self) -> list[Picture]:
        """Return the pictures of the saved figure. With many methods, it has only the main ones."""
        if len(self._outcomes) <= MOST_CURVES:
            return self.all_pictures()
        numbers = [what for what in self._numbers if what != "efficiency"]
        draw = partial(self._against, axis=self._main_axis()) if self._axes else self._rows
        return [*map(draw, numbers), self.picture("error")]
