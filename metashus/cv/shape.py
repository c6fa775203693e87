"""The size and shape of a group: radius of gyration and RMSD.

Neither is weighted by mass. Coordinates are never wrapped into the box, so a group that starts
whole stays whole, and no images are taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.cv.builtin import Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atoms, Centre, Point
from metashus.fields.geometry import (
    Vector,
    cross,
    dot,
    inverse,
    own,
    plus,
    position,
    push,
    scaled,
    vector,
)
from metashus.jit.lanes import Real, any_of, inline, sqrt, where
from metashus.jit.memory import Row, nth

Matrix = tuple[Vector, Vector, Vector]


@inline
def _centre(x: Row, numbers: Row, atoms: Row, n: int) -> Vector:
    centre = position(x, numbers, atoms[0])
    for a in range(1, n):
        centre = plus(centre, 1.0, position(x, numbers, atoms[a]))
    return scaled(1.0 / n, centre)


@inline
def _times(m: Matrix, v: Vector) -> Vector:
    """The matrix with the columns `m`, times `v`."""
    return plus(plus(scaled(v[0], m[0]), v[1], m[1]), v[2], m[2])


@inline
def _gyration(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    n, atoms = int(own(numbers)[0]), nth(own(numbers), 1)
    centre, square = _centre(x, numbers, atoms, n), 0.0
    for a in range(n):
        d = plus(position(x, numbers, atoms[a]), -1.0, centre)
        square += dot(d, d)
    radius = sqrt(square / n)
    for a in range(n if forces else 0):
        push(
            gradient,
            numbers,
            atoms[a],
            inverse(n * radius),
            plus(position(x, numbers, atoms[a]), -1.0, centre),
        )
    return radius


@inline
def _rotation_column(m: Matrix, k: int, cofactor: Vector, along: Real, root: Real) -> Vector:
    gram = (dot(m[0], m[k]), dot(m[1], m[k]), dot(m[2], m[k]))
    return plus(plus(scaled(along, m[k]), root, cofactor), -1.0, _times(m, gram))


@inline
def _best_rotation(m: Matrix) -> Matrix:
    """The rotation R that maximises tr(RᵀM), by Markley's closed form (1993).

    The maximum is the largest root of (λ² − |M|²)² − 8λ·det M − 4|cof M|², which Newton's method
    approaches from above. Then R ∝ (κ + |M|²)·M + λ·cof M − M·Mᵀ·M, with κ = (λ² − |M|²)/2.
    """
    c = (cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1]))
    norm = dot(m[0], m[0]) + dot(m[1], m[1]) + dot(m[2], m[2])
    minors = dot(c[0], c[0]) + dot(c[1], c[1]) + dot(c[2], c[2])
    determinant, root = dot(m[0], c[0]), sqrt(3.0 * norm)
    for _ in range(100):
        kappa = 0.5 * (root * root - norm)
        slope = kappa * root - determinant
        lower = root - (kappa * kappa - 2.0 * root * determinant - minors) * inverse(2.0 * slope)
        if not any_of(lower < root):
            break
        root = where(lower < root, lower, root)
    scale = inverse(slope)
    return (
        scaled(scale, _rotation_column(m, 0, c[0], kappa + norm, root)),
        scaled(scale, _rotation_column(m, 1, c[1], kappa + norm, root)),
        scaled(scale, _rotation_column(m, 2, c[2], kappa + norm, root)),
    )


@inline
def _fit(x: Row, numbers: Row, atoms: Row, n: int, reference: Row) -> tuple[Vector, Matrix]:
    """The shift and the rotation that best lay a centred `reference` on the atoms."""
    centre = _centre(x, numbers, atoms, n)
    m0 = m1 = m2 = scaled(0.0, centre)
    for a in range(n):
        d, y = plus(position(x, numbers, atoms[a]), -1.0, centre), vector(reference, 3 * a)
        m0, m1, m2 = plus(m0, y[0], d), plus(m1, y[1], d), plus(m2, y[2], d)
    return centre, _best_rotation((m0, m1, m2))


@inline
def _miss(here: Vector, reference: Vector, fit: tuple[Vector, Matrix]) -> Vector:
    return plus(here, -1.0, plus(_times(fit[1], reference), 1.0, fit[0]))


@inline
def mean_square_deviation(
    x: Row, gradient: Row, numbers: Row, atoms: Row, n: int, frame: Row, slope: Real, forces: bool
) -> Real:
    """D from a centred `frame`, after the best fit. With `forces`, add slope·∇D to `gradient`."""
    fit, square = _fit(x, numbers, atoms, n, frame), 0.0 * slope
    for a in range(n):
        miss = _miss(position(x, numbers, atoms[a]), vector(frame, 3 * a), fit)
        square += dot(miss, miss)
        if forces:
            push(gradient, numbers, atoms[a], 2.0 * slope / n, miss)
    return square / n


@inline
def _rmsd(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    n, atoms = int(own(numbers)[0]), nth(own(numbers), 1)
    reference = nth(atoms, n)
    fit = _fit(x, numbers, atoms, n, reference)
    square = value = 0.0 * fit[0][0]
    for sweep in range(2 if forces else 1):
        for a in range(n):
            miss = _miss(position(x, numbers, atoms[a]), vector(reference, 3 * a), fit)
            if sweep:
                push(gradient, numbers, atoms[a], inverse(n * value), miss)
            else:
                square += dot(miss, miss)
        value = sqrt(square / n)
    return value


def centred_reference(name: str, given: Any, points: list[Any], system: Indexer) -> np.ndarray:
    """Return the rows of a structure that belong to `points`, centred, in three dimensions."""
    rows = np.array(given)
    if len(rows) != len(points):
        if len(rows) != system.count:
            raise SettingError(f"{name} has {len(rows)} rows, for {len(points)} atoms.")
        rows = np.array([_placed(point, rows) for point in points])
    rows = np.pad(rows - rows.mean(axis=0), ((0, 0), (0, 3 - rows.shape[1])))
    spread = np.linalg.svd(rows, compute_uv=False)
    if spread[1] <= 1e-4 * spread[0]:
        raise SettingError(f"{name} lies on a line, so no one rotation fits. Use distances.")
    return rows


def _placed(point: Point, rows: np.ndarray) -> np.ndarray:
    return point.weights @ rows[list(point.atoms)] if isinstance(point, Centre) else rows[point]


@dataclass(frozen=True)
class radius_of_gyration(Geometric):
    """The root-mean-square distance of `atoms` from their mean position."""

    atoms: Atoms = None
    measures = "length"

    def routine(self, system: Indexer) -> tuple[Callable[..., Any], list[float]]:
        atoms = system.group(self.atoms, least=2)
        return _gyration, [len(atoms), *system.places(atoms)]


@dataclass(frozen=True)
class rmsd(Geometric):
    """The root-mean-square distance of `atoms` from `reference`, after the best rigid fit.

    `reference` has a row for each of `atoms`, or for each particle of the system. A planar system
    is fitted in space, so it may be turned over.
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

    def routine(self, system: Indexer) -> tuple[Callable[..., Any], list[float]]:
        atoms, rows = self.target(system)
        return _rmsd, [len(atoms), *system.places(atoms), *rows.flat]
