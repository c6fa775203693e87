"""Overdamped Langevin dynamics, dX = −∇U dt + sqrt(2kT) dW, by Euler and Maruyama's scheme."""

import math
from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.fields.space import Space
from metashus.integrators.integrator import Integrator, is_stable, reflected, within_walls
from metashus.jit.lanes import Mask, Real, inline
from metashus.jit.memory import Row, Struct
from metashus.jit.vmath import smaller


def euler_numbers(dt: float, kT: float) -> dict[str, Any]:
    """Return the numbers that `euler_step` reads."""
    return {"dt": dt, "spread": math.sqrt(2 * kT * dt)}


@inline
def euler_step(kernel: Struct, here: Struct, noise: Row, j: int) -> Real:
    """y = x − dt·∇U(x) + sqrt(2·kT·dt)·G, for coordinate `j`."""
    return here.x[j] + kernel.spread * noise[1 + j] - kernel.dt * here.gradient[j]


@inline
def propose(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """One Euler step, reflected in the walls."""
    for j in range(size):
        trial.x[j] = reflected(kernel, j, euler_step(kernel, here, noise, j))
    return within_walls(kernel, trial, size)


@inline
def judge(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Take every stable step. `strain` sums Δ∇U·Δx/(2·kT·size), which averages dt × curvature."""
    work = 0.0
    for j in range(size):
        work += (trial.gradient[j] - here.gradient[j]) * (trial.x[j] - here.x[j])
    trial.own.strain = here.own.strain + smaller(work * (0.5 * kernel.beta / size), 20.0)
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

    def carried(self, size: int) -> dict[str, int | None]:
        return {"strain": None}
