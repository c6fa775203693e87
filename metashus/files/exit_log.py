"""Stores the finished replicas of a rate calculation, so that it can be resumed.

``metashus.rate`` runs many replicas, each until it exits from the starting basin. This is called a
search for exits. Each result is saved in ``exits.json``, and a later search with the same settings
runs only the replicas that are missing.
"""

import json
import math
import threading
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.changes import first_change
from metashus.base.errors import FileError
from metashus.base.text import stored_json, write_stored_json

FILE, _VERSION = "exits.json", 1
_FIX = "Restore it from a copy, or choose another folder"


class ExitLog:
    """The log of exits in `folder`. An existing log is loaded, and must have the same settings.

    `search` holds every setting that affects when a replica exits, as values that JSON can store.
    Only its ``max_steps`` may have grown. The replicas that the old limit stopped then run again.

    Attributes
    ----------
    done
        The results of each finished replica, by the replica's number. The first is the step of its
        exit, or minus its last step if it had not exited.
    """

    def __init__(self, folder: Path, search: dict[str, Any]) -> None:
        self._path, self._lock = folder / FILE, threading.Lock()
        # Passing the settings through JSON makes them comparable with the stored ones.
        self._search = json.loads(json.dumps(search))
        self.done: dict[int, list[float]] = {}
        if not self._path.exists():
            return
        with stored_json(self._path, _VERSION, _FIX) as table:
            stored = dict(table["search"])
            self.done = {int(k): [*map(float, numbers)] for k, numbers in table["done"].items()}
        if (stored.get("max_steps") or math.inf) < (self._search.get("max_steps") or math.inf):
            stored["max_steps"] = self._search["max_steps"]
            self.done = {k: numbers for k, numbers in self.done.items() if numbers[0] > 0}
        for key in sorted({*stored, *self._search}):
            if change := first_change(stored.get(key), self._search.get(key), key):
                advice = f"Give seed={stored.get(key)}" if key == "seed" else "Restore that setting"
                raise FileError(
                    f"The exits in {self._path} come from a search that differs in {key}: "
                    f"{change}. {advice}, or choose another folder."
                )

    def add(self, replicas: range, numbers: np.ndarray) -> None:
        """Save the results of `replicas`. `numbers` has one column for each. It is thread-safe."""
        with self._lock:
            self.done |= dict(zip(replicas, numbers.T.tolist(), strict=True))
            table = {"format_version": _VERSION, "search": self._search, "done": self.done}
            write_stored_json(self._path, table)


def logged_seed(folder: Path) -> int | None:
    """Return the seed of the search in `folder`, if there is one."""
    if not (folder / FILE).exists():
        return None
    with stored_json(folder / FILE, _VERSION, _FIX) as table:
        return int(table["search"]["seed"])
