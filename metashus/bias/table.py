"""The bias as compiled code sees it: its table, its counters, and two running sums over the table.

Each deposit updates the sums in constant time. From time to time they are computed again from the
whole table, so that rounding errors do not build up.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from metashus import equations
from metashus.base.grid import Grid
from metashus.base.parallel_grid import ParallelGrid
from metashus.bias.program import Program
from metashus.jit.lanes import Real, inline, outline
from metashus.jit.memory import Layout, Row, Struct, lane, lane_count, nth
from metashus.jit.vmath import exp, larger, log

#: Unused numbers after each lane's tables, so that a SIMD vector may start at their last entry.
PADDING = 8


class BiasView(NamedTuple):
    """Pointers to the arrays of a `BiasState`. Each SIMD lane has a bias of its own.

    Attributes
    ----------
    model
        The grid and the constants (`BiasModel.numbers`), which all lanes share.
    state
        The running sums and the counters (`state_layout`).
    table
        One row per lane. It starts with ``log_theta``, and the other `BiasModel.tables` follow.
    numbers
        The program's other run-time numbers, among them the edges of strata and the constants of ρ.
    """

    model: Struct
    state: Struct
    table: Row
    numbers: Row


def state_layout(own: Iterable[str] = ()) -> Layout:
    """Return the fields of `BiasView.state`. `own` names the numbers that the method adds."""
    return Layout(
        "steps",
        "deposits",
        "steps_to_deposit",
        "deposits_to_review",  # At a review, the sums are computed again.
        "log_sum",  # ln Σ exp(log_theta − shift)
        "log_biased_sum",  # ln Σ exp(log_theta − shift − V_bias/kT)
        "log_step_size",  # ln γ_n of the last deposit
        "height",  # how much the last deposit raised V_bias
        "unstable_at",  # the step of the first hill that was absurdly high, or 0
        "memory",  # a number that the method passes from one deposit to the next
        "revise_at",  # the step of the next call of `Method.revise`
        "revisions",
        "switch_at",  # the step after which the method goes on as α = 1
        own=Layout(*own),
    )


def site_layout(grid: Grid) -> Layout:
    """Return the fields of a site on `grid`.

    `value` holds the CVs, `position` the same in grid intervals (see `metashus.bias.locating`), and
    `slope` ∂V_bias/∂ξ. `cell` is the flat index on the grid, and `inside` is 1 within the CVs'
    bounds and 0 beyond them. On a parallel grid, each table has a site of its own.
    """
    cvs = len(grid.axes)
    if isinstance(grid, ParallelGrid):
        sites = {f"site{k}": site_layout(table.grid) for k, table in enumerate(grid.tables)}
        return Layout("inside", "bias", value=cvs, slope=cvs, **sites)
    return Layout("cell", "inside", "log_theta", "bias", value=cvs, position=cvs, slope=cvs)


@inline
def only_table(whole: Any, k: int) -> Any:
    """The bias, or the site, of table `k` where there is only one table."""
    return whole


@inline
def all_tables(bias: BiasView) -> BiasView:
    """The bias whose row starts at the first table, from that of any one table."""
    first = nth(bias.table, -int(bias.model.start))
    return BiasView(bias.model, bias.state, first, bias.numbers)


@inline
def table_stride(bias: BiasView, site: Struct) -> int:
    """The distance between the tables of two lanes, or 0 if the lanes are walkers of one bias."""
    return int(bias.model.row) if lane_count(bias.state) == lane_count(site) else 0


@inline
def one_lane(bias: BiasView, k: int) -> BiasView:
    """The bias of lane `k`."""
    table = nth(bias.table, k * int(bias.model.row))
    return BiasView(bias.model, lane(bias.state, k), table, bias.numbers)


@inline
def lowest_log_theta(bias: BiasView) -> Real:
    """The ``log_theta`` at which θ equals the floor of ρ. Without a floor it is −∞."""
    return bias.state.log_sum + bias.model.log_floor


@inline
def bias_of_power(program: Program, bias: BiasView, log_theta: Real) -> Real:
    """V_bias on a stratum that has this `log_theta`, where ρ is a power that may have a floor."""
    model = bias.model
    floored = equations.floored(log_theta, bias.state.log_sum, model.log_floor)
    return equations.bias_of_log_theta(floored, model.a, model.kT)


@outline
def log_sum_exp(bias: BiasView, a: float, lowest: float) -> float:
    """ln Σ exp(log_theta − a·max(log_theta, lowest) − shift), over the table of one lane."""
    table, shift = bias.table, int(bias.model.shift)
    top, total = -math.inf, 0.0
    for summing in range(2):  # The first pass finds the largest term, so that none overflows.
        for i in range(int(bias.model.cells)):
            term = table[i] - a * larger(lowest, table[i]) - (table[shift + i] if shift else 0.0)
            if summing:
                total += exp(term - top)
            else:
                top = larger(term, top)
    return top + log(total)


@inline
def recompute_sums(program: Program, bias: BiasView) -> None:
    """Compute both sums of one lane from its table, where ρ is a power."""
    bias.state.log_sum = log_sum_exp(bias, 0.0, -math.inf)
    bias.state.log_biased_sum = log_sum_exp(bias, bias.model.a, lowest_log_theta(bias))
