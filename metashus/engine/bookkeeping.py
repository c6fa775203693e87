"""The compiled half of a step that follows the move: observe the walkers, then deposit.

The built-in loop and the OpenMM driver both call `observe` and `settle`. `program` is the
generated module that names the parts, and ``p`` holds the numbers.
"""

import math
from typing import Any

from metashus.bias.reading import floored
from metashus.bias.state import bias_offset, log_sum_exp, recompute_sums
from metashus.jit.lanes import Real, any_of, inline, outline, where
from metashus.jit.memory import Layout, Record, Row, gather, lane, lane_count, nth, scatter
from metashus.jit.vmath import exp, larger

Program = Any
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


@inline
def walker_count(program: Program, p: Record) -> int:
    """The number of walkers. For one it is a constant, and the loops over them dissolve."""
    return int(p.walkers) if program.SHARED else 1


@inline
def _block(g: Record, plan: Record, blocks: Row, step: float) -> Row:
    """The current block of lane 0: the sum of the levels over time, then the histogram."""
    return nth(blocks, 2 * int(g.cells) * int((step - 1.0) / plan.block_length))


@inline
def _tally(g: Record, b: Record, site: Record, block: Row, row: int) -> None:
    weight = exp((site.bias - bias_offset(g, b.log_sum, b.log_flat)) / g.kT)
    cell = g.cells + site.cell
    scatter(block, row, cell, gather(block, row, cell) + site.inside * larger(weight, LEAST_WEIGHT))


@inline
def _record(program: Program, g: Record, b: Record, table: Row, here: Record, frame: Row) -> None:
    for j in range(program.SIZE):
        frame[j] = here.x[j]
    for k in range(program.CVS):
        frame[program.SIZE + k] = here.site.value[k]
    tail = nth(frame, program.SIZE + program.CVS)
    tail[0], tail[1] = here.site.bias, bias_offset(g, b.log_sum, b.log_flat)
    tail[2], tail[3] = b.log_step, b.height
    # With a floor, the second sum depends on S in a way that no O(1) update follows.
    for k in range(lane_count(b) if g.log_floor > -math.inf else 0):
        log_sum, levels = lane(b, k).log_sum, nth(table, k * int(g.row))
        log_flat = log_sum_exp(levels, int(g.cells), g.a, log_sum + g.log_floor)
        lane(tail, k)[1] = bias_offset(g, log_sum, log_flat)


@outline
def observe(
    program: Program,
    p: Record,
    plan: Record,
    b: Record,
    table: Row,
    walkers: Record,
    blocks: Row,
    frames: Row,
) -> float:
    """Tally, keep frames and add to the block sums, as the plan says. Return the next such step."""
    g, step = p.bias, lane(b, 0).steps
    block, row = _block(g, plan, blocks, step), int(plan.block_row)
    if step == plan.next_tally:
        plan.next_tally += plan.tally
        for w in range(walker_count(program, p)):
            _tally(g, b, nth(walkers, w).here.site, block, row)
    if step == plan.next_frame:
        plan.next_frame += plan.stride
        for w in range(walker_count(program, p)):
            frame = nth(frames, (int(plan.frames) * int(p.walkers) + w) * program.COLUMNS)
            _record(program, g, b, table, nth(walkers, w).here, frame)
        plan.frames += 1.0
    if step == plan.next_snapshot:
        plan.next_snapshot += plan.interval
        for k in range(lane_count(b)):
            sums, levels, interval = nth(block, k * row), nth(table, k * int(g.row)), plan.interval
            for i in range(int(g.cells)):
                sums[i] += interval * levels[i]
    return min(plan.next_tally, plan.next_frame, plan.next_snapshot)


@outline
def _review(program: Program, p: Record, b: Record, table: Row) -> None:
    g = p.bias
    for k in range(lane_count(b)):
        one, levels = lane(b, k), nth(table, k * int(g.row))
        if one.review_in <= 0.0:
            one.review_in = g.review_interval
            recompute_sums(g, one, levels)
            program.review(p.method, one, levels, nth(levels, int(g.cells)), int(g.cells))


@inline
def no_review(q: Record, b: Record, levels: Row, spare: Row, cells: int) -> None:
    """The review of a method that has none."""


@inline
def growth_at(program: Program, p: Record, b: Record, level: Real) -> tuple[Real, Real, Real]:
    """The method's answer for a deposit where the table holds `level`."""
    log_ratio = p.bias.a * (floored(p.bias, b, level) - b.log_sum) - (level - b.log_sum)
    return program.growth(p.method, b, level, log_ratio)


@inline
def settle(program: Program, p: Record, b: Record, table: Row, walkers: Record, log: Row) -> bool:
    """Let each walker deposit in turn, in the lanes whose wait is over. Return whether any was.

    A walker is tempered by the bias that those before it have left. Beyond the bounds it deposits
    nothing.
    """
    g, waited = p.bias, b.wait <= 0.0
    if not any_of(waited):
        return False
    b.wait = where(waited, g.pace, b.wait)
    for w in range(walker_count(program, p)):
        site = nth(walkers, w).here.site
        if w > 0:
            program.read(g, b, table, site, program.CVS, False)
        due = waited & (site.inside > 0.0)
        log_growth, log_step, memory = growth_at(program, p, b, site.level)
        program.deposit(g, b, table, site, log_growth, due, program.CVS, log)
        b.log_step, b.memory = where(due, log_step, b.log_step), where(due, memory, b.memory)
        b.deposits += where(due, 1.0, 0.0)
        b.review_in -= where(due, 1.0, 0.0)
    if any_of(b.review_in <= 0.0):
        _review(program, p, b, table)
    return True


@inline
def never_settle(
    program: Program, p: Record, b: Record, table: Row, walkers: Record, log: Row
) -> bool:
    """What stands for `settle` when there is no bias."""
    return False
