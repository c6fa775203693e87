"""`MetropolisHastings`: Monte Carlo with a move that the user writes as a Python function.

This file has the settings and the compiled step. `proposal.Proposal` checks the user's function,
and gives the step its address.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.integrators.integrator import Integrator, within_walls
from metashus.jit.lanes import inline
from metashus.jit.memory import Row, Struct, call_back, copy_row
from metashus.jit.streams import noise_size

#: This limit on `uniforms` and on `normals` only catches a mistaken value.
_MAX_VARIATES = 100_000


@inline
def _mark_nan(kernel: Struct, trial: Struct) -> None:
    """Set the log-ratio to NaN if a coordinate is NaN, so that `proposal_failed` sees it."""
    has_nan = False
    # With a length that is not a constant, the compiler tests several coordinates at once.
    for j in range(int(kernel.coordinates)):
        has_nan |= trial.x[j] != trial.x[j]
    if has_nan:
        trial.own.log_ratio = math.nan


@inline
def call_proposal(
    kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int, uniforms: int, normals: int
) -> bool:
    """Let the user's function change a copy of ``here.x``. Return whether the move is allowed."""
    copy_row(trial.x, here.x, size)
    first_uniform = noise_size(max(normals, 1))
    for k in range(uniforms):
        trial.own.random[k] = noise[first_uniform + k]
    for k in range(normals):
        trial.own.random[uniforms + k] = noise[1 + k]
    trial.own.log_ratio = call_back(int(kernel.address), trial.x, trial.own.random)
    if not math.isfinite(trial.own.log_ratio):
        return False
    if not kernel.has_walls or within_walls(kernel, trial, int(kernel.coordinates)):
        return True
    _mark_nan(kernel, trial)  # NaN is not within the walls either, but it must stop the run.
    return False


@inline
def proposal_failed(trial: Struct) -> bool:
    """Return whether the log-ratio is NaN or +∞, which no correct proposal gives."""
    return not trial.own.log_ratio < math.inf


@inline
def judge(kernel: Struct, here: Struct, trial: Struct, noise: Row, size: int) -> bool:
    """Accept with probability min(1, exp(−β·(U(y) − U(x)))·q(y → x)/q(x → y))."""
    _mark_nan(kernel, trial)  # Here it is done while the processor waits for the bias.
    return noise[0] < kernel.beta * (here.energy - trial.energy) + trial.own.log_ratio


@checks.keywords
@dataclass(frozen=True)
class MetropolisHastings(Integrator):
    """Your own move, with the Metropolis-Hastings test. It is exact, and needs no gradient.

    Parameters
    ----------
    propose
        ``propose(x, random)`` changes `x`, a copy of the flat coordinates, in place. It returns
        ln q(new → old) − ln q(old → new), which is 0 for a symmetric move. −∞ rejects the move. The
        function is compiled if numba can compile it, and runs in Python otherwise.
    uniforms, normals
        `random` holds this many numbers that are uniform on (0, 1), and then this many that are
        standard normal. The move must use no other random numbers.
    dt
        The time that is assigned to one step.
    """

    propose: Callable[..., Any]  # type: ignore[misc]  # Here it is a setting.
    uniforms: int = 1
    normals: int = 0
    dt: float = 1.0
    adjusted, uses_gradient = True, False
    judge = staticmethod(judge)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.propose):
            raise SettingError(
                f"propose={shown(self.propose)} is not a function. Give propose(x, random), or in "
                'TOML { python = "file.py:name" }.'
            )
        checks.set_fields(
            self,
            uniforms=checks.count("uniforms", self.uniforms, 0, _MAX_VARIATES),
            normals=checks.count("normals", self.normals, 0, _MAX_VARIATES),
        )

    def carried(self, size: int) -> dict[str, int | None]:
        # The random numbers are kept, so that a failed move can be repeated for its message.
        return {"log_ratio": None, "random": self.uniforms + self.normals}
