"""Writing PLUMED's COLVAR, HILLS and grid files."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.base.grid import Axis, Grid
from metashus.record.description import Description
from metashus.record.samples import Samples

_NUMBER_FORMAT = re.compile(r"%[-+ #0]*\d{0,2}(\.\d{1,2})?l?[eEfgG]")
_RESERVED = ("height", "biasf", "clock", "walker", "projection", "error")


def field_names(grid: Grid, others: Iterable[str] = ()) -> list[str]:
    """Return the CVs' names, then `others`, for PLUMED: one word, with none of its markers."""
    names: list[str] = []
    for name in (*grid.names, *others):
        name = re.sub(r"[^A-Za-z0-9_.@-]", "_", name).replace("time", "Time")
        name = re.sub(r"(sigma|min|max|der)_", r"\1-", name)
        while name in (*names, *_RESERVED):
            name += "_"
        names.append(name)
    return names


def bound_text(value: float) -> str:
    """Return a bound as PLUMED's inputs spell it. PLUMED compares domains as text."""
    named = {math.pi: "pi", -math.pi: "-pi", 2 * math.pi: "2pi"}
    return named.get(value, repr(float(value)).removesuffix(".0"))


def header(fields: Sequence[str], constants: Sequence[tuple[str, str]]) -> str:
    """Return the lines that name a table's columns and constants."""
    lines = [
        "#! FIELDS " + " ".join(fields),
        *(f"#! SET {key} {value}" for key, value in constants),
    ]
    return "\n".join(lines) + "\n"


def domains(grid: Grid) -> list[tuple[str, str]]:
    """Return the constants that mark the periodic CVs."""
    return [
        (f"{end}_{name}", bound_text(value))
        for name, axis in zip(field_names(grid), grid.axes, strict=True)
        for end, value in (("min", axis.low), ("max", axis.high))
        if axis.periodic
    ]


def rows_text(row: str, columns: Sequence[np.ndarray]) -> str:
    """Format in pieces, between which another thread can take the interpreter's lock."""
    table = np.column_stack(columns)
    pieces = (table[start : start + 200] for start in range(0, len(table), 200))
    return "".join(row * len(piece) % tuple(piece.ravel().tolist()) for piece in pieces)


class ColvarFormat:
    """A row per frame and walker: time, the CVs, the monitors, V_bias, c(t) and V_bias − c."""

    def __init__(self, description: Description) -> None:
        self._description = description

    def header(self) -> str:
        """Return the header."""
        grid, walker = self._description.bias.grid, ["walker"] * (self._description.walkers > 1)
        periods = self._description.monitored
        names, constants = field_names(grid, periods), domains(grid)
        for name, period in zip(names[len(grid.axes) :], periods.values(), strict=True):
            for end, sign in (("min", -1), ("max", 1)) if period else ():
                constants.append((f"{end}_{name}", bound_text(sign * period / 2)))
        return header(
            ["time", *names, "metad.bias", "metad.rct", "metad.rbias", *walker], constants
        )

    def rows(self, frames: Samples) -> str:
        """Return the rows of some frames."""
        bias, offset = frames.bias_column("bias"), frames.bias_column("offset")
        columns = [frames.times, *frames.values([*frames.cvs, *self._description.monitored]).T]
        columns += [bias, offset, bias - offset]
        columns += [frames.walker] * (self._description.walkers > 1)
        return rows_text(" %.14g" + " %.10g" * (len(columns) - 1) + "\n", columns)


class HillsFormat:
    """One row per hill and mirror image. Heights are stored times b/(b − 1), as PLUMED does."""

    def __init__(self, description: Description) -> None:
        self._description = description

    def header(self) -> str:
        """Return the header."""
        names = field_names(self._description.bias.grid)
        fields = ["time", *names, *(f"sigma_{name}" for name in names), "height", "biasf"]
        kind = [("multivariate", "false"), ("kerneltype", "stretched-gaussian")]
        return header(fields, kind + domains(self._description.bias.grid))

    def rows(self, hills: np.ndarray) -> str:
        """Return the rows of hills given as (step, centre, height)."""
        description, sigmas = self._description, self._description.bias.sigmas or ()
        row = " %.14g" + " %.14g" * len(sigmas) + "".join(f" {sigma!r}" for sigma in sigmas)
        factor = (
            1 / (1 - description.bias.a) if description.bias.a < 1 else -1
        )  # PLUMED's mark for none.
        row += f" %.14g {factor:.14g}\n"
        return rows_text(
            row, [hills[:, 0] * description.dt, hills[:, 1:-1], hills[:, -1] / description.bias.a]
        )


def grid_text(
    axes: Sequence[Axis],
    names: Sequence[str],
    columns: dict[str, np.ndarray],
    fmt: str = "%14.9f",
    bounds: Sequence[tuple[str, str]] | None = None,
) -> str:
    """Return a grid file, in which the first CV varies fastest. `bounds` are the axes' as text.

    PLUMED's grids hold nodes, so strata are written as the grid of their centres.
    """
    if not _NUMBER_FORMAT.fullmatch(fmt):
        raise SettingError(f"fmt={shown(fmt)} is not the format of one number, such as '%14.9f'.")
    constants = []
    for k, (name, axis) in enumerate(zip(names, axes, strict=True)):
        low, high = axis.low, axis.high
        if not axis.nodes:
            low, high = axis.first, high + axis.spacing * (0.5 if axis.periodic else -0.5)
        low_text, high_text = bounds[k] if bounds else (bound_text(low), bound_text(high))
        constants += [(f"min_{name}", low_text), (f"max_{name}", high_text)]
        constants += [
            (f"nbins_{name}", f" {axis.size}"),
            (f"periodic_{name}", str(axis.periodic).lower()),
        ]
    indices = np.indices([axis.size for axis in axes]).reshape(len(axes), -1, order="F")
    table = [axis.points[index] for axis, index in zip(axes, indices, strict=True)]
    table += [values.ravel(order="F") for values in columns.values()]
    lines = rows_text(f" {fmt.replace('l', '')}" * len(table) + "\n", table).splitlines(
        keepends=True
    )
    for i in np.flatnonzero(indices[-2] == 0)[1:] if len(axes) > 1 else ():
        lines[i] = "\n" + lines[i]
    return header([*names, *columns], constants) + "".join(lines)
