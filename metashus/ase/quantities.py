"""Computes CVs, restrained quantities and monitors for an ``ase.Atoms``, in kJ/mol and nm.

Each has a value, a gradient, and a derivative with respect to a strain ε of the atoms and their
cell. The last gives the stress: σ = (1/V)·∂E/∂ε.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from ase.calculators.calculator import PropertyNotImplementedError
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_strain

from metashus.base.ase_atoms import box_of
from metashus.base.units import ANGSTROM, ELECTRONVOLT
from metashus.cv.builtin import Builtin
from metashus.cv.potential_energy import energy
from metashus.cv.quantity import Quantity
from metashus.fields.field import Evaluator
from metashus.fields.space import Particles, Space
from metashus.files.topology import unbonded_topology

#: The strain of a central difference. Its error and that of rounding are both near 1e-10.
_STRAIN = 2e-6
#: The maps x → x·(1 ± ε) for each of Voigt's six strains, first with + and then with −.
_MAPS = voigt_6_to_full_3x3_strain(_STRAIN * np.vstack([np.eye(6), -np.eye(6)]))


def space_of(atoms: Any) -> Space:
    """Return the coordinates of `atoms`. With a topology, each frame holds its own box."""
    symbols, box = atoms.get_chemical_symbols(), box_of(atoms) if atoms.pbc.any() else None
    particles = Particles(symbols, 3, atoms.get_masses(), box)
    return Space.of_particles(particles, unbonded_topology(symbols))


def _with_skewed_box(space: Space) -> Space:
    """Return a space whose compiled code suits any cell, since a barostat may shear it."""
    assert space.particles is not None
    cell = space.particles.cell
    if len(periodic := np.flatnonzero(cell.any(axis=1))) < 2:
        return space
    cell[periodic[1]] += 0.123 * cell[periodic[0]]  # Any shear that no lattice undoes will do.
    return replace(space, particles=replace(space.particles, box=cell))


class OfPositions:
    """A formula, a Python function or a built-in CV. `gradient` says whether it gives a force."""

    def __init__(self, quantity: Quantity, space: Space, atoms: Any, gradient: bool) -> None:
        field = quantity.field(_with_skewed_box(space), {})
        field.prepare(quantity.role, ANGSTROM * atoms.positions.ravel(), gradient)
        self._evaluator = Evaluator(field, gradient)
        is_builtin = isinstance(quantity.definition, Builtin)
        self._reads_box = is_builtin and atoms.pbc.any()
        self._period = 2 * np.pi if is_builtin and quantity.definition.wraps else quantity.period

    def value(self, atoms: Any) -> float:
        """Return the value. The other methods then refer to these positions."""
        self._point = ANGSTROM * atoms.positions
        self._evaluator.set_box(box_of(atoms))
        values, gradients = self._evaluator(self._point.reshape(1, -1))
        self._gradient = gradients.reshape(-1, 3)
        vars(self).pop("_strain_slopes", None)
        return values[0]

    def gradient(self, atoms: Any) -> np.ndarray:
        """Return the gradient, shape (atoms, 3)."""
        return self._gradient

    def strain_slopes(self, atoms: Any) -> np.ndarray:
        """Return the derivatives by Voigt's six strains."""
        return self._strain_slopes

    @cached_property
    def _strain_slopes(self) -> np.ndarray:
        if not self._reads_box:
            return full_3x3_to_voigt_6_stress(self._point.T @ self._gradient)
        # Nearest images depend on the cell too, which the gradient does not show.
        above, below = self._evaluator.in_deformed_boxes(self._point, _MAPS).reshape(2, 6)
        change = above - below
        if self._period:
            change -= self._period * np.round(change / self._period)
        return change / (2 * _STRAIN)


class PotentialEnergy:
    """The energy of the user's `calculator`, with the methods of `OfPositions`."""

    def __init__(self, calculator: Any) -> None:
        self._calculator = calculator

    def value(self, atoms: Any) -> float:
        self._calculator.get_forces(atoms)  # In the other order, the calculator might run twice.
        try:
            in_eV = self._calculator.get_potential_energy(atoms, force_consistent=True)
        except (PropertyNotImplementedError, TypeError):  # TypeError: it lacks the keyword.
            in_eV = self._calculator.get_potential_energy(atoms)
        return in_eV * ELECTRONVOLT

    def gradient(self, atoms: Any) -> np.ndarray:
        return self._calculator.get_forces(atoms) * (-ELECTRONVOLT / ANGSTROM)

    def strain_slopes(self, atoms: Any) -> np.ndarray:
        return voigt_stress(self._calculator, atoms) * atoms.get_volume() * ELECTRONVOLT


def voigt_stress(calculator: Any, atoms: Any) -> np.ndarray:
    """Return a calculator's stress as six numbers, even if it gives a matrix."""
    stress = np.asarray(calculator.get_stress(atoms))
    return full_3x3_to_voigt_6_stress(stress) if stress.ndim == 2 else stress


def for_atoms(
    quantity: Quantity, space: Space, atoms: Any, calculator: Any, gradient: bool
) -> OfPositions | PotentialEnergy:
    """Return the object that computes a quantity, after checking it at the present positions."""
    if isinstance(quantity.definition, energy):
        return PotentialEnergy(calculator)
    return OfPositions(quantity, space, atoms, gradient)
