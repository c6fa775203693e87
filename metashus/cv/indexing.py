"""From what a CV says of its particles to checked points of a system."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.cv.points import Atom, Atoms, Centre, Point, center, has_centres
from metashus.fields.centres import Tree
from metashus.fields.space import Space


class Indexer:
    """Finds atoms and centres in a space of particles, and their places in its coordinates."""

    def __init__(self, space: Space) -> None:
        assert space.particles is not None
        self.count, self.dimensions = len(space.particles.elements), space.particles.dimensions
        self._topology, self._masses = space.topology, space.particles.masses
        kept = space.kept
        self._rows = None if kept is None else {atom: row for row, atom in enumerate(kept)}
        #: Whether a centre has been asked for.
        self.has_centres = False

    def _molecule(self, what: str) -> Any:
        if self._topology is None:
            raise SettingError(f"{what} needs a molecule's topology. Give atoms' indices.")
        return self._topology

    def backbone(self, angle: str, residue: int) -> list[int]:
        """Return the atoms of ``"phi"`` or ``"psi"`` in a residue."""
        from mdtraj.geometry import dihedral

        topology = self._molecule(angle)
        found = getattr(dihedral, f"indices_{angle}")(topology).tolist()
        by_residue = {topology.atom(atoms[1]).residue.index: atoms for atoms in found}
        if checks.count("residue", residue, least=0) not in by_residue:
            raise SettingError(
                f"residue={residue} has no {angle}. Counted from 0, "
                f"these do: {shown([*by_residue])}."
            )
        return by_residue[int(residue)]

    def _selected(self, selection: str) -> list[int]:
        topology = self._molecule(f"The selection {shown(selection)}")
        try:
            found = topology.select(selection).tolist()
        except Exception:  # mdtraj's parser fails in many ways.
            raise SettingError(
                f"{shown(selection)} is not an mdtraj selection, such as 'resid 1 and name CA'."
            ) from None
        if not found:
            names = dict.fromkeys(f"{atom.residue.name} {atom.name}" for atom in topology.atoms)
            words = set(selection.upper().split())
            near = [name for name in names if words & set(name.upper().split())] or [*names]
            raise SettingError(
                f"{shown(selection)} matches no atom. Letter case counts. Some residues and atoms "
                f"here are: {', '.join(near[:8])}."
            )
        return found

    def _index(self, given: Any) -> int:
        index = checks.count("An atom's index", given, least=0)
        if index >= self.count:
            raise SettingError(
                f"There is no atom {index}: the system has {self.count}, counted from 0."
            )
        return index

    def group(self, atoms: Atoms, least: int = 1) -> list[Any]:
        """Return a group of distinct points."""
        found: list[Any]
        if isinstance(atoms, str):
            found = self._selected(atoms)
        else:
            given = range(self.count) if atoms is None else np.ravel(np.array(atoms, dtype=object))
            found = [self._centre(a) if isinstance(a, center) else self._index(a) for a in given]
        return _distinct(atoms, found, least)

    def plain_group(self, atoms: Atoms, least: int = 1) -> list[int]:
        """Return a group that has no centres."""
        return [self._index(atom) for atom in self.group(atoms, least)]

    def _centre(self, given: center) -> Point:
        atoms = self.group(given.atoms)
        if isinstance(given.weights, str):
            weights = [self._masses[i] if given.weights == "mass" else 1.0 for i in atoms]
        elif len(weights := list(given.weights)) != len(atoms):
            raise SettingError(f"A centre has {len(weights)} weights, for {len(atoms)} atoms.")
        # A particle with no mass has the smallest number for one.
        least, total = 1e-100 * max(weights), sum(weights)
        kept = [(i, w / total) for i, w in zip(atoms, weights, strict=True) if w > least]
        return kept[0][0] if len(kept) == 1 else Centre(*zip(*kept, strict=True))

    def point(self, atom: Atom) -> Point:
        """Return one atom, or the centre of several."""
        if isinstance(atom, center):
            return self._centre(atom)
        return self._centre(center(atom)) if np.iterable(atom) else self._index(atom)

    def each(self, *atoms: Atom) -> list[Point]:
        """Return distinct points."""
        return _distinct(list(atoms), [self.point(atom) for atom in atoms], len(atoms))

    def row(self, atom: int) -> int:
        """Return an atom's place in the coordinates."""
        if self._rows is None:
            return atom
        if atom not in self._rows:
            raise SettingError(
                f"The frames do not hold atom {atom}, which frame_atoms left out. In a new run, "
                "keep it, or record this quantity with monitor=."
            )
        return self._rows[atom]

    def places(self, points: Iterable[Point]) -> list[int]:
        """Return the numbers by which a routine knows points. A centre takes a `Gatherer`."""
        points = list(points)
        self.has_centres |= has_centres(points)
        return [-1 if isinstance(point, Centre) else self.row(point) for point in points]

    @cached_property
    def _neighbours(self) -> dict[int, list[int]]:
        """The bonds among the atoms whose coordinates there are."""
        neighbours: dict[int, list[int]] = {}
        for first, second in () if self._topology is None else self._topology.bonds:
            i, j = first.index, second.index
            if self._rows is None or (i in self._rows and j in self._rows):
                neighbours.setdefault(i, []).append(j)
                neighbours.setdefault(j, []).append(i)
        return neighbours

    def molecule(self, atom: int) -> dict[int, int]:
        """Return each atom of an atom's molecule, nearest first, with the one that leads to it."""
        parents, order = {atom: atom}, [atom]
        for parent in order:
            for child in self._neighbours.get(parent, ()):
                if child not in parents:
                    parents[child] = parent
                    order.append(child)
        return parents

    def tree(self, point: Point) -> Tree:
        """Return a point's tree: along the bonds, and from each molecule to the next."""
        if not isinstance(point, Centre):
            return Tree(self.row(point), [(self.row(point), 1.0)])
        parents: dict[int, int] = {}
        root = previous = point.atoms[0]
        for atom in point.atoms:
            if atom not in parents:
                parents |= self.molecule(atom) | {atom: previous}
            previous = atom
        weights = dict(zip(point.atoms, point.weights, strict=True))
        hanging, links = dict.fromkeys(parents, 0.0) | weights, []
        for child, parent in reversed(parents.items()):
            if child != root and hanging[child]:
                hanging[parent] += hanging[child]
                links.append((self.row(parent), self.row(child), hanging[child]))
        return Tree(self.row(root), [(self.row(i), w) for i, w in weights.items()], links)


class Gatherer(Indexer):
    """Numbers points in the order in which they are asked for, and keeps their `trees`."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._places: dict[Point, int] = {}

    def places(self, points: Iterable[Point]) -> list[int]:
        return [self._places.setdefault(point, len(self._places)) for point in points]

    @property
    def trees(self) -> list[Tree]:
        """Those of the points so far."""
        return [self.tree(point) for point in self._places]


def _distinct(given: Any, found: list[Any], least: int) -> list[Any]:
    if len(found) < least or len(set(found)) < len(found):
        raise SettingError(f"{shown(given)} must name at least {least} atom(s), each once.")
    return found
