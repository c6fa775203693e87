"""The symmetries of a molecule, as they act on the values of its torsions.

Turning a phenyl ring by 180°, or reading pentane from its other end, only renames equal atoms. The
conformers before and after are the same, and `states` merges them. Mirror images stay apart.

The bonds do not show the handedness of a tetrahedral atom, nor which side of a double bond a group
is on. So a renaming that moves the neighbours of such an atom is not used. Its states stay apart,
with equal populations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from metashus.cv.bond_graph import BondGraph

#: The four atoms of a torsion, or None for another kind of CV.
Atoms = tuple[int, ...] | None
#: For each CV: the CV whose value it takes, and whether half a turn is added to that.
Exchange = tuple[tuple[int, bool], ...]
#: Each exchange costs one pass over the frames. Beyond this many, some equal states stay apart.
_MAX_EXCHANGES = 64


@dataclass(frozen=True)
class Symmetry:
    """What can be done to the values of some CVs without changing the conformer.

    Attributes
    ----------
    folds
        For each CV, the number n such that turning it alone by 2π/n changes nothing.
    exchanges
        The changes of several CVs together. The first is the identity.
    """

    folds: tuple[int, ...]
    exchanges: tuple[Exchange, ...]

    @classmethod
    def none(cls, count: int) -> "Symmetry":
        """Return the symmetry of `count` CVs that have none."""
        return cls((1,) * count, (tuple((k, False) for k in range(count)),))

    def images(self, k: int) -> list[tuple[int, float]]:
        """Return all (CV, shift in turns) whose distribution is that of CV number `k`."""
        sources, fold = dict.fromkeys(exchange[k] for exchange in self.exchanges), self.folds[k]
        return [(j, half / 2 + n / fold) for j, half in sources for n in range(fold)]


def _renaming(graph: BondGraph, start: dict[int, int]) -> dict[int, int] | None:
    """Extend a renaming of a few bonded atoms to their molecule. It moves few other atoms."""
    images, used, classes = dict(start), set(start.values()), graph.classes
    for atom in graph.reached(start):
        for other in graph.heavy[atom]:
            if other not in images:
                free = [a for a in graph.heavy[images[atom]] if a not in used]
                free = [a for a in free if classes[a] == classes[other]]
                if not free:
                    return None
                images[other] = other if other in free else free[0]
                used.add(images[other])
            if images[other] not in graph.heavy[images[atom]]:
                return None
    return images if used == images.keys() else None


def _keeps_stereochemistry(graph: BondGraph, images: dict[int, int]) -> bool:
    """Tell whether a renaming leaves alone all atoms whose neighbours have a fixed arrangement."""
    fixed = [a for a in images if len(graph.heavy[a]) > 2 and not graph.is_planar(a)]
    for bond in graph.extra_orders.keys() - graph.ring_bonds:
        if bond[0] in images and min(map(graph.degree, bond)) > 1:
            fixed += bond
    return all(images[other] == other for atom in fixed for other in graph.heavy[atom])


def _exchange(graph: BondGraph, images: dict[int, int], cvs: Sequence[Atoms]) -> Exchange | None:
    """Return what a renaming does to the CVs, or None if it leads to a torsion that is no CV."""
    hydrogens = (
        zip(graph.hydrogens[a], graph.hydrogens[b], strict=True) for a, b in images.items()
    )
    images = images | {old: new for pairs in hydrogens for old, new in pairs}
    by_bond = {way[1:3]: (k, way) for k, cv in enumerate(cvs) if cv for way in (cv, cv[::-1])}
    found = []
    for k, atoms in enumerate(cvs):
        new = atoms and tuple(images.get(atom, atom) for atom in atoms)
        if new is None or new == atoms:
            found.append((k, False))
            continue
        if new[1:3] not in by_bond:
            return None
        source, way = by_bond[new[1:3]]
        # The two branches of a planar atom are half a turn apart.
        turned = [new[centre] for end, centre in ((0, 1), (3, 2)) if new[end] != way[end]]
        if not all(map(graph.is_planar, turned)):
            return None
        found.append((source, len(turned) == 1))
    return tuple(found)


def _generators(graph: BondGraph, cvs: Sequence[Atoms]) -> Iterator[Exchange]:
    """Yield the exchanges that swap two branches of a torsion's bond, or move it onto another's."""
    bonds, classes = [way[1:3] for cv in cvs if cv for way in (cv, cv[::-1])], graph.classes
    for j, k in bonds:
        alike = [b for b in bonds if (classes[b[0]], classes[b[1]]) == (classes[j], classes[k])]
        starts = [{j: a, k: b} for a, b in alike if (a, b) > (j, k)]
        if graph.has_equal_branches(k, j):
            first, second, *_ = graph.branches(k, j)
            starts.append({j: j, k: k, first: second})
        for start in starts:
            images = _renaming(graph, start)
            if images and _keeps_stereochemistry(graph, images):
                yield from filter(None, [_exchange(graph, images, cvs)])


def _is_threefold(graph: BondGraph, atom: int, other: int, turning: set[int]) -> bool:
    """Tell whether `atom` bears three hydrogens, or three equal groups that have no torsion."""
    return len(graph.hydrogens[atom]) == 3 or (
        graph.degree(atom) == 4 and graph.has_equal_rigid_branches(atom, other, turning)
    )


def symmetry_of(topology: Any, cvs: Sequence[Atoms]) -> Symmetry:
    """Return the symmetry of some CVs of a molecule with this mdtraj topology."""
    graph = BondGraph(topology)
    # Four atoms that are not joined by bonds, such as those of an improper, count as no torsion.
    cvs = [cv if cv and graph.is_path(cv) else None for cv in cvs]
    turning = {atom for cv in cvs if cv for atom in cv[1:3]}
    folds = [1] * len(cvs)
    for k, cv in enumerate(cvs):
        if cv and any(_is_threefold(graph, a, b, turning) for a, b in (cv[1:3], cv[2:0:-1])):
            folds[k] = 3
    (identity,), generators = Symmetry.none(len(cvs)).exchanges, set(_generators(graph, cvs))
    for generator in generators:
        changed = [k for k in range(len(cvs)) if generator[k] != identity[k]]
        if len(changed) == 1 and folds[changed[0]] % 2:
            folds[changed[0]] *= 2
    exchanges = [identity]
    for known in exchanges:
        for generator in sorted(generators):
            # Half a turn of a CV with an even fold is already part of that fold.
            product = tuple(
                (known[j][0], half != known[j][1] and folds[j] % 2 == 1) for j, half in generator
            )
            if product not in exchanges and len(exchanges) < _MAX_EXCHANGES:
                exchanges.append(product)
    return Symmetry(tuple(folds), tuple(exchanges))
