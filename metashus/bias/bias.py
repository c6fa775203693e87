"""The bias during a run: its table, its counters, its method's state, and its recorder.

An engine moves the walkers, and passes their CV values to the compiled functions of this package,
which work on the arrays of a `BiasState`. The built-in engine inlines those functions in its own
loop. Any other engine uses the subclass `metashus.bias.external.ExternalBias`.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from metashus.base.errors import SettingError, SimulationError
from metashus.base.logs import log_normalised
from metashus.bias.deposits import OpesDeposit
from metashus.bias.form import Learning
from metashus.bias.hills import UNSTABLE_RISE
from metashus.bias.hooks import Revision, call_hook, describe_failure
from metashus.bias.method import Method, Visits
from metashus.bias.model import BiasModel
from metashus.bias.record import Record
from metashus.bias.recorder import Recorder
from metashus.bias.schedule import OutputSchedule
from metashus.jit.allocation import aligned_zeros


class BiasState:
    """The biases of independent replicas, one in each of the SIMD `lanes`.

    The arguments are those of `Recorder`. `state` and `table` are the arrays behind a `BiasView`.
    """

    def __init__(
        self,
        model: BiasModel,
        schedule: OutputSchedule,
        lanes: int = 1,
        walkers: int = 1,
        engine_columns: int = 0,
    ) -> None:
        self.model, layout = model, model.state_layout
        self.recorder = Recorder(model, schedule, lanes, walkers, engine_columns)
        self.state = aligned_zeros(layout.size, lanes)
        self.table = aligned_zeros(lanes, model.row)
        names = [*layout.fields, *(f"own.{name}" for name in model.own_numbers)]
        #: A view of each field of the state, with one number per lane.
        self.fields = {name: layout.view(self.state, name) for name in names}
        self._revisions = [model.first] * lanes
        self.fields["steps_to_deposit"][:] = model.rule.pace
        self.fields["deposits_to_review"][:] = model.review_interval
        self.fields["log_step_size"][:] = -math.inf
        self._apply(0, model.first)
        if "saved" in model.tables:
            self.table_of("saved")[:] = model.first.log_theta
        self.state[:, 1:], self.table[1:] = self.state[:, :1], self.table[:1]

    @property
    def steps(self) -> int:
        """The steps that are done. The lanes differ in this only during a search for exits."""
        return int(self.fields["steps"][0])

    def table_of(self, name: str, lane: int = 0) -> np.ndarray:
        """Return a view of one of a lane's `BiasModel.tables`."""
        return self.table[lane, self.model.tables[name]]

    def prepare(self, last: int) -> int:
        """Plan the next chunk of steps. Return its last step, which is at most `last`."""
        return self.recorder.prepare(self.steps, int(min(last, self.fields["revise_at"].min())))

    def _apply(self, lane: int, revision: Revision) -> None:
        """Write the result of a method's hook into the arrays."""
        model, fields, log_theta = self.model, self.fields, revision.log_theta
        self.table_of("log_theta", lane)[:] = log_theta
        shift = 0.0 if revision.shift is None else revision.shift
        if "shift" in model.tables:
            self.table_of("shift", lane)[:] = shift
        if not isinstance(model.deposit, OpesDeposit):  # OPES is normalised, and needs no c(t).
            biased = log_theta - model.bias_in_kT(log_theta)
            fields["log_sum"][lane] = log_normalised(log_theta - shift)[1]
            fields["log_biased_sum"][lane] = log_normalised(biased - shift)[1]
        planned = math.inf if isinstance(model.rule.switch, Method) else model.rule.switch
        switch_at = revision.own.get("switch_at", planned)
        fields["switch_at"][lane] = switch_at if np.ndim(switch_at) == 0 else planned
        for name in model.own_numbers:
            fields[f"own.{name}"][lane] = revision.own[name]
        fields["revise_at"][lane] = fields["steps"][lane] + (revision.interval or math.inf)
        self._revisions[lane] = revision

    def method_state(self, lane: int) -> Revision:
        """Return a lane's state with all that compiled code has changed since its last revision."""
        # In a search for exits, compiled code resets a lane to start another replica.
        latest = self._revisions[lane] if self.fields["revisions"][lane] else self.model.first
        own = dict(latest.own)
        for name in self.model.own_numbers:
            if (value := self.fields[f"own.{name}"][lane]) != own[name]:
                own[name] = np.array(value)
        return replace(latest, log_theta=self.table_of("log_theta", lane).copy(), own=own)

    def revise_if_due(self, cv_values: Callable[[int], np.ndarray]) -> bool:
        """Let the method revise each lane that is due. Return whether any was.

        ``cv_values(lane)`` gives the CVs of that lane's walkers, shape (walkers, CVs). If the
        method fails, nothing has changed and the revision is still due.
        """
        lanes = np.flatnonzero(self.fields["steps"] >= self.fields["revise_at"]).tolist()
        for lane in lanes:
            self._revise(lane, cv_values(lane))
        return bool(lanes)

    def _revise(self, lane: int, cv_values: np.ndarray) -> None:
        model, grid, step = self.model, self.model.grid, int(self.fields["steps"][lane])
        method, counts = model.reviser, self.table_of("visits", lane).copy()
        cv_values = np.column_stack([a.wrap(cv_values[:, k]) for k, a in enumerate(grid.axes)])
        if step % self.recorder.schedule.visit_interval:  # Else this step is counted already.
            cells = grid.cells_of(cv_values)
            np.add.at(counts, cells[cells >= 0], 1.0)
        visits, before = Visits(counts.reshape(grid.shape), cv_values), self.method_state(lane)
        try:
            revision = call_hook(
                method, lambda s: method.revise(s, visits), model.setup, model.rule.a, step, before
            )
            for name in model.own_numbers:
                if name not in revision.own or revision.own[name].ndim:
                    raise SettingError(
                        f"state.own[{name!r}] began as one number, and must stay one."
                    )
        except Exception as error:
            raise SimulationError(
                f"At step {step:,}: {describe_failure(method, 'revise', error)} The state before "
                "that revision is kept."
            ) from error
        self._apply(lane, revision)
        self.table_of("visits", lane)[:] = 0
        self.fields["revisions"][lane] += 1

    def require_bounded_hills(self) -> None:
        """Stop a run whose hills have become unstable.

        Below α = 1, a hill is larger the further the walker is below the highest bias. If the bias
        hardly moves the walker, such hills raise that highest bias too, and so grow without end.
        """
        steps, a = self.fields["unstable_at"], self.model.rule.a
        if a and steps.any():
            raise SimulationError(
                f"At step {int(steps[steps > 0].min()):,}, a hill was over {a * UNSTABLE_RISE:.2g} "
                f"kT high, and the hills grow without end. They are too large for a bias with a="
                f"{a:.2g}. In a new run, take alpha=1, a larger bias factor or a, or first hills "
                f"of at most a·kT = {a * self.model.setup.kT:.2g}."
            )

    def copy_lane(self, other: "BiasState", lane: int) -> None:
        """Make the first lane the same as a lane of `other`."""
        self.state[:, 0], self.table[0] = other.state[:, lane], other.table[lane]
        self._revisions[0] = other.method_state(lane)

    def record(
        self, lane: int, accepted: float, inside: float, dt_curvature: float, energy_error: float
    ) -> Record:
        """Return the results of one lane. The other arguments come from the engine."""
        model, recorder, steps = self.model, self.recorder, self.steps
        interval = recorder.schedule.snapshot_interval_at(steps)
        log_theta = self.table_of("log_theta", lane).copy()
        has_shift = "shift" in model.tables
        return Record(
            steps=steps,
            stride=recorder.stride,
            frames=recorder.frames_of(lane),
            log_theta=log_theta,
            raised=(log_theta != model.first.log_theta)
            & (model.form.learning is Learning.DEPOSITED),
            bias=model.bias(log_theta).ravel(),
            history=recorder.history_of(lane),
            shift=self.table_of("shift", lane).copy() if has_shift else np.zeros_like(log_theta),
            blocks=recorder.blocks[lane, : math.ceil(steps / recorder.block_length)].copy(),
            block_length=recorder.block_length,
            summed_steps=steps // interval * interval,
            log_step_size=float(self.fields["log_step_size"][lane]),
            switch_at=float(self.fields["switch_at"][lane]),
            accepted=accepted,
            inside=inside,
            dt_curvature=dt_curvature,
            energy_error=energy_error,
        )

    def _views_to_save(self) -> dict[str, np.ndarray]:
        """Return the first lane's counters and tables that neither `record` nor the method has."""
        fields = self.model.state_layout.fields.keys() - {"own", "switch_at"}
        tables = self.model.tables.keys() - {"log_theta", "shift"}
        views = {f"bias.{name}": self.fields[name][0, ...] for name in sorted(fields)}
        return views | {f"bias.{name}": self.table_of(name) for name in sorted(tables)}

    def checkpoint_arrays(self) -> dict[str, np.ndarray]:
        """Return by name what a checkpoint needs of the first lane, beside its `record`."""
        state = self.method_state(0)
        own = {f"method.{name}": array for name, array in state.own.items()}
        return self._views_to_save() | own | {"bias.interval": np.array(state.interval or 0)}

    def restore(self, record: Record, arrays: dict[str, np.ndarray]) -> None:
        """Go on from a `record` and its `checkpoint_arrays`."""
        own = {n.removeprefix("method."): a for n, a in arrays.items() if n.startswith("method.")}
        if self.model.rho and not np.allclose(
            self.model.bias(record.log_theta).ravel(), record.bias
        ):
            raise SettingError(
                f"rho={self.model.rho.name} gives another bias than the run stopped with. A run "
                "can continue only with the function that it began with."
            )
        interval = int(arrays["bias.interval"]) or None
        self._apply(0, Revision(record.log_theta, record.shift, own, interval))
        for name, view in self._views_to_save().items():
            view[...] = arrays[name]
        self.recorder.blocks[0, : len(record.blocks)] = record.blocks
        self.recorder.block_length = record.block_length
        self.recorder.restore_history(record.history, record.steps)
