"""`Driver`, the base class of the built-in `Simulation` and the OpenMM `Simulation`.

It holds the state of one run, as a batch that the simulation's `Engine` makes. `Driver.run`
advances that batch in short chunks. Between chunks it shows progress, reacts to Ctrl-C and, if
there is an output folder, writes new frames and checkpoints from which the run can be resumed.
"""

import contextlib
import inspect
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from metashus.base import checks
from metashus.base.errors import AssignmentError, SettingError
from metashus.base.progress import progress
from metashus.bias.record import Record
from metashus.drivers.chunks import chunk_lengths, deferred_signals
from metashus.drivers.engine import Engine
from metashus.estimators.recorded import analyse
from metashus.files import store
from metashus.files.streaming import Streaming
from metashus.files.writer import Writer
from metashus.jit.user_functions import is_ours
from metashus.loop.batch import Batch
from metashus.record.description import Description
from metashus.results.free_energy import FreeEnergy
from metashus.results.run import Run

#: The default number of steps between the frames that are written to a folder.
_STORED_STRIDE = 1000


@dataclass(frozen=True)
class Resumption:
    """Passed as ``output=``, it makes a new simulation continue a stored run.

    `check_description` takes the new simulation's description. It raises an error if that does not
    match the stored run, and otherwise returns the description to use.
    """

    writer: Writer
    checkpoint: store.Checkpoint | None
    check_description: Callable[[Description], Description]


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

    def __init__(self, engine: Engine, output: Any, overwrite: bool, **streaming: Any) -> None:
        common = engine.common
        self.cvs, self.method, self.kT = common.cvs, common.method, engine.thermostat.kT
        self.seed, self.walkers, self.restraints = common.seed, common.walkers, common.restraints
        self.arena, self._engine = engine.model.setup, engine
        self._batch: Batch | None = None
        self._writer: Writer | None = None
        if isinstance(output, Resumption):
            engine.description, self._writer = (
                output.check_description(engine.description),
                output.writer,
            )
            if output.checkpoint is not None:
                self._own_batch().restore(output.checkpoint.record, output.checkpoint.arrays)
        elif output is not None:
            overwrite, stride = checks.flag("overwrite", overwrite), common.stride or _STORED_STRIDE
            self._writer = Writer(output, engine.description, Streaming(stride, **streaming))
        else:
            for name, other in (("colvar_stride", "stride="), ("fes_unit", "use in_units")):
                if streaming[name] is not None:
                    raise SettingError(f"{name} is for a folder's files. Give output=, or {other}.")
        self._check_start()
        if self._writer is not None and not isinstance(output, Resumption):
            self._writer.create(overwrite, engine.attachments)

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
        return vars(self) | {"_batch": None, "_writer": None}

    def __repr__(self) -> str:
        description = self._engine.description
        kind, names = description.settings["method"]["kind"], ", ".join(description.bias.grid.names)
        return f"<Simulation of {kind} on {names}: {self.steps:,} steps>"

    @property
    def steps(self) -> int:
        """The steps done so far."""
        return 0 if self._batch is None else self._batch.bias.steps

    @checks.keywords
    def run(self, steps: int | None = None) -> Run:
        """Advance by `steps`, and return a `Run` of everything so far.

        With no `steps`, a resumed simulation does the steps that remain of its last call. Ctrl-C
        stops at the end of a chunk and loses nothing: ``run(0)`` then returns the result.
        """
        writer, engine = self._writer, self._engine
        if steps is None and writer is None:
            raise SettingError("run needs the number of steps, such as run(1_000_000).")
        if writer is not None and steps is None:
            steps = max(writer.target - self.steps, 0)
        last = self.steps + checks.count("steps", steps, 0, checks.MAX_COUNT - self.steps)
        if writer is None:
            engine.check_memory(last)
        with (
            deferred_signals(terminate=writer is not None) as caught,
            contextlib.nullcontext() if writer is None else writer.session(last if steps else None),
        ):
            batch = self._own_batch()
            batch.refresh()
            # After a second Ctrl-C, the last chunk may still be unwritten.
            self._write_new_rows(batch)
            try:
                self._advance(batch, last, caught)
            except Exception:
                if batch.intact:
                    self._save(batch)
                raise
            record = self._save(batch)
            run = Run(analyse(engine.description, record))
            if writer is not None:
                with contextlib.suppress(SettingError):  # A short run has no free energy yet.
                    _save_surface(run.free_energy(), writer)
        engine.warn_of(record)
        return run

    def _own_batch(self) -> Batch:
        """Return the batch that holds this simulation's state. It is made on first use."""
        if self._batch is None:
            stride = None if self._writer is None else self._writer.streaming.interval
            self._batch = self._engine.new_batch([0], self._engine.schedule(streamed_stride=stride))
        return self._batch

    def _advance(self, batch: Batch, last: int, caught: list[int]) -> None:
        """Run in chunks up to the step `last`, or until a signal appears in the list `caught`."""
        writer, bias = self._writer, batch.bias
        seconds = min(
            batch.chunk_seconds, writer.streaming.checkpoint_seconds if writer else math.inf
        )
        with progress(last - bias.steps, "step") as bar:
            for length in chunk_lengths(self._engine.first_chunk_steps, seconds):
                before = bias.steps
                if before >= last or caught:
                    return
                batch.advance_to(min(last, batch.chunk_end(length)), self._write_new_rows)
                bar.update(bias.steps - before)
                if writer is not None and time.monotonic() > writer.due and bias.steps < last:
                    self._save(batch)

    def _write_new_rows(self, batch: Batch) -> None:
        """Append the new frames and deposits to the output folder, if there is one."""
        if self._writer is not None:
            self._writer.append(batch.bias.steps, *batch.bias.recorder.take_new_rows())

    def _save(self, batch: Batch) -> Record:
        """Return the record of the run so far, and write a checkpoint if there is a folder."""
        self._write_new_rows(batch)
        record = batch.record()
        if self._writer is None:
            return record
        arrays = batch.bias.checkpoint_arrays() | batch.checkpoint_arrays()
        return self._writer.checkpoint(record, arrays)


def _save_surface(surface: FreeEnergy, writer: Writer) -> None:
    """Write the free energy to the folder, and also as a table if `fes_unit` was given."""
    surface.save(writer.folder / store.SURFACE)
    if unit := writer.streaming.fes_unit:
        surface.in_units(unit).save(writer.folder / store.TABLES[unit])


def engine_of(sim: Any, name: str = "sim") -> Engine:
    """Return a simulation's engine, for use inside the package. `name` is for the error message."""
    checks.instance(name, sim, Driver, "an ms.Simulation")
    return sim._engine
