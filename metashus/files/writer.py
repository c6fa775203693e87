"""Writes a run to its output folder, so that it can be killed at any moment and resumed.

The driver passes the new frames and hills to a `Writer` after each chunk of steps, and asks for a
checkpoint at regular times. The frames, COLVAR, and HILLS or KERNELS are streams: data is only
appended to them. A checkpoint records the length of each stream, so truncating the streams to those
lengths undoes everything after the checkpoint. `metashus.files.stream_contents` makes the bytes of
the streams, `metashus.files.repair` prepares a resume, and `metashus.files.store` reads the folder.
"""

import contextlib
import dataclasses
import json
import os
import platform
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any

import numba
import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, reason, warn
from metashus.base.grid import MAX_AXES
from metashus.base.text import PathLike, replacing, retry_if_denied, write_text
from metashus.base.version import VERSION
from metashus.bias.record import Record
from metashus.estimators.stopping import Goal
from metashus.files import repair, store, streams
from metashus.files.clearing import clear_for_new_run, remove_leftovers
from metashus.files.locking import only_writer
from metashus.files.speed import write_speed
from metashus.files.store import Phase
from metashus.files.stream_contents import StreamContents
from metashus.files.streaming import Streaming
from metashus.files.streams import Extent, size_of
from metashus.record.description import Description

#: The files that say which run a folder holds, and how far it is.
_STATE_FILES = (store.MANIFEST, *store.CHECKPOINTS)


class Writer:
    """Writes one run's folder. During a `session`, a lock keeps all other writers out.

    Attributes
    ----------
    goal
        What the run was last asked to do.
    is_new
        Whether the run is still to be created, because this writer has adopted none.
    due
        The value of ``time.monotonic()`` at which the next checkpoint should be written.
    """

    def __init__(self, folder: PathLike, description: Description, streaming: Streaming) -> None:
        self.folder, self.streaming = checks.folder("output", folder).absolute(), streaming
        if streaming.fes_unit not in (None, "kT") and not description.molecular:
            raise SettingError(
                f"fes_unit={streaming.fes_unit!r} needs energies in kJ/mol, and this potential has "
                "units of its own. Give 'kT', or temperature= if they are kJ/mol."
            )
        if streaming.fes_unit is not None and len(description.bias.grid.axes) > MAX_AXES:
            raise SettingError(
                f"fes_unit={streaming.fes_unit!r} is for a folder's free energy, and over "
                f"{MAX_AXES} CVs have no joint one. Leave it out, and afterwards use "
                "run.free_energy(along=...).in_units(...).save(...)."
            )
        self.goal, self.is_new, self.due = Goal(), True, 0.0
        self._inputs: dict[str, Any] = {}
        self.describe(description)
        self._fixed_entries = store.fixed_entries(description, streaming)
        # What the streams hold now, and what they held at the last checkpoint, if there is one.
        self._extents = dict.fromkeys(store.STREAMS, Extent())
        self._saved_extents: dict[str, Extent] | None = None
        self._phase, self._went_back, self._surplus_cause = Phase.STARTING, False, ""
        self._files: dict[str, IO[bytes]] = {}
        self._pending: Future[None] | None = None
        self._holds_lock: Callable[[], bool] = lambda: False
        self._failure, self._known = "", repair.KnownFiles(self.folder)
        self._known.remember((*_STATE_FILES, store.FRAMES))

    def describe(self, description: Description) -> None:
        """Write the next rows by this description. Only its clock may differ from the last one."""
        self._description, self._contents = description, StreamContents(description, self.streaming)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out of the folder."""
        with only_writer(self.folder) as holds_lock:
            self._holds_lock = holds_lock
            yield

    def create(
        self, overwrite: bool, attachments: dict[str, bytes], goal: Goal, inputs: dict[str, Any]
    ) -> None:
        """Start a new run in the folder. `attachments` are extra files to write, by name."""
        self.goal, self._inputs, self.is_new = goal, inputs, False
        with self.locked():
            clear_for_new_run(self.folder, attachments, overwrite)
            for name, data in attachments.items():
                with replacing(self.folder / name, is_own=True) as scratch:
                    scratch.write_bytes(data)
            self._write_manifest()

    def adopt(self, manifest: store.Manifest, checkpoint: store.Checkpoint | None) -> None:
        """Continue the run that is in the folder, from `checkpoint` or, with None, from step 0."""
        self.goal, self._phase, self._inputs = manifest.goal, manifest.phase, manifest.inputs
        self.is_new = False
        if checkpoint is None:
            has_data = any(size_of(self.folder / name) for name in store.STREAMS)
            self._went_back = has_data and manifest.phase != Phase.STARTING
        else:
            self._extents, self._saved_extents = dict(checkpoint.extents), checkpoint.extents
            self._went_back = checkpoint.passed_over

    def _write_manifest(self) -> None:
        versions = {"metashus": VERSION, "python": platform.python_version()}
        table = {
            "format": store.FORMAT,
            "format_version": store.FORMAT_VERSION,
            "versions": versions | {"numpy": np.__version__, "numba": numba.__version__},
            **store.goal_to_table(self.goal),
            "inputs": self._inputs,
            "phase": self._phase,
            **dataclasses.asdict(self.streaming),
            **self._fixed_entries,
        }
        write_text(self.folder / store.MANIFEST, json.dumps(table, indent=1) + "\n", is_own=True)
        self._known.remember(_STATE_FILES)

    def _refuse_to_start(self, goal: Goal | None) -> None:
        """Raise an error if a run to `goal` cannot start in the folder as it is now."""
        if self._known.touched(_STATE_FILES):
            raise FileError(f"{self.folder} has changed since this simulation wrote it. Resume it.")
        is_changed = goal is None or goal.steps != self.goal.steps
        if self._went_back and self._saved_extents is None and is_changed:
            raise FileError(
                f"The run in {self.folder} has lost its checkpoints, so it cannot be extended. "
                f"Nothing was changed. Put {store.CHECKPOINTS[0]} back. Or resume it with no "
                "number of steps, which sets its files aside and repeats the run from its start."
            )
        store.require_streams(self.folder, self._extents, self._known.touched(store.NEEDED_STREAMS))

    def _repair(self) -> None:
        """Bring the folder back to the checkpoint, except for the last rows of a killed run."""
        remove_leftovers(self.folder)
        for name in self._known.touched(self._contents.text_names):
            self._extents[name] = repair.repair_text_stream(self.folder, name, self._extents[name])
        if self._phase == Phase.STOPPED or self._went_back:
            extents = {name: self._extents[name] for name in self._contents.names}
            repair.set_aside_surplus(self.folder, extents, self._went_back, self._surplus_cause)
            self._went_back, self._surplus_cause = False, ""

    def _open_streams(self, stack: contextlib.ExitStack) -> None:
        """Open each stream at the end of its extent, until `stack` is closed."""
        stack.callback(self._files.clear)
        for name, extent in self._extents.items():
            if extent.checksum is None:
                self._extents[name] = streams.measured(self.folder / name, extent.length)
        for name in self._contents.names:
            file = stack.enter_context(open(self.folder / name, "ab", buffering=0))  # noqa: SIM115
            # Truncate only if needed, because Windows cannot resize a memory-mapped file.
            if file.tell() > self._extents[name].length:
                file.truncate(self._extents[name].length)
            self._files[name] = file

    @contextlib.contextmanager
    def session(self, goal: Goal | None, in_background: bool = True) -> Iterator[None]:
        """Lock the folder and open the streams, for a run to `goal`.

        None keeps the current goal. The streams are cut back to the last checkpoint. If
        `in_background`, text is formatted on a second thread, while the compiled loop goes on.
        """
        if not self.folder.exists():
            raise FileError(f"{self.folder} was moved or deleted. Resume it where it is now.")
        with self.locked(), contextlib.ExitStack() as stack:
            self._refuse_to_start(goal)
            with self._writing():
                self._repair()
                self.goal = goal or self.goal
                self._phase = Phase.RUNNING if self._saved_extents else Phase.STARTING
                self._write_manifest()
                self._open_streams(stack)
                self._start_text_files()
            stack.callback(self._note_clean_stop)
            self._thread = stack.enter_context(ThreadPoolExecutor(1)) if in_background else None
            self.due = time.monotonic() + self.streaming.checkpoint_seconds
            yield

    def store_goal(self, goal: Goal) -> None:
        """Replace the goal during a session, with one that has the results of another check."""
        is_new, self.goal = goal.passed != self.goal.passed, goal
        if is_new:
            with self._writing():
                self._write_manifest()

    def _note_clean_stop(self) -> None:
        """Say in the manifest that the run has stopped, if its last checkpoint covers every row."""
        if self._extents == self._saved_extents:
            self._phase = Phase.STOPPED
            with contextlib.suppress(FileError), self._writing():
                self._write_manifest()

    def _require_ownership(self) -> None:
        """Raise an error if what this writer writes would not end up in its run's folder."""
        for name in self._files.keys() & store.NEEDED_STREAMS:
            path, opened = self.folder / name, os.fstat(self._files[name].fileno())
            if not (path.exists() and os.path.samestat(path.stat(), opened)):
                raise FileError(f"the folder or its {name} was moved or replaced during the run")
        if not self._holds_lock():
            raise FileError("another simulation took it over while this one was paused")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a failure to write into a `FileError`, and refuse all later writes.

        After a failure the files lack some of the data, so the simulation must not continue.
        """
        if not self._failure:
            try:
                self._require_ownership()
                yield
                return
            except (OSError, FileError) as error:
                self._failure = reason(error.__context__ or error)
        raise FileError(
            f"Cannot write to {self.folder}: {self._failure}. The last checkpoint is intact. "
            "Fix the cause, then resume the folder where it is now."
        )

    def _write(self, name: str, data: bytes) -> None:
        """Append all of `data` to a stream. An unbuffered write may accept only a part of it."""
        view = memoryview(data)
        while view:
            view = view[self._files[name].write(view) :]
        self._extents[name] = self._extents[name].plus(data)

    def _stored_frames(self) -> np.ndarray:
        length = self._extents[store.FRAMES].length
        return store.stored_frames(self.folder, self._description, length)

    def _start_text_files(self) -> None:
        """Write the header of each empty text stream, and rebuild a lost COLVAR from the frames."""
        lacks_colvar = not self._extents[store.COLVAR].length
        for name in self._contents.text_names:
            if not self._extents[name].length:
                self._write(name, self._contents.header(name))
        if lacks_colvar:
            frames, stride = self._stored_frames(), self.streaming.stride
            for piece in self._contents.rebuilt_colvar(frames):
                self._write(store.COLVAR, piece)
            if len(frames) and self.streaming.colvar_stride < stride:
                warn(
                    f"{self.folder / store.COLVAR} was lost or cut. It is written again from the "
                    f"frames, so up to here it has a row only every {stride:,} steps."
                )

    def _append(self, step: int, frames: np.ndarray, hills: np.ndarray) -> None:
        for name, data in self._contents.additions(step, frames, hills):
            self._write(name, data)

    def _wait_for_append(self) -> None:
        """Wait until the second thread has finished, and raise its error if it failed."""
        pending, self._pending = self._pending, None
        if pending is not None:
            pending.result()

    def append(self, step: int, frames: np.ndarray, hills: np.ndarray) -> None:
        """Add the frames and hills up to `step` to the streams."""
        with self._writing():
            if not (len(frames) or len(hills)):
                return
            if self._thread is None:
                self._append(step, frames, hills)
            else:
                self._wait_for_append()
                self._pending = self._thread.submit(self._append, step, frames.copy(), hills)

    def forget_frames_after(self, step: int, cause: str) -> None:
        """Let the next checkpoint cover the frames and COLVAR only up to `step`.

        Nothing may be appended in this session any more. The next one sets the later rows aside,
        and warns with the sentences in `cause`.
        """
        self._surplus_cause = cause
        frames = self.folder / store.FRAMES
        lengths = self._contents.lengths_up_to(self.folder, step)
        with self._writing():
            # A `Run` may have mapped the frames. It keeps the old file, and the copy is cut.
            self._files.pop(store.FRAMES).close()
            with replacing(frames, is_own=True) as scratch:
                shutil.copyfile(frames, scratch)
                with open(scratch, "ab") as file:
                    os.fsync(file.fileno())
            for name, length in lengths.items():
                self._extents[name] = streams.measured(self.folder / name, length)

    def checkpoint(self, record: Record, arrays: dict[str, np.ndarray], speed: float) -> Record:
        """Write a checkpoint atomically. Return `record` with its frames read from the disk.

        `speed` is the steps per second, or 0 if that is not known.
        """
        started = time.monotonic()
        newest, previous = (self.folder / name for name in store.CHECKPOINTS)
        record = dataclasses.replace(record, stride=self.streaming.stride)
        with self._writing():
            self._wait_for_append()
            for stream in self._files.values():
                os.fsync(stream.fileno())
            self._require_ownership()  # Waiting for the disk may have taken long.
            members = store.checkpoint_arrays(record, arrays, self._extents, self._fixed_entries)
            with replacing(newest, is_own=True) as scratch:
                with open(scratch, "wb") as file:
                    np.savez(file, **members)
                    file.flush()
                    os.fsync(file.fileno())
                if newest.exists():
                    retry_if_denied(os.replace, newest, previous)
            self._saved_extents = dict(self._extents)
            self._known.remember((*_STATE_FILES, *store.STREAMS))
            if self._phase == Phase.STARTING:
                self._phase = Phase.RUNNING
                self._write_manifest()
            if state := self._contents.opes_state(record.steps, arrays):
                write_text(self.folder / store.STATE, state, is_own=True)
            if speed:
                write_speed(self.folder, speed)
            frames = self._stored_frames()
        # Waiting at least as long as this checkpoint took keeps half the time for the simulation.
        now = time.monotonic()
        self.due = now + max(self.streaming.checkpoint_seconds, now - started)
        return dataclasses.replace(record, frames=frames)
