"""The compiled step loop of the built-in engine, for one replica or for SIMD lanes of them.

In each step, the kernel proposes a point, the potential, the CVs and the bias are evaluated there,
and the kernel accepts or rejects it. The bias then records the walkers and takes their deposits.
"""

import math

from metashus.base.parallel_grid import MAX_CVS
from metashus.bias.program import Program, group_count
from metashus.bias.recording import Output, record
from metashus.bias.table import BiasView
from metashus.fields.restrained import restraint
from metashus.jit.lanes import Mask, Real, any_of, inline, where
from metashus.jit.memory import LONG_ROW, Row, Struct, copy_row, flat, lane, length, nth, scratch
from metashus.jit.vmath import finite
from metashus.loop.step_errors import add_step, energy_error

#: The time-step check looks at one step in this many, which makes its cost negligible.
_MEASURED_EVERY = 64


@inline
def evaluate(program: Program, numbers: Struct, point: Struct) -> None:
    """Compute the potential, the CVs and their walls. These stay valid when the bias changes."""
    point.potential = program.energy(point.x, point.potential_gradient, numbers.fields)
    program.cvs(point.x, point.site.value, point.cv_gradients, numbers.fields)
    program.locate(numbers.bias, point.site, numbers.fields)
    if numbers.has_walls:
        slopes, gradient = scratch(point, MAX_CVS), point.potential_gradient
        for k in range(program.CVS):
            axis, slopes[k] = nth(numbers.bias.axis0, k), 0.0
            if axis.wall:
                energy, slopes[k] = restraint(point.site.value[k], axis.low, axis.high, axis.wall)
                point.potential += energy
        if program.FORCES:
            program.chain_rule(gradient, gradient, slopes, point.cv_gradients, numbers.fields)


@inline
def add_bias(program: Program, numbers: Struct, point: Struct) -> None:
    """Set the biased energy and its gradient, which are all that the kernel sees."""
    point.energy = point.potential + point.site.bias
    if program.FORCES:
        unbiased, slopes = point.potential_gradient, point.site.slope
        program.chain_rule(point.gradient, unbiased, slopes, point.cv_gradients, numbers.fields)
        program.project(numbers.kernel, point.gradient, program.SIZE)


@inline
def carry_over(here: Struct, trial: Struct, size: int) -> None:
    """Start `trial` as `here`, so that a user's kernel need set only what it changes."""
    for j in range(size):
        trial.x[j] = here.x[j]
    for i in range(length(here.own)):
        flat(trial.own)[i] = flat(here.own)[i]


@inline
def _is_finite(program: Program, point: Struct) -> Mask:
    total = point.energy
    for k in range(program.CVS):
        total += point.site.value[k]
    for j in range(program.SIZE if program.FORCES else 0):
        total += point.gradient[j]
    return finite(total)


@inline
def _measure_step(program: Program, walker: Struct, beta: float, step: Real) -> None:
    """Add the step from ``here`` to ``trial`` to the sums of the time-step check."""
    here, trial = walker.here, walker.trial
    before = after = bias_before = bias_after = 0.0
    for j in range(program.SIZE):
        shift = beta * (trial.x[j] - here.x[j])
        before += shift * here.gradient[j]
        after += shift * trial.gradient[j]
        bias_before += shift * (here.gradient[j] - here.potential_gradient[j])
        bias_after += shift * (trial.gradient[j] - trial.potential_gradient[j])
    error = energy_error(beta * (trial.energy - here.energy), before, after)
    of_bias = energy_error(beta * (trial.site.bias - here.site.bias), bias_before, bias_after)
    add_step(walker.step_sums, step, program.SIZE, after - before, error, of_bias)


@inline
def move(
    program: Program,
    numbers: Struct,
    bias: BiasView,
    walkers: Struct,
    noise: Row,
    stale: bool,
    measured: bool,
) -> bool:
    """Move every walker one step under the same bias. If any cannot, move none and return False.

    `stale` says that the bias has changed since it was read at the walkers' present points.
    `measured` says that this step is one of those that the time-step check looks at.
    """
    state = bias.state
    for w in range(group_count(program, numbers)):
        walker = nth(walkers, w)
        here, trial, block = walker.here, walker.trial, nth(noise, w * program.NOISE)
        variates = program.noise(program, block, numbers.key, walker.stream, state.steps, False)
        if stale:
            if not program.READS_BOTH:
                program.read_again(program, bias, here.site, program.FORCES)
            add_bias(program, numbers, here)
        allowed = program.propose(numbers.kernel, here, trial, variates, program.SIZE)
        if not program.VECTORISES and any_of(~allowed):  # A user's function is not called there.
            for j in range(program.SIZE):
                trial.x[j] = here.x[j]
        evaluate(program, numbers, trial)
        if program.READS_BOTH:
            program.read_both(program, bias, here.site, trial.site)
            add_bias(program, numbers, here)
        else:
            program.read(program, bias, trial.site, program.FORCES)
        add_bias(program, numbers, trial)
        taken = allowed & program.judge(numbers.kernel, here, trial, variates, program.SIZE)
        if program.proposal_failed(trial):
            walker.failed = 1.0
            return False
        if program.ADJUSTED:
            failed = allowed & ~_is_finite(program, trial) & (trial.potential != math.inf)
        else:
            failed = ~(taken & _is_finite(program, trial))
        if any_of(failed):
            walker.failed = where(failed, 1.0, 0.0)
            return False
        walker.taken = where(taken, 1.0, 0.0)
    for w in range(group_count(program, numbers)):
        walker = nth(walkers, w)
        if program.FORCES and not program.ADJUSTED and measured:
            _measure_step(program, walker, numbers.kernel.beta, state.steps + 1.0)
        old, new = flat(walker.here), flat(walker.trial)
        chosen = walker.taken > 0.0
        if program.WALKER_LANES == 1 and program.SIZE >= LONG_ROW:
            if any_of(chosen):
                copy_row(old, new, length(walker.here))
        elif any_of(chosen):
            for i in range(length(walker.here)):
                old[i] = where(chosen, new[i], old[i]) if program.ADJUSTED else new[i]
        walker.accepted += walker.taken
        walker.inside += walker.here.site.inside
    state.steps += 1.0
    state.steps_to_deposit -= 1.0
    return True


@inline
def renew_noise(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, noise: Row
) -> None:
    """Refill the buffer of random numbers, after a lane has jumped to another step or stream."""
    for w in range(group_count(program, numbers)):
        block, stream = nth(noise, w * program.NOISE), nth(walkers, w).stream
        program.noise(program, block, numbers.key, stream, bias.state.steps, True)


@inline
def evaluate_walkers(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, noise: Row
) -> None:
    """Compute all that the loop expects to find, from the positions and the step alone."""
    for w in range(group_count(program, numbers)):
        walker = nth(walkers, w)
        evaluate(program, numbers, walker.here)
        program.read(program, bias, walker.here.site, program.FORCES)
    renew_noise(program, numbers, bias, walkers, noise)


@inline
def advance(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, noise: Row, output: Output
) -> bool:
    """Run to the plan's last step. Return False if a walker failed."""
    stale, event = True, 0.0
    for step in range(int(lane(bias.state, 0).steps) + 1, int(output.plan.last_step) + 1):
        if not move(program, numbers, bias, walkers, noise, stale, step % _MEASURED_EVERY == 0):
            return False
        if step >= event:
            event = record(program, numbers, bias, walkers, output)
        stale = program.deposit_if_due(program, numbers, bias, walkers, output.deposits)
    return True
