"""Translates the atoms that a CV names into checked indices of a particular system.

A user may name atoms by index, by element, by an mdtraj selection or as a `center` of a group.
`Indexer` turns these into *points*, each of which is an atom index or a `Centre`, and then into the
indices that a compiled function reads. The built-in CVs, the engines and the export use it.
"""

import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.cv.points import Atom, Atoms, Centre, Point, center, has_centres
from metashus.fields.centres import Tree
from metashus.fields.space import Space


class Indexer:
    """Finds atoms and centres in a system of particles, and their rows in its coordinates.

    An atom's row equals its index, except in stored frames that hold only some of the atoms.
    """

    def __init__(self, space: Space) -> None:
        assert space.particles is not None
        self.count, self.dimensions = len(space.particles.elements), space.particles.dimensions
        self._topology, self._masses = space.topology, space.particles.masses
        self._elements = space.particles.elements
        kept = space.kept
        self._rows = None if kept is None else {atom: row for row, atom in enumerate(kept)}
        #: Whether any point that was passed to `places` is a centre.
        self.has_centres = False

    def _require_topology(self, what: str) -> Any:
        """Return the mdtraj topology, or raise an error that says that `what` needs one."""
        if self._topology is None:
            raise SettingError(f"{what} needs a molecule's topology. Give atom indices instead.")
        return self._topology

    def backbone(self, angle: str, residue: int) -> list[int]:
        """Return the four atoms of the dihedral ``"phi"`` or ``"psi"`` of a residue."""
        from mdtraj.geometry import dihedral

        topology = self._require_topology(angle)
        found = getattr(dihedral, f"indices_{angle}")(topology).tolist()
        by_residue = {topology.atom(atoms[1]).residue.index: atoms for atoms in found}
        if checks.count("residue", residue, least=0) not in by_residue:
            raise SettingError(
                f"residue={residue} has no {angle}. Counted from 0, the residues that have one "
                f"are: {shown([*by_residue])}."
            )
        return by_residue[int(residue)]

    def _selected(self, selection: str) -> list[int]:
        """Return the indices of the atoms of some elements, or that match an mdtraj selection."""
        symbols = selection.strip().removeprefix("element ").split()
        if symbols and set(symbols) <= set(self._elements):
            return [i for i, element in enumerate(self._elements) if element in symbols]
        has_names = self._topology is not None and self._topology.n_bonds
        if not has_names and all(re.fullmatch("[A-Z][a-z]?", symbol) for symbol in symbols):
            raise SettingError(
                f"{shown(selection)} must name elements of this system: "
                f"{' '.join(dict.fromkeys(self._elements))}."
            )
        topology = self._require_topology(f"The selection {shown(selection)}")
        try:
            found = topology.select(selection).tolist()
        except Exception:  # mdtraj's parser fails in many ways.
            raise SettingError(
                f"{shown(selection)} is not an mdtraj selection, such as 'resid 1 and name CA'."
            ) from None
        if not found:
            names = dict.fromkeys(f"{atom.residue.name} {atom.name}" for atom in topology.atoms)
            words = set(selection.upper().split())
            similar = [name for name in names if words & set(name.upper().split())] or [*names]
            raise SettingError(
                f"{shown(selection)} matches no atom. Letter case counts. Some residues and atoms "
                f"here are: {', '.join(similar[:8])}."
            )
        return found

    def check_names(self, names: Mapping[int, str], source: str) -> None:
        """Refuse `names`, by atom index, that are clearly not those of the topology.

        Programs name atoms differently, so only the first letter is compared.
        """
        for index, name in names.items() if self._topology else ():
            atom = self._topology.atom(index)
            if atom.name != "X" and first_letter(atom.name) != first_letter(name):
                raise SettingError(
                    f"In {source}, the serial number {index + 1} is the atom {name}, but that atom "
                    f"of the system is {atom}. Number the atoms by their places in the system, "
                    "from 1, or name them with atoms."
                )

    def _index(self, given: Any) -> int:
        """Return `given` as an int, after checking that the system has this atom."""
        index = checks.count("An atom's index", given, least=0)
        if index >= self.count:
            raise SettingError(
                f"There is no atom {index}: the system has {self.count}, counted from 0."
            )
        return index

    def group(self, atoms: Atoms, least: int = 1) -> list[Any]:
        """Return the points that `atoms` names. There must be `least` or more, all different."""
        if isinstance(atoms, str):
            return _distinct(atoms, self._selected(atoms), least)
        given = range(self.count) if atoms is None else np.ravel(np.array(atoms, dtype=object))
        found = [self._centre(a) if isinstance(a, center) else self._index(a) for a in given]
        return _distinct(atoms, found, least)

    def plain_group(self, atoms: Atoms, least: int = 1) -> list[int]:
        """Return the atom indices of a group in which centres are not allowed."""
        return [self._index(atom) for atom in self.group(atoms, least)]

    def _centre(self, given: center) -> Point:
        """Return a `Centre` with normalised weights, or an index if only one atom has weight."""
        atoms = self.group(given.atoms)
        if isinstance(given.weights, str):
            weights = [self._masses[i] if given.weights == "mass" else 1.0 for i in atoms]
        elif len(weights := list(given.weights)) != len(atoms):
            raise SettingError(f"A centre has {len(weights)} weights, for {len(atoms)} atoms.")
        # A massless particle is stored with a tiny positive mass. Leave such particles out.
        negligible, total = 1e-100 * max(weights), sum(weights)
        kept = [(i, w / total) for i, w in zip(atoms, weights, strict=True) if w > negligible]
        return kept[0][0] if len(kept) == 1 else Centre(*zip(*kept, strict=True))

    def point(self, atom: Atom) -> Point:
        """Return the index of one atom, or the centre of several atoms."""
        if isinstance(atom, center):
            return self._centre(atom)
        return self._centre(center(atom)) if np.iterable(atom) else self._index(atom)

    def each(self, *atoms: Atom) -> list[Point]:
        """Return one point for each argument. The points must all be different."""
        return _distinct(list(atoms), [self.point(atom) for atom in atoms], len(atoms))

    def row(self, atom: int) -> int:
        """Return the row of the coordinates that holds an atom's position."""
        if self._rows is None:
            return atom
        if atom not in self._rows:
            raise SettingError(
                f"The frames do not hold atom {atom}, which frame_atoms left out. In a new run, "
                "keep it, or record this quantity with monitor=."
            )
        return self._rows[atom]

    def places(self, points: Iterable[Point]) -> list[int]:
        """Return the indices at which a compiled function finds the positions of `points`.

        A centre has no row in the coordinates. It gets −1 and sets `has_centres`, which tells the
        caller to start again with a `CentreIndexer`.
        """
        points = list(points)
        self.has_centres |= has_centres(points)
        return [-1 if isinstance(point, Centre) else self.row(point) for point in points]

    @cached_property
    def _bonded_atoms(self) -> dict[int, list[int]]:
        """The atoms that are bonded to each atom. Atoms without coordinates are left out."""
        bonded: dict[int, list[int]] = {}
        bonds = [] if self._topology is None else self._topology.bonds
        for first, second in bonds:
            i, j = first.index, second.index
            if self._rows is None or (i in self._rows and j in self._rows):
                bonded.setdefault(i, []).append(j)
                bonded.setdefault(j, []).append(i)
        return bonded

    def molecule(self, atom: int) -> dict[int, int]:
        """Search along the bonds, breadth first, for all atoms in the same molecule as `atom`.

        The result maps each atom to its parent in the search, in the order of discovery. The parent
        of `atom` is `atom` itself.
        """
        parents, order = {atom: atom}, [atom]
        for parent in order:
            for child in self._bonded_atoms.get(parent, ()):
                if child not in parents:
                    parents[child] = parent
                    order.append(child)
        return parents

    def tree(self, point: Point) -> Tree:
        """Return the spanning tree from which a point's position is computed in a periodic box.

        The box may split a group, so its centre is summed from short minimum-image vectors, the
        links of the tree. The links follow the bonds within a molecule, and join each molecule to
        the previous one. The weight of a link is the total weight of the atoms beyond it.
        """
        if not isinstance(point, Centre):
            return Tree(self.row(point), [(self.row(point), 1.0)])
        parents: dict[int, int] = {}
        root = previous = point.atoms[0]
        for atom in point.atoms:
            if atom not in parents:
                parents |= self.molecule(atom) | {atom: previous}
            previous = atom
        weights = dict(zip(point.atoms, point.weights, strict=True))
        subtree_weight = dict.fromkeys(parents, 0.0) | weights
        links = []
        for child, parent in reversed(parents.items()):
            if child != root and subtree_weight[child]:
                subtree_weight[parent] += subtree_weight[child]
                links.append((self.row(parent), self.row(child), subtree_weight[child]))
        return Tree(self.row(root), [(self.row(i), w) for i, w in weights.items()], links)


class CentreIndexer(Indexer):
    """The `Indexer` for a CV that uses centres.

    Such a CV reads its points from a separate array, which is filled from the `trees`. The points
    are numbered 0, 1, ... in the order in which they are first passed to `places`.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._places: dict[Point, int] = {}

    def places(self, points: Iterable[Point]) -> list[int]:
        return [self._places.setdefault(point, len(self._places)) for point in points]

    @property
    def trees(self) -> list[Tree]:
        """The trees of all points that have been numbered, in the same order."""
        return [self.tree(point) for point in self._places]


def first_letter(name: str) -> str:
    """Return the letter that an atom's name begins with, after any digits. It shows the element."""
    return name.lstrip("0123456789")[:1].upper()


def _distinct(given: Any, found: list[Any], least: int) -> list[Any]:
    """Return the points `found` for the argument `given`, unless they repeat or are too few."""
    if len(found) < least or len(set(found)) < len(found):
        raise SettingError(f"{shown(given)} must name at least {least} atom(s), each once.")
    return found
