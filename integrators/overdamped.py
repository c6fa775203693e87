"""`OverdampedLangevin`: the dynamics dX = −∇U dt + sqrt(2kT) dW, by the Euler-Maruyama scheme.

`MALA` uses the same Euler step as its proposal. `Integrator` describes the arguments of `propose`
and `judge`.
"""

import math
from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.fields.space import Space
from metashus.integrators.integrator import Integrator, is_stable, reflected, within_walls
from metashus.jit.lanes import Mask, Real, inline
from metashus.jit.memory import Row, Struct


def euler_numbers(dt: float, kT: float) -> dict[str, Any]:
    """Return the values that `euler_step` reads: dt, and the standard deviation of the noise."""
    return {"dt": dt, "spread": math.sqrt(2 * kT * dt)}


@inline
def euler_step(kernel: Struct, here: Struct, noise: Row, j: int) -> Real:
    """Return coordinate `j` of y = x − dt·∇U(x) + sqrt(2·kT·dt)·G, where G is standard normal."""
    return here.x[j] + kernel.spread * noise[1 + j] - kernel.dt * here.gradient[j]


@inline
def propose(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Take one Euler step, and reflect it in the hard walls."""
    for j in range(size):
        trial.x[j] = reflected(kernel, j, euler_step(kernel, here, noise, j))
    return within_walls(kernel, trial, size)


@inline
def judge(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Accept every stable step."""
    return is_stable(kernel, trial.energy - here.energy, size)


@checks.keywords
@dataclass(frozen=True)
class OverdampedLangevin(Integrator):
    """Brownian dynamics with unit mobility. Its error is of first order in `dt`."""

    dt: float
    adjusted = False
    propose, judge = staticmethod(propose), staticmethod(judge)

    def numbers(self, kT: float, space: Space) -> dict[str, Any]:
        return euler_numbers(self.dt, kT)
