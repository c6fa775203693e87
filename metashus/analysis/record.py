"""What a driver hands to the analysis: plain arrays, and a description of what they mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.base.grid import Grid
from metashus.fields.space import Space

#: What a frame holds after the coordinates and the CVs: V_bias, c(t), and the last deposit's ln γ_n
#: and height.
FRAME_TAIL = ("bias", "offset", "log_step", "height")
#: Past this `Record.strain`, overdamped Langevin dynamics is visibly off.
MAX_STRAIN = 0.3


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
    space
        With a topology, the coordinates of each frame are followed by the nine of its box.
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
    surface: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)

    @property
    def energy_unit(self) -> str:
        """The unit of energies, or nothing for the potential's own."""
        return "kJ/mol" if self.molecular else ""

    @property
    def coordinates(self) -> int:
        """The number of a frame's columns that come before the CVs."""
        return self.space.size + (0 if self.space.topology is None else 9)

    @property
    def columns(self) -> int:
        """The number of a frame's columns."""
        return self.coordinates + len(self.grid.axes) + len(FRAME_TAIL)

    def log_weights(self, frames: np.ndarray) -> np.ndarray:
        """Return (V_bias − c(t))/kT of frames (Theorem 3.1 iii)."""
        return (tail(frames, "bias") - tail(frames, "offset")) / self.kT

    def cv_values(self, frames: np.ndarray) -> np.ndarray:
        """Return the CVs of frames, shape (frames, CVs), with periodic ones within their bounds."""
        first = self.coordinates
        return np.column_stack([a.wrap(frames[:, first + k]) for k, a in enumerate(self.grid.axes)])


def tail(frames: np.ndarray, name: str) -> np.ndarray:
    """Return one of the `FRAME_TAIL` columns of frames."""
    return frames[:, FRAME_TAIL.index(name) - len(FRAME_TAIL)]


@dataclass(frozen=True)
class Record:
    """One replica after some steps.

    Attributes
    ----------
    frames
        One row per frame and walker: the coordinates, the CVs and the `FRAME_TAIL`. The frames
        are those of the steps stride, 2·stride, and so on.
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
    accepted: float
    inside: float
    strain: float
