"""`Stepping`: one call of a simulation's ``run``, from its first chunk of steps to its result.

Between chunks it shows progress, writes new frames and checkpoints if there is a folder, takes the
verdicts of ``until_converged``, and stops for a signal or for the wall time.
"""

import contextlib
import math
import shlex
import signal
import time

from metashus.base.errors import SettingError, warn
from metashus.base.progress import Progress
from metashus.bias.record import Record
from metashus.drivers.chunks import chunk_lengths
from metashus.drivers.deadline import Deadline
from metashus.drivers.engine import BaseEngine, Engine
from metashus.estimators.analysis import Analysis
from metashus.estimators.findings import is_converged
from metashus.estimators.recorded import analyse
from metashus.estimators.stopping import PASSES_IN_A_ROW, Goal
from metashus.estimators.transitions import transitions_in_words
from metashus.files import store
from metashus.files.writer import Writer
from metashus.loop.batch import Batch
from metashus.record.lengths import StepCounter
from metashus.results.run import Run


class Stepping:
    """Advances a `batch` towards a `goal`. `signals` is the list of those caught so far.

    Attributes
    ----------
    goal
        The given one, with the results of the checks that were made since.
    """

    def __init__(
        self,
        engine: Engine,
        batch: Batch,
        writer: Writer | None,
        goal: Goal,
        deadline: Deadline,
        signals: list[int],
    ) -> None:
        self._engine, self._batch, self._writer, self.goal = engine, batch, writer, goal
        self._deadline, self._signals = deadline, signals
        self._counter, self._first_step = StepCounter.of(engine.description), batch.bias.steps
        self._progress = Progress(goal.limit, self._counter, self._first_step)

    @property
    def _steps(self) -> int:
        return self._batch.bias.steps

    def run(self) -> Run:
        """Advance until the goal is met or the run must stop, and return all that is done."""
        with self._progress:
            # After a second Ctrl-C, the last chunk may still be unwritten.
            self._write_new_rows(self._batch)
            try:
                self._advance()
            except Exception:
                if self._batch.intact:
                    self._save()
                raise
        run = self._result()
        self._warn_if_unfinished()
        return run

    def _advance(self) -> None:
        writer, batch, deadline = self._writer, self._batch, self._deadline
        seconds = writer.streaming.checkpoint_seconds if writer else math.inf
        lengths = chunk_lengths(self._engine.first_chunk_steps, min(batch.chunk_seconds, seconds))
        while not self.goal.is_met(self._steps) and not self._signals:
            if self.goal.next_check(self._steps) == self._steps:
                # Without time for this check, the run stops here and the next job makes it.
                if not deadline.has_time_for("check", "result"):
                    return
                with deadline.timing("check"):
                    self._check_convergence()
                if self.goal.is_met(self._steps):
                    return
            if not deadline.has_time_for("chunk", "result"):
                return
            self._run_chunk(next(lengths))
            if deadline.wants_timing("result"):
                with deadline.timing("result"):
                    self._result()
            elif writer and time.monotonic() > writer.due and self._steps < self.goal.steps:
                self._save()

    def _run_chunk(self, length: int) -> None:
        before = self._steps
        last = min(self.goal.next_check(before + 1), self._batch.chunk_end(length))
        if self._writer is None and self.goal.limit is None:
            self._engine.check_memory(last)
        # The first chunk may have to be compiled, so its time says nothing about the others.
        is_first = before == self._first_step
        with contextlib.nullcontext() if is_first else self._deadline.timing("chunk"):
            self._batch.advance_to(last, self._write_new_rows)
        if is_first:
            self._progress.restart_after(self._steps - before)
        else:
            self._progress.update(self._steps - before, self._transitions)

    def _transitions(self) -> str:
        return transitions_in_words(self._analysis())

    def _check_convergence(self) -> None:
        assert self.goal.question is not None
        passed = is_converged(self._analysis(), self.goal.question)
        self.goal = self.goal.after_check(self._steps, passed)
        if self._writer is not None:
            self._writer.store_goal(self.goal)

    def _write_new_rows(self, batch: Batch) -> None:
        """Append the new frames and deposits to the output folder, if there is one."""
        if self._writer is not None:
            self._writer.append(batch.bias.steps, *batch.bias.recorder.take_new_rows())

    def _save(self) -> Record:
        """Return the record of the run so far, and write a checkpoint if there is a folder."""
        batch = self._batch
        self._write_new_rows(batch)
        record = batch.record()
        if self._writer is None:
            return record
        arrays = batch.bias.checkpoint_arrays() | batch.checkpoint_arrays()
        return self._writer.checkpoint(record, arrays, self._progress.per_second)

    def _analysis(self) -> Analysis:
        return analyse(self._engine.description, self._save())

    def _result(self) -> Run:
        """Do all the work that ends a run: the checkpoint, the free energy and the warnings."""
        return result_of(self._engine, self._save(), self._writer)

    def _warn_if_unfinished(self) -> None:
        """Say why a run ended before its goal, or without an answer, and how to go on."""
        goal, done = self.goal, self._counter.amount(self._steps, self.goal.limit)
        if goal.is_met(self._steps):
            if goal.question is not None and not goal.is_answered(self._steps):
                warn(
                    f"The run has its full length, {done}, and until_converged did not end it. "
                    f"That needs the verdict 'converged' at {PASSES_IN_A_ROW} checks in a row."
                )
            return
        cause = "the wall time is nearly over"
        if self._signals:
            cause = f"of the signal {signal.Signals(self._signals[0]).name}"
        elif self._steps == self._first_step:
            cause = "the wall time left no time for a step"
        how = "sim.run()"
        if self._writer is not None:
            how = f"metashus resume {shlex.quote(str(self._writer.folder))}"
            how += " (in Python: ms.resume(folder).run())"
        warn(f"Stopped after {done}, because {cause}. Go on with: {how}")


def result_of(engine: BaseEngine, record: Record, writer: Writer | None) -> Run:
    """Return the run of a saved `record`. Write its free energy, and warn of what it shows."""
    run = Run(analyse(engine.description, record))
    if writer is not None:
        with contextlib.suppress(SettingError):  # A short run has no free energy yet.
            surface = run.free_energy()
            surface.save(writer.folder / store.SURFACE)
            if unit := writer.streaming.fes_unit:
                surface.in_units(unit).save(writer.folder / store.TABLES[unit])
    engine.warn_of(record)
    return run
