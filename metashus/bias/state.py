"""A bias as compiled code sees it, and the two sums over its table."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from metashus.jit.lanes import Real, inline, outline
from metashus.jit.memory import Layout, Row, Struct, lane, lane_count, nth
from metashus.jit.vmath import exp, larger, log

#: Doubles after each lane's tables, so that a vector may start at their last entry.
PADDING = 8


class Bias(NamedTuple):
    """One bias per lane.

    Attributes
    ----------
    model
        The grid and the constants (`BiasModel.numbers`), which all lanes share.
    state
        The running sums and counters (`state_layout`).
    table
        One row per lane: the levels, then the other `BiasModel.tables`.
    """

    model: Struct
    state: Struct
    table: Row


def state_layout(own: Iterable[str] = ()) -> Layout:
    """Return the fields of a bias's state, with the method's `own` numbers."""
    return Layout(
        "steps",
        "deposits",
        "wait",  # steps until the next deposit
        "review_in",  # deposits until the sums are computed afresh
        "log_sum",  # ln Σ exp(ℓ − shift): the paper's ln S, up to the levels' constant
        "log_flat",  # ln Σ exp((1 − a)·ℓ − shift)
        "log_step",  # ln γ_n of the last deposit
        "height",  # the rise of V_bias at the last deposit
        "memory",  # what the last deposit left for the next
        "revise_at",  # the step of the method's next revision
        "revisions",
        "switch_at",  # the step at which the method stops searching and settles
        own=Layout(*own),
    )


def site_layout(cvs: int) -> Layout:
    """Return the fields of a site. `position` is in grid intervals, and `slope` is ∂V/∂ξ."""
    return Layout("cell", "inside", "level", "bias", value=cvs, position=cvs, slope=cvs)


@inline
def table_stride(bias: Bias, site: Struct) -> int:
    """The doubles from one lane's table to the next. Lanes of walkers all read the same one."""
    return int(bias.model.row) if lane_count(bias.state) == lane_count(site) else 0


@inline
def one_lane(bias: Bias, k: int) -> Bias:
    """The bias of lane `k`."""
    return Bias(bias.model, lane(bias.state, k), nth(bias.table, k * int(bias.model.row)))


@inline
def floor_level(bias: Bias) -> Real:
    """The level at which θ is the floor."""
    return bias.state.log_sum + bias.model.log_floor


@outline
def log_sum_exp(bias: Bias, a: float, floor: float) -> float:
    """ln Σ exp(ℓ − a·max(ℓ, floor) − shift) over one lane's table."""
    levels, shift = bias.table, int(bias.model.shift)
    top, total = -math.inf, 0.0
    for summing in range(2):
        for i in range(int(bias.model.cells)):
            term = levels[i] - a * larger(floor, levels[i]) - (levels[shift + i] if shift else 0.0)
            if summing:
                total += exp(term - top)
            else:
                top = larger(term, top)
    return top + log(total)


@inline
def recompute_sums(bias: Bias) -> None:
    """Compute one lane's sums afresh, which sheds the rounding errors of their updates."""
    model, state = bias.model, bias.state
    state.log_sum = log_sum_exp(bias, 0.0, -math.inf)
    state.log_flat = log_sum_exp(bias, model.a, floor_level(bias))


@inline
def bias_offset(model: Struct, log_sum: Real, log_flat: Real) -> Real:
    """c(t) = kT·ln(Σ θ̃ / Σ θ̃·exp(−V_bias/kT)). A frame's weight is exp((V_bias − c)/kT)."""
    return model.kT * (log_sum - log_flat)
