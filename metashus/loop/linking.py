"""Generates the module that joins a potential, CVs, a kernel and a bias to the compiled loop.

The module defines one small function for each part, and the entry points that Python calls. numba
compiles the loop against it, so every part is inlined. The bias adds its own parts
(`metashus.bias.linking`).
"""

from typing import Any

from metashus.bias.bias import BiasState
from metashus.bias.linking import Linked, link_bias
from metashus.bias.program import do_nothing
from metashus.bias.rho import read_both
from metashus.fields.energy import LoopSource, keeping_energy
from metashus.jit import streams
from metashus.jit.lanes import WIDTH
from metashus.jit.source import Source
from metashus.jit.user_functions import is_ours
from metashus.loop.cv_code import add_chain_rule, add_cvs
from metashus.loop.step import carry_over
from metashus.loop.system import System
from metashus.loop.until import Until

_ENTRIES = f"""
from metashus.loop import exit_search, step
from metashus.loop.exit_search import PROGRESS, Search

@entry
def evaluate_walkers(numbers, state, table, walkers, noise):
    constants, bias, points = views(numbers, state, table, walkers)
    step.evaluate_walkers(program, constants, bias, points, row(noise, {WIDTH}))

@entry
def advance(numbers, state, table, walkers, noise, plan, blocks, frames, listed, history):
    constants, bias, points = views(numbers, state, table, walkers)
    kept = output(plan, blocks, frames, listed, history)
    return step.advance(program, constants, bias, points, row(noise, {WIDTH}), kept)

@entry
def find_exits(numbers, state, table, walkers, noise, progress, start, exits, listed):
    constants, bias, points = views(numbers, state, table, walkers)
    search = Search(bind(row(progress, 1), PROGRESS), row(start, 1), row(exits, 1), row(listed, 1))
    return exit_search.find_exits(program, constants, bias, points, row(noise, {WIDTH}), search)
"""


def _add_fields(source: Source, system: System) -> None:
    """Define ``energy``, ``cvs`` and ``chain_rule``. An unused gradient goes to a scratch row."""
    forces, size = system.integrator.uses_gradient, system.energy.space.size
    energy = keeping_energy(system.energy) if system.keeps_energy else system.energy
    target = "gradient" if forces else source.reserve(size)
    call = f"{energy.emit(source, forces)}(x, {target}, numbers)"
    source.define("x, gradient, numbers", [f"return {call}"], "energy")
    add_cvs(source, system.cvs, system.needs_cv_gradients)
    add_chain_rule(source, system.cvs)


def _add_kernel(source: Source, system: System) -> dict[str, Any]:
    """Define ``propose``, ``proposal_failed`` and ``judge``. Return any further numbers they need.

    A user's trial point starts as a copy of the present one.
    """
    kind, arguments = type(system.integrator), "kernel, here, trial, noise, size"
    source.use(kind.judge, "judge")
    if system.proposal is not None:
        return system.proposal.emit(source)
    source.use(do_nothing, "proposal_failed")
    if is_ours(kind.propose):
        source.use(kind.propose, "propose")
    else:
        copy, propose = source.use(carry_over), source.use(kind.propose)
        body = [f"{copy}(here, trial, size)", f"return {propose}({arguments})"]
        source.define(arguments, body, "propose")
    return {}


def _add_frame_columns(source: Source, system: System) -> None:
    """Define ``write_columns``, which puts the coordinates, any box and the monitors in a frame."""
    size = system.energy.space.size
    count, place = size, "j"
    if system.kept is not None:
        count, place = len(system.kept), f"int(numbers[{source.store(system.kept)} + j])"
    lines = ["x = here.x", f"for j in range({count}):", f"    frame[j] = x[{place}]"]
    lines += [f"frame[{count + k}] = 0.0" for k in range(system.box_columns)]
    count += system.box_columns
    if system.monitors:
        lines.append(f"spare = {source.reserve(size)}")
    for k, field in enumerate(system.monitors):
        lines.append(f"frame[{count + k}] = {field.emit(source, False)}(x, spare, numbers)")
    source.define("here, frame, numbers", lines, "write_columns")


def link(
    system: System, bias: BiasState, until: Until | None = None, walkers_in_lanes: bool = False
) -> Linked:
    """Return the loop of `system` for the replicas of `bias`. With `until`, it can find exits."""
    in_lanes = len(bias.table) > 1 or walkers_in_lanes
    source = LoopSource(WIDTH if in_lanes else 1)
    integrator, space = system.integrator, system.energy.space
    _add_fields(source, system)
    of_proposal = _add_kernel(source, system)
    _add_frame_columns(source, system)
    constraints = system.confine(source)
    if until is not None:
        until.emit(source, system.monitors)
    source.use(streams.noise_of_lanes if in_lanes else streams.noise_of_one, "noise")
    noise_rows, noise_length = streams.block_shape(*system.variates)
    is_built_in = all(map(is_ours, system.inlined_kernel))
    # A formula for ρ is faster on two points at once. That delays reading the bias at the present
    # point until after the proposal, so the proposal must be one that is known not to use it.
    rho = system.model.rho
    reads_both = rho is not None and rho.vectorises and is_built_in and bool(integrator.adjusted)
    reads_both &= not system.model.is_parallel
    source.use(read_both if reads_both else do_nothing, "read_both")
    constants = {
        "READS_BOTH": reads_both,
        "SIZE": space.size,
        "NORMALS": system.variates[0],
        "UNIFORMS": system.variates[1],
        "NOISE": noise_length,
        "NOISE_ROWS": noise_rows,
        "FORCES": bool(integrator.uses_gradient),
        "ADJUSTED": bool(integrator.adjusted),
        "UNIFORM": bool(integrator.adjusted) or not is_built_in,
        "VECTORISES": system.vectorises,
    }
    source.add("\n".join(f"{name} = {value}" for name, value in constants.items()))
    source.add(_ENTRIES)
    kT = system.model.setup.kT
    kernel = integrator.numbers(kT, space) | constraints | of_proposal
    kernel |= {"beta": 1 / kT, "low": system.walls[0], "high": system.walls[1]}
    numbers = {"key": streams.key_of(system.seed), "kernel": kernel}
    numbers["has_walls"] = any(system.model.walls)
    return link_bias(source, bias, system.walker_layout, numbers, walkers_in_lanes)
