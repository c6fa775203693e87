"""Defines the experiments of Section 5 of the paper, with the values that the paper reports.

There are two kinds: the convergence of the step size γ_n (Section 5.1), and the growth of the exit
time t with the inverse temperature β (Section 5.2). a, α and μ are the parameters of `SHUS`.
`reproduction` runs the experiments.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base.errors import suppressed_warnings
from metashus.drivers.replicas import run_ensembles
from metashus.estimators.estimate import Estimate, sample_mean
from metashus.methods import SHUS, Method, Unbiased
from metashus.studies import three_hole
from metashus.studies.paper import three_state
from metashus.studies.paper.ladders import Ladder

A_VALUES = (0.2, 0.4, 0.6, 0.8, 1.0)
#: The paper's Table 1: the slopes of ln t against ln β, by α, for each of the `A_VALUES`.
TABLE_1 = {0.6: (2.72, 2.38, 2.27, 2.33, 2.44), 0.8: (11.8, 9.69, 9.00, 6.80, 4.87)}
#: The inverse temperature of the experiments on step sizes.
BETA = 4.0


@dataclass(frozen=True)
class Effort:
    """How much computation to spend on the experiments.

    Attributes
    ----------
    replicas, exponential_budget
        For α = 1: the replicas in each mean exit time, and the largest mean exit step to aim for.
    table
        The same two numbers for each α of Table 1.
    steps, step_replicas
        The length and the number of the runs that measure the step sizes.
    """

    replicas: int
    exponential_budget: float
    table: dict[float, tuple[int, float]]
    steps: int
    step_replicas: int


@dataclass(frozen=True)
class Family:
    """The ladders that are drawn in one figure, whose file is named after `name`.

    `parameter` names the quantity that varies between them, and `law` is the paper's formula for
    the slope, as text.
    """

    name: str
    title: str
    parameter: str
    law: str
    ladders: list[Ladder]


def _shus(a: float, alpha: float = 1.0, mu: float = 1.0) -> SHUS:
    with suppressed_warnings():  # Some of the paper's cases are outside its convergence theorem.
        return SHUS(a, alpha, mu)


def families(effort: Effort) -> list[Family]:
    """Return the exit-time experiments of Section 5.2, with ladders that are still empty."""

    def exponential(label: str, value: float, method: Method, slope: float) -> Ladder:
        """Return a ladder on the three-hole potential for α = 1, where t grows as exp(slope·β)."""
        common = (three_hole.simulation, three_hole.EXIT, False, slope, slope)
        return Ladder(label, value, method, *common, effort.exponential_budget, effort.replicas)

    def toy(label: str, method: Method, slope: float, power_law: bool = False) -> Ladder:
        """Return a ladder on the three-state model."""
        common = (three_state.simulation, three_state.EXIT, power_law, slope, slope)
        budget = effort.exponential_budget / 10
        return Ladder(label, slope, method, *common, budget, effort.replicas)

    def table_row(alpha: float) -> Family:
        """Return one row of Table 1, where in theory t grows as β^(1/(1 − α))."""
        common = (three_hole.simulation, three_hole.EXIT, True, 1 / (1 - alpha))
        replicas, budget = effort.table[alpha]
        row = [
            Ladder(f"a={a:g}", a, _shus(a, alpha), *common, paper, budget, replicas)
            for a, paper in zip(A_VALUES, TABLE_1[alpha], strict=True)
        ]
        return Family(f"table-1-alpha-{alpha:g}", f"Table 1, alpha={alpha:g}", "a", "Table 1", row)

    toys = [toy("unbiased", Unbiased(), 1.0)]
    for a, mu in ((1, 1), (0.5, 1), (0.8, 0.2)):
        toys.append(toy(f"a={a:g}, mu={mu:g}", _shus(a, 1, mu), mu / (mu + a)))
    fast = [
        toy(f"a=1, alpha={alpha:g}", _shus(1, alpha), 1 / (1 - alpha), power_law=True)
        for alpha in (0.6, 0.7, 0.8)
    ]
    # The constants 2.4, 2.3 and 2.43 are the paper's fits to its own exit times.
    by_a = [exponential(f"a={a:g}", a, _shus(a), 2.4 / (1 + a)) for a in A_VALUES]
    by_mu = [
        exponential(f"mu={mu:g}", mu, _shus(0.5, 1, mu), 2.3 * mu / (mu + 0.5))
        for mu in (0.25, 0.5, 1, 2)
    ]
    tempered = [
        exponential(f"a={a:g}", a, _shus(a, 1, 1 - a), 2.43 * (1 - a)) for a in A_VALUES[:-1]
    ]
    predicted = "predicted slope"
    return [
        Family("three-state", "Three states, alpha=1", predicted, "mu/(mu+a)", toys),
        Family("three-state-accelerated", "Three states, alpha<1", predicted, "1/(1-alpha)", fast),
        Family("exit-a", "Exit times, alpha=mu=1", "a", "2.4/(1+a)", by_a),
        Family("exit-mu", "Exit times, a=0.5", "mu", "2.3 mu/(mu+0.5)", by_mu),
        Family("exit-well-tempered", "Exit times, well-tempered", "a", "2.43(1-a)", tempered),
        *map(table_row, TABLE_1),
    ]


@dataclass(frozen=True)
class StepSizes:
    """The scaled step size μ·n·γ_n^(1/α), which in theory converges to 𝔤(a).

    `mean` is its mean over the replicas at each of the steps `n`, and `last` is the final mean with
    its error. `efficiency` is the efficiency factor that the same runs measured.
    """

    n: np.ndarray
    mean: np.ndarray
    last: Estimate
    efficiency: Estimate


#: The result of each experiment on step sizes, by its (a, α, μ).
Curves = dict[tuple[float, float, float], StepSizes]


def step_sizes(effort: Effort, threads: Any, executor: Any) -> Curves:
    """Run the experiments of Section 5.1 on the convergence of the step sizes."""
    cases = [(a, alpha, 1.0) for a in three_hole.PAPER_G for alpha in (0.4, 0.6, 0.8, 1.0)]
    cases += [(a, 1.0, 0.25) for a in three_hole.PAPER_G]
    sims = [three_hole.simulation(_shus(*case), BETA, seed=k) for k, case in enumerate(cases)]
    plans = [(sim, [effort.steps]) for sim in sims]
    ensembles = run_ensembles(plans, effort.step_replicas, threads, executor)
    curves = {}
    for (a, alpha, mu), (runs, _) in zip(cases, ensembles, strict=True):
        n = runs[0].frame_steps
        scaled = mu * n * np.array([run.step_sizes for run in runs]) ** (1 / alpha)
        last = sample_mean(scaled[:, -1])
        efficiency = sample_mean(np.array([run.efficiency_factor for run in runs]))
        curves[a, alpha, mu] = StepSizes(n, scaled.mean(axis=0), last, efficiency)
    return curves
