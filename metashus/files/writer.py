"""Streams a run to its folder, so that it can be killed at any moment and go on."""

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

_RESULTS = (store.STATE, store.SURFACE, *store.TABLES.values())
_OURS = (store.MANIFEST, *store.CHECKPOINTS, *store.STREAMS, *_RESULTS)
_PIECE = 100_000


def _remove(path: Path) -> None:
    """Remove a file of an old run. On Windows, a `Run` that maps its frames prevents that."""
    try:
        try:
            path.unlink()
        except PermissionError:
            gc.collect()
            retry_if_denied(path.unlink)
    except OSError as error:
        raise FileError(
            f"Cannot remove {path}: {reason(error)}. If a Run of this folder is still in use, "
            "delete it first, as in 'del run'. Or choose another folder."
        ) from None


class Writer:
    """The only writer of a folder while a `session` lasts.

    The streams only grow, and a checkpoint holds their lengths. So cutting them back to those
    lengths undoes whatever came after it.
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
        self._deposits: dict[str, HillsFormat | OpesFormat] = {}
        if isinstance(description.listed_deposit, HillDeposit):
            self._deposits[store.HILLS] = HillsFormat(description)
        elif isinstance(description.listed_deposit, OpesDeposit):
            self._deposits[store.KERNELS] = OpesFormat(description, description.listed_deposit)
        self._lengths = dict.fromkeys(store.STREAMS, 0)
        self._files: dict[str, IO[bytes]] = {}
        self._pending: Future[None] | None = None
        self._unusable: Path | None = None
        self._is_ours: Callable[[], bool] = lambda: False
        self._failure, self._seen = "", self._stamp()

    def _stamp(self) -> list[Any]:
        """Return what tells whether someone else has written here."""
        stats = [(self.folder / n).stat() for n in _OURS[:3] if (self.folder / n).exists()]
        return [(stat.st_ino, stat.st_mtime_ns, stat.st_size) for stat in stats]

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out of the folder."""
        with only_writer(self.folder) as is_ours:
            self._is_ours = is_ours
            yield

    def create(self, overwrite: bool, attachments: dict[str, bytes]) -> None:
        """Start a new run in the folder."""
        with self.locked():
            names = dict.fromkeys((*_OURS, *attachments, *store.attachments_in(self.folder)))
            present = [name for name in names if (self.folder / name).exists()]
            if present and not overwrite:
                raise FileError(
                    f"{self.folder} already holds {present[0]}. Go on with resume, choose another "
                    "folder, or replace it with overwrite=True or --overwrite."
                )
            # The frames go first: if they cannot, the old run is still whole.
            for name in sorted(present, key=lambda name: name != store.FRAMES):
                _remove(self.folder / name)
            for name, data in attachments.items():
                with replacing(self.folder / name) as scratch:
                    scratch.write_bytes(data)
            self._write_manifest()

    def adopt(self, target: int, checkpoint: store.Checkpoint | None) -> None:
        """Take up the run in the folder, at a checkpoint or at its start."""
        self.target = target
        if checkpoint is not None:
            self._lengths = dict(checkpoint.lengths)
            if checkpoint.path.name != store.CHECKPOINTS[0]:
                self._unusable = self.folder / store.CHECKPOINTS[0]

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
        self._seen = self._stamp()

    @contextlib.contextmanager
    def session(self, target: int | None) -> Iterator[None]:
        """Open the streams for a run to `target`, or to the target as it stands."""
        with self.locked(), contextlib.ExitStack() as stack:
            if self._stamp() != self._seen:
                raise FileError(
                    f"{self.folder} has changed since this simulation wrote it. Resume it."
                )
            if store.size_of(self.folder / store.COLVAR) < self._lengths[store.COLVAR]:
                self._lengths[store.COLVAR] = 0  # The frames give it again.
            store.require_lengths(self.folder, self._lengths)
            with self._writing():
                for scratch in [*self.folder.glob(".*.part.*"), self._unusable]:
                    if scratch is not None:
                        scratch.unlink(missing_ok=True)
                self._unusable = None
                self.target = self.target if target is None else target
                self._write_manifest()
                for name in (store.FRAMES, store.COLVAR, *self._deposits):
                    file = stack.enter_context(open(self.folder / name, "ab", buffering=0))
                    if file.tell() > self._lengths[name]:  # Windows resizes no file that is mapped.
                        file.truncate(self._lengths[name])
                    self._files[name] = file
                self._start_texts()
            # Text is formatted on a second thread, while the compiled loop goes on.
            self._pool = stack.enter_context(ThreadPoolExecutor(1))
            self.due = time.monotonic() + self.streaming.checkpoint_seconds
            yield

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """After a failure the disk lags behind the simulation, which therefore must not go on."""
        if not self._failure:
            try:
                if not self._is_ours():
                    raise FileError("another simulation took it over while this one stood still")
                yield
                return
            except (OSError, FileError) as error:
                self._failure = reason(error.__context__ or error)
        raise FileError(
            f"Cannot write to {self.folder}: {self._failure}. The last checkpoint is intact. "
            "Mend the cause, then resume the folder."
        )

    def _write(self, name: str, data: bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[self._files[name].write(view) :]
        self._lengths[name] += len(data)

    def _start_texts(self) -> None:
        for name, form in self._deposits.items():
            if not self._lengths[name]:
                self._write(name, form.header().encode())
        if not self._lengths[store.COLVAR]:
            self._write(store.COLVAR, self._colvar.header().encode())
            rows = store.stored_frames(self.folder, self._description, self._lengths[store.FRAMES])
            frames = self._description.samples(rows, self.streaming.stride)
            for first in range(0, len(frames), _PIECE):
                self._write_colvar(frames[first : first + _PIECE])
            if len(frames) and self.streaming.colvar_stride < self.streaming.stride:
                stride = self.streaming.stride
                warn(
                    f"{self.folder / store.COLVAR} was lost or cut. It is written again from the "
                    f"frames, so up to here it has a row only every {stride:,} steps."
                )

    def _write_colvar(self, frames: Samples) -> None:
        rows = frames[np.flatnonzero(frames.steps % self.streaming.colvar_stride == 0)]
        self._write(store.COLVAR, self._colvar.rows(rows).encode())

    def _append(self, step: int, rows: np.ndarray, hills: np.ndarray) -> None:
        first = step // self.streaming.interval * self._description.walkers - len(rows)
        frames = self._description.samples(rows, self.streaming.interval, first)
        kept = rows[frames.steps % self.streaming.stride == 0]
        self._write(store.FRAMES, kept.astype("<f8").tobytes())
        self._write_colvar(frames)
        for name, form in self._deposits.items():
            self._write(name, form.rows(hills).encode())

    def _wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending is not None:
            pending.result()

    def append(self, step: int, frames: np.ndarray, hills: np.ndarray) -> None:
        """Add the frames and hills up to `step` to the streams."""
        with self._writing():
            if len(frames) or len(hills):
                self._wait()
                self._pending = self._pool.submit(self._append, step, frames.copy(), hills)

    def checkpoint(self, record: Record, arrays: dict[str, np.ndarray]) -> Record:
        """Save the state, whole or not at all. Return `record` with the frames on the disk."""
        started, (newest, previous) = time.monotonic(), (self.folder / n for n in store.CHECKPOINTS)
        record = dataclasses.replace(record, stride=self.streaming.stride)
        with self._writing():
            self._wait()
            for stream in self._files.values():
                os.fsync(stream.fileno())
            members = store.checkpoint_arrays(
                record, arrays, self._lengths, self._description.settings
            )
            with replacing(newest) as scratch:
                with open(scratch, "wb") as file:
                    np.savez(file, **members)
                    file.flush()
                    os.fsync(file.fileno())
                if newest.exists():
                    retry_if_denied(os.replace, newest, previous)
            opes = self._deposits.get(store.KERNELS)
            if isinstance(opes, OpesFormat) and arrays["method.listed"]:
                write_text(self.folder / store.STATE, opes.state(record.steps, arrays))
        self._seen = self._stamp()
        self.due = time.monotonic() + max(
            self.streaming.checkpoint_seconds, time.monotonic() - started
        )
        frames = store.stored_frames(self.folder, self._description, self._lengths[store.FRAMES])
        return dataclasses.replace(record, frames=frames)
