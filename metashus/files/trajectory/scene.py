"""What a viewer is shown: a topology, and each frame as atoms in nm with a box."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.cv.indexing import Indexer
from metashus.files.topology import topology_from_table
from metashus.record.samples import Samples

_MESH = 41
#: In nm. Only atoms of one molecule are ever this close.
_BOND = 0.2


def _loose_atoms(symbols: list[str], residue: str | None = None) -> Any:
    """Return a topology in which each atom is a residue."""
    return topology_from_table(
        {
            "chains": ["A"],
            "residues": [[residue or s.upper(), i + 1, 0] for i, s in enumerate(symbols)],
            "atoms": [[s, s, i] for i, s in enumerate(symbols)],
            "bonds": [],
        }
    )


class Scene:
    """Turns any of a run's `frames` into atoms.

    Particles and molecules keep their elements. A model's point is a pseudo-atom for each three
    coordinates.

    Attributes
    ----------
    topology
        That of the atoms that are shown.
    scale
        The nm per unit of the coordinates. For a model it is the power of ten that makes the
        region visited 1 to 10 nm wide.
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
        self._wrap, self._lifted = checks.flag("wrap", wrap), checks.flag("surface", surface)
        space = self._space
        if not space.size:
            raise SettingError("The frames hold no atoms, since frame_atoms named none.")
        self._sample = np.array(coordinates.points[:: max(len(frames) // 5000, 1)])
        if space.particles is None:
            self._extent = float(np.ptp(self._sample, axis=0).max()) or 1.0
            self.scale = 10.0 ** -math.floor(math.log10(self._extent))
            self.topology = _loose_atoms(["C"] * math.ceil(space.size / 3), "PNT")
        else:
            self.scale = space.particles.nanometres
            self.topology = space.topology or _loose_atoms(list(space.particles.elements))
        self._whole = self.topology
        self._shown = self._choose(atoms)
        if scale is not None:
            self.scale = checks.positive("scale", scale)
        if surface:
            if space.particles is not None or space.size > 2 or self._potential is None:
                raise SettingError(
                    "surface needs a model of one or two coordinates. If it is a Python function, "
                    "export from resume(folder, potential=...).run(0), which has it at hand."
                )
            energies = self._potential(self._sample)
            self._floor, self._ceiling = (
                energies.min(),
                max(energies.max(), energies.min() + frames.kT),
            )

    def _choose(self, atoms: Any) -> Any:
        """Cut the topology down to `atoms`, and return their places in a frame."""
        space = self._space
        if atoms is None and space.kept is None:
            return slice(None)
        if space.particles is None:
            raise SettingError("atoms needs particles, and this run has plain coordinates.")
        indexer = Indexer(space)
        chosen = sorted(indexer.plain_group(space.kept if atoms is None else atoms))
        self.topology = self._whole.subset(chosen)
        return indexer.places(chosen)

    def _pseudo_atoms(self, points: np.ndarray) -> np.ndarray:
        if self._lifted:
            assert self._potential is not None
            share = (self._potential(points) - self._floor) / (self._ceiling - self._floor)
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
        if not cells.any():
            return self.scale * xyz[:, self._shown], None
        if self._wrap:
            xyz = self._wrapped(xyz, cells)
        return self.scale * xyz[:, self._shown], self.scale * cells

    def atoms(self, frames: Samples) -> tuple[np.ndarray, np.ndarray | None]:
        """The same in a box that is upright, right-handed and periodic in all directions."""
        xyz, cells = self.as_simulated(frames)
        if cells is None:
            return xyz, None
        # A file holds only right-handed boxes. Turning c round gives one with the same images.
        left = np.linalg.det(cells) < 0
        cells[left, 2] *= -1
        if self._wrap:
            xyz[left] += cells[left, 2, None]
        return self._upright(xyz, self._completed(cells))

    @cached_property
    def _molecules(self) -> tuple[int, np.ndarray]:
        """The number of molecules, and the molecule of each atom."""
        from scipy import sparse

        count, kept = self._whole.n_atoms, np.array(self._space.kept or range(self._whole.n_atoms))
        bonds = np.array([[b[0].index, b[1].index] for b in self._whole.bonds], int).reshape(-1, 2)
        if self._space.topology is not None:
            bonds = np.vstack(
                [bonds, *(kept[pairs] for pairs in self._unlisted_bonds(bonds, kept))]
            )
        graph = sparse.coo_array((np.ones(len(bonds)), tuple(bonds.T)), (count, count))
        owners = sparse.csgraph.connected_components(graph, directed=False)[1][kept]
        molecules, owners = np.unique(owners, return_inverse=True)
        return len(molecules), owners

    def _unlisted_bonds(self, bonds: np.ndarray, kept: np.ndarray) -> list[np.ndarray]:
        """Tie atoms that a topology gives no bond, such as virtual sites, to their residues.

        Such an atom goes with those that it touches. One with no element also goes with the nearest
        that has a bond, however far. The pairs are places among the `kept` atoms.
        """
        from scipy.spatial import KDTree

        atoms = [self._whole.atom(index) for index in kept]
        bonded = np.isin(kept, bonds)
        # A fourth coordinate keeps the residues apart.
        residues = 1e4 * np.array([atom.residue.index for atom in atoms])
        points = np.column_stack([self._sample[0].reshape(-1, 3), residues])
        touching = KDTree(points).query_pairs(_BOND, output_type="ndarray")
        found = [touching[~bonded[touching].all(axis=1)]]
        sites = np.flatnonzero(~bonded & [not atom.element.number for atom in atoms])
        if len(sites) and bonded.any():
            nearest = np.flatnonzero(bonded)[KDTree(points[bonded]).query(points[sites])[1]]
            found.append(np.column_stack([sites, nearest])[residues[sites] == residues[nearest]])
        return found

    def _wrapped(self, xyz: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Move each molecule, whole, so that its centre is in the box."""
        molecules, owner = self._molecules
        centres = np.zeros((len(xyz), molecules, 3))
        np.add.at(
            centres.swapaxes(0, 1), owner, (xyz / np.bincount(owner)[owner, None]).swapaxes(0, 1)
        )
        return xyz - (np.floor(centres @ np.linalg.pinv(cells)) @ cells)[:, owner]

    def _completed(self, cells: np.ndarray) -> np.ndarray:
        """Give a direction that is not periodic a vector too long for images to matter."""
        cells = cells.copy()
        length = 2 * max(np.abs(cells[0]).max(), self.scale * np.ptp(self._sample[0]))
        for k in np.flatnonzero(~cells[0].any(axis=1)):
            cells[:, k] = length * np.linalg.svd(cells[0])[2][-1]
            cells[:, k] *= np.sign(np.linalg.det(cells[0])) or 1
        return cells

    @staticmethod
    def _upright(xyz: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn a box with its atoms so that a is along x and b in the xy plane, as files need."""
        if not np.triu(cells, 1).any() and (cells.diagonal(axis1=1, axis2=2) > 0).all():
            return xyz, cells
        turned = np.linalg.cholesky(cells @ cells.transpose(0, 2, 1))
        return xyz @ np.linalg.solve(cells, turned), turned

    def mesh(self) -> tuple[Any, np.ndarray]:
        """Return the energy surface as a net of bonded points: its topology and its positions."""
        low, high = self._sample.min(axis=0), self._sample.max(axis=0)
        lines = np.linspace(low, high, _MESH).T
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        xyz = self._pseudo_atoms(points.reshape(-1, len(lines)))[:, 0]
        kept = xyz[:, len(lines)] <= 0.55 * self._extent
        topology = _loose_atoms(["He"] * int(kept.sum()), "SRF")
        atoms = list(topology.atoms)
        numbers = np.where(kept, np.cumsum(kept) - 1, -1).reshape(points.shape[:-1])
        for along in (numbers, numbers.T)[: len(lines)]:
            for first, second in zip(along[:-1].ravel(), along[1:].ravel(), strict=True):
                if min(first, second) >= 0:
                    topology.add_bond(atoms[first], atoms[second])
        return topology, self.scale * xyz[kept]
