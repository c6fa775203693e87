"""A method's rule joined to a grid and a temperature: all that the compiled bias needs to know."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from metashus.base.errors import SettingError
from metashus.base.gaussian import REACH
from metashus.base.grid import Axis, Grid
from metashus.bias import kernels
from metashus.bias.hills import MAX_SPAN
from metashus.bias.rule import Arena, FullRule, cells_per_deposit
from metashus.bias.state import PADDING, state_layout
from metashus.jit.memory import Layout

_FOUND_BY_NAME = ("shift", "visits", "density", "bells", "kernels")


@dataclass(frozen=True)
class BiasModel:
    """A rule in its arena.

    Attributes
    ----------
    walls
        The stiffness of each CV's restraint, or zero.
    revised
        Whether the method revises the bias now and then, from the visits that are counted for it.
    shifted
        Whether the method has its own estimate of the free energy.
    own
        The names of the method's numbers that compiled code sees.
    """

    arena: Arena
    rule: FullRule
    walls: Sequence[float]
    revised: bool = False
    shifted: bool = False
    own: tuple[str, ...] = ()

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
    def deposits(self) -> bool:
        """Whether the method deposits in compiled code."""
        return self.grows or self.rule.density is not None

    @property
    def grows(self) -> bool:
        """Whether deposits add to the bias."""
        return self.rule.growth is not None

    @property
    def is_set_anew(self) -> bool:
        """Whether the bias changes in other ways than by growing."""
        return (self.revised and self.rule.watcher is None) or self.rule.density is not None

    @property
    def is_biased(self) -> bool:
        """Whether there is a table to read."""
        return self.deposits or self.rule.a > 0

    @property
    def is_cubic(self) -> bool:
        """Whether the table is on the nodes of hills, and so is read by cubic interpolation."""
        return self.arena.sigmas is not None and self.is_biased

    @property
    def has_hills(self) -> bool:
        """Whether deposits are Gaussian hills."""
        return self.is_cubic and self.grows

    def block_rows(self, smooth: bool) -> int:
        """Return the tables in a block of a `Record`, for walkers that need a `smooth` bias."""
        return 3 if smooth and self.deposits and not self.is_cubic else 2

    @property
    def state(self) -> Layout:
        """The fields of the state."""
        return state_layout(self.own)

    @cached_property
    def tables(self) -> dict[str, slice]:
        """Where each table lies in a lane's row."""
        wanted = {"levels": True, "spare": self.rule.review is not None}
        wanted |= {"shift": self.shifted, "visits": self.revised}
        sizes = {name: self.grid.size for name in wanted if wanted[name]}
        if self.rule.density is not None:
            sizes |= kernels.table_sizes(self.grid)
        ends = dict(zip(sizes, itertools.accumulate(sizes.values()), strict=True))
        return {name: slice(end - sizes[name], end) for name, end in ends.items()}

    @property
    def row(self) -> int:
        """The doubles in one lane's row: its tables, and padding."""
        return max(table.stop for table in self.tables.values()) + PADDING

    @property
    def review_interval(self) -> int:
        """Deposits from one fresh computation of the sums to the next. It keeps their cost O(1)."""
        covered = cells_per_deposit(self.grid, self.arena.sigmas) if self.rule.review else 1
        return max(1024, 32 * round(self.grid.size / covered))

    def numbers(self) -> dict[str, Any]:
        """Return the fields of `Bias.model`. A table that is not there starts at 0."""
        rule, kT = self.rule, self.arena.kT
        return {
            **{name: self.tables.get(name, slice(0, 0)).start for name in _FOUND_BY_NAME},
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
