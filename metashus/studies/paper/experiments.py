"""The experiments of Section 5, with the values that the paper gives for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base.errors import held_warnings
from metashus.drivers.replicas import run_ensembles
from metashus.drivers.simulation import Simulation
from metashus.estimators.estimate import Estimate, sample_mean
from metashus.methods import SHUS, Method, Unbiased
from metashus.studies import three_hole
from metashus.studies.paper import three_state
from metashus.studies.paper.ladders import Ladder

A_VALUES = (0.2, 0.4, 0.6, 0.8, 1.0)
TABLE_1 = {0.6: (2.72, 2.38, 2.27, 2.33, 2.44), 0.8: (11.8, 9.69, 9.00, 6.80, 4.87)}
BETA = 4.0


@dataclass(frozen=True)
class Effort:
    """How much to compute.

    The replicas per exit time, and the largest mean exit step, for α = 1; the same two for each α
    of Table 1; and the steps and replicas of the runs for the step sizes.
    """

    replicas: int
    exponential_budget: float
    table: dict[float, tuple[int, float]]
    steps: int
    step_replicas: int


@dataclass(frozen=True)
class Family:
    """Ladders that share a figure. `parameter` names what varies, and `law` the paper's slope."""

    name: str
    title: str
    parameter: str
    law: str
    ladders: list[Ladder]


def _shus(a: float, alpha: float = 1.0, mu: float = 1.0) -> SHUS:
    with held_warnings():  # The paper goes beyond its own theorem.
        return SHUS(a, alpha, mu)


def _three_hole(method: Method, beta: float, seed: int) -> Simulation:
    return three_hole.simulation(method, beta, seed=seed)


def families(effort: Effort) -> list[Family]:
    """Return every exit-time experiment, not yet run."""

    def exponential(label: str, value: float, method: Method, slope: float) -> Ladder:
        common = (_three_hole, three_hole.EXIT, False, slope, slope)
        return Ladder(label, value, method, *common, effort.exponential_budget, effort.replicas)

    def toy(label: str, method: Method, slope: float, power_law: bool = False) -> Ladder:
        common = (three_state.simulation, three_state.EXIT, power_law, slope, slope)
        budget = effort.exponential_budget / 10
        return Ladder(label, slope, method, *common, budget, effort.replicas)

    def row(alpha: float) -> Family:
        common = (_three_hole, three_hole.EXIT, True, 1 / (1 - alpha))
        replicas, budget = effort.table[alpha]
        ladders = [
            Ladder(f"a={a:g}", a, _shus(a, alpha), *common, paper, budget, replicas)
            for a, paper in zip(A_VALUES, TABLE_1[alpha], strict=True)
        ]
        return Family(
            f"table-1-alpha-{alpha:g}", f"Table 1, alpha={alpha:g}", "a", "Table 1", ladders
        )

    toys = [toy("unbiased", Unbiased(), 1.0)]
    toys += [
        toy(f"a={a:g}, mu={mu:g}", _shus(a, 1, mu), mu / (mu + a))
        for a, mu in ((1, 1), (0.5, 1), (0.8, 0.2))
    ]
    fast_toys = [
        toy(f"a=1, alpha={alpha:g}", _shus(1, alpha), 1 / (1 - alpha), True)
        for alpha in (0.6, 0.7, 0.8)
    ]
    by_a = [exponential(f"a={a:g}", a, _shus(a), 2.4 / (1 + a)) for a in A_VALUES]
    by_mu = [
        exponential(f"mu={mu:g}", mu, _shus(0.5, 1, mu), 2.3 * mu / (mu + 0.5))
        for mu in (0.25, 0.5, 1, 2)
    ]
    tempered = [
        exponential(f"a={a:g}", a, _shus(a, 1, 1 - a), 2.43 * (1 - a)) for a in A_VALUES[:-1]
    ]
    return [
        Family("three-state", "Three states, alpha=1", "predicted slope", "mu/(mu+a)", toys),
        Family(
            "three-state-accelerated",
            "Three states, alpha<1",
            "predicted slope",
            "1/(1-alpha)",
            fast_toys,
        ),
        Family("exit-a", "Exit times, alpha=mu=1", "a", "2.4/(1+a)", by_a),
        Family("exit-mu", "Exit times, a=0.5", "mu", "2.3 mu/(mu+0.5)", by_mu),
        Family("exit-well-tempered", "Exit times, well-tempered", "a", "2.43(1-a)", tempered),
        *map(row, TABLE_1),
    ]


@dataclass(frozen=True)
class StepSizes:
    """μ·n·γ_n^(1/α) at the steps `n`: its mean over the replicas, and its last value."""

    n: np.ndarray
    mean: np.ndarray
    last: Estimate
    efficiency: Estimate


def step_sizes(
    effort: Effort, threads: Any, executor: Any
) -> dict[tuple[float, float, float], StepSizes]:
    """Run the experiments of Section 5.1, and return them by (a, α, μ)."""
    cases = [(a, alpha, 1.0) for a in three_hole.PAPER_G for alpha in (0.4, 0.6, 0.8, 1.0)]
    cases += [(a, 1.0, 0.25) for a in three_hole.PAPER_G]
    plans = [(_three_hole(_shus(*case), BETA, k), [effort.steps]) for k, case in enumerate(cases)]
    results = {}
    for (a, alpha, mu), (runs, _) in zip(
        cases, run_ensembles(plans, effort.step_replicas, threads, executor), strict=True
    ):
        scaled = (
            mu * runs[0].frame_steps * np.array([run.step_sizes for run in runs]) ** (1 / alpha)
        )
        efficiency = sample_mean(np.array([run.efficiency_factor for run in runs]))
        results[a, alpha, mu] = StepSizes(
            runs[0].frame_steps, scaled.mean(axis=0), sample_mean(scaled[:, -1]), efficiency
        )
    return results
