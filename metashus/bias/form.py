"""What the table of a bias means, and how it changes. The analysis needs no more of the method."""

import enum
import math
from dataclasses import dataclass

import numpy as np

from metashus import equations
from metashus.base.grid import Grid
from metashus.base.logs import log_normalised


class Learning(enum.StrEnum):
    """How a bias changes during a run, and whether that gives an estimate of the free energy."""

    #: It never changes, as for `Static` and `Unbiased`.
    FIXED = "fixed"
    #: It never changes, but the method states a free energy.
    FIXED_WITH_ESTIMATE = "fixed with an estimate"
    #: The method sets it from time to time, and has no estimate.
    REVISED = "revised"
    #: The method sets it from an estimate of its own, as `OPES` does.
    ESTIMATED = "estimated"
    #: It changes by deposits alone, as in the paper.
    DEPOSITED = "deposited"
    #: The estimate is a sum of deposits, and revisions change only the target, as for `Auto`.
    RETARGETED = "retargeted"
    #: It grows by deposits, and revisions may change it in any way.
    DEPOSITED_AND_REVISED = "deposited and revised"

    @classmethod
    def of(cls, deposits: bool, revises: bool, has_own_estimate: bool) -> "Learning":
        """Return the kind of a method that does these things, and is not `Retargeting`."""
        if deposits:
            return cls.DEPOSITED_AND_REVISED if revises else cls.DEPOSITED
        if revises:
            return cls.ESTIMATED if has_own_estimate else cls.REVISED
        return cls.FIXED_WITH_ESTIMATE if has_own_estimate else cls.FIXED

    @property
    def is_adaptive(self) -> bool:
        """Whether the bias changes at all."""
        return self not in (Learning.FIXED, Learning.FIXED_WITH_ESTIMATE)

    @property
    def has_estimate(self) -> bool:
        """Whether the bias, or the method's state, gives a free energy."""
        return self not in (Learning.FIXED, Learning.REVISED)

    @property
    def is_running_sum(self) -> bool:
        """Whether the estimate is a sum of all deposits so far, and so remembers the early ones."""
        return self in (Learning.DEPOSITED, Learning.RETARGETED)

    @property
    def has_deposits(self) -> bool:
        """Whether deposits raise the bias where the walkers are."""
        return self.is_running_sum or self is Learning.DEPOSITED_AND_REVISED


@dataclass(frozen=True)
class BiasForm:
    """The constants that give a table of ``log_theta`` its meaning.

    Attributes
    ----------
    a, floor
        ρ(t) = max(t, floor)^a.
    sigmas
        The hills' widths, or None on strata.
    log_theta_offset
        The paper's ln θ̃ minus the table. The table starts at zero, and θ̃ need not start at 1.
    has_rho
        Whether ρ is a function of the user's own. Then `a` is 1, and only the run's `BiasModel`
        can compute the bias from a table.
    """

    grid: Grid
    kT: float
    learning: Learning
    a: float
    sigmas: tuple[float, ...] | None = None
    floor: float = 0.0
    log_theta_offset: float = 0.0
    has_rho: bool = False

    @property
    def log_floor(self) -> float:
        """The logarithm of the floor of ρ, which is −∞ if there is none."""
        return math.log(self.floor) if self.floor else -math.inf

    @property
    def widths(self) -> np.ndarray:
        """The hills' widths in grid intervals."""
        return np.multiply(self.sigmas or (), [axis.resolution for axis in self.grid.axes])

    @property
    def boundary_modes(self) -> list[str]:
        """How SciPy's filters are to continue each axis: as the hills are."""
        return ["wrap" if axis.periodic else "reflect" for axis in self.grid.axes]

    def smoothed(self, table: np.ndarray, share: float) -> np.ndarray:
        """Return a flat table smoothed over a `share` of the hills' width.

        Strata stay as they are.
        """
        if self.sigmas is None:
            return table
        from scipy import ndimage

        table = table.reshape(self.grid.shape)
        return ndimage.gaussian_filter(table, share * self.widths, mode=self.boundary_modes).ravel()

    def floored(self, log_theta: np.ndarray) -> np.ndarray:
        """Return a flat table, raised to where θ is at least the floor."""
        if not self.floor:
            return log_theta
        return equations.floored(log_theta, log_normalised(log_theta)[1], self.log_floor)

    def bias(self, log_theta: np.ndarray) -> np.ndarray:
        """Return the V_bias that walkers feel under a flat table, in the shape of the grid."""
        bias = equations.bias_of_log_theta(self.floored(log_theta), self.a, self.kT)
        return bias.reshape(self.grid.shape)
