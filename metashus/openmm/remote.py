"""Runs the walkers of an OpenMM replica in parallel, in the workers of an executor.

`MolecularBatch` uses the `RemotePool` here when the user gives a process pool or a Dask client.
Each request carries the walker's checkpoint, and each response carries the next checkpoint. So any
worker can serve any request, even one that is sent twice: a worker that already has the walker's
context reuses it, and any other worker creates a new context. For this reason the results do not
depend on the executor, and no step is lost when a worker dies.
"""

import os
import pickle
import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle

from metashus.base.errors import SettingError
from metashus.drivers.channels import Channels
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.pool import SharedState
from metashus.openmm.walker import Walker, WalkerCheckpoint

#: To limit its memory, a worker keeps contexts only for this many of the most recent simulations.
_RUNS_KEPT = 2


@dataclass(frozen=True)
class _Request:
    """Asks a worker to call `method` with `arguments` on walker `index`, at time step `step`.

    `run` is the pool's unique ID. `number` counts the pool's calls, and `bias_version` counts the
    changes of the bias. With these two, a worker knows whether its cached walker is up to date.
    `blueprint` is the pickled `Blueprint`, or empty.
    """

    run: str
    index: int
    number: int
    step: int
    checkpoint: WalkerCheckpoint | None
    shared: SharedState
    bias_version: int
    method: str
    arguments: tuple[Any, ...]
    blueprint: bytes = b""


@dataclass(frozen=True)
class _Response:
    """The result of the call, and the walker's checkpoint, cut-off and warnings after it."""

    result: Any
    checkpoint: WalkerCheckpoint
    reach: float | None
    warnings: dict[str, str]


@dataclass
class _Cached:
    """A walker that a worker keeps, with the number of the request for which it is ready."""

    walker: Walker
    next_request: int = -1
    bias_version: int = -1


@dataclass
class _CachedRun:
    """A simulation's blueprint in a worker, and the walkers that the worker has, by index."""

    blueprint: Blueprint
    walkers: dict[int, _Cached] = field(default_factory=dict)


#: The cached runs by process ID, and then by run ID. Each process has its own entry, because a
#: forked process crashes if it uses or frees the contexts that it inherited.
_RUNS: dict[int, dict[str, _CachedRun]] = {}
_LOCK = threading.Lock()


def _cached_run(request: _Request) -> _CachedRun | None:
    """Return the request's run, or None if it is not cached and the request has no blueprint."""
    with _LOCK:
        runs = _RUNS.setdefault(os.getpid(), {})
        run = runs.pop(request.run, None)
        if run is None and request.blueprint:
            run = _CachedRun(cloudpickle.loads(request.blueprint))
        if run is not None:
            runs[request.run] = run  # The most recently used run comes last.
        for name in list(runs)[:-_RUNS_KEPT]:
            del runs[name]
        return run


def _serve(message: bytes) -> _Response | None:
    """Carry out a request in a worker. Return None to ask for it again with the blueprint."""
    request = pickle.loads(message)
    if (run := _cached_run(request)) is None:
        return None
    shared, index = request.shared, request.index
    # The walker leaves the cache during the call, so its context is not reused after a failure.
    cached = run.walkers.pop(index, None)
    if cached is None or (request.checkpoint is None and cached.next_request != request.number):
        cached = _Cached(Walker(run.blueprint, shared.replica, index, request.step, shared.reach))
    walker = cached.walker
    if cached.next_request != request.number and request.checkpoint is not None:
        walker.restore(request.checkpoint)
    walker.set_reach(shared.reach, request.step)
    if cached.bias_version != request.bias_version:
        walker.set_bias(shared.log_theta)
    result = getattr(walker, request.method)(*request.arguments)
    response = _Response(result, walker.checkpoint(), walker.reach, dict(walker.warnings))
    run.walkers[index] = _Cached(walker, request.number + 1, request.bias_version)
    return response


class RemotePool:
    """Runs a replica's walkers in parallel, in the workers that `channels` connects to.

    It has the same methods as `metashus.openmm.pool.LocalPool`.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        shared: SharedState,
        checkpoints: Sequence[WalkerCheckpoint | None],
        channels: Channels,
    ) -> None:
        try:
            self._blueprint = cloudpickle.dumps(blueprint)
        except Exception as error:  # Pickling runs the objects' own code.
            raise SettingError(f"The simulation cannot be sent to an executor: {error}") from error
        self._shared, self._checkpoints, self.channels = shared, list(checkpoints), channels
        self._run_id, self._calls, self._bias_version = uuid.uuid4().hex, 0, 0

    def call(self, step: int, method: str, *arguments: Any) -> list[Any]:
        """Call the named `method` of each `Walker`, at time step `step`, and return the results."""
        requests = {
            index: _Request(
                run=self._run_id,
                index=index,
                number=self._calls,
                step=step,
                checkpoint=checkpoint,
                shared=self._shared,
                bias_version=self._bias_version,
                method=method,
                arguments=arguments,
            )
            for index, checkpoint in enumerate(self._checkpoints)
        }
        # The blueprint is large, so it is sent only in the first call and to workers that lack it.
        responses = self._send(requests) if self._calls else {}
        unserved = (index for index in requests if responses.get(index) is None)
        retries = {k: replace(requests[k], blueprint=self._blueprint) for k in unserved}
        responses |= self._send(retries)
        self._calls += 1
        for index in requests:
            self._checkpoints[index] = responses[index].checkpoint
            self._shared.merge(responses[index].reach, responses[index].warnings)
        return [responses[index].result for index in requests]

    def _send(self, requests: dict[int, _Request]) -> dict[int, Any]:
        messages = {index: pickle.dumps(request) for index, request in requests.items()}
        return self.channels.call(_serve, messages) if messages else {}

    def send_bias(self) -> None:
        """Record that the shared `log_theta` has changed. The walkers load it in the next call."""
        self._bias_version += 1

    def checkpoints(self) -> list[WalkerCheckpoint | None]:
        """Return each walker's latest checkpoint, or None for a walker that is at its start."""
        return self._checkpoints
