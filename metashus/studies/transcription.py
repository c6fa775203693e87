"""Algorithm 1 of the paper (SHUS), written plainly in NumPy. Its default problem is the paper's.

This is a second implementation on purpose. `verify` gives it and the compiled code the same random
numbers, and checks that the results agree. To stay independent, it imports nothing from metashus.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

#: The values of Section 5: the number of strata d, the position R of the walls at ±R, and the
#: standard deviation of a Metropolis proposal.
STRATA, WALL, STEP = 24, 1.2, 0.1


@dataclass(frozen=True)
class Parameters:
    """The parameters of the algorithm, in the paper's notation.

    Attributes
    ----------
    a, floor
        They define ρ(t) = max(t, floor)^a. The walker samples π(x)/ρ(θ(I(x))).
    alpha, mu
        They define g_α(s), which is s^μ for α = 1, and ln(1 + s)^(α/(1 − α)) for α < 1.
    gamma
        The constant γ in the step size γ/g_α(S).
    theta0
        The initial weight θ̃₀ of each stratum: one number, or an array.
    own_rho
        A function that takes the place of that ρ, or None.
    is_wang_landau
        Whether the step size is γ/n^α at the n-th update, as in Algorithm 2.
    """

    a: float
    alpha: float
    mu: float
    gamma: float
    theta0: Any
    floor: float = 0.0
    own_rho: Callable[[float], float] | None = None
    is_wang_landau: bool = False

    def rho(self, t: float) -> float:
        """Return ρ(t)."""
        return self.own_rho(t) if self.own_rho else max(t, self.floor) ** self.a


def of_well_tempered(
    kT: float, bias_factor: float, height: float, alpha: float, schedule: str, strata: int = STRATA
) -> Parameters:
    """Return the parameters for which the algorithm is well-tempered metadynamics.

    The mapping is that of Sections 4.2 and 4.3. The arguments are those of `WellTempered`.
    """
    delta_T = (bias_factor - 1) * kT
    a = delta_T / (kT + delta_T)
    gamma = height * (kT + delta_T) / (kT * delta_T)
    if alpha == 1 or schedule == "paper":
        return Parameters(a, alpha, 1 - a, gamma, 1.0)
    # The "matched" schedule starts from a total weight z0, and rescales γ to keep the first hill.
    p = alpha / (1 - alpha)
    z0 = np.exp(np.longdouble(p / (1 - a)))
    return Parameters(a, alpha, 1 - a, gamma * np.log(1 + z0) ** p * strata ** (a - 1), z0 / strata)


def potential(x: np.ndarray) -> float:
    """Return the three-hole potential at the point x, shape (2,). It is infinite past the walls."""
    if abs(x[0]) > WALL:
        return np.inf
    return float(
        3 * np.exp(-(x[0] ** 2) - (x[1] - 1 / 3) ** 2)
        - 3 * np.exp(-(x[0] ** 2) - (x[1] - 5 / 3) ** 2)
        - 5 * np.exp(-((x[0] - 1) ** 2) - x[1] ** 2)
        - 5 * np.exp(-((x[0] + 1) ** 2) - x[1] ** 2)
        + 0.2 * x[0] ** 4
        + 0.2 * (x[1] - 1 / 3) ** 4
    )


def stratum(x: np.ndarray) -> int:
    """Return I(x), the number of the stratum that contains x, counted from 0."""
    return min(max(int((x[0] + WALL) / (2 * WALL) * STRATA), 0), STRATA - 1)


@dataclass(frozen=True)
class Problem:
    """A potential `energy`, its strata, and a random-walk Metropolis move.

    Attributes
    ----------
    stratum, strata
        The function I(x), and the number d of strata.
    start, step
        X_0, and the standard deviation of the proposal.
    pace, is_inside
        θ̃ is updated after every `pace` steps, if ``is_inside(x)``. The paper updates after each.
    """

    energy: Callable[[np.ndarray], float] = potential
    stratum: Callable[[np.ndarray], int] = stratum
    strata: int = STRATA
    start: Any = (-1.0, 0.0)
    step: Any = STEP
    pace: int = 1
    is_inside: Callable[[np.ndarray], bool] = lambda x: True


#: The problem of Section 5.
THREE_HOLE = Problem()


def first_weights(s: Parameters, strata: int) -> np.ndarray:
    """Return θ̃₀. The weights grow quickly, so they have extended precision where that exists."""
    return np.full(strata, s.theta0, dtype=np.longdouble)


def update(weights: np.ndarray, i: int, s: Parameters, n: int = 1, scale: float = 1.0) -> None:
    """Apply the third step of the algorithm to the `weights` θ̃, for a walker in stratum `i`.

    θ̃(i) grows by γ/g_α(S) · S · ρ(θ(i)), where S = Σ θ̃ and θ = θ̃/S. This is update number `n`.
    `scale` is 1 in the paper. It is the importance weight of a walker that felt another bias.
    """
    total = weights.sum()
    g = total**s.mu if s.alpha == 1 else np.log(1 + total) ** (s.alpha / (1 - s.alpha))
    step_size = s.gamma / n**s.alpha if s.is_wang_landau else s.gamma / g
    weights[i] += scale * step_size * total * s.rho(weights[i] / total)


def algorithm_1(
    s: Parameters,
    beta: float,
    uniforms: np.ndarray,
    normals: np.ndarray,
    problem: Problem = THREE_HOLE,
) -> tuple[np.ndarray, np.ndarray]:
    """Run the algorithm. Return the positions X_1, X_2, ... and the last θ̃.

    Each step uses one of the `uniforms`, shape (steps,), and a row of the `normals`, shape (steps,
    coordinates).
    """
    x, weights, path, n = np.array(problem.start), first_weights(s, problem.strata), [], 0
    energy, i = problem.energy(x), problem.stratum(x)
    for step, (uniform, normal) in enumerate(zip(uniforms, normals, strict=True), start=1):
        y = x + problem.step * normal
        if (new_energy := problem.energy(y)) < np.inf:
            j, theta = problem.stratum(y), weights / weights.sum()
            boltzmann = np.exp(np.longdouble(-beta * (new_energy - energy)))
            if uniform < boltzmann * s.rho(theta[i]) / s.rho(theta[j]):
                x, energy, i = y, new_energy, j
        if step % problem.pace == 0 and problem.is_inside(x):
            n += 1
            update(weights, i, s, n)
        path.append(x)
    return np.array(path), weights
