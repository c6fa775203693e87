"""Writes a free-energy surface and its error to a CSV table or to a PLUMED grid file.

``FreeEnergy.save`` calls this for every file name that is not the name of a picture.
"""

from pathlib import Path

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.text import PathLike, write_csv, write_text
from metashus.base.uneven_axes import EdgeAxis
from metashus.estimators.regions import derivatives
from metashus.estimators.surface import Surface
from metashus.files.plumed.writing import field_names, grid_text


def write_surface(surface: Surface, path: PathLike) -> None:
    """Write a table if `path` ends in .csv, and a PLUMED grid for .dat, .txt or no suffix.

    Points that were never visited hold ``inf``. For uneven strata, a table also has each stratum's
    edges and its probability.
    """
    suffix, grid = Path(path).suffix.lower(), surface.grid
    if suffix == ".csv":
        columns = [*np.meshgrid(*surface.axes, indexing="ij"), surface.values, surface.error]
        header = [*surface.names, "free_energy", "error"]
        for axis, index in zip(grid.axes, np.indices(grid.shape), strict=True):
            if isinstance(axis, EdgeAxis):
                header += [f"{axis.name}_low", f"{axis.name}_high"]
                columns += [np.take(axis.given_edges, index + side) for side in (0, 1)]
        if not grid.is_uniform:
            header.append("probability")
            columns.append(surface.probabilities)
        write_csv(path, header, np.column_stack([column.ravel() for column in columns]).tolist())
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
        write_text(path, grid_text(grid.axes, names, table))
