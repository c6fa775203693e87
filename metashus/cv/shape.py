"""The built-in CVs `radius_of_gyration` and `rmsd`, and the rigid fit that the path CVs also use.

Neither CV is weighted by mass. They do not use the minimum-image convention: coordinates are never
wrapped into the box, so a group that starts whole stays whole. The compiled functions `_gyration`
and `_rmsd` have the arguments that `Geometric` describes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.cv.builtin import FunctionAndNumbers, Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atoms, Centre, Point
from metashus.fields.geometry import (
    Vector,
    add_to_point,
    cross,
    dot,
    inverse,
    own,
    plus,
    position,
    scaled,
    vector,
)
from metashus.jit.lanes import Real, any_of, inline, sqrt, where
from metashus.jit.memory import Row, nth

#: A 3 × 3 matrix, as its three columns.
Matrix = tuple[Vector, Vector, Vector]


@inline
def _mean_position(x: Row, numbers: Row, atoms: Row, n: int) -> Vector:
    """Return the mean position of the first `n` of `atoms`."""
    centre = position(x, numbers, atoms[0])
    for a in range(1, n):
        centre = plus(centre, 1.0, position(x, numbers, atoms[a]))
    return scaled(1.0 / n, centre)


@inline
def _matrix_times(m: Matrix, v: Vector) -> Vector:
    """Return the product of the matrix `m` and the vector `v`."""
    return plus(plus(scaled(v[0], m[0]), v[1], m[1]), v[2], m[2])


@inline
def _gyration(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the radius of gyration. The parameters are the number of atoms and their indices."""
    n, atoms = int(own(numbers)[0]), nth(own(numbers), 1)
    centre, square = _mean_position(x, numbers, atoms, n), 0.0
    for a in range(n):
        d = plus(position(x, numbers, atoms[a]), -1.0, centre)
        square += dot(d, d)
    radius = sqrt(square / n)
    for a in range(n if forces else 0):
        add_to_point(
            gradient,
            numbers,
            atoms[a],
            inverse(n * radius),
            plus(position(x, numbers, atoms[a]), -1.0, centre),
        )
    return radius


@inline
def _rotation_column(m: Matrix, k: int, cofactor: Vector, factor: Real, root: Real) -> Vector:
    """Return column `k` of factor·M + root·cof M − M·Mᵀ·M. `cofactor` is column `k` of cof M."""
    gram = (dot(m[0], m[k]), dot(m[1], m[k]), dot(m[2], m[k]))
    return plus(plus(scaled(factor, m[k]), root, cofactor), -1.0, _matrix_times(m, gram))


@inline
def _best_rotation(m: Matrix) -> Matrix:
    """Return the rotation R that maximises tr(RᵀM), by the closed form of Markley (1993).

    The maximum λ is the largest root of (λ² − |M|²)² − 8λ·det M − 4|cof M|², where cof M is the
    matrix of cofactors. Newton's method approaches this root from above. Then
    R ∝ (κ + |M|²)·M + λ·cof M − M·Mᵀ·M, with κ = (λ² − |M|²)/2.
    """
    cof = (cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1]))
    norm = dot(m[0], m[0]) + dot(m[1], m[1]) + dot(m[2], m[2])
    minors = dot(cof[0], cof[0]) + dot(cof[1], cof[1]) + dot(cof[2], cof[2])
    determinant, root = dot(m[0], cof[0]), sqrt(3.0 * norm)
    for _ in range(100):  # A safety limit. The loop ends as soon as the root stops decreasing.
        kappa = 0.5 * (root * root - norm)
        slope = kappa * root - determinant
        newton = root - (kappa * kappa - 2.0 * root * determinant - minors) * inverse(2.0 * slope)
        if not any_of(newton < root):
            break
        root = where(newton < root, newton, root)
    scale = inverse(slope)
    return (
        scaled(scale, _rotation_column(m, 0, cof[0], kappa + norm, root)),
        scaled(scale, _rotation_column(m, 1, cof[1], kappa + norm, root)),
        scaled(scale, _rotation_column(m, 2, cof[2], kappa + norm, root)),
    )


@inline
def _fit(x: Row, numbers: Row, atoms: Row, n: int, reference: Row) -> tuple[Vector, Matrix]:
    """Return the translation and rotation that best fit a centred `reference` onto `atoms`."""
    centre = _mean_position(x, numbers, atoms, n)
    m0 = m1 = m2 = scaled(0.0, centre)
    for a in range(n):
        d, y = plus(position(x, numbers, atoms[a]), -1.0, centre), vector(reference, 3 * a)
        m0, m1, m2 = plus(m0, y[0], d), plus(m1, y[1], d), plus(m2, y[2], d)
    return centre, _best_rotation((m0, m1, m2))


@inline
def _residual(point: Vector, reference: Vector, fit: tuple[Vector, Matrix]) -> Vector:
    """Return the vector to `point` from its `reference` position, after the `fit` is applied."""
    return plus(point, -1.0, plus(_matrix_times(fit[1], reference), 1.0, fit[0]))


@inline
def mean_square_deviation(
    x: Row, gradient: Row, numbers: Row, atoms: Row, n: int, frame: Row, slope: Real, forces: bool
) -> Real:
    """Return the mean square deviation D of `n` atoms from a centred `frame`, after the best fit.

    If `forces` is true, also add slope·∇D to `gradient`.
    """
    fit, square = _fit(x, numbers, atoms, n, frame), 0.0 * slope
    for a in range(n):
        residual = _residual(position(x, numbers, atoms[a]), vector(frame, 3 * a), fit)
        square += dot(residual, residual)
        if forces:
            add_to_point(gradient, numbers, atoms[a], 2.0 * slope / n, residual)
    return square / n


@inline
def _rmsd(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the RMSD.

    The parameters are the number of atoms, their indices and the centred reference. The first sweep
    over the atoms computes the value. The second sweep needs that value, and adds the gradient.
    """
    n, atoms = int(own(numbers)[0]), nth(own(numbers), 1)
    reference = nth(atoms, n)
    fit = _fit(x, numbers, atoms, n, reference)
    square = value = 0.0 * fit[0][0]
    for sweep in range(2 if forces else 1):
        for a in range(n):
            residual = _residual(position(x, numbers, atoms[a]), vector(reference, 3 * a), fit)
            if sweep:
                add_to_point(gradient, numbers, atoms[a], inverse(n * value), residual)
            else:
                square += dot(residual, residual)
        value = sqrt(square / n)
    return value


def centred_reference(name: str, given: Any, points: list[Any], system: Indexer) -> np.ndarray:
    """Return the centred positions of `points` in the structure `given`, with shape (points, 3).

    `given` has one row for each point, or one for each particle of the system. `name` is how error
    messages refer to it.
    """
    rows = np.array(given)
    if len(rows) != len(points):
        if len(rows) != system.count:
            raise SettingError(f"{name} has {len(rows)} rows, for {len(points)} atoms.")
        rows = np.array([_position_of(point, rows) for point in points])
    rows = np.pad(rows - rows.mean(axis=0), ((0, 0), (0, 3 - rows.shape[1])))
    extents = np.linalg.svd(rows, compute_uv=False)
    # The rotation about the long axis of so thin a structure is not defined. 1e-4 is empirical.
    if extents[1] <= 1e-4 * extents[0]:
        raise SettingError(f"{name} lies on a line, so the best fit is not unique. Use distances.")
    return rows


def _position_of(point: Point, rows: np.ndarray) -> np.ndarray:
    """Return the position of an atom or a centre in a structure with one row per particle."""
    return point.weights @ rows[list(point.atoms)] if isinstance(point, Centre) else rows[point]


@dataclass(frozen=True)
class radius_of_gyration(Geometric):
    """The root-mean-square distance of `atoms` from their mean position."""

    atoms: Atoms = None
    measures = "length"

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        atoms = system.group(self.atoms, least=2)
        return _gyration, [len(atoms), *system.places(atoms)]


@dataclass(frozen=True)
class rmsd(Geometric):
    """The root-mean-square distance of `atoms` from `reference`, after the best rigid fit.

    `reference` has one row for each of `atoms`, or one for each particle of the system. A system in
    two dimensions is fitted in three, so its mirror image also fits.
    """

    reference: Any
    atoms: Atoms = None
    measures = "length"

    def __post_init__(self) -> None:
        rows = checks.array("reference", units.plain("reference", self.reference, "length"))
        if rows.ndim != 2 or rows.shape[1] not in (2, 3):
            raise SettingError(f"reference has shape {rows.shape}. Give one row per particle.")
        checks.set_fields(self, reference=tuple(map(tuple, rows.tolist())))

    def target(self, system: Indexer) -> tuple[list[Any], np.ndarray]:
        """Return the atoms, and their centred reference positions in three dimensions."""
        points = system.group(self.atoms, least=3)
        return points, centred_reference("reference", self.reference, points, system)

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        atoms, rows = self.target(system)
        return _rmsd, [len(atoms), *system.places(atoms), *rows.flat]
