"""The potential `ASE`, which takes energies and forces from any calculator of the ASE package.

With it, the built-in engine can run on DFT codes and machine-learned potentials. ASE works in eV
and Å, and metashus in kJ/mol and nm, so this file converts between them.
"""

from typing import Any

import numpy as np

from metashus.base.ase_atoms import box_of, encode_atoms
from metashus.base.errors import SettingError, require, shown, warn
from metashus.base.units import ANGSTROM, ELECTRONVOLT
from metashus.fields.field import Field
from metashus.fields.function import FunctionField
from metashus.fields.space import Particles, Space
from metashus.potentials.calculator_folders import CalculatorFolders
from metashus.potentials.constraints import free_projectors
from metashus.potentials.potential import Potential

#: The step, in Å, of the finite difference that compares an energy with the forces. It is
#: empirical, and balances the calculator's numerical noise against the error of the difference.
_TEST_DISPLACEMENT = 2e-3


class ASE(Potential):
    """The energy of an ``ase.Atoms``, computed by its own calculator or by `calculator`.

    All inputs and results of metashus are in kJ/mol, nm, ps and daltons, so the bounds of CVs are
    in nm. `start` holds the atoms' positions in nm. The object `atoms` is not changed. Every
    integrator obeys its constraints ``FixAtoms``, ``FixedPlane``, ``FixedLine``, ``FixCartesian``
    and ``FixScaled``.

    The energy must be consistent with the forces, so ASE's ``free_energy`` is used if the
    calculator provides it. With electronic smearing it differs from ``energy``.

    On an executor, each copy of a calculator that writes files gets a new folder inside its
    ``directory``.
    """

    _molecular = True

    def __init__(self, atoms: Any, calculator: Any = None) -> None:
        if not isinstance(atoms, require("ase", "ase").Atoms):
            raise SettingError(f"atoms={shown(atoms)} is not an ase.Atoms.")
        self._freedom = free_projectors(atoms)
        self._ase_atoms = encode_atoms(atoms)
        self._atoms = atoms.copy()
        self._atoms.set_constraint()
        self._atoms.calc = atoms.calc if calculator is None else calculator
        if self._atoms.calc is None:
            raise SettingError("atoms has no calculator. Set atoms.calc, or pass calculator=.")
        box = box_of(atoms) if atoms.pbc.any() else None
        particles = Particles(atoms.get_chemical_symbols(), 3, atoms.get_masses(), box)
        super().__init__(self._energy, gradient=self._gradient, particles=particles)
        self.start = atoms.positions * ANGSTROM
        self._folders = CalculatorFolders()
        self._force_consistent: bool | None = None

    def _atoms_at(self, x: np.ndarray) -> Any:
        """Move our copy of the atoms to the flat coordinates `x`, in nm, and return it."""
        positions = x.reshape(-1, 3) / ANGSTROM
        self._folders.before_calculation(
            self._atoms.calc, (positions != self._atoms.positions).any()
        )
        self._atoms.positions = positions
        if self._force_consistent is None:
            self._force_consistent = _forces_follow_free_energy(self._atoms)
        return self._atoms

    def _energy(self, x: np.ndarray) -> float:
        atoms = self._atoms_at(x)
        return atoms.get_potential_energy(force_consistent=self._force_consistent) * ELECTRONVOLT

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self._atoms_at(x).get_forces().ravel() * (-ELECTRONVOLT / ANGSTROM)

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return U and ∇U. The forces come first, because that calculation also caches the energy.

        In the other order, the calculator would run twice.
        """
        gradient = self._gradient(x)
        return self._energy(x), gradient

    def _field(self, space: Space) -> Field:
        return FunctionField(self._energy, self._evaluate, space, {}, trusted=True, paired=True)

    def _check_start(self, start: np.ndarray) -> None:
        assert self.start is not None
        if self.start.any() and np.allclose(start[0] * ANGSTROM, self.start.ravel()):
            raise SettingError("start is in Å, but lengths are in nm here. Leave start out.")


def _forces_follow_free_energy(atoms: Any) -> bool:
    """Tell whether the forces are the gradient of ``free_energy`` rather than of ``energy``.

    This is normally true, and ASE's optimisers assume it. It is false for a calculator that wraps
    another and adds its own term only to ``energy`` and the forces. So if the two energies differ,
    both are compared with the forces by a central difference in a random direction.
    """

    def energies() -> np.ndarray:
        return np.array([atoms.get_potential_energy(force_consistent=f) for f in (True, False)])

    try:
        free, plain = energies()
    except (NotImplementedError, TypeError):  # TypeError: the calculator lacks the keyword.
        return False
    if free == plain or "forces" not in getattr(atoms.calc, "implemented_properties", ()):
        return True
    centre = atoms.get_positions()
    shift = np.random.default_rng(0).normal(size=centre.shape)
    shift *= _TEST_DISPLACEMENT / np.linalg.norm(shift)
    expected = -2 * np.sum(atoms.get_forces() * shift)
    atoms.positions = centre + shift
    above = energies()
    atoms.positions = centre - shift
    free_error, plain_error = np.abs(above - energies() - expected)
    atoms.positions = centre
    # The margins are empirical. They are wide, so that numerical noise does not change the choice.
    if free_error > 100 * plain_error + 1e-4 * abs(expected):
        warn(
            "The calculator's forces are the gradient of its 'energy', and not of its "
            "'free_energy'. So 'energy' is used."
        )
        return False
    return True
