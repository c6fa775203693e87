"""Reading and writing of text files, and the layout of plain-text tables.

Users' files come from many systems, so the readers detect gzip compression, the encoding and the
line ends. The writers are atomic: they fill a temporary file and then rename it, so an interrupted
program never leaves half a file. Failures are raised as `FileError`.
"""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import json
import os
import re
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar

from metashus.base.errors import FileError, reason
from metashus.base.protected import refuse_if_protected

PathLike = str | os.PathLike[str]
_Result = TypeVar("_Result")
#: Files are read in chunks of this many bytes.
_CHUNK_BYTES = 2**20
#: A small gzip file could expand until it fills the memory. Beyond its first 64 MB, the content may
#: therefore be at most 200 times the compressed size. Real tables expand about 10 times.
_MAX_EXPANSION, _UNCHECKED_BYTES = 200, 2**26
#: The pauses, in seconds, between the attempts to use a file that another program has open.
_RETRY_PAUSES = (0.001, 0.01, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


def retry_if_denied(action: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call ``action(*arguments)``, and retry for about 3 seconds on a `PermissionError`.

    Windows refuses to move a file while another program has it open for reading.
    """
    for pause in _RETRY_PAUSES:
        with contextlib.suppress(PermissionError):
            return action(*arguments)
        time.sleep(pause)
    return action(*arguments)


def _read_chunks(file: IO[bytes], path: PathLike) -> Iterator[bytes]:
    """Yield the content of `file` in chunks, and decompress it if it is a gzip file."""
    chunk = file.read(_CHUNK_BYTES)
    if chunk[:2] != b"\x1f\x8b":  # Every gzip file starts with these two bytes.
        yield chunk
        yield from iter(lambda: file.read(_CHUNK_BYTES), b"")
        return
    source = io.BytesIO(chunk + file.read())
    with gzip.open(source) as content:
        while chunk := content.read(_CHUNK_BYTES):
            if content.tell() > max(_UNCHECKED_BYTES, _MAX_EXPANSION * source.tell()):
                raise FileError(
                    f"{path} unpacks to more than the limit of {_MAX_EXPANSION} times its size. "
                    "If you trust the file, unpack it first."
                )
            yield chunk


def _check_line_lengths(chunks: Iterator[bytes], path: PathLike, longest: int) -> Iterator[bytes]:
    """Yield `chunks` unchanged, but refuse a line of more than `longest` bytes.

    Only the lines that cross the border of a chunk are measured, so `longest` must be larger than a
    chunk.
    """
    length = 0
    for chunk in chunks:
        ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
        length += min(ends, default=len(chunk))
        if length > longest:
            raise FileError(
                f"{path} has a line longer than the limit of {longest:,} bytes. A table has one "
                "row on each line: check that this is the right file."
            )
        if ends:
            length = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        yield chunk


def read_text(path: PathLike, limit: int | None = None, line_limit: int | None = None) -> str:
    """Return the text of a file with ``\\n`` line ends, however the file was saved.

    Gzip, a byte-order mark, UTF-16 and UTF-32 are detected from the content. Bytes that are not
    valid UTF-8 become U+FFFD, which is harmless in a comment and causes an error wherever the text
    matters.

    A file of more than `limit` bytes after decompression is refused, and so is a line of more than
    `line_limit` bytes. Neither is read to its end.
    """
    try:
        with open(path, "rb") as file:
            chunks = _read_chunks(file, path)
            if limit is not None:
                chunks = itertools.islice(chunks, limit // _CHUNK_BYTES + 1)
            if line_limit is not None:
                chunks = _check_line_lengths(chunks, path, line_limit)
            data = b"".join(chunks)
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(f"Cannot read {path}: {reason(error)}.") from None
    if limit is not None and len(data) > limit:
        raise FileError(f"{path} is larger than the limit of {limit:,} bytes.")
    return _decode(data)


def read_start(path: PathLike) -> str:
    """Return the first MB of a file's text, decompressed and decoded as in `read_text`."""
    try:
        with open(path, "rb") as file:
            return _decode(next(_read_chunks(file, path), b""))
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(f"Cannot read {path}: {reason(error)}.") from None


def _decode(data: bytes) -> str:
    """Decode `data`, unify its line ends, and drop byte-order marks and DOS's end-of-file mark."""
    text = data.decode(_detect_encoding(data), errors="replace").replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _detect_encoding(data: bytes) -> str:
    """Guess the encoding from a byte-order mark, or from the zero bytes of ASCII in UTF-16."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _checksum(table: Any) -> int:
    """Return a CRC-32 of a table's values. It does not depend on how its JSON text is laid out."""
    values = json.loads(json.dumps(table), parse_int=float)
    return zlib.crc32(json.dumps(values, sort_keys=True).encode())


def write_stored_json(path: PathLike, table: dict[str, Any]) -> None:
    """Write results as JSON, with a checksum by which `stored_json` notices a changed value."""
    write_text(path, json.dumps(table | {"checksum": _checksum(table)}) + "\n", is_own=True)


@contextlib.contextmanager
def stored_json(path: PathLike, newest: int, fix: str = "Restore it from a copy") -> Iterator[Any]:
    """Yield the content of a JSON file that metashus wrote.

    A file whose format version is above `newest` is refused, and so is one whose values do not
    match its checksum, if it has one. If an entry is missing or unusable, either here or inside the
    caller's ``with`` block, the file is reported as damaged. `fix` is the advice for those cases.
    """
    try:
        table = json.loads(read_text(path))
        if table["format_version"] > newest:
            raise FileError(
                f"{path} has format version {table['format_version']}, and this metashus reads up "
                f"to {newest}. Upgrade metashus."
            )
        if "checksum" in table and table.pop("checksum") != _checksum(table):
            raise FileError(
                f"{path} was edited or damaged. {fix}. If you changed it on purpose, take out its "
                'entry "checksum".'
            )
        yield table
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise FileError(f"{path} is damaged ({error!r}). {fix}.") from None


@contextlib.contextmanager
def replacing(path: PathLike, *, is_own: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` if the block succeeds.

    The temporary path has the same folder and suffix as `path`. A missing folder is created. The
    files of a stored run are refused, unless the caller maintains this one and says so by `is_own`.
    """
    path = Path(path)
    # The stem is cut so that the longer name stays within the limit of the file system.
    temporary = path.with_name(f".{path.stem[:100]}.{uuid.uuid4().hex[:8]}.part{path.suffix}")
    try:
        if not is_own:
            refuse_if_protected(path)
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        retry_if_denied(os.replace, temporary, path)
    except OSError as error:
        raise FileError(f"Cannot write {path}: {reason(error)}.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: PathLike, text: str, *, is_own: bool = False) -> None:
    """Write `text` as UTF-8, through `replacing`: completely or not at all."""
    with replacing(path, is_own=is_own) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. The file is replaced completely or not at all."""
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_escape_formula, header))
        writer.writerows(map(_escape_formula, row) for row in rows)


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    risky = isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell)
    return f"'{cell}" if risky else cell


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a header and rows of text as a table with aligned columns, for printing."""
    lines = [list(header), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
