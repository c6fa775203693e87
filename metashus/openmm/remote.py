"""Walkers whose contexts are held by an executor's workers.

Each request carries the walker's checkpoint, and each answer the next one. So any worker can serve
any request, as often as it is sent: one that holds the walker's context goes on in it, and another
makes a new one. That is why no result depends on the executor, and a lost worker loses nothing.
"""

import os
import pickle
import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np

from metashus.base.errors import SettingError
from metashus.drivers.channels import Channels
from metashus.openmm.blueprint import Blueprint
from metashus.openmm.pool import SharedState, WalkerPool
from metashus.openmm.walker import Walker, WalkerCheckpoint

#: A worker keeps the contexts of this many simulations, the latest that it served.
_RUNS_KEPT = 2


@dataclass(frozen=True)
class _Request:
    """A task for one walker. `number` counts the pool's requests, and `bias` its tables."""

    run: str
    replica: int
    index: int
    number: int
    step: int
    parked: WalkerCheckpoint | None
    reach: float | None
    bias: int
    log_theta: np.ndarray
    task: str
    arguments: tuple[Any, ...]
    blueprint: bytes = b""


@dataclass(frozen=True)
class _Response:
    result: Any
    parked: WalkerCheckpoint
    reach: float | None
    notes: dict[str, str]


@dataclass
class _Held:
    """A walker in a worker, with the request that it is ready for and the table that it has."""

    walker: Walker
    number: int
    bias: int = -1


@dataclass
class _Run:
    blueprint: Blueprint
    held: dict[int, _Held] = field(default_factory=dict)


#: By process: one that was forked crashes if it uses or frees the contexts that it inherited.
_RUNS: dict[int, dict[str, _Run]] = {}
_LOCK = threading.Lock()


def _run_of(request: _Request) -> _Run | None:
    with _LOCK:
        runs = _RUNS.setdefault(os.getpid(), {})
        run = runs.pop(request.run, None)
        if run is None and request.blueprint:
            run = _Run(cloudpickle.loads(request.blueprint))
        if run is not None:
            runs[request.run] = run
        for name in list(runs)[:-_RUNS_KEPT]:
            del runs[name]
        return run


def _serve(message: bytes) -> _Response | None:
    """Carry out an request in a worker. Return None to ask for it again with the blueprint."""
    request = pickle.loads(message)
    if (run := _run_of(request)) is None:
        return None
    held = run.held.pop(request.index, None)  # If the task fails, the context is not used again.
    if held is None or (request.parked is None and held.number != request.number):
        walker = Walker(run.blueprint, request.replica, request.index, request.step, request.reach)
        held = _Held(walker, -1)
    walker = held.walker
    if held.number != request.number and request.parked is not None:
        walker.restore(request.parked)
    walker.set_reach(request.reach, request.step)
    if held.bias != request.bias:
        walker.set_bias(request.log_theta)
    result = getattr(walker, request.task)(*request.arguments)
    answer = _Response(result, walker.parked(), walker.reach, dict(walker.notes))
    run.held[request.index] = _Held(walker, request.number + 1, request.bias)
    return answer


class RemotePool(WalkerPool):
    """Its walkers are at the far ends of `channels`, and run side by side."""

    def __init__(
        self,
        blueprint: Blueprint,
        shared: SharedState,
        parked: Sequence[WalkerCheckpoint | None],
        channels: Channels,
    ) -> None:
        try:
            self._blueprint = cloudpickle.dumps(blueprint)
        except Exception as error:  # Pickling runs the objects' own code.
            raise SettingError(f"The simulation cannot be sent to an executor: {error}") from error
        self._shared, self._checkpoints, self.channels = shared, list(parked), channels
        self._name, self._number, self._bias = uuid.uuid4().hex, 0, 0

    def call(self, step: int, task: str, *arguments: Any) -> list[Any]:
        shared = self._shared
        requests = {
            index: _Request(
                run=self._name,
                replica=shared.replica,
                index=index,
                number=self._number,
                step=step,
                parked=parked,
                reach=shared.reach,
                bias=self._bias,
                log_theta=shared.log_theta,
                task=task,
                arguments=arguments,
            )
            for index, parked in enumerate(self._checkpoints)
        }
        answers = self._send(requests) if self._number else {}
        again = (index for index in requests if answers.get(index) is None)
        answers |= self._send({k: replace(requests[k], blueprint=self._blueprint) for k in again})
        self._number += 1
        for index in requests:
            self._checkpoints[index] = answers[index].parked
            shared.merge(answers[index].reach, answers[index].notes)
        return [answers[index].result for index in requests]

    def _send(self, requests: dict[int, _Request]) -> dict[int, Any]:
        messages = {index: pickle.dumps(request) for index, request in requests.items()}
        return self.channels.call(_serve, messages) if messages else {}

    def send_bias(self) -> None:
        self._bias += 1

    def parked(self) -> list[WalkerCheckpoint | None]:
        return self._checkpoints
