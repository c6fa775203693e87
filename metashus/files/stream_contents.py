"""Turns a run's frames and deposits into the bytes of its streams.

`metashus.files.writer` decides when these bytes are written, and makes the writing safe.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from metashus.bias.deposits import HillDeposit, OpesDeposit
from metashus.files import store
from metashus.files.plumed.opes_writing import OpesFormat
from metashus.files.plumed.writing import ColvarFormat, HillsFormat, length_up_to
from metashus.files.streaming import Streaming
from metashus.record.description import Description
from metashus.record.samples import Samples

#: A lost COLVAR file is rebuilt from this many frames at a time, to limit the memory used.
_FRAMES_PER_PIECE = 100_000


class StreamContents:
    """The contents of the frames, of COLVAR, and of HILLS or KERNELS if the method has that file.

    Attributes
    ----------
    text_names, names
        The names of the run's text streams, and of all its streams.
    """

    def __init__(self, description: Description, streaming: Streaming) -> None:
        self._description, self._streaming = description, streaming
        self._colvar = ColvarFormat(description)
        # The format of the file that lists the deposits, by its name, if the method has one.
        self._deposits: dict[str, HillsFormat | OpesFormat] = {}
        if isinstance(description.listed_deposit, HillDeposit):
            self._deposits[store.HILLS] = HillsFormat(description)
        elif isinstance(description.listed_deposit, OpesDeposit):
            self._deposits[store.KERNELS] = OpesFormat(description, description.listed_deposit)
        self.text_names = (store.COLVAR, *self._deposits)
        self.names = (store.FRAMES, *self.text_names)

    def header(self, name: str) -> bytes:
        """Return the first lines of a text stream."""
        return self._deposits.get(name, self._colvar).header().encode()

    def _colvar_rows(self, frames: Samples) -> bytes:
        rows = frames[np.flatnonzero(frames.steps % self._streaming.colvar_stride == 0)]
        return self._colvar.rows(rows).encode()

    def rebuilt_colvar(self, stored_frames: np.ndarray) -> Iterator[bytes]:
        """Yield the rows of COLVAR for all the stored frames, in pieces."""
        frames = self._description.samples(stored_frames, self._streaming.stride)
        for first in range(0, len(frames), _FRAMES_PER_PIECE):
            yield self._colvar_rows(frames[first : first + _FRAMES_PER_PIECE])

    def additions(
        self, step: int, rows: np.ndarray, hills: np.ndarray
    ) -> Iterator[tuple[str, bytes]]:
        """Yield each stream's name and its new bytes. `rows` are the new frames up to `step`."""
        interval = self._streaming.interval
        first = step // interval * self._description.walkers - len(rows)
        frames = self._description.samples(rows, interval, first)
        yield store.FRAMES, rows[frames.steps % self._streaming.stride == 0].astype("<f8").tobytes()
        yield store.COLVAR, self._colvar_rows(frames)
        for name, file_format in self._deposits.items():
            yield name, file_format.rows(hills).encode()

    def lengths_up_to(self, folder: Path, step: int) -> dict[str, int]:
        """Return how many bytes of the frames and of COLVAR cover the run up to `step`."""
        description = self._description
        rows = step // self._streaming.stride * description.walkers
        return {
            store.FRAMES: 8 * rows * description.columns,
            store.COLVAR: length_up_to(folder / store.COLVAR, description.clock.time(step + 0.5)),
        }

    def opes_state(self, step: int, arrays: dict[str, np.ndarray]) -> str:
        """Return the STATE file for a checkpoint's `arrays`, or nothing if the run has none."""
        opes = self._deposits.get(store.KERNELS)
        if isinstance(opes, OpesFormat) and arrays["method.listed"]:
            return opes.state(step, arrays)
        return ""
