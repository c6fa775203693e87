"""`Langevin`: Langevin dynamics with the BAOAB splitting of Leimkuhler and Matthews (2013).

B is half a step of the force (`kick`), A is half a step of free motion (`drift`), and O is a whole
step of friction and noise (`thermalise`). The last B needs the force at the new position, so
`propose` does B, A, O, A, and `judge` does the last B. `Integrator` describes their arguments.

With fixed distances, `propose_constrained` takes the place of `propose`. It corrects the velocities
after B and the positions after the second A, as in the middle scheme of Zhang, Liu, Yan, Tuckerman
and Liu (2019). OpenMM's ``LangevinMiddleIntegrator`` takes the same steps.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.fields.space import Space
from metashus.integrators.distances import (
    DistanceConstraints,
    constrain_positions,
    constrain_velocities,
    factorise,
)
from metashus.integrators.integrator import (
    Integrator,
    is_stable,
    per_coordinate,
    positive_numbers,
    reflected,
    within_walls,
)
from metashus.jit.allocation import workspace_memory
from metashus.jit.lanes import Mask, Real, fma, inline, where
from metashus.jit.memory import Row, Struct
from metashus.jit.source import Source


@inline
def kick(kernel: Struct, j: int, v: Real, gradient: Real) -> Real:
    """B: return the velocity of coordinate `j` after the force has acted for half a step."""
    return v - kernel.half_dt_over_mass[j] * gradient


@inline
def drift(kernel: Struct, j: int, x: Real, v: Real) -> tuple[Real, Real]:
    """A: return the position and velocity after half a step of free motion. Walls reflect it."""
    unreflected = x + kernel.half_dt * v
    x = reflected(kernel, j, unreflected)
    return x, where(x == unreflected, v, -v)


@inline
def thermalise(kernel: Struct, j: int, v: Real, normal: Real, warm: Mask) -> Real:
    """O: return the velocity after friction and noise have acted for a whole step.

    `warm` is false in the first step, which draws the velocity from the Maxwell-Boltzmann
    distribution.
    """
    return where(
        warm, kernel.decay * v + (kernel.gain * kernel.speed[j]) * normal, kernel.speed[j] * normal
    )


@inline
def propose(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Do the substeps B, A, O and A, and return whether the new point is within the walls."""
    for j in range(size):
        x, v = drift(kernel, j, here.x[j], kick(kernel, j, here.own.velocity[j], here.gradient[j]))
        v = thermalise(kernel, j, v, noise[1 + j], here.own.warm > 0.0)
        trial.x[j], trial.own.velocity[j] = drift(kernel, j, x, v)
    trial.own.warm = 1.0
    return within_walls(kernel, trial, size)


@inline
def propose_constrained(
    kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int, work: Struct
) -> Mask:
    """Do B, A, O and A with fixed distances, and return whether these could be kept."""
    velocity, warm = trial.own.velocity, here.own.warm > 0.0
    for j in range(size):
        velocity[j] = kick(kernel, j, here.own.velocity[j], here.gradient[j])
    factorise(kernel.distances, work, here.x)
    constrain_velocities(kernel.distances, work, velocity)
    for j in range(size):
        before = velocity[j]
        velocity[j] = after = thermalise(kernel, j, before, noise[1 + j], warm)
        trial.x[j] = fma(kernel.half_dt, before + after, here.x[j])  # A molecule has no walls.
    trial.own.warm = 1.0
    # The first step also corrects the distances of the start. That move must not become heat.
    rate = here.own.warm * (0.5 / kernel.half_dt)
    return constrain_positions(kernel.distances, work, trial.x, velocity, rate)


def keep_distances(source: Source, constraints: DistanceConstraints) -> dict[str, Any]:
    """Make ``propose`` in the generated code `source` keep distances. Return the numbers needed."""
    layout, arguments = constraints.work_layout, "kernel, here, trial, noise, size"
    source.add(f"DISTANCE_WORK = {layout.source}")
    work = "bind(workspace(here.x, kernel.work), DISTANCE_WORK)"
    call = f"return {source.use(propose_constrained)}({arguments}, {work})"
    source.add(f"propose = {source.define(arguments, [call])}")
    return {"distances": constraints.tables(), "work": workspace_memory(layout.size, source.width)}


@inline
def judge(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Do the last B with the new force, and return whether the step was stable."""
    energy_gain = trial.energy - here.energy
    for j in range(size):
        before, v = here.own.velocity[j], kick(kernel, j, trial.own.velocity[j], trial.gradient[j])
        trial.own.velocity[j] = v
        energy_gain += 0.5 * kernel.mass[j] * (v * v - before * before)
    return is_stable(kernel, energy_gain, size)


@checks.keywords
@dataclass(frozen=True)
class Langevin(Integrator):
    """Langevin dynamics with inertia. Its error in positions is of second order in `dt`.

    It keeps the constrained distances of a `potentials.Molecule`, and uses that molecule's masses.

    Parameters
    ----------
    dt
        The time step.
    friction
        The friction rate: velocities decay as exp(−friction·t).
    mass
        One number, or one per coordinate. Leave it out for particles that have their own masses.
    """

    dt: float
    friction: float
    mass: Any = 1.0
    adjusted = False
    propose, judge = staticmethod(propose), staticmethod(judge)

    def __post_init__(self) -> None:
        super().__post_init__()
        friction = checks.positive("friction", units.plain("friction", self.friction, "rate"))
        checks.set_fields(self, friction=friction, mass=positive_numbers("mass", self.mass, "mass"))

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
            # The noise that the O step adds, as a fraction of the thermal speed.
            "gain": math.sqrt(-math.expm1(-2 * self.friction * self.dt)),
            "mass": masses,
            "half_dt_over_mass": self.dt / 2 / masses,
            "speed": np.sqrt(kT / masses),  # The thermal speed: the standard deviation of v.
        }

    def carried(self, size: int) -> dict[str, int | None]:
        return {"warm": None, "velocity": size}
