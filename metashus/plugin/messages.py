"""What the action and its helper process send to each other.

A message is a text and an array of doubles, after their two lengths. The action sends a request,
and waits for the answer. A request's text is its name, and then lines of words between tabs. A
*row* is the engine's step, and the values of the arguments and the monitors at that step.

============  ==================================================  ==========================
Request       It holds                                            The answer's numbers
============  ==================================================  ==========================
``open``      the keywords, the values' names, and the units      `Session.open`
``start``     the other actions, at the first step                `Session.plan`
``rows``      the rows that the last plan asked for               `Session.plan`
``early``     the first of those rows                             (there is no answer)
``jump``      the row of a step that does not follow the last     `Session.plan`
``exchange``  nothing: the engine exchanges replicas              (always an error)
``close``     the last rows                                       `Session.plan`, unused
============  ==================================================  ==========================

An answer's text is for PLUMED's log. An answer without numbers is an error, and ends the helper.
"""

import socket
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

_LENGTHS = struct.Struct("=QQ")


@dataclass(frozen=True)
class Request:
    """A request's `name`, the words of its further `lines`, and its `numbers`."""

    name: str
    lines: list[list[str]]
    numbers: np.ndarray

    def all(self, first_word: str) -> list[list[str]]:
        """Return the other words of each line that starts with this one."""
        return [words[1:] for words in self.lines if words[0] == first_word]

    def one(self, first_word: str) -> str:
        """Return the second word of the only line that starts with this one."""
        return self.all(first_word)[0][0]


def as_list(values: Any) -> list[float]:
    """Return a list as the action reads it: its length, and then its numbers."""
    return [len(values), *values]


class Channel:
    """The helper's end of the socket. It raises `ConnectionError` if the engine is gone."""

    def __init__(self, descriptor: int) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._incoming = self._socket.makefile("rb")

    def _read(self, count: int) -> bytes:
        if len(data := self._incoming.read(count)) < count:
            raise ConnectionError
        return data

    def receive(self) -> Request:
        """Wait for the next request."""
        characters, count = _LENGTHS.unpack(self._read(_LENGTHS.size))
        name, *lines = self._read(characters).decode(errors="surrogateescape").split("\n")
        numbers = np.frombuffer(self._read(8 * count))
        return Request(name, [line.split("\t") for line in lines], numbers)

    def answer(self, text: str, parts: list[Any]) -> None:
        """Send a text, and the numbers in all of the `parts`, which are lists or flat arrays."""
        data, numbers = text.encode(errors="surrogateescape"), np.concatenate([[], *parts])
        self._socket.sendall(b"".join([_LENGTHS.pack(len(data), len(numbers)), data, numbers.data]))
