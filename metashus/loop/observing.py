"""What is kept of the walkers after a move: the histogram, the frames and the sums of the bias."""

import math
from typing import NamedTuple

from metashus.bias.reading import floored
from metashus.bias.state import Bias, bias_offset, floor_level, log_sum_exp, one_lane
from metashus.jit.lanes import Real, floor, inline, outline, where
from metashus.jit.memory import Layout, Row, Struct, gather, lane, lane_count, nth, scatter
from metashus.jit.vmath import exp, larger
from metashus.loop.program import Program, walker_count

#: What a call is to do. Each ``next_`` is the step of an event that recurs at the field before it.
PLAN = Layout(
    "last",
    "stride",
    "next_frame",
    "tally",
    "next_tally",
    "interval",
    "next_snapshot",
    "block_length",
    "block_row",  # doubles in one lane's blocks
    "frames",  # frames written so far
)
#: A visit never weighs less than this, so that it shows in the histogram.
LEAST_WEIGHT = 1e-300


class Output(NamedTuple):
    """Where a call leaves what it saw, and its `plan`. These are the arrays of a `Ledger`."""

    plan: Struct
    blocks: Row
    frames: Row
    hills: Row


@inline
def _tally(bias: Bias, site: Struct, felt: Real, histogram: Row, row: int) -> None:
    """Add a visit with the weight of one that `felt` this V_bias."""
    model, state = bias.model, bias.state
    weight = exp((felt - bias_offset(model, state.log_sum, state.log_flat)) / model.kT)
    before = gather(histogram, row, site.cell)
    scatter(histogram, row, site.cell, before + site.inside * larger(weight, LEAST_WEIGHT))


@inline
def _keep_frame(program: Program, numbers: Struct, bias: Bias, here: Struct, frame: Row) -> None:
    model, state = bias.model, bias.state
    program.keep(here.x, frame, numbers.fields)
    for k in range(program.CVS):
        frame[program.KEPT + k] = here.site.value[k]
    tail = nth(frame, program.KEPT + program.CVS)
    tail[0], tail[1] = here.site.bias, bias_offset(model, state.log_sum, state.log_flat)
    tail[2], tail[3] = state.log_step, state.height
    # With a floor, the second sum depends on S in a way that no O(1) update follows.
    for k in range(lane_count(state) if model.log_floor > -math.inf else 0):
        one = one_lane(bias, k)
        log_flat = log_sum_exp(one, model.a, floor_level(one))
        lane(tail, k)[1] = bias_offset(model, one.state.log_sum, log_flat)


@inline
def count_visits(
    program: Program, numbers: Struct, bias: Bias, walkers: Struct, every: float
) -> None:
    """Count the walkers' cells for the method, in the lanes whose step is a multiple of `every`."""
    steps, row = bias.state.steps, int(bias.model.row)
    for w in range(walker_count(program, numbers)):
        site = program.walker(walkers, w).here.site
        cell = bias.model.visits + site.cell
        seen = where(steps == every * floor(steps / every), site.inside, 0.0)
        scatter(bias.table, row, cell, gather(bias.table, row, cell) + seen)


@inline
def count_nothing(
    program: Program, numbers: Struct, bias: Bias, walkers: Struct, every: float
) -> None:
    """What stands for `count_visits` when the method never revises."""


@outline
def observe(
    program: Program, numbers: Struct, bias: Bias, walkers: Struct, output: Output
) -> float:
    """Tally, keep frames and add to the block sums, as the plan says. Return the next such step."""
    plan, step, cells = output.plan, lane(bias.state, 0).steps, int(bias.model.cells)
    block = nth(output.blocks, program.BLOCK_ROWS * cells * int((step - 1.0) / plan.block_length))
    row = int(plan.block_row)
    if step == plan.next_tally:
        plan.next_tally += plan.tally
        for w in range(walker_count(program, numbers)):
            site = program.walker(walkers, w).here.site
            _tally(bias, site, site.bias, nth(block, cells), row)
            if program.BLOCK_ROWS > 2:
                stepwise = bias.model.scale * floored(bias, site.level)
                _tally(bias, site, stepwise, nth(block, 2 * cells), row)
        program.count_visits(program, numbers, bias, walkers, plan.tally)
    if step == plan.next_frame:
        plan.next_frame += plan.stride
        for w in range(walker_count(program, numbers)):
            start = (int(plan.frames) * int(numbers.walkers) + w) * program.COLUMNS
            here = program.walker(walkers, w).here
            _keep_frame(program, numbers, bias, here, nth(output.frames, start))
        plan.frames += 1.0
    if step == plan.next_snapshot:
        plan.next_snapshot += plan.interval
        interval, shift = plan.interval, int(bias.model.shift)
        for k in range(lane_count(bias.state)):
            sums, levels = nth(block, k * row), nth(bias.table, k * int(bias.model.row))
            for i in range(cells):
                sums[i] += interval * levels[i]
            for i in range(cells if shift else 0):
                sums[i] -= interval * levels[shift + i]
    return min(plan.next_tally, plan.next_frame, plan.next_snapshot)
