"""Fair variations of one simulation: sweeps, and methods with equal first deposits."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown, suggestion
from metashus.bias.model import BiasModel
from metashus.drivers.driver import Driver, engine_of
from metashus.loop.external import first_growth

_Sim = TypeVar("_Sim", bound=Driver)
_OF_SIMULATION = ("beta", "kT", "temperature", "walkers")


def _label(value: Any, options: Sequence[Any]) -> str:
    """Return a value in six digits, or in all where those would not tell it from another."""
    if not isinstance(value, float):
        return str(value)
    alike = {x for x in options if isinstance(x, int | float) and f"{x:g}" == f"{value:g}"}
    return f"{value:g}" if len(alike) == 1 else str(value)


def sweep(sim: _Sim, **values: Sequence[Any]) -> dict[str, _Sim]:
    """Return copies of `sim` by name, for `compare`: ``sweep(sim, alpha=[1, 0.8, 0.6])``.

    A keyword is an argument of the method, or `a`, `beta`, `kT`, `temperature` or `walkers`.
    Several keywords give every combination.
    """
    checks.instance("sim", sim, Driver, "an ms.Simulation")
    known = [*_OF_SIMULATION, *sim.method._variable()]
    for name, options in values.items():
        if name not in known:
            raise SettingError(f"Cannot sweep {name!r} for this method. {suggestion(name, known)}")
        if isinstance(options, str) or not np.iterable(options) or not len(options):
            raise SettingError(f"{name}={shown(options)} must be a list of the values to try.")
    sims = {}
    for combination in itertools.product(*values.values()):
        changes = dict(zip(values, combination, strict=True))
        label = ", ".join(f"{k}={_label(v, values[k])}" for k, v in changes.items())
        own = {name: changes.pop(name) for name in _OF_SIMULATION if name in changes}
        sims[label] = sim.replace(method=sim.method._varied(changes), **own)
    return sims


def _builds_by_deposits(model: BiasModel) -> bool:
    return model.grows and model.rule.a > 0 and not model.is_set_anew


def _first_rise(sim: Driver) -> float:
    """Return what the first deposit adds to V_bias."""
    engine = engine_of(sim)
    model, (log_growth, gain) = engine.model, first_growth(engine.beginning)
    if not model.has_hills:
        gain = math.exp(log_growth) if model.rule.euler else float(np.logaddexp(0, log_growth))
    return gain * model.rule.a * sim.kT


def match_first_deposit(sim: _Sim, like: Driver) -> _Sim:
    """Return a copy of `sim` whose first deposit raises V_bias by as much as that of `like`.

    Its `height`, `rate` or `gamma` is scaled. `SHUS` with α < 1 and no `theta0` also starts where
    the matched schedule does, since from S = 1 its next deposits would be far smaller than the
    first. A method that has no deposits, or sizes them itself, comes back as it is.
    """
    own = engine_of(sim).model
    if not _builds_by_deposits(engine_of(like, "like").model):
        raise SettingError("like has no bias that grows by deposits, so it has no first to match.")
    if not _builds_by_deposits(own):
        return sim
    gain = _first_rise(like) / (own.rule.a * sim.kT)
    adds_directly = own.has_hills or own.rule.euler
    wanted = math.log(gain) if adds_directly else gain + math.log(-math.expm1(-gain))
    method = sim.method._ready_to_match(own.arena, gain if own.has_hills else 0.0)
    if method is not sim.method:
        sim = sim.replace(method=method)
    engine = engine_of(sim)
    log_factor = wanted - first_growth(engine.beginning)[0]
    return sim.replace(method=method._scaled(engine.model.rule, log_factor))


def match_first_deposits(sims: dict[str, _Sim]) -> dict[str, _Sim]:
    """Return `sims`, each matched to the first of them that has deposits."""
    like = next((sim for sim in sims.values() if _builds_by_deposits(engine_of(sim).model)), None)
    return {name: match_first_deposit(sim, like or sim) for name, sim in sims.items()}
