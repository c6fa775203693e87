"""Gives each copy of an ASE calculator a folder of its own.

Many calculators write files with fixed names in their ``directory``, and read the results back. The
replicas on an executor each get a copy of the calculator, and would read each other's results.
"""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from typing import Any

#: How deep to look for calculators in a calculator. ASE's SumCalculator holds them at depth 3.
_DEPTH = 4


def _calculators_in(holder: Any, depth: int = _DEPTH) -> Iterator[Any]:
    """Yield each calculator that has a directory, including those that another one wraps."""
    if isinstance(holder, list | tuple):
        parts = list(holder)
    elif hasattr(holder, "get_potential_energy") or hasattr(holder, "calcs"):
        parts = list(getattr(holder, "__dict__", {}).values())
        if isinstance(getattr(holder, "directory", None), str | os.PathLike):
            yield holder
    else:
        return
    for part in parts if depth else ():
        yield from _calculators_in(part, depth - 1)


class CalculatorFolders:
    """Moves a calculator to a new folder inside its ``directory``, if this object is a copy."""

    def __init__(self, is_copy: bool = False) -> None:
        self._needs_folders, self._moves = is_copy, 0
        self._moved: list[tuple[Any, Any, str]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return CalculatorFolders, (True,)

    def before_calculation(self, calculator: Any, atoms_moved: bool) -> None:
        """Call this before each use of the calculator."""
        if self._needs_folders:
            self._needs_folders = False
            for each in {id(found): found for found in _calculators_in(calculator)}.values():
                self._move(each)
        self._moves += atoms_moved
        if self._moves > 1:  # One result has been computed that no cache could give.
            self._remove_unused()

    def _move(self, calculator: Any) -> None:
        directory = calculator.directory
        # If the directory cannot be written, the calculator writes nothing there either.
        with contextlib.suppress(OSError):
            os.makedirs(directory, exist_ok=True)
            folder = tempfile.mkdtemp(prefix="replica-", dir=directory)
            os.utime(folder, (0, 0))  # Any file that is made there changes this time.
            calculator.directory = type(directory)(folder)
            self._moved.append((calculator, directory, folder))

    def _remove_unused(self) -> None:
        """Move back the calculators that work without files, so that they leave no folders."""
        while self._moved:
            calculator, directory, folder = self._moved.pop()
            with contextlib.suppress(OSError):
                if os.stat(folder).st_mtime == 0:
                    os.rmdir(folder)
                    calculator.directory = directory
