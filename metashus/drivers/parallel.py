"""Runs independent tasks, such as batches of replicas, on threads or on a user's executor.

Threads are the default. An executor, such as a process pool or a Dask client, gets a pickled copy
of each task. `execute` shows a progress bar, and cancels the remaining tasks after an error or
Ctrl-C. Ensembles of replicas and rate calculations use it.
"""

import concurrent.futures
import contextlib
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.base.progress import progress
from metashus.drivers.engine import Engine

#: A task calls this between chunks, with the amount of work that it has just done. It updates the
#: progress bar, and raises an exception if the task must stop.
Tick = Callable[[int], None]


@dataclass(frozen=True)
class Task:
    """The call ``function(engine, tick, *arguments)``. `work` is its size on the progress bar."""

    function: Callable[..., Any]
    engine: Engine
    arguments: tuple[Any, ...]
    work: int


def check_executor(executor: Any) -> None:
    """Raise an error unless `executor` is None or has a ``submit`` method."""
    if executor is not None and not hasattr(executor, "submit"):
        raise SettingError(
            f"executor={shown(executor)} has no submit(). Give a concurrent.futures.Executor, or "
            "a Dask client."
        )


def thread_count(threads: int | None, executor: Any) -> int:
    """Return the number of threads: by default, one for each core that this process may use."""
    check_executor(executor)
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if executor is not None:
        raise SettingError(f"threads={threads} has no effect on an executor. Give one of the two.")
    # The upper limit only catches a mistaken value.
    return checks.count("threads", threads, most=4096)


def execute(
    tasks: Sequence[Task],
    threads: int,
    executor: Any,
    unit: str,
    stop: threading.Event | None = None,
    keep: Callable[[Task, Any], None] = lambda task, result: None,
) -> list[Any]:
    """Run the tasks on `executor`, or else on `threads` threads, and return the results in order.

    `unit` names the unit of work on the progress bar. ``keep(task, result)`` is called as soon as
    each task finishes. A caller that is itself on a thread passes the event `stop`, and sets it to
    cancel the work. Such a caller shows its own progress, so no bar is shown here.
    """
    failed = threading.Event()
    with progress(sum(task.work for task in tasks), unit, hidden=stop is not None) as bar:

        def tick(work: int) -> None:
            if failed.is_set() or (stop is not None and stop.is_set()):
                raise concurrent.futures.CancelledError
            bar.update(work)

        if executor is not None:
            return _on_executor(tasks, executor, tick, keep)

        def call(task: Task) -> Any:
            result = task.function(task.engine, tick, *task.arguments)
            keep(task, result)
            return result

        if not all(task.engine.parallel for task in tasks):
            threads = 1
        return on_threads([partial(call, task) for task in tasks], threads, failed)


def on_threads(
    calls: Sequence[Callable[[], Any]], threads: int, stop: threading.Event
) -> list[Any]:
    """Run `calls` on a pool of threads, and return their results in order.

    `stop` is set at the end, also after an error or Ctrl-C. A thread cannot be killed, so the calls
    must check `stop` and return early.
    """
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(call) for call in calls]
        try:
            for future in concurrent.futures.as_completed(futures):
                future.result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]


def _on_executor(
    tasks: Sequence[Task], executor: Any, tick: Tick, keep: Callable[[Task, Any], None]
) -> list[Any]:
    """Submit all tasks and collect their results. On any failure, cancel the remaining tasks.

    The futures are polled, since that works for every kind of executor.
    """
    import cloudpickle

    futures = []
    try:
        for task in tasks:
            try:
                payload = cloudpickle.dumps(task)
            except Exception as error:
                raise SettingError(
                    f"The simulation cannot be sent to an executor: {error}"
                ) from error
            futures.append(executor.submit(_run_payload, payload))
        results: dict[int, Any] = {}
        while waiting := [k for k in range(len(tasks)) if k not in results]:
            if not (ready := [k for k in waiting if futures[k].done()]):
                tick(0)  # This raises an exception if the work was cancelled.
                time.sleep(0.01)
            for k in ready:
                results[k] = futures[k].result()
                keep(tasks[k], results[k])
                tick(tasks[k].work)
        return [results[k] for k in range(len(tasks))]
    except BaseException:
        for future in futures:
            with contextlib.suppress(Exception):
                future.cancel()
        raise


def _run_payload(payload: bytes) -> Any:
    """Unpickle a task in a worker and run it, with no progress reports."""
    import cloudpickle

    task = cloudpickle.loads(payload)
    task.engine.check_copy()
    return task.function(task.engine, lambda work: None, *task.arguments)
