"""The Metropolis-adjusted Langevin algorithm."""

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
    """One Euler step of overdamped Langevin dynamics."""
    for j in range(size):
        trial.x[j] = euler_step(kernel, here, noise, j)
    return within_walls(kernel, trial, size)


@inline
def judge(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """The Metropolis-Hastings test, with the noise that would lead from y back to x."""
    excess = 0.0
    for j in range(size):
        back = (here.x[j] - trial.x[j] + kernel.dt * trial.gradient[j]) * (1.0 / kernel.spread)
        excess += noise[1 + j] * noise[1 + j] - back * back
    return noise[0] < kernel.beta * (here.energy - trial.energy) + 0.5 * excess


@checks.keywords
@dataclass(frozen=True)
class MALA(Integrator):
    """Overdamped Langevin proposals with the Metropolis-Hastings test: exact at any `dt`."""

    dt: float
    adjusted = True
    propose, judge = staticmethod(propose), staticmethod(judge)

    def numbers(self, kT: float, space: Space) -> dict[str, Any]:
        return euler_numbers(self.dt, kT)
