"""What may stand where a CV names an atom."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown


@checks.keywords
@dataclass(frozen=True)
class center:
    """The point Σ w·x/Σ w of a group. It stands wherever an atom does.

    In a periodic box the group is made whole first: along a molecule's bonds, and otherwise from
    each atom to the nearest image of the next.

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
            checks.set_fields(
                self, atoms=tuple(checks.count("An atom's index", i, 0) for i in listed)
            )
        if isinstance(self.weights, str):
            checks.set_fields(
                self, weights=checks.choice("weights", self.weights, ("mass", "equal"))
            )
            return
        weights = checks.array("weights", self.weights)
        if weights.ndim != 1 or (weights < 0).any() or not weights.any():
            raise SettingError(
                f"weights={shown(self.weights)} are no weights. Give 'mass', 'equal', or one "
                "number for each atom, with none negative and not all zero."
            )
        checks.set_fields(self, weights=tuple(weights.tolist()))


@dataclass(frozen=True, order=True)
class Centre:
    """A `center` in a given system: two or more atoms, whose weights sum to 1."""

    atoms: tuple[int, ...]
    weights: tuple[float, ...]


#: An atom's index, or a centre.
Point = int | Centre
#: A zero-based index or a `center`. Several indices or a selection are their centre of mass.
Atom = int | str | center | Sequence[int]
#: Zero-based indices and centres, or an mdtraj selection. None stands for all atoms.
Atoms = Sequence[int | center] | center | str | None


def has_centres(points: Iterable[Point]) -> bool:
    """Tell whether any of the points is a centre."""
    return any(isinstance(point, Centre) for point in points)


def atoms_of(point: Point) -> tuple[int, ...]:
    """Return the atoms that a point depends on."""
    return point.atoms if isinstance(point, Centre) else (point,)


def with_tables(value: Any) -> Any:
    """Return a CV's argument with each `center` as the table of a configuration."""
    if isinstance(value, center):
        return {"center": value.atoms, "weights": value.weights}
    return [with_tables(item) for item in value] if isinstance(value, list | tuple) else value


def with_centers(value: Any) -> Any:
    """Undo `with_tables`."""
    if isinstance(value, Mapping):
        table = checks.keys("A centre", value, ("center", "weights"))
        if "center" not in table:
            raise SettingError("A centre needs its atoms, as in { center = [0, 1, 2] }.")
        return center(table.pop("center"), **table)
    return [with_centers(item) for item in value] if isinstance(value, list) else value
