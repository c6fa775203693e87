"""The bias of each lane of a batch, and the calls in which its method revises it."""

import math
from dataclasses import replace

import numpy as np

from metashus.base.errors import SimulationError
from metashus.base.logs import log_normalised, with_floor
from metashus.jit.memory import aligned_zeros
from metashus.methods.beginning import Beginning, Revision, explained, revised
from metashus.methods.method import Visits
from metashus.record.record import Record


class Biases:
    """The `state` and the `table` of a compiled `Bias`, and the method's own arrays."""

    def __init__(self, beginning: Beginning, width: int) -> None:
        self._beginning, self.model = beginning, beginning.model
        model, self._layout = self.model, self.model.state
        self.state = aligned_zeros(self._layout.size, width)
        self.table = aligned_zeros(width, model.row)
        self._latest = [beginning.first] * width
        names = [*self._layout.fields, *(f"own.{name}" for name in model.own)]
        self._fields = {name: self._layout.view(self.state, name) for name in names}
        self._steps, self._revise_at = self.field("steps"), self.field("revise_at")
        self.field("wait")[:], self.field("review_in")[:] = model.rule.pace, model.review_interval
        self.field("log_step")[:] = -math.inf
        self._take(0, beginning.first)
        if "spare" in model.tables:
            self.part("spare", 0)[:] = beginning.first.levels
        self.state[:, 1:], self.table[1:] = self.state[:, :1], self.table[:1]

    def field(self, name: str) -> np.ndarray:
        """Return a view of a field of the state, with one number per lane."""
        return self._fields[name]

    def part(self, name: str, lane: int) -> np.ndarray:
        """Return a view of one of a lane's `BiasModel.tables`."""
        return self.table[lane, self.model.tables[name]]

    def steps_of(self, lane: int) -> int:
        """Return the steps done in a lane. Lanes differ only in a search for exits."""
        return int(self._steps[lane])

    def shift(self, lane: int) -> np.ndarray:
        """Return a copy of a lane's shift."""
        shifted = self.model.shifted
        return self.part("shift", lane).copy() if shifted else np.zeros(self.model.grid.size)

    def raised(self, lane: int) -> np.ndarray:
        """Return where deposits have changed a lane's table, as far as that can be told."""
        changed = self.part("levels", lane) != self._beginning.first.levels
        return changed & (not self.model.is_set_anew)

    @property
    def next_revision(self) -> float:
        """The first step at which a lane is due to be revised."""
        return self._revise_at.min() if self.model.revised else math.inf

    def due(self) -> list[int]:
        """Return the lanes whose revision is due."""
        return np.flatnonzero(self._steps >= self._revise_at).tolist() if self.model.revised else []

    def _take(self, lane: int, revision: Revision) -> None:
        """Put what the method has made into the compiled state."""
        rule, levels = self.model.rule, revision.levels
        shift = 0.0 if revision.shift is None else revision.shift
        self.part("levels", lane)[:] = levels
        if self.model.shifted:
            self.part("shift", lane)[:] = shift
        if rule.density is None:  # A density is normalised, and so its weights need no c(t).
            flattened = levels - rule.a * with_floor(levels, rule.floor)
            self.field("log_sum")[lane] = log_normalised(levels - shift)[1]
            self.field("log_flat")[lane] = log_normalised(flattened - shift)[1]
        switch_at = revision.own.get("switch_at", rule.switch_at)
        self.field("switch_at")[lane] = switch_at if np.ndim(switch_at) == 0 else rule.switch_at
        for name in self.model.own:
            self.field(f"own.{name}")[lane] = revision.own[name]
        self._revise_at[lane] = self._steps[lane] + (revision.interval or math.inf)
        self._latest[lane] = revision

    def present(self, lane: int) -> Revision:
        """Return a lane as its method is to see it. One that started anew has no revision yet."""
        latest = self._latest[lane] if self.field("revisions")[lane] else self._beginning.first
        own = dict(latest.own)
        for name in self.model.own:  # Compiled code may count in them.
            if (value := self.field(f"own.{name}")[lane]) != own[name]:
                own[name] = np.array(value)
        return replace(latest, levels=self.part("levels", lane).copy(), own=own)

    def revise(self, lane: int, cv_values: np.ndarray, tally: int) -> None:
        """Let the method revise a lane whose walkers are at `cv_values`, and were tallied so often.

        If the method fails, nothing has changed and the revision is still due.
        """
        grid, step, method = self.model.grid, self.steps_of(lane), self._beginning.reviser
        counts = self.part("visits", lane).copy()
        cv_values = np.column_stack([a.wrap(cv_values[:, k]) for k, a in enumerate(grid.axes)])
        if step % tally:
            cells = grid.index(cv_values)
            np.add.at(counts, cells[cells >= 0], 1.0)
        visits = Visits(counts.reshape(grid.shape), cv_values)
        try:
            revision = revised(
                method, self.model, step, self.present(lane), lambda s: method.revise(s, visits)
            )
        except Exception as error:
            raise SimulationError(
                f"At step {step:,}: {explained(method, 'revise', error)} The state before that "
                "revision is kept."
            ) from error
        self._take(lane, revision)
        self.part("visits", lane)[:] = 0
        self.field("revisions")[lane] += 1

    def take_over(self, other: "Biases", lane: int) -> None:
        """Make the first lane the same as a lane of `other`."""
        self.state[:, 0], self.table[0] = other.state[:, lane], other.table[lane]
        self._latest[0] = other.present(lane)

    def saved(self) -> dict[str, np.ndarray]:
        """Return by name what a checkpoint needs of the first lane, beside its record."""
        present = self.present(0)
        arrays = {f"bias.{name}": self.field(name)[0] for name in self._counters}
        arrays |= {f"bias.{name}": self.part(name, 0) for name in self._other_tables}
        arrays |= {f"method.{name}": array for name, array in present.own.items()}
        return arrays | {"bias.interval": np.array(present.interval or 0)}

    def restore(self, record: Record, arrays: dict[str, np.ndarray]) -> None:
        """Undo `saved`."""
        own = {n.partition(".")[2]: a for n, a in arrays.items() if n.startswith("method.")}
        self._take(
            0, Revision(record.levels, record.shift, own, int(arrays["bias.interval"]) or None)
        )
        for name in self._counters:
            self.field(name)[0] = arrays[f"bias.{name}"]
        for name in self._other_tables:
            self.part(name, 0)[:] = arrays[f"bias.{name}"]

    @property
    def _counters(self) -> list[str]:
        return [name for name in self._layout.fields if name not in ("own", "switch_at")]

    @property
    def _other_tables(self) -> list[str]:
        return [name for name in self.model.tables if name not in ("levels", "shift")]
