"""Compares sampling methods on the same system, at the same computational cost.

The public function `compare` runs independent replicas of each simulation. At several times it
measures the error of each replica's free energy against a reference, and it can also measure exit
times. The results are one `Outcome` for each simulation, collected in a `Comparison`.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import FileError, SettingError, shown, suppressed_warnings, warn
from metashus.base.text import PathLike
from metashus.bias.form import Learning
from metashus.drivers.builtin_engine import BuiltinEngine
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.replicas import many_exit_times, run_ensembles
from metashus.drivers.simulation import Simulation
from metashus.estimators.analysis import Analysis
from metashus.estimators.choice import ESTIMATORS
from metashus.estimators.estimate import sample_mean
from metashus.estimators.pooling import pooled, usual_estimator
from metashus.estimators.quadrature import MAX_SIZE, quadrature
from metashus.estimators.surface import Surface, efficiency_factor, marginal
from metashus.fields.function import name_of
from metashus.files.store import MANIFEST
from metashus.files.task_log import TaskLog
from metashus.record.lengths import steps_of
from metashus.results.ensemble import Ensemble
from metashus.results.exits import ExitTimes
from metashus.results.free_energy import FreeEnergy
from metashus.results.run import Run, analysis_of
from metashus.studies.comparison import FILE, Comparison
from metashus.studies.differences import derived_settings, flatten, unmatched_deposits
from metashus.studies.outcome import Outcome
from metashus.studies.panel import panel
from metashus.studies.sweep_axes import positions_in_sweep

#: The error is measured at this many steps, spaced geometrically from 1% to 100% of the run.
_STOPS = 7


def _summary(estimator: str | None, run: Analysis) -> tuple[np.ndarray, float]:
    """Return a replica's current free energy on the grid, in kT, and its SHUS step size."""
    try:
        values = run.surface(estimator if run.history else None).values / run.samples.kT
    except SettingError:  # The walker has not been inside the bounds yet.
        values = np.full(run.grid.shape, np.inf)
    return values.astype(np.float32), Run(run).step_size


def _rms_error(values: np.ndarray, reference: np.ndarray) -> float:
    """Return the RMS difference of two free energies, after removing their mean difference.

    A point that was not visited gets the highest free energy of the visited points.
    """
    visited = np.isfinite(values)
    return float(np.std(np.where(visited, values, values[visited].max(initial=0)) - reference))


def _system_key(sim: Driver) -> list[Any]:
    """Return a value that is equal for simulations that have the same true free energy.

    Python functions count as equal only if they are the same object.
    """
    settings = engine_of(sim).description.settings
    function_ids = [id(cv.definition) for cv in sim.cvs if cv.is_function]
    function_ids += [id(each.definition) for each in sim.restraints if callable(each.definition)]
    if isinstance(sim, Simulation) and "python" in settings["potential"]:
        function_ids.append(id(sim.potential.energy))
    keys = ("potential", "openmm", "cv", "restraint", "constraints")
    return [sim.kT, function_ids, *(settings.get(key) for key in keys)]


def _references(
    sims: Mapping[str, Driver], ensembles: list[Ensemble], given: Mapping[str, FreeEnergy]
) -> list[tuple[Surface, str]]:
    """Return the reference free energy for each simulation, and words that name its source."""
    found: list[tuple[Surface, str]] = []
    systems = [_system_key(sim) for sim in sims.values()]
    for (name, sim), system in zip(sims.items(), systems, strict=True):
        if given:
            found.append((given[name], "the given reference"))
        elif (first := systems.index(system)) < len(found):
            found.append(found[first])
        elif exact := _quadrature_reference(sim):
            found.append((exact, "quadrature"))
        else:
            pairs = zip(ensembles, systems, strict=True)
            alike = [run for runs, other in pairs if other == system for run in runs]
            source = "the pooled replicas themselves (which hides a shared error)"
            found.append((_pooled_reference(alike), source))
    return found


def _pooled_reference(runs: list[Run]) -> Surface:
    """Return the free energy of all biased `runs` together, or of all runs if none is biased.

    If the estimator averages the bias, runs with a fixed bias are left out. They estimate nothing.
    """
    runs = [run for run in runs if run.bias.any()] or runs
    if usual_estimator([analysis_of(run) for run in runs]) != "reweight":
        runs = [run for run in runs if analysis_of(run).history]
    return pooled([analysis_of(run) for run in runs])


def _quadrature_reference(sim: Driver) -> Surface | None:
    """Return the exact free energy by numerical integration, or None if that is not possible."""
    engine = engine_of(sim)
    if not isinstance(engine, BuiltinEngine) or engine.landscape.space.size > MAX_SIZE:
        return None
    if engine.landscape.freedom is not None:  # Quadrature cannot handle constraints.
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
    **known: Any,
) -> Outcome:
    """Compute the errors and other statistics of one simulation.

    `result` holds its replicas and, for each replica, the `_summary` at each of the `stops`.
    `known` holds the fields of the `Outcome` that were known before the runs.
    """
    (runs, summaries), (truth, source) = result, reference
    low_F = truth.values < cutoff * sim.kT
    target = truth.values[low_F] / sim.kT
    errors = np.array([[_rms_error(values[low_F], target) for values, _ in s] for s in summaries])
    sizes = np.array([[size for _, size in summary] for summary in summaries])
    form = engine_of(sim).model.form
    with suppressed_warnings():  # The verdict reports the coverage.
        together = runs.free_energy(estimator if form.learning.has_estimate else None)
    line, true_line = (marginal(surface, surface.names[:1]) for surface in (together, truth))
    # The exact efficiency factor is known only if the bias tends to −a·F.
    has_limit = not form.a or (form.learning is Learning.DEPOSITED and not form.has_rho)
    return Outcome(
        settings=runs[0].settings,
        reference=source,
        label=line.grid.axes[0].label,
        steps=np.array(stops) * sim.walkers,
        errors=np.array([astuple(sample_mean(column)) for column in errors.T]),
        step_sizes=np.array([astuple(sample_mean(column)) for column in sizes.T]),
        coverage=float(np.mean([np.isfinite(summary[-1][0][low_F]) for summary in summaries])),
        efficiency=np.array(astuple(sample_mean(np.array([r.efficiency_factor for r in runs])))),
        exact_efficiency=efficiency_factor(truth, form.a) if has_limit else math.nan,
        exit_steps=exits.steps * sim.walkers if exits else np.zeros(0),
        censored=exits.censored if exits else np.zeros(0, dtype=bool),
        profile=np.column_stack(
            [line.axes[0], *np.array([line.values, line.error, true_line.values]) / sim.kT]
        ),
        dt=engine_of(sim).description.dt,
        time_unit="ps" if engine_of(sim).description.molecular else "",
        **known,
    )


def _given_references(sims: Mapping[str, Driver], reference: Any) -> Mapping[str, FreeEnergy]:
    """Check the argument `reference`, and return one for each name, or nothing if it is None."""
    if reference is None:
        return {}
    given = reference if isinstance(reference, Mapping) else dict.fromkeys(sims, reference)
    for name, sim in sims.items():
        if not _has_grid_of(given.get(name), sim):
            raise SettingError(
                f"reference is not a FreeEnergy with the grid and the kT of {name!r}. Give one, or "
                "a dictionary with one for each name."
            )
    potentials = [engine_of(sim).description.settings.get("potential") for sim in sims.values()]
    if given is not reference and any(each != potentials[0] for each in potentials):
        warn(
            "The potentials differ, but all errors are measured from one reference. Unless their "
            "free energies are equal, leave reference out, or give a dictionary with one for each "
            "name."
        )
    return given


def _total_steps(sim: Driver, steps: Any, time: Any) -> int:
    """Return the steps of one replica, summed over its walkers. One of the two lengths is None."""
    least = 100 * sim.walkers  # The first measurement is after 1% of the run.
    if time is None:
        return steps_of("steps", steps, engine_of(sim).description, least)
    time = checks.positive("time", units.plain("time", time, "time"))
    dt = engine_of(sim).description.dt
    if round(time / dt) < least:
        raise SettingError(
            f"time={time:g} is less than {least} steps of dt={dt:g}. Give at least {least * dt:g}."
        )
    return checks.count("time/dt", round(time / dt))


@checks.keywords
def compare(
    sims: Mapping[str, Driver] | Driver,
    steps: int | str | None = None,
    replicas: int = 16,
    until: Any = None,
    *,
    time: Any = None,
    barrier: Any = None,
    max_steps: int | str | None = None,
    reference: FreeEnergy | Mapping[str, FreeEnergy] | None = None,
    cutoff: float = 10.0,
    estimator: str | None = None,
    threads: int | None = None,
    executor: Any = None,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> Comparison:
    """Run independent replicas of each simulation, and compare their errors and efficiency.

    Parameters
    ----------
    sims
        A dictionary of simulations by name, such as `sweep` returns. If you give one simulation, it
        is run with a standard panel of methods: plain and accelerated well-tempered metadynamics,
        SHUS with α = 1 and 0.8, OPES and Auto. The first four use the simulation's bias factor,
        pace and first deposit.
    steps
        The total number of steps in a replica. With W walkers, each walker takes steps/W.
        For a molecule it may be a time, such as ``"10 ns"``.
    time
        In place of `steps`: the total simulated time in a replica. Each simulation then takes
        time/dt steps, and the results are shown against time.
    replicas
        The number of independent runs of each simulation.
    until, max_steps
        If the condition `until` is given, the steps needed to meet it are measured too. A replica
        that has not met it after `max_steps` in total is censored. The default limit is the
        length of a replica.
    barrier
        The barrier for OPES and Auto in the panel. The default is the barrier of the simulation's
        method. If that has none, the barrier is estimated from one pilot run.
    reference
        The true free energy, or a dictionary with one for each name. The default is quadrature for
        up to three coordinates. For more, it is the free energy of all replicas of the same system.
    cutoff
        Errors are measured only where the reference is below this many kT.
    estimator
        As in `Run.free_energy`, for the biased methods.
    threads, executor
        As in `run_ensemble`.
    output, overwrite
        A folder to save the result in. Replicas are stored there as they finish, so after a kill
        the same call, with the same seeds, runs only the others. A finished comparison in that
        folder is replaced only if `overwrite` is true.
    """
    checks.one_of(steps=steps, time=time)
    folder = None if output is None else _free_folder(output, checks.flag("overwrite", overwrite))
    if isinstance(sims, Driver):
        members = panel(sims, _total_steps(sims, steps, time), barrier)
        if reference is not None and _has_grid_of(reference, sims):
            for name in [name for name, s in members.items() if not _has_grid_of(reference, s)]:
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
    given = _given_references(sims, reference)
    drivers = list(sims.values())
    lengths = [_total_steps(sim, steps, time) for sim in drivers]
    replicas, cutoff = checks.count("replicas", replicas, 2), checks.positive("cutoff", cutoff)
    if estimator:
        estimator = checks.choice("estimator", estimator, ESTIMATORS)
    budgets = lengths
    if max_steps is not None:
        budgets = [steps_of("max_steps", max_steps, engine_of(sim).description) for sim in drivers]
    derived, positions = [derived_settings(sim) for sim in drivers], positions_in_sweep(drivers)
    if problem := unmatched_deposits(list(map(str, sims)), derived, positions):
        warn(problem)
    condition = name_of(until) if callable(until) else until
    log = None if folder is None else TaskLog(folder, [str(condition), estimator])
    exits: list[Any] = [None] * len(drivers)
    if until is not None:
        limits = [max(n // sim.walkers, 1) for sim, n in zip(drivers, budgets, strict=True)]
        exits = many_exit_times(drivers, until, replicas, limits, threads, executor, log=log)
    plans = []
    for sim, length in zip(drivers, lengths, strict=True):
        last = length // sim.walkers
        stops = np.unique(np.geomspace(last / 100, last, _STOPS).round())
        plans.append((sim, [int(stop) for stop in stops]))
    results = run_ensembles(plans, replicas, threads, executor, partial(_summary, estimator), log)
    references = _references(sims, [runs for runs, _ in results], given)
    outcomes = {}
    for k, name in enumerate(sims):
        measured = (*plans[k], results[k], exits[k], references[k], cutoff, estimator)
        outcomes[str(name)] = _outcome(*measured, derived=derived[k], position=positions[k])
    measure = "steps" if time is None and not units.is_quantity(steps) else "time"
    result = Comparison(outcomes, replicas, condition, cutoff, measure)
    if folder is not None and log is not None:
        if log.reused and (callable(until) or any(map(_has_own_code, drivers))):
            warn(
                f"Replicas from {folder} were reused, but your Python code is compared only by its "
                "name and near the start. If it has changed since, run the comparison again."
            )
        result.save(folder)
        log.remove()
    return result


def _free_folder(output: Any, overwrite: bool) -> Path:
    """Return the folder `output`, unless it holds results that must stay."""
    folder = checks.folder("output", output)
    if (folder / MANIFEST).exists():
        raise FileError(f"{folder} already holds a run. Choose another folder.")
    if (folder / FILE).exists() and not overwrite:
        raise FileError(
            f"{folder} already holds a finished comparison, which is shown in its report.html. "
            "Choose another folder for a new one."
        )
    return folder


def _has_own_code(sim: Driver) -> bool:
    """Tell whether a part of a simulation is a function or a class of the user."""
    return any("python" in key for key in flatten(engine_of(sim).description.settings))


def _has_grid_of(reference: Any, sim: Driver) -> bool:
    """Tell whether `reference` is a `FreeEnergy` with the grid and the kT (to 0.1%) of `sim`."""
    grid = engine_of(sim).model.grid
    if not isinstance(reference, FreeEnergy) or reference.grid.shape != grid.shape:
        return False
    if reference.kT is None or not np.isclose(reference.kT, sim.kT, rtol=1e-3):
        return False
    return all(map(np.allclose, reference.axes, (axis.points for axis in grid.axes)))
