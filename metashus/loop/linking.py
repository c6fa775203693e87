"""Generates the module that joins a potential, CVs, a bias and a kernel to the compiled loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from metashus.bias import reading
from metashus.bias.hills import deposit_hill
from metashus.bias.model import BiasModel
from metashus.bias.strata import deposit_on_stratum
from metashus.fields.field import Field
from metashus.integrators import Integrator
from metashus.jit import streams
from metashus.jit.lanes import WIDTH
from metashus.jit.memory import Layout, pack
from metashus.jit.source import Source
from metashus.jit.user_functions import is_ours
from metashus.loop import depositing, kernel_deposits, observing
from metashus.loop.program import walker_in_lane, walker_in_record
from metashus.loop.step import carry_over
from metashus.loop.system import System
from metashus.loop.until import Until
from metashus.record.record import column_count

_VIEWS = """
from metashus.bias.state import Bias
from metashus.loop.observing import PLAN, Output

@inline
def views(numbers, state, table, walkers):
    constants = bind(row(numbers, 1), NUMBERS)
    bias = Bias(constants.bias, bind(row(state, WIDTH), STATE), row(table, 1))
    return constants, bias, bind(row(walkers, MOVING), WALKER)

@inline
def output(plan, blocks, frames, hills):
    return Output(bind(row(plan, 1), PLAN), row(blocks, 1), row(frames, WIDTH), row(hills, 1))
"""
_ENTRIES = f"""
from metashus.loop import exit_search, step
from metashus.loop.exit_search import PROGRESS, Search

@entry
def prime(numbers, state, table, walkers, noise):
    constants, bias, points = views(numbers, state, table, walkers)
    step.prime(program, constants, bias, points, row(noise, {WIDTH}))

@entry
def advance(numbers, state, table, walkers, noise, plan, blocks, frames, hills):
    constants, bias, points = views(numbers, state, table, walkers)
    kept = output(plan, blocks, frames, hills)
    return step.advance(program, constants, bias, points, row(noise, {WIDTH}), kept)

@entry
def find_exits(numbers, state, table, walkers, noise, progress, start, exits, hills):
    constants, bias, points = views(numbers, state, table, walkers)
    search = Search(bind(row(progress, 1), PROGRESS), row(start, 1), row(exits, 1), row(hills, 1))
    return exit_search.find_exits(program, constants, bias, points, row(noise, {WIDTH}), search)
"""
_OF_KERNEL = "kernel, here, trial, noise, size"


@dataclass(frozen=True)
class Linked:
    """A loaded module, the numbers that it reads, and the callbacks that those point to."""

    module: ModuleType
    numbers: np.ndarray
    callbacks: list[Any]


def _add_reading(source: Source, model: BiasModel, smooth: bool, walkers: int) -> None:
    if not model.is_biased:
        read = reading.read_nothing
    elif model.is_cubic:
        read = reading.read_cubic_floored if model.rule.floor else reading.read_cubic
    else:
        read = reading.read_linear if smooth else reading.read_stepwise
    only_own_deposits = read is reading.read_stepwise and walkers == 1 and not model.is_set_anew
    source.use(read, "read")
    source.use(reading.read_own_deposit if only_own_deposits else read, "read_again")


def _add_method(source: Source, model: BiasModel) -> None:
    rule = model.rule
    if rule.growth is not None:
        source.use(deposit_hill if model.has_hills else deposit_on_stratum, "deposit")
        source.use(rule.growth, "growth")
        source.use(rule.review or depositing.no_review, "review")
        source.use(depositing.settle, "settle")
    else:
        source.use(kernel_deposits.settle if rule.density else depositing.never_settle, "settle")
    source.use(observing.count_visits if model.revised else observing.count_nothing, "count_visits")


def add_keeping(
    source: Source, size: int, kept: np.ndarray | None = None, monitors: Sequence[Field] = ()
) -> None:
    """Define ``keep``, which fills a frame up to its CVs, from a point of `size` coordinates."""
    count, place = size, "j"
    if kept is not None:
        count, place = len(kept), f"int(numbers[{source.store(kept)} + j])"
    lines = [f"for j in range({count}):", f"    frame[j] = x[{place}]"]
    lines += [f"spare = scratch(x, {size})"] * bool(monitors)
    for k, field in enumerate(monitors):
        lines.append(f"frame[{count + k}] = {field.emit(source, False)}(x, spare, numbers)")
    source.define("x, frame, numbers", lines, "keep")


def link_bias(
    source: Source,
    model: BiasModel,
    smooth: bool,
    walker: Layout,
    numbers: dict[str, Any],
    **constants: int,
) -> Linked:
    """Add the bias's parts to `source`, and load it. `smooth` asks for a bias that has a force."""
    _add_reading(source, model, smooth, numbers["walkers"])
    _add_method(source, model)
    across = constants.setdefault("ACROSS", False)
    constants["MOVING"] = WIDTH if across else constants["WIDTH"]
    source.use(walker_in_lane if across else walker_in_record, "walker")
    # The fields' numbers come last and unsized, so that their count is no part of the code.
    layout, values = pack(
        {"bias": model.numbers(), "method": model.rule.numbers, **numbers, "fields": []}
    )
    cvs = len(model.grid.axes)
    constants |= {"SHARED": numbers["walkers"] > 1, "REVISED": model.revised}
    constants["BLOCK_ROWS"] = model.block_rows(smooth)
    constants |= {"CVS": cvs, "COLUMNS": column_count(constants["KEPT"], cvs)}
    source.add(f"NUMBERS = {layout.source}\nSTATE = {model.state.source}\nWALKER = {walker.source}")
    source.add("\n".join(f"{name} = {value}" for name, value in constants.items()))
    source.add(_VIEWS)
    return Linked(source.load(), np.concatenate([values, source.numbers]), source.callbacks)


def _add_fields(source: Source, system: System) -> None:
    forces, size = system.integrator.uses_gradient, system.energy.space.size
    spare = f"scratch(x, {size})"
    call = f"{system.energy.emit(source, forces)}(x, {'gradient' if forces else spare}, numbers)"
    source.define("x, gradient, numbers", [f"return {call}"], "energy")
    calls, wanted = [], system.needs_cv_gradients
    for k, cv in enumerate(system.cvs):
        gradient = f"nth(gradients, {k * size})" if wanted else spare
        calls.append(f"values[{k}] = {cv.emit(source, wanted)}(x, {gradient}, numbers)")
    source.define("x, values, gradients, numbers", calls, "cvs")


def _add_kernel(source: Source, system: System) -> None:
    kind = type(system.integrator)
    if is_ours(kind.propose):
        source.use(kind.propose, "propose")
    else:
        first, then = source.use(carry_over), source.use(kind.propose)
        body = [f"{first}(here, trial, size)", f"return {then}({_OF_KERNEL})"]
        source.define(_OF_KERNEL, body, "propose")
    source.use(kind.judge, "judge")


def _is_built_in(integrator: Integrator) -> bool:
    return is_ours(type(integrator).propose) and is_ours(type(integrator).judge)


def link(system: System, width: int, until: Until | None = None, across: bool = False) -> Linked:
    """Return the loop of `system` for `width` replicas, and for a search for exits with `until`.

    With `across`, the lanes hold the walkers of one replica.
    """
    source, integrator, space = Source(), system.integrator, system.energy.space
    _add_fields(source, system)
    _add_kernel(source, system)
    add_keeping(source, space.size, system.kept, system.monitors)
    held = system.confine(source)
    if until is not None:
        until.emit(source, system.monitors)
    source.use(streams.noise_of_lanes if width > 1 or across else streams.noise_of_one, "noise")
    source.add(_ENTRIES)
    kT, (noise_rows, noise_length) = system.model.arena.kT, streams.block_shape(space.size)
    kernel = {"beta": 1 / kT, "low": system.walls[0], "high": system.walls[1]}
    return link_bias(
        source,
        system.model,
        not integrator.adjusted,
        system.walker_layout,
        {
            "walkers": system.walkers,
            "key": streams.key_of(system.seed),
            "kernel": integrator.numbers(kT, space) | kernel | held,
        },
        WIDTH=width,
        ACROSS=across,
        SIZE=space.size,
        KEPT=system.frame_size,
        NOISE=noise_length,
        NOISE_ROWS=noise_rows,
        FORCES=bool(integrator.uses_gradient),
        ADJUSTED=bool(integrator.adjusted),
        UNIFORM=bool(integrator.adjusted) or not _is_built_in(integrator),
        VECTORISES=system.vectorises,
    )
