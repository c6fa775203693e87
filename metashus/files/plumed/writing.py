"""Formats a run's data as the text of PLUMED's COLVAR, HILLS and grid files.

With these files, PLUMED's tools can read a run that metashus made. COLVAR and HILLS grow during a
run. Grid files hold free energies and sums of hills.
"""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.base.grid import Axis, Grid
from metashus.record.description import Description
from metashus.record.samples import Samples

#: Matches the C format of one floating-point number, such as ``%14.9f``.
_NUMBER_FORMAT = re.compile(r"%[-+ #0]*\d{0,2}(\.\d{1,2})?l?[eEfgG]")
#: These column names have a meaning of their own, so a CV must not use them.
_RESERVED = ("height", "biasf", "clock", "walker", "projection", "error", "logweight")
#: PLUMED's format for the numbers of a grid. It has nine decimals, so a column that spans less than
#: `_SMALL_SPAN` would keep fewer than six digits.
_GRID_FORMAT, _SMALL_SPAN = "%14.9f", 1e-3


def field_names(grid: Grid, others: Iterable[str] = ()) -> list[str]:
    """Return the names of the CVs and then of `others`, as distinct column names for PLUMED.

    Each name becomes one word. Parts that PLUMED would interpret, such as ``sigma_`` and
    ``.bias``, are changed.
    """
    names: list[str] = []
    for name in (*grid.names, *others):
        name = re.sub(r"[^A-Za-z0-9_.@-]", "_", name).replace("time", "Time")
        name = re.sub(r"(sigma|min|max|der)_", r"\1-", name)
        name = re.sub(r"\.(r?bias|rct|free)$", r"_\1", name)
        while name in (*names, *_RESERVED):
            name += "_"
        names.append(name)
    return names


def bound_text(value: float) -> str:
    """Return a bound as a PLUMED input spells it, such as "pi". PLUMED compares bounds as text."""
    named = {math.pi: "pi", -math.pi: "-pi", 2 * math.pi: "2pi"}
    return named.get(value, repr(float(value)).removesuffix(".0"))


def header(fields: Sequence[str], constants: Sequence[tuple[str, str]]) -> str:
    """Return the FIELDS line that names a table's columns, and a SET line for each constant."""
    set_lines = "".join(f"#! SET {key} {value}\n" for key, value in constants)
    return f"#! FIELDS {' '.join(fields)}\n{set_lines}"


def domains(description: Description, monitors: Sequence[str] = ()) -> list[tuple[str, str]]:
    """Return the ``min_`` and ``max_`` constants of the periodic CVs and periodic `monitors`."""
    grid, bounds = description.bias.grid, description.domains
    return [
        (f"{end}_{field}", bound_text(value))
        for name, field in zip([*grid.names, *monitors], field_names(grid, monitors), strict=True)
        if name in bounds
        for end, value in zip(("min", "max"), bounds[name], strict=True)
    ]


def deposit_fields(grid: Grid) -> list[str]:
    """Return the first columns of a HILLS, KERNELS or STATE file, which describe a Gaussian."""
    names = field_names(grid)
    return ["time", *names, *(f"sigma_{name}" for name in names), "height"]


def rows_text(row_format: str, columns: Sequence[np.ndarray]) -> str:
    """Return the `columns` as text. `row_format` is the % format of one line.

    Formatting holds Python's global interpreter lock. It is done 200 rows at a time, so that the
    simulation's thread never waits long for the lock.
    """
    table = np.column_stack(columns)
    pieces = (table[start : start + 200] for start in range(0, len(table), 200))
    return "".join((row_format * len(piece)) % tuple(piece.ravel().tolist()) for piece in pieces)


class ColvarFormat:
    """The COLVAR file, which has one row for each frame and walker.

    The columns are the time, the CVs, the monitors, V_bias, c(t), V_bias − c(t) and, if there are
    several walkers, the walker's number.
    """

    def __init__(self, description: Description) -> None:
        self._description = description

    def header(self) -> str:
        """Return the header."""
        monitors = list(self._description.monitored)
        names = field_names(self._description.bias.grid, monitors)
        fields = ["time", *names, "metad.bias", "metad.rct", "metad.rbias"]
        if self._description.walkers > 1:
            fields.append("walker")
        return header(fields, domains(self._description, monitors))

    def rows(self, frames: Samples) -> str:
        """Return the rows of some frames."""
        bias, offset = frames.bias_column("bias"), frames.bias_column("offset")
        columns = [frames.times, *frames.values([*frames.cvs, *self._description.monitored]).T]
        columns += [bias, offset, bias - offset]
        if self._description.walkers > 1:
            columns.append(frames.walker)
        return rows_text(" %.14g" + " %.10g" * (len(columns) - 1) + "\n", columns)


def length_up_to(path: Path, time: float) -> int:
    """Return the bytes that the header of a COLVAR file and its rows up to a `time` take."""
    with open(path, "rb") as file:
        rows = itertools.takewhile(lambda x: x[:1] == b"#" or float(x.split()[0]) <= time, file)
        return sum(map(len, rows))


class HillsFormat:
    """The HILLS file, which has one row for each hill and for each of its mirror images.

    As in PLUMED, heights are stored multiplied by b/(b − 1) = 1/a, where b is the bias factor.
    """

    def __init__(self, description: Description) -> None:
        self._description = description

    def header(self) -> str:
        """Return the header."""
        fields = [*deposit_fields(self._description.bias.grid), "biasf"]
        shape = [("multivariate", "false"), ("kerneltype", "stretched-gaussian")]
        return header(fields, shape + domains(self._description))

    def rows(self, hills: np.ndarray) -> str:
        """Return the lines for `hills`, whose columns are the step, the centre and the height."""
        a, sigmas = self._description.bias.a, self._description.bias.sigmas or ()
        bias_factor = 1 / (1 - a) if a < 1 else -1  # PLUMED writes −1 if there is no tempering.
        widths = "".join(f" {sigma!r}" for sigma in sigmas)
        row_format = " %.14g" * (1 + len(sigmas)) + f"{widths} %.14g {bias_factor:.14g}\n"
        times = self._description.clock.time(hills[:, 0])
        return rows_text(row_format, [times, hills[:, 1:-1], hills[:, -1] / a])


def _column_format(fmt: str, values: np.ndarray) -> str:
    """Return `fmt`, unless it is the default and would round a column of small `values` away."""
    finite = values[np.isfinite(values)]
    span = (np.ptp(finite) or abs(finite[0])) if finite.size else 0
    return "%22.14e" if fmt == _GRID_FORMAT and 0 < span < _SMALL_SPAN else fmt.replace("l", "")


def grid_text(
    axes: Sequence[Axis],
    names: Sequence[str],
    columns: dict[str, np.ndarray],
    fmt: str = _GRID_FORMAT,
    bounds: Sequence[tuple[str, str]] | None = None,
) -> str:
    """Return the text of a PLUMED grid file, in which the first CV varies fastest.

    `columns` holds arrays of the grid's shape, by name. `bounds` optionally gives the exact text of
    each axis's bounds. PLUMED's grids hold values at points, so bins are written as their centres.
    Uneven strata are no grid for PLUMED. They get the same rows, but no constants in the header.
    """
    if not _NUMBER_FORMAT.fullmatch(fmt):
        raise SettingError(f"fmt={shown(fmt)} is not the format of one number, such as '%14.9f'.")
    constants = []
    for k, (name, axis) in enumerate(zip(names, axes, strict=True)):
        if not all(each.is_uniform for each in axes):
            break
        low, high = axis.low, axis.high
        if not axis.nodes:
            low, high = axis.first, high + axis.spacing * (0.5 if axis.periodic else -0.5)
        low_text, high_text = bounds[k] if bounds else (bound_text(low), bound_text(high))
        constants += [(f"min_{name}", low_text), (f"max_{name}", high_text)]
        constants.append((f"nbins_{name}", f" {axis.size}"))
        constants.append((f"periodic_{name}", str(axis.periodic).lower()))
    indices = np.indices([axis.size for axis in axes]).reshape(len(axes), -1, order="F")
    table = [axis.points[index] for axis, index in zip(axes, indices, strict=True)]
    table += [values.ravel(order="F") for values in columns.values()]
    row_format = "".join(f" {_column_format(fmt, values)}" for values in table) + "\n"
    lines = rows_text(row_format, table).splitlines(keepends=True)
    # Empty lines divide the rows into blocks, as in PLUMED's own files.
    if len(axes) > 1 and constants:
        for i in np.flatnonzero(indices[-2] == 0)[1:]:
            lines[i] = "\n" + lines[i]
    return header([*names, *columns], constants) + "".join(lines)
