"""How a stored run knows the user's functions again, which it cannot hold."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.cv.quantity import Quantity
from metashus.fields.callbacks import number_in


def _value(quantity: Quantity, point: np.ndarray) -> float:
    try:
        with np.errstate(all="ignore"):
            value = number_in(quantity.definition(point))
    except Exception:  # The point is outside the function's domain.
        return 0.0
    return value if np.isfinite(value) else 0.0


def describe_functions(quantities: Iterable[Quantity], start: np.ndarray) -> dict[str, Any]:
    """Return the setting ``functions``: each one's values at and beside a flat `start`."""
    shift = 0.01 * np.sin(np.arange(start.size) + 1)
    values = {
        quantity.role: [_value(quantity, start + k * shift) for k in (0, 1)]
        for quantity in quantities
        if quantity.is_function
    }
    return {"functions": values} if values else {}


def require_same_functions(stored: dict[str, Any], settings: dict[str, Any]) -> None:
    """Refuse functions that no longer give the values in the `stored` settings."""
    for role, then in stored.get("functions", {}).items():
        now = settings.get("functions", {}).get(role, np.nan)
        if not np.allclose(then, now, rtol=1e-5, atol=1e-7):
            raise SettingError(
                f"The function of {role} gave {then} near the start, and now gives {now}. A run "
                "can go on only with the functions that it began with."
            )
