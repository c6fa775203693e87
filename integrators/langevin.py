"""Langevin dynamics by the BAOAB splitting of Leimkuhler and Matthews (2013)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.fields.space import Space
from metashus.integrators.integrator import (
    Integrator,
    is_stable,
    per_coordinate,
    positive_numbers,
    reflected,
    within_walls,
)
from metashus.jit.lanes import Mask, Real, inline, where
from metashus.jit.memory import Row, Struct


@inline
def kick(kernel: Struct, j: int, v: Real, gradient: Real) -> Real:
    """B: the force acts for half a step."""
    return v - (kernel.half_dt / kernel.mass[j]) * gradient


@inline
def drift(kernel: Struct, j: int, x: Real, v: Real) -> tuple[Real, Real]:
    """A: free flight for half a step, with a bounce at a wall."""
    free = x + kernel.half_dt * v
    x = reflected(kernel, j, free)
    return x, where(x == free, v, -v)


@inline
def thermalise(kernel: Struct, j: int, v: Real, normal: Real, warm: Mask) -> Real:
    """O: friction and noise for a whole step. The first step draws the velocity afresh."""
    return where(
        warm, kernel.decay * v + (kernel.gain * kernel.speed[j]) * normal, kernel.speed[j] * normal
    )


@inline
def propose(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """B, A, O, A."""
    for j in range(size):
        x, v = drift(kernel, j, here.x[j], kick(kernel, j, here.own.velocity[j], here.gradient[j]))
        v = thermalise(kernel, j, v, noise[1 + j], here.own.warm > 0.0)
        trial.x[j], trial.own.velocity[j] = drift(kernel, j, x, v)
    trial.own.warm = 1.0
    return within_walls(kernel, trial, size)


@inline
def judge(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """The last B, with the new force."""
    gain = trial.energy - here.energy
    for j in range(size):
        before, v = here.own.velocity[j], kick(kernel, j, trial.own.velocity[j], trial.gradient[j])
        trial.own.velocity[j] = v
        gain += 0.5 * kernel.mass[j] * (v * v - before * before)
    return is_stable(kernel, gain, size)


@checks.keywords
@dataclass(frozen=True)
class Langevin(Integrator):
    """Langevin dynamics with inertia. Its error in positions is of second order in `dt`.

    Parameters
    ----------
    dt
        The time step.
    friction
        A rate: velocities decay as exp(−friction·t).
    mass
        One number, or one per coordinate. Particles bring their own masses.
    """

    dt: float
    friction: float
    mass: Any = 1.0
    adjusted = False
    propose, judge = staticmethod(propose), staticmethod(judge)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.set_fields(
            self,
            friction=checks.positive("friction", units.plain("friction", self.friction, "rate")),
            mass=positive_numbers("mass", self.mass, "mass"),
        )

    def numbers(self, kT: float, space: Space) -> dict[str, Any]:
        mass = self.mass
        if space.particles is not None and set(space.particles.masses) != {1.0}:
            if mass != 1.0:
                raise SettingError(f"mass={mass} clashes with the particles' masses. Leave it out.")
            mass = space.particles.masses
        masses = per_coordinate("mass", mass, space)
        return {
            "half_dt": self.dt / 2,
            "decay": math.exp(-self.friction * self.dt),
            "gain": math.sqrt(-math.expm1(-2 * self.friction * self.dt)),
            "mass": masses,
            "speed": np.sqrt(kT / masses),
        }

    def carried(self, size: int) -> dict[str, int | None]:
        return {"warm": None, "velocity": size}
