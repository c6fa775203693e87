"""`State`: one well of each CV, with its population. `estimators.states` finds them."""

import re
from collections.abc import Mapping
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
    _state_of_frame: np.ndarray

    @cached_property
    def description(self) -> str:
        """The wells in words, such as ``"phi2 ≈ -80°, chi1_2 ≈ 180° (trans)"``.

        A CV that has only one well is left out.
        """
        return self._partition.describe(self._key)

    @property
    def place(self) -> str:
        """The `description`, under the name that a basin has for it."""
        return self.description

    @property
    def position(self) -> dict[str, float]:
        """The bottom of the state's well along each CV, by the CV's name."""
        return self._partition.position(self._key)

    @property
    def definitions(self) -> dict[str, Any]:
        """The CVs that tell the states apart: the definition of each, by its name."""
        return self._partition.definitions

    @property
    def frames(self) -> np.ndarray:
        """The indices of the frames in the state. An ensemble's are counted run after run."""
        return np.flatnonzero(self._state_of_frame == int(self.name[1:]) - 1)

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
