"""`Source`, which collects the Python text of a generated module for numba to compile.

The parts of a simulation, such as its potential and its CVs, each add their functions to one
`Source`. Their numerical parameters are not written into the text, but are stored in a separate
list that the code reads at run time. A changed parameter therefore needs no new compilation.
"""

import array
import functools
import hashlib
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from metashus.jit import cache, user_functions
from metashus.jit.allocation import workspace_memory

#: The most doubles that one temporary row may take from a thread's stack, which can be small.
_MAX_ON_STACK = 4096


@functools.cache
def _file_digest(path: str) -> str:
    """Return a hash of a file. It is put in the generated text, so that edits change the text."""
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()[:12]


class Source:
    """The definitions of a generated module. Text that a user wrote is never put into them.

    Attributes
    ----------
    width
        The number of lanes for which the functions are compiled.
    numbers
        The run-time parameters, which the generated functions get as their argument ``numbers``.
        They also hold the memory from `reserve`, so each thread needs its own copy.
    callbacks
        The `Callback` objects of users' functions whose C addresses are stored in `numbers`.
    geometries
        The indices in `numbers` at which a description of the periodic box starts.
    """

    def __init__(self, width: int = 1) -> None:
        self.width = width
        self._parts: list[str] = []
        self.numbers = array.array("d")
        self.callbacks: list[Any] = []
        self.geometries: list[int] = []

    def add(self, text: str) -> None:
        """Append top-level code."""
        self._parts.append(textwrap.dedent(text).strip("\n"))

    def store(self, values: Any) -> int:
        """Append `values` to `numbers`, and return the index of the first of them."""
        start = len(self.numbers)
        self.numbers.frombytes(np.asarray(values, dtype=float).tobytes())
        return start

    def reserve(self, size: int) -> str:
        """Return code for a temporary row of `size` values, with as many lanes as the row ``x``.

        A short row is on the stack, where the compiler can keep it in registers. A long row is a
        part of ``numbers``.
        """
        if size * self.width <= _MAX_ON_STACK:
            return f"scratch(x, {size})"
        return f"workspace(x, nth(numbers, {self.store(workspace_memory(size, self.width))}))"

    def use(self, function: Callable[..., Any], name: str = "") -> str:
        """Make a package or user function callable in the module, and return its name there."""
        name = name or f"f{len(self._parts)}"
        if user_functions.is_ours(function):
            digest = _file_digest(function.__code__.co_filename)
            self.add(f"from {function.__module__} import {function.__name__} as {name}  # {digest}")
        else:
            self.add(f"{name} = ADOPTED[{user_functions.adopt(function)!r}]")
        return name

    def define(self, arguments: str, body: Iterable[str], name: str = "") -> str:
        """Define an `inline` function from the lines in `body`, and return its name."""
        name = name or f"f{len(self._parts)}"
        self.add("\n    ".join([f"@inline\ndef {name}({arguments}):", *body]))
        return name

    @property
    def text(self) -> str:
        """The text of all the definitions."""
        return "\n\n".join(self._parts) + "\n"

    def load(self) -> ModuleType:
        """Import and return the generated module, reusing any cached machine code."""
        return cache.load(self.text)
