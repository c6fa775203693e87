"""Reads PLUMED's grid files, such as the ``fes.dat`` that ``plumed sum_hills`` writes.

The header gives each CV's range and number of bins, and each row gives one point with its values.
PLUMED's actions differ in what the number of bins means, so the rows' coordinates are used to
decide. `read_grid` is public, and is also used to start a run from a stored bias.
"""

import re
from dataclasses import dataclass

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import Axis, Grid
from metashus.base.text import PathLike, read_start
from metashus.files.plumed.tables import Block, read_blocks

#: PLUMED's format has no unit, so metashus writes it after these words, below the header.
UNIT_COMMENT = "# Energies are in"


@dataclass(frozen=True, eq=False)
class GridFile:
    """The contents of a PLUMED grid file. Arrays have one axis per CV, in the order of `names`.

    Attributes
    ----------
    names, axes, periodic
        For each CV: its name, the coordinates of its points, and whether it is periodic.
    columns
        The value and its derivatives, by column name. Points that a sparse grid omits hold zero.
    energy_unit
        The unit that metashus has written in a comment of the file, or else an empty string.
    """

    names: tuple[str, ...]
    axes: tuple[np.ndarray, ...]
    periodic: tuple[bool, ...]
    columns: dict[str, np.ndarray]
    energy_unit: str = ""

    @property
    def values(self) -> np.ndarray:
        """The first column after the CVs."""
        return next(iter(self.columns.values()))


def _candidate_axes(block: Block, name: str) -> list[Axis]:
    """Return the axes that the header may describe for the CV `name`.

    ``nbins`` usually counts points, but in a file from DUMPGRID it counts intervals.
    """
    periodic = block.constants.get(f"periodic_{name}", "").lower() == "true"
    low, high, count = (block.constant(f"{key}_{name}") for key in ("min", "max", "nbins"))
    if count < 1 or count % 1 or high < low or (high == low and (count > 1 or periodic)):
        raise block.error(f"{name} has {count:g} points from {low:g} to {high:g}.")
    intervals = [Axis(name, low, high, int(count), periodic, nodes=True)] if high > low else []
    if periodic:
        return intervals
    if count == 1:
        return [Axis(name, low - 0.5, low + 0.5, 1), *intervals]
    return [Axis(name, low, high, int(count) - 1, nodes=True), *intervals]


def _rounding_error(values: np.ndarray) -> float:
    """Return how much printing may have changed `values`: about half a unit of the last decimal."""
    # A double holds about 15 digits. The relative term allows for a format such as %g.
    exact = (d for d in range(15) if np.allclose(values.round(d), values, rtol=1e-14, atol=0))
    return 0.5 * 10.0 ** -next(exact, 15) + 1e-5 * float(np.abs(values).max(initial=0))


def _axis(block: Block, name: str) -> tuple[Axis, np.ndarray]:
    """Return the candidate axis that fits the rows' coordinates, and each row's index on it."""
    values, fits = block.column(name), []
    for axis in _candidate_axes(block, name):
        scaled = (values - axis.first) * axis.resolution
        indices = np.clip(np.rint(scaled), 0, axis.size - 1)
        fits.append((axis, indices.astype(np.int64), np.abs(scaled - indices)))
    # Rounding makes equally good fits tie, and then the first candidate wins.
    axis, indices, distances = min(fits, key=lambda fit: fit[2].max(initial=0).round(6))
    # In grid spacings: 1% plus the rounding error, but well below 0.5, where any value would fit.
    tolerance = min(0.01 + _rounding_error(np.unique(values)) * axis.resolution, 0.3)
    if (distances > tolerance).any():
        row = int(np.argmax(distances > tolerance))
        raise block.error(
            f"{name} = {values[row]:g} is no point of the header's grid, of {axis.size} points "
            f"from {axis.first:g} in steps of {axis.spacing:g}. Correct the header, or print "
            "the coordinates with more digits.",
            row,
        )
    return axis, indices


def read_grid(path: PathLike, index: int = -1) -> GridFile:
    """Read a grid file, such as ``fes.dat``. `index` picks one of several grids in it."""
    blocks = read_blocks(path)
    if not -len(blocks) <= index < len(blocks):
        raise FileError(f"index={index} is out of range: {path} holds {len(blocks)} grid(s).")
    block = blocks[index]
    names = [name for name in block.fields if f"nbins_{name}" in block.constants]
    if not 0 < len(names) < len(block.fields):
        raise block.error("this is not a grid. It needs '#! SET nbins_...' and a value column.")
    axes, indices = zip(*(_axis(block, name) for name in names), strict=True)
    grid = Grid(axes)
    first_rows = np.unique(np.ravel_multi_index(indices, grid.shape), return_index=True)[1]
    if len(first_rows) < len(block):
        row = np.setdiff1d(np.arange(len(block)), first_rows)[0]
        raise block.error("this row repeats a point. Give each grid a header of its own.", row)
    # Only a grid of the bias may be sparse.
    if len(block) < grid.size and not any(name.endswith(".bias") for name in block.fields):
        raise block.error(f"the grid has {grid.size} points, but only {len(block)} rows.")
    columns = {name: np.zeros(grid.shape) for name in block.fields if name not in names}
    for name, column in columns.items():
        column[indices] = block.values[:, block.fields.index(name)]
    unit = re.search(rf"^{UNIT_COMMENT} (\S+)\.\s*$", read_start(path), re.MULTILINE)
    points, periodic = tuple(a.points for a in axes), tuple(a.periodic for a in axes)
    return GridFile(grid.names, points, periodic, columns, unit[1] if unit else "")
