"""Reads a bias from the file that a table names, as in ``{ hills = "HILLS" }``.

Such a table is the value of ``initial_bias``, or of ``bias`` in a static method. The file may be a
stored run, PLUMED's hills, a PLUMED grid or a NumPy array. `parts.Builder` calls `read_bias`.
"""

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


def read_array(path: Path, expected_digest: str | None, dtype: Any = float) -> np.ndarray:
    """Read a .npy file. If a stored run recorded its digest, check that it has not changed."""
    try:
        data = path.read_bytes()
        if expected_digest not in (None, digest(data)):
            raise FileError(f"{path} has changed since the run began. Restore it.")
        return np.asarray(np.load(io.BytesIO(data), allow_pickle=False), dtype=dtype)
    except (OSError, ValueError, EOFError) as error:
        raise FileError(f"Cannot read {path} as a .npy array: {reason(error)}.") from None


def read_bias(table: Any, path: Callable[[str, Any], Path]) -> Any:
    """Return the bias that `table` names, in a form that `Static` accepts.

    ``path(key, name)`` returns the full path of a file. The keys ``digest`` and ``from`` are
    written by stored runs: they hold the array's checksum and a note on its origin.
    """
    table = checks.keys("the bias", table, [*_FORMS, "digest", "from"])
    form = checks.one_of(**{name: table.get(name) for name in _FORMS})
    if form == "hills":
        names = table[form] if isinstance(table[form], list) else [table[form]]
        return read_hills([path(form, name) for name in names])
    file = path(form, table[form])
    if form == "run":
        return Run(analyse(*store.read_run(file)))
    return read_grid(file) if form == "grid" else read_array(file, table.get("digest"))
