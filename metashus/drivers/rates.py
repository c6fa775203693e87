"""Rates from infrequent metadynamics, after Tiwary and Parrinello (2013)."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, SimulationError, warn
from metashus.base.text import PathLike
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.parallel import Task, execute, thread_count
from metashus.drivers.replicas import MAX_TASKS, exit_tasks
from metashus.fields.function import name_of
from metashus.files.exit_log import ExitLog
from metashus.files.locking import only_writer
from metashus.results.rate import Rate


def _rest_of(task: Task, log: ExitLog) -> Iterator[Task]:
    """Yield tasks for the stretches of a task's replicas that have not finished."""
    for is_done, stretch in itertools.groupby(task.arguments[0], log.done.__contains__):
        if not is_done:
            own = list(stretch)
            arguments = (range(own[0], own[-1] + 1), *task.arguments[1:])
            yield replace(task, arguments=arguments, work=len(own))


def _with_log(
    tasks: Sequence[Task],
    folder: Path,
    search: dict[str, Any],
    until: Any,
    threads: int,
    executor: Any,
) -> np.ndarray:
    with only_writer(folder):
        log = ExitLog(folder, search | {"until": name_of(until) if callable(until) else until})
        if log.done and callable(until):
            warn(
                f"The {len(log.done)} exit(s) in {folder} are taken as they are, though only the "
                f"name of their until is known, {name_of(until)}. If that function has changed, "
                "choose another folder. A formula would be checked."
            )
        rest = [part for task in tasks for part in _rest_of(task, log)]
        execute(
            rest, threads, executor, "replica", keep=lambda t, got: log.add(t.arguments[0], got)
        )
    return np.array([log.done[k] for task in tasks for k in task.arguments[0]]).T


@checks.keywords
def rate(
    sim: Driver,
    until: Any,
    replicas: int,
    max_steps: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    output: PathLike | None = None,
) -> Rate:
    """Return the unbiased kinetics of an exit, from biased replicas of `sim`.

    Each replica runs from the start until `until` holds, and a step counts as dt·exp(V_bias/kT).
    That is right while no bias reaches the barrier, so hills must be rare: see `Rate.verdict`.
    The arguments are those of `exit_times`. With a folder as `output`, the replicas are kept there
    as they finish, and the same call goes on with the others.
    """
    engine = engine_of(sim)
    if sim.walkers > 1:
        raise SettingError(
            f"walkers={sim.walkers} share a bias, so they exit together. A rate needs independent "
            "exits: give walkers=1, and more replicas."
        )
    if engine.model.is_revised:
        raise SettingError(
            f"This {type(sim.method).__name__} sets its bias anew as it goes, also on the barrier, "
            "where a rate needs none. Use WellTempered with a long pace and no switch_at, or "
            "Static."
        )
    threads = thread_count(threads, executor)
    most = threads if executor is None and output is None else MAX_TASKS
    # Replicas that run one after the other are kept one by one.
    wanted = threads if executor is None and engine.parallel else most
    tasks = exit_tasks(sim, until, replicas, max_steps, wanted, most, timed=True)
    if output is None:
        exits, clocks, felt = np.hstack(execute(tasks, threads, executor, "replica"))
    else:
        search = engine.description.settings | {"functions near the start": engine.fingerprint()}
        search |= {"max_steps": max_steps and checks.count("max_steps", max_steps)}
        exits, clocks, felt = _with_log(tasks, Path(output), search, until, threads, executor)
    if not (np.isfinite(clocks).all() and clocks.all()):
        raise SimulationError(
            "The bias passed 700 kT, so the rescaled time is past what a number holds. Lower the "
            "height, raise the pace, and see that until can be met."
        )
    result = Rate(engine.description, exits, clocks, felt)
    if result.censored.all():
        warn(
            f"No replica had exited by max_steps={max_steps}, so the mean time is unknown. It is "
            f"likely above {result.times.sum() / 3:.3g}. Raise max_steps."
        )
    return result
