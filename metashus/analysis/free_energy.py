"""A free-energy surface on a grid, which can put an error on anything drawn from it."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.analysis import regions
from metashus.analysis.estimate import Estimate
from metashus.analysis.regions import Region
from metashus.base import checks
from metashus.base.errors import SettingError, shown, suggestion, warn
from metashus.base.grid import Grid
from metashus.base.logs import log_normalised
from metashus.base.text import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A warning is due when this share of the probability lies beyond the bounds.
MAX_BEYOND = 0.02


class FreeEnergy:
    """The free energy F = −kT ln(density) over one to three CVs.

    Attributes
    ----------
    axes
        The coordinates of the points along each CV, in CV order.
    values
        F in energy units, with minimum 0 and its axes in CV order. Infinite where a run never
        came. A sum of hills keeps PLUMED's plateau there.
    visited
        Where F was measured.
    kT
        The thermal energy. None for a surface from a file that does not record it.
    energy_unit
        ``"kJ/mol"``, or empty for the potential's own units.

    Notes
    -----
    `deviations`, of shape (m, *grid), are independent perturbations of F, scaled so that the
    variance of anything linear in F is the sum of the squares of its m changes.
    """

    def __init__(
        self,
        grid: Grid,
        values: np.ndarray,
        kT: float | None,
        deviations: np.ndarray | None = None,
        energy_unit: str = "",
        visited: np.ndarray | None = None,
    ) -> None:
        values = np.asarray(values, dtype=float).reshape(grid.shape)
        self.visited = np.isfinite(values)
        if not self.visited.any():
            raise SettingError(
                "No sample fell within the CVs' bounds, so there is no free energy yet. "
                "Run for longer, or widen the bounds."
            )
        self.values = np.where(self.visited, values - values[self.visited].min(), np.inf)
        self.axes = tuple(axis.points for axis in grid.axes)
        self.kT, self.energy_unit, self.grid = kT, energy_unit, grid
        if visited is not None:
            self.visited &= visited
        if deviations is not None:
            deviations = np.where(self.visited, deviations.reshape(-1, *grid.shape), 0.0)
        self._deviations = deviations
        #: The share of the probability that lies beyond the grid, where a run knows it.
        self._beyond = 0.0

    def __repr__(self) -> str:
        points = " × ".join(map(str, self.grid.shape))
        return (
            f"<FreeEnergy of {', '.join(self.names)}: {points} points, "
            f"{self.visited.mean():.0%} visited>"
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the CVs."""
        return self.grid.names

    @property
    def error(self) -> np.ndarray:
        """One standard error of −kT ln(probability) at each point. NaN where it is not known."""
        if self._deviations is None:
            return np.full(self.grid.shape, np.nan)
        _, common = self._integral(np.ones(self.grid.shape))
        assert common is not None
        changes = self._deviations - common.reshape(-1, *(1,) * self.values.ndim)
        return np.where(self.visited, np.sqrt(np.sum(changes**2, axis=0)), np.nan)

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each point's cell. On strata this is the paper's θ."""
        return _log_sum(self._log_masses().ravel())[1].reshape(self.grid.shape)

    def efficiency_factor(self, a: float) -> float:
        """Return the paper's EF(a) = 1/(Σ θ^(1−a) · Σ θ^(1+a)), for a bias of −a·F."""
        theta, volumes = self.probabilities[self.visited], self.grid.volumes[self.visited]
        density = theta / volumes
        a = checks.within("a", a, 0, 1)
        return float(1 / (volumes @ density ** (1 - a) * (volumes @ density ** (1 + a))))

    def difference(self, a: Region, b: Region) -> Estimate:
        """Return F of region `b` minus F of region `a`, where F = −kT ln ∫ exp(−F/kT).

        Regions are conditions on the CVs, such as ``"x < 0"``, and end at the CVs' bounds. A cell
        that a border cuts is shared out by interpolation, whose uncertainty is in the error. An
        unvisited region gives an infinite difference, and a warning.
        """
        shares, probabilities = [regions.shares(self, r) for r in (a, b)], self.probabilities
        for region, (share, _) in zip((a, b), shares, strict=True):
            mass = probabilities * share
            if not share[np.isfinite(self.values)].any():
                warn(f"The region {shown(region)} was never visited. Run for longer.")
            elif not self.grid.axes[0].nodes and mass[share < 1].sum() > 0.05 * mass.sum():
                warn(
                    f"The border of {shown(region)} cuts strata that hold much of its probability, "
                    "so their share is interpolated. Put it on an edge of the strata."
                )
        if self._beyond > MAX_BEYOND:
            warn(
                f"{self._beyond:.0%} of the probability lies beyond the CVs' bounds, and is "
                "in neither region. Widen the bounds."
            )
        return self._between(*shares)

    def _quiet_difference(self, a: Region, b: Region) -> Estimate:
        """`difference` with no warnings, for callers that report those matters themselves."""
        return self._between(regions.shares(self, a), regions.shares(self, b))

    def _between(self, shares_a: np.ndarray, shares_b: np.ndarray) -> Estimate:
        (fine_a, rough_a), (fine_b, rough_b) = shares_a, shares_b
        (f_a, change_a), (f_b, change_b) = self._integral(fine_a), self._integral(fine_b)
        if change_a is None or change_b is None:
            return Estimate(f_b - f_a, math.nan)
        rough = self._integral(rough_b)[0] - self._integral(rough_a)[0]
        return Estimate(f_b - f_a, math.hypot(*(change_b - change_a), f_b - f_a - rough))

    def marginal(self, name: str, *more: str) -> "FreeEnergy":
        """Return F along the named CVs, with the others integrated out."""
        for given in (name, *more):
            if given not in self.names:
                raise SettingError(f"No CV is named {given!r}. {suggestion(given, self.names)}")
        kept = [self.names.index(given) for given in (name, *more)]
        grid = Grid(tuple(self.grid.axes[k] for k in kept))
        order = kept + [k for k in range(self.values.ndim) if k not in kept]
        masses = self._log_masses().transpose(order).reshape(grid.size, -1)
        totals, shares = _log_sum(masses)
        deviations = self._deviations
        if deviations is not None:
            moved = deviations.transpose(0, *(k + 1 for k in order)).reshape(-1, *masses.shape)
            deviations = np.sum(moved * shares, axis=-1)
        values = -self._thermal() * (totals - np.log(grid.volumes).ravel())
        visited = self.visited.transpose(order).reshape(*grid.shape, -1).any(axis=-1)
        marginal = FreeEnergy(grid, values, self.kT, deviations, self.energy_unit, visited)
        marginal._beyond = self._beyond
        return marginal

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw a curve with a band of ±2 errors, or a map. `style` goes to matplotlib."""
        from metashus.analysis.plots import plot_free_energy

        return plot_free_energy(self, ax, **style)

    def save(self, path: PathLike) -> None:
        """Write a ``.csv`` table, a ``.dat`` PLUMED grid, or a ``.png``, ``.pdf`` or ``.svg``."""
        from metashus.formats.surface import save_free_energy

        save_free_energy(self, path)

    def _thermal(self) -> float:
        if self.kT is None:
            raise SettingError("This surface has no temperature. Give kt= where it was made.")
        return self.kT

    def _log_masses(self) -> np.ndarray:
        return np.log(self.grid.volumes) - self.values / self._thermal()

    def _integral(self, share: np.ndarray) -> tuple[float, np.ndarray | None]:
        """Return F of a region that holds `share` of each cell, and its change by deviation."""
        with np.errstate(divide="ignore"):
            total, shares = _log_sum((self._log_masses() + np.log(share)).ravel())
        value = -self._thermal() * float(total)
        if self._deviations is None or math.isinf(value):
            return value, None
        return value, self._deviations.reshape(-1, shares.size) @ shares


def _log_sum(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ln Σ exp(logs) along the last axis, and each term's share of the sum."""
    shares, totals = log_normalised(logs)
    return totals, np.exp(shares)
