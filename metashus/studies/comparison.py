"""The result of a comparison: its figures, its verdict and its files."""

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from metashus.base import checks
from metashus.base.text import PathLike, stored_json, table, write_csv, write_text
from metashus.estimators.estimate import Estimate
from metashus.studies import comparison_views as views
from metashus.studies.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT_VERSION = 1
FILE = "comparison.json"
#: A method wins only by more than this many combined standard errors.
MARGIN = 3


@dataclass(frozen=True, eq=False)
class Comparison:
    """Methods side by side. It prints as a table, and ``comparison[name]`` is an `Outcome`."""

    outcomes: dict[str, Outcome]
    replicas: int
    until: str | None
    cutoff: float

    def __getitem__(self, name: str) -> Outcome:
        return self.outcomes[name]

    def _scores(self, measure: str) -> dict[str, Estimate]:
        if checks.choice("measure", measure, ("error", "exit_time")) == "error":
            return {name: outcome.error for name, outcome in self.outcomes.items()}
        return {n: o.exit_times.lower_bound for n, o in self.outcomes.items() if o.exit_times}

    def leaders(self, measure: str) -> list[str]:
        """Return the methods that no other clearly beats in ``"error"`` or ``"exit_time"``.

        A censored exit time is a lower bound, so it can lose but cannot beat another.
        """
        scores = self._scores(measure)
        exact = [n for n in scores if measure == "error" or not self[n].censored.any()]

        def beaten(name: str) -> bool:
            own = scores[name]
            gaps = (
                (own.value - scores[n].value, math.hypot(own.error, scores[n].error)) for n in exact
            )
            return any(gap > MARGIN * error for gap, error in gaps)

        return [name for name in scores if not beaten(name)]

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
            if outcome.censored.any():
                count = outcome.censored.sum()
                lines.append(f"{name}: {count} of {self.replicas} exits were cut off by max_steps.")
            if outcome.coverage < 0.995:
                lines.append(
                    f"{name}: a replica saw only {outcome.coverage:.0%} of the judged range."
                )
        steps = max(outcome.steps[-1] for outcome in self.outcomes.values())
        references = dict.fromkeys(outcome.reference for outcome in self.outcomes.values())
        lines.append(
            f"Errors are RMS in kT where F < {self.cutoff:g} kT, "
            f"against {' or '.join(references)}, "
            f"over {self.replicas} replicas of {steps:,} steps."
        )
        return lines

    def _table(self) -> tuple[list[str], list[list[str]]]:
        header = ["method", *[f"steps to {self.until}"] * bool(self.until)]
        header += ["error (kT)", "efficiency factor", "EF(a)", "last step size"]
        rows = []
        for name, o in self.outcomes.items():
            row = [name, *[str(o.exit_times)] * bool(self.until), str(o.error)]
            row += [str(Estimate(*o.efficiency)), f"{o.exact_efficiency:.3f}".replace("nan", "")]
            rows.append([*row, _scientific(*o.step_sizes[-1])])
        return header, rows

    def __str__(self) -> str:
        parts = [table(*self._table()), "\n".join(self.verdict)]
        if any((own := views.differing_settings(self.outcomes)).values()):
            lines = (f"  {name}: {words}" for name, words in own.items())
            parts.append("\n".join(["Settings that differ:", *lines]))
        return "\n\n".join(parts)

    __repr__ = __str__

    def to_csv(self, path: PathLike) -> None:
        """Write one row per method. A censored mean is empty, and has its lower bound beside it."""
        header = (
            "method steps error_kT error_kT_se coverage efficiency efficiency_se exact_efficiency"
        )
        header += " step_size step_size_se exit_mean exit_se exit_lower_bound censored reference"
        rows = []
        for name, o in self.outcomes.items():
            times, row = o.exit_times, [name, o.steps[-1], *o.errors[-1], o.coverage, *o.efficiency]
            exits = (
                [times.mean, times.error, times.lower_bound.value, times.censored.sum()]
                if times
                else []
            )
            exits = ["" if math.isnan(value) else value for value in exits or [math.nan] * 4]
            rows.append([*row, o.exact_efficiency, *o.step_sizes[-1], *exits, o.reference])
        write_csv(path, header.split(), rows)

    def plot(self, what: str = "error", ax: "Axes | None" = None) -> "Axes":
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


def _scientific(value: float, error: float) -> str:
    return f"{value:.3e} ± {error:.0e}" if value else ""


def load_comparison(folder: PathLike) -> Comparison:
    """Read what `Comparison.save` wrote."""
    with stored_json(Path(folder) / FILE, FORMAT_VERSION) as data:
        outcomes = {}
        for name, fields in data["outcomes"].items():
            arrays = {
                key: np.array(value) for key, value in fields.items() if isinstance(value, list)
            }
            outcomes[name] = Outcome(**fields | arrays)
        return Comparison(outcomes, data["replicas"], data["until"], data["cutoff"])
