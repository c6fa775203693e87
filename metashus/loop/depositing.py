"""The end of a step: each walker deposits, by the size that the method gives."""

from metashus.bias.reading import floored
from metashus.bias.state import Bias, one_lane, recompute_sums
from metashus.jit.lanes import Real, any_of, inline, outline, where
from metashus.jit.memory import Layout, Row, Struct, bind, gather, lane_count, nth, scratch
from metashus.loop.program import Program, walker_count

#: What a method's ``growth`` is told, and what it may leave. `Rule` and `FullRule` explain them.
DEPOSIT = Layout("level", "shift", "log_ratio", "log_step", "memory")
_DEPOSIT_SIZE = DEPOSIT.size


@outline
def _review(program: Program, numbers: Struct, bias: Bias) -> None:
    cells = int(bias.model.cells)
    for k in range(lane_count(bias.state)):
        one = one_lane(bias, k)
        if one.state.review_in <= 0.0:
            one.state.review_in = bias.model.review_interval
            recompute_sums(one)
            program.review(numbers.method, one.state, one.table, nth(one.table, cells), cells)


@inline
def no_review(method: Struct, state: Struct, levels: Row, spare: Row, cells: int) -> None:
    """The review of a method that has none."""


@inline
def growth_at(
    program: Program, numbers: Struct, bias: Bias, level: Real, cell: Real
) -> tuple[Real, Real, Real]:
    """The method's ln G, ln γ_n and memory, for a deposit at a `level` and in a `cell`."""
    state = bias.state
    deposit = bind(scratch(state, _DEPOSIT_SIZE), DEPOSIT)
    deposit.level, deposit.log_step, deposit.memory = level, state.log_step, state.memory
    deposit.shift = 0.0
    if bias.model.shift:
        deposit.shift = gather(bias.table, int(bias.model.row), bias.model.shift + cell)
    log_rho = bias.model.a * (floored(bias, level) - state.log_sum)
    deposit.log_ratio = log_rho - (level - state.log_sum)
    deposit.level = program.growth(numbers.method, state, deposit)  # A constant gains lanes here.
    return deposit.level, deposit.log_step, deposit.memory


@inline
def settle(program: Program, numbers: Struct, bias: Bias, walkers: Struct, hills: Row) -> bool:
    """Let each walker deposit in turn, in the lanes whose wait is over. Return whether any was.

    A walker is tempered by the bias that those before it have left. Beyond the bounds it deposits
    nothing.
    """
    state = bias.state
    waited = state.wait <= 0.0
    if not any_of(waited):
        return False
    state.wait = where(waited, bias.model.pace, state.wait)
    for w in range(walker_count(program, numbers)):
        site = program.walker(walkers, w).here.site
        if w > 0:
            program.read(bias, site, program.CVS, False)
        due = waited & (site.inside > 0.0)
        log_growth, log_step, memory = growth_at(program, numbers, bias, site.level, site.cell)
        program.deposit(bias, site, log_growth, due, program.CVS, hills)
        state.log_step = where(due, log_step, state.log_step)
        state.memory = where(due, memory, state.memory)
        state.deposits += where(due, 1.0, 0.0)
        state.review_in -= where(due, 1.0, 0.0)
    if any_of(state.review_in <= 0.0):
        _review(program, numbers, bias)
    return True


@inline
def never_settle(
    program: Program, numbers: Struct, bias: Bias, walkers: Struct, hills: Row
) -> bool:
    """What stands for `settle` when the method deposits nothing."""
    return False
