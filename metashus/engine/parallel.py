"""Runs tasks on threads, or on a user's executor."""

import concurrent.futures
import contextlib
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.base.progress import progress
from metashus.engine.driver import Driver

#: Called between chunks with the work just done. It raises if the task is to stop.
Tick = Callable[[int], None]


@dataclass(frozen=True)
class Task:
    """``function(sim, tick, *arguments)``, which does `work` units of work."""

    function: Callable[..., Any]
    sim: Driver
    arguments: tuple[Any, ...]
    work: int


def thread_count(threads: int | None, executor: Any) -> int:
    """Return the number of threads to use: by default, one for each core that we may run on."""
    if executor is not None and not hasattr(executor, "submit"):
        raise SettingError(
            f"executor={shown(executor)} has no submit(). Give a concurrent.futures.Executor, or "
            "a Dask client."
        )
    if threads is None:
        return (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
    if executor is not None:
        raise SettingError(f"threads={threads} has no effect on an executor. Give one of the two.")
    return checks.count("threads", threads, most=4096)


def execute(tasks: Sequence[Task], threads: int, executor: Any, unit: str) -> list[Any]:
    """Return the tasks' results, in order."""
    with progress(sum(task.work for task in tasks), unit) as bar:
        if executor is not None:
            return _on_executor(tasks, executor, bar)
        return _on_threads(tasks, threads if all(task.sim._parallel for task in tasks) else 1, bar)


def _on_threads(tasks: Sequence[Task], threads: int, bar: Any) -> list[Any]:
    stop = threading.Event()

    def tick(work: int) -> None:
        if stop.is_set():
            raise concurrent.futures.CancelledError
        bar.update(work)

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(task.function, task.sim, tick, *task.arguments) for task in tasks]
        try:
            for future in concurrent.futures.as_completed(futures):
                future.result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]


def _on_executor(tasks: Sequence[Task], executor: Any, bar: Any) -> list[Any]:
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
        results = []
        for task, future in zip(tasks, futures, strict=True):
            results.append(future.result())
            bar.update(task.work)
        return results
    except BaseException:
        for future in futures:
            with contextlib.suppress(Exception):
                future.cancel()
        raise


def _run_payload(payload: bytes) -> Any:
    import cloudpickle

    task = cloudpickle.loads(payload)
    task.sim._check_copy()
    return task.function(task.sim, lambda work: None, *task.arguments)
