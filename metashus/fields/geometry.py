"""Vector arithmetic and periodic boundaries for the compiled potentials and CVs of particles.

A vector is a tuple of three components; in two dimensions the third is zero. The rows ``x`` and
``gradient`` hold the components of one particle after another. `shortest` is the only place that
applies the minimum-image convention.

The argument ``numbers`` is the row of run-time parameters of a `Routine`. It starts with a header
that describes the box (see `geometry_numbers`), and the routine's own parameters follow.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from metashus.fields.lattice import MAX_FACES, face_vectors
from metashus.jit.lanes import Real, any_of, fabs, floor, inline, where
from metashus.jit.memory import Layout, Row, bind, nth

Vector = tuple[Real, Real, Real]
#: The index in the header of the number of face vectors.
_FACES = 20
#: The length of the header.
HEADER = _FACES + 1 + 4 * MAX_FACES
#: A few sweeps over the faces normally find the nearest image. This limit only ends the search when
#: a simulation has become unstable and its coordinates are huge.
_MAX_SWEEPS = 100
#: Only the presence of a layout marks a row as skewed. Its field is never read.
_SKEWED = Layout("number")


def geometry_numbers(dimensions: float, cell: np.ndarray) -> list[float]:
    """Return the header for the box whose vectors are the rows of `cell`, shape (3, 3).

    Layout
    ------
    0
        The number of dimensions.
    1
        1 if there is a periodic box, and otherwise 0.
    2 to 10
        The three box vectors.
    11 to 19
        The three reciprocal vectors.
    20
        The number of `face_vectors`, which is 0 unless the box is skewed.
    21 onwards
        Each face vector v, followed by 1/|v|². Zeros fill the rest of the header.
    """
    box = [dimensions, bool(cell.any()), *cell.flat, *np.linalg.pinv(cell).T.flat]
    faces = face_vectors(cell)
    box += [len(faces), *_with_inverse_squares(faces).flat]
    return box + [0.0] * (HEADER - len(box))


def deformed_headers(header: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Return a `header` for each of some `maps`, shape (n, 3, 3), that take a position x to x·map.

    The maps must be close to the identity, since the faces of the Voronoi cell are kept.
    """
    headers, count = np.tile(header, (len(maps), 1)), int(header[_FACES])
    headers[:, 2:11] = (header[2:11].reshape(3, 3) @ maps).reshape(-1, 9)
    inverses = np.linalg.inv(maps).transpose(0, 2, 1)
    headers[:, 11:_FACES] = (header[11:_FACES].reshape(3, 3) @ inverses).reshape(-1, 9)
    listed = slice(_FACES + 1, _FACES + 1 + 4 * count)
    faces = header[listed].reshape(count, 4)[:, :3] @ maps
    headers[:, listed] = _with_inverse_squares(faces).reshape(len(maps), -1)
    return headers


def _with_inverse_squares(faces: np.ndarray) -> np.ndarray:
    return np.concatenate([faces, 1 / np.sum(faces**2, axis=-1, keepdims=True)], axis=-1)


def is_skewed(header: list[float]) -> bool:
    """Tell whether a header describes a box whose vectors are not all at right angles."""
    return header[_FACES] > 0


@inline
def marked_skewed(numbers: Row) -> Row:
    """Return the same row with a numba type that marks its box as skewed.

    The mark is known at compile time. The search for the nearest image is therefore compiled only
    for skewed boxes, and costs nothing in other boxes.
    """
    return bind(numbers, _SKEWED)


@intrinsic
def _is_marked_skewed(_context: Any, numbers: Any) -> Any:
    """Tell, as a compile-time constant, whether the row came from `marked_skewed`."""
    marked = numbers.layout is not None
    return numba.boolean(numbers), lambda context, *_: context.get_constant(numba.boolean, marked)


@inline
def own(numbers: Row) -> Row:
    """Return the row of the routine's own parameters, which follow the header."""
    return nth(numbers, HEADER)


@inline
def vector(numbers: Row, start: int) -> Vector:
    """Return the three numbers from index `start` on as a vector."""
    return numbers[start], numbers[start + 1], numbers[start + 2]


@inline
def set_vector(numbers: Row, start: int, v: Vector) -> None:
    """Write `v` to the three numbers from index `start` on."""
    numbers[start], numbers[start + 1], numbers[start + 2] = v


@inline
def dot(a: Vector, b: Vector) -> Real:
    """Return the dot product a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    """Return the cross product a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def scaled(s: Real, a: Vector) -> Vector:
    """Return s·a."""
    return s * a[0], s * a[1], s * a[2]


@inline
def plus(a: Vector, s: Real, b: Vector) -> Vector:
    """Return a + s·b."""
    return a[0] + s * b[0], a[1] + s * b[1], a[2] + s * b[2]


@inline
def inverse(value: Real) -> Real:
    """Return 1/value for a length, or 0 if it is 0. An undefined direction then gives no force."""
    return where(value > 0.0, 1.0 / value, 0.0)


@inline
def position(x: Row, numbers: Row, i: Real) -> Vector:
    """Return the position of particle `i`."""
    start = int(numbers[0]) * int(i)
    return x[start], x[start + 1], x[start + 2] if numbers[0] == 3.0 else 0.0


@inline
def _nearest_image(d: Vector, numbers: Row) -> Vector:
    """Return the shortest periodic image of `d` in a skewed box.

    The shortest image lies in the Voronoi cell of the lattice. While `d` is beyond a face of that
    cell, it is translated back across the face. Each such move makes it shorter.
    """
    for _ in range(_MAX_SWEEPS):
        moved = False
        for k in range(int(numbers[_FACES])):
            face = nth(numbers, _FACES + 1 + 4 * k)
            fraction = dot(d, vector(face, 0)) * face[3]
            # The margin keeps rounding from moving a vector on a face back and forth.
            beyond = fabs(fraction) > 0.5 + 1e-12
            if any_of(beyond):
                d = plus(d, where(beyond, -floor(fraction + 0.5), 0.0), vector(face, 0))
                moved = True
        if not moved:
            break
    return d


@inline
def reciprocal(numbers: Row, k: int) -> Vector:
    """Return reciprocal vector `k`, or zero if that direction is not periodic.

    Its dot product with a position is the fractional coordinate along box vector `k`.
    """
    return vector(numbers, 11 + 3 * k)


@inline
def shortest(d: Vector, numbers: Row) -> Vector:
    """Return the shortest periodic image of the vector `d`, in a box of any shape."""
    if numbers[1]:
        for k in range(3):
            d = plus(d, -floor(dot(d, reciprocal(numbers, k)) + 0.5), vector(numbers, 2 + 3 * k))
        if _is_marked_skewed(numbers):
            d = _nearest_image(d, numbers)
    return d


@inline
def displacement(x: Row, numbers: Row, i: Real, j: Real) -> Vector:
    """Return the vector from particle `i` to the nearest image of particle `j`."""
    return shortest(plus(position(x, numbers, j), -1.0, position(x, numbers, i)), numbers)


@inline
def add_to_point(gradient: Row, numbers: Row, i: Real, s: Real, d: Vector) -> None:
    """Add s·d to the gradient with respect to the position of particle `i`."""
    start = int(numbers[0]) * int(i)
    gradient[start] += s * d[0]
    gradient[start + 1] += s * d[1]
    if numbers[0] == 3.0:
        gradient[start + 2] += s * d[2]


@inline
def pull(gradient: Row, numbers: Row, i: Real, j: Real, s: Real, d: Vector) -> None:
    """Add the gradient of a pair term: s·d for particle `j`, and −s·d for particle `i`.

    s·d is the derivative of the term with respect to the `displacement` from `i` to `j`.
    """
    add_to_point(gradient, numbers, j, s, d)
    add_to_point(gradient, numbers, i, -s, d)
