"""Makes the tables of edges, corners and torsions that `molecule_bonded` reads.

An edge is stored in one direction, but its terms may pass along it in either direction. That turns
an angle θ into π − θ, and a torsion φ into ±φ or π ± φ. These changes are made in the parameters
here, so the compiled code needs no signs.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from metashus.jit.single import as_doubles, packed
from metashus.potentials.molecule_bonded import CORNER, EDGE
from metashus.potentials.molecule_parameters import ForceField


def _direction(i: int, j: int) -> int:
    """Return 1 if the edge of these atoms is stored from `i` to `j`, and −1 if from `j` to `i`."""
    return 1 if i < j else -1


class BondedTables:
    """The tables of the bonded terms of a force field.

    Attributes
    ----------
    numbers
        The argument ``numbers`` of `bonded_energy`.
    memory
        The number of doubles for each replica in its argument ``memory``.
    """

    def __init__(self, terms: ForceField) -> None:
        self._edges: list[tuple[int, int, float, float]] = []
        self._corners: list[tuple[int, int, float, float]] = []
        #: The row of the first edge or corner with these atoms, by the atoms in either order.
        self._rows: dict[tuple[int, ...], int] = {}
        for i, j, length, stiffness in terms.bonds.tolist():
            self._add_edge(int(i), int(j), length, stiffness)
        for i, j, k, angle, stiffness in terms.angles.tolist():
            self._add_corner(int(i), int(j), int(k), angle, stiffness)
        series = defaultdict(list)
        for *atoms, periodicity, phase, height in terms.torsions.tolist():
            if height:
                series[tuple(map(int, atoms))].append((int(periodicity), phase, height))
        # Torsions with equally many harmonics come together, so that branches are predictable.
        torsions = sorted((self._torsion(*item) for item in series.items()), key=len)
        harmonic = np.reshape([*self._edges, *self._corners], (-1, 4))
        header = len(self._edges), len(self._corners), len(torsions)
        tables = np.concatenate([packed(harmonic[:, :2], harmonic[:, 2:]), *torsions])
        self.numbers = np.concatenate([header, as_doubles(tables)])
        self.memory = math.ceil(
            (len(self._edges) * EDGE.size + len(self._corners) * CORNER.size) / 2
        )

    def _note_row(self, atoms: tuple[int, ...], row: int) -> None:
        self._rows[atoms[::-1]] = self._rows.setdefault(atoms, row)

    def _add_edge(self, i: int, j: int, length: float = 0.0, stiffness: float = 0.0) -> None:
        self._note_row((i, j), len(self._edges))
        self._edges.append((min(i, j), max(i, j), length, stiffness))

    def _edge(self, i: int, j: int) -> int:
        """Return the row of an edge, after adding it if it is new."""
        if (i, j) not in self._rows:
            self._add_edge(i, j)
        return self._rows[i, j]

    def _add_corner(
        self, i: int, j: int, k: int, angle: float = 0.0, stiffness: float = 0.0
    ) -> None:
        self._note_row((i, j, k), len(self._corners))
        rest = angle if _direction(j, i) == _direction(j, k) else math.pi - angle
        self._corners.append((self._edge(j, i), self._edge(j, k), rest, stiffness))

    def _plane(self, i: int, j: int, k: int, axis: int) -> tuple[int, int, int]:
        """Return a corner's row, which of its edges is `axis`, and the sign of its normal.

        The sign is that relative to (xⱼ − xᵢ) × (xₖ − xⱼ). The corner is added if it is new.
        """
        if (i, j, k) not in self._rows:
            self._add_corner(i, j, k)
        row = self._rows[i, j, k]
        edges = self._corners[row][:2]
        order = 1 if edges[0] == self._edge(i, j) else -1
        return row, edges.index(axis), order * _direction(i, j) * _direction(j, k)

    def _torsion(
        self, atoms: Sequence[int], series: Sequence[tuple[int, float, float]]
    ) -> np.ndarray:
        """Return the row of a torsion with its weights. `series` holds n, φ₀ and k of each term."""
        a, b, c, d = atoms
        axis = self._edge(b, c)
        *first, first_sign = self._plane(a, b, c, axis)
        *second, second_sign = self._plane(b, c, d, axis)
        weights = np.zeros((max(series)[0], 4))
        for n, phase, height in series:
            signed = height * (first_sign * second_sign) ** n
            cosine, sine = signed * math.cos(phase), signed * math.sin(phase) * _direction(b, c)
            weights[n - 1] += cosine, sine, n * sine, -n * cosine
        constant = sum(height for _, _, height in series)
        return packed([*first, *second, axis, len(weights)], [constant, *weights.flat])
