"""A bias whose walkers are moved by someone else: by OpenMM, or along a given path."""

import numpy as np

from metashus.bias.reading import locate
from metashus.bias.state import Bias, site_layout
from metashus.jit.lanes import inline
from metashus.jit.memory import Layout, Struct, nth
from metashus.jit.source import Source
from metashus.loop.keeping import Keeping
from metashus.loop.ledger import Ledger
from metashus.loop.linking import add_keeping, link_bias
from metashus.loop.observing import PLAN, Output, observe
from metashus.loop.program import Program, walker_count
from metashus.methods.beginning import Beginning

_ENTRIES = """
from metashus.bias.hills import hill_gain
from metashus.loop import depositing, external

@entry
def visit(numbers, state, table, walkers, plan, blocks, frames, hills, step):
    constants, bias, points = views(numbers, state, table, walkers)
    external.visit(program, constants, bias, points, output(plan, blocks, frames, hills), step)

@entry
def deposit_size(numbers, state, table, walkers, level, cell):
    constants, bias, _ = views(numbers, state, table, walkers)
    log_growth = depositing.growth_at(program, constants, bias, level, cell)[0]
    return log_growth, hill_gain(bias.model, log_growth)
"""
_EVENTS = [PLAN.fields[name][0] for name in ("last", "next_frame", "next_tally", "next_snapshot")]


@inline
def visit(
    program: Program, numbers: Struct, bias: Bias, walkers: Struct, output: Output, step: float
) -> None:
    """Observe and deposit at `step`, where the walkers have the CV values that were set."""
    state = bias.state
    state.steps, state.wait = step, state.wait - (step - state.steps)
    for w in range(walker_count(program, numbers)):
        walker = nth(walkers, w)
        site = walker.here.site
        locate(bias.model, site, program.CVS)
        program.read(bias, site, program.CVS, True)
        walker.inside += site.inside if step == output.plan.next_tally else 0.0
    observe(program, numbers, bias, walkers, output)
    program.settle(program, numbers, bias, walkers, output.hills)


class ExternalBias:
    """One bias with its ledger. Set ``here.x`` and ``here.site.value``, then `visit`."""

    def __init__(self, beginning: Beginning, keeping: Keeping, walkers: int = 1, size: int = 0):
        model = beginning.model
        self.ledger = Ledger(beginning, keeping, 1, walkers, size, smooth=True)
        point = Layout(x=size, site=site_layout(len(model.grid.axes)))
        self._layout = Layout("inside", here=point)
        self._walkers = np.zeros((walkers, self._layout.size))
        source = Source()
        source.add(_ENTRIES)
        add_keeping(source, size)
        linked = link_bias(
            source, model, True, self._layout, {"walkers": walkers}, WIDTH=1, KEPT=size
        )
        self._module, biases = linked.module, self.ledger.biases
        self._arrays = (linked.numbers, biases.state, biases.table, self._walkers)
        self._wait = biases.field("wait")

    def field(self, path: str) -> np.ndarray:
        """Return a view of a field of the walkers, with the walker first."""
        return self._layout.view(self._walkers.T, path).T

    def next_event(self) -> int:
        """Return the next step of the prepared chunk at which `visit` must be called."""
        ledger = self.ledger
        events = [ledger.plan[event] for event in _EVENTS]
        if ledger.model.deposits:
            events.append(ledger.steps + self._wait[0])
        return int(min(events))

    def visit(self, step: int) -> None:
        """Do what is due at `step`."""
        self._module.visit(*self._arrays, *self.ledger.output, float(step))

    def first_growth(self) -> tuple[float, float]:
        """Return ln G of the first deposit where the bias is lowest, and a hill's gain for it."""
        levels = self.ledger.biases.part("levels", 0)
        return self._module.deposit_size(*self._arrays, levels.min(), float(levels.argmin()))


def first_growth(beginning: Beginning) -> tuple[float, float]:
    """Return `ExternalBias.first_growth` of a method."""
    return ExternalBias(beginning, Keeping.only_the_bias()).first_growth()


def follow(beginning: Beginning, path: np.ndarray) -> Ledger:
    """Return the ledger after walkers took a `path` of CV values, shape (steps, walkers, CVs)."""
    keeping = Keeping(stride=1, max_frames=None, tally=1, interval=1, blocks=16)
    bias = ExternalBias(beginning, keeping, path.shape[1])
    values, ledger = bias.field("here.site.value"), bias.ledger
    while (done := ledger.steps) < len(path):
        for step in range(done, ledger.prepare(len(path))):
            values[...] = path[step]
            bias.visit(step + 1)
        for lane in ledger.biases.due():
            ledger.biases.revise(lane, values, keeping.tally)
    return ledger
