"""`metashus.rate`: rates from infrequent metadynamics, after Tiwary and Parrinello (2013).

Independent biased replicas run until they leave the starting state, and the time of each is
rescaled to that of the unbiased dynamics. With an output folder, finished replicas are logged, so
that an interrupted calculation can continue. `results.rate.Rate` does the statistics.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import CallError, SettingError, SimulationError, shown, warn
from metashus.base.progress import Counter
from metashus.base.text import PathLike
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.parallel import Task, execute, thread_count
from metashus.drivers.replicas import MAX_TASKS, exit_tasks
from metashus.drivers.settings import Table
from metashus.estimators.rate_verdict import judge_static_bias
from metashus.fields.function import name_of
from metashus.files.exit_log import ExitLog
from metashus.files.locking import only_writer
from metashus.importers.exit_times import RescaledExits, read_exits
from metashus.methods import Static
from metashus.record.lengths import steps_of
from metashus.results.rate import Rate


def _remaining_tasks(task: Task, log: ExitLog) -> Iterator[Task]:
    """Yield a task for each range of consecutive replicas of `task` that are not yet in the log."""
    for is_done, stretch in itertools.groupby(task.arguments[0], log.done.__contains__):
        if not is_done:
            indices = list(stretch)
            arguments = (range(indices[0], indices[-1] + 1), *task.arguments[1:])
            yield replace(task, arguments=arguments, work=len(indices))


def _run_with_log(
    run: Callable[..., Any], tasks: Sequence[Task], folder: Path, settings: Table, until: Any
) -> np.ndarray:
    """Run the replicas that the folder's log lacks, and return all results, shape (3, replicas).

    `run` executes a list of tasks. The log must have been made with the same `settings`.
    """
    with only_writer(folder):
        log = ExitLog(folder, settings | {"until": name_of(until) if callable(until) else until})
        if log.done and callable(until):
            warn(
                f"The {len(log.done)} exit(s) in {folder} are reused, although only the name of "
                f"their until is known, {name_of(until)}. If that function has changed, "
                "choose another folder. A formula would be checked."
            )
        remaining = [part for task in tasks for part in _remaining_tasks(task, log)]
        run(remaining, keep=lambda task, result: log.add(task.arguments[0], result))
    return np.array([log.done[k] for task in tasks for k in task.arguments[0]]).T


@checks.keywords
def rate(
    sim: Any,
    until: Any = None,
    replicas: int | None = None,
    max_steps: int | str | None = None,
    threads: int | None = None,
    executor: Any = None,
    output: PathLike | None = None,
    *,
    censored: Any = None,
) -> Rate:
    """Return the unbiased kinetics of an exit, from biased replicas of `sim`.

    Each replica runs from the start until `until` holds, and a step counts as dt·exp(V_bias/kT).
    This is correct only if no bias reaches the barrier, so hills must be rare: see `Rate.verdict`.
    The arguments are those of `exit_times`. If `output` is a folder, each replica is stored there
    when it finishes, and repeating the call runs only the remaining replicas.

    In place of a simulation, `sim` may be the rescaled times of another program's runs:

    - A list of numbers. `censored` then says which of the runs ended with no exit.
    - A file with one time in each line.
    - PLUMED's COLVAR files, one for each run, with a column such as ``metad.acc``. A run exits at
      the first row where `until` holds, or without `until` at its last row.
    """
    options = {"max_steps": max_steps, "threads": threads, "executor": executor, "output": output}
    if not isinstance(sim, Driver):
        for name, value in ({"replicas": replicas} | options).items():
            if value is not None:
                raise SettingError(f"{name} is for a simulation, and sim={shown(sim)} is none.")
        result = Rate(read_exits(sim, until, censored))
        if result.censored.all():
            warn("No run has an exit, so the mean time is unknown. Check until or censored.")
        return result
    if until is None or replicas is None or censored is not None:
        raise CallError("The rate of a simulation needs until and replicas, and takes no censored.")
    return _simulated_rate(sim, until, replicas, **options)


def _simulated_rate(
    sim: Driver, until: Any, replicas: int, max_steps: Any, threads: Any, executor: Any, output: Any
) -> Rate:
    engine = engine_of(sim)
    if sim.walkers > 1:
        raise SettingError(
            f"walkers={sim.walkers} share a bias, so they exit together. A rate needs independent "
            "exits: give walkers=1, and more replicas."
        )
    if engine.model.is_revised:
        raise SettingError(
            f"This {type(sim.method).__name__} recomputes its whole bias during a run, but a rate "
            "needs a barrier with no bias. Use WellTempered with a long pace and no switch_at, or "
            "Static."
        )
    threads = thread_count(threads, executor)
    most = threads if executor is None and output is None else MAX_TASKS
    # Replicas that cannot run in parallel get small tasks, so that each is logged when it ends.
    wanted = threads if executor is None and engine.allows_threads else most
    tasks = exit_tasks(sim, until, replicas, max_steps, wanted, most, timed=True)
    run = partial(execute, threads=threads, executor=executor, counter=Counter("replica"))
    if output is None:
        exits, rescaled_steps, exit_bias = np.hstack(run(tasks))
    else:
        folder = checks.folder("output", output)
        settings = engine.description.settings | {"functions near the start": engine.fingerprint()}
        settings["max_steps"] = max_steps and steps_of("max_steps", max_steps, engine.description)
        exits, rescaled_steps, exit_bias = _run_with_log(run, tasks, folder, settings, until)
    if not (np.isfinite(rescaled_steps).all() and rescaled_steps.all()):
        raise SimulationError(
            "The bias passed 700 kT, so the rescaled time overflows. Lower the height, raise the "
            "pace, and check that until can be met."
        )
    description, steps = engine.description, np.abs(exits).astype(np.int64)
    found = RescaledExits(description.dt * rescaled_steps, exits < 0, description.dt * steps)
    if isinstance(sim.method, Static):
        model = engine.model
        own = judge_static_bias(model.grid, model.bias(model.first.log_theta) / model.setup.kT)
        found = replace(found, doubts=own.reasons, notes=own.notes)
    deposits = description.bias.learning.has_deposits
    result = Rate(found, steps, exit_bias, deposits, description.clock.unit)
    if result.censored.all():
        # With no event in a time T, the mean is above T/3 with 95% confidence: exp(−3) ≈ 0.05.
        warn(
            f"No replica had exited by max_steps={max_steps}, so the mean time is unknown. It is "
            f"likely above {result.times.sum() / 3:.3g}. Raise max_steps."
        )
    return result
