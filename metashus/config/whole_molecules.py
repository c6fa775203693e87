"""Joins the molecules that a periodic box has split, as it often has in GROMACS's files.

OpenMM's constraints, and by default its bonded forces, take no nearest image. They need each
molecule whole.
"""

from collections.abc import Iterator

import numpy as np
import openmm
from scipy import sparse

from metashus.base.errors import SettingError

#: A bond of up to this length, in nm, is not split. The bonds of coarse-grained models are about
#: 0.5 nm. The limit matters in the very small boxes that some programs write for a vacuum.
_PLAUSIBLE_BOND = 0.6


def _links(system: openmm.System) -> Iterator[tuple[int, ...]]:
    """Yield the pairs of atoms that belong together, and whether OpenMM needs them in one image."""
    for k in range(system.getNumConstraints()):
        yield *system.getConstraintParameters(k)[:2], True
    for force in system.getForces():
        if isinstance(force, openmm.HarmonicBondForce | openmm.CustomBondForce):
            needs_one_image = not force.usesPeriodicBoundaryConditions()
            for k in range(force.getNumBonds()):
                yield *force.getBondParameters(k)[:2], needs_one_image
    for atom in filter(system.isVirtualSite, range(system.getNumParticles())):
        site = system.getVirtualSite(atom)
        for k in range(site.getNumParticles()):
            yield atom, site.getParticle(k), True


def _splits(vectors: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return the sum of box vectors by which each bond is split, which is zero for most bonds."""
    splits = np.round(vectors @ np.linalg.inv(box)) @ box
    lengths = np.linalg.norm(vectors, axis=-1)
    # A distance of about half the box, as a restraint may have, is no sign of a split.
    is_much_shorter = np.linalg.norm(vectors - splits, axis=-1) < lengths / 2
    return splits * (is_much_shorter & (lengths > _PLAUSIBLE_BOND))[..., None]


def made_whole(positions: np.ndarray, system: openmm.System, box: np.ndarray | None) -> np.ndarray:
    """Return `positions` with each molecule whole. The rows of `box` are its vectors, in nm.

    Starting from a molecule's first atom, each atom is moved to the image that is nearest to the
    atom that it is bonded to.
    """
    if box is None:
        return positions
    links = np.array(list(_links(system)), dtype=int).reshape(-1, 3)
    pairs = np.unique(np.sort(links[:, :2]), axis=0)
    vectors = positions[pairs[:, 1]] - positions[pairs[:, 0]]
    splits = _splits(vectors, box)
    if not splits.any():
        return positions
    # The tree follows the shortest links, so it prefers bonds to restraints. No weight may be 0.
    weights = 1 + np.linalg.norm(vectors - splits, axis=1)
    graph = sparse.csr_matrix((weights, tuple(pairs.T)), (len(positions), len(positions)))
    tree = sparse.csgraph.minimum_spanning_tree(graph)
    _, molecules = sparse.csgraph.connected_components(tree, directed=False)
    first_atoms = np.unique(molecules, return_index=True)[1]
    whole = positions.copy()
    for first in first_atoms[np.unique(molecules[pairs[splits.any(axis=1), 0]])]:
        order, parents = sparse.csgraph.breadth_first_order(tree, first, directed=False)
        atoms = order[1:]
        steps = positions[atoms] - positions[parents[atoms]]
        for atom, step in zip(atoms, steps - _splits(steps, box), strict=True):
            whole[atom] = whole[parents[atom]] + step
    needed = links[links[:, 2] > 0]
    vectors = whole[needed[:, 1]] - whole[needed[:, 0]]
    splits = _splits(vectors, box)
    is_bond = np.linalg.norm(vectors - splits, axis=1) < _PLAUSIBLE_BOND
    if len(left := needed[splits.any(axis=1) & is_bond]):
        raise SettingError(
            f"The bond of the atoms {left[0, 0]} and {left[0, 1]}, counted from 0, joins a "
            "molecule to its own periodic image. That needs bonded forces that use the box, and no "
            "constraint there: give a top, or a system, and constraints = 'None'."
        )
    return whole
