"""What a method is told of a run, and what it answers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from metashus.base import checks
from metashus.base.grid import Grid
from metashus.base.thermostat import Thermostat


@dataclass(frozen=True)
class Arena:
    """What a method is told of the run.

    Attributes
    ----------
    grid
        It has the `shape`, the CVs' `names`, each cell's `volumes`, and `axes[k].points`.
    dt
        The time that a step stands for.
    sigmas
        The hills' widths, or None on strata.
    """

    grid: Grid
    thermostat: Thermostat
    dt: float
    sigmas: Sequence[float] | None = None

    @property
    def kT(self) -> float:
        """The thermal energy."""
        return self.thermostat.kT


def cells_per_deposit(grid: Grid, sigmas: Sequence[float] | None) -> float:
    """Return the sum of a deposit's kernel over the grid, which is 1 on strata."""
    pairs = zip(grid.axes, sigmas or (), strict=False)
    return math.prod(math.sqrt(2 * math.pi) * sigma * axis.resolution for axis, sigma in pairs)


@checks.keywords
@dataclass(frozen=True)
class Rule:
    """How a method deposits, in compiled code.

    Parameters
    ----------
    a
        The share of the free energy that the bias is to remove. A *level* is V_bias/(a·kT).
    growth
        ``growth(numbers, state, deposit)`` returns ln G. A hill then raises the level by G at its
        centre, and a deposit on a stratum by ln(1 + G). `deposit.level` is the level there, and
        `deposit.shift` what the last revision left between it and the method's own −F/kT.
        `state` has the `steps`, the `deposits`, and under `own` the method's single numbers. None
        for a method that deposits nothing.
    numbers
        The fields of `numbers`, by name.
    pace
        The steps from one deposit to the next.
    """

    a: float = 1.0
    growth: Callable[..., Any] | None = None
    numbers: dict[str, float] = field(default_factory=dict)
    pace: int = 1

    def __post_init__(self) -> None:
        checks.set_fields(self, a=checks.within("a", self.a, 0, 1))
        checks.set_fields(self, pace=checks.count("pace", self.pace))


@dataclass(frozen=True)
class Density:
    """A bias that follows a sum of kernels, as in OPES. The rule's `numbers` say how.

    Attributes
    ----------
    explore
        Whether the kernels estimate the distribution that is sampled, and not the unbiased one.
    epsilon, cutoff
        What is added to P/Z, and the reach of a kernel in units of its σ.
    """

    explore: bool
    bias_factor: float
    epsilon: float
    cutoff: float


@dataclass(frozen=True)
class FullRule(Rule):
    """A rule with the details that only the paper's methods need.

    Their `growth` also reads ``deposit.log_ratio``, which is ln(ρ(θ)/θ), and sets
    ``deposit.log_step`` to ln γ_n and ``deposit.memory`` to the next ``state.memory``.

    Attributes
    ----------
    floor
        ρ(t) = max(t, floor)^a.
    review
        The compiled ``review(numbers, state, levels, spare, cells)``, called on one lane whenever
        the sums are computed afresh. The spare table starts as a copy of the levels.
    levels, offset
        The levels at the start, and ln θ̃ minus the level.
    euler, pointwise
        Whether a stratum's level rises by G, and whether a hill is tempered at each point.
    first_gain
        The G above which a hill is damped.
    switch_at
        ``state.switch_at`` at the start. A revision changes it through ``own["switch_at"]``.
    watcher
        A `Method` whose ``start`` and ``revise`` are called for this one. It leaves the bias alone.
    density
        What is deposited in place of a `growth`.
    keeps_sum
        Whether revisions leave the method's own estimate as deposits built it, after the switch.
    """

    floor: float = 0.0
    review: Callable[..., Any] | None = None
    levels: Any = 0.0
    offset: float = 0.0
    euler: bool = False
    pointwise: bool = False
    first_gain: float = math.inf
    switch_at: float = math.inf
    watcher: Any = None
    density: Density | None = None
    keeps_sum: bool = False
