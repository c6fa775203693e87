"""The built-in CVs `distance`, `angle`, `dihedral`, `phi` and `psi`.

In a periodic box they use the minimum-image convention. The compiled functions at the top compute
each value and its gradient, and have the arguments that `Geometric` describes. The classes below
store the atoms that the user gave.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from metashus.cv.builtin import FunctionAndNumbers, Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atom
from metashus.fields.field import SparseRoutine
from metashus.fields.geometry import cross, displacement, dot, inverse, own, plus, pull, scaled
from metashus.jit.lanes import Real, inline, sqrt
from metashus.jit.memory import Row
from metashus.jit.vmath import atan2


@inline
def _distance(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the distance between the points i and j, whose indices are the parameters."""
    i, j = own(numbers)[0], own(numbers)[1]
    d = displacement(x, numbers, i, j)
    r = sqrt(dot(d, d))
    if forces:
        pull(gradient, numbers, i, j, inverse(r), d)
    return r


@inline
def _angle(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the angle i-j-k in radians. The parameters are the three indices."""
    i, j, k = own(numbers)[0], own(numbers)[1], own(numbers)[2]
    u, v = displacement(x, numbers, j, i), displacement(x, numbers, j, k)
    normal = cross(u, v)
    normal_length = sqrt(dot(normal, normal))
    if forces:
        pull(gradient, numbers, j, i, inverse(normal_length * dot(u, u)), cross(u, normal))
        pull(gradient, numbers, j, k, inverse(normal_length * dot(v, v)), cross(normal, v))
    return atan2(normal_length, dot(u, v))


@inline
def _dihedral(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the dihedral angle a-b-c-d in radians. The parameters are the four indices."""
    a, b, c, d = own(numbers)[0], own(numbers)[1], own(numbers)[2], own(numbers)[3]
    first = displacement(x, numbers, a, b)
    axis = displacement(x, numbers, b, c)
    last = displacement(x, numbers, c, d)
    m, n = cross(first, axis), cross(axis, last)  # The normals of the two planes.
    length = sqrt(dot(axis, axis))
    if forces:
        # These give the angle's derivatives with respect to the three bond vectors.
        d_first = scaled(length * inverse(dot(m, m)), m)
        d_last = scaled(length * inverse(dot(n, n)), n)
        d_axis = plus(scaled(dot(first, axis), d_first), dot(last, axis), d_last)
        pull(gradient, numbers, a, b, 1.0, d_first)
        pull(gradient, numbers, b, c, -inverse(length * length), d_axis)
        pull(gradient, numbers, c, d, 1.0, d_last)
    return atan2(length * dot(first, n), dot(m, n))


def _with_public_argument_names(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` for the attribute ``compiled``, whose argument names are public.

    The package does not call ``compiled`` itself. The attribute exists for users' code.
    """

    @inline
    def compiled(x: Row, g: Row, p: Row, gradient: bool) -> Real:
        return function(x, g, p, gradient)

    return compiled


class Bonded(Geometric):
    """A CV of two to four points. A list of atoms given for a point means their centre of mass."""

    _function: Callable[..., Any]
    _routine_type = SparseRoutine

    def atoms(self, system: Indexer) -> list[Any]:
        """Return the CV's points: atom indices, or centres of groups."""
        return system.each(*self.arguments().values())

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        return type(self)._function, [*system.places(self.atoms(system))]


@dataclass(frozen=True)
class distance(Bonded):
    """The distance between two points. Its gradient is zero where they coincide."""

    i: Atom
    j: Atom
    measures = "length"
    _function, compiled = _distance, _with_public_argument_names(_distance)


@dataclass(frozen=True)
class angle(Bonded):
    """The angle i-j-k, whose vertex is `j`, in [0, π]."""

    i: Atom
    j: Atom
    k: Atom
    measures = "angle"
    _function, compiled = _angle, _with_public_argument_names(_angle)


class Torsion(Bonded):
    """The base class of the dihedral angles. Its subclasses differ in how atoms are specified."""

    measures, wraps = "angle", True
    _function, compiled = _dihedral, _with_public_argument_names(_dihedral)


@dataclass(frozen=True)
class dihedral(Torsion):
    """The angle between the planes ijk and jkl, in [−π, π], with the IUPAC sign convention."""

    i: Atom
    j: Atom
    k: Atom
    l: Atom  # noqa: E741


@dataclass(frozen=True)
class phi(Torsion):
    """The backbone dihedral C′-N-CA-C of the residue with this zero-based index."""

    residue: int

    def atoms(self, system: Indexer) -> list[int]:
        return system.backbone("phi", self.residue)


@dataclass(frozen=True)
class psi(Torsion):
    """The backbone dihedral N-CA-C-N′ of the residue with this zero-based index."""

    residue: int

    def atoms(self, system: Indexer) -> list[int]:
        return system.backbone("psi", self.residue)
