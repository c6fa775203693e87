"""`Comparison`: the result of `compare`, which runs several methods on the same system.

This class decides which method wins, allowing for the statistical errors. It also prints the table
of results, and saves and loads the data. `comparison_views` draws its plots.
"""

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.names import distinct_names
from metashus.base.text import PathLike, stored_json, table, write_csv, write_stored_json
from metashus.estimators.estimate import Estimate
from metashus.pictures import facets
from metashus.pictures.page import Page, format_setting
from metashus.pictures.states import Table
from metashus.pictures.style import Axes, axes_or_new, save_figure
from metashus.results.data_frames import data_frame
from metashus.studies import comparison_views as views
from metashus.studies import differences
from metashus.studies.outcome import Outcome
from metashus.studies.sweep_axes import axes_of

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 2
FILE = "comparison.json"
#: The file that `Comparison.save` writes last.
REPORT = "report.html"
#: A method beats another only by more than this many standard errors of their difference. Chance
#: rarely gives three, even when many pairs of methods are compared.
_MARGIN = 3
#: An `Outcome.coverage` above this rounds to 100%, and counts as complete.
_FULL_COVERAGE = 0.995
#: The verdict names at most this many methods for one finding, so that it stays short.
_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class Comparison:
    """The results of several methods on one system. It prints as a table.

    Attributes
    ----------
    outcomes
        Each method's `Outcome`, by name. ``comparison[name]`` gives the same.
    replicas
        The number of independent runs of each method.
    until
        The exit condition, or None if exit times were not measured.
    cutoff
        Errors are measured where the reference free energy is below this many kT.
    unit
        Whether lengths and exits are shown and judged in ``"steps"`` or in ``"time"``.
    """

    outcomes: dict[str, Outcome]
    replicas: int
    until: str | None
    cutoff: float
    unit: str = "steps"

    def __getitem__(self, name: str) -> Outcome:
        return self.outcomes[name]

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values along each axis of the sweep, by name. It is empty if nothing was swept."""
        return axes_of([outcome.position for outcome in self.outcomes.values()])

    def in_units(self, unit: str) -> "Comparison":
        """Return the same results, with lengths and exits in ``"time"`` or in ``"steps"``."""
        if checks.choice("unit", unit, ("steps", "time")) == "time":
            for name, outcome in self.outcomes.items():
                if math.isnan(outcome.dt):
                    raise SettingError(f"The dt of {name!r} was not stored. Use unit='steps'.")
        return dataclasses.replace(self, unit=unit)

    @property
    def _views(self) -> views.Views:
        return views.Views(self.outcomes, self.until, self.unit)

    def _scores(self, measure: str) -> dict[str, Estimate]:
        """Return each method's error or mean exit time, by name. Lower is better."""
        if checks.choice("measure", measure, ("error", "exit_time")) == "error":
            return {name: outcome.error for name, outcome in self.outcomes.items()}
        exits = {name: self._views.exits(outcome) for name, outcome in self.outcomes.items()}
        return {name: times.lower_bound for name, times in exits.items() if times}

    def leaders(self, measure: str) -> list[str]:
        """Return the methods that no other clearly beats in ``"error"`` or ``"exit_time"``.

        A censored exit time is a lower bound, so it can lose but cannot beat another.
        """
        scores = self._scores(measure)
        rivals = [scores[n] for n in scores if measure == "error" or not self[n].censored.any()]

        def beats(rival: Estimate, own: Estimate) -> bool:
            return own.value - rival.value > _MARGIN * math.hypot(own.error, rival.error)

        return [n for n, own in scores.items() if not any(beats(rival, own) for rival in rivals)]

    def winner(self, measure: str) -> str | None:
        """Return the method that clearly beats all others, or None."""
        leaders = self.leaders(measure)
        return leaders[0] if len(leaders) == 1 else None

    @property
    def verdict(self) -> list[str]:
        """The findings, in sentences."""
        lines = []
        for measure, best in (("exit_time", "Fastest exit"), ("error", "Smallest error")):
            if (leaders := self.leaders(measure)) and len(self.outcomes) > 1:
                tied = " / ".join(leaders)
                if len(leaders) > _MOST_NAMED:
                    tied = f"{len(leaders)} of the {len(self.outcomes)} settings"
                tie = f"no clear winner, as the errors cannot separate {tied}"
                lines.append(f"{best}: {leaders[0] if len(leaders) == 1 else tie}.")
        lines += self._shortfalls()
        if problem := self._unmatched_deposits():
            lines.append(problem)
        references = " or ".join(dict.fromkeys(o.reference for o in self.outcomes.values()))
        lines.append(
            f"Errors are RMS in kT where F < {self.cutoff:g} kT, against {references}, "
            f"over {self.replicas} replicas of {self._length()}."
        )
        return lines

    def _shortfalls(self) -> list[str]:
        """Return sentences on the runs that were too short. Many such are only counted."""
        censored, partial = [], []
        for name, outcome in self.outcomes.items():
            if count := outcome.censored.sum():
                censored.append(
                    f"{name}: {count} of {self.replicas} exits were cut off by max_steps."
                )
            if (coverage := outcome.coverage) < _FULL_COVERAGE:
                partial.append(
                    f"{name}: a replica visited only {coverage:.0%} of the judged range."
                )
        of_all = f"of the {len(self.outcomes)} settings"
        if len(censored) > _MOST_NAMED:
            censored = [
                f"In {len(censored)} {of_all}, exits were cut off by max_steps. See the table."
            ]
        if len(partial) > _MOST_NAMED:
            partial = [
                f"In {len(partial)} {of_all}, a replica visited only a part of the judged range. "
                "See the coverage in comparison.csv or in to_pandas()."
            ]
        return censored + partial

    def _unmatched_deposits(self) -> str:
        outcomes = self.outcomes.values()
        derived, positions = [o.derived for o in outcomes], [o.position for o in outcomes]
        return differences.unmatched_deposits(list(self.outcomes), derived, positions)

    def _length(self) -> str:
        """Return the length of a replica in words, or the range of the lengths if they differ."""
        lengths = [self._views.lengths(outcome)[-1] for outcome in self.outcomes.values()]
        # Dividing the steps among the walkers may change a length by up to 1%.
        ends = (
            [max(lengths)] if min(lengths) > 0.99 * max(lengths) else [min(lengths), max(lengths)]
        )
        if self.unit == "steps":
            return " to ".join(f"{end:,}" for end in ends) + " steps"
        return (
            " to ".join(f"{end:,.6g}" for end in ends)
            + f" {self._views.time_unit or 'units of time'}"
        )

    def _table(self) -> Table:
        """Return the table of results. It has a column of exit times only if they were measured."""
        header = ["method", self._views.exit_label] if self.until else ["method"]
        header += ["error (kT)", "efficiency factor", "EF(a)", "last step size"]
        rows = []
        for name, outcome in self.outcomes.items():
            row = [name, str(self._views.exits(outcome))] if self.until else [name]
            row += [str(outcome.error), str(Estimate(*outcome.efficiency))]
            row.append(f"{outcome.exact_efficiency:.3f}".replace("nan", ""))
            step_size, error = outcome.step_sizes[-1]
            rows.append([*row, f"{step_size:.3e} ± {error:.0e}" if step_size else ""])
        return header, rows

    def __str__(self) -> str:
        parts = [table(*self._table()), "\n".join(self.verdict)]
        if any((own := differences.differing_settings(self.outcomes)).values()):
            lines = (f"  {name}: {words}" for name, words in own.items())
            parts.append("\n".join(["Settings that differ:", *lines]))
        return "\n\n".join(parts)

    __repr__ = __str__

    def _columns(self) -> dict[str, list[Any]]:
        """Return the columns of the table of numbers, which has one row for each method."""
        header = "method steps error_kT error_kT_se coverage efficiency efficiency_se"
        header += " exact_efficiency step_size step_size_se"
        header += " exit_mean exit_se exit_lower_bound censored reference"
        header += " time exit_time_mean exit_time_se exit_time_lower_bound first_deposit"
        rows = []
        for name, o in self.outcomes.items():
            row = [name, o.steps[-1], *o.errors[-1], o.coverage, *o.efficiency, o.exact_efficiency]
            exits = [math.nan] * 4
            if times := o.exit_times:
                exits = [times.mean, times.error, times.lower_bound.value, times.censored.sum()]
            step_size = o.step_sizes[-1] if o.step_sizes[-1, 0] else [math.nan] * 2
            row += [*step_size, *exits, o.reference, o.times[-1]]
            row += [value * o.dt for value in exits[:3]]
            rows.append([*row, o.derived.get("first_deposit", math.nan)])
        columns = dict(zip(header.split(), map(list, zip(*rows, strict=True)), strict=True))
        for axis, name in distinct_names(self.axes, columns, "swept_").items():
            columns[name] = [outcome.position.get(axis) for outcome in self.outcomes.values()]
        return columns

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the table of `to_csv`, with one row per method and a column per swept axis."""
        return data_frame(self._columns())

    def to_csv(self, path: PathLike) -> None:
        """Write one row per method. If any exit was censored, only the lower bound is filled in."""
        columns = self._columns()
        for name in columns:
            if name.startswith(("exit_", "step_size")) or name in ("censored", "first_deposit"):
                columns[name] = ["" if value != value else value for value in columns[name]]
        write_csv(path, list(columns), zip(*columns.values(), strict=True))

    @checks.keywords
    def plot(
        self,
        what: str = "error",
        ax: Axes | None = None,
        *,
        against: str | None = None,
        lines: str | None = None,
    ) -> Axes:
        """Draw "error", "free_energy", "exit_time", "efficiency" or "step_size".

        Many curves are divided among panels. They share the room of `ax`, which becomes the first.

        Parameters
        ----------
        against
            One of the `axes`. The final error, the exit time or the efficiency is drawn against it.
        lines
            Another of the `axes`, which gets one line for each value. Each combination of the
            remaining axes gets a panel.
        """
        picture, is_new = self._views.picture(what, against, lines), ax is None
        ax = axes_or_new(ax)
        if is_new:
            figure: Any = ax.figure
            figure.set_size_inches(picture.inches)
        picture.draw(ax)
        return ax

    def _page(self, pictures: list[views.Picture]) -> Page:
        """Return a page with the verdict, the results, the pictures and the differing settings."""
        page, verdict, outcomes = Page("Comparison of methods"), self.verdict, self.outcomes
        complete = all(
            o.coverage > _FULL_COVERAGE and not o.censored.any() for o in outcomes.values()
        )
        page.verdict(verdict[0], verdict[1:], complete and not self._unmatched_deposits())
        page.heading("Results")
        page.table(*self._table())
        for picture in pictures:
            page.figure(picture.draw, picture.caption, picture.inches)
        if any((own := differences.differing_settings(outcomes)).values()):
            page.heading("Settings that differ")
            page.table(["method", "settings"], own.items())
        return page

    def _repr_html_(self) -> str:
        return self._page(self._views.main_pictures()).fragment()

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML page, with the verdict first."""
        page = self._page(self._views.all_pictures())
        page.heading("Settings that all share")
        shared = differences.shared_settings(self.outcomes)
        page.table(["setting", "value"], [[k, format_setting(v)] for k, v in shared.items()])
        return page.write(path)

    def save(self, folder: PathLike) -> None:
        """Write the tables, the figure, the report, and the data for `load_comparison`."""
        folder = Path(folder)
        data = {"format": "metashus comparison", "format_version": FORMAT_VERSION}
        text = json.dumps(data | dataclasses.asdict(self), default=lambda value: value.tolist())
        write_stored_json(folder / FILE, json.loads(text))
        self.to_csv(folder / "comparison.csv")
        curves = (
            [name, steps, *error, *size, steps * o.dt]
            for name, o in self.outcomes.items()
            for steps, error, size in zip(o.steps, o.errors, o.step_sizes, strict=True)
        )
        header = "method steps error_kT error_kT_se step_size step_size_se time"
        write_csv(folder / "curves.csv", header.split(), curves)
        save_figure(facets.figure_of(self._views.main_pictures()), folder / "comparison.png")
        self.report(folder / REPORT)


def _migrate_version_1(data: dict[str, Any]) -> None:
    """Add what version 1 lacks. It has no axes and no derived settings, and those stay empty."""
    data["unit"] = "steps"
    for fields in data["outcomes"].values():
        settings = fields["settings"]
        fields["dt"] = settings.get("integrator", {}).get("dt", math.nan)
        fields["time_unit"] = "ps" if {"temperature", "openmm"} & settings.keys() else ""


def load_comparison(folder: PathLike) -> Comparison:
    """Read a comparison from the folder that `Comparison.save` wrote."""
    with stored_json(Path(folder) / FILE, FORMAT_VERSION) as data:
        if data["format_version"] < 2:
            _migrate_version_1(data)
        outcomes = {}
        for name, fields in data["outcomes"].items():
            arrays = {key: np.array(x) for key, x in fields.items() if isinstance(x, list)}
            outcomes[name] = Outcome(**fields | arrays)
        return Comparison(outcomes, data["replicas"], data["until"], data["cutoff"], data["unit"])
