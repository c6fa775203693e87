"""`ExternalRun`: a run whose steps another program takes, with its output folder and its restarts.

`metashus.Bias`, `metashus.ase` and the PLUMED action all hand their CV values to this class. The
program either calls `update` after every step, or asks which steps are `due` and hands those over
together with `take`.

After a kill, the program goes on from a checkpoint of its own, and the bias is kept:

- If that checkpoint is newer than ours, the steps in between become a gap (`GapClock`).
- If it is older, the program repeats some steps. They have deposited and entered the histograms
  already, so they do not do so again, and the bias stands still until they are over. Only their
  frames are recorded anew, since the program's trajectory holds the second pass.
"""

import contextlib
import math
import os
import time
import weakref
from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base.errors import SimulationError, warn
from metashus.bias.external import ExternalBias
from metashus.bias.record import Record
from metashus.bias.schedule import OutputSchedule
from metashus.drivers.chunks import deferred_signals
from metashus.drivers.external_engine import ExternalEngine
from metashus.drivers.output import find_output, planned
from metashus.drivers.stepping import result_of
from metashus.estimators.stopping import NO_LIMIT, Goal
from metashus.files import store
from metashus.results.run import Run

#: A chunk has at least this many steps, so that planning it and writing its rows cost little.
_CHUNK_STEPS = 16384
#: The latest run of each folder in this process.
_RUNS: "weakref.WeakValueDictionary[str, ExternalRun]" = weakref.WeakValueDictionary()


def _next_multiple(number: int, unit: int) -> int:
    return -(-number // unit) * unit


def _is_finite(values: np.ndarray) -> bool:
    """For a few numbers, this is several times as fast as NumPy's own test."""
    return math.isfinite(sum(values.ravel().tolist()))


class ExternalRun:
    """The state of one run. The arguments after `engine` are those of `find_output`.

    Steps in arguments and results are counted as the program counts them.

    Attributes
    ----------
    bias
        The compiled bias. Its table changes only in `update` and `take`.
    step
        The program's last step.
    is_resumed
        Whether the run was in the folder already.
    """

    def __init__(
        self,
        engine: ExternalEngine,
        output: Any = None,
        overwrite: bool = False,
        resume: bool = False,
        **options: Any,
    ) -> None:
        self.engine, folder = engine, planned(output).folder
        place = os.path.realpath(folder) if isinstance(folder, str | os.PathLike) else ""
        if (overwrite or resume) and (earlier := _RUNS.get(place)):
            earlier.close()  # A notebook's cell may be run again before the earlier run is dropped.
        self._writer, checkpoint = find_output(engine, output, overwrite, resume, **options)
        self.is_resumed = self._writer is not None and not self._writer.is_new
        if self._writer is not None:
            if not self.is_resumed:
                inputs = planned(output).inputs
                self._writer.create(overwrite, engine.attachments, Goal(NO_LIMIT), inputs)
            _RUNS[place] = self
        stride = None if self._writer is None else self._writer.streaming.interval
        self._schedule = engine.schedule(streamed_stride=stride)
        self.bias = self._new_bias(self._schedule)
        # `_origin` is added to the program's count, if that has begun again at a lower step.
        self.step = self._origin = 0
        self._first_values = np.full(self.bias.cv_values.shape, math.nan)
        self._last_values = self._first_values
        self._due = [0]
        self._has_labels = any(cv.values is not None for cv in engine.common.cvs)
        self._session: contextlib.ExitStack | None = None
        self._started, self._first_step = time.monotonic(), 0
        self._record_from(0 if checkpoint is None else self._restore(checkpoint))

    def _new_bias(self, schedule: OutputSchedule) -> ExternalBias:
        description = self.engine.description
        return ExternalBias(
            self.engine.model, schedule, description.walkers, description.engine_columns
        )

    def _restore(self, checkpoint: store.Checkpoint) -> int:
        """Go on from a checkpoint. Return our step up to which it has frames."""
        arrays = checkpoint.arrays
        self.bias.restore(checkpoint.record, arrays)
        self.bias.visits_inside[...] = arrays["walkers.inside"]
        self._set_gaps(arrays[store.GAPS])
        self._first_values, self._last_values = arrays["external.values"]
        self.step, self._origin, recorded = map(int, arrays["external.steps"])
        return recorded

    def _set_gaps(self, gaps: np.ndarray) -> None:
        self.engine.description = replace(self.engine.description, gaps=gaps)
        if self._writer is not None:
            self._writer.describe(self.engine.description)

    def _record_from(self, step: int) -> None:
        """Let the steps after one of ours go to `bias`, or to a fixed copy if they are repeated."""
        self._active = self.bias
        if step < self.bias.steps:
            frames_only = replace(OutputSchedule.no_output(), stride=self._schedule.stride)
            self._active = self._new_bias(replace(frames_only, streamed=True))
            self._active.copy_lane(self.bias, 0)
            self._active.fields["steps"][:] = step
            self._active.fields["steps_to_deposit"][:] = NO_LIMIT
            self._active.fields["revise_at"][:] = math.inf
        self.bias.prepare(self.bias.steps)  # Reading the bias needs a plan in which nothing is due.
        self._end_chunk_at(step)

    def _end_chunk_at(self, step: int) -> None:
        """Make our `step` the last that is done and planned, so that the next begins a chunk."""
        self._done = self._chunk_end = step
        following = int(self.engine.description.clock.program_step(step + 1)) - self._origin
        self._shift = following - (step + 1)

    def restart_at(self, step: int, values: np.ndarray | None = None) -> None:
        """Say that the program has begun, or goes on, with `step` steps done.

        A program that is back at step 0 either repeats the whole run, or only counts anew. If the
        CVs' `values` at that step are given, they decide: it is a new count, unless they are those
        of the last start at step 0, and the program never came to its `result`.
        """
        if step == 0 and values is not None:
            if self.step > 0 and not np.allclose(values, self._first_values, 1e-9, 1e-12):
                self._count_anew(step)
            self._first_values = np.reshape(values, self._first_values.shape).copy()
        self._write_new_rows()
        self.step, gaps = step, self.engine.description.gaps
        if (unseen := step - (self._done + self._shift)) > 0:
            # The gap is whole strides long, so that frames stay on multiples of the stride.
            gap = self._done, _next_multiple(unseen, self._stride)
            self._set_gaps(np.array(sorted([gap, *map(tuple, gaps)])))
        kept = min(self.engine.description.clock.own_step(step + self._origin), self._done)
        is_repeated = kept < self._done
        self._record_from(kept)
        if self._writer is not None:
            if is_repeated:
                self._open_session()
                cause = (
                    f"The steps after {step:,} are repeated. The bias stands still for the next "
                    f"{self.bias.steps - kept:,}, and their frames are recorded anew."
                )
                self._writer.forget_frames_after(kept, cause)
                self.save()  # With the one below, both checkpoints fit the shorter files.
            self.save()
            self._release()

    def renumber(self, step: int) -> None:
        """Say that the program now calls its present step `step`, and repeats nothing."""
        self._count_anew(step)
        self.restart_at(step)

    def _count_anew(self, step: int) -> None:
        if step < self.step:
            self._origin += _next_multiple(self.step - step, self._stride)
            dt = self.engine.description.dt
            warn(
                f"The count of steps went back from {self.step:,} to {step:,}. The run's times go "
                f"on, so from here they are {self._origin * dt:.12g} ahead of the program's."
            )

    @property
    def _stride(self) -> int:
        if self._writer is None:
            return self._schedule.stride
        return max(self._writer.streaming.stride, self._writer.streaming.colvar_stride)

    def _open_session(self) -> None:
        if self._writer is not None and self._session is None:
            stack = contextlib.ExitStack()
            stack.enter_context(self._writer.session(Goal(NO_LIMIT), in_background=False))
            self._session, self._started, self._first_step = stack, time.monotonic(), self.step

    def _begin_chunk(self) -> None:
        self._open_session()
        self._revise()  # A revision that failed, or was interrupted, is still due.
        done, pace = self._done, self.engine.model.rule.pace
        if done == self.bias.steps:
            self._active = self.bias
        last = _next_multiple(done + _CHUNK_STEPS, pace)
        later_gaps = [int(after) for after, _ in self.engine.description.gaps if after > done]
        last = min([last, *later_gaps, last if self._active is self.bias else self.bias.steps])
        if self._writer is None:
            self.engine.check_memory(last)
        self._chunk_end = self._active.prepare(last)

    def _revise(self) -> None:
        self.bias.require_bounded_hills()
        self.bias.revise_if_due(lambda lane: self._last_values)

    def due(self) -> list[int]:
        """Return the next steps whose CVs and monitors are needed.

        The table stays the same until the last of them.
        """
        if self._done == self._chunk_end:
            self._begin_chunk()
        self._due = [step + self._shift for step, _ in self._active.stops(self._chunk_end)]
        return self._due

    def take(self, steps: np.ndarray, values: np.ndarray, columns: np.ndarray) -> None:
        """Record the first few, or all, of the steps that `due` last gave, and deposit.

        `steps` may hold others in between, such as the program's last step.
        `values` and `columns` have one row for each step: the CVs, and the monitors.
        """
        listed, last = steps.tolist(), int(steps[-1])
        if last > self._due[-1] or {step for step in self._due if step <= last} - {*listed}:
            raise SimulationError(f"The steps from {steps[0]:,} on are not those that were due.")
        first = 0
        is_planned = self._done < listed[0] - self._shift <= self._chunk_end
        if is_planned and not self._has_labels and _is_finite(values):
            # Only the last step can deposit or end a chunk, so the others need no Python.
            self._active.update_each(steps[:-1] - self._shift, values[:-1], columns[:-1])
            first = len(listed) - 1
        for k in range(first, len(listed)):
            self.update(listed[k], values[k], columns[k])

    def needs_columns(self, step: int) -> bool:
        """Tell whether `update` may record a frame at `step`."""
        return (step - self._shift) % self._active.recorder.stride == 0

    def read(self, values: Any) -> ExternalBias:
        """Set the ``energies`` and ``slopes`` of the bias, at these CV `values`. Return it."""
        bias = self.bias
        bias.cv_values[...] = values
        bias.update(bias.steps)  # All that was due at this step is done already.
        if not _is_finite(bias.cv_values):
            self._refuse(values)
        return bias

    def _refuse(self, values: Any) -> None:
        """Raise the error for CV values that are not finite, or not among a CV's labels."""
        self.bias.require_bounded_hills()  # They may be the cause.
        rows = np.broadcast_to(values, self.bias.cv_values.shape)
        for axis, column in zip(self.engine.model.grid.axes, rows.T, strict=True):
            if not np.isfinite(column).all():
                raise SimulationError(
                    f"After step {self.step:,}, the CV {axis.name!r} is "
                    f"{column[~np.isfinite(column)][0]}. The dynamics may have blown up, so try a "
                    "shorter time step. The state before that step is kept."
                )
            axis.index(column)

    def update(self, step: int, values: Any, columns: Any = None) -> None:
        """Record the end of a `step`, and deposit if that is due. No step that is `due` may lack.

        `columns` are the program's own columns of a frame. See `needs_columns`.
        """
        ours = step - self._shift
        if ours <= self._done:  # The step lies in a gap.
            self.step = step
            return
        if self._done == self._chunk_end:
            self._begin_chunk()
        if self._has_labels:
            self.read(values)
        active = self._active
        active.cv_values[...] = values
        if not _is_finite(active.cv_values):
            self._refuse(values)
        if columns is not None:
            active.columns[...] = columns
        active.update(ours)
        self.step, self._done = step, ours
        if ours == self._chunk_end:
            self._last_values = active.cv_values.copy()
            self._write_new_rows()
            self._revise()
        if self._writer is not None and time.monotonic() > self._writer.due:
            self.save()

    def _write_new_rows(self) -> None:
        """End the chunk, and append its frames and deposits to the folder."""
        done = self._active.steps
        if self._session is not None and self._writer is not None:
            with deferred_signals(terminate=False):
                self._writer.append(done, *self._active.recorder.take_new_rows())
        self._end_chunk_at(done)

    def save(self) -> Record:
        """Return the record of the run so far, and write a checkpoint if there is a folder."""
        self._open_session()
        self._write_new_rows()
        visits = self.bias.steps // self._schedule.visit_interval
        inside = float(self.bias.visits_inside.mean()) / visits if visits else 1.0
        record = self.bias.record(0, accepted=1.0, inside=inside, dt_curvature=0, energy_error=0)
        if self._writer is None:
            return record
        arrays = self.bias.checkpoint_arrays() | {
            "walkers.inside": self.bias.visits_inside,
            store.GAPS: self.engine.description.gaps,
            "external.values": np.array([self._first_values, self._last_values]),
            "external.steps": np.array([self.step, self._origin, self._done]),
        }
        speed = max(self.step - self._first_step, 0) / (time.monotonic() - self._started + 1e-9)
        with deferred_signals(terminate=True):
            return self._writer.checkpoint(record, arrays, speed)

    def result(self) -> Run:
        """Save and return the run so far, and release the folder until the next step."""
        self._first_values = np.full_like(self._first_values, math.nan)
        if (missing := self.bias.steps - self._done) > 0:
            warn(
                f"The program has not yet repeated {missing:,} of the run's steps. The free energy "
                "has them, but the frames and the verdict need them again. Run that much longer."
            )
        try:
            return result_of(self.engine, self.save(), self._writer)
        finally:
            self._release()

    def close(self) -> None:
        """Write a last checkpoint and release the folder, if it is open."""
        if self._session is not None:
            try:
                self.save()
            finally:
                self._release()

    def _release(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()
