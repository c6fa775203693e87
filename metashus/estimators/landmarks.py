"""The landmarks of a free-energy surface: its named basins, and the saddles between them.

`basins` finds them on the grid. This module refines their positions between the grid points, names
the basins A, B, C and so on, and gives free energies and barriers with their errors. `FreeEnergy`,
the convergence verdict and the plots use it.
"""

import math
import re
import string
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown, suggestion
from metashus.base.grid import Grid
from metashus.estimators.basins import DEPTH, Basin, Index, basins_and_saddles
from metashus.estimators.estimate import Estimate
from metashus.estimators.regions import difference
from metashus.estimators.stationary import StationaryPoint, fit_stationary_point
from metashus.estimators.surface import Surface

#: A user who gives a point means the minimum that it lies in, even a shallow one. This is the least
#: depth of such a minimum, in kT. It is empirical: small, but enough to ignore tiny ripples.
_SHALLOW_DEPTH = 0.2


def to_cv_values(grid: Grid, positions: np.ndarray) -> np.ndarray:
    """Convert positions in grid intervals from the first point to CV values, shape (rows, CVs)."""
    pairs = zip(grid.axes, positions.T, strict=True)
    return np.column_stack([axis.value_at(x) for axis, x in pairs])


def _locate(grid: Grid, point: StationaryPoint) -> tuple[tuple[float, ...], str]:
    """Return a point's CV values, and those values as text, to about 0.1% of each CV's range."""
    position, parts = tuple(to_cv_values(grid, point.position[None])[0].tolist()), []
    for axis, value in zip(grid.axes, position, strict=True):
        digits = max(2 - math.floor(math.log10(np.ptp(axis.edges))), 0)
        text = f"{round(value, digits) + 0.0:.{digits}f}"  # + 0.0 avoids "-0".
        parts.append(f"{axis.name} = {value + 0.0:g}" if axis.labels else f"{axis.name} = {text}")
    return position, ", ".join(parts)


def _basin_name(number: int) -> str:
    """Return A to Z for the numbers 0 to 25, and then AA, AB, and so on."""
    rest, last = divmod(number, 26)
    return (_basin_name(rest - 1) if rest else "") + string.ascii_uppercase[last]


@dataclass(frozen=True, eq=False, repr=False)
class NamedBasin(Basin):
    """A metastable state: all points from which steepest descent leads to one minimum.

    It can be given wherever a region is expected.

    Attributes
    ----------
    name
        A letter. A is the most probable basin.
    position, position_error
        The CV values at the minimum, in CV order, and their standard errors.
    free_energy
        −kT·ln of the basin's probability, relative to basin A.
    minimum
        F at the minimum, relative to the minimum of basin A.
    population
        The basin's fraction of the total probability.
    """

    name: str
    position: tuple[float, ...]
    position_error: tuple[float, ...]
    free_energy: Estimate
    minimum: Estimate
    population: float

    def __repr__(self) -> str:
        return f"<Basin {self.name} at {self.place}: {self.free_energy}>"


@dataclass(frozen=True, eq=False)
class Saddle:
    """The highest point on the lowest path between two neighbouring basins.

    Attributes
    ----------
    name, ends
        The names of the two basins, such as ``"A–B"``, and their numbers.
    index
        The saddle's index on the grid.
    point
        The saddle as fitted between the grid points, with its free energy and errors.
    position, place
        The CV values of `point`, as numbers and as text.
    """

    name: str
    ends: tuple[int, int]
    index: Index
    point: StationaryPoint
    position: tuple[float, ...]
    place: str


class Landmarks:
    """The basins of a surface that are at least `depth` kT deep, and the saddles between them.

    Attributes
    ----------
    basins
        The basins, with the most probable first. A basin's *number* is its index in this list.
    bottoms
        The fitted minimum of each basin, in the same order.
    """

    def __init__(self, surface: Surface, depth: float = DEPTH) -> None:
        self.surface, grid = surface, surface.grid
        found, self._grid_saddles = basins_and_saddles(surface, depth)
        probabilities = surface.probabilities
        populations = [float(probabilities[basin.region].sum()) for basin in found]
        self._order = np.argsort(np.negative(populations), kind="stable").tolist()
        self.bottoms = [fit_stationary_point(surface, found[k].bottom, 0) for k in self._order]
        self.basins: list[NamedBasin] = []
        for number, (k, bottom) in enumerate(zip(self._order, self.bottoms, strict=True)):
            position, place = _locate(grid, bottom)
            error = bottom.position_error * [
                axis.spacing if axis.is_uniform else np.diff(axis.edges)[i]
                for axis, i in zip(grid.axes, found[k].bottom, strict=True)
            ]
            if bottom.deviations is None:
                error = np.full_like(error, math.nan)
            basin = NamedBasin(
                **vars(found[k]) | {"place": place},
                name=_basin_name(number),
                position=position,
                position_error=tuple(error.tolist()),
                free_energy=difference(surface, found[self._order[0]].region, found[k].region),
                minimum=bottom.above(self.bottoms[0]),
                population=populations[k],
            )
            self.basins.append(basin)

    @cached_property
    def saddles(self) -> list[Saddle]:
        """The saddles, lowest first. They form a tree that joins the basins by the lowest paths."""
        saddles = []
        for *ends, index in self._grid_saddles:
            a, b = sorted(self._order.index(end) for end in ends)
            point = fit_stationary_point(self.surface, index, 1)
            name = f"{_basin_name(a)}–{_basin_name(b)}"
            saddles.append(Saddle(name, (a, b), index, point, *_locate(self.surface.grid, point)))
        return saddles

    def number(self, which: Any) -> int:
        """Return the number of a basin, given its name, a point in it, or a `NamedBasin`.

        A `NamedBasin` may come from another surface. It stands for the position of its minimum.
        """
        grid, names = self.surface.grid, [basin.name for basin in self.basins]
        if isinstance(which, str):
            if which.strip().upper() not in names:
                raise SettingError(f"No basin is named {shown(which)}. {suggestion(which, names)}")
            return names.index(which.strip().upper())
        if isinstance(which, NamedBasin):
            point = dict(zip(which.grid.names, np.array(which.position), strict=True))
        else:
            values = np.atleast_1d(checks.array("A point", which))
            if values.shape != (len(grid.axes),):
                raise SettingError(
                    f"{shown(which)} is not a basin, a basin's name or a point. A point has one "
                    f"number for each of {', '.join(grid.names)}."
                )
            point = dict(zip(grid.names, values, strict=True))
        for number, basin in enumerate(self.basins):
            if basin.contains(point):
                return number
        raise SettingError(
            f"{shown(which)} lies in no basin: it is beyond the bounds, or was never visited. The "
            f"basins are at {'; '.join(basin.place for basin in self.basins[:6])}."
        )

    def route(self, start: int, stop: int) -> list[tuple[Saddle, int]] | None:
        """Return the lowest route between two basins, as pairs of (saddle, next basin's number).

        Returns None if no path of visited points joins the two basins.
        """
        routes: dict[int, list[tuple[Saddle, int]]] = {start: []}
        waiting = [start]
        while waiting:
            here = waiting.pop()
            for saddle in self.saddles:
                other_end = sum(saddle.ends) - here
                if here in saddle.ends and other_end not in routes:
                    routes[other_end] = [*routes[here], (saddle, other_end)]
                    waiting.append(other_end)
        return routes.get(stop)

    def highest_saddle(self, start: int, stop: int) -> StationaryPoint | None:
        """Return the highest saddle on the `route` between two basins, or None without a route."""
        points = (saddle.point for saddle, _ in self.route(start, stop) or ())
        return max(points, key=lambda point: point.value, default=None)

    def barrier(self, start: int, stop: int) -> Estimate:
        """Return F at the route's highest saddle minus F at the minimum of basin `start`.

        The barrier is infinite if there is no route.
        """
        saddle = self.highest_saddle(start, stop)
        return saddle.above(self.bottoms[start]) if saddle else Estimate(math.inf, math.nan)


def is_basin_name(region: Any) -> bool:
    """Tell whether a region is a basin's name. A condition is not, since it has an operator."""
    return isinstance(region, str) and bool(re.fullmatch("[A-Z]{1,3}", region.strip()))


def resolve_basin_name(surface: Surface, region: Any) -> Any:
    """Return the basin if `region` is a basin's name. Return any other region unchanged."""
    if not is_basin_name(region):
        return region
    landmarks = Landmarks(surface)
    return landmarks.basins[landmarks.number(region)]


def find_end_basins(surface: Surface, a: Any, b: Any) -> tuple[Landmarks, int, int]:
    """Return landmarks in which `a` and `b` are different basins, and the numbers of those basins.

    Each end is a basin, a name or a point. A point, or a basin that was found with another depth,
    may lie in a minimum that the default depth ignores. The landmarks then include shallow basins.
    """
    found = Landmarks(surface)
    ends = [found.basins[found.number(end)] if isinstance(end, str) else end for end in (a, b)]
    if not all(isinstance(end, str) for end in (a, b)):
        shallow = Landmarks(surface, _SHALLOW_DEPTH)
        deep_bottoms = {basin.bottom for basin in found.basins}
        if any(shallow.basins[shallow.number(end)].bottom not in deep_bottoms for end in ends):
            found = shallow
    start, stop = (found.number(end) for end in ends)
    if start == stop:
        raise SettingError(
            f"{shown(a)} and {shown(b)} lie in one basin, at {found.basins[start].place}, so there "
            "is no barrier between them. basins() lists the others."
        )
    return found, start, stop
