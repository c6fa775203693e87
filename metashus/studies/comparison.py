"""`Comparison`: the result of `compare`, which runs several methods on the same system.

This class decides which method wins, allowing for the statistical errors. It also prints the table
of results, and saves and loads the data. `comparison_views` draws its plots and its HTML page.
"""

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from metashus.base import checks
from metashus.base.text import PathLike, stored_json, table, write_csv, write_text
from metashus.estimators.estimate import Estimate
from metashus.pictures.states import Table
from metashus.pictures.style import Axes
from metashus.studies import comparison_views as views
from metashus.studies.outcome import Outcome

FORMAT_VERSION = 1
FILE = "comparison.json"
#: A method beats another only by more than this many standard errors of their difference. Chance
#: rarely gives three, even when many pairs of methods are compared.
_MARGIN = 3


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
    """

    outcomes: dict[str, Outcome]
    replicas: int
    until: str | None
    cutoff: float

    def __getitem__(self, name: str) -> Outcome:
        return self.outcomes[name]

    def _scores(self, measure: str) -> dict[str, Estimate]:
        """Return each method's error or mean exit step, by name. Lower is better."""
        if checks.choice("measure", measure, ("error", "exit_time")) == "error":
            return {name: outcome.error for name, outcome in self.outcomes.items()}
        return {n: o.exit_times.lower_bound for n, o in self.outcomes.items() if o.exit_times}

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
                tie = f"no clear winner, as the errors cannot separate {' / '.join(leaders)}"
                lines.append(f"{best}: {leaders[0] if len(leaders) == 1 else tie}.")
        for name, outcome in self.outcomes.items():
            if count := outcome.censored.sum():
                lines.append(f"{name}: {count} of {self.replicas} exits were cut off by max_steps.")
            if (coverage := outcome.coverage) < views.FULL_COVERAGE:
                lines.append(f"{name}: a replica visited only {coverage:.0%} of the judged range.")
        steps = max(outcome.steps[-1] for outcome in self.outcomes.values())
        references = " or ".join(dict.fromkeys(o.reference for o in self.outcomes.values()))
        lines.append(
            f"Errors are RMS in kT where F < {self.cutoff:g} kT, against {references}, "
            f"over {self.replicas} replicas of {steps:,} steps."
        )
        return lines

    def _table(self) -> Table:
        """Return the table of results. It has a column of exit times only if they were measured."""
        header = ["method", f"steps to {self.until}"] if self.until else ["method"]
        header += ["error (kT)", "efficiency factor", "EF(a)", "last step size"]
        rows = []
        for name, outcome in self.outcomes.items():
            row = [name, str(outcome.exit_times)] if self.until else [name]
            row += [str(outcome.error), str(Estimate(*outcome.efficiency))]
            row.append(f"{outcome.exact_efficiency:.3f}".replace("nan", ""))
            step_size, error = outcome.step_sizes[-1]
            rows.append([*row, f"{step_size:.3e} ± {error:.0e}" if step_size else ""])
        return header, rows

    def __str__(self) -> str:
        parts = [table(*self._table()), "\n".join(self.verdict)]
        if any((own := views.differing_settings(self.outcomes)).values()):
            lines = (f"  {name}: {words}" for name, words in own.items())
            parts.append("\n".join(["Settings that differ:", *lines]))
        return "\n\n".join(parts)

    __repr__ = __str__

    def to_csv(self, path: PathLike) -> None:
        """Write one row per method. If any exit was censored, only the lower bound is filled in."""
        header = "method steps error_kT error_kT_se coverage efficiency efficiency_se"
        header += " exact_efficiency step_size step_size_se"
        header += " exit_mean exit_se exit_lower_bound censored reference"
        rows = []
        for name, o in self.outcomes.items():
            row = [name, o.steps[-1], *o.errors[-1], o.coverage, *o.efficiency, o.exact_efficiency]
            exits = [math.nan] * 4
            if times := o.exit_times:
                exits = [times.mean, times.error, times.lower_bound.value, times.censored.sum()]
            cells = ["" if math.isnan(value) else value for value in exits]
            rows.append([*row, *o.step_sizes[-1], *cells, o.reference])
        write_csv(path, header.split(), rows)

    def plot(self, what: str = "error", ax: Axes | None = None) -> Axes:
        """Draw "error", "free_energy", "exit_time", "efficiency" or "step_size"."""
        return views.plot(self.outcomes, self.until, what, ax)

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML page, with the verdict first."""
        return views.report(self.outcomes, self.until, self.verdict, self._table(), path)

    def save(self, folder: PathLike) -> None:
        """Write the tables, the figure, the report, and the data for `load_comparison`."""
        folder = Path(folder)
        data = {"format": "metashus comparison", "format_version": FORMAT_VERSION}
        text = json.dumps(data | dataclasses.asdict(self), default=lambda value: value.tolist())
        write_text(folder / FILE, text + "\n")
        self.to_csv(folder / "comparison.csv")
        curves = (
            [name, steps, *error, *size]
            for name, o in self.outcomes.items()
            for steps, error, size in zip(o.steps, o.errors, o.step_sizes, strict=True)
        )
        header = "method steps error_kT error_kT_se step_size step_size_se"
        write_csv(folder / "curves.csv", header.split(), curves)
        views.save_figures(self.outcomes, self.until, folder / "comparison.png")
        self.report(folder / "report.html")


def load_comparison(folder: PathLike) -> Comparison:
    """Read a comparison from the folder that `Comparison.save` wrote."""
    with stored_json(Path(folder) / FILE, FORMAT_VERSION) as data:
        outcomes = {}
        for name, fields in data["outcomes"].items():
            arrays = {key: np.array(x) for key, x in fields.items() if isinstance(x, list)}
            outcomes[name] = Outcome(**fields | arrays)
        return Comparison(outcomes, data["replicas"], data["until"], data["cutoff"])
