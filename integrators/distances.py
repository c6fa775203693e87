"""Holds distances between atoms fixed, as SHAKE and RATTLE do, for any graph of constraints.

Constraint k joins the atoms i and j, and b_k = x_j − x_i is its vector at the start of a step. A
multiplier λ_k moves atom i by λ_k·b_k/m_i and atom j by −λ_k·b_k/m_j. That lowers each product
b_k·(x_j − x_i) by (A·λ)_k, where A_kl = c_kl·b_k·b_l and c is `DistanceConstraints.coupling`.

A is sparse, since it joins only constraints that share an atom. It is factorised once in each step,
as L·D·Lᵀ (Barth, Kuczera, Leimkuhler and Skeel, 1995). One solution then corrects the velocities,
and a few correct the positions. `DistanceConstraints` lists the operations of the factorisation
beforehand, so the compiled functions only loop over tables, which they get as ``tables``.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.fields.fused import add_to, dot, minus
from metashus.fields.geometry import Vector, set_vector, vector
from metashus.jit.lanes import Mask, Real, any_of, fabs, fma, inline, where
from metashus.jit.memory import Layout, Row, Struct, nth
from metashus.jit.vmath import larger

#: The largest relative error of a distance after a step. OpenMM's default is ten times as large.
TOLERANCE = 1e-6
#: Three iterations are usual. A step that needs more than this many has failed.
_MAX_ITERATIONS = 60
#: The first step can correct a start whose distances are wrong by up to this fraction.
_MAX_START_ERROR = 0.25
#: Constraints depend on each other if A, scaled to a diagonal of ones, has a smaller eigenvalue.
_MIN_EIGENVALUE = 1e-6


def _entries_of_l(columns: Iterable[list[int]]) -> Iterator[tuple[int, int]]:
    """Yield the (row, column) of each entry of L below the diagonal, column by column.

    `columns` lists the rows of A's entries below the diagonal. Elimination may add further ones.
    """
    below = [set(rows) for rows in columns]
    for column, rows in enumerate(below):
        for row in sorted(rows):
            below[row] |= {other for other in rows if other > row}
            yield row, column


class DistanceConstraints:
    """Fixed distances between atoms that have these `masses`.

    Attributes
    ----------
    pairs, lengths
        The two atoms and the length of each constraint, in the order of their elimination.
    coupling
        The sparse matrix c = S·M⁻¹·Sᵀ. Row k of S has −1 for atom i and +1 for atom j.
    """

    def __init__(self, pairs: np.ndarray, lengths: np.ndarray, masses: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse import csgraph

        self._inverse_masses = 1 / masses
        count = len(pairs)
        places = np.repeat(np.arange(count), 2), pairs.ravel()
        signs = sparse.csr_array((np.tile([-1.0, 1.0], count), places), (count, len(masses)))
        coupling = (signs @ sparse.diags_array(self._inverse_masses) @ signs.T).tocsr()
        # In this order, L has hardly more entries than A.
        order = csgraph.reverse_cuthill_mckee(coupling, symmetric_mode=True)
        self.pairs, self.lengths, self._signs = pairs[order], lengths[order], signs[order]
        self.coupling = coupling[order][:, order]
        self._entries = list(_entries_of_l(sparse.triu(self.coupling, 1).tolil().rows))
        self._clusters = csgraph.connected_components(self.coupling, directed=False)[1]

    def tables(self) -> dict[str, Any]:
        """Return what compiled code reads. ``matrix`` holds the diagonal, then the `entries`."""
        count, weights = len(self.pairs), self._inverse_masses[self.pairs]
        place = {entry: count + n for n, entry in enumerate(self._entries)}
        place |= {(k, k): k for k in range(count)}
        eliminations = [
            (place[second, first], place[first, pivot], place[second, pivot], pivot)
            for pivot, column in itertools.groupby(self._entries, key=lambda entry: entry[1])
            for (first, _), (second, _) in itertools.combinations_with_replacement(column, 2)
        ]
        coupling = self.coupling.todok()
        return {
            "count": count,
            "entry_count": len(self._entries),
            "elimination_count": len(eliminations),
            "ends": 3 * self.pairs,
            "weights": weights,
            "squares": self.lengths**2,
            "inverse_squares": self.lengths**-2,
            "entries": self._entries,
            "couplings": [coupling[entry] for entry in self._entries],
            "eliminations": eliminations,
        }

    @property
    def work_layout(self) -> Layout:
        """The temporary rows that the compiled functions get as ``work``."""
        count = len(self.pairs)
        return Layout(bonds=3 * count, matrix=count + len(self._entries), right=count, total=count)

    def _bonds(self, point: np.ndarray) -> np.ndarray:
        return self._signs @ point.reshape(-1, 3)

    def check_start(self, point: np.ndarray) -> None:
        """Refuse a start that is far from the constraints, and constraints that are redundant."""
        bonds = self._bonds(point)
        lengths = np.linalg.norm(bonds, axis=1)
        errors = np.abs(lengths / self.lengths - 1)
        if errors[worst := errors.argmax()] > _MAX_START_ERROR:
            i, j = self.pairs[worst]
            raise SettingError(
                f"At the start, the atoms {i} and {j} are {lengths[worst]:.3g} nm apart, but a "
                f"constraint holds them at {self.lengths[worst]:.3g} nm. Check that the positions "
                "are in nm and in the order of the system's atoms, and minimise the energy first."
            )
        scaled = bonds / (lengths * np.sqrt(self.coupling.diagonal()))[:, None]
        for label in np.unique(self._clusters):
            cluster = np.flatnonzero(self._clusters == label)
            block = self.coupling[cluster][:, cluster].toarray()
            eigenvalues = np.linalg.eigvalsh(block * (scaled[cluster] @ scaled[cluster].T))
            if eigenvalues[0] < _MIN_EIGENVALUE:
                atoms = np.unique(self.pairs[cluster]).tolist()
                raise SettingError(
                    f"The constraints among the atoms {shown(atoms)} are redundant: some follow "
                    "from the others, as with HAngles on methane. Use constraints=HBonds or "
                    "AllBonds, or the OpenMM engine."
                )

    def holds_still(self, point: np.ndarray, gradient: np.ndarray) -> bool:
        """Tell whether only forbidden moves change a function with this `gradient` at `point`."""
        gradient = gradient.reshape(-1, 3)
        near = np.flatnonzero(gradient[self.pairs].any(axis=2).all(axis=1))
        normals = self._signs[near].toarray()[:, :, None] * self._bonds(point)[near, None]
        normals = normals.reshape(len(near), gradient.size).T
        free = gradient.ravel() - normals @ np.linalg.lstsq(normals, gradient.ravel(), None)[0]
        return bool(np.linalg.norm(free) < 1e-9 * np.linalg.norm(gradient))


@inline
def _difference(tables: Struct, row: Row, k: int) -> Vector:
    """Return the vector of atom j in `row` minus that of atom i, for constraint `k`."""
    i, j = int(tables.ends[2 * k]), int(tables.ends[2 * k + 1])
    return minus(vector(row, j), vector(row, i))


@inline
def _push(tables: Struct, work: Struct, row: Row, k: int, multiplier: Real) -> None:
    """Add λ·b/m_i to the vector of atom i in `row`, and −λ·b/m_j to that of atom j."""
    i, j = int(tables.ends[2 * k]), int(tables.ends[2 * k + 1])
    bond = vector(work.bonds, 3 * k)
    add_to(nth(row, i), tables.weights[2 * k] * multiplier, bond)
    add_to(nth(row, j), -tables.weights[2 * k + 1] * multiplier, bond)


@inline
def factorise(tables: Struct, work: Struct, x: Row) -> None:
    """Set ``work.bonds`` to the b_k at the positions `x`, and ``work.matrix`` to 1/D and L."""
    count, matrix = int(tables.count), work.matrix
    for k in range(count):
        bond = _difference(tables, x, k)
        set_vector(work.bonds, 3 * k, bond)
        matrix[k] = (tables.weights[2 * k] + tables.weights[2 * k + 1]) * dot(bond, bond)
    for n in range(int(tables.entry_count)):
        row, column = int(tables.entries[2 * n]), int(tables.entries[2 * n + 1])
        product = dot(vector(work.bonds, 3 * row), vector(work.bonds, 3 * column))
        matrix[count + n] = tables.couplings[n] * product
    for n in range(int(tables.elimination_count)):
        at = nth(tables.eliminations, 4 * n)
        matrix[int(at[0])] -= matrix[int(at[1])] * matrix[int(at[2])] / matrix[int(at[3])]
    for k in range(count):
        matrix[k] = 1.0 / matrix[k]
    for n in range(int(tables.entry_count)):
        matrix[count + n] *= matrix[int(tables.entries[2 * n + 1])]


@inline
def _solve(tables: Struct, work: Struct) -> None:
    """Replace ``work.right`` by the multipliers λ for which A·λ equals it."""
    count, entries, right = int(tables.count), int(tables.entry_count), work.right
    for n in range(entries):
        row, column = int(tables.entries[2 * n]), int(tables.entries[2 * n + 1])
        right[row] = fma(-work.matrix[count + n], right[column], right[row])
    for k in range(count):
        right[k] *= work.matrix[k]
    for n in range(entries - 1, -1, -1):
        row, column = int(tables.entries[2 * n]), int(tables.entries[2 * n + 1])
        right[column] = fma(-work.matrix[count + n], right[row], right[column])


@inline
def constrain_velocities(tables: Struct, work: Struct, v: Row) -> None:
    """Remove from the velocities `v` all that would change a fixed distance."""
    for k in range(int(tables.count)):
        work.right[k] = dot(vector(work.bonds, 3 * k), _difference(tables, v, k))
    _solve(tables, work)
    for k in range(int(tables.count)):
        _push(tables, work, v, k, work.right[k])


@inline
def _is_violated(tables: Struct, work: Struct, x: Row) -> Mask:
    """Set ``work.right`` to (distance² − length²)/2, and tell if any is beyond the tolerance."""
    worst = 0.0
    for k in range(int(tables.count)):
        bond = _difference(tables, x, k)
        excess = 0.5 * (dot(bond, bond) - tables.squares[k])
        work.right[k] = excess
        worst = larger(worst, fabs(excess) * tables.inverse_squares[k])
    return worst > TOLERANCE


@inline
def constrain_positions(tables: Struct, work: Struct, x: Row, v: Row, rate: Real) -> Mask:
    """Move `x` to the fixed distances, and add `rate` times that move to `v`. Tell if it worked.

    A lane that has converged is not moved again, so its result does not depend on the other lanes.
    """
    count = int(tables.count)
    for k in range(count):
        work.total[k] = 0.0
    violated, iterations = _is_violated(tables, work, x), 0
    while any_of(violated) and iterations < _MAX_ITERATIONS:
        _solve(tables, work)
        for k in range(count):
            multiplier = where(violated, work.right[k], 0.0)
            work.total[k] += multiplier
            _push(tables, work, x, k, multiplier)
        violated, iterations = _is_violated(tables, work, x), iterations + 1
    for k in range(count):
        _push(tables, work, v, k, rate * work.total[k])
    return ~violated
