"""The text of a generated module, kept apart from the numbers that it reads at run time."""

import functools
import hashlib
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from metashus.jit import cache, user_functions


@functools.cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()[:12]


class Source:
    """Collects definitions. No text that a user wrote is ever put in one.

    Attributes
    ----------
    numbers
        What the generated functions read from their argument ``numbers``.
    callbacks
        The compiled or wrapped Python functions whose addresses are among the numbers.
    geometries
        Where each description of the periodic box starts among the numbers.
    """

    def __init__(self) -> None:
        self._parts: list[str] = []
        self.numbers: list[float] = []
        self.callbacks: list[Any] = []
        self.geometries: list[int] = []

    def add(self, text: str) -> None:
        """Append top-level code."""
        self._parts.append(textwrap.dedent(text).strip("\n"))

    def store(self, values: Any) -> int:
        """Append run-time numbers, and return the index of the first."""
        start = len(self.numbers)
        self.numbers.extend(np.ravel(values).astype(float).tolist())
        return start

    def use(self, function: Callable[..., Any], name: str = "") -> str:
        """Take in a compiled function, the package's or a user's. Return its name in the module."""
        name = name or f"f{len(self._parts)}"
        if user_functions.is_ours(function):
            digest = _digest(function.__code__.co_filename)
            self.add(f"from {function.__module__} import {function.__name__} as {name}  # {digest}")
        else:
            self.add(f"{name} = ADOPTED[{user_functions.adopt(function)!r}]")
        return name

    def define(self, arguments: str, body: Iterable[str], name: str = "") -> str:
        """Define an inlined function, and return its name."""
        name = name or f"f{len(self._parts)}"
        self.add("\n    ".join([f"@inline\ndef {name}({arguments}):", *body]))
        return name

    @property
    def text(self) -> str:
        """The module's definitions."""
        return "\n\n".join(self._parts) + "\n"

    def load(self) -> ModuleType:
        """Return the module, from the cache if it is there."""
        return cache.load(self.text)
