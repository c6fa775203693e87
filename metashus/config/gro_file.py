"""Reads GROMACS's coordinate format, .gro, with any number of decimals.

A frame has a title, the number of atoms, one line for each atom, and the box. An atom's line has
its residue's number and name, its own name and number in five columns each, and then its position
and perhaps its velocity. The distance between the decimal points gives the width of those fields.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from metashus.base.errors import SettingError, shown, warn
from metashus.base.text import read_text


class GroFile(NamedTuple):
    """The first frame of a file, in nm and ps. `residues` has each atom's residue number."""

    names: list[str]
    residues: list[str]
    positions: np.ndarray
    velocities: np.ndarray | None
    box: np.ndarray | None


def _numbers(line: str, width: int) -> list[float]:
    """Return the three or six numbers of an atom. Raise ValueError if they are out of place."""
    fields = [line[k : k + width] for k in range(20, len(line), width)]
    if len(fields) not in (3, 6) or any(len(f) < width or f.count(".") != 1 for f in fields):
        raise ValueError(line)
    return [float(field) for field in fields]


def _box(line: str, where: str) -> np.ndarray | None:
    try:
        numbers = np.array(line.split(), dtype=float)
        if len(numbers) not in (3, 9) or not np.isfinite(numbers).all():
            raise ValueError(line)
    except ValueError:
        raise SettingError(
            f"{where}, must be the box, with three or nine numbers, and is {shown(line)}. Check "
            "the number of atoms on line 2."
        ) from None
    # The file has the diagonal first, and then the other elements row by row.
    box = np.pad(numbers, (0, 9 - len(numbers)))[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3)
    return box if box.any() else None


def read_gro(path: Path) -> GroFile:
    """Read the first frame of a .gro file."""
    lines = [line.rstrip() for line in read_text(path).rstrip().split("\n")]
    count = "".join(lines[1:2]).strip()
    if not (count.isdecimal() and len(count) < 12 and (atoms := int(count))):
        raise SettingError(
            f"{path}, line 2, must be the number of atoms, after one line with a title. It is "
            f"{shown(count)}."
        )
    if len(lines) < atoms + 3:
        raise SettingError(
            f"{path} has {len(lines):,} lines, but a title, a count, {atoms:,} atoms and the box "
            f"need {atoms + 3:,}. Atoms or the box line are missing: the file is cut short, or the "
            "count on line 2 is wrong."
        )
    point = lines[2].find(".", 20)
    width, rows = max(lines[2].find(".", point + 1) - point, 1), []
    residues, atom_lines = [], lines[2 : atoms + 2]
    for number, line in enumerate(atom_lines, 3):
        try:
            residues.append(str(int(line[:5])))
            rows.append(_numbers(line, width))
        except ValueError:
            raise SettingError(
                f"{path}, line {number}, is not an atom of a .gro file: {shown(line)}. The format "
                "has fixed columns, so keep all of its spaces, and the same decimals on each line."
            ) from None
    box = _box(lines[atoms + 2], f"{path}, line {atoms + 3}")
    if len(lines) > atoms + 3:
        warn(f"{path} goes on after line {atoms + 3:,}. Only its first frame is used.")
    # Tools that add molecules give them no velocity, or zero. The run then draws new ones for all.
    velocities = np.array([row[3:] for row in rows]) if min(map(len, rows)) == 6 else None
    return GroFile(
        [line[10:15].strip() for line in atom_lines],
        residues,
        np.array([row[:3] for row in rows]),
        velocities if velocities is not None and velocities.any() else None,
        box,
    )
