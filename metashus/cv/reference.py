"""Matches the rows of reference structures to the atoms of a system, for the RMSD and the paths."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.cv.builtin import Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atoms, Centre, Point, atoms_of


class Reference(NamedTuple):
    """The `points` of a system, and their positions in `structures`, shape (structures, points, 3).

    Each kind of weights has the mean 1. Each structure has its centre, by `fit_weights`, at 0.
    """

    points: list[Any]
    structures: np.ndarray
    fit_weights: np.ndarray
    weights: np.ndarray

    def numbers(self, system: Indexer) -> list[float]:
        """Return the description of the group that the compiled functions in `shape` read."""
        differ = not np.array_equal(self.fit_weights, self.weights)
        return [
            len(self.points),
            differ,
            *system.places(self.points),
            *self.fit_weights,
            *self.weights,
        ]


@dataclass(frozen=True, kw_only=True)
class Fitted(Geometric):
    """The base class of the CVs that fit reference structures onto some atoms.

    Parameters
    ----------
    fit_weights, weights
        The weight of each row of a structure in the fit, and in the mean of the squared distances
        after the fit. Both are equal for all rows by default.
    pdb_atoms
        Each row's serial number, from 1, and atom name, if the rows are from a PDB file.
    """

    fit_weights: Any = None
    weights: Any = None
    pdb_atoms: Any = None

    def _check_columns(self, rows: int) -> None:
        """Check the arguments above, for structures with this many `rows`."""
        for name in ("fit_weights", "weights"):
            if (given := getattr(self, name)) is not None:
                weights = checks.array(name, given)
                if weights.shape not in ((), (rows,)) or weights.min() < 0 or not weights.any():
                    raise SettingError(
                        f"{name}={shown(given)} needs a weight of 0 or more for each of the {rows} "
                        "rows of a structure, and not all may be 0."
                    )
                checks.set_fields(self, **{name: tuple(np.broadcast_to(weights, rows).tolist())})
        if self.pdb_atoms is not None:
            if np.shape(self.pdb_atoms) != (rows, 2):
                raise SettingError("pdb_atoms needs a serial number and a name for each row.")
            listed = ((checks.count("pdb_atoms", n), str(name)) for n, name in self.pdb_atoms)
            checks.set_fields(self, pdb_atoms=tuple(listed))

    def _match(self, name: str, rows: int, atoms: Atoms, system: Indexer) -> tuple[list[Any], Any]:
        """Return the points, and the row of each atom. That is None if each point has one row."""
        by_serial = {serial - 1: row for row, (serial, _) in enumerate(self.pdb_atoms or ())}
        if atoms is None and by_serial and rows != system.count:
            atoms = list(by_serial)
        points = system.group(atoms, least=3)
        needed = {atom for point in points for atom in atoms_of(point)}
        # A file of all atoms, or of a molecule on its own, need not be numbered like the system.
        is_in_order = rows in (len(points), system.count) and needed != by_serial.keys()
        if by_serial and not is_in_order:
            if missing := needed - by_serial.keys():
                raise SettingError(
                    f"{name} has no atom with the serial number {min(missing) + 1}. Its serial "
                    "numbers must be the places of the atoms in the system, counted from 1."
                )
            if rows != system.count:
                system.check_names({k: self.pdb_atoms[by_serial[k]][1] for k in needed}, name)
            return points, by_serial
        if rows not in (len(points), system.count):
            raise SettingError(f"{name} has {rows} rows, for {len(points)} atoms.")
        return points, None if rows == len(points) else range(rows)

    def _reference(self, name: str, structures: Any, atoms: Atoms, system: Indexer) -> Reference:
        """Return the `structures`, for `atoms`. `name` is how messages refer to a structure."""
        structures = np.array(structures)
        points, row_of = self._match(name, structures.shape[1], atoms, system)

        def of_points(values: np.ndarray) -> np.ndarray:
            if row_of is None:
                return values
            return np.array([_value_of(point, values, row_of) for point in points])

        fit, deviation = (
            np.ones(len(points)) if given is None else of_points(np.array(given))
            for given in (self.fit_weights, self.weights)
        )
        is_used = fit + deviation > 0
        fit, deviation = _with_mean_one(fit[is_used]), _with_mean_one(deviation[is_used])
        centred = []
        for rows in (of_points(each)[is_used] for each in structures):
            rows = rows - (fit[:, None] * rows).mean(axis=0)
            centred.append(np.pad(rows, ((0, 0), (0, 3 - rows.shape[1]))))
            extents = np.linalg.svd(np.sqrt(fit[:, None]) * centred[-1], compute_uv=False)
            # The rotation about the long axis of so thin a structure is not defined. 1e-4 is
            # empirical.
            if len(extents) < 2 or extents[1] <= 1e-4 * extents[0]:
                raise SettingError(
                    f"{name} lies on a line, so the best fit is not unique. Use distances."
                )
        return Reference(
            list(itertools.compress(points, is_used)), np.array(centred), fit, deviation
        )


def _with_mean_one(weights: np.ndarray) -> np.ndarray:
    if not weights.any():
        raise SettingError(
            "The chosen atoms all have the weight 0. Choose others, or give weights."
        )
    return weights / weights.mean() if np.ptp(weights) else np.ones(len(weights))


def _value_of(point: Point, values: np.ndarray, row_of: Any) -> np.ndarray:
    """Return the row of `values` that belongs to an atom, or their mean for a centre."""
    if isinstance(point, Centre):
        return point.weights @ values[[row_of[atom] for atom in point.atoms]]
    return values[row_of[point]]
