"""Finds the states of a run, or of some replicas, with their populations and free energies.

The populations come from where `Run.difference` takes its answer: from the default free energy if
that covers the CVs, and otherwise from the weights of the frames.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown
from metashus.estimators import regions
from metashus.estimators.analysis import Analysis
from metashus.estimators.basins import DEPTH
from metashus.estimators.batches import groupings, jackknife, least_certain
from metashus.estimators.estimate import Estimate
from metashus.estimators.profiles import (
    Column,
    columns_along,
    joint_surface,
    profiles_of,
    torsion_atoms,
)
from metashus.estimators.state import LabelledFrames, State
from metashus.estimators.surface import Surface, require_kT
from metashus.estimators.symmetry import Symmetry, symmetry_of
from metashus.estimators.wells import Partition, Wells, find_borders, symmetrised
from metashus.record.samples import Samples

#: Only this many states are listed. Each of the others holds under 0.1% of the probability.
MAX_STATES = 1000
#: A verdict judges the states with at least this population.
MAIN_POPULATION = 0.01


@dataclass(frozen=True, eq=False)
class StateList:
    """The `states` of some `runs`, the most populated first, and what they were found from."""

    runs: Sequence[Analysis]
    partition: Partition
    states: list[State]
    frames: LabelledFrames

    @property
    def main(self) -> list[State]:
        """The states that a verdict judges: those above `MAIN_POPULATION`, and always the first."""
        return self.states[
            : max(sum(s.population.value >= MAIN_POPULATION for s in self.states), 1)
        ]

    def by_run(self, of_frames: np.ndarray) -> list[np.ndarray]:
        """Split an array over all frames into one for each run."""
        return np.split(of_frames, np.cumsum([len(run.samples) for run in self.runs])[:-1])

    def named(self, name: str) -> State:
        """Return the state with a name such as ``"S2"``."""
        number = int(name.strip()[1:])
        if not 1 <= number <= len(self.states):
            raise SettingError(
                f"No state is named {shown(name)}. The states are S1 to {self.states[-1].name}."
            )
        return self.states[number - 1]

    def typical_frames(self, states: Sequence[State]) -> Samples:
        """Return one typical frame of each of some states."""
        starts = np.cumsum([0, *(len(run.samples) for run in self.runs)])
        frames = np.array([self._typical_frame(state) for state in states])
        places = zip(np.searchsorted(starts, frames, "right") - 1, frames, strict=True)
        return Samples.joined([self.runs[k].samples[np.r_[n - starts[k]]] for k, n in places])

    def _typical_frame(self, state: State) -> int:
        """Return the frame of a state that is nearest to its `State.position`."""
        frames = state.frames
        if not len(frames):
            raise SettingError(f"No frame lies in {state.name}. Run with a shorter stride.")
        distances = np.zeros(len(frames))
        for wells, values in zip(self.partition.wells, self.frames.values, strict=True):
            axis, gaps = wells.axis, values[frames] - state.position[wells.axis.name]
            if axis.periodic:
                gaps = axis.wrap(gaps + (axis.low + axis.high) / 2) - (axis.low + axis.high) / 2
            distances += (gaps / np.ptp(axis.edges)) ** 2
        return int(frames[distances.argmin()])


def _given_borders(column: Column, given: Any) -> np.ndarray:
    name = f"borders[{column.axis.name!r}]"
    values = np.ravel(checks.array(name, units.plain(name, given, None)))
    borders, period = np.unique(column.axis.wrap(values)), column.axis.high - column.axis.low
    if column.axis.periodic and (len(borders) < 2 or np.ptp(values) > period):
        raise SettingError(
            f"{name}={shown(given)} must cut a circle, so it needs two or more values between "
            f"{column.axis.low:.3g} and {column.axis.high:.3g}. Angles are in radians."
        )
    return borders


def _partition(
    runs: Sequence[Analysis], columns: list[Column], depth: float, borders: Any
) -> Partition:
    profiles, symmetry = profiles_of(runs, columns), Symmetry.none(len(columns))
    atoms = [torsion_atoms(runs[0], column) for column in columns]
    if any(atoms) and borders is None:
        symmetry = symmetry_of(runs[0].samples.configurations.space.topology, atoms)
    wells, sample_size = [], sum(run.effective_sample_size for run in runs)
    for k, column in enumerate(columns):
        profile = symmetrised(profiles, symmetry, k)
        if borders is None:
            cuts = find_borders(profile, depth, sample_size)
        else:
            cuts = _given_borders(column, list(borders.values())[k])
        wells.append(Wells(column.definition, profile, cuts, atoms[k] is not None))
    return Partition(wells, symmetry)


#: For each state, the most populated first: its key, its population and its free energy.
_Rows = list[tuple[bytes, Estimate, Estimate]]


def after_transients(runs: Sequence[Analysis]) -> np.ndarray:
    """Return which of the frames of some runs, one after another, count in the estimates."""
    return np.concatenate([np.arange(len(run.samples)) >= run.first_kept for run in runs])


def _from_frames(runs: Sequence[Analysis], keys: np.ndarray, numbers: np.ndarray) -> _Rows:
    """Return the states from the distinct `keys`, and the number of each frame's key."""
    runs[0].require_samples()
    is_kept, kT = after_transients(runs), runs[0].samples.kT
    numbers, weights = numbers[is_kept], np.concatenate([run.weights for run in runs])[is_kept]
    totals = np.bincount(numbers, weights)
    order = np.argsort(-totals, kind="stable")[: min(np.count_nonzero(totals), MAX_STATES)]
    places = np.full(len(keys), len(order))  # All the states that are not listed share a place.
    places[order] = np.arange(len(order))
    tables = []  # Each has a row for each place and a column for each group. The last is the total.
    for groups in groupings([run.kept for run in runs]):
        count = groups.max() + 1
        sums = np.bincount(places[numbers] * count + groups, weights, (len(order) + 1) * count)
        tables.append(np.vstack([sums := sums.reshape(-1, count), sums.sum(axis=0)]))

    def estimate(rows: list[int], of_ratio: Callable[[np.ndarray], np.ndarray]) -> Estimate:
        return least_certain(jackknife(t[rows], lambda s: of_ratio(s[0] / s[1])) for t in tables)

    return [
        (
            bytes(keys[number]),
            estimate([place, -1], lambda ratio: ratio),
            estimate([0, place], lambda ratio: kT * np.log(ratio)),
        )
        for place, number in enumerate(order)
    ]


def _from_surface(surface: Surface, partition: Partition) -> _Rows:
    def keys_at(*cvs: np.ndarray) -> np.ndarray:
        return np.broadcast_arrays(
            partition.keys(dict(zip(surface.names, cvs, strict=True))), *cvs
        )[0]

    def region(key: bytes) -> regions.Region:
        return lambda *cvs: keys_at(*cvs) == key

    on_grid = keys_at(*np.ix_(*(axis.typical_values for axis in surface.grid.axes)))
    kT, everywhere, found = require_kT(surface), np.ones(surface.grid.shape, dtype=bool), {}
    for key in np.unique(on_grid[surface.visited]).tolist():
        in_kT = regions.difference(surface, everywhere, region(key)) / kT
        found[key] = Estimate(1.0, in_kT.error) * math.exp(-in_kT.value)
    order = sorted(found, key=lambda key: -found[key].value)[:MAX_STATES]
    first = region(order[0])
    return [(key, found[key], regions.difference(surface, first, region(key))) for key in order]


def find_states(
    runs: Sequence[Analysis], along: Any = None, depth: Any = None, borders: Any = None
) -> StateList:
    """Return the states of a run or of replicas. The arguments are those of `Run.states`."""
    if borders is not None:
        checks.instance("borders", borders, Mapping, "{'phi2': [0.0, 2.2]}")
        if along is not None or depth is not None:
            raise SettingError("borders names the CVs and their wells. Leave along and depth out.")
        along = list(borders)
    in_kT = DEPTH
    if depth is not None:
        energy = units.plain("depth", depth, "energy")
        if units.is_quantity(depth):
            energy /= units.ENERGIES.get(runs[0].unit, 1)
        in_kT = checks.positive("depth", energy) / runs[0].samples.kT
    columns = columns_along(runs, along)
    partition = _partition(runs, columns, in_kT, borders)
    of_frames = partition.keys({column.axis.name: column.values for column in columns})
    keys, numbers = np.unique(of_frames, return_inverse=True)
    surface = joint_surface(runs, columns)
    rows = (
        _from_frames(runs, keys, numbers) if surface is None else _from_surface(surface, partition)
    )
    # The states that are not listed get the places after those that are.
    places, listed = len(rows) + np.arange(len(keys)), np.array([row[0] for row in rows])
    order = np.argsort(listed)
    found = order[np.minimum(np.searchsorted(listed[order], keys), len(rows) - 1)]
    labels = np.where(listed[found] == keys, found, places)[numbers]
    weights = np.concatenate([run.weights for run in runs])
    frames = LabelledFrames([column.values for column in columns], weights, labels)
    states = [
        State(f"S{place + 1}", population, free_energy, partition, key, frames)
        for place, (key, population, free_energy) in enumerate(rows)
    ]
    return StateList(runs, partition, states, frames)
