"""Sends repeated calls to an executor, so that calls with the same index reach the same worker.

The index is the number of an OpenMM walker, whose context is expensive to create again in another
worker. Executors do not promise to use the same worker, so there is one implementation for a
process pool and one for a Dask client. This affects only the speed: a call must give the same
result in any worker.
"""

import contextlib
import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor
from typing import Any

from metashus.base.errors import MetashusError
from metashus.drivers.parallel import check_executor
from metashus.drivers.workers import LostWorkerError, is_dask, serving_parent

#: A function that is called in a worker. It must be defined at the top level of a module.
Service = Callable[[bytes], Any]
#: The seconds between two queries of a Dask cluster's workers. A query takes a round trip to the
#: scheduler, so it is not made for every call.
_REBALANCE_SECONDS = 2.0
#: Simulations that share a pool request their processes one simulation at a time. Otherwise each
#: could get only some of its processes, and wait for the rest for ever.
_POOL_LOCK = threading.Lock()


def _attempt(service: Service, message: bytes) -> tuple[Any, MetashusError | None]:
    """Return (result, None), or (None, error) if the call raises a `MetashusError`.

    The error is returned as a value, so that the executor neither logs it nor repeats the call.
    """
    try:
        return service(message), None
    except MetashusError as error:
        return None, error


class Channels:
    """Calls on any executor, for `count` indices. Each call goes to whichever worker is free."""

    def __init__(self, executor: Any, count: int) -> None:
        self.executor, self._count = executor, count

    def close(self) -> None:
        """Release the workers for other work, until the next call."""

    def _submit(self, service: Service, index: int, message: bytes) -> Any:
        return self.executor.submit(_attempt, service, message)

    def _attempt_all(self, service: Service, messages: dict[int, bytes]) -> dict[int, Any]:
        """Return the result of `_attempt` for each index."""
        futures = {k: self._submit(service, k, message) for k, message in messages.items()}
        return {index: future.result() for index, future in futures.items()}

    def call(self, service: Service, messages: dict[int, bytes]) -> dict[int, Any]:
        """Return ``service(message)`` for each index. The calls run in parallel."""
        try:
            attempts = self._attempt_all(service, messages)
        except (Exception, CancelledError) as error:  # Each executor raises different errors.
            advice = "No step is lost: run or resume again, with a new executor or with none."
            raise LostWorkerError.after(error, advice) from error
        for _, returned_error in attempts.values():
            if returned_error is not None:
                raise returned_error
        return {index: result for index, (result, _) in attempts.items()}


class _DaskChannels(Channels):
    """Calls on a Dask client. Each index has a preferred worker, which Dask replaces if lost."""

    def __init__(self, executor: Any, count: int) -> None:
        super().__init__(executor, count)
        #: The address of the worker that each index is assigned to.
        self._homes: dict[int, str] = {}
        self._next_rebalance = 0.0

    def _rebalance(self) -> None:
        """Spread the indices evenly over the current workers, moving as few as possible."""
        assigned: dict[str, list[int]] = {worker: [] for worker in sorted(self.executor.nthreads())}
        previous, self._homes = self._homes, {}
        if not assigned:
            return
        for index, worker in sorted(previous.items()):
            if worker in assigned:
                assigned[worker].append(index)
        loads = assigned.values()
        for index in range(self._count):
            if previous.get(index) not in assigned:
                min(loads, key=len).append(index)
        while max(map(len, loads)) > min(map(len, loads)) + 1:
            min(loads, key=len).append(max(loads, key=len).pop())
        self._homes = {index: worker for worker in assigned for index in assigned[worker]}

    def _submit(self, service: Service, index: int, message: bytes) -> Any:
        if time.monotonic() >= self._next_rebalance:
            self._rebalance()
            self._next_rebalance = time.monotonic() + _REBALANCE_SECONDS
        home = {"workers": [self._homes[index]], "allow_other_workers": True} if self._homes else {}
        return self.executor.submit(_attempt, service, message, pure=False, **home)


def _listen(pipe: Any) -> None:
    """Answer the calls that arrive on `pipe`, in a pool's process, until the other end closes."""
    with serving_parent(), pipe, contextlib.suppress(EOFError, ConnectionError):
        pipe.send(os.getpid())
        while True:
            service, messages = pipe.recv()
            pipe.send({index: _attempt(service, data) for index, data in messages.items()})


class _PoolChannels(Channels):
    """Calls on a process pool, which cannot send a task to a chosen process.

    Instead, some of its processes each run one long task, `_listen`, and get the calls through a
    pipe until the channels are closed.
    """

    def __init__(self, executor: ProcessPoolExecutor, count: int) -> None:
        super().__init__(executor, count)
        #: For each listening process: our end of its pipe, and the future of its `_listen` task.
        self._links: list[tuple[Any, Future[None]]] = []
        #: The process ID of each link, which is remembered after the links are closed.
        self._processes: list[int] = []

    def _open(self) -> None:
        """Start a listener for each index, or in each process of the pool if those are fewer."""
        # A pool forks at its first task. Make that happen now, so that the processes do not inherit
        # our ends of the pipes.
        self.executor.submit(os.getpid).result()
        count = min(self._count, getattr(self.executor, "_max_workers", 1))
        pipes = [multiprocessing.Pipe() for _ in range(count)]
        with _POOL_LOCK:
            self._links = [(ours, self.executor.submit(_listen, theirs)) for ours, theirs in pipes]
        by_process = {self._receive(*link): link for link in self._links}
        for _, theirs in pipes:
            theirs.close()
        # A process that was used before keeps its position, and so gets the same indices again.
        new = (process for process in by_process if process not in self._processes)
        self._processes = [p if p in by_process else next(new) for p in self._processes] or [*new]
        self._links = [by_process[process] for process in self._processes]

    @staticmethod
    def _receive(pipe: Any, listener: Future[None]) -> Any:
        """Return the next answer on `pipe`, or raise an error if its listener has ended."""
        with contextlib.suppress(EOFError, ConnectionError):
            while not listener.done():
                if pipe.poll(0.1):  # The timeout, in seconds, lets us notice a process that died.
                    return pipe.recv()
        listener.result()
        raise EOFError("a process stopped listening")

    def _attempt_all(self, service: Service, messages: dict[int, bytes]) -> dict[int, Any]:
        try:
            if not self._links:
                self._open()
            links = self._links
            for k, (pipe, _) in enumerate(links):
                pipe.send((service, {i: m for i, m in messages.items() if i % len(links) == k}))
            return {i: answer for link in links for i, answer in self._receive(*link).items()}
        except BaseException:  # The next call must not read answers that are left in the pipes.
            self.close()
            raise

    def close(self) -> None:
        links, self._links = self._links, []
        for pipe, listener in links:
            listener.cancel()
            pipe.close()


def channels_to(executor: Any, count: int) -> Channels:
    """Return the best kind of `Channels` for an executor, for the indices 0 to `count` − 1."""
    check_executor(executor)
    if isinstance(executor, ProcessPoolExecutor):
        return _PoolChannels(executor, count)
    return (_DaskChannels if is_dask(executor) else Channels)(executor, count)
