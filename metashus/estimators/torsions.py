"""Lists the torsion angles of a solute, with their usual names such as phi and chi1.

In a molecule, a slow motion that the CVs miss is often a rotation about a bond. The search for such
hidden motions takes its candidates from here.
"""

from collections import Counter
from typing import Any

import numpy as np

from metashus import cv
from metashus.cv.builtin import Builtin

#: The torsions that mdtraj can find by name. The first two have CVs of their own in `metashus.cv`.
_NAMED = ("phi", "psi", "omega", "chi1", "chi2", "chi3", "chi4")
#: If more molecules than this are single residues of the same name, they count as solvent. The
#: value is empirical: above the usual number of ligands, and below that of solvent molecules.
_MAX_SOLUTE_COPIES = 20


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


def torsions(topology: Any) -> list[tuple[str, str, Builtin, tuple[int, ...]]]:
    """Return (description, name, CV, four atoms) for a torsion about each bond of the solute.

    Only heavy atoms count, so a bond to a terminal atom or a methyl group has no torsion. A name,
    such as ``phi2`` or ``chi1_3``, holds the residue's number, and so depends on no other CV.
    """
    from mdtraj.geometry import dihedral

    neighbours: dict[int, list[int]] = {atom: [] for atom in solute_atoms(topology)}
    bonds = [(a.index, b.index) for a, b in topology.bonds]
    bonds = [(j, k) for j, k in bonds if j in neighbours and k in neighbours]
    for j, k in bonds:
        neighbours[j].append(k)
        neighbours[k].append(j)
    named = {
        frozenset(atoms[1:3]): (name, tuple(atoms))
        for name in _NAMED
        for atoms in getattr(dihedral, f"indices_{name}")(topology).tolist()
    }
    chains = len({topology.atom(atom).residue.chain.index for atom in neighbours})
    found = []
    for j, k in bonds:
        ends = [(i, m) for i in neighbours[j] for m in neighbours[k] if len({i, j, k, m}) == 4]
        if not ends:
            continue
        name, atoms = named.get(frozenset((j, k)), ("", (ends[0][0], j, k, ends[0][1])))
        residue = topology.atom(atoms[1]).residue
        builtin = getattr(cv, name)(residue.index) if name in _NAMED[:2] else cv.dihedral(*atoms)
        label = f"{name}{'_' if name.startswith('chi') else ''}{residue.resSeq}".replace("-", "m")
        label = label if name else f"dihedral{j}_{k}"
        name = name or "the dihedral " + "-".join(topology.atom(atom).name for atom in atoms)
        chain = f" in chain {residue.chain.chain_id or residue.chain.index}" if chains > 1 else ""
        found.append((f"{name} of {residue.name} {residue.resSeq}{chain}", label, builtin, atoms))
    return found


def torsion_values(points: np.ndarray, atoms: list[tuple[int, ...]]) -> np.ndarray:
    """Return the torsion angles in radians, shape (frames, torsions).

    `points` has shape (frames, 3·atoms). No molecule may be split across the periodic box.
    """
    import mdtraj

    used, local = np.unique(atoms, return_inverse=True)
    xyz = points[:, (3 * used[:, None] + np.arange(3)).ravel()].reshape(len(points), -1, 3)
    angles = mdtraj.compute_dihedrals(mdtraj.Trajectory(xyz, None), local.reshape(-1, 4), False)
    return angles.astype(float)
