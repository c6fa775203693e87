"""Describes the molecular system for which the forces of the CVs are built.

The right OpenMM force for a CV depends on the box, on the molecules, and on whether there is a
barostat. The engine makes one `Target` and passes it to `metashus.openmm.variables` for each CV.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from metashus.cv.indexing import Indexer
from metashus.cv.points import Centre, Point, atoms_of
from metashus.fields.space import Space

#: A barostat treats molecules that a force bonds together as one molecule. At most one molecule in
#: this many may be joined. That shifts the volume of an ideal gas by 0.5%, and a liquid's far less.
MOLECULES_PER_JOIN = 200


@dataclass(eq=False)
class Target:
    """A system's particles and starting positions, and what its CVs' forces need so far.

    Attributes
    ----------
    space
        The particles, their topology and the box.
    start
        The starting positions in nm, shape (atoms, 3).
    molecules
        The number of molecules if the system has a barostat, and otherwise 0.
    tied
        The groups of atoms that must stay together in one periodic image. It grows as forces are
        built.
    """

    space: Space
    start: np.ndarray
    molecules: int = 0
    tied: list[list[int]] = field(default_factory=list)
    _joined: set[int] = field(default_factory=set)

    @property
    def box(self) -> np.ndarray:
        """The box vectors at the start, as rows in nm, or zeros if the system is not periodic."""
        assert self.space.particles is not None
        return self.space.particles.cell

    @property
    def reach(self) -> float:
        """The cut-off of sums over pairs, in nm, or 0 if the system is not periodic.

        OpenMM needs a cut-off below half the box. The factor 0.4 leaves room for the box to shrink.
        """
        return 0.4 * float(self.box.diagonal().min())

    @cached_property
    def atoms(self) -> Indexer:
        """The `Indexer` that turns atom selections into indices."""
        return Indexer(self.space)

    def _is_whole(self, centre: Centre) -> bool:
        """Tell whether a centre's atoms are in one molecule that the box does not split."""
        if not self.atoms.molecule(centre.atoms[0]).keys() >= set(centre.atoms):
            return False
        parents, children = np.array([link[:2] for link in self.atoms.tree(centre).links]).T
        fractional = (self.start[children] - self.start[parents]) @ np.linalg.inv(self.box)
        return bool(np.abs(fractional).max() < 0.5)

    def allows_centroids(self, bonds: Sequence[Sequence[Point]]) -> bool:
        """Tell whether OpenMM's ``CustomCentroidBondForce`` is correct for these bonds.

        That force uses no periodic images within a group, so each group must be whole. It also
        joins the molecules of each bond, which a barostat tolerates only for a few molecules. If
        the answer is yes, those molecules are recorded as joined.
        """
        if not self.reach:
            return True
        points = set(itertools.chain(*bonds))
        if not all(self._is_whole(point) for point in points if isinstance(point, Centre)):
            return False
        if self.molecules:
            molecules = {min(self.atoms.molecule(atoms_of(point)[0])) for point in points}
            if len(molecules) > 1:
                if (len(self._joined | molecules) - 1) * MOLECULES_PER_JOIN > self.molecules:
                    return False
                self._joined |= molecules
        return True
