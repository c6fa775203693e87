"""The built-in CV `position`: the coordinate of an atom or a centre along an axis.

The coordinate is absolute, or is measured from another point, such as the centre of a membrane. The
two compiled functions have the arguments that `Geometric` describes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.cv.builtin import FunctionAndNumbers, Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atom, Point
from metashus.fields import geometry
from metashus.fields.geometry import add_to_point, displacement, dot, own, pull, vector
from metashus.jit.lanes import Real, inline
from metashus.jit.memory import Row

_AXES = ("x", "y", "z")


@inline
def _absolute(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return x_i·u. The parameters are the three components of u, and the index i."""
    axis, i = vector(own(numbers), 0), own(numbers)[3]
    if forces:
        add_to_point(gradient, numbers, i, 1.0, axis)
    return dot(geometry.position(x, numbers, i), axis)


@inline
def _relative(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return (x_i − x_origin)·u. The parameters are u, the index i and the origin's index."""
    axis, i, origin = vector(own(numbers), 0), own(numbers)[3], own(numbers)[4]
    if forces:
        pull(gradient, numbers, origin, i, 1.0, axis)
    return dot(displacement(x, numbers, origin, i), axis)


@checks.keywords
@dataclass(frozen=True)
class position(Geometric):
    """The projection x·u of the position of `atom` on the unit vector u along `axis`.

    `axis` is ``"x"``, ``"y"``, ``"z"`` or a vector. With an `origin`, x is the vector from that
    point to the nearest image of `atom`.
    """

    atom: Atom
    axis: Any = "z"
    origin: Atom | None = None
    measures, may_repeat = "length", True

    def __post_init__(self) -> None:
        if isinstance(self.axis, str):
            checks.set_fields(self, axis=checks.choice("axis", self.axis, _AXES))
            return
        axis = checks.array("axis", self.axis)
        if axis.shape not in ((2,), (3,)) or not axis.any():
            raise SettingError(f"axis={shown(self.axis)} has no direction. Give 'z' or (0, 0, 1).")
        checks.set_fields(self, axis=tuple(axis.tolist()))

    @property
    def direction(self) -> list[float]:
        """The unit vector u, with three components."""
        axis = np.eye(3)[_AXES.index(self.axis)] if isinstance(self.axis, str) else self.axis
        return (np.pad(axis, (0, 3 - len(axis))) / np.linalg.norm(axis)).tolist()

    def points(self, system: Indexer) -> list[Point]:
        """Return the point, and the origin if there is one."""
        atoms = [self.atom] if self.origin is None else [self.atom, self.origin]
        return system.each(*atoms)

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        if system.dimensions == 2 and self.direction[2]:
            raise SettingError(f"axis={self.axis!r} leaves the particles' plane. Give 'x' or 'y'.")
        function = _absolute if self.origin is None else _relative
        return function, [*self.direction, *system.places(self.points(system))]
