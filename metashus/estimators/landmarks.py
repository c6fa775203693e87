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
from metashus.estimators.state import State, is_state_name
from metashus.estimators.stationary import StationaryPoint, fit_stationary_point
from metashus.estimators.surface import Surface, free_energies_of_parts

#: A user who gives a point means the minimum that it lies in, even a shallow one. This is the least
#: depth of such a minimum, in kT. It is empirical: small, but enough to ignore tiny ripples.
SHALLOW_DEPTH = 0.2
#: Each basin and each saddle gets a fit of some 10 ms, so this many take about a minute.
_MAX_BASINS = 2000


def to_cv_values(grid: Grid, positions: np.ndarray) -> np.ndarray:
    """Convert positions in grid intervals from the first point to CV values, shape (rows, CVs)."""
    pairs = zip(grid.axes, positions.T, strict=True)
    return np.column_stack([axis.value_at(x) for axis, x in pairs])


def _position(grid: Grid, point: StationaryPoint) -> tuple[float, ...]:
    return tuple(to_cv_values(grid, point.position[None])[0].tolist())


def _place(grid: Grid, position: tuple[float, ...]) -> str:
    """Return CV values as text, to about 0.1% of each CV's range."""
    parts = []
    for axis, value in zip(grid.axes, position, strict=True):
        digits = max(2 - math.floor(math.log10(np.ptp(axis.edges))), 0)
        text = f"{round(value, digits) + 0.0:.{digits}f}"  # + 0.0 avoids "-0".
        parts.append(f"{axis.name} = {value + 0.0:g}" if axis.labels else f"{axis.name} = {text}")
    return ", ".join(parts)


def _above(
    one: tuple[float, np.ndarray | None], other: tuple[float, np.ndarray | None]
) -> Estimate:
    """Return the difference of two free energies, each of which comes with its deviations."""
    if one[1] is None or other[1] is None:
        return Estimate(one[0] - other[0], math.nan)
    return Estimate(one[0] - other[0], math.hypot(*(one[1] - other[1])))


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

    @cached_property
    def place(self) -> str:
        """The `position` as text, such as ``"x = -1.02"``."""
        return _place(self.grid, self.position)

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
        if len(found) > _MAX_BASINS:
            raise SettingError(
                f"The free energy has {len(found):,} minima, past the limit of {_MAX_BASINS:,} "
                f"basins. So many usually come from too few visits to each of the {grid.size:,} "
                "grid points. Use fewer bins or wider hills, or give basins() a larger depth."
            )
        energies = free_energies_of_parts(surface, [basin.cells for basin in found])
        probabilities = surface.probabilities.ravel()
        populations = [float(probabilities[basin.cells].sum()) for basin in found]
        self._order = np.argsort(np.negative(populations), kind="stable").tolist()
        self.bottoms = [fit_stationary_point(surface, found[k].bottom, 0) for k in self._order]
        self.basins: list[NamedBasin] = []
        for number, (k, bottom) in enumerate(zip(self._order, self.bottoms, strict=True)):
            error = bottom.position_error * [
                axis.spacing if axis.is_uniform else np.diff(axis.edges)[i]
                for axis, i in zip(grid.axes, found[k].bottom, strict=True)
            ]
            if bottom.deviations is None:
                error = np.full_like(error, math.nan)
            basin = NamedBasin(
                **vars(found[k]),
                name=_basin_name(number),
                position=_position(grid, bottom),
                position_error=tuple(error.tolist()),
                free_energy=_above(energies[k], energies[self._order[0]]),
                minimum=bottom.above(self.bottoms[0]),
                population=populations[k],
            )
            self.basins.append(basin)

    @cached_property
    def saddles(self) -> list[Saddle]:
        """The saddles, lowest first. They form a tree that joins the basins by the lowest paths."""
        saddles, grid, numbers = [], self.surface.grid, np.argsort(self._order)
        for *ends, index in self._grid_saddles:
            a, b = sorted(numbers[ends].tolist())
            point = fit_stationary_point(self.surface, index, 1)
            name, position = f"{_basin_name(a)}–{_basin_name(b)}", _position(grid, point)
            saddles.append(Saddle(name, (a, b), index, point, position, _place(grid, position)))
        return saddles

    def number(self, which: Any) -> int:
        """Return the number of a basin, given its name, a point in it, or a `NamedBasin`.

        A `NamedBasin` may come from another surface. It stands for the position of its minimum.
        A `State` stands for its lowest point on this surface.
        """
        grid, names = self.surface.grid, [basin.name for basin in self.basins]
        if isinstance(which, str):
            if which.strip().upper() not in names:
                raise SettingError(f"No basin is named {shown(which)}. {suggestion(which, names)}")
            return names.index(which.strip().upper())
        if isinstance(which, NamedBasin):
            if which.grid == grid:  # Its fitted minimum may lie in a cell that was never visited.
                bottom = np.ravel_multi_index(which.bottom, grid.shape)
                for number, basin in enumerate(self.basins):
                    if bottom in basin.cells:
                        return number
            point = dict(zip(which.grid.names, np.array(which.position), strict=True))
        elif isinstance(which, State):
            lowest = np.argsort(self.surface.values, axis=None, kind="stable")
            indices = zip(grid.axes, np.unravel_index(lowest, grid.shape), strict=True)
            points = {axis.name: axis.typical_values[index] for axis, index in indices}
            first = np.argmax(which.contains(points))
            point = {name: values[first] for name, values in points.items()}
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
        arrivals: dict[int, Saddle | None] = {start: None}  # The last saddle on the way to each.
        waiting = [start]
        while waiting and stop not in arrivals:
            here = waiting.pop()
            for saddle in self._saddles_of[here]:
                if (other_end := sum(saddle.ends) - here) not in arrivals:
                    arrivals[other_end] = saddle
                    waiting.append(other_end)
        if stop not in arrivals:
            return None
        route = []
        while last := arrivals[stop]:
            route.append((last, stop))
            stop = sum(last.ends) - stop
        return route[::-1]

    @cached_property
    def _saddles_of(self) -> list[list[Saddle]]:
        """For each basin, the saddles that lead out of it."""
        found: list[list[Saddle]] = [[] for _ in self.basins]
        for saddle in self.saddles:
            for end in saddle.ends:
                found[end].append(saddle)
        return found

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
    if is_state_name(region):
        raise SettingError(
            f"A free energy does not know a run's states. Give run.states()[{region!r}]."
        )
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
        shallow = Landmarks(surface, SHALLOW_DEPTH)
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
