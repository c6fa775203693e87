"""A free-energy surface on a grid, with the data that give an error to anything computed from it.

Every estimator returns a `Surface`, and users get its subclass `FreeEnergy`. The functions here
integrate a surface over a region or over some of its CVs, and convert its units.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, suggestion
from metashus.base.grid import Grid
from metashus.base.logs import log_normalised

#: A warning is given if more than this fraction of a state lies beyond the CVs' bounds.
#: Leaving out 2% changes its free energy by 0.02 kT, a tenth of the error that is accepted.
MAX_BEYOND = 0.02
#: Checks of single grid points look only at those within this many kT of the minimum. Higher points
#: are at least e⁸ ≈ 3000 times less probable, and are often poorly sampled.
RELEVANT_HEIGHT = 8.0


class Surface:
    """The free energy F over one to three CVs.

    The public subclass `FreeEnergy` describes the attributes, apart from these two.

    Attributes
    ----------
    deviations
        Shape (m, *grid), or None if the errors are not known. These are m independent perturbations
        of F. To find the variance of any quantity that is linear in F, compute its change under
        each perturbation, and sum the squares. This accounts for correlations between grid points.
    beyond_by_cell
        The probability that lies beyond the grid, listed at the nearest cell by its flat index.
        It is zero if no run has measured it.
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
                "Compare the bounds with the run's cv_values. If they fit, run for longer."
            )
        self.values = np.where(self.visited, values - values[self.visited].min(), np.inf)
        self.axes = tuple(axis.points for axis in grid.axes)
        self.kT, self.energy_unit, self.grid = kT, energy_unit, grid
        if visited is not None:
            self.visited &= visited
        if deviations is not None:
            deviations = np.where(self.visited, deviations.reshape(-1, *grid.shape), 0.0)
        self.deviations = deviations
        self.beyond_by_cell = np.zeros(grid.size)

    @property
    def beyond(self) -> float:
        """The fraction of the probability that lies beyond the grid, if a run measured it, or 0."""
        return float(self.beyond_by_cell.sum())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the CVs."""
        return self.grid.names

    @property
    def error(self) -> np.ndarray:
        """One standard error of −kT ln(probability) at each point. NaN where it is not known."""
        if self.deviations is None:
            return np.full(self.grid.shape, np.nan)
        # A shift of the whole surface changes no probability, so it is subtracted.
        _, common = region_free_energy(self, np.ones(self.grid.shape))
        assert common is not None
        changes = self.deviations - common.reshape(-1, *(1,) * self.values.ndim)
        return np.where(self.visited, np.sqrt(np.sum(changes**2, axis=0)), np.nan)

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each point's cell. On strata this is the paper's θ."""
        return np.exp(log_normalised(_log_weights(self).ravel())[0]).reshape(self.grid.shape)


def add_deviations(surface: Surface, rows: np.ndarray) -> None:
    """Add independent errors, which are broadcast to the grid. Unknown errors stay unknown."""
    if surface.deviations is not None:
        rows = np.where(surface.visited, rows, 0.0)
        surface.deviations = np.concatenate([surface.deviations, rows])


def share_beyond(surface: Surface, cells: np.ndarray | slice) -> float:
    """Return the share of a state that lies beyond the grid. `cells` are its flat indices."""
    beyond = surface.beyond_by_cell[cells].sum()
    if not beyond:
        return 0.0
    within = (1 - surface.beyond) * surface.probabilities.ravel()[cells].sum()
    return float(beyond / (beyond + within))


def require_kT(surface: Surface) -> float:
    """Return the surface's kT. Raise an error if it has none."""
    if surface.kT is None:
        raise SettingError("This surface has no temperature. Give kt= to the call that made it.")
    return surface.kT


def _log_weights(surface: Surface) -> np.ndarray:
    """Return ln of each cell's probability, before normalisation."""
    return np.log(surface.grid.volumes) - surface.values / require_kT(surface)


def region_free_energy(surface: Surface, fractions: np.ndarray) -> tuple[float, np.ndarray | None]:
    """Return −kT·ln ∫ exp(−F/kT) over a region, and its change under each deviation.

    `fractions` has the grid's shape, and gives the part of each cell that is in the region. The
    changes are None if the surface has no deviations, or the region has no probability.
    """
    cells = np.flatnonzero(fractions)
    if not len(cells):
        return math.inf, None
    log_weights = _log_weights(surface).ravel()[cells] + np.log(np.ravel(fractions)[cells])
    return _integral(surface, log_weights, cells)


def free_energies_of_parts(
    surface: Surface, parts: Sequence[np.ndarray]
) -> list[tuple[float, np.ndarray | None]]:
    """Return the `region_free_energy` of each of some regions, given by their flat indices."""
    log_weights = _log_weights(surface).ravel()
    return [_integral(surface, log_weights[cells], cells) for cells in parts]


def _integral(
    surface: Surface, log_weights: np.ndarray, cells: np.ndarray
) -> tuple[float, np.ndarray | None]:
    log_shares, total = log_normalised(log_weights)
    value = -require_kT(surface) * float(total)
    if surface.deviations is None or math.isinf(value):
        return value, None
    return value, surface.deviations.reshape(-1, surface.grid.size)[:, cells] @ np.exp(log_shares)


def in_units(surface: Surface, unit: str) -> Surface:
    """Return a copy of a surface with its energies in one of `units.ENERGIES`, or in ``"kT"``."""
    unit, own = checks.choice("unit", unit, [*units.ENERGIES, "kT"]), surface.energy_unit
    if unit != "kT" and own not in units.ENERGIES:
        raise SettingError(
            f"This surface is in {own or 'its own units'}, which cannot be converted to {unit}. "
            + ("Convert the original surface instead." if own else "Only 'kT' is possible.")
        )
    factor = 1 / require_kT(surface) if unit == "kT" else units.ENERGIES[own] / units.ENERGIES[unit]
    scaled = copy.copy(surface)
    scaled.values, scaled.energy_unit = factor * surface.values, unit
    if surface.kT is not None:
        scaled.kT = 1.0 if unit == "kT" else factor * surface.kT
    scaled.deviations = None if surface.deviations is None else factor * surface.deviations
    return scaled


def marginal(surface: Surface, names: Sequence[str]) -> Surface:
    """Return F along the named CVs, with the others integrated out."""
    for name in names:
        if name not in surface.names:
            raise SettingError(f"No CV is named {name!r}. {suggestion(name, surface.names)}")
    kept = [surface.names.index(name) for name in names]
    grid = Grid(tuple(surface.grid.axes[k] for k in kept))
    order = kept + [k for k in range(surface.values.ndim) if k not in kept]
    log_weights = _log_weights(surface).transpose(order).reshape(grid.size, -1)
    log_shares, totals = log_normalised(log_weights)
    deviations = surface.deviations
    if deviations is not None:
        moved = deviations.transpose(0, *(k + 1 for k in order)).reshape(-1, *log_weights.shape)
        deviations = np.sum(moved * np.exp(log_shares), axis=-1)
    values = -require_kT(surface) * (totals - np.log(grid.volumes).ravel())
    visited = surface.visited.transpose(order).reshape(*grid.shape, -1).any(axis=-1)
    result = Surface(grid, values, surface.kT, deviations, surface.energy_unit, visited)
    beyond = surface.beyond_by_cell.reshape(surface.grid.shape).transpose(order)
    result.beyond_by_cell = beyond.reshape(grid.size, -1).sum(axis=1)
    return result


def efficiency_factor(surface: Surface, a: float) -> float:
    """Return the paper's EF(a) = 1/(Σ θ^(1−a) · Σ θ^(1+a)), for a bias of −a·F."""
    grid, theta = surface.grid, surface.probabilities[surface.visited]
    # The bias on strata depends on their probabilities alone, whatever their widths.
    volumes = (grid.volumes / np.exp(grid.log_sizes).reshape(grid.shape))[surface.visited]
    density = theta / volumes
    return float(1 / (volumes @ density ** (1 - a) * (volumes @ density ** (1 + a))))
