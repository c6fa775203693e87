"""`FreeEnergy`: the free-energy surface that runs, ensembles and `sum_hills` return.

The class is a thin layer. Its methods check their arguments, and then call `estimators` for basins,
barriers and differences, `pictures` for plots, and `files` for output.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown, warn
from metashus.base.text import PathLike
from metashus.estimators import regions
from metashus.estimators.estimate import Estimate
from metashus.estimators.landmarks import Landmarks, NamedBasin, find_end_basins, resolve_basin_name
from metashus.estimators.paths import profile
from metashus.estimators.regions import Region
from metashus.estimators.surface import Surface, efficiency_factor, in_units, marginal, require_kT
from metashus.files.surface import surface_columns, write_surface
from metashus.pictures import notebook
from metashus.pictures.marks import draw_path
from metashus.pictures.style import (
    PICTURE_SUFFIXES,
    PRINT_DPI,
    Axes,
    axes_or_new,
    new_figure,
    save_figure,
)
from metashus.pictures.surfaces import plot_surface
from metashus.results.data_frames import data_frame
from metashus.results.reaction_path import ReactionPath

if TYPE_CHECKING:
    import pandas


class FreeEnergy(Surface):
    """The free energy F = −kT ln(density) over one to three CVs.

    Attributes
    ----------
    axes
        The coordinates of the points along each CV, in CV order.
    values
        F in energy units, with minimum 0 and its axes in CV order. It is infinite at points that
        the run never visited. A result of `sum_hills` is flat there instead, as in PLUMED.
    visited
        A mask of the points at which F was measured.
    kT
        The thermal energy. None for a surface from a file that does not record it.
    energy_unit
        ``"kJ/mol"``, the unit given to `in_units`, or empty for the potential's own units.
    """

    def __repr__(self) -> str:
        points = " × ".join(map(str, self.grid.shape))
        visited = f"{self.visited.mean():.0%} visited"
        return f"<FreeEnergy of {', '.join(self.names)}: {points} points, {visited}>"

    def _repr_html_(self) -> str:
        return notebook.surface_html(repr(self)[1:-1], self)

    def efficiency_factor(self, a: float) -> float:
        """Return the paper's EF(a) = 1/(Σ θ^(1−a) · Σ θ^(1+a)), for a bias of −a·F."""
        return efficiency_factor(self, checks.within("a", a, 0, 1))

    def difference(self, a: Region, b: Region) -> Estimate:
        """Return F of region `b` minus F of region `a`, where F = −kT ln ∫ exp(−F/kT).

        Regions are basins, their names, or conditions on the CVs such as ``"x < 0"``. They end at
        the CVs' bounds. A grid cell that a region's border cuts is divided by interpolation, and
        the error includes the uncertainty of that. An unvisited region gives an infinite difference
        and a warning.
        """
        return regions.difference(
            self, resolve_basin_name(self, a), resolve_basin_name(self, b), warnings=True
        )

    @checks.keywords
    def basins(self, depth: Any = None) -> list[NamedBasin]:
        """Return the metastable states, most probable first, with names, positions and energies.

        A basin must be deeper than its statistical error, and at least `depth` deep. `depth` is an
        energy, 2 kT by default. A basin's free energy is −kT·ln of its probability, relative to the
        first basin.
        """
        if depth is None:
            return Landmarks(self).basins
        if units.is_quantity(depth):
            if self.energy_unit == "kT":
                raise SettingError(f"This surface is in kT. Give depth={shown(depth)} in kT too.")
            depth = units.plain("depth", depth, "energy") / units.ENERGIES.get(self.energy_unit, 1)
        depth = checks.positive("depth", depth)
        return Landmarks(self, depth / require_kT(self)).basins

    def barrier(self, a: Any, b: Any) -> Estimate:
        """Return F at the highest saddle on the lowest path from `a` to `b`, minus F at `a`.

        `a` and `b` are each a basin, its name, or a point in it. F at `a` means F at the minimum of
        that basin. If no path of visited points joins them, the barrier is infinite and there is a
        warning.
        """
        landmarks, start, stop = find_end_basins(self, a, b)
        if not landmarks.route(start, stop):
            warn(f"No sampled path leads from {shown(a)} to {shown(b)}. Run for longer.")
        return landmarks.barrier(start, stop)

    def path(self, a: Any, b: Any) -> ReactionPath:
        """Return the minimum free-energy path between two basins, given as in `barrier`."""
        return ReactionPath(**vars(profile(*find_end_basins(self, a, b))))

    def in_units(self, unit: str) -> "FreeEnergy":
        """Return a copy with its energies in ``"kcal/mol"``, ``"eV"``, ``"kJ/mol"`` or ``"kT"``."""
        return as_result(in_units(self, unit))

    def marginal(self, name: str, *more: str) -> "FreeEnergy":
        """Return F along the named CVs, with the others integrated out."""
        return as_result(marginal(self, (name, *more)))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        basins: bool | None = None,
        path: ReactionPath | None = None,
        **style: Any,
    ) -> Axes:
        """Draw a curve with ±2 standard errors, or a contour map. `style` is passed to matplotlib.

        Parameters
        ----------
        basins
            Whether to mark and name the basins and saddles. By default they are marked if the axes
            are empty.
        path
            A result of `FreeEnergy.path`, to draw on the surface.
        """
        ax = axes_or_new(ax)
        if basins is None:
            basins = self.kT is not None and not ax.has_data()
        if path is None:
            marks = Landmarks(self) if checks.flag("basins", basins) else None
            return plot_surface(self, ax, marks, **style)
        checks.instance("path", path, ReactionPath, "surface.path('A', 'B')")
        if path.marks.surface.names != self.names:
            raise SettingError(f"The path is along {path.marks.surface.names}, not {self.names}.")
        draw_path(path, plot_surface(self, ax, path.marks if basins else None, **style))
        return ax

    def to_pandas(self) -> "pandas.DataFrame":
        """Return one row for each point: its CVs, ``free_energy`` and ``error``, as `save` does."""
        return data_frame(surface_columns(self))

    def save(self, path: PathLike) -> None:
        """Write a ``.csv`` table, a ``.dat`` PLUMED grid, or a ``.png``, ``.pdf`` or ``.svg``."""
        if Path(path).suffix.lower() in PICTURE_SUFFIXES:
            figure, (ax,) = new_figure()
            self.plot(ax)
            save_figure(figure, path, PRINT_DPI)
        else:
            write_surface(self, path)


def as_result(surface: Surface) -> FreeEnergy:
    """Return an estimator's `Surface` as a `FreeEnergy` that shares the same arrays."""
    result = object.__new__(FreeEnergy)
    vars(result).update(vars(surface))
    return result
