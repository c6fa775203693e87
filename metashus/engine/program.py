"""Generates the module that joins a potential, CVs, a bias and a kernel to the compiled loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from metashus.analysis.record import FRAME_TAIL
from metashus.bias import reading
from metashus.bias.hills import deposit_hill
from metashus.bias.model import BiasModel
from metashus.bias.state import site_layout
from metashus.bias.strata import deposit_on_stratum
from metashus.engine import bookkeeping
from metashus.engine.conditions import Until
from metashus.fields.field import Field
from metashus.integrators import Integrator
from metashus.jit import streams
from metashus.jit.lanes import WIDTH
from metashus.jit.memory import Layout, pack
from metashus.jit.source import Source

_VIEWS = """
from metashus.bias.state import STATE
from metashus.engine.bookkeeping import PLAN

@inline
def views(numbers, state, table, walkers):
    return (
        bind(row(numbers, 1), NUMBERS), bind(row(state, WIDTH), STATE),
        row(table, 1), bind(row(walkers, WIDTH), WALKER),
    )
"""
_ENTRIES = f"""
from metashus.engine import loop

@entry
def prime(numbers, state, table, walkers, noise):
    p, b, t, w = views(numbers, state, table, walkers)
    loop.prime(program, p, b, t, w, row(noise, {WIDTH}))

@entry
def advance(numbers, state, table, walkers, noise, plan, blocks, frames, log):
    p, b, t, w = views(numbers, state, table, walkers)
    return loop.advance(
        program, p, bind(row(plan, 1), PLAN), b, t, w, row(noise, {WIDTH}),
        row(blocks, 1), row(frames, WIDTH), row(log, 1),
    )

@entry
def find_exits(numbers, state, table, walkers, noise, search, start, exits, log):
    p, b, t, w = views(numbers, state, table, walkers)
    return loop.find_exits(
        program, p, bind(row(search, 1), loop.SEARCH), b, t, w, row(noise, {WIDTH}),
        row(start, 1), row(exits, 1), row(log, 1),
    )
"""


@dataclass(frozen=True)
class Linked:
    """A loaded module, the numbers that it reads, and the callbacks that those point to."""

    module: ModuleType
    numbers: np.ndarray
    callbacks: list[Any]


@dataclass(frozen=True)
class System:
    """The parts of a built-in simulation. `walls` has shape (2, size)."""

    energy: Field
    cvs: Sequence[Field]
    walls: np.ndarray
    integrator: Integrator
    model: BiasModel
    walkers: int
    seed: int

    @property
    def vectorises(self) -> bool:
        """Whether replicas can run in lanes."""
        return all(field.vectorises for field in (self.energy, *self.cvs))

    @property
    def needs_cv_gradients(self) -> bool:
        """Whether the kernel feels a force through the CVs."""
        smooth = self.model.has_hills or (self.model.rule.growth and not self.integrator._adjusted)
        return self.integrator._uses_gradient and bool(smooth or any(self.model.walls))

    @property
    def walker_layout(self) -> Layout:
        """The fields of a walker. Without forces, the gradients' rows are empty or scratch."""
        size, cvs = self.energy.space.size, len(self.cvs)
        forces = self.integrator._uses_gradient
        point = Layout(
            "potential",
            "energy",
            x=size,
            site=site_layout(cvs),
            own=self.integrator._own(size),
            gradient=size * forces,
            potential_gradient=size * forces,
            cv_gradients=cvs * size * forces,
        )
        return Layout("stream", "taken", "failed", "accepted", "inside", here=point, trial=point)


def link_bias(
    source: Source,
    model: BiasModel,
    smooth: bool,
    walker: Layout,
    numbers: dict[str, Any],
    **constants: int,
) -> Linked:
    """Add the bias's parts to `source`, and load it. `smooth` asks for a bias that has a force."""
    rule = model.rule
    if rule.growth is None:
        read = reading.read_nothing
        source.use(bookkeeping.never_settle, "settle")
    else:
        on_strata = reading.read_linear if smooth else reading.read_stepwise
        read = reading.read_cubic if model.has_hills else on_strata
        source.use(deposit_hill if model.has_hills else deposit_on_stratum, "deposit")
        source.use(rule.growth, "growth")
        source.use(rule.review or bookkeeping.no_review, "review")
        source.use(bookkeeping.settle, "settle")
    alone = read is reading.read_stepwise and numbers["walkers"] == 1
    source.use(read, "read")
    source.use(reading.read_own_deposit if alone else read, "read_again")
    # The fields' numbers come last and unsized, so that their count is no part of the code.
    layout, values = pack(
        {"bias": model.numbers(), "method": rule.numbers, **numbers, "fields": []}
    )
    cvs = len(model.grid.axes)
    constants["SHARED"] = numbers["walkers"] > 1
    constants |= {"CVS": cvs, "COLUMNS": constants["SIZE"] + cvs + len(FRAME_TAIL)}
    source.add(f"NUMBERS = {layout.source}\nWALKER = {walker.source}")
    source.add("\n".join(f"{name} = {value}" for name, value in constants.items()))
    source.add(_VIEWS)
    return Linked(source.load(), np.concatenate([values, source.numbers]), source.callbacks)


def link(system: System, width: int, until: Until | None = None) -> Linked:
    """Return the loop of `system` for `width` replicas, and for a search for exits with `until`."""
    source, integrator, space = Source(), system.integrator, system.energy.space
    forces, size = integrator._uses_gradient, space.size
    spare = f"scratch(x, {size})"
    energy = system.energy.emit(source, forces)
    source.define("x, g, p", [f"return {energy}(x, {'g' if forces else spare}, p)"], "energy")
    calls = []
    for k, cv in enumerate(system.cvs):
        gradient = f"nth(g, {k * size})" if system.needs_cv_gradients else spare
        calls.append(
            f"values[{k}] = {cv.emit(source, system.needs_cv_gradients)}(x, {gradient}, p)"
        )
    source.define("x, values, g, p", calls, "cvs")
    if until is not None:
        until.emit(source)
    source.use(type(integrator)._propose, "propose")
    source.use(type(integrator)._judge, "judge")
    source.use(streams.noise_of_one if width == 1 else streams.noise_of_lanes, "noise")
    source.add(_ENTRIES)
    kT = system.model.arena.thermostat.kT
    kernel = {"beta": 1 / kT, "low": system.walls[0], "high": system.walls[1]}
    return link_bias(
        source,
        system.model,
        not integrator._adjusted,
        system.walker_layout,
        {
            "walkers": system.walkers,
            "key": streams.key_of(system.seed),
            "kernel": kernel | integrator._numbers(kT, space),
        },
        WIDTH=width,
        SIZE=size,
        NOISE=streams.noise_size(size),
        FORCES=forces,
        ADJUSTED=integrator._adjusted,
        VECTORISES=system.vectorises,
    )
