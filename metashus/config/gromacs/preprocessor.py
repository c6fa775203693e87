"""GROMACS's preprocessor: included files, conditions, macros, comments and continued lines."""

import math
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from metashus.base.errors import SettingError, shown, suggestion
from metashus.base.text import read_text

#: Real topologies nest about four files. A file that includes itself would never end.
_MAX_DEPTH = 50
_DIRECTIVES = "#include, #define, #undef, #ifdef, #ifndef, #else and #endif"


class Line(NamedTuple):
    """The `words` of a line of a topology, and its place for messages."""

    words: list[str]
    path: Path
    number: int

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def error(self, message: str) -> SettingError:
        """Return an error that shows this line before the `message`."""
        return SettingError(f"{self.place}, is {shown(' '.join(self.words))}. {message}")

    def numbers(self, start: int, stop: int | None = None) -> list[float]:
        """Return the words from `start` to `stop`, or to the end, as numbers."""
        if len(self.words) < (stop or start):
            raise self.error(f"It needs at least {stop or start} values.")
        numbers = []
        for word in self.words[start:stop]:
            try:
                numbers.append(float(word))
            except ValueError:
                numbers.append(math.nan)
            if not math.isfinite(numbers[-1]):
                raise self.error(
                    f"{shown(word)} is not a number like 0.15, and no #define gives it a value."
                )
        return numbers

    def integers(self, start: int, stop: int | None = None) -> list[int]:
        """Return the words from `start` to `stop`, or to the end, as whole numbers."""
        numbers = self.numbers(start, stop)
        if not all(number.is_integer() for number in numbers):
            raise self.error("It has a fraction in the place of a whole number.")
        return [int(number) for number in numbers]


def _installed_folders() -> list[Path]:
    """Return the folders in which an installation of GROMACS may keep its force fields."""
    folders = [Path(name) for name in os.environ.get("GMXLIB", "").split(os.pathsep) if name]
    if "GMXDATA" in os.environ:
        folders.append(Path(os.environ["GMXDATA"], "top"))
    programs = [Path(found).parent for name in ("gmx", "pdb2gmx") if (found := shutil.which(name))]
    for folder in (os.environ.get("GMXBIN"), *programs, "/usr/local/gromacs/bin"):
        if folder:
            folders.append(Path(folder).parent / "share/gromacs/top")
    return folders


def _logical_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line, with continued lines joined and no comment."""
    pending: list[str] = []
    for number, text in enumerate([*read_text(path).split("\n"), ""], 1):
        text = text.strip()
        pending.append(text.removesuffix("\\"))
        if not text.endswith("\\"):
            yield number + 1 - len(pending), " ".join(pending).partition(";")[0].strip()
            pending = []


class Preprocessor:
    """Reads the topology `top`, with the macros `defines` and one more folder to `include` from.

    Attributes
    ----------
    lines
        The lines that remain, with their macros replaced.
    macros
        The text of each macro that is defined at the end.
    """

    def __init__(self, top: Path, include: Path | None, defines: Mapping[str, str]) -> None:
        self._folders = [top.parent, *([include] if include else []), *_installed_folders()]
        self.macros, self._tested, self._replaced = dict(defines), set[str](), set[str]()
        self.lines = list(self._read(top, 0))
        used = self._tested | self._replaced
        for name, value in defines.items():
            if name not in self._replaced and value.lower() in ("0", "false", "no", "off"):
                raise SettingError(
                    f"defines gives {name} the value {value}, but any value switches it on. To "
                    f"switch it off, give {name} = false, without quotes."
                )
            if name not in used:
                raise SettingError(
                    f"defines has {shown(name)}, but {top.name} and the files that it includes "
                    f"never use that name. Correct it or leave it out. "
                    + suggestion(name, sorted(used - defines.keys()))
                )

    def _read(self, path: Path, depth: int) -> Iterator[Line]:
        # For each open condition: whether it holds, and the line on which its branch began.
        conditions: list[tuple[bool, Line]] = []
        for number, text in _logical_lines(path):
            is_active = all(holds for holds, _ in conditions)
            if not text.startswith("#"):
                if is_active and (words := self._expanded(text).split()):
                    yield Line(words, path, number)
                continue
            directive, argument = re.findall(r"#\s*(\w*)\s*(.*)", text)[0]
            line = Line([f"#{directive}", *argument.split()], path, number)
            if directive in ("else", "endif"):
                if not conditions or directive == conditions[-1][1].words[0][1:]:
                    raise line.error("It belongs to no #ifdef or #ifndef in this file.")
                holds, _ = conditions.pop()
                if directive == "else":
                    conditions.append((not holds, line))
            elif not is_active:
                if directive in ("if", "ifdef", "ifndef"):
                    conditions.append((False, line))
            elif directive == "include":
                if depth >= _MAX_DEPTH:
                    raise line.error("The files include each other without end.")
                yield from self._read(self._find(argument.strip('"<>'), line), depth + 1)
            elif directive in ("ifdef", "ifndef") and len(line.words) == 2:
                self._tested.add(argument)
                conditions.append(((argument in self.macros) == (directive == "ifdef"), line))
            elif directive == "define" and argument:
                self.macros[line.words[1]] = " ".join(line.words[2:])
            elif directive == "undef" and len(line.words) == 2:
                self.macros.pop(argument, None)
            elif directive == "error":
                raise line.error("The file asks to stop here.")
            else:
                raise line.error(
                    f"GROMACS has only {_DIRECTIVES}, and a condition has one name. A comment "
                    "starts with a semicolon."
                )
        if conditions:
            raise conditions[-1][1].error("Its #endif is missing.")

    def _expanded(self, text: str, inside: tuple[str, ...] = ()) -> str:
        """Replace the macros in `text`. A macro is not replaced again `inside` its own text."""

        def replacement(match: re.Match[str]) -> str:
            name = match[0]
            if not self.macros.get(name) or name in inside:
                return name
            self._replaced.add(name)
            return self._expanded(self.macros[name], (*inside, name))

        return re.sub(r"\b[A-Za-z_]\w*", replacement, text)

    def _find(self, name: str, line: Line) -> Path:
        for folder in (line.path.parent, *self._folders):
            if (path := folder / name.replace("\\", "/")).is_file():
                return path
        raise line.error(
            "That file is not found. Give the folder that holds it as include, such as the folder "
            "share/gromacs/top of GROMACS."
        )
