"""`reproduce_paper`: runs the experiments of Section 5, and lists our values beside the paper's.

The command ``metashus paper`` calls it. The experiments are defined in `experiments`, and `figures`
draws their results.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from metashus.base.text import PathLike, table, write_csv
from metashus.estimators.estimate import Estimate
from metashus.studies import three_hole
from metashus.studies.paper import experiments, figures
from metashus.studies.paper.experiments import BETA, Curves, Effort
from metashus.studies.paper.ladders import climb

#: The default takes a few minutes on two cores. The full effort takes hours, mostly for α = 0.6.
DEFAULT = Effort(128, 2e6, {0.6: (128, 2e6), 0.8: (128, 2e6)}, 2_000_000, 32)
FULL = Effort(64, 1e7, {0.6: (256, 3e8), 0.8: (64, 3e7)}, 10_000_000, 32)


@dataclass(frozen=True)
class Entry:
    """One row of the results: the `paper`'s value, `ours`, and the `method` that gave ours."""

    experiment: str
    case: str
    paper: float
    ours: Estimate
    method: str


@dataclass(frozen=True, repr=False)
class Reproduction:
    """The `entries` of the reproduction. It prints as a table."""

    entries: tuple[Entry, ...]

    def __repr__(self) -> str:
        rows = []
        for e in self.entries:
            off_by = f"{e.ours.value / e.paper - 1:+.1%}"
            rows.append([e.experiment, e.case, f"{e.paper:.3g}", str(e.ours), off_by, e.method])
        return table(["experiment", "case", "paper", "ours", "off by", "method"], rows)


def _step_size_entries(curves: Curves, limits: dict[float, float], steps: int) -> Iterator[Entry]:
    """Yield the entries for 𝔤(a), the step sizes that converge to it, and the efficiency factor."""
    surface, after = three_hole.exact(BETA), f"after {steps:.0e} steps"
    for a, limit in limits.items():
        ours = Estimate(round(limit, 4), 0)
        yield Entry("g(a)", f"a={a:g}", three_hole.PAPER_G[a], ours, "quadrature")
    for (a, alpha, mu), curve in curves.items():
        case = f"a={a:g}, alpha={alpha:g}" + (f", mu={mu:g}" if mu != 1 else "")
        yield Entry("mu n gamma^(1/alpha)", case, three_hole.PAPER_G[a], curve.last, after)
    for a in limits:
        exact, measured = surface.efficiency_factor(a), curves[a, 1.0, 1.0].efficiency
        yield Entry("EF(a), by its formula", f"a={a:g}", exact, measured, f"measured {after}")


def reproduce_paper(
    folder: PathLike, full: bool = False, threads: int | None = None, executor: Any = None
) -> Reproduction:
    """Redo Section 5 of the paper, and write its figures and tables to `folder`.

    With `full`, exit times are measured down to lower temperatures, which takes hours. Finished
    exit times are kept in the folder, so a call that was stopped continues from there. `threads`
    and `executor` are as in `run_ensemble`.
    """
    return reproduce(Path(folder), FULL if full else DEFAULT, threads, executor)


def reproduce(folder: Path, effort: Effort, threads: int | None, executor: Any) -> Reproduction:
    """Do the work of `reproduce_paper`, with any `effort`."""
    figures.draw_potential(folder)
    families = experiments.families(effort)
    ladders = [ladder for family in families for ladder in family.ladders]
    climb(ladders, folder / "points.json", threads, executor)
    curves, surface = experiments.step_sizes(effort, threads, executor), three_hole.exact(BETA)
    limits = {a: three_hole.step_size_limit(surface, a) for a in three_hole.PAPER_G}
    figures.draw_step_sizes(curves, limits, folder)
    figures.draw_efficiency(curves, folder)
    entries = list(_step_size_entries(curves, limits, effort.steps))
    # Without a bias, the three-state model has the mean exit time 6/ε, where ε = exp(−β).
    coldest = ladders[0].fitted[-1]
    factor = Estimate(coldest.mean, coldest.error) * math.exp(-coldest.beta)
    entries.append(Entry("Three states", "unbiased t epsilon", 6, factor, "coldest point"))
    points = []
    for family in families:
        figures.draw_family(family, folder)
        for ladder in family.ladders:
            span = f"fit over beta {ladder.fitted[0].beta:.3g} to {ladder.fitted[-1].beta:.3g}"
            entries.append(Entry(family.title, ladder.label, ladder.paper, ladder.fit()[0], span))
            points += [[family.title, ladder.label, *rung] for rung in ladder.rungs]
    rows = [[e.experiment, e.case, e.paper, e.ours.value, e.ours.error, e.method] for e in entries]
    header = ["experiment", "case", "paper", "ours", "error", "method"]
    write_csv(folder / "results.csv", header, rows)
    header = ["experiment", "case", "beta", "mean", "error", "censored"]
    write_csv(folder / "exit-times.csv", header, points)
    return Reproduction(tuple(entries))
