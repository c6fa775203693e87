"""Recognises a user's Python functions when a run is resumed.

A run's folder cannot store a function that defines a CV, a restraint, a monitor or a move, so the
user passes it again. The folder stores the function's values at two points instead. A function that
gives other values is refused, because it would not match the stored bias and frames.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.cv.quantity import Quantity
from metashus.integrators.proposal import Proposal
from metashus.jit.callbacks import number_in


def _value_or_zero(quantity: Quantity, point: np.ndarray) -> float:
    """Return a function's value at `point`, or 0 if it fails or is not finite there."""
    try:
        with np.errstate(all="ignore"):
            value = number_in(quantity.for_numpy(point).definition(point))
    except Exception:  # The point is outside the function's domain.
        return 0.0
    return value if np.isfinite(value) else 0.0


def describe_functions(
    quantities: Iterable[Quantity], start: np.ndarray, proposal: Proposal | None = None
) -> dict[str, Any]:
    """Return the stored setting ``functions``, or {} if no quantity is a Python function.

    It holds each function's values at the flat coordinates `start` and at a point close to them.
    It also holds the signature of a user's `proposal`.
    """
    # Each coordinate moves by a different small amount. Stored runs depend on this exact pattern.
    shift = 0.01 * np.sin(np.arange(start.size) + 1)
    values = {
        quantity.role: [_value_or_zero(quantity, start + k * shift) for k in (0, 1)]
        for quantity in quantities
        if quantity.is_function
    }
    if proposal is not None:
        values["the integrator"] = proposal.signature()
    return {"functions": values} if values else {}


def require_same_functions(stored: dict[str, Any], settings: dict[str, Any]) -> None:
    """Raise an error if the functions' values in `settings` differ from the `stored` ones."""
    for role, expected in stored.get("functions", {}).items():
        found = settings.get("functions", {}).get(role, np.nan)
        # The tolerances allow for a function that is computed in single precision.
        if not np.allclose(expected, found, rtol=1e-5, atol=1e-7):
            raise SettingError(
                f"The function of {role} gave {expected} near the start, and now gives {found}. A "
                "run can continue only with the functions that it began with."
            )
