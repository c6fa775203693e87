"""`torsions`: a ready CV for each rotatable bond of a solute.

`dihedrals` names a dihedral angle about every bond between heavy atoms. `torsions` keeps those that
can turn, and whose turning gives another conformer.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError, shown, warn
from metashus.cv.bond_graph import BondGraph
from metashus.cv.bonded import Torsion, dihedral, phi, psi
from metashus.cv.variable import CV

#: The torsions that mdtraj can find by name.
_NAMED = ("phi", "psi", "omega", "chi1", "chi2", "chi3", "chi4")
#: In radians: about the width of a torsion's well at room temperature, and the usual choice.
_SIGMA = 0.35
#: A smaller ring has only one shape, or changes between its shapes without a barrier.
_MIN_FLEXIBLE_RING = 5


@dataclass(frozen=True)
class Dihedral:
    """A dihedral angle, with a `name` for its CV and the `words` that a chemist would use."""

    name: str
    words: str
    definition: Torsion
    atoms: tuple[int, ...]


def _dihedral(topology: Any, kind: str, atoms: tuple[int, ...], has_chains: bool) -> Dihedral:
    """Name the dihedral of four atoms. `kind` is one of `_NAMED`, or is empty."""
    # ω is named after the residue that it comes before, as in "the ω of a proline".
    residue = topology.atom(atoms[2 if kind == "omega" else 1]).residue
    labels = [topology.atom(atom).name for atom in atoms]
    if kind:
        name = f"{kind}{'_' if kind.startswith('chi') else ''}{residue.resSeq}".replace("-", "m")
    else:
        name = re.sub(r"\W", "", "_".join(labels[1:3]).replace("'", "p"), flags=re.ASCII)
        name = name if name[0].isalpha() else f"dihedral{name}"
    words = f"{kind or 'the dihedral ' + '-'.join(labels)} of {residue.name} {residue.resSeq}"
    if has_chains:
        words += f" in chain {residue.chain.chain_id or residue.chain.index}"
    backbone = {"phi": phi, "psi": psi}
    definition = backbone[kind](residue.index) if kind in backbone else dihedral(*atoms)
    return Dihedral(name, words, definition, atoms)


def dihedrals(graph: BondGraph) -> list[Dihedral]:
    """Return a dihedral about each bond that has further heavy atoms at both ends.

    The bond to the OH of a carboxylic acid has one too, since its two wells lie far apart in time.
    A name holds a residue's number or the names of the bond's atoms. Only if that is not unique
    does it also get the indices of those atoms.
    """
    from mdtraj.geometry import dihedral as finder

    topology = graph.topology
    named = {
        frozenset(atoms[1:3]): (kind, tuple(atoms))
        for kind in _NAMED
        for atoms in getattr(finder, f"indices_{kind}")(topology).tolist()
    }
    has_chains = len({topology.atom(atom).residue.chain.index for atom in graph.heavy}) > 1
    found = []
    for j, k in graph.bonds:
        ends = [(i, m) for i in _ends(graph, j, k) for m in _ends(graph, k, j) if i != m]
        if ends:
            kind, atoms = named.get(frozenset((j, k)), ("", (ends[0][0], j, k, ends[0][1])))
            found.append(_dihedral(topology, kind, atoms, has_chains))
    counts = Counter(each.name for each in found)
    return [
        replace(each, name="{}_{}_{}".format(each.name, *each.atoms[1:3]))
        if counts[each.name] > 1
        else each
        for each in found
    ]


def _ends(graph: BondGraph, atom: int, other: int) -> list[int]:
    """Return the atoms next to `atom` in which a dihedral about its bond to `other` may end."""
    is_acid = graph.element(atom) == "O" and _is_acyl(graph, other, atom)
    return graph.branches(atom, other) or (graph.hydrogens[atom] if is_acid else [])


def _is_acyl(graph: BondGraph, carbon: int, other: int) -> bool:
    """Tell whether an atom is the carbon of C=O, C=S or C=N outside a ring, seen from `other`."""
    if graph.element(carbon) != "C" or graph.degree(carbon) != 3:
        return False
    branches = graph.branches(carbon, other)
    return any(graph.element(b) in ("N", "O", "S") and len(graph.heavy[b]) == 1 for b in branches)


def _can_turn(graph: BondGraph, j: int, k: int) -> bool:
    """Tell whether a bond, with j < k, is single and in no ring, and has a defined dihedral."""
    if (j, k) in graph.ring_bonds or (j, k) in graph.extra_orders:
        return False
    for atom, other in ((j, k), (k, j)):
        is_linear = graph.element(atom) == "C" and graph.degree(atom) == 2
        # An amide with a hydrogen on its nitrogen is nearly always trans. One without, such as the
        # bond before a proline, is often cis.
        is_amide = graph.element(atom) == "N" and _is_acyl(graph, other, atom)
        if is_linear or (is_amide and graph.hydrogens[atom]):
            return False
    return True


def _changes_nothing(graph: BondGraph, atom: int, other: int, turning: set[int]) -> bool:
    """Tell whether the group on `atom` is the same in each well of its bond to `other`.

    That holds for three equal branches, as in CF₃, and for two on the nitrogen of an amide. The
    branches must be rigid: none of their atoms is among those of the `turning` bonds.
    """
    is_amide = graph.element(atom) == "N" and _is_acyl(graph, other, atom)
    is_symmetric = graph.has_equal_rigid_branches(atom, other, turning)
    return is_symmetric and (graph.degree(atom) == 4 or is_amide)


def flexible_rings(graph: BondGraph) -> list[str]:
    """Describe each ring, or set of fused rings, that can pucker.

    That takes two neighbouring atoms in it that are not held in a plane by double bonds.
    """
    ring_atoms = {atom for bond in graph.ring_bonds for atom in bond}
    flat = {a for bond in graph.extra_orders for a in bond} | set(
        filter(graph.is_planar, ring_atoms)
    )
    found, seen = [], set[int]()
    for bond in sorted(graph.ring_bonds):
        if seen.isdisjoint(bond) and flat.isdisjoint(bond):
            ring = [bond[0]]
            for j in ring:
                inside = [k for k in graph.heavy[j] if (min(j, k), max(j, k)) in graph.ring_bonds]
                ring += [k for k in inside if k not in ring]
            seen.update(ring)
            atoms = [graph.topology.atom(atom) for atom in sorted(ring)]
            if len(ring) >= _MIN_FLEXIBLE_RING:
                names, residue = ", ".join(atom.name for atom in atoms), atoms[0].residue
                found.append(f"{residue.name} {residue.resSeq} ({shown(names)[1:-1]})")
    return found


def _graph_of(topology: Any) -> BondGraph:
    """Return the bonds of a solute, or refuse one whose chemistry cannot be read from them."""
    import mdtraj

    topology = getattr(topology, "topology", topology)
    if hasattr(topology, "getNumAtoms"):
        topology = mdtraj.Topology.from_openmm(topology)
    checks.instance("topology", topology, mdtraj.Topology, "a topology of OpenMM or mdtraj")
    graph = BondGraph(topology)
    if not graph.heavy:
        raise SettingError("The topology holds no solute, only solvent. Give CVs of your own.")
    lone = [a for a in graph.heavy if graph.element(a) == "C" and not graph.degree(a)]
    if lone:
        raise SettingError(
            f"The atom {topology.atom(lone[0])} has no bonds, so its torsions cannot be found. Add "
            "CONECT records to the PDB file, or take the topology from the force field's files."
        )
    # One such carbon may be an ion or a radical.
    if len(incomplete := graph.incomplete_carbons()) > 1:
        raise SettingError(
            f"{len(incomplete)} carbon atoms, such as {topology.atom(incomplete[0])}, lack "
            "hydrogens, so single bonds cannot be told from double ones. Add the hydrogens, as "
            "OpenMM's Modeller.addHydrogens does. For united atoms, list each cv.dihedral yourself."
        )
    return graph


@checks.keywords
def torsions(topology: Any, *, sigma: Any = None, bins: int | None = None) -> list[CV]:
    """Return a periodic `CV` for each rotatable bond of the solute, in the order of the atoms.

    A peptide's are named after their residue's number, as ``phi2``, ``chi1_3`` and, before a
    proline, ``omega4``. Others are named after the atoms of their bond, as ``C3_C4``. Left out are
    rings, double bonds, amides that have an N-H, and groups such as CH₃, OH, CF₃ and tert-butyl. A
    warning names any ring that can pucker, and a rigid molecule is an error.

    Parameters
    ----------
    topology
        A topology of OpenMM or mdtraj, with its hydrogens and bonds. Solvent is ignored.
    sigma, bins
        As in `CV`. With neither, σ is 0.35 rad.
    """
    graph = _graph_of(topology)
    free = [each for each in dihedrals(graph) if _can_turn(graph, *sorted(each.atoms[1:3]))]
    turning = {atom for each in free for atom in each.atoms[1:3]}
    kept = [
        each
        for each in free
        if not _changes_nothing(graph, each.atoms[1], each.atoms[2], turning)
        and not _changes_nothing(graph, each.atoms[2], each.atoms[1], turning)
    ]
    rings = "; ".join(flexible_rings(graph))
    advice = "To bias a ring, give a cv.dihedral of four of its atoms."
    if not kept:
        only = f"It can only pucker, in the ring of {rings}. {advice}"
        rigid = "It is rigid, so it has one conformer and there is nothing to sample."
        raise SettingError(f"The molecule has no rotatable bond. {only if rings else rigid}")
    if rings:
        warn(f"No torsion covers the puckering of these flexible rings: {rings}. {advice}")
    sigma = _SIGMA if sigma is None and bins is None else sigma
    return [
        CV(each.definition, (-math.pi, math.pi), bins, sigma, periodic=True, name=each.name)
        for each in kept
    ]
