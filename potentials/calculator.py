"""Any ASE calculator as a potential."""

from typing import Any

import numpy as np

from metashus.base.errors import SettingError, require, shown
from metashus.base.units import ANGSTROM, ELECTRONVOLT
from metashus.fields.field import Field
from metashus.fields.function import FunctionField
from metashus.fields.space import Particles, Space
from metashus.potentials.potential import Potential


class ASE(Potential):
    """The energy of an ``ase.Atoms``, by its own calculator or by `calculator`.

    Everything on our side is in kJ/mol, nm, ps and daltons, so CVs' bounds are in nm. `start`
    holds the atoms' positions in nm. `atoms` itself is not moved.
    """

    _molecular = True

    def __init__(self, atoms: Any, calculator: Any = None) -> None:
        if not isinstance(atoms, require("ase", "ase").Atoms):
            raise SettingError(f"atoms={shown(atoms)} is not an ase.Atoms.")
        if atoms.constraints:
            raise SettingError(
                "atoms has constraints, which our kernels would ignore. Remove them."
            )
        self._atoms = atoms.copy()
        self._atoms.calc = atoms.calc if calculator is None else calculator
        if self._atoms.calc is None:
            raise SettingError("atoms has no calculator. Set atoms.calc, or pass calculator=.")
        box = atoms.cell.array * atoms.pbc[:, None] * ANGSTROM if atoms.pbc.any() else None
        particles = Particles(atoms.get_chemical_symbols(), 3, atoms.get_masses(), box)
        super().__init__(self._energy, gradient=self._gradient, particles=particles)
        self.start = atoms.positions * ANGSTROM

    def _at(self, x: np.ndarray) -> Any:
        self._atoms.positions = x.reshape(-1, 3) / ANGSTROM
        return self._atoms

    def _energy(self, x: np.ndarray) -> float:
        return self._at(x).get_potential_energy() * ELECTRONVOLT

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self._at(x).get_forces().ravel() * (-ELECTRONVOLT / ANGSTROM)

    def _field(self, space: Space) -> Field:
        return FunctionField(self._energy, self._gradient, space, {}, trusted=True)

    def _check_start(self, start: np.ndarray) -> None:
        assert self.start is not None
        if self.start.any() and np.allclose(start[0] * ANGSTROM, self.start.ravel()):
            raise SettingError("start is in Å, but lengths are in nm here. Leave start out.")
