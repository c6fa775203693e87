"""The built-in CVs `radius_of_gyration` and `rmsd`, and the rigid fit that the path CVs also use.

By default, neither CV is weighted by mass. They do not use the minimum-image convention:
coordinates are never wrapped into the box, so a group that starts whole stays whole. The compiled
functions `_gyration` and `_rmsd` have the arguments that `Geometric` describes.
"""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.cv.builtin import FunctionAndNumbers, Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atoms
from metashus.cv.reference import Fitted, Reference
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
def _group(group: Row) -> tuple[int, Row, Row, Row]:
    """Return the number of atoms, their indices, and their weights in the fit and in the mean.

    `group` starts with the numbers of `Reference.numbers`. Its second says whether the two kinds of
    weight differ.
    """
    n = int(group[0])
    return n, nth(group, 2), nth(group, 2 + n), nth(group, 2 + 2 * n)


@inline
def structure(group: Row, k: int) -> Row:
    """Return the coordinates of reference structure `k`. The structures follow the `group`."""
    return nth(group, 2 + 3 * int(group[0]) * (k + 1))


@inline
def best_fit(x: Row, numbers: Row, group: Row, reference: Row) -> tuple[Vector, Matrix]:
    """Return the translation and rotation that best fit a centred `reference` onto the atoms."""
    n, atoms, weights, _ = _group(group)
    centre = scaled(weights[0], position(x, numbers, atoms[0]))
    for a in range(1, n):
        centre = plus(centre, weights[a], position(x, numbers, atoms[a]))
    centre = scaled(1.0 / n, centre)
    m0 = m1 = m2 = scaled(0.0, centre)
    for a in range(n):
        d = plus(position(x, numbers, atoms[a]), -1.0, centre)
        y = scaled(weights[a], vector(reference, 3 * a))
        m0, m1, m2 = plus(m0, y[0], d), plus(m1, y[1], d), plus(m2, y[2], d)
    return centre, _best_rotation((m0, m1, m2))


@inline
def _residual(point: Vector, reference: Vector, fit: tuple[Vector, Matrix]) -> Vector:
    """Return the vector to `point` from its `reference` position, after the `fit` is applied."""
    return plus(point, -1.0, plus(_matrix_times(fit[1], reference), 1.0, fit[0]))


@inline
def mean_square_deviation(
    x: Row, numbers: Row, group: Row, reference: Row, fit: tuple[Vector, Matrix]
) -> Real:
    """Return D, the weighted mean of the atoms' squared distances from the fitted `reference`."""
    n, atoms, _, weights = _group(group)
    square = 0.0 * fit[0][0]
    for a in range(n):
        residual = _residual(position(x, numbers, atoms[a]), vector(reference, 3 * a), fit)
        square += weights[a] * dot(residual, residual)
    return square / n


@inline
def add_deviation_gradient(
    x: Row,
    gradient: Row,
    numbers: Row,
    group: Row,
    reference: Row,
    fit: tuple[Vector, Matrix],
    factor: Real,
) -> None:
    """Add factor·(n/2)·∇D to `gradient`, for the D of `mean_square_deviation` of n atoms.

    Let r_a be an atom's residual, z_a its rotated reference, and v_a and w_a its weights in the fit
    and in D. Then (n/2)·∇_a D = w_a·r_a − v_a·(Σ w·r/n + u × z_a). The last two terms come from the
    change of the best translation and rotation, and are zero if the fit minimises D itself. Here u
    solves (tr S − S)·u = Σ w·z × r, where S = Σ v·z·(z + r)ᵀ is symmetric at the best fit.
    """
    n, atoms, fit_weights, weights = _group(group)
    for a in range(n):
        residual = _residual(position(x, numbers, atoms[a]), vector(reference, 3 * a), fit)
        add_to_point(gradient, numbers, atoms[a], factor * weights[a], residual)
    if group[1] == 0.0:
        return
    pull = torque = s0 = s1 = s2 = scaled(0.0, fit[0])
    for a in range(n):
        z = _matrix_times(fit[1], vector(reference, 3 * a))
        d = plus(position(x, numbers, atoms[a]), -1.0, fit[0])
        pull, torque = (
            plus(pull, weights[a], plus(d, -1.0, z)),
            plus(torque, weights[a], cross(z, d)),
        )
        z = scaled(fit_weights[a], z)
        s0, s1, s2 = plus(s0, -d[0], z), plus(s1, -d[1], z), plus(s2, -d[2], z)
    trace = -(s0[0] + s1[1] + s2[2])
    s0, s1, s2 = (
        (s0[0] + trace, s0[1], s0[2]),
        (s1[0], s1[1] + trace, s1[2]),
        (s2[0], s2[1], s2[2] + trace),
    )
    cofactors = (cross(s1, s2), cross(s2, s0), cross(s0, s1))
    u = scaled(inverse(dot(s0, cofactors[0])), _matrix_times(cofactors, torque))
    for a in range(n):
        turn = cross(u, _matrix_times(fit[1], vector(reference, 3 * a)))
        add_to_point(
            gradient, numbers, atoms[a], -factor * fit_weights[a], plus(turn, 1.0 / n, pull)
        )


@inline
def _rmsd(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the RMSD. The parameters are the group of atoms, and the centred reference."""
    group = own(numbers)
    reference = structure(group, 0)
    fit = best_fit(x, numbers, group, reference)
    value = sqrt(mean_square_deviation(x, numbers, group, reference, fit))
    if forces:
        factor = inverse(group[0] * value)
        add_deviation_gradient(x, gradient, numbers, group, reference, fit, factor)
    return value


@dataclass(frozen=True)
class radius_of_gyration(Geometric):
    """The root-mean-square distance of `atoms` from their mean position."""

    atoms: Atoms = None
    measures = "length"

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        atoms = system.group(self.atoms, least=2)
        return _gyration, [len(atoms), *system.places(atoms)]


@dataclass(frozen=True)
class rmsd(Fitted):
    """The root-mean-square distance of `atoms` from `reference`, after the best rigid fit.

    `reference` has one row for each of `atoms`, or one for each particle of the system. A system in
    two dimensions is fitted in three, so its mirror image also fits. The keywords `fit_weights` and
    `weights` give each row a weight in the fit, and in the mean after the fit.
    """

    reference: Any
    atoms: Atoms = None
    measures = "length"

    def __post_init__(self) -> None:
        rows = checks.array("reference", units.plain("reference", self.reference, "length"))
        if rows.ndim != 2 or rows.shape[1] not in (2, 3):
            raise SettingError(f"reference has shape {rows.shape}. Give one row per particle.")
        checks.set_fields(self, reference=tuple(map(tuple, rows.tolist())))
        self._check_columns(len(rows))

    def target(self, system: Indexer) -> Reference:
        """Return the atoms, their centred reference positions and their weights."""
        return self._reference("reference", [self.reference], self.atoms, system)

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        target = self.target(system)
        return _rmsd, [*target.numbers(system), *target.structures.flat]
