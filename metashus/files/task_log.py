"""Stores the result of each finished task of a comparison, so that a killed one can go on.

A task is a batch of replicas of one simulation. Its file is named by a hash of all that determines
its result, so a result is never reused for other settings. No file is a pickle.
"""

import contextlib
import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.text import replacing
from metashus.base.version import VERSION
from metashus.bias.record import Record

#: The subfolder for the files. It is removed when the comparison has been saved.
FOLDER = "unfinished"
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)


class TaskLog:
    """The finished tasks in `folder`. `shared` holds the arguments that apply to all of them.

    Attributes
    ----------
    reused
        The number of results that `get` has found.
    """

    def __init__(self, folder: Path, shared: Any) -> None:
        self._folder, self._shared, self.reused = folder / FOLDER, shared, 0
        self._paths: set[Path] = set()

    def path_of(self, task: Any) -> Path:
        """Return the file for a task, which is described by values that JSON can store."""
        text = json.dumps([VERSION, self._shared, task], sort_keys=True)
        self._paths.add(
            path := self._folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.npz"
        )
        return path

    def put(self, path: Path, result: Any, seed: int) -> None:
        """Store nested lists of numbers, arrays and records, from a simulation with this `seed`."""
        arrays: list[Any] = []

        def encode(value: Any) -> Any:
            if isinstance(value, Record):
                return {"record": vars(value)}
            arrays.append(value)
            return {"array": f"arr_{len(arrays) - 1}"}

        text = json.dumps(result, default=encode)
        with replacing(path) as scratch:
            np.savez(scratch, *arrays, result=text, seed=str(seed))

    def get(self, path: Path) -> Any:
        """Return a stored result, or None if its file is missing or damaged."""

        def decode(table: dict[str, Any]) -> Any:
            if "array" in table:
                return members[table["array"]][()]
            return Record(**table["record"]) if "record" in table else table

        with contextlib.suppress(*_DAMAGE), open(path, "rb") as file, np.load(file) as members:
            result = json.loads(members["result"].item(), object_hook=decode)
            self.reused += 1
            return result
        return None

    def remove(self) -> None:
        """Remove the files of this comparison's tasks. Those of any other comparison stay."""
        with contextlib.suppress(OSError):
            for path in self._paths:
                for each in (path, *self._folder.glob(f".{path.stem}.*")):
                    each.unlink(missing_ok=True)
            self._folder.rmdir()


def logged_seed(folder: Path) -> int | None:
    """Return the seed of the task that finished last in `folder`, if there is one."""
    paths = sorted((folder / FOLDER).glob("[!.]*.npz"), key=lambda path: -path.stat().st_mtime)
    for path in paths:
        with contextlib.suppress(*_DAMAGE), open(path, "rb") as file, np.load(file) as members:
            return int(members["seed"].item())
    return None
