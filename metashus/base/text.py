"""Reading and writing text, in one place: encodings, line ends, compression and atomic writes."""

import codecs
import contextlib
import csv
import gzip
import json
import os
import re
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from metashus.base.errors import FileError, reason

PathLike = str | os.PathLike[str]


def read_text(path: PathLike, limit: int | None = None) -> str:
    """Return a file's text with ``\\n`` line ends, however it was saved.

    Gzip, a byte-order mark, UTF-16 and UTF-32 are found from the content. Bytes that are not
    UTF-8 become U+FFFD: harmless in a comment, and an error wherever they matter. A file of more
    than `limit` bytes is refused.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
        if limit is not None and len(data) > limit:
            raise FileError(f"{path} is larger than the limit of {limit:,} bytes.")
        if limit is None and data[:2] == b"\x1f\x8b":
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(f"Cannot read {path}: {reason(error)}.") from None
    text = data.decode(_encoding(data), errors="replace").replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


@contextlib.contextmanager
def stored_json(path: PathLike, newest: int, mend: str = "Restore it from a copy") -> Iterator[Any]:
    """Yield a JSON file of ours, unless its format version is past `newest`.

    A missing or unusable entry, met here or in the caller's block, is reported as damage.
    """
    try:
        table = json.loads(read_text(path))
        if table["format_version"] > newest:
            raise FileError(
                f"{path} has format version {table['format_version']}, and this metashus reads up "
                f"to {newest}. Upgrade metashus."
            )
        yield table
    except (ValueError, KeyError, TypeError) as error:
        raise FileError(f"{path} is damaged ({error!r}). {mend}.") from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which takes the place of `path` on success."""
    path = Path(path)
    scratch = path.with_name(f".{path.stem[:100]}.{uuid.uuid4().hex[:8]}.part{path.suffix}")
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise FileError(f"Cannot write {path}: {reason(error)}.") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write `text` as UTF-8, all at once or not at all."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    risky = isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell)
    return f"'{cell}" if risky else cell


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return rows of text in aligned columns."""
    lines = [list(header), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
