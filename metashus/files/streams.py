"""Tells whether a file that grows during a run still holds what the run wrote.

A checkpoint stores the `Extent` of each such stream. The file may go on beyond it, because the run
writes between its checkpoints too.
"""

import io
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from metashus.base.errors import FileError
from metashus.base.text import read_text

#: A stream is read in pieces of this many bytes, to limit the memory used.
_PIECE_BYTES = 2**20


@dataclass(frozen=True)
class Extent:
    """The first `length` bytes of a stream, and their CRC-32.

    A CRC can be continued from its last value, so a resumed run only adds its new bytes to it.
    Checkpoints before format version 3 have no `checksum`.
    """

    length: int = 0
    checksum: int | None = 0

    def plus(self, data: bytes) -> "Extent":
        """Return the extent after `data` was appended."""
        assert self.checksum is not None
        return Extent(self.length + len(data), zlib.crc32(data, self.checksum))


def size_of(path: Path) -> int:
    """Return a file's length, or 0 if there is none."""
    return path.stat().st_size if path.exists() else 0


def _pieces(file: IO[bytes], length: int) -> Iterator[bytes]:
    for start in range(0, length, _PIECE_BYTES):
        yield file.read(min(_PIECE_BYTES, length - start))


def _measure(file: IO[bytes], length: int) -> Extent:
    extent = Extent()
    for piece in _pieces(file, length):
        extent = extent.plus(piece)
    return extent


def measured(path: Path, length: int) -> Extent:
    """Return the extent of the first `length` bytes of a file."""
    if not length:
        return Extent()
    with open(path, "rb") as file:
        return _measure(file, length)


def _starts_with(file: IO[bytes], extent: Extent, is_text: bool) -> bool:
    if extent.checksum is not None:
        return _measure(file, extent.length) == extent
    # Without a checksum, only text shows a change: it has other characters, or ends inside a row.
    piece = b"\n"
    for piece in _pieces(file, extent.length if is_text else 0):
        if b"\r" in piece or b"\0" in piece:
            return False
    return piece.endswith(b"\n")


def is_intact(path: Path, extent: Extent, is_text: bool) -> bool:
    """Tell whether the file starts with exactly the bytes of `extent`."""
    if not extent.length or size_of(path) < extent.length:
        return not extent.length
    with open(path, "rb") as file:
        return _starts_with(file, extent, is_text)


def unconverted(path: Path, extent: Extent) -> bytes | None:
    """Return a text stream as the run wrote it, if only its line ends or its encoding changed."""
    try:
        data = read_text(path).encode()
    except FileError:
        return None
    is_same = len(data) >= extent.length and _starts_with(io.BytesIO(data), extent, is_text=True)
    return data if is_same else None


def fault_of(path: Path, extent: Extent, is_text: bool) -> str:
    """Return a sentence if some of the content of `extent` is lost or changed, or else nothing."""
    if is_intact(path, extent, is_text) or (is_text and unconverted(path, extent) is not None):
        return ""
    if size_of(path) < extent.length:
        return f"{path} is missing, or shorter than the {extent.length:,} bytes that the run wrote."
    return f"{path} was edited or damaged after the run wrote it."
