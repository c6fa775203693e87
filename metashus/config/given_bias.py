"""The bias that a table names: that of a stored run, of hills, of a grid or of an array."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, reason
from metashus.drivers.settings import digest
from metashus.estimators.recorded import analyse
from metashus.files import store
from metashus.files.plumed.grids import read_grid
from metashus.files.plumed.hills import read_hills
from metashus.results.run import Run

_FORMS = ("run", "hills", "grid", "array")


def _read_array(path: Path, expected: str | None) -> np.ndarray:
    try:
        data = path.read_bytes()
        if expected not in (None, digest(data)):
            raise FileError(f"{path} has changed since the run began. Restore it.")
        return np.asarray(np.load(io.BytesIO(data), allow_pickle=False), dtype=float)
    except (OSError, ValueError, EOFError) as error:
        raise FileError(f"Cannot read {path} as a .npy array: {reason(error)}.") from None


def read_bias(table: Any, path: Callable[[str, Any], Path]) -> Any:
    """Return what `Static` takes. ``path(key, name)`` finds a file."""
    table = checks.keys("the bias", table, [*_FORMS, "digest", "from"])
    form = checks.one_of(**{name: table.get(name) for name in _FORMS})
    if form == "hills":
        names = table[form] if isinstance(table[form], list) else [table[form]]
        return read_hills([path(form, name) for name in names])
    file = path(form, table[form])
    if form == "run":
        return Run(analyse(*store.read_run(file)))
    return read_grid(file) if form == "grid" else _read_array(file, table.get("digest"))
