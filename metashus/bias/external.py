"""A bias whose walkers are moved by an engine outside the compiled loop, such as OpenMM.

The engine runs to the next step at which anything is due, sets the walkers' CV values, and calls
`ExternalBias.update`. That runs the same compiled functions as the second half of a built-in step.
"""

import numpy as np

from metashus.bias.bias import BiasState
from metashus.bias.linking import link_bias
from metashus.bias.model import BiasModel
from metashus.bias.program import Program, walker_count
from metashus.bias.recording import EVENTS, Output, record
from metashus.bias.schedule import OutputSchedule
from metashus.bias.table import BiasView, site_layout
from metashus.jit.lanes import inline
from metashus.jit.memory import Layout, Struct, nth
from metashus.jit.source import Source

_ENTRIES = """
from metashus.bias import depositing, external, hills

@inline
def write_columns(here, frame, numbers):
    for j in range(ENGINE_COLUMNS):
        frame[j] = here.columns[j]

@entry
def update(numbers, state, table, walkers, plan, blocks, frames, listed, history, step):
    constants, bias, points = views(numbers, state, table, walkers)
    kept = output(plan, blocks, frames, listed, history)
    external.update(program, constants, bias, points, kept, step)

@entry
def update_each(numbers, state, table, walkers, plan, blocks, frames, listed, history, steps, rows):
    given_values, given_columns, cv_values, columns = rows
    for i in range(len(steps)):
        for j in range(given_values.shape[1]):
            cv_values[0, j] = given_values[i, j]
        for j in range(given_columns.shape[1]):
            columns[0, j] = given_columns[i, j]
        update(numbers, state, table, walkers, plan, blocks, frames, listed, history, steps[i])

@entry
def deposit_size(numbers, state, table, walkers, log_theta, cell):
    constants, bias, _ = views(numbers, state, table, walkers)
    energy = stratum_bias(program, bias, log_theta)
    log_increment = depositing.ask_method(program, constants, bias, log_theta, cell, energy)[0]
    return log_increment, hills.hill_height(bias.model, log_increment)
"""


@inline
def update(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, output: Output, step: float
) -> None:
    """Read the bias at the walkers' CV values, record them, and deposit if that is due."""
    state = bias.state
    state.steps_to_deposit -= step - state.steps
    state.steps = step
    for w in range(walker_count(program, numbers)):
        walker = nth(walkers, w)
        site = walker.here.site
        program.locate(bias.model, site, numbers.fields)
        program.read(program, bias, site, True)
        walker.inside += site.inside if step == output.plan.next_visit else 0.0
    record(program, numbers, bias, walkers, output)
    program.deposit_if_due(program, numbers, bias, walkers, output.deposits)


class ExternalBias(BiasState):
    """The bias of one replica. Each array below has one row for each walker.

    Attributes
    ----------
    cv_values, columns
        The engine sets these before `update`: the CVs, and its own columns if a frame is due.
    energies, slopes
        V_bias and ∂V_bias/∂ξ at the last `update`, before any deposit of that step.
    visits_inside
        How many of the walker's visits were within the CVs' bounds.
    module, arrays
        The generated module, and the first arguments of its functions.
    """

    def __init__(
        self, model: BiasModel, schedule: OutputSchedule, walkers: int = 1, engine_columns: int = 0
    ) -> None:
        super().__init__(model, schedule, 1, walkers, engine_columns)
        here = Layout(columns=engine_columns, site=site_layout(model.grid))
        layout = Layout("inside", here=here)
        structs = np.zeros((walkers, layout.size))
        paths = ("here.site.value", "here.columns", "here.site.bias", "here.site.slope", "inside")
        self.cv_values, self.columns, self.energies, self.slopes, self.visits_inside = (
            layout.view(structs.T, path).T for path in paths
        )
        source = Source()
        source.add(_ENTRIES)
        linked = link_bias(source, self, layout, {})
        self.module, self._callbacks = linked.module, linked.callbacks
        self.arrays = (linked.numbers, self.state, self.table, structs)

    def stops(self, last: int) -> list[tuple[int, bool]]:
        """Return the steps at which `update` must be called, up to the next deposit or to `last`.

        The bias stays the same until the last of them. With each step goes whether a frame is due.
        """
        if self.model.deposit:
            last = min(last, self.steps + int(self.fields["steps_to_deposit"][0]))
        frames, *others = (self.recorder.due_steps(event, last) for event in EVENTS)
        return [(step, step in frames) for step in sorted({last}.union(frames, *others))]

    def evaluate(self, cv_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `energies` and `slopes` at one row of CVs for each walker. Nothing is recorded."""
        self.cv_values[...] = cv_values
        self.update(self.steps)  # All that was due at this step is done already.
        return self.energies.copy(), self.slopes.copy()

    def update(self, step: int) -> None:
        """Record the walkers and deposit, as far as that is due at `step`."""
        self.module.update(*self.arrays, *self.recorder.arrays, float(step))
        for callback in self._callbacks:
            callback.raise_pending(f"In rho, at step {step:,}: ")

    def update_each(self, steps: np.ndarray, cv_values: np.ndarray, columns: np.ndarray) -> None:
        """`update` a single walker at several steps in one compiled call, with a row for each."""
        rows = cv_values.copy(), columns.copy(), self.cv_values, self.columns
        self.module.update_each(*self.arrays, *self.recorder.arrays, steps.astype(float), rows)


def first_deposit(model: BiasModel) -> tuple[float, float]:
    """Return ln G of a first deposit where the bias is lowest, and the hill height for that G."""
    bias, table = ExternalBias(model, OutputSchedule.no_output()), model.first.log_theta
    return bias.module.deposit_size(*bias.arrays, table.min(), float(table.argmin()))


def follow(model: BiasModel, path: np.ndarray) -> ExternalBias:
    """Return the bias after walkers took a `path` of CV values, shape (steps, walkers, CVs)."""
    schedule = OutputSchedule(1, None, visit_interval=1, snapshot_interval=1, blocks=16)
    bias = ExternalBias(model, schedule, path.shape[1])
    while (done := bias.steps) < len(path):
        for step in range(done, bias.prepare(len(path))):
            bias.cv_values[...] = path[step]
            bias.update(step + 1)
        bias.revise_if_due(lambda lane: bias.cv_values)
    return bias
