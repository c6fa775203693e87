"""Builds the standard panel of methods that `compare` uses when it is given one simulation.

The panel has plain and accelerated well-tempered metadynamics, two variants of SHUS, OPES and Auto.
To make the comparison fair, their settings are derived from the method of the given simulation.
"""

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
from metashus.estimators.profiles import own_profiles
from metashus.methods import OPES, Auto, Method, WellTempered
from metashus.methods.parallel import in_place_of, without_parallel
from metashus.results.run import analysis_of

#: The lowest barrier that is assumed, in kT, even if the pilot run finds a lower one.
_MIN_BARRIER = 5.0
#: The pilot run's barrier is multiplied by this empirical factor. That barrier is measured along
#: the CVs, and is lower than the one that the walker must cross in the full space.
_BARRIER_MARGIN = 1.25
#: The shortest pace for OPES. Its deposits are expensive, because each updates the whole grid.
_OPES_PACE = 50


def _barrier_of_pilot(sim: Driver, steps: int) -> float:
    """Estimate the barrier from one pilot run, in the simulation's energy unit, to two digits.

    The estimate is based on the highest saddle point between basins. If the run finds no saddle
    point, it is based on the highest free energy that the run visited.
    """
    with suppressed_warnings():
        run = analysis_of(sim.replace().run(max(steps // sim.walkers, 1)))
        surfaces = [run.surface()] if run.has_joint_grid else own_profiles([run])
    tops, highest = list[float](), 0.0
    for surface in surfaces:
        energies, axes = surface.values.ravel() / sim.kT, surface.grid.axes
        adjacent = neighbours(surface.values.shape, tuple(axis.periodic for axis in axes))
        ceiling = energies[np.isfinite(energies)].max()
        passes = watershed(np.minimum(energies, ceiling), adjacent, DEPTH).passes
        tops, highest = tops + [height for *_, height in passes], max(highest, ceiling)
    top = max(tops, default=highest)
    return float(f"{sim.kT * max(_BARRIER_MARGIN * top, _MIN_BARRIER):.2g}")


def _plain_well_tempered(sim: Driver, barrier: float) -> WellTempered:
    """Return plain well-tempered metadynamics, with as many settings of `sim` as apply to it."""
    method, model = without_parallel(sim.method), engine_of(sim).model
    if isinstance(method, WellTempered) and method.bias_factor != math.inf:
        return replace(method, alpha=1.0, switch_at=None, schedule="matched", update="shus")
    deposits = model.has_given_deposits
    factor = 1 / (1 - model.rule.a) if deposits and model.rule.a < 1 else max(barrier / sim.kT, 2)
    tempered = WellTempered(bias_factor=factor, height=sim.kT, pace=model.rule.pace)
    matched = match_first_deposit(_with_method(sim, tempered), sim).method if deposits else tempered
    matched = without_parallel(matched)
    assert isinstance(matched, WellTempered)
    return matched


def _with_method(sim: Driver, method: Method) -> Driver:
    """Return a copy of `sim` with another method. For OPES, binned CVs are made smooth."""
    cvs = [smoothed(cv) for cv in sim.cvs] if isinstance(method, OPES) else sim.cvs
    return sim.replace(method=in_place_of(sim.method, method), cvs=cvs)


def panel(sim: Driver, steps: int, barrier: Any = None) -> dict[str, Driver]:
    """Return a copy of `sim` for each method of the panel, by name. See `compare`."""
    own = without_parallel(sim.method)
    if not engine_of(sim).model.form.learning.is_adaptive:
        raise SettingError(
            "This simulation's bias does not learn, so it has no settings for the other methods. "
            "Give it a method such as ms.Auto(barrier), or compare a dictionary of simulations."
        )
    if barrier is None:
        barrier = own.barrier if isinstance(own, Auto | OPES) else _barrier_of_pilot(sim, steps)
    auto = Auto(barrier, own.pace) if isinstance(own, Auto) else Auto(barrier)
    plain = _plain_well_tempered(sim, auto.barrier)
    methods = {
        "well-tempered": plain,
        "accelerated": replace(plain, alpha=0.6, switch_at="auto"),
        "SHUS, alpha=1": plain.to_shus(like=sim),
        "SHUS, alpha=0.8": replace(plain, alpha=0.8).to_shus(like=sim),
        "OPES": own if isinstance(own, OPES) else OPES(auto.barrier, max(plain.pace, _OPES_PACE)),
        "Auto": auto,
    }
    if own is not sim.method:  # OPES has no parallel form.
        del methods["OPES"]
    if own not in methods.values():
        methods = {"as given": own} | methods
    sims = {}
    for name, method in methods.items():
        try:
            sims[name] = _with_method(sim, method)
        except SettingError as error:
            warn(f"{name} is left out of the comparison. {error}")
    return sims
