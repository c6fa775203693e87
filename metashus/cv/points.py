"""The ways to specify a point in a built-in CV: an atom, or the weighted centre of several atoms.

`center` is the public class, which stores what the user gave. `Indexer` resolves it for a
particular system into a `Centre`, which holds atom indices and normalised weights. The last two
functions convert a `center` to and from its form in a configuration file or a stored run.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown


@checks.keywords
@dataclass(frozen=True)
class center:
    """The weighted centre Σ w·x/Σ w of a group of atoms. It can be used in place of any atom.

    In a periodic box the group is made whole first. Within a molecule this follows the bonds.
    Otherwise, each atom is taken at the image that is nearest to the previous atom.

    Parameters
    ----------
    atoms
        Zero-based indices, or an mdtraj selection.
    weights
        ``"mass"``, ``"equal"``, or one number for each atom.
    """

    atoms: Any
    weights: Any = "mass"

    def __post_init__(self) -> None:
        if not isinstance(self.atoms, str):
            listed = np.ravel(np.array(self.atoms, dtype=object))
            indices = tuple(checks.count("An atom's index", i, least=0) for i in listed)
            checks.set_fields(self, atoms=indices)
        if isinstance(self.weights, str):
            weighting = checks.choice("weights", self.weights, ("mass", "equal"))
            checks.set_fields(self, weights=weighting)
            return
        weights = checks.array("weights", self.weights)
        if weights.ndim != 1 or (weights < 0).any() or not weights.any():
            raise SettingError(
                f"weights={shown(self.weights)} is not valid. Give 'mass', 'equal', or one "
                "number for each atom, with none negative and not all zero."
            )
        checks.set_fields(self, weights=tuple(weights.tolist()))


@dataclass(frozen=True, order=True)
class Centre:
    """A `center` resolved for a system: two or more atom indices, with weights that sum to 1."""

    atoms: tuple[int, ...]
    weights: tuple[float, ...]


#: A point of a particular system: an atom's index, or a centre.
Point = int | Centre
#: What a user may give for one point: a zero-based index or a `center`. Several indices, or a
#: selection, mean the centre of mass of those atoms.
Atom = int | str | center | Sequence[int]
#: What a user may give for a group: zero-based indices and centres, or an mdtraj selection. None
#: means all atoms.
Atoms = Sequence[int | center] | center | str | None


def has_centres(points: Iterable[Point]) -> bool:
    """Tell whether any of the points is a centre."""
    return any(isinstance(point, Centre) for point in points)


def atoms_of(point: Point) -> tuple[int, ...]:
    """Return the atoms that a point depends on."""
    return point.atoms if isinstance(point, Centre) else (point,)


def centers_to_tables(value: Any) -> Any:
    """Return a CV's argument with each `center` replaced by a dict, for TOML or JSON."""
    if isinstance(value, center):
        return {"center": value.atoms, "weights": value.weights}
    return [centers_to_tables(item) for item in value] if isinstance(value, list | tuple) else value


def tables_to_centers(value: Any) -> Any:
    """Return a CV's argument with each dict replaced by a `center`.

    This undoes `centers_to_tables`.
    """
    if isinstance(value, Mapping):
        table = checks.keys("A centre", value, ("center", "weights"))
        if "center" not in table:
            raise SettingError("A centre needs its atoms, as in { center = [0, 1, 2] }.")
        return center(table.pop("center"), **table)
    return [tables_to_centers(item) for item in value] if isinstance(value, list) else value
