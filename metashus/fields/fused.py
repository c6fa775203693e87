"""Vector arithmetic with fused multiply-adds, for the force field and constraints of a molecule.

These functions take about half the instructions of those in `geometry`, but they round differently.
`geometry` keeps its own, so that a stored run of an earlier release goes on with the same bits.
"""

from metashus.fields.geometry import Vector, set_vector, vector
from metashus.jit.lanes import Real, fma, inline
from metashus.jit.memory import Row


@inline
def dot(a: Vector, b: Vector) -> Real:
    """Return a · b."""
    return fma(a[2], b[2], fma(a[1], b[1], a[0] * b[0]))


@inline
def cross(a: Vector, b: Vector) -> Vector:
    """Return a × b."""
    return (
        fma(a[1], b[2], -a[2] * b[1]),
        fma(a[2], b[0], -a[0] * b[2]),
        fma(a[0], b[1], -a[1] * b[0]),
    )


@inline
def plus(a: Vector, s: Real, b: Vector) -> Vector:
    """Return a + s·b."""
    return fma(s, b[0], a[0]), fma(s, b[1], a[1]), fma(s, b[2], a[2])


@inline
def minus(a: Vector, b: Vector) -> Vector:
    """Return a − b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def add_to(row: Row, s: Real, a: Vector) -> None:
    """Add s·a to the vector at the start of `row`."""
    set_vector(row, 0, plus(vector(row, 0), s, a))
