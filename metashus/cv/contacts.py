"""The built-in CV `contact_map`: a weighted count of the contacts among listed pairs of atoms.

Each pair counts by the smooth switching function s(r) of `neighbours.py`. With a reference map, the
CV instead measures how far the contacts are from those of a reference structure.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown
from metashus.cv.builtin import FunctionAndNumbers
from metashus.cv.indexing import Indexer
from metashus.cv.neighbours import SwitchingCV, switching
from metashus.cv.points import Point
from metashus.fields.geometry import displacement, dot, own, pull
from metashus.jit.lanes import Real, inline
from metashus.jit.memory import Row, nth


@inline
def _contacts(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the value of a contact map.

    The parameters are the number of pairs and a flag for whether there is a reference. Seven
    numbers follow for each pair: r0, n, m, the weight, the reference value, and the indices i and
    j.
    """
    total = 0.0
    for k in range(int(own(numbers)[0])):
        pair = nth(own(numbers), 2 + 7 * k)
        d = displacement(x, numbers, pair[5], pair[6])
        value, slope = switching(pair, dot(d, d))
        if own(numbers)[1]:
            deviation = value - pair[4]
            value, slope = deviation * deviation, 2.0 * deviation * slope
        total += pair[3] * value
        if forces:
            pull(gradient, numbers, pair[5], pair[6], pair[3] * slope, d)
    return total


def _is_pair(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str) and len(value) == 2


@checks.keywords
@dataclass(frozen=True)
class contact_map(SwitchingCV):
    """Σ w·s(r) over listed `pairs`, or with a `reference` map, Σ w·(s(r) − reference)².

    `r0`, `weights` and `reference` are each one number, or one for each pair.
    """

    pairs: Any
    weights: Any = 1.0
    reference: Any = None

    def __post_init__(self) -> None:
        pairs: list[Any] = list(self.pairs) if np.iterable(self.pairs) else []
        if not pairs or not all(_is_pair(pair) for pair in pairs):
            raise SettingError(f"pairs={shown(self.pairs)} is not a list such as [(0, 5), (1, 7)].")
        checks.set_fields(self, pairs=tuple(map(tuple, pairs)))
        super().__post_init__()
        checks.set_fields(self, weights=self._checked_per_pair("weights", self.weights))
        if self.reference is not None:
            checks.set_fields(self, reference=self._checked_per_pair("reference", self.reference))
            if np.min(self.reference) < 0 or np.max(self.reference) > 1:
                raise SettingError(
                    f"reference={shown(self.reference)} must hold values of s(r), from 0 to 1."
                )

    def _checked_per_pair(self, name: str, given: Any) -> Any:
        """Check an argument that is one number for all pairs, or one number for each pair."""
        values = checks.array(name, given)
        if values.shape not in ((), (len(self.pairs),)):
            raise SettingError(
                f"{name} has the shape {values.shape}. Give one number, or one for each of the "
                f"{len(self.pairs)} pairs."
            )
        return tuple(values.tolist()) if values.ndim else float(values)

    def _checked_r0(self) -> Any:
        r0 = self._checked_per_pair("r0", units.plain("r0", self.r0, "length"))
        checks.positive("r0", np.min(r0).item())
        return r0

    def terms(self, system: Indexer) -> list[tuple[list[Point], list[float]]]:
        """Return, for each pair, its two points and the list [r0, weight, reference]."""
        numbers = np.empty((len(self.pairs), 3))
        numbers[:, 0], numbers[:, 1], numbers[:, 2] = self.r0, self.weights, self.reference or 0.0
        return list(zip([system.each(*p) for p in self.pairs], numbers.tolist(), strict=True))

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        numbers: list[float] = [len(self.pairs), self.reference is not None]
        for points, (r0, weight, reference) in self.terms(system):
            numbers += [r0, self.n, self.m, weight, reference, *system.places(points)]
        return _contacts, numbers
