"""Lattice reduction, which prepares the search for the nearest periodic image in a skewed box.

In a rectangular box, rounding each fractional coordinate gives the nearest image. In a skewed
(triclinic) box it may not. The nearest image is the one inside the Voronoi cell of the lattice, so
this module finds the lattice vectors that define the faces of that cell. They are computed once per
box, and `geometry.shortest` uses them in compiled code.
"""

import itertools

import numpy as np

#: A lattice in three dimensions has at most this many pairs of faces on its Voronoi cell.
MAX_FACES = 7


def face_vectors(cell: np.ndarray) -> np.ndarray:
    """Return lattice vectors v such that d is a nearest image if no d ± v is shorter.

    The rows of `cell`, shape (3, 3), are the box vectors, with zeros for a direction that is not
    periodic. The result has shape (n, 3). If the box vectors are at right angles, rounding alone
    finds the nearest image, and n is 0.
    """
    basis = cell[cell.any(axis=1)]
    if not np.triu(basis @ basis.T, 1).any():
        return np.empty((0, 3))
    basis = _selling_reduction(_shorten_basis(basis))
    # These are the sums of all the non-empty subsets of the basis.
    return np.array(list(itertools.product((0, 1), repeat=len(basis)))[1:]) @ basis


def _shorten_basis(basis: np.ndarray) -> np.ndarray:
    """Subtract whole multiples of the vectors from each other until none becomes shorter.

    The lattice stays the same. This saves `_selling_reduction` many steps in a very skewed box.
    """
    basis, moved = basis.copy(), True
    while moved:
        moved = False
        for i, j in itertools.permutations(range(len(basis)), 2):
            projection = basis[i] @ basis[j] / (basis[j] @ basis[j])
            # Above 0.5 the subtraction shortens the vector. The margin prevents an endless loop.
            if abs(projection) > 0.51:
                basis[i] -= round(projection) * basis[j]
                moved = True
    return basis


def _selling_reduction(basis: np.ndarray) -> np.ndarray:
    """Return a basis of the same lattice that is obtuse, by Selling's reduction.

    Obtuse means that there is no acute angle among the basis vectors and the negative of their sum.
    The sums of the subsets of such a basis include the normals of all the faces of the Voronoi
    cell.
    """
    vectors = np.vstack([basis, -basis.sum(axis=0)])
    while True:
        directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        cosines = np.triu(directions @ directions.T, 1)
        i, j = np.unravel_index(cosines.argmax(), cosines.shape)
        if cosines[i, j] < 1e-12:  # No angle is acute, apart from rounding errors.
            return vectors[:-1]
        others = [k for k in range(len(vectors)) if k not in (i, j)]
        vectors[others] += 2 / len(others) * vectors[i]
        vectors[i] *= -1
