"""`ReactionPath`: the minimum free-energy path that `FreeEnergy.path` returns.

`estimators.paths` computes the path. This class adds the methods that plot and save it.
"""

from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.names import distinct_names
from metashus.base.text import PathLike, write_csv
from metashus.estimators.paths import Profile
from metashus.pictures.marks import draw_path, plot_profile
from metashus.pictures.style import PICTURE_SUFFIXES, PRINT_DPI, Axes, new_figure, save_figure
from metashus.pictures.surfaces import plot_surface


class ReactionPath(Profile):
    """The minimum free-energy path from one minimum to another, over the saddles between them.

    Attributes
    ----------
    points
        The CV values along the path, shape (points, CVs). A periodic CV stays within its bounds, so
        it jumps where the path crosses the periodic boundary.
    progress
        The fraction of the path's length at each point, from 0 to 1. Length is in grid intervals.
    values, error
        F at each point relative to the first minimum, and its standard error.
    stops
        The name of each basin and saddle on the path, with its index in `points`.
    barrier
        F at the highest saddle, relative to the first minimum.
    """

    def __repr__(self) -> str:
        basins = " → ".join(name for name, _ in self.stops[::2])
        return f"<ReactionPath {basins}: barrier {self.barrier}>"

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw F along the path, with ±2 standard errors. `style` is passed to matplotlib."""
        return plot_profile(self, ax, **style)

    def save(self, path: PathLike) -> None:
        """Write a ``.csv`` table, or the map and the profile as ``.png``, ``.pdf`` or ``.svg``."""
        suffix, surface = Path(path).suffix.lower(), self.marks.surface
        if suffix == ".csv":
            rows = np.column_stack([self.progress, self.points, self.values, self.error]).tolist()
            first, *last = own = ["progress", "free_energy", "error"]
            write_csv(path, [first, *distinct_names(surface.names, own).values(), *last], rows)
        elif suffix in PICTURE_SUFFIXES:
            figure, (left, right) = new_figure(1, 2, size=0.9)
            draw_path(self, plot_surface(surface, left, self.marks))
            self.plot(right)
            save_figure(figure, path, PRINT_DPI)
        else:
            raise SettingError(f"{path} must end in .csv, .png, .pdf or .svg.")
