"""Writes a free-energy surface and its error to a CSV table or to a PLUMED grid file.

``FreeEnergy.save`` calls this for every file name that is not the name of a picture.
"""

from pathlib import Path

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.names import distinct_names
from metashus.base.text import PathLike, write_csv, write_text
from metashus.base.uneven_axes import EdgeAxis
from metashus.estimators.regions import derivatives
from metashus.estimators.surface import Surface
from metashus.files.plumed.grids import UNIT_COMMENT
from metashus.files.plumed.writing import field_names, grid_text


def surface_columns(surface: Surface) -> dict[str, np.ndarray]:
    """Return a table with one row for each point of the grid, as columns by name."""
    grid, own = surface.grid, {"free_energy": surface.values, "error": surface.error}
    for axis, index in zip(grid.axes, np.indices(grid.shape), strict=True):
        if isinstance(axis, EdgeAxis):
            own[f"{axis.name}_low"] = np.take(axis.given_edges, index)
            own[f"{axis.name}_high"] = np.take(axis.given_edges, index + 1)
    if not grid.is_uniform:
        own["probability"] = surface.probabilities
    names = distinct_names(surface.names, own).values()
    points = dict(zip(names, np.meshgrid(*surface.axes, indexing="ij"), strict=True))
    return {name: column.ravel() for name, column in (points | own).items()}


def write_surface(surface: Surface, path: PathLike) -> None:
    """Write a table if `path` ends in .csv, and a PLUMED grid for .dat, .txt or no suffix.

    Points that were never visited hold ``inf``. For uneven strata, a table also has each stratum's
    edges and its probability.
    """
    suffix, grid = Path(path).suffix.lower(), surface.grid
    if suffix == ".csv":
        columns = surface_columns(surface)
        write_csv(path, list(columns), np.column_stack(list(columns.values())).tolist())
    elif suffix not in ("", ".dat", ".txt"):
        # The caller has already handled the suffixes of pictures.
        raise SettingError(f"{path} must end in .csv, .dat, .txt, .png, .pdf or .svg.")
    else:
        names = field_names(grid)
        slopes = {
            f"der_{name}": derivatives(surface.values, k, axis)[0] * axis.resolution
            for k, (name, axis) in enumerate(zip(names, grid.axes, strict=True))
            if grid.is_uniform
        }
        table = {"file.free": surface.values, **slopes, "error": surface.error}
        text = grid_text(grid.axes, names, table)
        if surface.energy_unit:
            start = text.index("\n ")
            text = f"{text[:start]}\n{UNIT_COMMENT} {surface.energy_unit}.{text[start:]}"
        write_text(path, text)
