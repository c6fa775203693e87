"""Saving a free energy."""

from pathlib import Path

import numpy as np

from metashus.analysis.free_energy import FreeEnergy
from metashus.analysis.plots import new_figure, save_figure
from metashus.analysis.regions import derivatives
from metashus.base.errors import SettingError
from metashus.base.text import PathLike, write_csv, write_text
from metashus.formats.plumed.writing import field_names, grid_text


def save_free_energy(surface: FreeEnergy, path: PathLike) -> None:
    """Write a table, a picture or a PLUMED grid, by the suffix. Unvisited points hold ``inf``."""
    suffix, grid = Path(path).suffix.lower(), surface.grid
    if suffix in (".png", ".pdf", ".svg"):
        figure, (ax,) = new_figure()
        surface.plot(ax)
        save_figure(figure, path)
    elif suffix == ".csv":
        columns = [*np.meshgrid(*surface.axes, indexing="ij"), surface.values, surface.error]
        rows = np.column_stack([column.ravel() for column in columns]).tolist()
        write_csv(path, [*surface.names, "free_energy", "error"], rows)
    elif suffix not in ("", ".dat", ".txt"):
        raise SettingError(f"{path} must end in .csv, .dat, .txt, .png, .pdf or .svg.")
    else:
        names = field_names(grid)
        slopes = {
            f"der_{name}": derivatives(surface.values, k, axis)[0] * axis.resolution
            for k, (name, axis) in enumerate(zip(names, grid.axes, strict=True))
        }
        table = {"file.free": surface.values, **slopes, "error": surface.error}
        write_text(path, grid_text(grid.axes, names, table))
