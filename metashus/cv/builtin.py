"""What the built-in CVs share: how they name their particles."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.fields.field import Field, Routine
from metashus.fields.space import Space

#: A zero-based index, or an mdtraj selection of one atom.
Atom = int | str
#: Zero-based indices, or an mdtraj selection. None stands for all.
Atoms = Sequence[int] | str | None


class Builtin(ABC):
    """A function of particles' positions, as a frozen dataclass of its arguments."""

    #: ``"length"``, ``"angle"`` or None.
    measures: ClassVar[str | None] = None
    #: Whether it is an angle that runs round the circle.
    wraps: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """Its default name."""
        return type(self).__name__

    def arguments(self) -> dict[str, Any]:
        """Return the keywords that make it again."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]

    @abstractmethod
    def field(self, space: Space) -> Field:
        """Return it as a function of the coordinates of `space`."""


class Geometric(Builtin):
    """A built-in that is one compiled routine."""

    @abstractmethod
    def routine(self, system: "Indexer") -> tuple[Callable[..., Any], list[float]]:
        """Return its compiled function, and that function's numbers."""

    def field(self, space: Space) -> Field:
        if space.particles is None:
            raise SettingError(
                f"ms.cv.{self.label} needs particles, but the potential has the plain coordinates "
                f"{shown(space.names)}. Give the Potential particles=, or use a formula."
            )
        return Routine(space, *self.routine(Indexer(len(space.particles.elements), space.topology)))


class Indexer:
    """Turns what a CV says of its particles into checked indices of a system."""

    def __init__(self, count: int, topology: Any = None) -> None:
        self.count, self._topology = count, topology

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

    def group(self, atoms: Atoms, least: int = 1) -> list[int]:
        """Return the indices of a group of distinct particles."""
        if isinstance(atoms, str):
            topology = self._molecule(f"The selection {shown(atoms)}")
            try:
                found = topology.select(atoms).tolist()
            except Exception:  # mdtraj's parser fails in many ways.
                raise SettingError(
                    f"{shown(atoms)} is not an mdtraj selection, such as 'resid 1 and name CA'."
                ) from None
        else:
            given = range(self.count) if atoms is None else np.ravel(np.array(atoms, dtype=object))
            found = [checks.count("An atom's index", index, least=0) for index in given]
        if len(found) < least or len(set(found)) < len(found):
            raise SettingError(f"{shown(atoms)} must name at least {least} atom(s), each once.")
        if max(found) >= self.count:
            raise SettingError(
                f"There is no atom {max(found)}: the system has {self.count}, counted from 0."
            )
        return found

    def each(self, *atoms: Atom) -> list[int]:
        """Return the indices of single, distinct particles."""
        groups = [self.group(atom if isinstance(atom, str) else [atom]) for atom in atoms]
        for atom, group in zip(atoms, groups, strict=True):
            if len(group) != 1:
                raise SettingError(f"{shown(atom)} names {len(group)} atoms. It must name one.")
        return self.group([index for (index,) in groups], least=len(atoms))
