"""Weighted samples: the input of every reweighted estimate, of its error, and of the verdict.

Samples know no grid, no method and no seed. A simulation makes them from its frames
(`Description.samples`), and an importer makes them from plain arrays (`Samples.of`).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metashus.fields.space import Space
from metashus.record.clock import Clock, RowClock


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
    energy_column
        The name of a CV or a monitor that is the potential energy, if there is one.
    """

    space: Space
    rows: np.ndarray
    potential: Callable[[np.ndarray], np.ndarray] | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    periodic: Sequence[str] = ()
    energy_column: str | None = None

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
    log_weights
        The logarithm of each sample's weight in the unbiased ensemble, up to a constant.
    steps, times, walker
        When each sample was drawn, and by which of the `walkers`.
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
    log_weights: np.ndarray
    kT: float
    steps: np.ndarray
    times: np.ndarray
    walker: np.ndarray
    walkers: int
    stride: int
    clock: Clock
    is_adaptive: bool = False
    bias_columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    coordinates: Coordinates | None = None
    features: Sequence[str] = ()
    energy_unit: str = ""
    length_unit: str = ""

    @classmethod
    def of(
        cls,
        columns: Mapping[str, np.ndarray],
        cvs: Sequence[str],
        *,
        times: np.ndarray | None = None,
        walker: np.ndarray | None = None,
        time_unit: str = "",
        **others: Any,
    ) -> "Samples":
        """Return samples from plain arrays. `others` are further attributes, such as `log_weights`.

        By default they are equally weighted, come from one walker, and have kT = 1. One step is one
        row for each walker.
        """
        count = len(next(iter(columns.values())))
        walker = np.zeros(count, dtype=int) if walker is None else walker
        walkers = int(walker.max(initial=0)) + 1
        turns = np.arange(count) // walkers
        times = turns + 1.0 if times is None else times
        step_times = np.bincount(turns, times) / np.bincount(turns)
        dt = float(np.ptp(step_times)) / turns[-1] if len(step_times) > 1 else 1.0
        defaults: dict[str, Any] = {"domains": {}, "log_weights": np.zeros(count), "kT": 1.0}
        defaults["features"] = [name for name in columns if name not in cvs]
        return cls(
            columns,
            tuple(cvs),
            steps=turns + 1,
            times=times,
            walker=walker,
            walkers=walkers,
            stride=1,
            clock=RowClock(dt, time_unit, times=step_times),
            **defaults | others,
        )

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Samples":
        coordinates = self.coordinates
        return replace(
            self,
            columns={name: values[chosen] for name, values in self.columns.items()},
            log_weights=self.log_weights[chosen],
            steps=self.steps[chosen],
            times=self.times[chosen],
            walker=self.walker[chosen],
            bias_columns={name: values[chosen] for name, values in self.bias_columns.items()},
            coordinates=coordinates and replace(coordinates, rows=coordinates.rows[chosen]),
        )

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
