"""Reads the files of the Colvars module (Fiorin, Klein and Hénin, 2013).

``NAME.hills.traj`` lists the hills, and ``NAME.colvars.traj`` has the CVs and the energies over
time. The trajectory's columns are renamed as PLUMED would name them, so that the other importers
need not know the difference. `files` calls these readers, and `colvars_hills` completes the hills.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from metashus.base.errors import FileError, warn
from metashus.base.text import PathLike, read_text
from metashus.files.plumed.rows import read_rows
from metashus.files.plumed.tables import MAX_LINE, Block, first_fields
from metashus.importers.tracks import Track, as_track, distinct, split_interleaved

_HEADER = re.compile(r"^#[^\S\n]*step\b(.*)\n?", re.MULTILINE)
_ROW = re.compile(r"^[^\S\n]*[^#\s].*", re.MULTILINE)
_NO_BRACKETS = str.maketrans("(,)", "   ")


def is_of_colvars(path: PathLike) -> bool:
    """Tell whether a file comes from Colvars: it has such a name, and no PLUMED header."""
    return bool(re.search(r"(colvars|hills)\.traj", Path(path).name)) and not first_fields(path)


def is_named_by_colvars(path: PathLike) -> bool:
    """Tell whether a file comes from Colvars, which writes those of OPES in PLUMED's format."""
    is_of_opes = re.search(r"\.colvars\..*\.(kernels\.dat|misc\.traj)", Path(path).name)
    return bool(is_of_opes) or is_of_colvars(path)


def lists_hills(path: PathLike) -> bool:
    """Tell whether a Colvars file lists hills, and is not a trajectory."""
    return "hills.traj" in Path(path).name


def read_hills_table(path: PathLike) -> np.ndarray:
    """Return one row for each hill: the step, each CV's centre, each CV's width, and the height."""
    text = read_text(path, line_limit=MAX_LINE)
    if not (first := _ROW.search(text)):
        raise FileError(f"{path} holds no row yet. Try again later.")
    width = len(first[0].split())
    if "(" in first[0] or width % 2 or width < 4 or _HEADER.match(text):
        raise FileError(
            f"{path} does not list hills on scalar CVs. A row of those has the step, the centres, "
            "the widths and the weight."
        )
    lines, rows = read_rows(path, text, 1, width)
    is_valid = np.isfinite(rows).all(axis=1) & (rows[:, width // 2 :] > 0).all(axis=1)
    if not is_valid.all():
        line = lines[~is_valid][0]
        raise FileError(f"{path}, line {line}: a hill needs a positive, finite width and weight.")
    return rows


def _fields(path: PathLike, line: int, labels: list[str], row: str) -> list[str]:
    """Return a column name for each number in `row`, from the header's `labels`.

    The step becomes ``time``, an energy ``E_x`` becomes ``x.bias``, and a vector ``v`` becomes
    ``v_1``, ``v_2`` and so on.
    """
    values, fields = re.findall(r"\([^)]*\)|\S+", row)[1:], ["time"]
    if len(values) != len(labels):
        raise FileError(f"{path}, line {line}: {len(labels)} labels for {len(values)} values.")
    for label, value in zip(labels, values, strict=True):
        name = f"{label[2:]}.bias" if label.startswith("E_") else label
        parts = range(1, value.count(",") + 2)
        fields += [f"{name}_{k}" for k in parts] if value.startswith("(") else [name]
    return fields


def _blocks(path: PathLike) -> list[Block]:
    """Return a block for each header of a trajectory that has a complete row under it."""
    before, *sections = _HEADER.split(read_text(path, line_limit=MAX_LINE))
    if _ROW.search(before):
        raise FileError(f"{path} does not start with '# step', as a trajectory of Colvars does.")
    blocks, line = [], before.count("\n") + 1
    for labels, text in zip(sections[::2], sections[1::2], strict=True):
        if (row := _ROW.search(text)) and row.end() < len(text):
            block = Block(path, line, _fields(path, line, labels.split(), row[0]))
            numbers = text.translate(_NO_BRACKETS)
            block.lines, block.values = read_rows(path, numbers, line + 1, len(block.fields))
            blocks.append(block)
        line += text.count("\n") + 1
    if not blocks:
        warn(f"{path} holds no row yet, and is left out.")
    return blocks


def read_trajectories(paths: Sequence[PathLike]) -> list[Track]:
    """Return one track for each walker in some ``.colvars.traj`` files. Times are in steps."""
    tracks = [as_track(blocks) for path in paths if (blocks := _blocks(path))]
    return [walker for track in distinct(tracks) for walker in split_interleaved(track)]
