"""What the bonds of a solute say about its chemistry: rings, double bonds and equivalent atoms.

A topology lists elements and bonds, but seldom bond orders. With all hydrogens present, those
follow from the number of neighbours of each atom. `cv.torsions` and the symmetry of a molecule's
states are both read from this graph.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

#: If more molecules than this are single residues of the same name, they count as solvent. The
#: value is empirical: above the usual number of ligands, and below that of solvent molecules.
_MAX_SOLUTE_COPIES = 20
#: The number of bonds of a neutral atom, for the elements whose double bonds stop a rotation.
_VALENCES = {"C": 4, "N": 3, "O": 2, "S": 2, "Se": 2}

Bond = tuple[int, int]


def solute_atoms(topology: Any) -> list[int]:
    """Return the indices of the solute's heavy atoms in an mdtraj topology."""
    between_residues = [bond for bond in topology.bonds if bond[0].residue is not bond[1].residue]
    linked = {atom.residue.index for bond in between_residues for atom in bond}
    copies = Counter(residue.name for residue in topology.residues if residue.index not in linked)
    return [
        atom.index
        for atom in topology.atoms
        if atom.element.number > 1
        and not atom.residue.is_water
        and (atom.residue.index in linked or copies[atom.residue.name] <= _MAX_SOLUTE_COPIES)
    ]


class BondGraph:
    """The solute of an mdtraj topology.

    Attributes
    ----------
    heavy, hydrogens
        For each heavy atom, its heavy neighbours and its hydrogens, in the order of their indices.
    bonds
        The bonds between heavy atoms, each with the lower index first.
    """

    def __init__(self, topology: Any) -> None:
        self.topology = topology
        self.heavy: dict[int, list[int]] = {atom: [] for atom in solute_atoms(topology)}
        self.hydrogens: dict[int, list[int]] = {atom: [] for atom in self.heavy}
        pairs = {(first.index, second.index) for first, second in topology.bonds}
        for atom, other in sorted(pairs | {pair[::-1] for pair in pairs}):
            if atom in self.heavy and other in self.heavy:
                self.heavy[atom].append(other)
            elif atom in self.heavy and topology.atom(other).element.number == 1:
                self.hydrogens[atom].append(other)
        self.bonds = [(j, k) for j, others in self.heavy.items() for k in others if j < k]

    def element(self, atom: int) -> str:
        """Return an atom's chemical symbol."""
        return self.topology.atom(atom).element.symbol

    def degree(self, atom: int) -> int:
        """Return the number of an atom's neighbours, hydrogens included."""
        return len(self.heavy[atom]) + len(self.hydrogens[atom])

    def branches(self, atom: int, other: int) -> list[int]:
        """Return the heavy neighbours of `atom`, without `other`."""
        return [each for each in self.heavy[atom] if each != other]

    def reached(self, start: Iterable[int], blocked: Iterable[int] = ()) -> list[int]:
        """Return the heavy atoms that bonds lead to from `start`, the nearest first.

        No path passes through a `blocked` atom.
        """
        order = list(start)
        seen = {*order, *blocked}
        for atom in order:
            order += [other for other in self.heavy[atom] if other not in seen]
            seen.update(self.heavy[atom])
        return order

    @cached_property
    def ring_bonds(self) -> set[Bond]:
        """The bonds that lie in a ring.

        Each bond outside a spanning tree closes a ring with the tree's path between its ends.
        """
        parent: dict[int, int] = {}
        rank: dict[int, int] = {}
        for root in self.heavy:
            for atom in () if root in rank else self.reached([root]):
                known = [other for other in self.heavy[atom] if other in rank]
                parent[atom], rank[atom] = min(known, key=rank.__getitem__, default=atom), len(rank)
        found = {(j, k) for j, k in self.bonds if parent[j] != k and parent[k] != j}
        for j, k in list(found):
            while j != k:
                j, k = (j, k) if rank[j] > rank[k] else (k, j)
                found.add((min(j, parent[j]), max(j, parent[j])))
                j = parent[j]
        return found

    def _free_valence(self, atom: int) -> int:
        return max(_VALENCES.get(self.element(atom), 0) - self.degree(atom), 0)

    @cached_property
    def extra_orders(self) -> dict[Bond, int]:
        """The order minus one of each double and triple bond, in one Lewis structure.

        It is the structure that completes the most carbon atoms, and then the most other atoms. A
        nitrogen with three neighbours takes a double bond, and a charge, only to complete a carbon.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import coo_array

        is_cation = {a: self.element(a) == "N" and self.degree(a) == 3 for a in self.heavy}
        room = {atom: self._free_valence(atom) + is_cation[atom] for atom in self.heavy}
        gain = {a: 4 if self.element(a) == "C" else -1 if is_cation[a] else 0.5 for a in self.heavy}
        bonds = [(j, k) for j, k in self.bonds if room[j] and room[k]]
        if not bonds:
            return {}
        # Between structures that are otherwise as good, that with aromatic rings is preferred.
        gains = np.array([gain[j] + gain[k] + 1.2 * ((j, k) in self.ring_bonds) for j, k in bonds])
        atoms, rows = np.unique(bonds, return_inverse=True)
        ends = coo_array((np.ones(rows.size), (rows.ravel(), np.arange(rows.size) // 2)))
        limits = LinearConstraint(ends.toarray(), ub=[room[atom] for atom in atoms])
        orders = milp(-gains, constraints=limits, integrality=1, bounds=Bounds(0, 2)).x
        return {bond: round(n) for bond, n in zip(bonds, orders, strict=True) if round(n)}

    def incomplete_carbons(self) -> list[int]:
        """Return the carbon atoms that have fewer than four bonds in the Lewis structure."""
        used = Counter(a for bond, n in self.extra_orders.items() for a in bond * n)
        return [a for a in self.heavy if self.element(a) == "C" and self._free_valence(a) > used[a]]

    def is_planar(self, atom: int) -> bool:
        """Tell whether an atom lies in one plane with its three neighbours."""
        if self.degree(atom) != 3 or self.element(atom) not in ("B", "C", "N"):
            return False
        # An amine is pyramidal, unless it is conjugated, as in an amide or a nitro group.
        return self.element(atom) != "N" or any(map(self._free_valence, self.heavy[atom]))

    @cached_property
    def classes(self) -> dict[int, int]:
        """A number for each heavy atom. Atoms that the bonds cannot tell apart have the same one.

        Classes are split by the classes of the neighbours until none changes (Morgan, 1965).
        """
        keys: dict[int, Any] = {a: (self.element(a), len(self.hydrogens[a])) for a in self.heavy}
        count = 0
        while True:
            numbers = {key: number for number, key in enumerate(dict.fromkeys(keys.values()))}
            classes = {atom: numbers[key] for atom, key in keys.items()}
            if len(numbers) == count:
                return classes
            count = len(numbers)
            keys = {a: (classes[a], *sorted(classes[b] for b in self.heavy[a])) for a in self.heavy}

    def has_equal_branches(self, atom: int, other: int) -> bool:
        """Tell whether `atom` has several neighbours besides `other`, and all are equivalent."""
        branches = self.branches(atom, other)
        kinds = {self.classes[branch] for branch in branches}
        return len(branches) > 1 and len(kinds) == 1 and not self.hydrogens[atom]

    def has_equal_rigid_branches(self, atom: int, other: int, turning: set[int]) -> bool:
        """Tell whether the branches are equal, and hold no atom of the `turning` bonds."""
        return self.has_equal_branches(atom, other) and turning.isdisjoint(
            self.reached(self.branches(atom, other), [atom])
        )

    def is_path(self, atoms: Sequence[int]) -> bool:
        """Tell whether four atoms follow each other along bonds. The ends may be hydrogens."""
        i, j, k, m = atoms
        if k not in self.heavy.get(j, ()):
            return False
        return i in self.heavy[j] + self.hydrogens[j] and m in self.heavy[k] + self.hydrogens[k]
