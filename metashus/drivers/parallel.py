"""Runs independent tasks, such as batches of replicas, on threads or on a user's executor.

Threads are the default. An executor, such as a process pool or a Dask client, gets a pickled copy
of each task. `execute` shows a progress bar, and cancels the remaining tasks after an error or
Ctrl-C. With a log, it skips the tasks that an earlier call has finished. Ensembles of replicas and
rate calculations use it.
"""

import concurrent.futures
import contextlib
import itertools
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.base.progress import Counter, Detail, Progress
from metashus.drivers.engine import Engine
from metashus.drivers.workers import LostWorkerError, StopRequest, end_with_parent, is_dask
from metashus.files.task_log import TaskLog

_ADVICE = (
    "A worker may have been killed, for example for lack of memory. Try again with a new executor, "
    "or with none. A rate or a comparison with an output folder goes on where it stopped."
)


class Tick(Protocol):
    """A task calls this between chunks, with the `work` that it has just done.

    It shows the progress, with any `detail`, and raises an exception if the task must stop.
    """

    def __call__(self, work: int, detail: Detail | None = None) -> None: ...


@dataclass(frozen=True)
class Task:
    """The call ``function(engine, tick, *arguments)``. `work` is its size on the progress bar.

    An executor's workers cannot tick. There, ``describe(task, result)`` of the last task that
    finished is the detail of a progress line.
    """

    function: Callable[..., Any]
    engine: Engine
    arguments: tuple[Any, ...]
    work: int
    describe: Callable[["Task", Any], str] = lambda task, result: ""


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
    counter: Counter,
    stop: threading.Event | None = None,
    keep: Callable[[Task, Any], None] = lambda task, result: None,
) -> list[Any]:
    """Run the tasks on `executor`, or else on `threads` threads, and return the results in order.

    `counter` puts the progress of the work in words. ``keep(task, result)`` is called as soon as
    each task finishes. A caller that is itself on a thread passes the event `stop`, and sets it to
    cancel the work. Such a caller shows its own progress, so no bar is shown here.
    """
    failed, ticks = threading.Event(), itertools.count()
    with Progress(sum(task.work for task in tasks), counter, hidden=stop is not None) as bar:

        def tick(work: int, detail: Detail | None = None) -> None:
            if failed.is_set() or (stop is not None and stop.is_set()):
                raise concurrent.futures.CancelledError
            if executor is None and next(ticks) == 0:  # The first chunk may have been compiled.
                bar.restart_after(work)
            else:
                bar.update(work, detail)

        if executor is not None:
            return _on_executor(tasks, executor, tick, keep)

        def call(task: Task) -> Any:
            result = task.function(task.engine, tick, *task.arguments)
            keep(task, result)
            return result

        if not all(task.engine.allows_threads for task in tasks):
            threads = 1
        return on_threads([partial(call, task) for task in tasks], threads, failed)


def execute_logged(log: TaskLog | None, tasks: Sequence[Task], *arguments: Any) -> list[Any]:
    """Like `execute`, but store each result in `log`, and run only the tasks that it lacks."""
    if log is None:
        return execute(tasks, *arguments)
    paths = {id(task): log.path_of([k, *_identity(task)]) for k, task in enumerate(tasks)}
    stored = [log.get(paths[id(task)]) for task in tasks]

    def keep(task: Task, result: Any) -> None:
        log.put(paths[id(task)], result, task.engine.description.seed)

    missing = [task for task, result in zip(tasks, stored, strict=True) if result is None]
    new = iter(partial(execute, keep=keep)(missing, *arguments))
    return [next(new) if result is None else result for result in stored]


def _identity(task: Task) -> list[Any]:
    """Describe a task by its function, its simulation, and those arguments that are numbers."""
    numbers = [
        repr(each) for each in task.arguments if isinstance(each, range | list | int | float)
    ]
    engine = task.engine
    return [task.function.__name__, engine.description.settings, engine.fingerprint(), numbers]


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

    futures, stop = [], StopRequest(is_dask(executor))
    # Dask would take a repeated task for one that was cancelled before.
    options = {"pure": False} if stop.on_dask else {}
    in_pool = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
    results: dict[int, Any] = {}
    detail: Detail | None = None
    try:
        for task in tasks:
            try:
                payload = cloudpickle.dumps(task)
            except Exception as error:
                raise SettingError(
                    f"The simulation cannot be sent to an executor: {error}"
                ) from error
            try:
                futures.append(executor.submit(_run_payload, payload, stop, in_pool, **options))
            except Exception as error:  # Each executor raises different errors.
                raise LostWorkerError.after(error, _ADVICE) from error
        while waiting := [k for k in range(len(tasks)) if k not in results]:
            if not (ready := [k for k in waiting if futures[k].done()]):
                tick(0, detail)  # This raises an exception if the work was cancelled.
                time.sleep(0.01)
            errors = []
            for k in ready:
                try:
                    results[k] = _result_of(futures[k])
                except Exception as error:  # The other finished tasks are kept first.
                    errors.append(error)
                else:
                    keep(tasks[k], results[k])
                    detail = partial(tasks[k].describe, tasks[k], results[k])
                    tick(tasks[k].work, detail)
            if errors:
                raise errors[0]
        return [results[k] for k in range(len(tasks))]
    except BaseException:
        stop.send()
        for future in futures:
            with contextlib.suppress(Exception):
                future.cancel()
        raise


def _result_of(future: Any) -> Any:
    """Return a task's result, or raise its error. A failure of the executor gets our own error."""
    try:
        return future.result()
    except Exception as error:
        failures = (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError)
        if isinstance(error, failures) or type(error).__module__.startswith("distributed."):
            raise LostWorkerError.after(error, _ADVICE) from error
        raise


def _run_payload(payload: bytes, stop: StopRequest, in_pool: bool) -> Any:
    """Unpickle a task in a worker and run it. Between its chunks, look whether it must stop."""
    import cloudpickle

    if in_pool:
        end_with_parent(os.getpid())
    stop.obey()
    task = cloudpickle.loads(payload)
    task.engine.check_copy()
    return task.function(task.engine, stop.obey, *task.arguments)
