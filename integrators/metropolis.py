"""`Metropolis`: random-walk Metropolis Monte Carlo.

Each step displaces all coordinates by Gaussian noise, and the change in energy decides whether the
step is accepted. No forces are needed. `Integrator` describes the arguments of `propose` and
`judge`.
"""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.fields.space import Space
from metashus.integrators.integrator import (
    Integrator,
    per_coordinate,
    positive_numbers,
    within_walls,
)
from metashus.jit.lanes import Mask, inline
from metashus.jit.memory import Row, Struct


@inline
def propose(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Propose y = x + step·G, where G is standard normal. A step beyond a wall is rejected."""
    for j in range(size):
        trial.x[j] = here.x[j] + kernel.step[j] * noise[1 + j]
    return within_walls(kernel, trial, size)


@inline
def judge(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> Mask:
    """Accept with probability min(1, exp(−β·(U(y) − U(x))))."""
    return noise[0] < kernel.beta * (here.energy - trial.energy)


@checks.keywords
@dataclass(frozen=True)
class Metropolis(Integrator):
    """Gaussian proposals with the Metropolis test. It is exact, and needs no gradient.

    Parameters
    ----------
    step
        The proposal's standard deviation: one number, or one per coordinate.
    dt
        The time that is assigned to one step. The paper calls it h.
    """

    step: Any
    dt: float = 1.0
    adjusted, uses_gradient = True, False
    propose, judge = staticmethod(propose), staticmethod(judge)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.set_fields(self, step=positive_numbers("step", self.step, "length"))

    def numbers(self, kT: float, space: Space) -> dict[str, Any]:
        return {"step": per_coordinate("step", self.step, space)}
