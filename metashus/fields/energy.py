"""`EnergyField`: the potential energy as a CV, a restrained quantity or a monitor.

The potential is often the most costly part of a step, so the loop must not evaluate it twice. The
loop therefore keeps the energy and its gradient in memory directly after the coordinates, and the
field reads them from there. Outside the loop, the field evaluates the potential itself.
"""

import numpy as np

from metashus.fields.field import ARGUMENTS, Field
from metashus.fields.restrained import RestrainedField
from metashus.jit.source import Source


class LoopSource(Source):
    """The source of the loop, where ``x[size]`` is the potential energy. Its gradient follows."""


class EnergyField(Field):
    """The value of `potential`, which does not include restraints."""

    reads_energy = True

    def __init__(self, potential: Field) -> None:
        self.space, self._potential = potential.space, potential

    def emit(self, source: Source, gradient: bool) -> str:
        if not isinstance(source, LoopSource):
            return self._potential.emit(source, gradient)
        size = self.space.size
        copy = [f"for j in range({size}):", f"    gradient[j] = x[{size + 1} + j]"]
        return source.define(ARGUMENTS, [*(copy if gradient else []), f"return x[{size}]"])

    def evaluate(self, points: np.ndarray, gradient: bool = False) -> tuple[np.ndarray, np.ndarray]:
        return self._potential.evaluate(points, gradient)


class _KeptPotential(Field):
    """A `potential` that also stores its results where an `EnergyField` reads them."""

    def __init__(self, potential: Field) -> None:
        self.space, self._potential = potential.space, potential

    def emit(self, source: Source, gradient: bool) -> str:
        size = self.space.size
        lines = [f"x[{size}] = {self._potential.emit(source, gradient)}({ARGUMENTS})"]
        if gradient:
            lines += [f"for j in range({size}):", f"    x[{size + 1} + j] = gradient[j]"]
        return source.define(ARGUMENTS, [*lines, f"return x[{size}]"])


def keeping_energy(energy: Field) -> Field:
    """Return the loop's `energy`, changed to store the potential before restraints are added."""
    kept = _KeptPotential(energy.parts[0])
    return RestrainedField(kept, energy.terms) if isinstance(energy, RestrainedField) else kept
