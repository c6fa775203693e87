"""Compares sampling methods on the same system, at the same computational cost.

The public function `compare` runs independent replicas of each simulation. At several times it
measures the error of each replica's free energy against a reference, and it can also measure exit
times. The results are one `Outcome` for each simulation, collected in a `Comparison`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import FileError, SettingError, shown, suppressed_warnings, warn
from metashus.base.text import PathLike
from metashus.bias.form import Learning
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.replicas import many_exit_times, run_ensembles
from metashus.estimators.analysis import Analysis
from metashus.estimators.estimate import sample_mean
from metashus.estimators.surface import efficiency_factor, marginal
from metashus.fields.function import name_of
from metashus.files.store import MANIFEST
from metashus.files.task_log import TaskLog
from metashus.record.lengths import steps_of
from metashus.results.ensemble import Ensemble
from metashus.results.exits import ExitTimes
from metashus.results.run import Run, analysis_of
from metashus.studies.comparison import FILE, Comparison
from metashus.studies.differences import derived_settings, flatten, unmatched_deposits
from metashus.studies.outcome import Outcome
from metashus.studies.panel import panel
from metashus.studies.references import (
    Measure,
    Reference,
    given_references,
    has_grid_of,
    references_of,
)
from metashus.studies.sweep_axes import positions_in_sweep

#: The error is measured at this many steps, spaced geometrically from 1% to 100% of the run.
_STOPS = 7
#: With a given reference, only this many bytes of replicas are run and held at a time.
_GROUP_BYTES = 2**31


def _summary(measure: Measure, run: Analysis) -> tuple[np.ndarray, float]:
    """Return a replica's current free energies, flat and in kT, and its SHUS step size."""
    try:
        values = np.concatenate([each.values.ravel() for each in measure.surfaces([run])])
    except SettingError:  # The walker has not been inside the bounds yet.
        sizes = [axis.size for axis in run.axes]
        values = np.full(sum(sizes) if measure.by_profile else math.prod(sizes), np.inf)
    return (values / run.samples.kT).astype(np.float32), Run(run).step_size


def _rms_error(values: np.ndarray, reference: np.ndarray, parts: np.ndarray) -> float:
    """Return the RMS difference of two sets of free energies, which are numbered by `parts`.

    The mean difference of each is removed. A point that was not visited gets the highest free
    energy of the visited points.
    """
    visited = np.isfinite(values)
    gaps = np.where(visited, values, values[visited].max(initial=0)) - reference
    means = np.bincount(parts, gaps) / np.bincount(parts)
    return math.sqrt(np.mean((gaps - means[parts]) ** 2))


def _outcome(
    sim: Driver,
    stops: list[int],
    result: tuple[Ensemble, list[list[Any]]],
    exits: ExitTimes | None,
    reference: Reference,
    cutoff: float,
    measure: Measure,
    **known: Any,
) -> Outcome:
    """Compute the errors and other statistics of one simulation.

    `result` holds its replicas and, for each replica, the `_summary` at each of the `stops`.
    `known` holds the fields of the `Outcome` that were known before the runs.
    """
    (runs, summaries), (truth, source) = result, reference
    target = np.concatenate([surface.values.ravel() for surface in truth]) / sim.kT
    low_F = target < cutoff
    parts = np.repeat(range(len(truth)), [surface.grid.size for surface in truth])[low_F]
    found = np.array([[values.ravel()[low_F] for values, _ in summary] for summary in summaries])
    errors = np.apply_along_axis(_rms_error, 2, found, target[low_F], parts)
    sizes = np.array([[size for _, size in summary] for summary in summaries])
    form = engine_of(sim).model.form
    with suppressed_warnings():  # The verdict reports the coverage.
        together = measure.surfaces([analysis_of(run) for run in runs])
    line, true_line = (marginal(each[0], each[0].names[:1]) for each in (together, truth))
    # The exact efficiency factor is known only if the bias tends to −a·F.
    has_limit = not form.a or (form.learning is Learning.DEPOSITED and not form.has_rho)
    has_limit = has_limit and not measure.by_profile
    return Outcome(
        settings=runs[0].settings,
        reference=source,
        label=line.grid.axes[0].label,
        steps=np.array(stops) * sim.walkers,
        errors=np.array([astuple(sample_mean(column)) for column in errors.T]),
        step_sizes=np.array([astuple(sample_mean(column)) for column in sizes.T]),
        coverage=float(np.isfinite(found[:, -1]).mean()),
        efficiency=np.array(astuple(sample_mean(np.array([r.efficiency_factor for r in runs])))),
        exact_efficiency=efficiency_factor(truth[0], form.a) if has_limit else math.nan,
        exit_steps=exits.steps * sim.walkers if exits else np.zeros(0),
        censored=exits.censored if exits else np.zeros(0, dtype=bool),
        profile=np.column_stack(
            [line.axes[0], *np.array([line.values, line.error, true_line.values]) / sim.kT]
        ),
        dt=engine_of(sim).description.dt,
        time_unit="ps" if engine_of(sim).description.molecular else "",
        **known,
    )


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
    reference: Any = None,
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
        pace and first deposit. A `Parallel` simulation gets the parallel form of each but OPES.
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
        If any method is `Parallel`, all errors are those of the free energies along each CV alone,
        and a list of these, in CV order, may be given.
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
        if reference is not None and has_grid_of(reference, sims):
            for name in [name for name, s in members.items() if not has_grid_of(reference, s)]:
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
    given = given_references(sims, reference)
    drivers = list(sims.values())
    lengths = [_total_steps(sim, steps, time) for sim in drivers]
    replicas, cutoff = checks.count("replicas", replicas, 2), checks.positive("cutoff", cutoff)
    judged = Measure.of(drivers, estimator)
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
    names, summary = list(sims), partial(_summary, judged)

    def outcomes_of(group: list[int]) -> Iterator[tuple[str, Outcome]]:
        results = run_ensembles(
            [plans[k] for k in group], replicas, threads, executor, summary, log
        )
        members = {names[k]: drivers[k] for k in group}
        references = references_of(members, [runs for runs, _ in results], given, judged)
        for k, result, reference in zip(group, results, references, strict=True):
            measured = (*plans[k], result, exits[k], reference, cutoff, judged)
            yield str(names[k]), _outcome(*measured, derived=derived[k], position=positions[k])

    # A pooled reference needs the replicas of all simulations at once.
    groups = _groups_in_memory(plans, replicas, _GROUP_BYTES if given else math.inf)
    outcomes = dict(pair for group in groups for pair in outcomes_of(group))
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


def _groups_in_memory(
    plans: list[tuple[Driver, list[int]]], replicas: int, most_bytes: float
) -> list[list[int]]:
    """Split the indices of the `plans` into groups whose replicas take at most `most_bytes`."""
    groups: list[list[int]] = []
    taken = 0
    for k, (sim, stops) in enumerate(plans):
        needed = replicas * engine_of(sim).run_bytes(stops[-1], ensemble=True)
        if not groups or taken + needed > most_bytes:
            groups.append([])
            taken = 0
        groups[-1].append(k)
        taken += needed
    return groups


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
