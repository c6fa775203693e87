"""Reads PLUMED's HILLS files, which list the Gaussian hills of a metadynamics run.

Each row gives one hill's time, centre, widths and height. A run with several walkers has one file
for each, and these are merged in order of time. The resulting `Hills` are used to sum the hills, to
start a run from an existing bias, and to analyse a PLUMED run.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import FileError, SettingError, shown, warn
from metashus.base.text import PathLike
from metashus.files.plumed.tables import Block, bound_value, read_blocks

#: The path of each file, with the blocks (a header and its rows) that were read from it.
Files = list[tuple[PathLike, list[Block]]]


@dataclass(frozen=True, eq=False)
class Hills:
    """The hills of one or more files, in order of time. Index it with a slice or an array.

    Attributes
    ----------
    names
        The names of the CVs.
    domains
        The bounds of each periodic CV, as the text in the file, such as ``("-pi", "pi")``.
    interval
        The limits of PLUMED's INTERVAL option, or None.
    times, heights, bias_factors
        Shape (hills,). PLUMED stores a well-tempered height multiplied by b/(b − 1), where b is the
        bias factor. A missing bias factor is 1.
    centres, covariances
        Shapes (hills, CVs) and (hills, CVs, CVs).
    stretched, multivariate
        For each hill: whether it is a stretched Gaussian, which falls to zero at its cut-off, and
        whether the file gave its widths as a matrix.
    clocks
        The time at which each hill was written, in Unix seconds, or 0 if the file does not say.
    """

    names: tuple[str, ...]
    domains: dict[str, tuple[str, str]]
    interval: tuple[float, float] | None
    times: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray
    heights: np.ndarray
    bias_factors: np.ndarray
    stretched: np.ndarray
    multivariate: np.ndarray
    clocks: np.ndarray

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Hills":
        return replace(self, **{key: array[chosen] for key, array in _arrays(self).items()})

    @checks.keywords
    def between(self, start: Any = None, stop: Any = None) -> "Hills":
        """Return the hills from the time `start` to the time `stop`, ends included."""
        chosen = np.ones(len(self), dtype=bool)
        for name, limit, sign in (("start", start, 1), ("stop", stop, -1)):
            if limit is not None:
                limit = checks.number(name, units.plain(name, limit, "time"))
                # The tolerance keeps a hill whose time differs from the limit only by rounding.
                chosen &= sign * (self.times - limit) >= -1e-12 * abs(limit)
        if len(self) and not chosen.any():
            raise SettingError(
                f"No hill lies between start={start} and stop={stop}. Their times run from "
                f"{self.times.min():g} to {self.times.max():g}."
            )
        return self[chosen]

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation of each hill along each CV, shape (hills, CVs)."""
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    def period(self, name: str) -> float:
        """Return a CV's period, or 0 if it has none."""
        low, high = (bound_value(name, text) for text in self.domains.get(name, ("0", "0")))
        return high - low


def _arrays(hills: Hills) -> dict[str, Any]:
    """Return the attributes that have one entry per hill, by name."""
    return {key: value for key, value in vars(hills).items() if isinstance(value, np.ndarray)}


def is_opes(block: Block) -> bool:
    """Tell whether a block comes from OPES and not from metadynamics.

    OPES writes the same columns, but its Gaussians estimate a probability and are not hills.
    """
    opes_keys = {"logweight", "kernel_cutoff", "compression_threshold"}
    named = block.constants.get("action", "").upper().startswith("OPES")
    return named or bool(opes_keys.intersection([*block.fields, *block.constants]))


def cv_names(block: Block) -> list[str]:
    """Return the names of the CVs: the columns that have a matching ``sigma_`` column."""
    names = [n for n in block.fields if {f"sigma_{n}", f"sigma_{n}_{n}"} & set(block.fields)]
    if not names:
        raise block.error("no column has a sigma_ column beside it, so this is not a HILLS file.")
    return names


def _hill_arrays(block: Block, names: list[str]) -> list[np.ndarray]:
    """Return one block's arrays in the order of the fields of `Hills`, with CVs as in `names`.

    The ``sigma_`` columns hold σ or, for multivariate hills, the covariance's Cholesky factor.
    """
    file_names, count = cv_names(block), len(block)
    multivariate = f"sigma_{file_names[0]}" not in block.fields
    factors = np.zeros((count, len(file_names), len(file_names)))
    for i, name in enumerate(file_names):
        for j in range(i + 1) if multivariate else [i]:
            column = f"sigma_{name}_{file_names[j]}" if multivariate else f"sigma_{name}"
            factors[:, i, j] = block.column(column)
        if (bad_rows := np.flatnonzero(factors[:, i, i] <= 0)).size:
            raise block.error(f"the width of {name} is not positive.", bad_rows[0])
    factors = factors[:, [file_names.index(name) for name in names]]
    shape = block.constants.get("kerneltype", "stretched-gaussian").lower()
    if shape not in ("gaussian", "stretched-gaussian"):
        raise block.error(f"kerneltype {shape!r} is neither gaussian nor stretched-gaussian.")
    return [
        block.column("time"),
        np.column_stack([block.column(name) for name in names]),
        factors @ factors.transpose(0, 2, 1),
        block.column("height"),
        block.column("biasf") if "biasf" in block.fields else np.ones(count),
        np.full(count, shape != "gaussian"),
        np.full(count, multivariate),
        block.column("clock") if "clock" in block.fields else np.zeros(count),
    ]


def as_paths(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """Return one path or several as a list."""
    listed = [paths] if isinstance(paths, str | os.PathLike) or not np.iterable(paths) else paths
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise SettingError(f"{shown(path)} is not a file's name. Give a path, or several.")
    return list(listed)


def read_files(paths: Sequence[PathLike]) -> Files:
    """Return the blocks of each walker's file. If there are several files, some may be empty."""
    files = [(path, read_blocks(path, may_be_empty=len(paths) > 1)) for path in paths]
    if not any(blocks for _, blocks in files):
        raise FileError(f"{paths[0]} and the other files are empty: they hold no hill yet.")
    return files


def headers_of(files: Files) -> list[Block]:
    """Return the blocks of all the files."""
    return [block for _, blocks in files for block in blocks]


def hills_by_file(files: Files) -> list[Hills]:
    """Return the hills of each file, in the order in which they were written.

    All files must have the same CVs and periods. A file with no hills is left out, with a warning.
    """
    headers = headers_of(files)
    # A header with no rows may still be incomplete, so the first header with rows is preferred.
    first = next((block for block in headers if len(block)), headers[0])
    names = cv_names(first)
    domains, interval = first.domains(names), None
    if "lower_int" in first.constants and len(names) == 1:
        interval = (first.constant("lower_int"), first.constant("upper_int"))
    tables: list[list[np.ndarray]] = []
    for path, blocks in files:
        blocks = [block for block in blocks if len(block)]
        if not blocks and len(first):
            warn(f"{path} holds no hill yet, and is left out.")
            continue
        blocks = blocks or [first]  # If no file has a hill, each gives an empty `Hills`.
        for block in blocks:
            if sorted(cv_names(block)) != sorted(names):
                raise block.error(
                    f"the CVs are {cv_names(block)}, but were {names} at first. Hills on different "
                    "CVs, as from PBMETAD or bias exchange, do not add up to one bias. Sum each "
                    "file by itself, with metashus sum-hills. metashus analyze reads PBMETAD."
                )
            if block.domains(names) != domains:
                raise block.error("the CVs' periods differ from those of the first header.")
        parts = [_hill_arrays(block, names) for block in blocks]
        table = [np.concatenate(column) for column in zip(*parts, strict=True)]
        if len(table[0]) and any(all(map(np.array_equal, table, t)) for t in tables):
            raise FileError(f"{path} repeats the hills of an earlier file. Give each file once.")
        tables.append(table)
    return [Hills(tuple(names), first.spelt_domains(names), interval, *table) for table in tables]


def joined(parts: Sequence[Hills]) -> Hills:
    """Concatenate several `Hills`, without sorting them."""
    keys = _arrays(parts[0])
    arrays: dict[str, Any] = {key: np.concatenate([vars(p)[key] for p in parts]) for key in keys}
    return replace(parts[0], **arrays)


def merged(parts: Sequence[Hills]) -> Hills:
    """Merge several walkers' hills in order of time.

    A restart may set the time back within a file. Each walker's own order is kept even then.
    """
    order = np.argsort(np.hstack([np.maximum.accumulate(p.times) for p in parts]), kind="stable")
    return joined(parts)[order]


def read_hills(paths: PathLike | Sequence[PathLike]) -> Hills:
    """Read a HILLS file, or several walkers' files merged in order of time."""
    if not (paths := as_paths(paths)):
        raise SettingError("No HILLS file was given. Give at least one.")
    files = read_files(paths)
    if opes_blocks := [block for block in headers_of(files) if is_opes(block)]:
        raise opes_blocks[0].error(
            "this file holds OPES's Gaussians, not hills, and their sum is no free energy. Give it "
            "to metashus analyze or ms.load_plumed, or read the run's COLVAR with ms.read_colvar."
        )
    return merged(hills_by_file(files))
