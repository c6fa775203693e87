"""The three-state toy model of Section 5.2.1, whose exit times the paper predicts in theory.

The walker starts in state 1, and must pass the unlikely state 2 to reach state 3. The model is
written as an ordinary potential and integrator, so it runs on the same engine as any other.
"""

from dataclasses import dataclass
from statistics import NormalDist

from metashus.cv.variable import CV
from metashus.drivers.simulation import Simulation
from metashus.integrators.integrator import Integrator, within_walls
from metashus.integrators.metropolis import judge
from metashus.jit.lanes import Mask, inline, where
from metashus.jit.memory import Row, Struct
from metashus.methods import Method
from metashus.potentials import Potential

EXIT = "x > 2.5"
#: A standard normal number is above this value with probability 1/3.
_TERCILE = NormalDist().inv_cdf(2 / 3)


@inline
def propose(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Propose x − 1, x or x + 1, each with probability 1/3. Return whether it is within bounds."""
    trial.x[0] = here.x[0] + where(noise[1] > _TERCILE, 1.0, where(noise[1] < -_TERCILE, -1.0, 0.0))
    return within_walls(kernel, trial, size)


@dataclass(frozen=True)
class Hop(Integrator):
    """The Metropolis kernel that moves between neighbouring integers."""

    dt: float = 1.0
    adjusted, uses_gradient = True, False
    propose, judge = staticmethod(propose), staticmethod(judge)


def simulation(method: Method, beta: float, seed: int) -> Simulation:
    """Return the model in which state 2 is ε = exp(−β) times as likely as states 1 and 3."""
    potential = Potential("x == 2", bounds={"x": (1, 3)})
    strata = CV("x", (0.5, 3.5), 3)
    return Simulation(potential, strata, method, Hop(), beta=beta, start=[1], seed=seed)
