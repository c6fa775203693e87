"""Distances, angles and dihedrals, by the nearest images in a periodic box."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from metashus.cv.builtin import Atom, Geometric, Indexer
from metashus.fields.geometry import cross, displacement, dot, inverse, own, plus, pull, scaled
from metashus.jit.lanes import Real, inline, sqrt
from metashus.jit.memory import Row
from metashus.jit.vmath import atan2


@inline
def _distance(x: Row, g: Row, p: Row, gradient: bool) -> Real:
    i, j = own(p)[0], own(p)[1]
    d = displacement(x, p, i, j)
    r = sqrt(dot(d, d))
    if gradient:
        pull(g, p, i, j, inverse(r), d)
    return r


@inline
def _angle(x: Row, g: Row, p: Row, gradient: bool) -> Real:
    i, j, k = own(p)[0], own(p)[1], own(p)[2]
    u, v = displacement(x, p, j, i), displacement(x, p, j, k)
    normal = cross(u, v)
    area = sqrt(dot(normal, normal))
    if gradient:
        pull(g, p, j, i, inverse(area * dot(u, u)), cross(u, normal))
        pull(g, p, j, k, inverse(area * dot(v, v)), cross(normal, v))
    return atan2(area, dot(u, v))


@inline
def _dihedral(x: Row, g: Row, p: Row, gradient: bool) -> Real:
    a, b, c, d = own(p)[0], own(p)[1], own(p)[2], own(p)[3]
    first, axis, last = displacement(x, p, a, b), displacement(x, p, b, c), displacement(x, p, c, d)
    m, n = cross(first, axis), cross(axis, last)
    length = sqrt(dot(axis, axis))
    if gradient:
        by_first = scaled(length * inverse(dot(m, m)), m)
        by_last = scaled(length * inverse(dot(n, n)), n)
        by_axis = plus(scaled(dot(first, axis), by_first), dot(last, axis), by_last)
        pull(g, p, a, b, 1.0, by_first)
        pull(g, p, b, c, -inverse(length * length), by_axis)
        pull(g, p, c, d, 1.0, by_last)
    return atan2(length * dot(first, n), dot(m, n))


class Bonded(Geometric):
    """A function of a few single atoms."""

    compiled: Callable[..., Any]

    def atoms(self, system: Indexer) -> list[int]:
        """Return the indices of its atoms."""
        return system.each(*self.arguments().values())

    def routine(self, system: Indexer) -> tuple[Callable[..., Any], list[float]]:
        return type(self).compiled, [*self.atoms(system)]


@dataclass(frozen=True)
class distance(Bonded):
    """|x_j − x_i|. Its gradient is zero where the two coincide."""

    i: Atom
    j: Atom
    measures, compiled = "length", _distance


@dataclass(frozen=True)
class angle(Bonded):
    """The angle at `j` between `i` and `k`, in [0, π]."""

    i: Atom
    j: Atom
    k: Atom
    measures, compiled = "angle", _angle


class Torsion(Bonded):
    """A dihedral angle, however its atoms are named."""

    measures, wraps, compiled = "angle", True, _dihedral


@dataclass(frozen=True)
class dihedral(Torsion):
    """The angle about the bond j-k between the planes ijk and jkl, in [−π, π], as IUPAC's."""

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
