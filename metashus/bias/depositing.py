"""Compiled code for the end of a step: each walker deposits on the bias.

The method says how large the deposit is (``program.log_increment``). The kind of deposit says how
that changes the table (``program.deposit``): see `metashus.bias.strata` and `metashus.bias.hills`.
"""

from metashus import equations
from metashus.bias.program import Program, site_of, walker_count
from metashus.bias.table import BiasView, one_lane
from metashus.jit.cells import gather
from metashus.jit.lanes import Mask, Real, any_of, inline, outline, where
from metashus.jit.memory import Layout, Row, Struct, bind, lane_count, nth, scratch

#: The argument ``deposit`` of `Rule.growth`, which explains the fields.
DEPOSIT = Layout("log_theta", "level", "shift", "log_rho_over_theta", "log_step_size", "memory")
_DEPOSIT_SIZE = DEPOSIT.size


@outline
def _review(program: Program, numbers: Struct, bias: BiasView) -> None:
    """In each lane where that is due, compute the sums again and call the method's review."""
    cells = int(bias.model.cells)
    for k in range(lane_count(bias.state)):
        one = one_lane(bias, k)
        if one.state.deposits_to_review <= 0.0:
            one.state.deposits_to_review = bias.model.review_interval
            program.recompute_sums(program, one)
            program.review(numbers.method, one.state, one.table, nth(one.table, cells), cells)


@inline
def ask_method(
    program: Program, numbers: Struct, bias: BiasView, log_theta: Real, cell: Real, energy: Real
) -> tuple[Real, Real, Real]:
    """The method's ln G, ln γ_n and memory, for a deposit in a `cell`.

    That cell has this `log_theta`, and its V_bias is `energy`.
    """
    model, state = bias.model, bias.state
    deposit = bind(scratch(state, _DEPOSIT_SIZE), DEPOSIT)
    deposit.log_theta = deposit.level = log_theta
    deposit.log_step_size, deposit.memory = state.log_step_size, state.memory
    deposit.shift = 0.0
    if model.shift:
        deposit.shift = gather(bias.table, int(model.row), model.shift + cell)
    if program.HAS_RHO:  # V_bias is kT·ln(ρ(θ)·S), so ρ need not be evaluated again.
        deposit.log_rho_over_theta = energy * (1.0 / model.kT) - log_theta
    else:
        deposit.log_rho_over_theta = equations.log_rho_over_theta(
            log_theta, state.log_sum, model.a, model.log_floor
        )
    # The method may return one number for all lanes. Storing it in a field gives it to each lane.
    deposit.level = program.log_increment(numbers.method, state, deposit)
    return deposit.level, deposit.log_step_size, deposit.memory


@inline
def increment_at(
    program: Program, numbers: Struct, bias: BiasView, site: Struct
) -> tuple[Real, Real, Real]:
    """The results of `ask_method` for a deposit at a site."""
    energy = site.bias
    if program.WEIGHTS_DEPOSITS:
        energy = program.stratum_bias(program, bias, site.log_theta)
    log_increment, log_step_size, memory = ask_method(
        program, numbers, bias, site.log_theta, site.cell, energy
    )
    if program.WEIGHTS_DEPOSITS:  # See `BiasModel.weights_deposits`.
        log_increment += (site.bias - energy) / bias.model.kT
    return log_increment, log_step_size, memory


@inline
def deposit_at(
    program: Program, numbers: Struct, bias: BiasView, site: Struct, is_time: Mask, listed: Row
) -> tuple[Mask, Real, Real]:
    """Make one walker's deposit. Return in which lanes one was made, its ln γ_n and the memory."""
    due = is_time & (site.inside > 0.0)
    log_increment, log_step_size, memory = increment_at(program, numbers, bias, site)
    program.deposit(bias, site, log_increment, due, program.CVS, listed)
    return due, log_step_size, memory


@inline
def deposit_if_due(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, listed: Row
) -> bool:
    """Let each walker deposit in turn, in the lanes where that is due. Return whether any was.

    Each walker sees the deposits of those before it. Beyond the CVs' bounds it deposits nothing.
    """
    state = bias.state
    is_time = state.steps_to_deposit <= 0.0
    if not any_of(is_time):
        return False
    state.steps_to_deposit = where(is_time, bias.model.pace, state.steps_to_deposit)
    for w in range(walker_count(program, numbers)):
        site = site_of(program, walkers, w)
        if w > 0:
            program.read(program, bias, site, False)
        due, log_step_size, memory = program.deposit_at(
            program, numbers, bias, site, is_time, listed
        )
        state.log_step_size = where(due, log_step_size, state.log_step_size)
        state.memory = where(due, memory, state.memory)
        state.deposits += where(due, 1.0, 0.0)
        state.deposits_to_review -= where(due, 1.0, 0.0)
    if any_of(state.deposits_to_review <= 0.0):
        _review(program, numbers, bias)
    return True
