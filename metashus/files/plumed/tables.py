"""Reads the table format that PLUMED's HILLS, COLVAR and grid files all share.

A header has a line ``#! FIELDS`` that names the columns, and lines ``#! SET name value`` that
define constants. Rows of numbers follow it. Each restart appends a new header, so a file is read as
a list of blocks. The readers of hills, grids and whole runs build on these blocks.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, warn
from metashus.base.text import PathLike, read_start, read_text
from metashus.files.plumed.rows import read_rows
from metashus.formula.expression import Formula

#: The longest line that is accepted, in bytes. It has room for a million columns.
MAX_LINE = 2**24


@dataclass
class Block:
    """One header of a file, and the rows under it.

    Attributes
    ----------
    path, line
        The file, and the line number of the header.
    fields, constants
        The names of the columns, and the text of each ``#! SET`` constant by name.
    lines, values
        The line number of each row, and the numbers, shape (rows, fields).
    """

    path: PathLike
    line: int
    fields: list[str]
    constants: dict[str, str] = field(default_factory=dict)
    lines: np.ndarray = field(init=False)
    values: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.lines, self.values = np.empty(0, dtype=int), np.empty((0, len(self.fields)))

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, problem: str, row: int | None = None) -> FileError:
        """Return an error that names the file and the line of `row`, or else of the header."""
        line = self.line if row is None else self.lines[row]
        return FileError(f"{self.path}, line {line}: {problem}")

    def column(self, name: str) -> np.ndarray:
        """Return a column. Raise an error if it is missing or has a value that is not finite."""
        if name not in self.fields:
            raise self.error(f"the header has no column {name!r}.")
        values = self.values[:, self.fields.index(name)]
        if (bad_rows := np.flatnonzero(~np.isfinite(values))).size:
            raise self.error(f"{name} is {values[bad_rows[0]]}.", bad_rows[0])
        return values

    def constant(self, name: str) -> float:
        """Return the value of a constant, which may be an expression such as ``2pi``."""
        if name not in self.constants:
            raise self.error(f"the header lacks '#! SET {name}'.")
        try:
            return bound_value(name, self.constants[name])
        except SettingError as error:
            raise self.error(str(error)) from None

    def domains(self, names: Sequence[str]) -> dict[str, tuple[float, float]]:
        """Return the bounds of each periodic column among `names`."""
        periodic = [name for name in names if f"min_{name}" in self.constants]
        return {n: (self.constant(f"min_{n}"), self.constant(f"max_{n}")) for n in periodic}

    def spelt_domains(self, names: Sequence[str]) -> dict[str, tuple[str, str]]:
        """Return `domains` as the text in the file, since PLUMED compares bounds as text."""
        constants = self.constants
        return {n: (constants[f"min_{n}"], constants[f"max_{n}"]) for n in self.domains(names)}


def bound_value(name: str, text: object) -> float:
    """Return the value of a number, or of an expression such as ``-pi`` that PLUMED allows.

    `name` is used in the error message.
    """
    try:
        return checks.number(name, text)
    except SettingError as error:
        try:
            return float(Formula(str(text).lower())({}))
        except SettingError:
            raise error from None


def _header_lines(text: str) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the start, the end and the words of each header line, and finally the text's end.

    The final item has no words. A ``FIELDS`` header may start in the middle of a line, because a
    restart appends it directly to a row that was left incomplete when the run was killed.
    """
    for match in re.finditer(r"#![^\S\n]+(?:FIELDS|SET)[^\S\n].*\n?", text):
        start, words = (
            text.rfind("\n", 0, match.start()) + 1,
            match[0][2:].partition(" #")[0].split(),
        )
        before = text[start : match.start()].strip()
        if words[0] == "FIELDS" and words[1:] and "#" not in before:
            yield match.start(), match.end(), words
        elif words[0] == "SET" and not before and (len(words) == 3 or match[0].endswith("\n")):
            yield start, match.end(), words
    yield len(text), len(text), []


def _require_no_rows(path: PathLike, text: str, first: int) -> None:
    """Raise an error if the text before the first header holds data. It starts on line `first`."""
    if row := re.search(r"^[^\S\n]*[^#\s]", text, re.MULTILINE):
        line = first + text.count("\n", 0, row.start())
        raise FileError(
            f"{path}, line {line}: a row comes before any '#! FIELDS' header. Give only files "
            "that PLUMED wrote, such as HILLS and COLVAR."
        )


def read_blocks(path: PathLike, may_be_empty: bool = False) -> list[Block]:
    """Return the blocks of a file. A block may have no rows.

    A file with no header is an error, unless `may_be_empty` is true.
    """
    text = read_text(path, line_limit=MAX_LINE).replace("−", "-")
    blocks: list[Block] = []
    position, line = 0, 1
    for start, end, words in _header_lines(text):
        rows = text[position:start]
        if not blocks:
            _require_no_rows(path, rows, line)
        elif rows:
            block = blocks[-1]
            lines, values = read_rows(path, rows, line, len(block.fields))
            if len(lines):
                block.lines, block.values = lines, values
        line += rows.count("\n")
        if "\0" in "".join(words):
            raise FileError(f"{path}, line {line}: the header has a zero byte, so it is damaged.")
        if words[:1] == ["SET"] and len(words) != 3:
            warn(f"{path}, line {line}: '#! SET' needs one name and one value, so it is left out.")
        elif words[:1] == ["FIELDS"]:
            blocks.append(Block(path, line, words[1:]))
        elif words and blocks:
            if len(blocks[-1]):  # A constant that is set between rows applies to the later rows.
                blocks.append(Block(path, line, blocks[-1].fields, dict(blocks[-1].constants)))
            blocks[-1].constants.setdefault(words[1], words[2])
        position, line = end, line + 1
    if not (blocks or may_be_empty):
        raise FileError(f"{path} has no '#! FIELDS' header, so it is not a PLUMED file.")
    return blocks


def first_fields(path: PathLike) -> list[str]:
    """Return the column names in a file's first header, or [] if its start has no header."""
    headers = _header_lines(read_start(path))
    return next((words[1:] for _, _, words in headers if words[:1] == ["FIELDS"]), [])


def joined_column(blocks: Sequence[Block], name: str) -> np.ndarray:
    """Return one column of several blocks, with NaN in the rows of blocks that lack it."""
    return np.concatenate(
        [
            b.values[:, b.fields.index(name)] if name in b.fields else np.full(len(b), np.nan)
            for b in blocks
        ]
    )


def read_colvar(path: PathLike) -> dict[str, np.ndarray]:
    """Return the columns of a PLUMED COLVAR file by name.

    The blocks that restarts appended are concatenated, and rows with repeated times are kept. A
    column is NaN in the rows of a block that lacks it.
    """
    blocks = read_blocks(path)
    names = dict.fromkeys(name for block in blocks for name in block.fields)
    return {name: joined_column(blocks, name) for name in names}
