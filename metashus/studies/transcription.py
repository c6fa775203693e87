"""Algorithm 1 of the paper, written out plainly in NumPy.

This is the one deliberate twin in the package. `verify` holds the production code against it, so
it imports nothing from the package.
"""

from dataclasses import dataclass

import numpy as np

STRATA, WALL, STEP = 24, 1.2, 0.1


@dataclass(frozen=True)
class Parameters:
    """ρ(t) = max(t, floor)^a, g_α with its μ, γ, and θ̃₀ in each stratum."""

    a: float
    alpha: float
    mu: float
    gamma: float
    theta0: float
    floor: float = 0.0


def of_well_tempered(
    kT: float, bias_factor: float, height: float, alpha: float, schedule: str
) -> Parameters:
    """Return the SHUS that well-tempered metadynamics is, by Sections 4.2 and 4.3."""
    delta_T = (bias_factor - 1) * kT
    a = delta_T / (kT + delta_T)
    gamma = height * (kT + delta_T) / (kT * delta_T)
    if alpha == 1 or schedule == "paper":
        return Parameters(a, alpha, 1 - a, gamma, 1.0)
    p = alpha / (1 - alpha)
    z0 = np.exp(p / (1 - a))
    return Parameters(a, alpha, 1 - a, gamma * np.log(1 + z0) ** p * STRATA ** (a - 1), z0 / STRATA)


def potential(x: np.ndarray) -> float:
    """The three-hole potential."""
    return float(
        3 * np.exp(-(x[0] ** 2) - (x[1] - 1 / 3) ** 2)
        - 3 * np.exp(-(x[0] ** 2) - (x[1] - 5 / 3) ** 2)
        - 5 * np.exp(-((x[0] - 1) ** 2) - x[1] ** 2)
        - 5 * np.exp(-((x[0] + 1) ** 2) - x[1] ** 2)
        + 0.2 * x[0] ** 4
        + 0.2 * (x[1] - 1 / 3) ** 4
    )


def stratum(x: np.ndarray) -> int:
    """I(x)."""
    return min(int((x[0] + WALL) / (2 * WALL) * STRATA), STRATA - 1)


def update(weights: np.ndarray, i: int, s: Parameters) -> None:
    """The third step of the algorithm, for a walker in stratum `i`."""
    total = weights.sum()
    g = total**s.mu if s.alpha == 1 else np.log(1 + total) ** (s.alpha / (1 - s.alpha))
    weights[i] += s.gamma / g * total * max(weights[i] / total, s.floor) ** s.a


def algorithm_1(
    s: Parameters, beta: float, uniforms: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions X_1, X_2, ... and the last θ̃, from the given random numbers."""
    x, weights, path = np.array([-1.0, 0.0]), np.full(STRATA, s.theta0), []
    for uniform, normal in zip(uniforms, normals, strict=True):
        rho = np.maximum(weights / weights.sum(), s.floor) ** s.a
        y = x + STEP * normal
        if abs(y[0]) <= WALL:
            ratio = (
                np.exp(-beta * (potential(y) - potential(x))) * rho[stratum(x)] / rho[stratum(y)]
            )
            if uniform < ratio:
                x = y
        update(weights, stratum(x), s)
        path.append(x)
    return np.array(path), weights
