"""Adds the parts of a bias to the generated module of a simulation, and loads that module.

The module chooses among this package's compiled functions: how the table is read, which ρ applies,
how a deposit is made, and whether visits are counted. Numbers such as the bias factor are passed at
run time, so changing one needs no compilation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from metashus.bias import depositing, opes_depositing, parallel, reading, recording, rho, table
from metashus.bias.bias import BiasState
from metashus.bias.deposits import OpesDeposit
from metashus.bias.locating import add_locating, lookup_numbers
from metashus.bias.model import BiasModel
from metashus.bias.program import do_nothing, walker_in_lane, walker_in_struct
from metashus.jit.lanes import WIDTH
from metashus.jit.memory import Layout, pack
from metashus.jit.source import Source

#: These turn the NumPy arrays that Python passes in into the structs that compiled code uses.
_VIEWS = """
from metashus.bias.recording import PLAN, Output
from metashus.bias.table import BiasView

@inline
def views(numbers, state, table, walkers):
    constants = bind(row(numbers, 1), NUMBERS)
    counters = bind(row(state, REPLICAS), STATE)
    bias = BiasView(constants.bias, counters, row(table, 1), constants.fields)
    return constants, bias, bind(row(walkers, WALKER_LANES), WALKER)

@inline
def output(plan, blocks, frames, listed, history):
    rows = row(blocks, 1), row(frames, REPLICAS), row(listed, 1), row(history, 1)
    return Output(bind(row(plan, 1), PLAN), *rows)
"""


@dataclass(frozen=True)
class Linked:
    """A loaded module, the numbers that it reads, and the Python callbacks that those point to."""

    module: ModuleType
    numbers: np.ndarray
    callbacks: list[Any]


def _add_tables(source: Source, model: BiasModel) -> None:
    """Define ``locate``, and the functions that give the bias and the site of one table."""
    if model.is_parallel:
        add_locating(source, model.grid, model.weights_deposits, "locate_on_table")
        call = f"{source.use(parallel.locate_on_tables)}(program, model, site, numbers)"
        source.define("model, site, numbers", [call], "locate")
    else:
        add_locating(source, model.grid, model.weights_deposits, "locate")
    source.use(parallel.table_of_cv if model.is_parallel else table.only_table, "table_of")
    source.use(parallel.site_of_cv if model.is_parallel else table.only_table, "site_on_table")


def _add_reading(source: Source, model: BiasModel, walkers: int) -> None:
    """Define ``read``, and ``read_again`` for a walker that has not moved since a deposit."""
    read: Callable[..., Any]
    if not model.is_biased:
        read = do_nothing
    elif model.is_cubic:
        read = reading.read_cubic_floored if model.rule.floor else reading.read_cubic
    elif model.weights_deposits:
        read = reading.read_linear_anywhere
    else:
        read = reading.read_linear if model.needs_forces else reading.read_stepwise
    if model.is_parallel and model.is_biased:
        source.use(read, "read_table")
        read = parallel.read_tables
    only_own_deposits = read is reading.read_stepwise and walkers == 1 and model.grows_by_deposits
    source.use(read, "read")
    source.use(reading.read_own_deposit if only_own_deposits else read, "read_again")


def _add_rho(source: Source, model: BiasModel) -> None:
    """Define ``stratum_bias`` and ``recompute_sums``, which depend on ρ."""
    if model.rho is None:
        source.use(table.bias_of_power, "stratum_bias")
        source.use(table.recompute_sums, "recompute_sums")
    else:
        model.rho.emit(source)
        source.use(rho.bias_of_rho, "stratum_bias")
        source.use(rho.recompute_sums_with_rho, "recompute_sums")


def _add_depositing(source: Source, model: BiasModel) -> None:
    if isinstance(model.deposit, OpesDeposit):
        source.use(opes_depositing.deposit_if_due, "deposit_if_due")
    elif model.deposit is None or model.rule.growth is None:
        source.use(do_nothing, "deposit_if_due")
    else:
        source.use(depositing.deposit_if_due, "deposit_if_due")
        deposit_at = parallel.deposit_on_tables if model.is_parallel else depositing.deposit_at
        source.use(deposit_at, "deposit_at")
        source.use(model.deposit.compiled, "deposit")
        source.use(model.rule.growth, "log_increment")
        source.use(model.rule.review or do_nothing, "review")
    source.use(recording.count_visits if model.is_revised else do_nothing, "count_visits")


def link_bias(
    source: Source,
    bias: BiasState,
    walker: Layout,
    numbers: dict[str, Any],
    walkers_in_lanes: bool = False,
) -> Linked:
    """Complete `source` for `bias`, and load it.

    The engine has defined its own entry points in `source`, and ``write_columns(here, frame,
    numbers)``, which fills in its columns of a frame. `walker` is the layout of its walkers, which
    must have the field ``here.site``. `numbers` are its own run-time numbers.
    """
    model, recorder, replicas = bias.model, bias.recorder, len(bias.table)
    _add_rho(source, model)
    _add_tables(source, model)
    _add_reading(source, model, recorder.walkers)
    _add_depositing(source, model)
    source.use(walker_in_lane if walkers_in_lanes else walker_in_struct, "walker")
    of_bias = model.numbers([lookup_numbers(source, axis) for axis in model.grid.axes])
    own = {"bias": of_bias, "method": model.rule.numbers, "walkers": recorder.walkers}
    # The numbers of the potential and the CVs come last, so that their count is not in the code.
    layout, values = pack(own | numbers | {"fields": []})
    constants = {
        "NUMBERS": layout.source,
        "STATE": model.state_layout.source,
        "WALKER": walker.source,
        "REPLICAS": replicas,
        "WALKER_LANES": WIDTH if walkers_in_lanes else replicas,
        "WALKERS_IN_LANES": walkers_in_lanes,
        "SEVERAL_WALKERS": recorder.walkers > 1,
        "REVISED": model.is_revised,
        "HAS_RHO": model.rho is not None,
        "WEIGHTS_DEPOSITS": model.weights_deposits,
        "BLOCK_ROWS": model.block_rows,
        "CVS": len(model.grid.axes),
        "TABLES": len(model.grid.tables),
        "TABLE_CVS": len(model.grid.tables[0].grid.axes),
        "ENGINE_COLUMNS": recorder.engine_columns,
        "COLUMNS": recorder.columns,
    }
    source.add("\n".join(f"{name} = {value}" for name, value in constants.items()))
    source.add(_VIEWS)
    return Linked(source.load(), np.concatenate([values, source.numbers]), source.callbacks)
