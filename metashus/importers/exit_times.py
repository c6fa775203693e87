"""Reads the rescaled exit times of another program's infrequent metadynamics or OPES flooding.

They come as a list of numbers, or as one COLVAR file of PLUMED's for each run. With the keyword
ACCELERATION, PLUMED prints the mean of exp(V_bias/kT) so far in a column such as ``metad.acc``. A
row's rescaled time is its time multiplied by that.
"""

import csv
import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, shown
from metashus.base.text import PathLike, read_text
from metashus.files.plumed.tables import first_fields, read_colvar
from metashus.formula.expression import condition

#: A rescaled time may fall by this share from one row to the next, because the file rounds it.
_ROUNDING = 0.01
#: A spreadsheet's error, such as #N/A or #DIV/0!, stands for a missing time and is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_TIME = "rescaled_time"
_FLAGS = {"0": False, "0.0": False, "false": False, "1": True, "1.0": True, "true": True}
_LIST_ADVICE = "Give one rescaled time in each line, or PLUMED's COLVAR files."


@dataclass(frozen=True)
class RescaledExits:
    """The rescaled time of each run, and whether the run was `censored`: it ended with no exit.

    `simulated` is the plain time of each, or NaN. `doubts` and `notes` are for the verdict.
    """

    times: np.ndarray
    censored: np.ndarray
    simulated: np.ndarray
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def _rescaled_times(path: PathLike, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Return the rescaled time at each row of a COLVAR file."""
    names = [name for name in columns if name.endswith(".acc")]
    if len(names) != 1 or "time" not in columns:
        raise FileError(
            f"{path} needs the columns time and metad.acc, and has {', '.join(columns)}. Give one "
            "METAD the keyword ACCELERATION and PRINT its acc, or give a list of rescaled times."
        )
    times = columns["time"] * columns[names[0]]
    if not (len(times) and np.isfinite(times).all() and times[-1] > 0):
        raise FileError(f"{path} has no rows after time 0, or some lack a finite {names[0]}.")
    if (falls := np.flatnonzero(times[1:] < (1 - _ROUNDING) * times[:-1])).size:
        raise FileError(
            f"In {path}, the rescaled time falls at time {columns['time'][falls[0] + 1]:g}. The "
            "file holds several runs, or a restart without ACCELERATION_RFILE. Give each run's "
            "own file, or add up its parts and give a list of times."
        )
    return times


def _end_of_run(path: PathLike, until: str | None) -> tuple[float, float, bool]:
    """Return the rescaled and the plain time at which a run ends, and whether `until` holds."""
    columns = read_colvar(path)
    times, exits = _rescaled_times(path, columns), np.empty(0, int)
    if until is not None:
        exits = np.flatnonzero(np.broadcast_to(condition(until, columns)(columns), len(times)))
        if len(exits) and exits[0] == 0:
            raise SettingError(
                f"until={until!r} holds in the first row of {path}. Give the condition of the "
                "state that the runs go to."
            )
    last = exits[0] if len(exits) else -1
    return times[last], columns["time"][last], len(exits) > 0


def _from_colvars(paths: Sequence[PathLike], until: str | None) -> RescaledExits:
    times, simulated, is_met = map(
        np.array, zip(*(_end_of_run(p, until) for p in paths), strict=True)
    )
    notes = [
        "The times are in the unit of the files, which is ps unless PLUMED's UNITS says another."
    ]
    if until is None:
        # Runs that end at the very same time have reached the limit on their length.
        is_longest = simulated == simulated.max()
        censored = is_longest & (is_longest.sum() > 1)
        notes.append(
            "Each run is taken to end at its exit, as COMMITTOR makes it"
            + (f", except those that end at time {simulated.max():g}" if censored.any() else "")
            + ". If that is not so, give the condition of an exit as until."
        )
        return RescaledExits(times, censored, simulated, notes=tuple(notes))
    doubts = []
    if early := int(np.sum(~is_met & (simulated < simulated.max()))):
        doubts.append(
            f"{early} run(s) end early, with no row in which {until} holds. If COMMITTOR stopped "
            "them between two rows, they did exit: leave until out."
        )
    return RescaledExits(times, ~is_met, simulated, tuple(doubts), tuple(notes))


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _rows_of(path: PathLike) -> list[tuple[int, list[str]]]:
    """Return the number and the cells of each line that has any."""
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = _COMMENT.sub("", line).strip(" ")
        separator = next((sign for sign in ";\t," if sign in line), " ")
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        if any(cells := [cell.strip() for cell in cells]):
            rows.append((number, cells))
    return rows


def _named_cells(path: PathLike) -> list[tuple[int, dict[str, str]]]:
    """Return the number of each line with a time, and its cells by the names of their columns."""
    rows = _rows_of(path)
    for k, (_, cells) in enumerate(rows):
        if _TIME in (names := [re.sub(r"\W+", "_", cell.lower()) for cell in cells]):
            for number, later in rows[k + 1 :]:
                if any(later[len(names) :]) or len(later) < len(list(filter(None, names))):
                    raise FileError(f"{path}, line {number}: the cells do not match the header.")
            return [(n, dict(zip(names, later, strict=False))) for n, later in rows[k + 1 :]]
    if rows and not any(_is_number(cell) or re.match(r"[-+−#]|\.?\d", cell) for cell in rows[0][1]):
        del rows[0]  # It is a heading.
    return [(number, {_TIME: " ".join(filter(None, cells))}) for number, cells in rows]


def _from_list(path: PathLike) -> tuple[list[float], list[bool]]:
    """Return the times in a file of one column, or in a table such as `Rate.save` writes."""
    times, censored = [], []
    for number, row in _named_cells(path):
        time, flag = row.get(_TIME, ""), row.get("censored", "0").lower()
        if not _is_number(time):
            raise FileError(
                f"{path}, line {number}: {shown(time)} is not one plain number, with a point for "
                f"decimals. {_LIST_ADVICE} In a table, name the column {_TIME}."
            )
        if not 0 < float(time) < np.inf or flag not in _FLAGS:
            raise FileError(f"{path}, line {number}: give a time above 0, and 0 or 1 for censored.")
        times.append(float(time))
        censored.append(_FLAGS[flag])
    if not times:
        raise FileError(f"{path} holds no times. {_LIST_ADVICE}")
    return times, censored


def _paths_in(source: Any) -> list[PathLike] | None:
    """Return the files that `source` names, or None if it holds numbers."""
    listed = source if isinstance(source, list | tuple) else [source]
    if not (listed and all(isinstance(each, str | os.PathLike) for each in listed)):
        return None
    paths: list[PathLike] = []
    for each in listed:
        paths += [each] if os.path.exists(each) else sorted(glob.glob(os.fspath(each))) or [each]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise SettingError("A file is given twice, so its exits would count twice. Give each once.")
    return paths


def read_exits(source: Any, until: Any, censored: Any) -> RescaledExits:
    """Return the exits for these arguments of `metashus.rate`."""
    paths = _paths_in(source)
    if paths and censored is not None:
        raise SettingError("censored goes with numbers. For COLVAR files, give until in its place.")
    if paths and any(map(first_fields, paths)):
        if until is not None:
            checks.instance("until", until, str, "'d > 0.8', a condition on the files' columns")
        return _from_colvars(paths, until)
    if until is not None:
        raise SettingError("until needs a simulation or COLVAR files, and these are only times.")
    if paths:
        times, censored = map(np.concatenate, zip(*map(_from_list, paths), strict=True))
    else:
        times = checks.array("sim", source)
        if times.ndim != 1 or not times.size or (times <= 0).any():
            raise SettingError(
                f"sim={shown(source)} is no simulation, and no list of rescaled times above 0."
            )
        censored = np.zeros(len(times)) if censored is None else checks.array("censored", censored)
        if censored.shape != times.shape or not np.isin(censored, (0, 1)).all():
            raise SettingError(f"censored needs true or false for each of the {len(times)} times.")
    return RescaledExits(times, censored.astype(bool), np.full(len(times), np.nan))
