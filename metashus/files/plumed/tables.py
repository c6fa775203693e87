"""PLUMED's tables: blocks of rows, each under its own ``#! FIELDS`` header."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError
from metashus.base.text import PathLike, read_start, read_text
from metashus.files.plumed.rows import read_rows
from metashus.formula.expression import Formula

#: The most bytes in a line: room for a million columns.
MAX_LINE = 2**24


@dataclass
class Block:
    """One header and its rows. `lines` has each row's line number, and `line` the header's."""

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
        """Return an error that names the file, and the line of a row or of the header."""
        return FileError(
            f"{self.path}, line {self.line if row is None else self.lines[row]}: {problem}"
        )

    def column(self, name: str) -> np.ndarray:
        """Return a column, which must be there and be finite."""
        if name not in self.fields:
            raise self.error(f"the header has no column {name!r}.")
        values = self.values[:, self.fields.index(name)]
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise self.error(f"{name} is {values[row]}.", row)
        return values

    def constant(self, name: str) -> float:
        """Return a constant that is a number, or an expression such as ``2pi``."""
        if name not in self.constants:
            raise self.error(f"the header lacks '#! SET {name}'.")
        try:
            return bound_value(name, self.constants[name])
        except SettingError as error:
            raise self.error(str(error)) from None

    def domains(self, names: Sequence[str]) -> dict[str, tuple[float, float]]:
        """Return the bounds of those of some columns that are periodic."""
        periodic = [name for name in names if f"min_{name}" in self.constants]
        return {n: (self.constant(f"min_{n}"), self.constant(f"max_{n}")) for n in periodic}

    def spelt_domains(self, names: Sequence[str]) -> dict[str, tuple[str, str]]:
        """Return the same as the file spells them, since PLUMED compares them as text."""
        constants = self.constants
        return {n: (constants[f"min_{n}"], constants[f"max_{n}"]) for n in self.domains(names)}


def bound_value(name: str, text: object) -> float:
    """Return a number, or the value of text as PLUMED allows it in a bound."""
    try:
        return checks.number(name, text)
    except SettingError as error:
        try:
            return float(Formula(str(text).lower())({}))
        except SettingError:
            raise error from None


def _headers(text: str) -> Iterator[tuple[int, int, list[str]]]:
    """Yield where each line of a header starts and ends, and its words. The last has no words.

    A restart appends its header straight to a row that a kill has cut.
    """
    for match in re.finditer(r"#![^\S\n]+(?:FIELDS|SET)[^\S\n].*\n?", text):
        start, words = text.rfind("\n", 0, match.start()) + 1, match[0].split()[1:]
        before = text[start : match.start()].strip()
        if words[0] == "FIELDS" and words[1:] and "#" not in before:
            yield match.start(), match.end(), words
        elif words[0] == "SET" and len(words) == 3 and not before:
            yield start, match.end(), words
    yield len(text), len(text), []


def _refuse_loose_rows(path: PathLike, text: str, first: int) -> None:
    if row := re.search(r"^[^\S\n]*[^#\s]", text, re.MULTILINE):
        line = first + text.count("\n", 0, row.start())
        raise FileError(
            f"{path}, line {line}: a row comes before any '#! FIELDS' header. Give only files "
            "that PLUMED wrote, such as HILLS and COLVAR."
        )


def read_blocks(path: PathLike, may_be_empty: bool = False) -> list[Block]:
    """Return the blocks of a file, which may have no rows. Unless it `may_be_empty`, it has one."""
    text = read_text(path, line_limit=MAX_LINE).replace("−", "-")
    blocks: list[Block] = []
    done, line = 0, 1
    for start, end, words in _headers(text):
        rows = text[done:start]
        if not blocks:
            _refuse_loose_rows(path, rows, line)
        elif rows:
            block = blocks[-1]
            lines, values = read_rows(path, rows, line, len(block.fields))
            if len(lines):
                block.lines, block.values = lines, values
        line += rows.count("\n")
        if words[:1] == ["FIELDS"]:
            blocks.append(Block(path, line, words[1:]))
        elif words and blocks:
            if len(blocks[-1]):  # A constant set among the rows holds from here on.
                blocks.append(Block(path, line, blocks[-1].fields, dict(blocks[-1].constants)))
            blocks[-1].constants.setdefault(words[1], words[2])
        done, line = end, line + 1
    if not (blocks or may_be_empty):
        raise FileError(f"{path} has no '#! FIELDS' header, so it is not a PLUMED file.")
    return blocks


def first_fields(path: PathLike) -> list[str]:
    """Return the columns of a file's first header, or none."""
    headers = _headers(read_start(path))
    return next((words[1:] for _, _, words in headers if words[:1] == ["FIELDS"]), [])


def joined_column(blocks: Sequence[Block], name: str) -> np.ndarray:
    """Return a column through several blocks, with NaN in those that lack it."""
    return np.concatenate(
        [
            b.values[:, b.fields.index(name)] if name in b.fields else np.full(len(b), np.nan)
            for b in blocks
        ]
    )


def read_colvar(path: PathLike) -> dict[str, np.ndarray]:
    """Return the columns of a PLUMED COLVAR file by name.

    The blocks that restarts appended follow each other, and repeated times stay. A column is NaN
    in the rows of a block that lacks it.
    """
    blocks = read_blocks(path)
    names = dict.fromkeys(name for block in blocks for name in block.fields)
    return {name: joined_column(blocks, name) for name in names}
