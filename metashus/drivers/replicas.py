"""Runs independent replicas of a simulation, for `run_ensemble` and `exit_times`.

The replicas are split into tasks, which `parallel.execute` runs on threads or on an executor.
Replica i uses the random streams from i·walkers on, and a SIMD lane gives exactly the same numbers
as a single run. So no result depends on how the replicas are grouped, or on where they run.
"""

import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown, warn
from metashus.base.progress import Counter
from metashus.bias.record import Record
from metashus.drivers.chunks import chunk_lengths
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.engine import Engine
from metashus.drivers.parallel import Task, Tick, execute_logged, thread_count
from metashus.estimators.analysis import Analysis
from metashus.estimators.recorded import analyse
from metashus.estimators.seams import warn_if_past_seam_of_grid
from metashus.estimators.transitions import transitions_in_words
from metashus.files.task_log import TaskLog
from metashus.loop.until import Until
from metashus.record.lengths import StepCounter, steps_of
from metashus.results.ensemble import Ensemble
from metashus.results.exits import ExitTimes
from metashus.results.run import Run

#: This limit only catches a mistaken value.
MAX_REPLICAS = 1_000_000
#: The most tasks in one search for exits. Each task has a copy of the simulation to send.
MAX_TASKS = 256
#: A function that computes the result to keep from a replica, each time the replica is stopped.
Summary = Callable[[Analysis], Any]


def _split(replicas: int, parts: int) -> list[range]:
    """Split the indices of the replicas into `parts` ranges of nearly equal length."""
    cuts = [replicas * k // parts for k in range(parts + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(cuts)]


def _describe_replica(engine: Engine, number: int, record: Record) -> str:
    """Return the words of a progress line about one replica."""
    transitions = transitions_in_words(analyse(engine.description, record))
    return f"replica {number} has made {transitions} in {record.steps:,} steps"


def _describe_batch(task: Task, results: list[tuple[Record, list[Any]]]) -> str:
    return _describe_replica(task.engine, task.arguments[0][0], results[0][0])


def _run_batch(
    engine: Engine, tick: Tick, replicas: range, stops: Sequence[int], summary: Summary | None
) -> list[tuple[Record, list[Any]]]:
    """Run one batch of replicas, stopping at each step in `stops` to call `summary`.

    Return each replica's final record, and the list of its summaries.
    """
    schedule = engine.schedule(ensemble=True)
    batch, lanes = engine.new_batch(replicas, schedule), range(len(replicas))
    batch.bias.recorder.thin(schedule.stride_at(stops[0]))
    summaries: list[list[Any]] = [[] for _ in lanes]
    sizes = chunk_lengths(engine.first_chunk_steps)

    def detail() -> str:
        return _describe_replica(engine, replicas[0], batch.record())

    for stop in stops:
        while (before := batch.bias.steps) < stop:
            batch.advance_to(min(stop, before + next(sizes)))
            tick((batch.bias.steps - before) * len(replicas), detail)
        if summary is not None:
            for lane in lanes:
                summaries[lane].append(summary(analyse(engine.description, batch.record(lane))))
    return [(batch.record(lane), summaries[lane]) for lane in lanes]


def run_ensembles(
    plans: Sequence[tuple[Driver, Sequence[int]]],
    replicas: int,
    threads: int | None,
    executor: Any,
    summary: Summary | None = None,
    log: TaskLog | None = None,
) -> list[tuple[Ensemble, list[list[Any]]]]:
    """Run the ensembles of several simulations together, so that they share the workers.

    A plan is a simulation and the increasing steps at which `summary` is called. The last of them
    ends the run. For each plan, return the ensemble and the summaries, indexed [replica][stop].
    """
    tasks = []
    for sim, stops in plans:
        engine, count = engine_of(sim), checks.count("replicas", replicas, most=MAX_REPLICAS)
        engine.check_memory(stops[-1], count)
        for part in _split(count, math.ceil(count / engine.lanes(count))):
            arguments, work = (part, stops, summary), len(part) * stops[-1]
            tasks.append(Task(_run_batch, engine, arguments, work, _describe_batch))
    # The results come in the order of the tasks, so each plan takes the next `count` of them.
    threads = thread_count(threads, executor)
    counter = StepCounter.of(*(task.engine.description for task in tasks))
    results = itertools.chain(*execute_logged(log, tasks, threads, executor, counter))
    ensembles = []
    for sim, _ in plans:
        engine = engine_of(sim)
        records, summaries = zip(*itertools.islice(results, count), strict=True)
        runs = Ensemble([Run(analyse(engine.description, record)) for record in records])
        engine.warn_of(records[0])
        ensembles.append((runs, list(summaries)))
    return ensembles


@checks.keywords
def run_ensemble(
    sim: Driver, steps: int | str, replicas: int, threads: int | None = None, executor: Any = None
) -> Ensemble:
    """Run independent replicas of `sim` from its start, for `steps` each, or for a time.

    Replica 0 is the run that `sim` itself makes. `sim` does not advance, and its `output` is not
    used.

    Parameters
    ----------
    threads
        The default is every core.
    executor
        A `concurrent.futures.Executor` or a Dask client, in place of threads.
    """
    length = steps_of("steps", steps, engine_of(sim).description)
    return run_ensembles([(sim, [length])], replicas, threads, executor)[0][0]


def _find_exits(
    engine: Engine, tick: Tick, replicas: range, until: Until, max_steps: float
) -> np.ndarray:
    """Run some replicas until they exit, and return an array with one column for each.

    Row 0 is the exit step, as in `Engine.exits`. If `until.timed` is true, row 1 is the rescaled
    number of steps and row 2 is the bias at the exit.
    """
    exits, before = np.zeros(len(replicas) * (3 if until.timed else 1)), 0
    for finished in engine.exits(replicas, until, max_steps, exits):
        tick(finished - before)
        before = finished
    return exits.reshape(-1, len(replicas))


def exit_tasks(
    sim: Driver,
    until: Any,
    replicas: int,
    max_steps: int | str | None,
    wanted: int,
    most: int,
    timed: bool = False,
) -> list[Task]:
    """Split a search for exits into tasks: about `wanted` of them or more, and at most `most`.

    A task's first argument is its range of replicas, and its result is that of `_find_exits`.
    """
    engine, count = engine_of(sim), checks.count("replicas", replicas, most=MAX_REPLICAS)
    limit = math.inf if max_steps is None else steps_of("max_steps", max_steps, engine.description)
    condition = Until(until, engine.space, engine.description, timed)
    if isinstance(until, str):
        warn_if_past_seam_of_grid(until, engine.description.bias.grid)
    points, values = engine.start_values()
    condition.prepare(points[0])
    if condition.holds(points, values).any():
        raise SettingError(
            f"until={shown(until)} holds at the start. Give another, or start elsewhere."
        )
    # A lane takes a new replica when its own exits. With about four replicas for each lane, few
    # lanes are idle at the end. But there must also be enough tasks to keep all threads busy.
    lanes = engine.lanes(count)
    parts = max(1, min(max(count // (4 * lanes), wanted), most, count // lanes))
    return [Task(_find_exits, engine, (p, condition, limit), len(p)) for p in _split(count, parts)]


def many_exit_times(
    sims: Sequence[Driver],
    until: Any,
    replicas: int,
    limits: Sequence[int | str | None],
    threads: int | None,
    executor: Any,
    stop: threading.Event | None = None,
    log: TaskLog | None = None,
) -> list[ExitTimes]:
    """Return the exit times of several simulations, which run together and share the workers.

    `limits` has the `max_steps` of each simulation. Setting the event `stop` cancels the work.
    """
    threads = thread_count(threads, executor)
    most = threads if executor is None else MAX_TASKS
    tasks = [
        task
        for sim, limit in zip(sims, limits, strict=True)
        for task in exit_tasks(sim, until, replicas, limit, math.ceil(most / len(sims)), most)
    ]
    found = execute_logged(log, tasks, threads, executor, Counter("replica"), stop)
    exits = np.hstack(found).reshape(len(sims), -1)
    return [ExitTimes(np.abs(row).astype(np.int64), row < 0) for row in exits]


@checks.keywords
def exit_times(
    sim: Driver,
    until: Any,
    replicas: int,
    max_steps: int | str | None = None,
    threads: int | None = None,
    executor: Any = None,
) -> ExitTimes:
    """Return the first step at which `until` holds, for independent replicas of `sim`.

    Parameters
    ----------
    until
        A condition on the coordinates and CVs, such as ``"x > 1"``, or a function of the
        coordinates. With several walkers, the first to meet it ends the replica.
    max_steps
        A replica that has not exited by then is censored. It may be a time, such as ``"10 ns"``.
    threads, executor
        As in `run_ensemble`.
    """
    (times,) = many_exit_times([sim], until, replicas, [max_steps], threads, executor)
    if times.censored.any():
        warn(
            f"{times.censored.sum()} of {len(times.steps)} replicas had not exited by "
            f"max_steps={max_steps}, so the mean is unknown. It is at least "
            f"{times.lower_bound.value:.4g}."
        )
    return times
