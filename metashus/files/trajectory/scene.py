"""Turns a run's frames into atoms in a periodic box, which is what trajectory formats need.

A run may hold a molecule, particles, or just the coordinates of a model potential. `Scene` gives
each of these a topology and positions in nm, and wraps whole molecules into the box. The writers in
`export` and `for_ase` use it.
"""

import math
from functools import cached_property
from typing import Any

import mdtraj
import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.cv.indexing import Indexer
from metashus.files.topology import unbonded_topology
from metashus.record.samples import Samples

#: The number of points along each coordinate in the mesh that shows an energy surface.
_MESH_POINTS = 41
#: Atoms that are closer than this, in nm, are taken to be in the same molecule.
_BOND_LENGTH = 0.2


class Scene:
    """Converts any part of a run's `frames` to atoms. The options are those of ``Run.export``.

    Particles and molecules keep their elements. For a model potential, each group of three
    coordinates becomes one pseudo-atom. With `surface`, the energy is added as a last coordinate.

    Attributes
    ----------
    topology
        The mdtraj topology of the atoms that are shown.
    indices, ase_atoms
        The indices of those atoms in the whole system, or None for all. `Coordinates.ase_atoms`.
    scale
        The length in nm of one unit of the coordinates. For a model potential, the default is the
        power of ten that makes the visited region 1 to 10 nm wide.
    """

    def __init__(
        self,
        frames: Samples,
        surface: bool = False,
        scale: Any = None,
        wrap: bool = True,
        atoms: Any = None,
    ):
        coordinates = frames.configurations
        self._space, self._potential = coordinates.space, coordinates.potential
        self._wrap, self._on_surface = checks.flag("wrap", wrap), checks.flag("surface", surface)
        space = self._space
        if not space.size:
            raise SettingError("The frames hold no atoms, since frame_atoms named none.")
        # A few thousand evenly spaced frames are enough to find the range of the coordinates.
        self._sample = np.array(coordinates.points[:: max(len(frames) // 5000, 1)])
        if space.particles is None:
            self._extent = float(np.ptp(self._sample, axis=0).max()) or 1.0
            self.scale = 10.0 ** -math.floor(math.log10(self._extent))
            self.topology = unbonded_topology(["C"] * math.ceil(space.size / 3), "PNT")
        else:
            self.scale = space.particles.nanometres
            self.topology = space.topology or unbonded_topology(list(space.particles.elements))
        self._full_topology, self.ase_atoms = self.topology, coordinates.ase_atoms
        self.indices: list[int] | None = None
        self._shown = self._select_atoms(atoms)
        if scale is not None:
            self.scale = checks.positive("scale", scale)
        if surface:
            if space.particles is not None or space.size > 2 or self._potential is None:
                raise SettingError(
                    "surface needs a model of one or two coordinates. If it is a Python function, "
                    "export from resume(folder, potential=...).run(0), which has it at hand."
                )
            energies = self._potential(self._sample)
            self._lowest_energy = energies.min()
            self._energy_range = max(energies.max(), energies.min() + frames.kT) - energies.min()

    def _select_atoms(self, atoms: Any) -> Any:
        """Reduce the topology to the selection `atoms`, and return their indices in a frame."""
        space = self._space
        if atoms is None and space.kept is None:
            return slice(None)
        if space.particles is None:
            raise SettingError("atoms needs particles, and this run has plain coordinates.")
        indexer = Indexer(space)
        chosen = sorted(indexer.plain_group(space.kept if atoms is None else atoms))
        self.topology = self._full_topology.subset(chosen)
        self.indices = chosen
        return indexer.places(chosen)

    def _pseudo_atoms(self, points: np.ndarray) -> np.ndarray:
        """Return a model's points, shape (n, coordinates), as positions of shape (n, atoms, 3)."""
        if self._on_surface:
            assert self._potential is not None
            share = (self._potential(points) - self._lowest_energy) / self._energy_range
            points = np.column_stack([points, 0.5 * self._extent * share])
        return np.pad(points, ((0, 0), (0, -points.shape[1] % 3))).reshape(len(points), -1, 3)

    def as_simulated(self, frames: Samples) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the positions, shape (frames, atoms, 3), and the box vectors or None, in nm."""
        space, points = self._space, frames.configurations.points
        if space.particles is None:
            return self.scale * self._pseudo_atoms(points), None
        xyz = points.reshape(len(frames), *space.shape)
        xyz = np.pad(xyz, ((0, 0), (0, 0), (0, 3 - xyz.shape[2])))
        cells = np.broadcast_to(space.particles.cell, (len(frames), 3, 3))
        if space.topology is not None:
            cells = frames.configurations.boxes
        if self._wrap and frames.configurations.drifts:
            xyz = xyz - xyz.mean(axis=1, keepdims=True)
        if not cells.any():
            return self.scale * xyz[:, self._shown], None
        if self._wrap:
            xyz = self._wrapped(xyz, cells)
        return self.scale * xyz[:, self._shown], self.scale * cells

    def atoms(self, frames: Samples) -> tuple[np.ndarray, np.ndarray | None]:
        """Like `as_simulated`, but with the kind of box that mdtraj's formats need.

        That box is right-handed, in the standard orientation, and periodic in all directions.
        """
        xyz, cells = self.as_simulated(frames)
        if cells is None:
            return xyz, None
        # These formats need a right-handed box. Reversing the vector c keeps the same lattice.
        flipped = np.linalg.det(cells) < 0
        cells[flipped, 2] *= -1
        if self._wrap:
            xyz[flipped] += cells[flipped, 2, None]
        return self._in_standard_orientation(xyz, self._with_three_vectors(cells))

    @cached_property
    def _molecules(self) -> tuple[int, np.ndarray]:
        """The number of molecules, and the index of the molecule of each atom in a frame."""
        from scipy import sparse

        topology = self._full_topology
        count, kept = topology.n_atoms, np.array(self._space.kept or range(topology.n_atoms))
        bonds = np.array([[b[0].index, b[1].index] for b in topology.bonds], int).reshape(-1, 2)
        if self._space.topology is not None:
            bonds = np.vstack([bonds, kept[self._unlisted_bonds(bonds, kept)]])
        graph = sparse.coo_array((np.ones(len(bonds)), tuple(bonds.T)), (count, count))
        labels = sparse.csgraph.connected_components(graph, directed=False)[1][kept]
        molecules, labels = np.unique(labels, return_inverse=True)
        return len(molecules), labels

    def _unlisted_bonds(self, bonds: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Return extra bonds for atoms that have none in the topology, such as virtual sites.

        Such an atom is bonded to the atoms of its residue within `_BOND_LENGTH`. If it has no
        element, it is also bonded to its residue's nearest bonded atom, at any distance. The result
        has the shape (bonds, 2), and holds indices into `kept`.
        """
        from scipy.spatial import KDTree

        atoms = [self._full_topology.atom(index) for index in kept]
        bonded = np.isin(kept, bonds)
        # A large fourth coordinate keeps atoms of different residues from being neighbours.
        residues = 1e4 * np.array([atom.residue.index for atom in atoms])
        points = np.column_stack([self._sample[0].reshape(-1, 3), residues])
        touching = KDTree(points).query_pairs(_BOND_LENGTH, output_type="ndarray")
        found = [touching[~bonded[touching].all(axis=1)]]
        sites = np.flatnonzero(~bonded & [not atom.element.number for atom in atoms])
        if len(sites) and bonded.any():
            nearest = np.flatnonzero(bonded)[KDTree(points[bonded]).query(points[sites])[1]]
            found.append(np.column_stack([sites, nearest])[residues[sites] == residues[nearest]])
        return np.vstack(found)

    def _wrapped(self, xyz: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Translate each molecule by box vectors, so that its centre is in the box."""
        molecules, molecule_of = self._molecules
        centres = np.zeros((len(xyz), molecules, 3))
        contributions = xyz / np.bincount(molecule_of)[molecule_of, None]
        np.add.at(centres.swapaxes(0, 1), molecule_of, contributions.swapaxes(0, 1))
        return xyz - (np.floor(centres @ np.linalg.pinv(cells)) @ cells)[:, molecule_of]

    def _with_three_vectors(self, cells: np.ndarray) -> np.ndarray:
        """Add a box vector for each non-periodic direction, so long that images do not matter."""
        cells = cells.copy()
        length = 2 * max(np.abs(cells[0]).max(), self.scale * np.ptp(self._sample[0]))
        for k in np.flatnonzero(~cells[0].any(axis=1)):
            cells[:, k] = length * np.linalg.svd(cells[0])[2][-1]
            cells[:, k] *= np.sign(np.linalg.det(cells[0])) or 1
        return cells

    @staticmethod
    def _in_standard_orientation(
        xyz: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rotate the box and the atoms so that vector a is along x, and b is in the xy plane."""
        if not np.triu(cells, 1).any() and (cells.diagonal(axis1=1, axis2=2) > 0).all():
            return xyz, cells
        rotated = np.linalg.cholesky(cells @ cells.transpose(0, 2, 1))
        return xyz @ np.linalg.solve(cells, rotated), rotated

    def mesh(self) -> mdtraj.Trajectory:
        """Return the potential energy surface as a mesh of bonded pseudo-atoms, in one frame."""
        low, high = self._sample.min(axis=0), self._sample.max(axis=0)
        lines = np.linspace(low, high, _MESH_POINTS).T
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        xyz = self._pseudo_atoms(points.reshape(-1, len(lines)))[:, 0]
        # The highest sampled energy is drawn at 0.5 of the extent. The mesh ends a little above it.
        kept = xyz[:, len(lines)] <= 0.55 * self._extent
        topology = unbonded_topology(["He"] * int(kept.sum()), "SRF")
        atoms = list(topology.atoms)
        numbers = np.where(kept, np.cumsum(kept) - 1, -1).reshape(points.shape[:-1])
        for along in (numbers, numbers.T)[: len(lines)]:
            for first, second in zip(along[:-1].ravel(), along[1:].ravel(), strict=True):
                if min(first, second) >= 0:
                    topology.add_bond(atoms[first], atoms[second])
        return mdtraj.Trajectory(self.scale * xyz[kept], topology)
