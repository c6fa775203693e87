"""Ties the life of a worker, and of its task, to the process that needs the result.

A job scheduler or a terminal sends its signal to every process of a job. The parent then needs its
workers until it has saved its state, so they must outlive the signal. They must not outlive the
parent, nor go on with a task whose result nobody waits for.
"""

import atexit
import contextlib
import functools
import multiprocessing
import os
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from multiprocessing.context import SpawnContext, SpawnProcess
from pathlib import Path
from typing import Any

from metashus.base.errors import SimulationError

#: The signals that ask a job to stop. Windows has no SIGUSR1.
_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]
#: Windows cannot block signals.
_CAN_BLOCK = hasattr(signal, "pthread_sigmask")


class LostWorkerError(SimulationError):
    """The executor failed to return a result, for example because a worker died."""

    @classmethod
    def after(cls, error: BaseException, advice: str) -> "LostWorkerError":
        """Return the error for the executor's own `error`."""
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        return cls(f"The executor failed ({cause}). {advice}")


def is_dask(executor: Any) -> bool:
    """Recognise a Dask client by its method ``nthreads``, so that Dask need not be imported."""
    return hasattr(executor, "nthreads")


@functools.cache
def end_with_parent(_process_id: int) -> None:
    """In a pool's worker, start a thread that ends the process as soon as its parent has ended.

    The argument is the worker's own ID, which makes this happen once in each process.
    """
    if (parent := multiprocessing.parent_process()) is None:
        return

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def serving_parent() -> Iterator[None]:
    """Let a pool's worker finish the block, whatever signal its job gets.

    Ctrl-C is ignored. Any other signal acts afterwards, because a pool that has lost a worker ends
    the others with SIGTERM.
    """
    end_with_parent(os.getpid())
    caught: set[int] = set()
    handlers = {n: signal.signal(n, lambda number, _: caught.add(number)) for n in _STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in caught - {signal.SIGINT}:
            signal.raise_signal(number)


@contextlib.contextmanager
def stop_signals_blocked() -> Iterator[None]:
    """Delay the stop signals in this thread. A process that starts now inherits the delay."""
    if not _CAN_BLOCK:
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Worker(SpawnProcess):
    """A process that ignores the stop signals from its first moment, and ends with its parent."""

    terminate = SpawnProcess.kill

    def start(self) -> None:
        with stop_signals_blocked():
            super().start()

    def run(self) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        if _CAN_BLOCK:  # A program that a task starts would inherit the block.
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        end_with_parent(os.getpid())
        super().run()


class WorkerContext(SpawnContext):
    """Starts the workers of a process pool. They are spawned, since a fork cannot use a GPU."""

    Process = _Worker


def _unused_path() -> Path:
    return Path(tempfile.gettempdir()) / f"metashus-stop-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class StopRequest:
    """Lets the parent stop the tasks that are already running, which ``Future.cancel`` cannot.

    A Dask worker learns from its scheduler that its task was cancelled, or that the client has
    gone. Any other worker on this machine looks for the file at `path`.
    """

    on_dask: bool
    path: Path = field(default_factory=_unused_path)

    def send(self) -> None:
        """In the parent, ask the tasks to stop."""
        if not self.on_dask:
            with contextlib.suppress(OSError):
                self.path.touch()
                atexit.register(self.path.unlink, missing_ok=True)

    def obey(self, _work: int = 0, _detail: object = None) -> None:
        """In a worker, raise an exception if the task must stop."""
        if self.on_dask:
            from distributed import get_worker

            worker = get_worker()
            task = worker.state.tasks.get(worker.get_current_task())
            is_unwanted = task is None or task.state == "cancelled"
        else:
            is_unwanted = self.path.exists()
        if is_unwanted:
            raise CancelledError
