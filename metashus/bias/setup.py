"""What a method is told about the run that it is part of."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from metashus.base.grid import Grid
from metashus.base.thermostat import Thermostat


@dataclass(frozen=True)
class RunSetup:
    """The grid, the temperature, the time step and the hills' widths of a run.

    Attributes
    ----------
    grid
        It has the `shape`, the CVs' `names`, each cell's `volumes`, and `axes[k].points`.
    dt
        The time that one step stands for.
    sigmas
        The hills' widths, or None on strata.
    walkers
        The number of walkers that deposit on the bias.
    """

    grid: Grid
    thermostat: Thermostat
    dt: float
    sigmas: Sequence[float] | None = None
    walkers: int = 1

    @property
    def kT(self) -> float:
        """The thermal energy."""
        return self.thermostat.kT


def mean_over_tables(grid: Grid, factors: Sequence[float]) -> float:
    """Return the product of one factor for each CV of a table, averaged over the grid's tables."""
    return statistics.fmean(math.prod(factors[table.cvs]) for table in grid.tables)


def cells_per_deposit(grid: Grid, sigmas: Sequence[float] | None) -> float:
    """Return the sum over the grid of a hill of height 1. On strata, a deposit covers one cell."""
    if sigmas is None:
        return 1.0
    pairs = zip(grid.axes, sigmas, strict=True)
    covered = [math.sqrt(2 * math.pi) * sigma * axis.resolution for axis, sigma in pairs]
    return mean_over_tables(grid, covered)
