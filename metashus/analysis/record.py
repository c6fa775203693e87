"""What a driver hands to the analysis: plain arrays, and a description of what they mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.base.grid import Grid
from metashus.fields.space import Space


@dataclass(frozen=True)
class Description:
    """What stays the same throughout a run.

    Attributes
    ----------
    a, floor
        ρ(t) = max(t, floor)^a.
    offset
        ln θ̃ minus the level.
    learns
        Whether the method deposits at all.
    sigmas
        The hills' widths, or None on strata.
    interpolated
        Whether the walkers felt a bias on strata interpolated between their centres.
    molecular
        Whether the units are kJ/mol, nm and ps.
    settings
        The arguments of the simulation, as JSON can hold them.
    molecule
        The atoms and bonds of an OpenMM system, as JSON can hold them. Each of its frames ends
        with the nine numbers of its box.
    surface
        The potential energy of points, where that is at hand.
    """

    grid: Grid
    space: Space
    kT: float
    dt: float
    a: float
    floor: float
    offset: float
    learns: bool
    sigmas: tuple[float, ...] | None
    interpolated: bool
    molecular: bool
    walkers: int
    seed: int
    settings: dict[str, Any]
    molecule: dict[str, Any] | None = None
    surface: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)

    @property
    def energy_unit(self) -> str:
        """The unit of energies, or nothing for the potential's own."""
        return "kJ/mol" if self.molecular else ""

    @property
    def coordinates(self) -> int:
        """The number of a frame's columns that come before the CVs."""
        return self.space.size + (0 if self.molecule is None else 9)


@dataclass(frozen=True)
class Record:
    """One replica after some steps.

    Attributes
    ----------
    frames
        One row per frame and walker: the coordinates, the CVs, V_bias, c(t), ln γ_n and the last
        deposit's height. The frames are those of the steps stride, 2·stride, and so on.
    levels, raised
        The flat table of V_bias/(a·kT), and where a deposit has changed it.
    blocks
        Shape (blocks, 2, cells): for each `block_length` steps, the sum of the levels over the
        steps up to `summed_steps`, and the histogram of the weights.
    accepted, inside
        The shares of the steps that were taken, and that ended within the CVs' bounds.
    strain
        dt times the mean curvature that overdamped Langevin dynamics met, or 0.
    """

    steps: int
    stride: int
    frames: np.ndarray
    levels: np.ndarray
    raised: np.ndarray
    blocks: np.ndarray
    block_length: int
    summed_steps: int
    log_step: float
    deposits: int
    accepted: float
    inside: float
    strain: float
