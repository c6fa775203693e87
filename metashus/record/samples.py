"""Weighted samples: the input of every reweighted estimate, of its error, and of the verdict.

Samples know no grid, no method and no seed. A simulation makes them from its frames
(`Description.samples`), and an importer makes them from plain arrays (`Samples.of`).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from metashus import equations
from metashus.fields.space import Space
from metashus.record.clock import Clock, RowClock

_PER_SAMPLE = ("log_weights", "times", "walker")


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The configuration of each sample.

    Attributes
    ----------
    rows
        The flat coordinates, and after them the nine numbers of a molecule's box. They may be
        mapped from the disk, and are then read only when they are used.
    potential
        The potential energy as a function of the coordinates, if it is at hand.
    params
        The potential's parameters, which formulas may name. An array is only a table that names its
        file.
    periodic
        The names of the coordinates that are themselves periodic CVs.
    ase_atoms
        The text that `encode_atoms` made of the user's ``ase.Atoms``, if there is one.
    energy_column
        The name of a CV or a monitor that is the potential energy, if there is one.
    drifts
        Whether they are a molecule's, whose centre nothing holds in place.
    """

    space: Space
    rows: np.ndarray
    potential: Callable[[np.ndarray], np.ndarray] | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    periodic: Sequence[str] = ()
    ase_atoms: str = ""
    energy_column: str | None = None
    drifts: bool = False

    @property
    def points(self) -> np.ndarray:
        """Shape (samples, coordinates)."""
        return self.rows[:, : self.space.size]

    @property
    def boxes(self) -> np.ndarray:
        """A molecule's box vectors, shape (samples, 3, 3). They are zero if it is not periodic."""
        return self.rows[:, self.space.size :].reshape(-1, 3, 3)


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples in order of time. Every array has one entry per sample.

    Attributes
    ----------
    columns
        The CVs and any other quantities, by name.
    cvs
        The names of the columns that were biased.
    domains
        The bounds of each periodic column.
    rows
        Each sample's number in its run. The `walkers` take turns, so that gives its step.
    given
        Arrays for any of the properties `log_weights`, `times` and `walker`. The others are
        computed when they are needed, so the frames of a long run can stay on the disk.
    stride
        The steps between two samples of a walker.
    is_adaptive
        Whether the bias changed while they were drawn. The early ones are then a transient.
    bias_columns
        As far as they are known: V_bias as ``bias``, c(t) as ``offset``, and the last deposit's
        ``log_step_size`` and ``height``.
    features
        Without coordinates: the columns in which a hidden slow motion is looked for.
    energy_unit, length_unit
        They are empty if they are not known.
    """

    columns: Mapping[str, np.ndarray]
    cvs: tuple[str, ...]
    domains: Mapping[str, tuple[float, float]]
    kT: float
    rows: range | np.ndarray
    walkers: int
    stride: int
    clock: Clock
    given: Mapping[str, np.ndarray] = field(default_factory=dict)
    is_adaptive: bool = False
    bias_columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    coordinates: Coordinates | None = None
    features: Sequence[str] = ()
    energy_unit: str = ""
    length_unit: str = ""

    @classmethod
    def of(cls, columns: Mapping[str, np.ndarray], cvs: Sequence[str], **others: Any) -> "Samples":
        """Return samples from plain arrays.

        `others` are ``log_weights``, ``times``, ``walker``, ``time_unit``, or further attributes.
        By default the samples are equally weighted, come from one walker, and have kT = 1. One step
        is one row for each walker.
        """
        count = len(next(iter(columns.values())))
        offered = {name: others.pop(name, None) for name in _PER_SAMPLE}
        given = {name: values for name, values in offered.items() if values is not None}
        walkers = int(np.max(given.get("walker", 0), initial=0)) + 1
        turns = np.arange(count) // walkers
        step_times = np.bincount(turns, given.get("times", turns + 1.0)) / np.bincount(turns)
        dt = float(np.ptp(step_times)) / turns[-1] if len(step_times) > 1 else 1.0
        clock = RowClock(dt, others.pop("time_unit", ""), times=step_times)
        features = [name for name in columns if name not in cvs]
        settings = {"domains": {}, "kT": 1.0, "features": features, "clock": clock, **others}
        settings |= {"rows": range(count), "walkers": walkers, "stride": 1, "given": given}
        return cls(columns, tuple(cvs), **settings)

    @staticmethod
    def joined(parts: Sequence["Samples"]) -> "Samples":
        """Return samples of one simulation, or of its replicas, one part after another."""

        def join(tables: list[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
            return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

        coordinates = parts[0].coordinates
        if coordinates is not None:
            rows = np.concatenate([part.configurations.rows for part in parts])
            coordinates = replace(coordinates, rows=rows)
        return replace(
            parts[0],
            columns=join([part.columns for part in parts]),
            rows=np.concatenate([np.asarray(part.rows) for part in parts]),
            given=join([part.given for part in parts]),
            bias_columns=join([part.bias_columns for part in parts]),
            coordinates=coordinates,
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Samples":
        coordinates = self.coordinates
        return replace(
            self,
            columns={name: values[chosen] for name, values in self.columns.items()},
            rows=self.rows[chosen] if isinstance(chosen, slice) else self._row_array[chosen],
            given={name: values[chosen] for name, values in self.given.items()},
            bias_columns={name: values[chosen] for name, values in self.bias_columns.items()},
            coordinates=coordinates and replace(coordinates, rows=coordinates.rows[chosen]),
        )

    @property
    def _row_array(self) -> np.ndarray:
        rows = self.rows
        return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows

    @cached_property
    def steps(self) -> np.ndarray:
        """The step at which each sample was drawn."""
        return (self._row_array // self.walkers + 1) * self.stride

    @cached_property
    def times(self) -> np.ndarray:
        """The time at which each sample was drawn."""
        return self.given["times"] if "times" in self.given else self.clock.time(self.steps)

    @cached_property
    def walker(self) -> np.ndarray:
        """The walker that drew each sample."""
        return self.given["walker"] if "walker" in self.given else self._row_array % self.walkers

    @cached_property
    def log_weights(self) -> np.ndarray:
        """The logarithm of each sample's weight in the unbiased ensemble, up to a constant."""
        if "log_weights" in self.given or "bias" not in self.bias_columns:
            return self.given.get("log_weights", np.zeros(len(self)))
        return equations.log_weight(self.bias_columns["bias"], self.bias_columns["offset"], self.kT)

    def values(self, names: Sequence[str]) -> np.ndarray:
        """Return some columns side by side, shape (samples, names)."""
        return np.column_stack([self.columns[name] for name in names])

    def bias_column(self, name: str) -> np.ndarray:
        """Return one of the `bias_columns`, or NaN for each sample if it is not known."""
        return self.bias_columns.get(name, np.broadcast_to(np.nan, len(self)))

    @property
    def configurations(self) -> Coordinates:
        """The coordinates. Where there are none, the columns take their place."""
        names = tuple(self.columns)
        return self.coordinates or Coordinates(Space(names), self.values(names))

    def by_walker(self) -> list[np.ndarray]:
        """Return the indices of each walker's samples."""
        order = np.argsort(self.walker, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.walker))[:-1])
