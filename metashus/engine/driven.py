"""A bias whose walkers are moved by someone else: by OpenMM, or along a given path."""

import numpy as np

from metashus.bias.model import BiasModel
from metashus.bias.reading import locate
from metashus.bias.state import STATE, site_layout
from metashus.engine.bookkeeping import PLAN, Program, observe, walker_count
from metashus.engine.ledger import Keeping, Ledger
from metashus.engine.program import link_bias
from metashus.jit.lanes import inline
from metashus.jit.memory import Layout, Record, Row, nth
from metashus.jit.source import Source

_ENTRIES = """
from metashus.engine import bookkeeping, driven

@entry
def visit(numbers, state, table, walkers, plan, blocks, frames, log, step):
    p, b, t, w = views(numbers, state, table, walkers)
    plan, blocks, frames = bind(row(plan, 1), PLAN), row(blocks, 1), row(frames, 1)
    driven.visit(program, p, plan, b, t, w, blocks, frames, row(log, 1), step)

@entry
def log_growth(numbers, state, table, walkers, level):
    p, b, _, _ = views(numbers, state, table, walkers)
    return bookkeeping.growth_at(program, p, b, level)[0]
"""


@inline
def visit(
    program: Program,
    p: Record,
    plan: Record,
    b: Record,
    table: Row,
    walkers: Record,
    blocks: Row,
    frames: Row,
    log: Row,
    step: float,
) -> None:
    """Observe and deposit at `step`, where the walkers have the CV values that were set."""
    elapsed = step - b.steps
    b.steps, b.wait = step, b.wait - elapsed
    for w in range(walker_count(program, p)):
        walker = nth(walkers, w)
        site = walker.here.site
        locate(p.bias, site, program.CVS)
        program.read(p.bias, b, table, site, program.CVS, True)
        walker.inside += site.inside if step == plan.next_tally else 0.0
    observe(program, p, plan, b, table, walkers, blocks, frames)
    program.settle(program, p, b, table, walkers, log)


class DrivenBias:
    """One bias with its ledger. Set ``here.x`` and ``here.site.value``, then `visit`."""

    def __init__(self, model: BiasModel, keeping: Keeping, walkers: int = 1, size: int = 0) -> None:
        self.ledger = Ledger(model, keeping, 1, walkers, size)
        point = Layout(x=size, site=site_layout(len(model.grid.axes)))
        self._layout = Layout("inside", here=point)
        self._walkers = np.zeros((walkers, self._layout.size))
        source = Source()
        source.add(_ENTRIES)
        linked = link_bias(
            source, model, True, self._layout, {"walkers": walkers}, WIDTH=1, SIZE=size
        )
        self._module = linked.module
        self._arrays = (linked.numbers, self.ledger.state, self.ledger.table, self._walkers)

    def field(self, path: str) -> np.ndarray:
        """Return a view of a field of the walkers, with the walker first."""
        return self._layout.view(self._walkers.T, path).T

    def next_event(self) -> int:
        """Return the next step of the prepared chunk at which `visit` must be called."""
        ledger = self.ledger
        names = ("last", "next_frame", "next_tally", "next_snapshot")
        events = [ledger.plan[PLAN.fields[name][0]] for name in names]
        if ledger.model.rule.growth is not None:
            events.append(ledger.steps + STATE.view(ledger.state, "wait")[0])
        return int(min(events))

    def visit(self, step: int) -> None:
        """Do what is due at `step`."""
        ledger = self.ledger
        extra = (ledger.plan, ledger.blocks, ledger.frames, ledger.log)
        self._module.visit(*self._arrays, *extra, float(step))

    def first_log_growth(self) -> float:
        """Return ln G of the first deposit, on a stratum of the least weight."""
        return float(self._module.log_growth(*self._arrays, self.ledger.model.initial_levels.min()))


def follow(model: BiasModel, path: np.ndarray) -> Ledger:
    """Return the ledger after walkers took a `path` of CV values, shape (steps, walkers, CVs)."""
    bias = DrivenBias(model, Keeping(1, None, 1, 1, 16), path.shape[1])
    values = bias.field("here.site.value")
    while (done := bias.ledger.steps) < len(path):
        for step in range(done, bias.ledger.prepare(len(path))):
            values[...] = path[step]
            bias.visit(step + 1)
    return bias.ledger
