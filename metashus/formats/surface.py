"""Saving a free energy."""

from pathlib import Path

import numpy as np

from metashus.analysis.free_energy import FreeEnergy
from metashus.analysis.plots import new_figure, save_figure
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
    else:
        names = field_names(grid)
        slopes = {f"der_{name}": _slope(surface, k) for k, name in enumerate(names)}
        table = {"file.free": surface.values, **slopes, "error": surface.error}
        write_text(path, grid_text(grid.axes, names, table))


def _slope(surface: FreeEnergy, k: int) -> np.ndarray:
    """Return ∂F/∂(CV k) by central differences, and zero beside unvisited points."""
    axis, widths = surface.grid.axes[k], [(j == k, j == k) for j in range(surface.values.ndim)]
    with np.errstate(invalid="ignore"):
        if axis.periodic:
            padded = np.pad(surface.values, np.array(widths, dtype=int), "wrap")
        else:
            padded = np.pad(
                surface.values, np.array(widths, dtype=int), "reflect", reflect_type="odd"
            )
        slope = np.gradient(padded, axis.spacing, axis=k).take(range(1, axis.size + 1), axis=k)
    return np.where(np.isfinite(slope), slope, 0.0)
