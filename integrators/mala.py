"""`MALA`: the Metropolis-adjusted Langevin algorithm.

It proposes one Euler step of overdamped Langevin dynamics, and accepts or rejects it with the
Metropolis-Hastings test, which removes the error of the time step. `Integrator` describes the
arguments of `propose` and `judge`.
"""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.fields.space import Space
from metashus.integrators.integrator import Integrator, within_walls
from metashus.integrators.overdamped import euler_numbers, euler_step
from metashus.jit.lanes import Mask, inline
from metashus.jit.memory import Row, Struct


@inline
def propose(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Propose one Euler step of overdamped Langevin dynamics. A step beyond a wall is rejected."""
    for j in range(size):
        trial.x[j] = euler_step(kernel, here, noise, j)
    return within_walls(kernel, trial, size)


@inline
def judge(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Return whether the Metropolis-Hastings test accepts the step from x to y.

    The log of the ratio of the proposal densities is (‖G‖² − ‖G′‖²)/2. Here G is the noise that led
    from x to y, and G′ (``reverse``) is the noise that would lead from y back to x.
    """
    difference = 0.0
    for j in range(size):
        reverse = (here.x[j] - trial.x[j] + kernel.dt * trial.gradient[j]) * (1.0 / kernel.spread)
        difference += noise[1 + j] * noise[1 + j] - reverse * reverse
    return noise[0] < kernel.beta * (here.energy - trial.energy) + 0.5 * difference


@checks.keywords
@dataclass(frozen=True)
class MALA(Integrator):
    """Overdamped Langevin proposals with the Metropolis-Hastings test: exact at any `dt`."""

    dt: float
    adjusted = True
    propose, judge = staticmethod(propose), staticmethod(judge)

    def numbers(self, kT: float, space: Space) -> dict[str, Any]:
        return euler_numbers(self.dt, kT)
