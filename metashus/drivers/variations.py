"""Makes variations of one simulation, so that methods and settings can be compared fairly.

`sweep` makes a copy for each value of some settings. `match_first_deposit` rescales a method so
that its first deposit is as large as another method's. Users pass the results to `compare`, and
configuration files use both functions too.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from metashus import equations
from metashus.base import checks
from metashus.base.errors import SettingError, shown, suggestion
from metashus.bias.deposits import HillDeposit, StratumDeposit
from metashus.bias.external import first_deposit
from metashus.drivers.driver import Driver, engine_of

_Sim = TypeVar("_Sim", bound=Driver)
#: The keywords of `sweep` that are arguments of the simulation, and not of its method.
_SIMULATION_KEYWORDS = ("beta", "kT", "temperature", "walkers")


def _label(value: Any, options: Sequence[Any]) -> str:
    """Format `value` with six digits, or in full if another option would look the same."""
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
    known = [*_SIMULATION_KEYWORDS, *sim.method._setting_names()]
    for name, options in values.items():
        if name not in known:
            raise SettingError(f"Cannot sweep {name!r} for this method. {suggestion(name, known)}")
        if isinstance(options, str) or not np.iterable(options) or not len(options):
            raise SettingError(f"{name}={shown(options)} must be a list of the values to try.")
    sims = {}
    for combination in itertools.product(*values.values()):
        changes = dict(zip(values, combination, strict=True))
        label = ", ".join(f"{k}={_label(v, values[k])}" for k, v in changes.items())
        own = {name: changes.pop(name) for name in _SIMULATION_KEYWORDS if name in changes}
        sims[label] = sim.replace(method=sim.method._with_settings(changes), **own)
    return sims


def _first_deposit_energy(sim: Driver) -> float:
    """Return the energy that the first deposit adds to V_bias."""
    model = engine_of(sim).model
    log_increment, rise = first_deposit(model)
    if isinstance(model.deposit, StratumDeposit):
        rise = float(np.logaddexp(0, log_increment))
    return equations.bias_of_log_theta(rise, model.rule.a, sim.kT)


def match_first_deposit(sim: _Sim, like: Driver) -> _Sim:
    """Return a copy of `sim` whose first deposit raises V_bias by as much as that of `like`.

    The method's `height`, `rate` or `gamma` is scaled. For `SHUS` with α < 1 and no `theta0`, the
    starting point of the schedule is matched too. Starting from S = 1, its next deposits would be
    far smaller than the first. If the method has no deposits, or chooses their size itself, `sim`
    is returned unchanged.
    """
    own = engine_of(sim).model
    if not engine_of(like, "like").model.grows_by_deposits:
        raise SettingError("like has no bias that grows by deposits, so there is none to match.")
    if not own.grows_by_deposits:
        return sim
    rise = equations.log_theta_of_bias(_first_deposit_energy(like), own.rule.a, sim.kT)
    # Find the ln G that raises ln θ̃ by `rise`. A hill or an Euler step adds G, and a deposit in
    # one stratum adds ln(1 + G).
    wanted = math.log(rise)
    if isinstance(own.deposit, StratumDeposit):
        wanted = rise + math.log(-math.expm1(-rise))
    hill_height = rise if isinstance(own.deposit, HillDeposit) else 0.0
    method = sim.method._ready_to_match(own.setup, hill_height)
    if method is not sim.method:
        sim = sim.replace(method=method)
    engine = engine_of(sim)
    log_factor = wanted - first_deposit(engine.model)[0]
    return sim.replace(method=method._with_larger_deposits(engine.model.rule, log_factor))


def match_first_deposits(sims: dict[str, _Sim]) -> dict[str, _Sim]:
    """Return `sims`, with each first deposit matched to the first simulation that has deposits."""
    like = next((sim for sim in sims.values() if engine_of(sim).model.grows_by_deposits), None)
    return {name: match_first_deposit(sim, like or sim) for name, sim in sims.items()}
