"""Flat-bottomed harmonic restraints, and the field of a potential with restraints added.

A restraint has no energy while a quantity, such as a distance, is inside an interval, and a
harmonic energy outside it. `RestrainedField` adds the user's restraints to the potential, so the
simulation loop sees only one energy. The loop also uses `restraint` for the walls at the bounds of
a CV.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from metashus.fields.field import ARGUMENTS, Field
from metashus.jit.lanes import Real, floor, inline, where
from metashus.jit.memory import Row
from metashus.jit.source import Source
from metashus.jit.vmath import larger, smaller


class Well(NamedTuple):
    """The shape of a restraint: flat from `low` to `high`, and harmonic outside.

    `stiffness` is the force constant k, in energy per squared unit of the restrained quantity.
    `period` is the period of that quantity, or 0 if it has none.
    """

    stiffness: float
    low: float
    high: float
    period: float


@inline
def restraint(value: Real, low: float, high: float, stiffness: float) -> tuple[Real, Real]:
    """Return the energy ½·k·d² and its derivative k·d, where k is the `stiffness`.

    d is the signed distance by which `value` lies outside [low, high], and is 0 inside.
    """
    excess = value - smaller(high, larger(low, value))
    return 0.5 * stiffness * excess * excess, stiffness * excess


@inline
def _well_energy(value: Real, well: Row) -> tuple[Real, Real]:
    """Return `restraint` for a `Well` that is stored in a row.

    A periodic value is first shifted by whole periods to be nearest to the middle of the well.
    """
    stiffness, low, high, period = well[0], well[1], well[2], well[3]
    if period > 0.0:
        value = value - period * floor((value - 0.5 * (low + high)) / period + 0.5)
    return restraint(value, low, high, stiffness)


@inline
def _add_scaled(gradient: Row, slope: Real, part: Row, size: int) -> None:
    """Add slope·part to `gradient`, but add nothing where `slope` is zero.

    Inside the well, the gradient `part` of the restrained quantity may be NaN. For example, the
    distance from the axis of a funnel has no gradient on that axis.
    """
    for j in range(size):
        gradient[j] += where(slope != 0.0, slope * part[j], 0.0)


_ADD_WELLS = """
@entry
def add_wells(wells, values, energies, slopes):
    for i in range(len(values)):
        for k in range(len(wells)):
            energy, slope = well_energy(values[i, k], wells[k])
            energies[i] += energy
            slopes[i, k] += slope
"""


def well_adder(wells: Sequence[Well]) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    """Return ``add(values, energies, slopes)``, for values that were computed outside the loop.

    `values` and `slopes` have one column for each well. The function adds the wells' energies to
    `energies`, which has one entry for each row, and their derivatives to `slopes`.
    """
    source = Source()
    source.use(_well_energy, "well_energy")
    source.add(_ADD_WELLS)
    return partial(source.load().add_wells, np.array(wells, dtype=float))


class Term(NamedTuple):
    """One restraint: the `well` acts on the value of `field`. `role` names it in messages."""

    role: str
    field: Field
    well: Well


class RestrainedField(Field):
    """The potential `energy` plus the energies of the restraints in `terms`."""

    def __init__(self, energy: Field, terms: Sequence[Term]) -> None:
        self.space, self._energy, self.terms = energy.space, energy, terms
        self.vectorises = all(field.vectorises for field in self.parts)
        self.origin = f"{energy.origin} with its restraints"

    @property
    def parts(self) -> list[Field]:
        return [self._energy, *(term.field for term in self.terms)]

    def emit(self, source: Source, gradient: bool) -> str:
        size, well_energy = self.space.size, source.use(_well_energy)
        lines = [f"total = {self._energy.emit(source, gradient)}({ARGUMENTS})"]
        lines += [f"part = {source.reserve(size)}"]
        for _, field, well in self.terms:
            value = f"{field.emit(source, gradient)}(x, part, numbers)"
            well_row = f"nth(numbers, {source.store(well)})"
            lines += [f"energy, slope = {well_energy}({value}, {well_row})", "total += energy"]
            if gradient:
                lines += [f"{source.use(_add_scaled)}(gradient, slope, part, {size})"]
        return source.define(ARGUMENTS, [*lines, "return total"])

    def prepare(self, role: str, start: np.ndarray, gradient: bool) -> None:
        self._energy.prepare(role, start, gradient)
        for term in self.terms:
            term.field.prepare(term.role, start, gradient)

    def explain_failure(self, point: np.ndarray) -> str:
        for role, field, _ in self.terms:
            if not np.isfinite(value := field.evaluate(point[None])[0][0]):
                return f" ({role} acts on {value}){field.explain_failure(point)}"
        return self._energy.explain_failure(point)
