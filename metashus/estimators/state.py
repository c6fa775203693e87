"""`State`: one well of each CV, with its population. `estimators.states` finds them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.estimators.estimate import Estimate
from metashus.estimators.wells import Partition


def is_state_name(region: Any) -> bool:
    """Tell whether a region is the name of a state, such as ``"S2"``."""
    return isinstance(region, str) and bool(re.fullmatch(r"S\d{1,9}", region.strip()))


@dataclass(frozen=True, eq=False)
class LabelledFrames:
    """The frames of some runs, one run after another.

    Attributes
    ----------
    values, weights
        Each CV's values, and the weights. Those of each run sum to 1.
    labels
        The place of each frame's state in the order of the populations, counted from 0. States that
        are too rare to be listed have places too.
    """

    values: Sequence[np.ndarray]
    weights: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A metastable state: one well of each CV, and any combinations that are equal by symmetry.

    It can be given wherever a basin is expected, also to another run that has the same CVs.

    Attributes
    ----------
    name
        S1 is the most populated state, S2 the next, and so on.
    population
        The state's share of the unbiased probability.
    free_energy
        −kT·ln of the population, relative to S1.
    """

    name: str
    population: Estimate
    free_energy: Estimate
    _partition: Partition
    _key: bytes
    _labelled: LabelledFrames

    @cached_property
    def description(self) -> str:
        """The `position` in words, such as ``"phi2 ≈ -80°, chi1_2 ≈ 180° (trans)"``.

        A CV that has only one well is left out, unless all have.
        """
        wells, position = self._partition.wells, list(self.position.values())
        listed = self._partition.dividing or range(len(wells))
        return ", ".join(wells[k].in_words(position[k]) for k in listed)

    @property
    def place(self) -> str:
        """The `description`, under the name that a basin has for it."""
        return self.description

    @cached_property
    def position(self) -> dict[str, float]:
        """The most probable value of each CV in this state, by the CV's name."""
        partition, labelled, frames = self._partition, self._labelled, self.frames
        numbers = partition.wells_of(self._key)
        for k in partition.dividing:  # Of the state's images under symmetry, keep one.
            frames = frames[partition.well_numbers(k, labelled.values[k][frames]) == numbers[k]]
        return {
            wells.axis.name: wells.mode(number, values[frames], labelled.weights[frames])
            for wells, number, values in zip(partition.wells, numbers, labelled.values, strict=True)
        }

    @property
    def definitions(self) -> dict[str, Any]:
        """The CVs that tell the states apart: the definition of each, by its name."""
        return self._partition.definitions

    @property
    def frames(self) -> np.ndarray:
        """The indices of the frames in the state. An ensemble's are counted run after run."""
        return np.flatnonzero(self._labelled.labels == int(self.name[1:]) - 1)

    def contains(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Tell which points lie in the state. `values` maps each CV's name to its values."""
        if missing := [name for name in self.definitions if name not in values]:
            raise SettingError(
                f"The state {self.name} needs the CVs {', '.join(missing)}, but only "
                f"{', '.join(values)} are available. Use run.difference, which reads the frames."
            )
        return np.asarray(self._partition.keys(values) == self._key)

    def __repr__(self) -> str:
        return f"<State {self.name}, {100 * self.population}%: {self.description}>"
