"""The test system of Section 5 of the paper: Metropolis sampling of the three-hole potential.

This two-dimensional potential has two deep wells, near x = −1 and x = 1, and one shallow well. The
demo, `verify` and the reproduction of the paper all use this set-up.
"""

from typing import Any

import numpy as np

from metashus.cv.variable import CV
from metashus.drivers.simulation import Simulation
from metashus.integrators import Metropolis
from metashus.methods import Method
from metashus.potentials import ThreeHole
from metashus.results.exact import exact_free_energy
from metashus.results.free_energy import FreeEnergy

#: The paper's 24 strata along x, between the walls at ±1.2.
STRATA = CV("x", bounds=(-1.2, 1.2), bins=24)
#: The walker starts in the left well, and has exited when it reaches the right well.
EXIT = "x > 1"
#: The paper's values of 𝔤(a) at β = 4, by a. See `step_size_limit`.
PAPER_G = {1.0: 24.0, 0.8: 9.07, 0.6: 4.49, 0.2: 1.58}


def simulation(method: Method, beta: float, **changes: Any) -> Simulation:
    """Return the paper's simulation with this `method`. `changes` override other arguments."""
    arguments: dict[str, Any] = {"cvs": STRATA, "integrator": Metropolis(0.1), "seed": 1, **changes}
    return Simulation(ThreeHole(), method=method, beta=beta, **arguments)


def exact(beta: float, cv: CV = STRATA) -> FreeEnergy:
    """Return the free energy of the strata by quadrature."""
    return exact_free_energy(ThreeHole(), cv, beta=beta)


def step_size_limit(surface: FreeEnergy, a: float) -> float:
    """Return 𝔤(a) = Σ θ⋆^(1−a), the limit of n·γ_n^(1/α) with the paper's γ(α) and μ = 1."""
    return float(np.sum(surface.probabilities ** (1 - a)))
