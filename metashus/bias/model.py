"""The part of a bias that never changes: a method on a grid, and its state at step 0.

`BiasModel` checks that the method is consistent, and lays out the arrays and the constants that
compiled code reads. All replicas of a simulation share one model.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from metashus import equations
from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.gaussian import REACH
from metashus.base.logs import log_normalised
from metashus.base.parallel_grid import ParallelGrid
from metashus.base.uneven_axes import LabelAxis
from metashus.bias import opes_gaussians
from metashus.bias.deposits import HillDeposit, OpesDeposit, PointwiseHillDeposit, deposit_for
from metashus.bias.form import BiasForm, Learning
from metashus.bias.given import bias_on
from metashus.bias.hills import MAX_SPAN
from metashus.bias.hooks import Revision, call_hook, describe_failure, overrides
from metashus.bias.method import Method, Retargeting, Rule
from metashus.bias.rho import Rho
from metashus.bias.setup import RunSetup, cells_per_deposit
from metashus.bias.table import PADDING, state_layout


class BiasModel:
    """A `method` in a run's `setup`.

    Parameters
    ----------
    walls
        The stiffness of each CV's wall, or zero.
    needs_forces
        Whether the engine integrates dynamics. A bias on strata is then interpolated.
    initial_bias
        Anything that `bias_on` takes, or None. The attribute holds it as an array on the grid.

    Attributes
    ----------
    deposit
        The kind of deposit, or None if the method makes none.
    rho
        The user's own ρ, or None if it is a power.
    reviser
        The method whose `start` and `revise` are called: the method itself, or its `Rule.switch`.
    is_revised
        Whether `revise` is called during the run.
    first
        The state at step 0.
    own_numbers
        The names in ``state.own`` that compiled code sees.
    """

    def __init__(
        self,
        method: Method,
        setup: RunSetup,
        walls: Sequence[float],
        needs_forces: bool,
        initial_bias: Any = None,
    ) -> None:
        self.method, self.setup, self.grid = method, setup, setup.grid
        self.walls, self.needs_forces = walls, needs_forces
        self._name = type(method).__name__
        self.rule = rule = method.rule(setup)
        checks.instance(f"{self._name}.rule()", rule, Rule, "ms.extend.Rule(a, growth)")
        self.deposit = rule.deposit or (deposit_for(setup) if rule.growth else None)
        self.reviser = rule.switch if isinstance(rule.switch, Method) else method
        self.rho = None if rule.rho is None else Rho(rule.rho)
        learning = self._learning()
        self.is_revised = self._revises or self.reviser is not method
        offset = float(np.min(rule.log_theta0))
        sigmas = None if setup.sigmas is None else tuple(setup.sigmas)
        self.form = BiasForm(
            self.grid, setup.kT, learning, rule.a, sigmas, rule.floor, offset, self.rho is not None
        )
        self._check_deposit()
        self._check_strata()
        self.initial_bias = None if initial_bias is None else self._given(initial_bias)
        self.first = self._start()
        scalars = [name for name, value in self.first.own.items() if not value.ndim]
        self.own_numbers = scalars if self.deposit else []
        self.state_layout = state_layout(self.own_numbers)

    @property
    def _revises(self) -> bool:
        """Whether the method itself needs revisions. Its own estimate is read only at those."""
        has_estimate = overrides(self.method, "free_energy")
        return overrides(self.method, "revise") or (has_estimate and self.rule.growth is not None)

    def _learning(self) -> Learning:
        if isinstance(self.deposit, OpesDeposit):
            return Learning.ESTIMATED
        if isinstance(self.method, Retargeting):
            return Learning.RETARGETED
        return Learning.of(bool(self.deposit), self._revises, overrides(self.method, "free_energy"))

    def _check_deposit(self) -> None:
        sigmas = self.setup.sigmas
        if self.deposit and isinstance(self.deposit, HillDeposit | OpesDeposit) != bool(sigmas):
            raise SettingError(
                f"The rule of {self._name} has a {type(self.deposit).__name__}, which does not "
                "suit these CVs. Hills need sigma=, and strata need bins= alone."
            )
        if self.is_parallel and isinstance(self.deposit, OpesDeposit):
            raise SettingError(
                f"{self._name} has no parallel form. Give ms.Parallel the method ms.Auto, "
                "ms.WellTempered or ms.SHUS."
            )
        for axis, sigma in zip(self.grid.axes, sigmas or (), strict=False):
            if 2 * REACH * sigma * axis.resolution + 1 > MAX_SPAN:
                raise SettingError(
                    f"With bins={axis.bins}, a hill of sigma={sigma:g} covers more than the limit "
                    f"of {MAX_SPAN} points. Leave bins out."
                )

    def _check_strata(self) -> None:
        if self.rho and self.setup.sigmas is not None:
            raise SettingError(
                f"rho={self.rho.name} acts on strata, and these CVs have hills. Give them bins= or "
                "edges= in place of sigma=, or give the method a= in place of rho=."
            )
        is_plain = self.form.learning is Learning.DEPOSITED and (self.rule.a, self.rule.floor) == (
            1,
            0,
        )
        if self.rho and not is_plain:
            raise SettingError(
                f"The rule of {self._name} has rho, which needs a=1, no floor, and a bias that "
                "only deposits change."
            )
        for axis in self.grid.axes:
            if isinstance(axis, LabelAxis) and self.needs_forces and self.is_biased:
                raise SettingError(
                    f"The CV {axis.name!r} has values=, so its bias has no slope, and dynamics "
                    "would not feel it. Use a kernel with a Metropolis test, or forces=False in "
                    "your own Monte Carlo loop. For dynamics, give a smooth CV with edges=."
                )

    def _given(self, initial_bias: Any) -> np.ndarray:
        if isinstance(self.deposit, OpesDeposit):
            raise SettingError(
                f"The bias of {self._name} comes from its kernels alone, so it takes no "
                "initial_bias. Resume its folder to go on, or give the bias to ms.Auto."
            )
        if self.rho:
            raise SettingError(
                "With rho=, a bias does not determine θ̃, so there is no initial_bias. Give SHUS "
                "the log_theta of the earlier run as log_theta0=."
            )
        if not (self.rule.a and self.form.learning.is_adaptive):
            raise SettingError(
                f"{self._name} builds no bias, so it takes no initial_bias. To keep a bias as it "
                "is, give it to ms.Static(bias) as the method."
            )
        return bias_on(initial_bias, self.grid, self.rule.a)

    def _start(self) -> Revision:
        """Call the method's `start`, and refuse a method that could never work."""
        method, rule, name = self.method, self.rule, self._name
        if self.reviser is not method and (self._revises or overrides(method, "start")):
            raise SettingError(f"{name} has a state of its own, so switch_at must be a step.")
        log_theta = np.ravel(rule.log_theta0) - self.form.log_theta_offset
        if self.initial_bias is not None:
            # A bias below zero is raised, because tempering would answer it with huge deposits.
            raised = self.initial_bias.ravel() - min(self.initial_bias.min(), 0)
            log_theta = equations.log_theta_of_bias(raised, rule.a, self.setup.kT)
        before = Revision(np.broadcast_to(log_theta, self.grid.size), None, {}, None)
        try:
            first = call_hook(method, self.reviser.start, self.setup, rule.a, 0, before)
        except Exception as error:
            raise SettingError(describe_failure(method, "start", error)) from error
        if self.is_revised and first.interval is None:
            raise SettingError(f"{name} would never be revised. Set state.interval in its start.")
        if first.interval is not None and not self.is_revised:
            raise SettingError(
                f"{name} sets state.interval, but has no revise(self, state, visits) to call then."
            )
        if rule.a and not (self.form.learning.is_adaptive or overrides(method, "start")):
            raise SettingError(f"{name} would never bias. Give it start and revise, or a rule.")
        return first

    def bias(self, log_theta: np.ndarray) -> np.ndarray:
        """Return the V_bias that walkers feel under a flat table, in the shape of the grid."""
        if self.rho is None:
            return self.form.bias(log_theta)
        log_sum = float(log_normalised(log_theta)[1])
        return self.rho.bias(log_theta, log_sum, self.setup.kT).reshape(self.grid.shape)

    def bias_in_kT(self, log_theta: np.ndarray) -> np.ndarray:
        """Return V_bias/kT as a flat table."""
        if self.rho is None:
            return self.rule.a * self.form.floored(log_theta)
        return self.bias(log_theta).ravel() / self.setup.kT

    @property
    def weights_deposits(self) -> bool:
        """Whether a deposit is scaled by exp((V − V_i)/kT), where dynamics feels strata as V.

        V is interpolated, and V_i is the bias of the walker's own stratum. With this importance
        weight, θ tends to the exact weights however wide the strata are. Equal strata with a power
        for ρ keep the plain deposit, and their estimate is corrected afterwards (see `block_rows`).
        """
        is_general = self.rho is not None or not self.grid.is_uniform
        return self.needs_forces and self.is_biased and is_general

    @property
    def is_parallel(self) -> bool:
        """Whether each CV has a table of its own."""
        return isinstance(self.grid, ParallelGrid)

    @property
    def is_biased(self) -> bool:
        """Whether there is a table to read."""
        return self.deposit is not None or self.rule.a > 0

    @property
    def is_cubic(self) -> bool:
        """Whether the table is on the grid of hills, and so is read by cubic interpolation."""
        return self.setup.sigmas is not None and self.is_biased

    @property
    def grows_by_deposits(self) -> bool:
        """Whether there is a bias, and only deposits change it. The paper's methods are such."""
        return self.form.learning is Learning.DEPOSITED and self.rule.a > 0

    @property
    def has_given_deposits(self) -> bool:
        """Whether the method's settings give the size of the first deposit. Auto's do not."""
        kinds = (Learning.DEPOSITED, Learning.DEPOSITED_AND_REVISED)
        return self.form.learning in kinds and self.rule.a > 0

    @property
    def listed_deposit(self) -> HillDeposit | OpesDeposit | None:
        """The kind of deposit, if a HILLS or KERNELS file of all deposits gives the whole bias."""
        if isinstance(self.deposit, OpesDeposit):
            return self.deposit
        is_plain = self.form.learning is Learning.DEPOSITED and not self.rule.floor
        is_sum_of_hills = type(self.deposit) is HillDeposit and not self.first.log_theta.any()
        return HillDeposit() if is_plain and is_sum_of_hills and not self.is_parallel else None

    @property
    def block_rows(self) -> int:
        """The number of tables in each of `Record.blocks`."""
        is_interpolated = self.needs_forces and self.deposit and not self.is_cubic
        return 3 if is_interpolated and not self.weights_deposits else 2

    @cached_property
    def tables(self) -> dict[str, slice]:
        """Where each table lies in one lane's row of `BiasState.table`."""
        cells, cvs = self.grid.size, len(self.grid.axes)
        sizes = {"log_theta": cells}
        if self.rule.review is not None:
            sizes["saved"] = cells
        if self.first.shift is not None:
            sizes["shift"] = cells
        if self.is_revised:
            sizes["visits"] = cells
        if isinstance(self.deposit, OpesDeposit):
            sizes |= {"density": cells, "profiles": sum(self.grid.shape) + cvs * PADDING}
            sizes["gaussians"] = opes_gaussians.capacity(self.grid) * (1 + 2 * cvs)
        ends = dict(zip(sizes, itertools.accumulate(sizes.values()), strict=True))
        return {name: slice(end - sizes[name], end) for name, end in ends.items()}

    @property
    def row(self) -> int:
        """The length of one lane's row of `BiasState.table`."""
        return max(table.stop for table in self.tables.values()) + PADDING

    @property
    def review_interval(self) -> int:
        """The deposits between two reviews.

        A review passes over the grid, so large ones get few.
        """
        covered = cells_per_deposit(self.grid, self.setup.sigmas) if self.rule.review else 1
        return max(1024, 32 * round(self.grid.size / covered))

    def numbers(self, lookups: Sequence[dict[str, int]]) -> dict[str, Any]:
        """Return the fields of `BiasView.model`. `lookups` are further numbers for each axis.

        A parallel bias also has such fields for each CV's table, as ``table0`` and so on.
        """
        axes = [self._axis_numbers(k) | lookup for k, lookup in enumerate(lookups)]
        numbers = self._table_numbers(0, axes)
        if self.is_parallel:
            for k, table in enumerate(self.grid.tables):
                numbers[f"table{k}"] = self._table_numbers(table.cells.start, axes[table.cvs])
        return numbers

    def _table_numbers(self, start: int, axes: list[dict[str, float]]) -> dict[str, Any]:
        """One of the `tables` that the bias does not have gets the offset 0."""
        optional = ("shift", "visits", "density", "profiles", "gaussians")
        return {
            **{name: self.tables.get(name, slice(0, 0)).start for name in optional},
            "start": start,
            "cells": self.grid.size,
            "row": self.row,
            "kT": self.setup.kT,
            "a": self.rule.a,
            "log_floor": self.form.log_floor,
            "pace": self.rule.pace,
            "review_interval": self.review_interval,
            "pointwise": isinstance(self.deposit, PointwiseHillDeposit),
            "damp_above": getattr(self.deposit, "damp_above", math.inf),
        } | {f"axis{k}": axis for k, axis in enumerate(axes)}

    def _axis_numbers(self, k: int) -> dict[str, float]:
        axis = self.grid.axes[k]
        resolution = axis.resolution if axis.is_uniform else math.nan
        return {
            "low": axis.low,
            "high": axis.high,
            "width": axis.high - axis.low,
            "bins": axis.bins,
            "size": axis.size,
            "resolution": resolution,
            "periodic": axis.periodic,
            "stride": math.prod(self.grid.shape[k + 1 :]),
            # Add this to a position in grid intervals, and round down, to get the cell.
            "to_cell": 0.5 * axis.nodes,
            "past_end": 0 if axis.periodic else axis.size - 1,
            # The mirror image of point i in a bound is one of these minus i.
            "low_mirror": 0 if axis.nodes else -1,
            "high_mirror": 2 * axis.bins - (not axis.nodes),
            # The slope of V_bias where the table rises by 1 from one point to the next.
            "slope_unit": equations.bias_of_log_theta(resolution, self.rule.a, self.setup.kT),
            "sigma": self.setup.sigmas[k] * resolution if self.setup.sigmas else 0.0,
            "wall": self.walls[k],
        }
