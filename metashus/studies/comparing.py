"""Runs methods side by side, at equal cost."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown, suppressed_warnings, warn
from metashus.bias.form import Learning
from metashus.drivers.builtin_engine import BuiltinEngine
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.replicas import many_exit_times, run_ensembles
from metashus.drivers.simulation import Simulation
from metashus.estimators.analysis import Analysis
from metashus.estimators.choice import ESTIMATORS
from metashus.estimators.estimate import sample_mean
from metashus.estimators.pooling import usual_estimator
from metashus.estimators.quadrature import MAX_SIZE, quadrature
from metashus.estimators.surface import Surface, efficiency_factor, marginal
from metashus.fields.function import name_of
from metashus.results.ensemble import Ensemble
from metashus.results.exits import ExitTimes
from metashus.results.free_energy import FreeEnergy
from metashus.results.run import Run, analysis_of
from metashus.studies.comparison import Comparison
from metashus.studies.outcome import Outcome
from metashus.studies.panel import panel

_STOPS = 7


def _summary(estimator: str | None, run: Analysis) -> tuple[np.ndarray, float]:
    """Return a replica's free energy in kT, and its step size."""
    try:
        values = run.surface(estimator if run.history else None).values / run.samples.kT
    except SettingError:  # It has not been within the bounds yet.
        values = np.full(run.grid.shape, np.inf)
    return values.astype(np.float32), Run(run).step_size


def _rms_error(values: np.ndarray, reference: np.ndarray) -> float:
    """Return the RMS difference after the best shift. An unvisited point counts as the top F."""
    seen = np.isfinite(values)
    return float(np.std(np.where(seen, values, values[seen].max(initial=0)) - reference))


def _system(sim: Driver) -> list[Any]:
    """Return what decides the true free energy. Functions count by identity."""
    settings = engine_of(sim).description.settings
    opaque = [id(cv.definition) for cv in sim.cvs if cv.is_function]
    opaque += [id(each.definition) for each in sim.restraints if callable(each.definition)]
    if isinstance(sim, Simulation) and "python" in settings["potential"]:
        opaque.append(id(sim.potential.energy))
    keys = ("potential", "openmm", "cv", "restraint", "constraints")
    return [sim.kT, opaque, *(settings.get(key) for key in keys)]


def _references(
    sims: Mapping[str, Driver], ensembles: list[Ensemble], given: FreeEnergy | None
) -> list[tuple[Surface, str]]:
    found: list[tuple[Surface, str]] = []
    systems = [_system(sim) for sim in sims.values()]
    for sim, system in zip(sims.values(), systems, strict=True):
        if given is not None:
            found.append((given, "the given reference"))
        elif (first := systems.index(system)) < len(found):
            found.append(found[first])
        elif exact := _by_quadrature(sim):
            found.append((exact, "quadrature"))
        else:
            pairs = zip(ensembles, systems, strict=True)
            pooled = _by_pooling([run for runs, other in pairs if other == system for run in runs])
            found.append((pooled, "the pooled replicas themselves (which hides a shared error)"))
    return found


def _by_pooling(runs: list[Run]) -> Surface:
    """Pool the biased runs. Where biases are averaged, a frozen one is no estimate."""
    runs = [run for run in runs if run.bias.any()] or runs
    if usual_estimator([analysis_of(run) for run in runs]) != "reweight":
        runs = [run for run in runs if analysis_of(run).history]
    return Ensemble(runs).free_energy()


def _by_quadrature(sim: Driver) -> Surface | None:
    engine = engine_of(sim)
    if not isinstance(engine, BuiltinEngine) or engine.landscape.space.size > MAX_SIZE:
        return None
    if engine.landscape.freedom is not None:
        return None
    try:
        return quadrature(engine.landscape, sim.cvs, engine.thermostat)
    except SettingError as error:
        warn(f"There is no reference by quadrature. {error}")
        return None


def _outcome(
    sim: Driver,
    stops: list[int],
    result: tuple[Ensemble, list[list[Any]]],
    exits: ExitTimes | None,
    reference: tuple[Surface, str],
    cutoff: float,
    estimator: str | None,
) -> Outcome:
    (runs, summaries), (truth, source) = result, reference
    judged = truth.values < cutoff * sim.kT
    target = truth.values[judged] / sim.kT
    errors = np.array([[_rms_error(values[judged], target) for values, _ in s] for s in summaries])
    sizes = np.array([[size for _, size in summary] for summary in summaries])
    form = engine_of(sim).model.form
    with suppressed_warnings():  # The verdict reports the coverage.
        pooled = runs.free_energy(estimator if form.learning.has_estimate else None)
    line, true_line = (marginal(surface, surface.names[:1]) for surface in (pooled, truth))
    follows_a = not form.a or form.learning is Learning.DEPOSITED
    return Outcome(
        settings=runs[0].settings,
        reference=source,
        label=line.grid.axes[0].label,
        steps=np.array(stops) * sim.walkers,
        errors=np.array([astuple(sample_mean(column)) for column in errors.T]),
        step_sizes=np.array([astuple(sample_mean(column)) for column in sizes.T]),
        coverage=float(np.mean([np.isfinite(summary[-1][0][judged]) for summary in summaries])),
        efficiency=np.array(astuple(sample_mean(np.array([r.efficiency_factor for r in runs])))),
        exact_efficiency=efficiency_factor(truth, form.a) if follows_a else math.nan,
        exit_steps=exits.steps * sim.walkers if exits else np.zeros(0),
        censored=exits.censored if exits else np.zeros(0, dtype=bool),
        profile=np.column_stack(
            [line.axes[0], *np.array([line.values, line.error, true_line.values]) / sim.kT]
        ),
    )


@checks.keywords
def compare(
    sims: Mapping[str, Driver] | Driver,
    steps: int,
    replicas: int = 16,
    until: Any = None,
    *,
    barrier: Any = None,
    max_steps: int | None = None,
    reference: FreeEnergy | None = None,
    cutoff: float = 10.0,
    estimator: str | None = None,
    threads: int | None = None,
    executor: Any = None,
) -> Comparison:
    """Run independent replicas of each simulation, and set the results side by side.

    Parameters
    ----------
    sims
        Simulations by name. `sweep` makes such a dictionary. One simulation stands for a panel:
        plain and accelerated well-tempering, SHUS with α = 1 and 0.8, OPES and Auto. The first
        four share its bias factor, pace and first deposit.
    steps
        The cost of a replica. W walkers take steps/W each.
    until, max_steps
        A condition for exit times, and the cost at which they are censored: by default `steps`.
    barrier
        For the panel's OPES and Auto. The default is the simulation's own, or is read off one run.
    reference
        The true free energy. The default is quadrature for up to three coordinates, and else the
        pooled replicas.
    cutoff
        Errors are judged where the reference is below this many kT.
    estimator
        As in `Run.free_energy`, for the biased methods.
    threads, executor
        As in `run_ensemble`.
    """
    if isinstance(sims, Driver):
        members = panel(sims, checks.count("steps", steps), barrier)
        if reference is not None and _same_points(reference, sims):
            for name in [name for name, s in members.items() if not _same_points(reference, s)]:
                warn(f"{name} is left out: it needs sigma=, and so another grid than reference's.")
                del members[name]
        sims = members
    elif barrier is not None:
        raise SettingError("barrier= is for the panel of one simulation. Give it to the methods.")
    if not isinstance(sims, Mapping) or not sims:
        raise SettingError(
            f"sims={shown(sims)} must be a simulation, or a dictionary of names and simulations."
        )
    for name, sim in sims.items():
        checks.instance(f"sims[{name!r}]", sim, Driver, "an ms.Simulation")
        if reference is not None and not _same_points(reference, sim):
            raise SettingError(
                f"reference is not a FreeEnergy with the grid and the kT of {name!r}."
            )
    steps = checks.count("steps", steps, 100 * max(sim.walkers for sim in sims.values()))
    replicas, cutoff = checks.count("replicas", replicas, 2), checks.positive("cutoff", cutoff)
    estimator = estimator and checks.choice("estimator", estimator, ESTIMATORS)
    budget = steps if max_steps is None else checks.count("max_steps", max_steps)
    drivers = list(sims.values())
    exits: list[Any] = [None] * len(drivers)
    if until is not None:
        limits = [max(budget // sim.walkers, 1) for sim in drivers]
        exits = many_exit_times(drivers, until, replicas, limits, threads, executor)
    stops = [
        np.unique(np.geomspace(n / 100, n, _STOPS).round())
        for n in (steps // s.walkers for s in drivers)
    ]
    plans = [(sim, [int(stop) for stop in own]) for sim, own in zip(drivers, stops, strict=True)]
    results = run_ensembles(plans, replicas, threads, executor, partial(_summary, estimator))
    references = _references(sims, [runs for runs, _ in results], reference)
    outcomes = {
        str(name): _outcome(*plans[k], results[k], exits[k], references[k], cutoff, estimator)
        for k, name in enumerate(sims)
    }
    return Comparison(outcomes, replicas, name_of(until) if callable(until) else until, cutoff)


def _same_points(reference: Any, sim: Driver) -> bool:
    grid = engine_of(sim).model.grid
    if not isinstance(reference, FreeEnergy) or reference.grid.shape != grid.shape:
        return False
    if reference.kT is None or not np.isclose(reference.kT, sim.kT, rtol=1e-3):
        return False
    return all(
        np.allclose(p, axis.points) for p, axis in zip(reference.axes, grid.axes, strict=True)
    )
