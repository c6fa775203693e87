"""Makes variations of one simulation, so that methods and settings can be compared fairly.

`sweep` makes a copy for each value of some settings. `match_first_deposit` rescales a method so
that its first deposit is as large as another method's. Users pass the results to `compare`, and
configuration files use both functions too.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from metashus import equations
from metashus.base import checks
from metashus.base.errors import SettingError, shown, warn
from metashus.bias.deposits import HillDeposit, StratumDeposit
from metashus.bias.external import first_deposit
from metashus.bias.model import BiasModel
from metashus.drivers import sweepable
from metashus.drivers.driver import Driver, engine_of
from metashus.fields.function import name_of
from metashus.methods.parallel import in_place_of

#: A deposit counts as matched if ln G is this close to the wanted value.
_LOG_TOLERANCE = 1e-6
_Sim = TypeVar("_Sim", bound=Driver)
#: The settings of a method that all give ΔT, so that only one of them can be swept.
_SAME_QUANTITY = ("a", "bias_factor", "delta_T")


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return one is other or bool(one == other)


def _short_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, list | tuple | np.ndarray):
        items = list(value)
        texts = [*map(_short_text, items[:4]), *(["..."] if len(items) > 4 else [])]
        return f"[{', '.join(texts)}]"
    if isinstance(value, sweepable.OBJECTS):
        return type(value).__name__
    return name_of(value) if callable(value) else str(value)


def labels_of(values: Sequence[Any]) -> list[str]:
    """Return a short text for each value. Values that differ get texts that differ.

    A number has six digits, or all of them if another would look the same. Other values that look
    the same, such as two functions with one name, are numbered.
    """
    texts, labels = [_short_text(value) for value in values], []
    for value, text in zip(values, texts, strict=True):
        alike: list[Any] = []
        for other, other_text in zip(values, texts, strict=True):
            if other_text == text and not any(_is_same(other, seen) for seen in alike):
                alike.append(other)
        if len(alike) == 1:
            labels.append(text)
        elif isinstance(value, int | float):
            labels.append(str(value))
        else:
            labels.append(f"{text} {[_is_same(value, seen) for seen in alike].index(True) + 1}")
    return labels


def _lists_by_key(values: Mapping[str, Any], prefix: str = "") -> list[tuple[str, list[Any]]]:
    """Return the lists in nested dictionaries, with keys such as "potential.barrier"."""
    found = []
    for name, options in values.items():
        key = f"{prefix}{name}"
        if isinstance(options, Mapping) and options and key.split(".")[0] in sweepable.PARTS:
            found += _lists_by_key(options, f"{key}.")
        elif isinstance(options, str | Mapping) or not np.iterable(options):
            raise SettingError(f"{key}={shown(options)} must be a list of the values to try.")
        elif listed := list(options):
            found.append((key, listed))
        else:
            raise SettingError(f"{key}={shown(options)} must be a list of the values to try.")
    return found


def _find_settings(sim: Driver, keys: Sequence[str]) -> list[sweepable.Setting]:
    """Return the setting that each key names. Refuse two keys that set the same quantity."""
    settings = [sweepable.find_setting(sim, key) for key in keys]
    for (key, one), (other_key, other) in itertools.combinations(
        zip(keys, settings, strict=True), 2
    ):
        names = {one.name, other.name}
        is_same = len(names) == 1 or (one.part == "method" and names <= {*_SAME_QUANTITY})
        if one.part == other.part and is_same and len({one.cv, other.cv} - {""}) < 2:
            raise SettingError(f"{key} and {other_key} set the same quantity. Sweep one of them.")
    return settings


def sweep(sim: _Sim, **values: Any) -> dict[str, _Sim]:
    """Return copies of `sim` by name, for `compare`: ``sweep(sim, alpha=[1, 0.8, 0.6])``.

    Each keyword has a list of values, and several keywords give every combination. A keyword is:

    - a setting of the method or of the integrator, or the method's `a`;
    - one of the potential's `params`, or an argument of a ready-made model;
    - `bins`, `sigma` or `edges`, which is set for all CVs;
    - `beta`, `kT`, `temperature` or `walkers`;
    - `method`, `integrator`, `potential` or `cvs`, with a list of whole objects.

    If two parts share a name, say which is meant: ``potential={"barrier": [4, 8]}``. The parts are
    `simulation`, `method`, `potential`, `integrator` and `cv`. For one of several CVs, write
    ``cv={"x": {"bins": [12, 24]}}``.

    Each copy remembers which settings were swept, and so do its own copies. `compare` draws its
    results against those settings.
    """
    checks.instance("sim", sim, Driver, "an ms.Simulation")
    listed = _lists_by_key(values)
    keys, lists = [key for key, _ in listed], [options for _, options in listed]
    labels = [labels_of(options) for options in lists]
    whole = [k for k, key in enumerate(keys) if key in sweepable.WHOLE_PARTS]
    single = [k for k in range(len(keys)) if k not in whole]
    # The names of the settings depend on the parts, so the whole parts are replaced first.
    bases: dict[tuple[int, ...], tuple[_Sim, list[sweepable.Setting]]] = {}
    sims = {}
    for chosen in itertools.product(*(range(len(options)) for options in lists)):
        if (which := tuple(chosen[k] for k in whole)) not in bases:
            parts = {keys[k]: lists[k][chosen[k]] for k in whole}
            base = sweepable.with_parts(sim, parts) if parts else sim
            bases[which] = base, _find_settings(base, [keys[k] for k in single])
        base, settings = bases[which]
        changes = {s: lists[k][chosen[k]] for s, k in zip(settings, single, strict=True)}
        copy = sweepable.with_settings(base, changes)
        copy._swept = (*(sim._swept or ()), *settings)
        sims[", ".join(f"{key}={labels[k][chosen[k]]}" for k, key in enumerate(keys))] = copy
    return sims


def _energy_of_rise(model: BiasModel, rise: float) -> float:
    """Return by how much V_bias rises, where it is lowest at step 0, if ln θ̃ rises by `rise`."""
    if model.rho is None:
        return equations.bias_of_log_theta(rise, model.rule.a, model.setup.kT)
    before = model.first.log_theta
    cell, after = before.argmin(), before.copy()
    after[cell] += rise
    return float((model.bias(after) - model.bias(before)).flat[cell])


def _rise_of_energy(model: BiasModel, energy: float) -> float:
    """Return the inverse of `_energy_of_rise`."""
    guess = equations.log_theta_of_bias(energy, model.rule.a, model.setup.kT)
    if model.rho is None:
        return guess
    from scipy import optimize

    # V_bias = kT·ln(ρ·S) has no upper limit, because S has none. So the doubling ends.
    while _energy_of_rise(model, guess) < energy:
        guess *= 2
    return optimize.brentq(lambda x: _energy_of_rise(model, x) - energy, 0, guess, xtol=1e-300)


def first_deposit_energy(sim: Driver) -> float:
    """Return the energy that the first deposit adds to V_bias."""
    model = engine_of(sim).model
    log_increment, rise = first_deposit(model)
    if isinstance(model.deposit, StratumDeposit):
        rise = float(np.logaddexp(0, log_increment))
    return _energy_of_rise(model, rise)


def match_first_deposit(sim: _Sim, like: Driver) -> _Sim:
    """Return a copy of `sim` whose first deposit raises V_bias by as much as that of `like`.

    The method's `height`, `rate` or `gamma` is scaled. For `SHUS` with α < 1 and no `theta0`, the
    starting point of the schedule is matched too. Starting from S = 1, its next deposits would be
    far smaller than the first. If the method has no deposits, or chooses their size itself, `sim`
    is returned unchanged.
    """
    own = engine_of(sim).model
    if not engine_of(like, "like").model.has_given_deposits:
        raise SettingError("like has no bias that grows by deposits, so there is none to match.")
    if not own.has_given_deposits:
        return sim
    if not (energy := first_deposit_energy(like)) > 0:
        raise SettingError(
            f"The first deposit of like changes V_bias by {energy:.3g}, which cannot be matched. "
            "Give a simulation whose first deposit raises the bias."
        )
    rise = _rise_of_energy(own, energy)
    # Find the ln G that raises ln θ̃ by `rise`. A hill or an Euler step adds G, and a deposit in
    # one stratum adds ln(1 + G).
    wanted = math.log(rise)
    if isinstance(own.deposit, StratumDeposit):
        wanted = rise + math.log(-math.expm1(-rise))
    hill_height = rise if isinstance(own.deposit, HillDeposit) else 0.0
    method = own.method._ready_to_match(own.setup, hill_height)
    if method is not own.method:
        sim = sim.replace(method=in_place_of(sim.method, method))
    engine = engine_of(sim)
    log_factor = wanted - first_deposit(engine.model)[0]
    if math.isfinite(log_factor):
        method = method._with_larger_deposits(engine.model.rule, log_factor)
        matched = sim.replace(method=in_place_of(sim.method, method))
        if abs(first_deposit(engine_of(matched).model)[0] - wanted) < _LOG_TOLERANCE:
            return matched
    warn(
        f"The deposits of {type(method).__name__} are not in proportion to a number named height, "
        "rate or gamma, so they stay as they are. Match the others to them: put this simulation "
        "first in match_first_deposits, or give it to match_first_deposit as like=."
    )
    return sim


def match_first_deposits(sims: dict[str, _Sim]) -> dict[str, _Sim]:
    """Return `sims`, with each first deposit matched to the first simulation that has deposits."""
    depositing = (sim for sim in sims.values() if engine_of(sim).model.has_given_deposits)
    like = next((sim for sim in depositing if first_deposit_energy(sim) > 0), None)
    return {name: match_first_deposit(sim, like or sim) for name, sim in sims.items()}
