"""A method at step 0 of a run, and the check of what it does to its state."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import MetashusError, SettingError, shown
from metashus.bias.given import bias_on, filling
from metashus.bias.model import BiasModel
from metashus.bias.rule import Arena, FullRule, Rule
from metashus.methods.method import Method, State


@dataclass(frozen=True, eq=False)
class Revision:
    """A method's state in the ledger's terms. `levels` and `shift` are flat."""

    levels: np.ndarray
    shift: np.ndarray | None
    own: dict[str, np.ndarray]
    interval: int | None


@dataclass(frozen=True, eq=False)
class Beginning:
    """A method, its compiled model, the state that each replica starts from, and `initial_bias`."""

    method: Method
    model: BiasModel
    first: Revision
    initial_bias: np.ndarray | None

    @property
    def lists_hills(self) -> bool:
        """Whether the bias will be a plain sum of the hills that are deposited."""
        model = self.model
        changed = model.is_set_anew or model.rule.pointwise or model.rule.floor
        return model.has_hills and not (changed or self.first.levels.any())

    @property
    def reviser(self) -> Method:
        """What starts and revises the state."""
        return self.model.rule.watcher or self.method


def _overrides(method: Method, hook: str) -> bool:
    return getattr(type(method), hook) is not getattr(Method, hook)


def _bias(model: BiasModel, levels: np.ndarray) -> np.ndarray:
    return (model.rule.a * model.arena.kT * levels).reshape(model.grid.shape)


def _on_grid(name: str, value: Any, model: BiasModel) -> np.ndarray:
    if np.shape(value) != model.grid.shape:
        raise SettingError(f"{name} has shape {np.shape(value)}, but the grid {model.grid.shape}.")
    return np.array(value, dtype=float)


def _checked_own(own: dict[str, Any]) -> dict[str, np.ndarray]:
    arrays = {name: np.array(value) for name, value in own.items()}
    for name, array in arrays.items():
        if not (isinstance(name, str) and name.isidentifier()) or array.dtype.kind not in "biufc":
            raise SettingError(
                f"state.own[{shown(name)}] cannot be stored. Keep numbers and arrays of them, "
                "under names of letters, digits and _."
            )
    return arrays


def _settings(method: Method) -> dict[str, Any]:
    """Return the attributes that a hook must leave alone, as far as that is quick to see."""
    found: dict[str, Any] = {}
    for name, value in getattr(method, "__dict__", {}).items():
        if isinstance(value, int | float):
            found[name] = repr(value)
        elif isinstance(value, np.ndarray) and value.dtype != object:
            found[name] = value.tobytes()
    return found


def revised(
    method: Method, model: BiasModel, step: int, before: Revision, hook: Callable[[State], Any]
) -> Revision:
    """Return what `hook` makes of a copy of the state, so that a failure changes nothing."""
    arena, bias = model.arena, _bias(model, before.levels)
    own = {name: a.copy() if a.ndim else a.item() for name, a in before.own.items()}
    state = State(arena.grid, arena.kT, arena.sigmas, step, bias.copy(), own, before.interval)
    settings = _settings(method)
    if hook(state) is not None:
        raise SettingError("What it returned would be lost. Set state.bias, and return nothing.")
    for name, _ in sorted(settings.items() - _settings(method).items())[:1]:
        raise SettingError(
            f"It changed self.{name}, which all replicas share and no checkpoint holds. Keep what "
            f"changes in state.own[{name!r}]."
        )
    new = _on_grid("state.bias", state.bias, model)
    for index in np.argwhere(~np.isfinite(new))[:1]:
        raise SettingError(f"state.bias is {new[tuple(index)]} at {arena.grid.place(index)}.")
    levels = before.levels
    if not np.array_equal(new, bias):
        if not model.rule.a:
            raise SettingError("Its rule has a=0, which allows no bias. Give a in (0, 1].")
        levels = new.ravel() / (model.rule.a * arena.kT)
    own, shift = _checked_own(state.own), None
    interval = None if state.interval is None else checks.count("state.interval", state.interval)
    for name in model.own:
        if name not in own or own[name].ndim:
            raise SettingError(f"state.own[{name!r}] began as one number, and must stay one.")
    if model.shifted:
        estimate = _on_grid("Its free_energy", method.free_energy(copy.copy(state)), model)
        if np.isnan(estimate).any() or np.isneginf(estimate).any():
            raise SettingError("Its free_energy holds NaN or -inf. Give inf where F is not known.")
        known = -estimate if model.rule.keeps_sum else filling(estimate, 1.0)
        shift = levels - known.ravel() / arena.kT
    return Revision(levels, shift, own, interval)


def explained(method: Method, hook: str, error: Exception) -> str:
    """Return what went wrong in a method's hook."""
    where = f"{type(method).__name__}.{hook}"
    if isinstance(error, MetashusError):
        return f"In {where}: {error}"
    return f"{where} raised {error!r}."


def _full_rule(method: Method, arena: Arena) -> FullRule:
    rule = method.rule(arena)
    checks.instance(f"{type(method).__name__}.rule()", rule, Rule, "ms.extend.Rule(a, growth)")
    return rule if isinstance(rule, FullRule) else FullRule(**vars(rule))


def begin(
    method: Method, arena: Arena, walls: Sequence[float], initial_bias: Any = None
) -> Beginning:
    """Return a method at the start of a run, from `initial_bias` if there is one."""
    rule, name = _full_rule(method, arena), type(method).__name__
    shifted = _overrides(method, "free_energy")
    # A method is asked for its own estimate at each revision, so deposits call for revisions.
    revises = _overrides(method, "revise") or (shifted and rule.growth is not None)
    if rule.watcher and (revises or _overrides(method, "start")):
        raise SettingError(f"{name} has a state of its own, so switch_at must be a step.")
    model = BiasModel(arena, rule, walls, revises or bool(rule.watcher), shifted)
    levels, given = np.broadcast_to(rule.levels, arena.grid.size), None
    if initial_bias is not None:
        if rule.density:
            raise SettingError(
                f"The bias of {name} comes from its kernels alone, so it takes no initial_bias. "
                "Resume its folder to go on, or give the bias to ms.Auto."
            )
        if not (rule.a and (model.deposits or model.revised)):
            raise SettingError(
                f"{name} builds no bias, so it takes no initial_bias. To keep a bias as it is, "
                "give it to ms.Static(bias) as the method."
            )
        # Tempering reads V_bias itself, and one below zero would ask for huge deposits.
        given = bias_on(initial_bias, arena.grid, rule.a)
        levels = (given.ravel() - min(given.min(), 0)) / (rule.a * arena.kT)
    try:
        start = (rule.watcher or method).start
        first = revised(method, model, 0, Revision(levels, None, {}, None), start)
    except Exception as error:
        raise SettingError(explained(method, "start", error)) from error
    if model.revised and first.interval is None:
        raise SettingError(f"{name} would never be revised. Set state.interval in its start.")
    if first.interval is not None and not model.revised:
        raise SettingError(
            f"{name} sets state.interval, but has no revise(self, state, visits) to call then."
        )
    if rule.a and not (model.deposits or model.revised or _overrides(method, "start")):
        raise SettingError(f"{name} would never bias. Give it start and revise, or a rule.")
    own = [key for key, value in first.own.items() if model.deposits and not value.ndim]
    return Beginning(method, dataclasses.replace(model, own=tuple(own)), first, given)
