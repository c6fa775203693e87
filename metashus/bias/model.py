"""A method joined to a grid and a temperature: all that the compiled bias needs to know."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Axis, Grid
from metashus.base.kernel import REACH
from metashus.base.thermostat import Thermostat
from metashus.bias.hills import MAX_SPAN
from metashus.bias.state import PADDING


@dataclass(frozen=True)
class Arena:
    """What a method is told of the run. `sigmas` are the hills' widths, or None on strata."""

    grid: Grid
    thermostat: Thermostat
    dt: float
    sigmas: Sequence[float] | None = None


@dataclass(frozen=True)
class Rule:
    """What a method answers.

    Attributes
    ----------
    a
        The exponent of ρ(t) = max(t, floor)^a.
    growth
        The compiled ``growth(q, b, level, log_ratio)``. It returns ln G, where a deposit multiplies
        θ̃ by 1 + G, then ln γ_n, then its next ``b.memory``. `log_ratio` is ln(ρ(θ)/θ). None for
        a method that deposits nothing.
    numbers
        The fields of ``q``.
    review
        The compiled ``review(q, b, levels, spare, cells)``, called now and then on one lane, with
        a spare table of its own.
    levels, offset
        The levels at the start, and ln θ̃ minus the level.
    first_gain
        height/(a·kT), above which a hill is damped.
    """

    a: float
    growth: Callable[..., Any] | None = None
    numbers: dict[str, float] = field(default_factory=dict)
    review: Callable[..., Any] | None = None
    levels: Any = 0.0
    offset: float = 0.0
    floor: float = 0.0
    pace: int = 1
    euler: bool = False
    pointwise: bool = False
    first_gain: float = 0.0


@dataclass(frozen=True)
class BiasModel:
    """A rule in its arena. `walls` has the stiffness of each CV's restraint, or zero."""

    arena: Arena
    rule: Rule
    walls: Sequence[float]

    def __post_init__(self) -> None:
        for axis, sigma in zip(self.grid.axes, self.arena.sigmas or (), strict=False):
            if 2 * REACH * sigma * axis.resolution + 1 > MAX_SPAN:
                raise SettingError(
                    f"With bins={axis.bins}, a hill of sigma={sigma:g} covers more than the limit "
                    f"of {MAX_SPAN} points. Leave bins out."
                )

    @property
    def grid(self) -> Grid:
        """The strata, or the nodes that hills are summed on."""
        return self.arena.grid

    @property
    def has_hills(self) -> bool:
        """Whether deposits are Gaussian hills."""
        return self.arena.sigmas is not None and self.rule.growth is not None

    @property
    def row(self) -> int:
        """The doubles in one lane's table: the levels, any spare table, and padding."""
        return self.grid.size * (1 if self.rule.review is None else 2) + PADDING

    @property
    def review_interval(self) -> int:
        """Deposits from one fresh computation of the sums to the next. It keeps their cost O(1)."""
        return max(1024, 32 * self.grid.size)

    @property
    def initial_levels(self) -> np.ndarray:
        """The flat table at the start."""
        return np.broadcast_to(self.rule.levels, self.grid.size)

    def numbers(self) -> dict[str, Any]:
        """Return the fields of ``g``."""
        rule, kT = self.rule, self.arena.thermostat.kT
        return {
            "cells": self.grid.size,
            "row": self.row,
            "kT": kT,
            "a": rule.a,
            "scale": rule.a * kT,
            "log_floor": math.log(rule.floor) if rule.floor else -math.inf,
            "pace": rule.pace,
            "review_interval": self.review_interval,
            "euler": rule.euler,
            "pointwise": rule.pointwise,
            "first_gain": rule.first_gain,
        } | {f"axis{k}": self._axis_numbers(k, axis) for k, axis in enumerate(self.grid.axes)}

    def _axis_numbers(self, k: int, axis: Axis) -> dict[str, float]:
        return {
            "low": axis.low,
            "high": axis.high,
            "width": axis.high - axis.low,
            "bins": axis.bins,
            "size": axis.size,
            "resolution": axis.resolution,
            "periodic": axis.periodic,
            "stride": math.prod(self.grid.shape[k + 1 :]),
            "to_cell": 0.5 * axis.nodes,
            "past_end": 0 if axis.periodic else axis.size - 1,
            # The mirror image of point i in a bound is one of these minus i.
            "low_mirror": 0 if axis.nodes else -1,
            "high_mirror": 2 * axis.bins - (not axis.nodes),
            "sigma": self.arena.sigmas[k] * axis.resolution if self.arena.sigmas else 0.0,
            "wall": self.walls[k],
        }
