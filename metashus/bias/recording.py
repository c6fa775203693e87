"""Compiled code that records the walkers after a move, before they deposit.

Three things are recorded at regular intervals: a weighted *visit* in the histogram, a *frame*
with the CVs and the bias, and a *snapshot* of the table for its average over time. The whole
table is also kept at some ever rarer steps, as the run's *history*. The arrays are
those of a `metashus.bias.recorder.Recorder`.
"""

import math
from typing import NamedTuple

from metashus import equations
from metashus.bias.program import Program, site_of, walker_count
from metashus.bias.table import BiasView, log_sum_exp, lowest_log_theta, one_lane
from metashus.jit.cells import gather, scatter
from metashus.jit.lanes import Real, floor, inline, outline, where
from metashus.jit.memory import Layout, Row, Struct, lane, lane_count, nth
from metashus.jit.vmath import exp, larger

#: The events of one chunk of steps. Each has an interval, and the step at which it is next due.
EVENTS = ("frame", "visit", "snapshot")
#: The most rows of a history.
MAX_HISTORY = 256
PLAN = Layout(
    "last_step",
    *(f"{event}_interval" for event in EVENTS),
    *(f"next_{event}" for event in EVENTS),
    "block_length",  # in steps
    "block_row",  # the distance between the blocks of two lanes
    "frames",  # the number of frames that are written
    "history_row",  # the distance between the histories of two lanes
    "history",  # the number of rows of the history that are past
    history_steps=MAX_HISTORY + 1,  # the step of each row, and then infinity
)
#: A weight that would underflow is raised to this, so that the cell still counts as visited.
_LEAST_WEIGHT = 1e-300


class Output(NamedTuple):
    """Pointers to the arrays of a `Recorder`."""

    plan: Struct
    blocks: Row
    frames: Row
    deposits: Row
    history: Row


@inline
def _weight(bias: BiasView, felt_bias: Real) -> Real:
    """The weight of a sample that was drawn under `felt_bias`."""
    state, kT = bias.state, bias.model.kT
    offset = equations.bias_offset(state.log_sum, state.log_biased_sum, kT)
    return larger(exp(equations.log_weight(felt_bias, offset, kT)), _LEAST_WEIGHT)


@inline
def _add_to_cell(histogram: Row, row: int, site: Struct, amount: Real) -> None:
    """Add `amount` to the site's cell, in the lanes where the site is within the bounds."""
    scatter(histogram, row, site.cell, gather(histogram, row, site.cell) + site.inside * amount)


@inline
def _add_visit(program: Program, bias: BiasView, site: Struct, block: Row, row: int) -> None:
    """Add a walker's weight to the histograms of a block. Each table has its part of them."""
    cells, weight = int(bias.model.cells), _weight(bias, site.bias)
    for k in range(program.TABLES):
        table, own = program.table_of(bias, k), program.site_on_table(site, k)
        histogram = nth(block, cells + int(table.model.start))
        _add_to_cell(histogram, row, own, weight)
        if program.BLOCK_ROWS > 2:
            stepwise = program.stratum_bias(program, table, own.log_theta) + (site.bias - own.bias)
            _add_to_cell(nth(histogram, cells), row, own, _weight(bias, stepwise))


@inline
def _write_frame(
    program: Program, numbers: Struct, bias: BiasView, here: Struct, frame: Row
) -> None:
    """Write the engine's own columns, then the CVs, and then the `BIAS_COLUMNS`."""
    model, state = bias.model, bias.state
    program.write_columns(here, frame, numbers.fields)
    for k in range(program.CVS):
        frame[program.ENGINE_COLUMNS + k] = here.site.value[k]
    tail = nth(frame, program.ENGINE_COLUMNS + program.CVS)
    tail[0] = here.site.bias
    tail[1] = equations.bias_offset(state.log_sum, state.log_biased_sum, model.kT)
    tail[2], tail[3] = state.log_step_size, state.height
    if model.log_floor > -math.inf:  # The running biased sum ignores the floor, so compute it here.
        for k in range(lane_count(state)):
            one = one_lane(bias, k)
            log_biased_sum = log_sum_exp(one, model.a, lowest_log_theta(one))
            lane(tail, k)[1] = equations.bias_offset(one.state.log_sum, log_biased_sum, model.kT)


@outline
def _write_history(program: Program, bias: BiasView, step: float, row: Row) -> None:
    """Write one lane's row of `Record.history`, for a bias that has not changed since `step`."""
    cells, shift = int(bias.model.cells), int(bias.model.shift)
    row[0], row[1] = step, bias.state.log_step_size
    for i in range(cells):
        row[2 + i] = bias.table[i] - (bias.table[shift + i] if shift else 0.0)
        row[2 + cells + i] = program.stratum_bias(program, bias, bias.table[i])


@inline
def count_visits(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, interval: float
) -> None:
    """Count the walkers' cells for `Method.revise`, where the step is a multiple of `interval`."""
    steps, row = bias.state.steps, int(bias.model.row)
    seen = where(steps == interval * floor(steps / interval), 1.0, 0.0)
    for w in range(walker_count(program, numbers)):
        for k in range(program.TABLES):
            table = program.table_of(bias, k)
            site = program.site_on_table(site_of(program, walkers, w), k)
            _add_to_cell(nth(table.table, int(bias.model.visits)), row, site, seen)


@outline
def record(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, output: Output
) -> float:
    """Record what is due at the present step. Return the next step at which anything is due."""
    plan, step, cells = output.plan, lane(bias.state, 0).steps, int(bias.model.cells)
    block = nth(output.blocks, program.BLOCK_ROWS * cells * int((step - 1.0) / plan.block_length))
    row = int(plan.block_row)
    # This step's deposit has not been made, so the bias is still that of the end of earlier steps.
    past = plan.history_steps[int(plan.history)]
    while step > past:
        for k in range(lane_count(bias.state)):
            start = int(k * plan.history_row + plan.history * (2 + 2 * cells))
            _write_history(program, one_lane(bias, k), past, nth(output.history, start))
        plan.history += 1.0
        past = plan.history_steps[int(plan.history)]
    if step == plan.next_visit:
        plan.next_visit += plan.visit_interval
        for w in range(walker_count(program, numbers)):
            _add_visit(program, bias, site_of(program, walkers, w), block, row)
        program.count_visits(program, numbers, bias, walkers, plan.visit_interval)
    if step == plan.next_frame:
        plan.next_frame += plan.frame_interval
        for w in range(walker_count(program, numbers)):
            start = (int(plan.frames) * int(numbers.walkers) + w) * program.COLUMNS
            here = program.walker(walkers, w).here
            _write_frame(program, numbers, bias, here, nth(output.frames, start))
        plan.frames += 1.0
    if step == plan.next_snapshot:
        plan.next_snapshot += plan.snapshot_interval
        interval, shift = plan.snapshot_interval, int(bias.model.shift)
        for k in range(lane_count(bias.state)):
            sums, table = nth(block, k * row), nth(bias.table, k * int(bias.model.row))
            for i in range(cells):
                sums[i] += interval * table[i]
            if shift:
                for i in range(cells):
                    sums[i] -= interval * table[shift + i]
    return min(plan.next_visit, plan.next_frame, plan.next_snapshot, past + 1.0)
