"""The methods that one simulation is compared with, on equal terms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, suppressed_warnings, warn
from metashus.base.watershed import neighbours, watershed
from metashus.cv.variable import smoothed
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.variations import match_first_deposit
from metashus.estimators.basins import DEPTH
from metashus.methods import OPES, Auto, Method, WellTempered

#: The least barrier that is assumed, in kT.
_LEAST_BARRIER = 5.0
#: The pilot sees the barrier along the CVs, which is lower than the one that the walker climbs.
_MARGIN = 1.25
#: OPES goes over all its grid at each deposit, so it gets no shorter pace.
_OPES_PACE = 50


def _barrier_of_pilot(sim: Driver, steps: int) -> float:
    """Return a barrier above the highest pass that one run finds, or else above all that it saw."""
    with suppressed_warnings():
        surface = sim.replace().run(max(steps // sim.walkers, 1)).free_energy()
    energies, axes = surface.values.ravel() / sim.kT, surface.grid.axes
    beside = neighbours(surface.values.shape, tuple(axis.periodic for axis in axes))
    highest = energies[np.isfinite(energies)].max()
    passes = watershed(np.minimum(energies, highest), beside, DEPTH).passes
    top = max((height for *_, height in passes), default=highest)
    return float(f"{sim.kT * max(_MARGIN * top, _LEAST_BARRIER):.2g}")


def _tempered(sim: Driver, barrier: float) -> WellTempered:
    """Return plain well-tempering with as many of the simulation's own settings as apply."""
    method, model = sim.method, engine_of(sim).model
    if isinstance(method, WellTempered) and method.bias_factor != math.inf:
        return replace(method, alpha=1.0, switch_at=None, schedule="matched", update="shus")
    has_own = model.grows_by_deposits
    factor = 1 / (1 - model.rule.a) if has_own and model.rule.a < 1 else max(barrier / sim.kT, 2)
    tempered = WellTempered(bias_factor=factor, height=sim.kT, pace=model.rule.pace)
    matched = match_first_deposit(_with(sim, tempered), sim).method if has_own else tempered
    assert isinstance(matched, WellTempered)
    return matched


def _with(sim: Driver, method: Method) -> Driver:
    cvs = [smoothed(cv) for cv in sim.cvs] if isinstance(method, OPES) else sim.cvs
    return sim.replace(method=method, cvs=cvs)


def panel(sim: Driver, steps: int, barrier: Any = None) -> dict[str, Driver]:
    """Return `sim` with each main method, by name. See `compare`."""
    own = sim.method
    if not engine_of(sim).model.form.learning.is_adaptive:
        raise SettingError(
            "This simulation's bias does not learn, so it has no settings for the other methods. "
            "Give it a method such as ms.Auto(barrier), or compare a dictionary of simulations."
        )
    if barrier is None:
        barrier = own.barrier if isinstance(own, Auto | OPES) else _barrier_of_pilot(sim, steps)
    auto = Auto(barrier, own.pace) if isinstance(own, Auto) else Auto(barrier)
    plain = _tempered(sim, auto.barrier)
    methods = {
        "well-tempered": plain,
        "accelerated": replace(plain, alpha=0.6, switch_at="auto"),
        "SHUS, alpha=1": plain.to_shus(like=sim),
        "SHUS, alpha=0.8": replace(plain, alpha=0.8).to_shus(like=sim),
        "OPES": own if isinstance(own, OPES) else OPES(auto.barrier, max(plain.pace, _OPES_PACE)),
        "Auto": auto,
    }
    if own not in methods.values():
        methods = {"as given": own} | methods
    sims = {}
    for name, method in methods.items():
        try:
            sims[name] = _with(sim, method)
        except SettingError as error:
            warn(f"{name} is left out of the comparison. {error}")
    return sims
