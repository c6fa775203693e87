"""What a driver hands to the analysis: plain arrays, and a description of what they mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.base.grid import Grid
from metashus.base.logs import with_floor
from metashus.fields.space import Space
from metashus.record.foreign import Foreign

#: What a frame holds after the coordinates and the CVs: V_bias, c(t), and the last deposit's ln γ_n
#: and height.
FRAME_TAIL = ("bias", "offset", "log_step", "height")
#: Past this `Record.strain`, overdamped Langevin dynamics is visibly off.
MAX_STRAIN = 0.3


def column_count(coordinates: int, cvs: int) -> int:
    """Return the number of columns in a frame."""
    return coordinates + cvs + len(FRAME_TAIL)


@dataclass(frozen=True)
class Description:
    """What stays the same throughout a run.

    Attributes
    ----------
    a, floor
        ρ(t) = max(t, floor)^a.
    offset
        ln θ̃ minus the level.
    deposits, revised
        Whether the bias grows by deposits, and whether the method sets it anew now and then.
    own_estimate
        Whether the method has an estimate of the free energy that is not −V_bias/a.
    lists_hills
        Whether the bias is a plain sum of the hills that were deposited.
    sigmas
        The hills' widths, or None on strata.
    interpolated
        Whether the walkers felt a bias on strata interpolated between their centres.
    molecular
        Whether the units are kJ/mol, nm and ps.
    settings
        The arguments of the simulation, as JSON can hold them.
    space
        The coordinates that a frame holds. With a topology, the nine of its box follow them.
    monitored
        The name of each quantity that a frame holds after those, with its period or 0.
    surface
        The potential energy of points, where that is at hand.
    density
        For OPES: `explore`, `bias_factor`, `epsilon` and `cutoff`.
    keeps_sum
        Whether revisions leave the method's own estimate as its deposits built it.
    foreign
        What more is known of a run that was read from another program's files.
    """

    grid: Grid
    space: Space
    kT: float
    dt: float
    a: float
    floor: float
    offset: float
    deposits: bool
    revised: bool
    own_estimate: bool
    lists_hills: bool
    sigmas: tuple[float, ...] | None
    interpolated: bool
    molecular: bool
    walkers: int
    seed: int
    settings: dict[str, Any]
    surface: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)
    density: dict[str, Any] | None = None
    keeps_sum: bool = False
    monitored: dict[str, float] = field(default_factory=dict)
    foreign: Foreign | None = None

    @property
    def is_running_sum(self) -> bool:
        """Whether the estimate is a sum of deposits, which forgets its past only as it grows."""
        return self.keeps_sum or not self.revised

    @property
    def learns(self) -> bool:
        """Whether the bias changes as the run goes."""
        return self.deposits or self.revised

    @property
    def estimates(self) -> bool:
        """Whether the method's state gives a free energy."""
        return self.deposits or self.own_estimate

    @property
    def energy_unit(self) -> str:
        """The unit of energies, or nothing for the potential's own."""
        return "kJ/mol" if self.molecular else self.foreign.energy_unit if self.foreign else ""

    @property
    def coordinates(self) -> int:
        """The number of a frame's columns that come before the CVs."""
        return self.space.size + 9 * (self.space.topology is not None) + len(self.monitored)

    @property
    def columns(self) -> int:
        """The number of a frame's columns."""
        return column_count(self.coordinates, len(self.grid.axes))

    def bias(self, levels: np.ndarray) -> np.ndarray:
        """Return V_bias on the grid, from a flat table of levels."""
        return (self.a * self.kT * with_floor(levels, self.floor)).reshape(self.grid.shape)


@dataclass(frozen=True)
class Record:
    """One replica after some steps.

    Attributes
    ----------
    frames
        One row per frame and walker: the coordinates, the monitors, the CVs and the `FRAME_TAIL`.
        The frames are those of the steps stride, 2·stride, and so on.
    levels, raised
        The flat table of V_bias/(a·kT), and where a deposit has changed it.
    shift
        The levels minus the method's estimate of −F/kT. Zero unless it has an estimate of its own.
    blocks
        Shape (blocks, 2 or 3, cells): for each `block_length` steps, the sum of that estimate over
        the steps up to `summed_steps`, and the histogram of the weights. Where deposits on strata
        are felt interpolated, the third is the histogram with each stratum's own bias in the
        weights, or NaN if it was not kept.
    accepted, inside
        The shares of the steps that were taken, and that ended within the CVs' bounds.
    strain
        dt times the mean curvature that overdamped Langevin dynamics met, or 0.
    switch_at
        The step at which the method stops searching and settles, or infinity.
    """

    steps: int
    stride: int
    frames: np.ndarray
    levels: np.ndarray
    raised: np.ndarray
    shift: np.ndarray
    blocks: np.ndarray
    block_length: int
    summed_steps: int
    log_step: float
    accepted: float
    inside: float
    strain: float
    switch_at: float = math.inf

    @property
    def step_size(self) -> float:
        """γ_n of the last deposit, or 0 before the first."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_step))
