"""`Driver`, the base class of the built-in `Simulation` and the OpenMM `Simulation`.

It holds the state of one run, as a batch that the simulation's `Engine` makes, with the run's goal
and any output folder. Each call of `Driver.run` hands them to a `Stepping`.
"""

import contextlib
import inspect
from abc import ABC, abstractmethod
from typing import Any, Self

from metashus.base import checks
from metashus.base.errors import AssignmentError
from metashus.drivers.chunks import deferred_signals
from metashus.drivers.deadline import Deadline
from metashus.drivers.engine import Engine
from metashus.drivers.goals import Goals
from metashus.drivers.output import PlannedOutput, find_output, planned
from metashus.drivers.stepping import Stepping
from metashus.estimators.stopping import Goal
from metashus.jit.user_functions import is_ours
from metashus.loop.batch import Batch
from metashus.results.run import Run


class Driver(ABC):
    """The base class of the built-in and the OpenMM simulation.

    The settings cannot be changed. `replace` makes a new simulation with different settings.

    Attributes
    ----------
    cvs, method, kT, walkers, restraints
        As given.
    seed
        The given seed, or the random one that was drawn if none was given.
    arena
        The `RunSetup` that the method gets: the grid, the temperature, dt and the hills' widths.
    """

    #: The settings that `sweep` varied to make this simulation, or None if it is from no sweep.
    _swept: tuple[Any, ...] | None = None

    def __init__(
        self, engine: Engine, output: Any, overwrite: bool, resume: bool, **options: Any
    ) -> None:
        """`options` are the arguments of `Streaming`, apart from the stride."""
        common = engine.common
        self.cvs, self.method, self.kT = common.cvs, common.method, engine.thermostat.kT
        self.seed, self.walkers, self.restraints = common.seed, common.walkers, common.restraints
        self.arena, self._engine, self._goal = engine.model.setup, engine, Goal()
        self._batch: Batch | None = None
        self._writer, checkpoint = find_output(engine, output, overwrite, resume, **options)
        if self._writer is not None:
            self._goal = self._writer.goal
        if checkpoint is not None:
            self._own_batch().restore(checkpoint.record, checkpoint.arrays)
        plan = planned(output)
        self._follow(plan)
        self._check_start()
        if self._writer is not None and self._writer.is_new:
            self._writer.create(overwrite, engine.attachments, self._goal, plan.inputs)

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse an assignment to a setting, because the engine would ignore the new value."""
        if "_engine" in vars(self) and name[0] != "_":
            # A user's subclass may take other arguments, so the package's own class is inspected.
            base = next(kind for kind in type(self).__mro__ if is_ours(kind))
            arguments = inspect.signature(base).parameters
            is_same = name in vars(self) and vars(self)[name] is value
            if name in (*arguments, "kT", "beta", "temperature") and not is_same:
                keyword = name if name in arguments else "temperature"
                raise AssignmentError(
                    f"A simulation's {name} cannot be changed by assignment. Make a new one, at "
                    f"step 0: sim = sim.replace({keyword}=...). To keep the bias so far, add "
                    "initial_bias=sim.run(0), or freeze it with method=ms.Static(sim.run(0))."
                )
        super().__setattr__(name, value)

    def _check_start(self) -> None:
        """Let a subclass make checks that need a batch, before the output folder is created."""
        return None

    def replace(self, **changes: Any) -> Self:
        """Return a copy at step 0 with some arguments changed, the same seed and no output."""
        arguments = self._arguments(changes) | vars(self._engine.common)
        make: Any = type(self)
        checks.keys("replace", changes, inspect.signature(make).parameters)
        copy = make(**arguments | changes)
        copy._swept = self._swept
        return copy

    @abstractmethod
    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the constructor's arguments that are not in `CommonArguments`, for `replace`.

        A subclass that applies one of the `changes` itself removes it from that dict.
        """

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the simulation as it was at step 0, with no output folder."""
        return vars(self) | {"_batch": None, "_writer": None, "_goal": Goal()}

    def __repr__(self) -> str:
        description = self._engine.description
        kind, names = description.settings["method"]["kind"], ", ".join(description.bias.grid.names)
        return f"<Simulation of {kind} on {names}: {self.steps:,} steps>"

    @property
    def steps(self) -> int:
        """The steps done so far."""
        return 0 if self._batch is None else self._batch.bias.steps

    @property
    def finished(self) -> bool:
        """Whether the run has done what it was last asked, or else was stopped early."""
        return self._goal.is_met(self.steps)

    @checks.keywords
    def run(
        self,
        steps: int | str | None = None,
        *,
        to: int | str | None = None,
        until_converged: Any = None,
        wall_time: Any = None,
    ) -> Run:
        """Advance by `steps`, and return a `Run` of everything so far.

        A run that was stopped early goes on with ``run()``, which does what remains of the last
        call. Ctrl-C stops at the end of a chunk and loses nothing: ``run(0)`` then returns the
        result. SIGUSR1 ends the call as the wall time does. With an output folder, SIGTERM ends the
        process only after a checkpoint.

        Parameters
        ----------
        steps
            A number of steps, or a time such as ``"10 ns"``. With `until_converged` or `wall_time`
            it may be left out.
        to
            In place of `steps`: the length of the whole run, with the steps that are done.
        until_converged
            If true, stop early once the verdict is "converged" at three checks in a row. It may be
            a dictionary of the arguments of `Run.verdict`, to ask one question.
        wall_time
            Stop early, with a warning, so that this call ends within a real time such as ``"2 h"``.
        """
        deadline = wall_time if isinstance(wall_time, Deadline) else Deadline(wall_time)
        goal = self._goals().for_call(steps, to, until_converged, wall_time is not None)
        writer = self._writer
        # run(0) only asks for the result, so the steps that remain of the last call still count.
        is_kept = steps is None or goal.steps > self.steps
        if writer is None and goal.limit is not None:
            self._engine.check_memory(goal.limit)
        with (
            deferred_signals(terminate=writer is not None) as signals,
            writer.session(goal if is_kept else None) if writer else contextlib.nullcontext(),
        ):
            batch = self._own_batch()
            batch.refresh()
            stepping = Stepping(self._engine, batch, writer, goal, deadline, signals)
            try:
                return stepping.run()
            finally:
                if is_kept:
                    self._goal = stepping.goal

    def _goals(self) -> Goals:
        return Goals(self._engine.description, self._goal, self.steps, self._writer is not None)

    def _follow(self, plan: PlannedOutput) -> None:
        """Take the goal that a configuration file gives, if there is one."""
        if plan.length is not None:
            self._goal = self._goals().up_to("steps", plan.length, plan.until_converged)

    def _own_batch(self) -> Batch:
        """Return the batch that holds this simulation's state. It is made on first use."""
        if self._batch is None:
            stride = None if self._writer is None else self._writer.streaming.interval
            self._batch = self._engine.new_batch([0], self._engine.schedule(streamed_stride=stride))
        return self._batch


def engine_of(sim: Any, name: str = "sim") -> Engine:
    """Return a simulation's engine, for use inside the package. `name` is for the error message."""
    checks.instance(name, sim, Driver, "an ms.Simulation")
    return sim._engine


def goal_of(sim: Driver) -> Goal:
    """Return what a simulation was last asked to do, for use inside the package."""
    return sim._goal
