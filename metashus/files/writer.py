"""Writes a run to its output folder, so that it can be killed at any moment and resumed.

The driver passes the new frames and hills to a `Writer` after each chunk of steps, and asks for a
checkpoint at regular times. The frames, COLVAR, and HILLS or KERNELS are streams: data is only
appended to them. A checkpoint records the length of each stream, so truncating the streams to those
lengths undoes everything after the checkpoint. `metashus.files.store` reads the folder.
"""

import contextlib
import dataclasses
import gc
import json
import os
import platform
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import numba
import numpy as np

from metashus.base.errors import FileError, SettingError, reason, shown, warn
from metashus.base.text import PathLike, replacing, retry_if_denied, write_text
from metashus.base.version import VERSION
from metashus.bias.deposits import HillDeposit, OpesDeposit
from metashus.bias.record import Record
from metashus.files import store
from metashus.files.locking import only_writer
from metashus.files.plumed.opes_writing import OpesFormat
from metashus.files.plumed.writing import ColvarFormat, HillsFormat
from metashus.files.streaming import Streaming
from metashus.record.description import Description
from metashus.record.samples import Samples

_RESULT_FILES = (store.STATE, store.SURFACE, *store.TABLES.values())
_RUN_FILES = (store.MANIFEST, *store.CHECKPOINTS, *store.STREAMS, *_RESULT_FILES)
#: A lost COLVAR file is rebuilt from this many frames at a time, to limit the memory used.
_FRAMES_PER_PIECE = 100_000


def _remove(path: Path) -> None:
    """Remove a file of an old run. On Windows this fails while a `Run` has the file mapped."""
    try:
        try:
            path.unlink()
        except PermissionError:
            gc.collect()  # An unreachable `Run` may still have the file mapped.
            retry_if_denied(path.unlink)
    except OSError as error:
        raise FileError(
            f"Cannot remove {path}: {reason(error)}. If a Run of this folder is still in use, "
            "delete it first, as in 'del run'. Or choose another folder."
        ) from None


class Writer:
    """Writes one run's folder. During a `session`, a lock keeps all other writers out.

    Attributes
    ----------
    target
        The step that the run was last asked to reach.
    due
        The value of ``time.monotonic()`` at which the next checkpoint should be written.
    """

    def __init__(self, folder: PathLike, description: Description, streaming: Streaming) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise SettingError(f"output={shown(folder)} is not a folder's name. Give a path.")
        self.folder, self._description = Path(folder).absolute(), description
        self.streaming = streaming
        if streaming.fes_unit not in (None, "kT") and not description.molecular:
            raise SettingError(
                f"fes_unit={streaming.fes_unit!r} needs energies in kJ/mol, and this potential has "
                "units of its own. Give 'kT', or temperature= if they are kJ/mol."
            )
        self.target, self.due = 0, 0.0
        self._colvar = ColvarFormat(description)
        # The format of the file that lists the deposits, by its name, if the method has one.
        self._formats: dict[str, HillsFormat | OpesFormat] = {}
        if isinstance(description.listed_deposit, HillDeposit):
            self._formats[store.HILLS] = HillsFormat(description)
        elif isinstance(description.listed_deposit, OpesDeposit):
            self._formats[store.KERNELS] = OpesFormat(description, description.listed_deposit)
        self._lengths = dict.fromkeys(store.STREAMS, 0)
        self._files: dict[str, IO[bytes]] = {}
        self._pending: Future[None] | None = None
        self._damaged_files: list[Path] = []
        self._holds_lock: Callable[[], bool] = lambda: False
        self._failure, self._known_stats = "", self._file_stats()

    def _file_stats(self) -> list[Any]:
        """Return the inode, time and size of the manifest and checkpoints, to detect changes."""
        paths = [self.folder / name for name in (store.MANIFEST, *store.CHECKPOINTS)]
        stats = [path.stat() for path in paths if path.exists()]
        return [(stat.st_ino, stat.st_mtime_ns, stat.st_size) for stat in stats]

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out of the folder."""
        with only_writer(self.folder) as holds_lock:
            self._holds_lock = holds_lock
            yield

    def create(self, overwrite: bool, attachments: dict[str, bytes]) -> None:
        """Start a new run in the folder. `attachments` are extra files to write, by name."""
        with self.locked():
            names = dict.fromkeys((*_RUN_FILES, *attachments, *store.attachments_in(self.folder)))
            present = [name for name in names if (self.folder / name).exists()]
            if present and not overwrite:
                raise FileError(
                    f"{self.folder} already holds {present[0]}. Go on with resume, choose another "
                    "folder, or replace it with overwrite=True or --overwrite."
                )
            # The frames are removed first. If that fails, the old run is still complete.
            for name in sorted(present, key=lambda name: name != store.FRAMES):
                _remove(self.folder / name)
            for name, data in attachments.items():
                with replacing(self.folder / name) as scratch:
                    scratch.write_bytes(data)
            self._write_manifest()

    def adopt(self, target: int, checkpoint: store.Checkpoint | None) -> None:
        """Continue the run that is in the folder, from `checkpoint` or, with None, from step 0."""
        self.target = target
        if checkpoint is not None:
            self._lengths = dict(checkpoint.lengths)
            if checkpoint.path.name != store.CHECKPOINTS[0]:
                self._damaged_files = [self.folder / store.CHECKPOINTS[0]]

    def _write_manifest(self) -> None:
        versions = {"metashus": VERSION, "python": platform.python_version()}
        table = {
            "format": store.FORMAT,
            "format_version": store.FORMAT_VERSION,
            "versions": versions | {"numpy": np.__version__, "numba": numba.__version__},
            "target": self.target,
            **dataclasses.asdict(self.streaming),
            "settings": self._description.settings,
            "description": store.description_to_table(self._description),
        }
        write_text(self.folder / store.MANIFEST, json.dumps(table, indent=1) + "\n")
        self._known_stats = self._file_stats()

    @contextlib.contextmanager
    def session(self, target: int | None) -> Iterator[None]:
        """Lock the folder and open the streams, for a run to step `target`.

        None keeps the current target. Data that was written after the last checkpoint is discarded.
        """
        with self.locked(), contextlib.ExitStack() as stack:
            if self._file_stats() != self._known_stats:
                raise FileError(
                    f"{self.folder} has changed since this simulation wrote it. Resume it."
                )
            if store.size_of(self.folder / store.COLVAR) < self._lengths[store.COLVAR]:
                self._lengths[store.COLVAR] = 0  # COLVAR is rebuilt from the frames.
            store.require_lengths(self.folder, self._lengths)
            with self._writing():
                for leftover in [*self.folder.glob(".*.part.*"), *self._damaged_files]:
                    leftover.unlink(missing_ok=True)
                self._damaged_files = []
                self.target = self.target if target is None else target
                self._write_manifest()
                for name in (store.FRAMES, store.COLVAR, *self._formats):
                    file = stack.enter_context(open(self.folder / name, "ab", buffering=0))
                    # Truncate only if needed, because Windows cannot resize a memory-mapped file.
                    if file.tell() > self._lengths[name]:
                        file.truncate(self._lengths[name])
                    self._files[name] = file
                self._start_text_files()
            # Text is formatted on a second thread, while the compiled loop goes on.
            self._thread = stack.enter_context(ThreadPoolExecutor(1))
            self.due = time.monotonic() + self.streaming.checkpoint_seconds
            yield

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a failure to write into a `FileError`, and refuse all later writes.

        After a failure the files lack some of the data, so the simulation must not continue.
        """
        if not self._failure:
            try:
                if not self._holds_lock():
                    raise FileError("another simulation took it over while this one was paused")
                yield
                return
            except (OSError, FileError) as error:
                self._failure = reason(error.__context__ or error)
        raise FileError(
            f"Cannot write to {self.folder}: {self._failure}. The last checkpoint is intact. "
            "Fix the cause, then resume the folder."
        )

    def _write(self, name: str, data: bytes) -> None:
        """Append all of `data` to a stream. An unbuffered write may accept only a part of it."""
        view = memoryview(data)
        while view:
            view = view[self._files[name].write(view) :]
        self._lengths[name] += len(data)

    def _start_text_files(self) -> None:
        """Write the header of each empty text stream, and rebuild a lost COLVAR from the frames."""
        for name, file_format in self._formats.items():
            if not self._lengths[name]:
                self._write(name, file_format.header().encode())
        if not self._lengths[store.COLVAR]:
            self._write(store.COLVAR, self._colvar.header().encode())
            stride = self.streaming.stride
            rows = store.stored_frames(self.folder, self._description, self._lengths[store.FRAMES])
            frames = self._description.samples(rows, stride)
            for first in range(0, len(frames), _FRAMES_PER_PIECE):
                self._write_colvar(frames[first : first + _FRAMES_PER_PIECE])
            if len(frames) and self.streaming.colvar_stride < stride:
                warn(
                    f"{self.folder / store.COLVAR} was lost or cut. It is written again from the "
                    f"frames, so up to here it has a row only every {stride:,} steps."
                )

    def _write_colvar(self, frames: Samples) -> None:
        rows = frames[np.flatnonzero(frames.steps % self.streaming.colvar_stride == 0)]
        self._write(store.COLVAR, self._colvar.rows(rows).encode())

    def _append(self, step: int, rows: np.ndarray, hills: np.ndarray) -> None:
        """Do the work of `append`, on the second thread. `rows` are the frames up to `step`."""
        first = step // self.streaming.interval * self._description.walkers - len(rows)
        frames = self._description.samples(rows, self.streaming.interval, first)
        kept = rows[frames.steps % self.streaming.stride == 0]
        self._write(store.FRAMES, kept.astype("<f8").tobytes())
        self._write_colvar(frames)
        for name, file_format in self._formats.items():
            self._write(name, file_format.rows(hills).encode())

    def _wait_for_append(self) -> None:
        """Wait until the second thread has finished, and raise its error if it failed."""
        pending, self._pending = self._pending, None
        if pending is not None:
            pending.result()

    def append(self, step: int, frames: np.ndarray, hills: np.ndarray) -> None:
        """Add the frames and hills up to `step` to the streams."""
        with self._writing():
            if len(frames) or len(hills):
                self._wait_for_append()
                self._pending = self._thread.submit(self._append, step, frames.copy(), hills)

    def checkpoint(self, record: Record, arrays: dict[str, np.ndarray]) -> Record:
        """Write a checkpoint atomically. Return `record` with its frames read from the disk."""
        started, settings = time.monotonic(), self._description.settings
        newest, previous = (self.folder / name for name in store.CHECKPOINTS)
        record = dataclasses.replace(record, stride=self.streaming.stride)
        with self._writing():
            self._wait_for_append()
            for stream in self._files.values():
                os.fsync(stream.fileno())
            members = store.checkpoint_arrays(record, arrays, self._lengths, settings)
            with replacing(newest) as scratch:
                with open(scratch, "wb") as file:
                    np.savez(file, **members)
                    file.flush()
                    os.fsync(file.fileno())
                if newest.exists():
                    retry_if_denied(os.replace, newest, previous)
            opes = self._formats.get(store.KERNELS)
            if isinstance(opes, OpesFormat) and arrays["method.listed"]:
                write_text(self.folder / store.STATE, opes.state(record.steps, arrays))
        self._known_stats = self._file_stats()
        # Waiting at least as long as this checkpoint took keeps half the time for the simulation.
        now = time.monotonic()
        self.due = now + max(self.streaming.checkpoint_seconds, now - started)
        frames = store.stored_frames(self.folder, self._description, self._lengths[store.FRAMES])
        return dataclasses.replace(record, frames=frames)
