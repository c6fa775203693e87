"""Algorithm 1 of the paper (SHUS) on the three-hole potential, written plainly in NumPy.

This is a second implementation on purpose. `verify` gives it and the compiled code the same random
numbers, and checks that the results agree. To stay independent, it imports nothing from metashus.
"""

from dataclasses import dataclass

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
        The initial weight θ̃₀ of each stratum.
    """

    a: float
    alpha: float
    mu: float
    gamma: float
    theta0: float
    floor: float = 0.0


def of_well_tempered(
    kT: float, bias_factor: float, height: float, alpha: float, schedule: str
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
    z0 = np.exp(p / (1 - a))
    return Parameters(a, alpha, 1 - a, gamma * np.log(1 + z0) ** p * STRATA ** (a - 1), z0 / STRATA)


def potential(x: np.ndarray) -> float:
    """Return the three-hole potential at the point x, shape (2,)."""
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
    return min(int((x[0] + WALL) / (2 * WALL) * STRATA), STRATA - 1)


def update(weights: np.ndarray, i: int, s: Parameters) -> None:
    """Apply the third step of the algorithm to the `weights` θ̃, for a walker in stratum `i`.

    θ̃(i) grows by γ/g_α(S) · S · ρ(θ(i)), where S = Σ θ̃ and θ = θ̃/S.
    """
    total = weights.sum()
    g = total**s.mu if s.alpha == 1 else np.log(1 + total) ** (s.alpha / (1 - s.alpha))
    weights[i] += s.gamma / g * total * max(weights[i] / total, s.floor) ** s.a


def algorithm_1(
    s: Parameters, beta: float, uniforms: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run the algorithm from X_0 = (−1, 0). Return the positions X_1, X_2, ... and the last θ̃.

    Each step uses one of the `uniforms`, shape (steps,), and two `normals`, shape (steps, 2).
    """
    x, weights, path = np.array([-1.0, 0.0]), np.full(STRATA, s.theta0), []
    for uniform, normal in zip(uniforms, normals, strict=True):
        rho = np.maximum(weights / weights.sum(), s.floor) ** s.a
        y = x + STEP * normal
        if abs(y[0]) <= WALL:
            boltzmann = np.exp(-beta * (potential(y) - potential(x)))
            if uniform < boltzmann * rho[stratum(x)] / rho[stratum(y)]:
                x = y
        update(weights, stratum(x), s)
        path.append(x)
    return np.array(path), weights
