"""Calls a method's `start` or `revise`, and checks what it did.

These hooks may be a user's code. Each works on a copy of the state, so a hook that fails changes
nothing. The hook sees V_bias as an energy, and the result is converted back to the table's terms.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus import equations
from metashus.base import checks
from metashus.base.errors import MetashusError, SettingError, shown
from metashus.bias.given import flattening_bias
from metashus.bias.method import Method, Retargeting, State
from metashus.bias.setup import RunSetup


@dataclass(frozen=True, eq=False)
class Revision:
    """A method's state between two calls of its hooks.

    `log_theta` and `shift` are flat tables. `shift` is None if the method has no estimate of its
    own. `own` and `interval` are those of `State`.
    """

    log_theta: np.ndarray
    shift: np.ndarray | None
    own: dict[str, np.ndarray]
    interval: int | None


def overrides(method: Method, hook: str) -> bool:
    """Return whether a method's class defines the hook of this name."""
    return getattr(type(method), hook) is not getattr(Method, hook)


def describe_failure(method: Method, hook: str, error: Exception) -> str:
    """Return a sentence that says what went wrong in a hook."""
    where = f"{type(method).__name__}.{hook}"
    if isinstance(error, MetashusError):
        return f"In {where}: {error}"
    return f"{where} raised {error!r}."


def _on_grid(name: str, value: Any, setup: RunSetup) -> np.ndarray:
    if np.shape(value) != setup.grid.shape:
        raise SettingError(f"{name} has shape {np.shape(value)}, but the grid {setup.grid.shape}.")
    return np.array(value, dtype=float)


def _storable(own: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return ``state.own`` as arrays that a checkpoint can hold."""
    arrays = {name: np.array(value) for name, value in own.items()}
    for name, array in arrays.items():
        if not (isinstance(name, str) and name.isidentifier()) or array.dtype.kind not in "biufc":
            raise SettingError(
                f"state.own[{shown(name)}] cannot be stored. Keep numbers and arrays of them, "
                "under names of letters, digits and _."
            )
    return arrays


def _attributes(method: Method) -> set[tuple[str, Any]]:
    """Return a method's numbers and arrays, in a form that shows whether a hook changed them."""
    found: set[tuple[str, Any]] = set()
    for name, value in getattr(method, "__dict__", {}).items():
        if isinstance(value, int | float):
            found.add((name, repr(value)))
        elif isinstance(value, np.ndarray) and value.dtype != object:
            found.add((name, value.tobytes()))
    return found


def _shift(method: Method, state: State, setup: RunSetup, log_theta: np.ndarray) -> np.ndarray:
    """Return the table minus the method's own estimate of −F/kT."""
    estimate = _on_grid("Its free_energy", method.free_energy(copy.copy(state)), setup)
    if np.isnan(estimate).any() or np.isneginf(estimate).any():
        raise SettingError("Its free_energy holds NaN or -inf. Give inf where F is not known.")
    negative = -estimate if isinstance(method, Retargeting) else flattening_bias(estimate, 1.0)
    return log_theta - negative.ravel() / setup.kT


def call_hook(
    method: Method,
    hook: Callable[[State], Any],
    setup: RunSetup,
    a: float,
    step: int,
    before: Revision,
) -> Revision:
    """Return the state after `hook`, which belongs to `method`, has worked on `before`."""
    grid, kT = setup.grid, setup.kT
    old_bias = equations.bias_of_log_theta(before.log_theta, a, kT).reshape(grid.shape)
    own = {name: array.copy() if array.ndim else array.item() for name, array in before.own.items()}
    state = State(grid, kT, setup.sigmas, step, old_bias.copy(), own, before.interval)
    attributes = _attributes(method)
    if hook(state) is not None:
        raise SettingError("What it returned would be lost. Set state.bias, and return nothing.")
    if changed := attributes - _attributes(method):
        name = min(changed)[0]
        raise SettingError(
            f"It changed self.{name}, which all replicas share and no checkpoint holds. Keep what "
            f"changes in state.own[{name!r}]."
        )
    bias, log_theta = _on_grid("state.bias", state.bias, setup), before.log_theta
    if not np.isfinite(bias).all():
        index = np.argwhere(~np.isfinite(bias))[0]
        raise SettingError(f"state.bias is {bias[tuple(index)]} at {grid.place(index)}.")
    if not np.array_equal(bias, old_bias):  # Converting there and back would change the last bits.
        if not a:
            raise SettingError("Its rule has a=0, which allows no bias. Give a in (0, 1].")
        log_theta = equations.log_theta_of_bias(bias.ravel(), a, kT)
    shift = _shift(method, state, setup, log_theta) if overrides(method, "free_energy") else None
    interval = None if state.interval is None else checks.count("state.interval", state.interval)
    return Revision(log_theta, shift, _storable(state.own), interval)
