"""Parses the rows of numbers under one header of a PLUMED or Colvars file.

Such a file is often read while it is still being written, or after its run was killed. So an
incomplete last row is dropped with a warning. Any other bad row is an error that gives the line
number. Throughout, `width` is the number of columns and `first` is the number of the first line.
"""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from metashus.base.errors import FileError, shown, warn
from metashus.base.text import PathLike

#: About this many characters are parsed at once, which limits the memory that a large file needs.
_CHUNK_CHARACTERS = 2**22


def _split_numbers(word: str) -> list[str]:
    """Split numbers that were printed with no space between them, or else return [word].

    A format with no width, such as %.6f, causes this. Every number then has as many decimals as the
    last one, which shows where the next number begins.
    """
    if not (last := re.search(r"\.(\d{2,})([eE][+-]\d\d)?$", word)):
        return [word]
    exponent = r"[eE][+-]\d\d" if last[2] else ""
    parts = re.findall(rf"-?(?:0|[1-9]\d*)\.\d{{{len(last[1])}}}{exponent}", word)
    return parts if "".join(parts) == word else [word]


def _tokens(line: str) -> list[str]:
    """Return the numbers of a row as text, without any comment."""
    tokens: list[str] = []
    for word in line.partition("#")[0].split():
        tokens += _split_numbers(word) if word.count(".") > 1 else [word]
    return tokens


def _is_truncated(tokens: list[str], width: int, earlier: list[str]) -> bool:
    """Tell whether a last row with no newline is incomplete.

    Its last number may be truncated and still be a valid number. This is detected by comparison
    with the `earlier` tokens, if their last column is constant or has a fixed number of digits.
    """
    if len(tokens) != width:
        return len(tokens) < width
    # As a rule of thumb, up to 8 earlier rows are compared, and 4 are needed to show a format.
    last, others = tokens[-1], earlier[len(tokens) - 1 :: len(tokens)][-8:]
    try:
        if not others or float(last) == float(others[-1]):
            return False
    except ValueError:
        return set(last) <= set("+-.eE0123456789")
    if len(set(others)) == 1 and others[0].startswith(last):
        return True
    decimals = {len(other.partition(".")[2]) for other in others}
    if len(others[-1]) > len(last) and len(others) > 3 and "." not in "".join(others):
        return len({len(other) for other in others}) == 1
    return len(others) > 3 and len(decimals) == 1 and len(last.partition(".")[2]) < min(decimals)


def _without_truncated_row(path: PathLike, text: str, first: int, width: int) -> str:
    """Return the text without its last row, if that row has no newline and is incomplete."""
    end = text.rfind("\n") + 1
    tokens = _tokens(text[end:])
    if not tokens:
        return text
    # 400 characters per column hold more than 8 rows in any usual format.
    earlier = [_tokens(line) for line in text[max(end - 400 * width, 0) : end].split("\n")]
    if _is_truncated(
        tokens, width, [token for row in earlier if len(row) == width for token in row]
    ):
        line = first + text.count("\n")
        warn(f"{path}, line {line}: the last row is cut short, and is left out.")
        return text[:end]
    return text


def _chunks_of_lines(text: str) -> Iterator[list[str]]:
    """Yield the lines of the text in lists of about `_CHUNK_CHARACTERS` characters."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK_CHARACTERS) + 1 or len(text)
        yield text[start:end].removesuffix("\n").split("\n")
        start = end


def _parse_row(path: PathLike, number: int, line: str, width: int) -> list[float]:
    """Return the numbers on the line `number`, or raise an error that says what is wrong."""
    tokens, values = _tokens(line), []
    if len(tokens) != width:
        message = f"{path}, line {number}: {len(tokens)} columns, but the header names {width}."
        if any(token.count(".") > 1 for token in tokens):
            message += " Its numbers run together: give PLUMED's FMT a width, as in %14.9f."
        raise FileError(message)
    for token in tokens:
        try:
            values.append(float(token))
        except ValueError:
            hint = " Use a point for decimals." if "," in token else ""
            problem = f"{shown(token)} is not a number.{hint}"
            raise FileError(f"{path}, line {number}: {problem}") from None
    return values


def _parse_lines(
    path: PathLike, lines: list[str], first: int, width: int
) -> tuple[np.ndarray, ...]:
    """Return the indices of the lines that hold data, and their values, shape (rows, width).

    NumPy's fast parser is tried first. Only if it fails are the lines parsed one by one.
    """
    # The empty string is also in "#", so blank lines are skipped like comments.
    rows = (k for k, line in enumerate(lines) if line.lstrip()[:1] not in "#")
    if (start := next(rows, None)) is None:
        return np.empty(0, dtype=int), np.empty((0, width))
    with contextlib.suppress(ValueError):
        values = np.loadtxt(lines, ndmin=2)
        if values.shape[1] == width:
            no_gaps = start + len(values) == len(lines)
            return np.arange(start, len(lines)) if no_gaps else np.array([start, *rows]), values
    kept = np.array([start, *rows])
    return kept, np.array([_parse_row(path, first + k, lines[k], width) for k in kept])


def read_rows(path: PathLike, text: str, first: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the line number of each row in `text`, and the values, shape (rows, width)."""
    numbers, values = [np.empty(0, dtype=int)], [np.empty((0, width))]
    for lines in _chunks_of_lines(_without_truncated_row(path, text, first, width)):
        kept, rows = _parse_lines(path, lines, first, width)
        numbers.append(first + kept)
        values.append(rows)
        first += len(lines)
    return np.concatenate(numbers), np.concatenate(values)
