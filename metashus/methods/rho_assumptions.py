"""Checks a user's ρ against the assumptions R1 to R5 of the paper's proofs (Section 3.1).

The assumptions concern limits, which no finite set of points can prove. So each test asks whether ρ
still changes in the wrong way over the last several decades before 0 or 1.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, warn
from metashus.bias.rho import TRIED, Rho

#: A change of ln ρ below this may be a rounding error.
_ROUNDING = 1e-5
#: A function that changes by less than 1% over the last decades counts as having reached its limit.
_SETTLED = 0.01
#: Each interval is halved this often. A slope that then grows by the second number is unbounded.
_HALVINGS, _STEEPER = 20, 100
#: Near 1, the last decades start at this t.
_NEAR_ONE = 1 - 1e-8


def _jump(rho: Rho, t: np.ndarray) -> float | None:
    """Return a t at which ρ jumps or has an infinite slope, found by bisection, or None."""
    t = t[(t > 1e-12) & (t < 1 - 1e-6)]
    ends = np.array([t[:-1], t[1:]])
    logs = np.log([rho(side) for side in ends])
    changes = np.abs(logs[1] - logs[0])
    # At a kink, most of an interval may be flat. Its neighbours then show the true slope.
    changes = np.max([np.roll(changes, shift) for shift in (-1, 0, 1)], axis=0)
    for _ in range(_HALVINGS):
        middle = ends.mean(axis=0)
        at_middle = np.log(rho(middle))
        # Keep the half over which ρ changes more, by replacing the end of the other half.
        replaced = np.abs(at_middle - logs).argmin(axis=0), np.arange(len(middle))
        ends[replaced], logs[replaced] = middle, at_middle
    allowed = _STEEPER * changes / 2**_HALVINGS + _ROUNDING
    found = np.flatnonzero(np.abs(logs[1] - logs[0]) > allowed)
    return float(ends[0, found[0]]) if len(found) else None


def _first_fall(t: np.ndarray, logs: np.ndarray) -> float | None:
    """Return the first t at which `logs` has fallen below an earlier value, or None."""
    found = np.flatnonzero(logs < np.maximum.accumulate(logs) - _ROUNDING)
    return float(t[found[0]]) if len(found) else None


def failed_assumptions(rho: Rho) -> Iterator[tuple[str, str]]:
    """Yield the name of each assumption that ρ fails, and how it fails."""
    t = TRIED[np.searchsorted(TRIED, rho.least) :]
    logs = np.log(rho(t))
    ratios = logs - np.log(t)
    near_zero, near_one = np.searchsorted(t, [np.sqrt(t[0]), _NEAR_ONE])

    def growth_at_ends(values: np.ndarray) -> tuple[float, float]:
        return values[0] - values[near_zero], values[-1] - values[near_one]

    if (place := _jump(rho, t)) is not None:
        yield "R1", f"it jumps, or has an infinite slope, near t={place:.3g}"
    if max(growth_at_ends(logs)) > _SETTLED:
        yield "R2", "it is not bounded"
    exponents = np.diff(logs) / np.diff(np.log(t))
    if (place := _first_fall(t, logs)) is not None:
        yield "R3", f"it decreases near t={place:.3g}"
    elif exponents[0] > 1.2 * exponents[near_zero] + 1:  # The exponent of a power is constant.
        yield "R3", "it tends to 0 faster than any power of t"
    if (place := _first_fall(t, -ratios)) is not None:
        yield "R4", f"rho(t)/t increases near t={place:.3g}"
    elif growth_at_ends(ratios)[0] < _SETTLED:
        yield "R4", "rho(t)/t does not tend to infinity at t=0"
    if min(growth_at_ends(ratios)) < -_SETTLED:
        yield "R5", "rho(t)/t comes arbitrarily close to 0"


def check_rho(definition: Any, a: float, floor: float) -> None:
    """Check a method's setting `rho`, and warn of each assumption that it fails."""
    if (a, floor) != (1, 0):
        given = f"a={a:g}" if a != 1 else f"floor={floor:g}"
        raise SettingError(f"rho= takes the place of a and floor. Leave {given} out.")
    rho = Rho(definition)
    if failed := [f"{name} ({how})" for name, how in failed_assumptions(rho)]:
        warn(
            f"rho={rho.name} fails the paper's assumption {' and '.join(failed)}, so its proof of "
            "convergence does not apply. The weights of the samples are still right."
        )
