"""Keeps a report, a table or a picture from being saved over the files that a run produced.

Every file is written through `metashus.base.text.replacing`, which calls `refuse_if_protected`.
"""

import contextlib
from fnmatch import fnmatchcase
from pathlib import Path

from metashus.base.errors import FileError

#: The files that hold the results of many runs.
_COLLECTIONS = ("comparison.json", "exits.json", "points.json")
#: The files that `metashus.files.store` keeps beside a ``run.json``. The free energy is not among
#: them, because it can be computed again from the others.
_RUN_FILES = (
    *("run.json", "checkpoint*.npz", "frames.bin", "colvar", "hills", "kernels", "state"),
    *("given-bias.npy", "params-*.npy", "openmm-*.xml", "openmm-*.json"),
)
#: The start of each file that PLUMED writes during a run, whatever the file is called.
_TIME_SERIES = b"#! FIELDS time "


def _is_time_series(path: Path) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with open(path, "rb") as file:
                return file.read(len(_TIME_SERIES)) == _TIME_SERIES
    return False


def refuse_if_protected(path: Path) -> None:
    """Raise an error if writing to `path` would replace what a simulation has stored."""
    name = path.name.lower()  # Some file systems ignore the case of a name.
    is_run_file = any(fnmatchcase(name, pattern) for pattern in _RUN_FILES)
    if (
        (is_run_file and (path.parent / "run.json").exists())
        or (name in _COLLECTIONS and path.exists())
        or _is_time_series(path)
    ):
        raise FileError(
            f"{path} belongs to a stored run, so it is not replaced. Give another name."
        )
