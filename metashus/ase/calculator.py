"""`BiasedCalculator`, which adds the bias, the walls and the restraints to a user's calculator."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from metashus.ase.quantities import for_atoms, voigt_stress
from metashus.base.units import ANGSTROM, ELECTRONVOLT
from metashus.cv.restraint import well_of
from metashus.cv.variable import quantity_of
from metashus.drivers.engine import CommonArguments
from metashus.drivers.start_warnings import warn_of_start, warn_of_strain
from metashus.drivers.user_bias import Bias
from metashus.fields.restrained import well_adder
from metashus.fields.space import Space

#: The key of ``atoms.info`` that holds the step. ASE's trajectory files store it with each frame.
STEP_KEY = "metashus_step"


@contextlib.contextmanager
def without_step(atoms: Any) -> Iterator[None]:
    """Hide the step, since some calculators compute everything again if ``info`` has changed."""
    step = atoms.info.pop(STEP_KEY, None)
    try:
        yield
    finally:
        if step is not None:
            atoms.info[STEP_KEY] = step


class BiasedCalculator:
    """An ASE calculator for the biased energy, forces and stress of some `atoms`.

    Only the CVs are kept from one call to the next, and only while the atoms and the cell stay
    where they are. So no result is from before a deposit. All other attributes are those of the
    user's calculator, and so trajectory files get its own energies and forces.

    Attributes
    ----------
    unbiased
        The user's calculator.
    bias
        The `Bias`. The owner sets it before the first calculation.
    """

    bias: Bias

    def __init__(self, unbiased: Any, atoms: Any, common: CommonArguments, space: Space) -> None:
        self.unbiased, self._atoms, self._cvs = unbiased, atoms, common.cvs
        pulled = [*map(quantity_of, common.cvs), *common.restrained]
        self._pulled = [for_atoms(each, space, atoms, unbiased, True) for each in pulled]
        monitors = common.monitors.values()
        self._monitors = [for_atoms(each, space, atoms, unbiased, False) for each in monitors]
        self._wells = [well_of(restraint) for restraint in common.restraints]
        self._add_restraints = well_adder(self._wells) if self._wells else None
        self._geometry, self._values = b"", np.empty(0)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "unbiased":
            raise AttributeError(name)
        return getattr(self.unbiased, name)

    def _values_at(self, atoms: Any) -> np.ndarray:
        """Return the CVs, and then the restrained quantities."""
        geometry = atoms.positions.tobytes() + atoms.cell.array.tobytes() + atoms.pbc.tobytes()
        if geometry != self._geometry:
            self._geometry = b""  # An error below must not leave the old values valid.
            self._values = np.array([each.value(atoms) for each in self._pulled])
            self._geometry = geometry
        return self._values

    def warn_of_start(self, kT: float) -> None:
        """Warn if a CV or a restraint begins far from its range, as after a wrong unit."""
        values, restrained = np.split(self._values_at(self._atoms), [len(self._cvs)])
        warn_of_start(self._cvs, values)
        warn_of_strain(self._wells, restrained.tolist(), kT)

    def cv_values(self) -> np.ndarray:
        """Return the CVs of the atoms."""
        with without_step(self._atoms):
            return self._values_at(self._atoms)[: len(self._cvs)]

    def monitor_values(self) -> list[float]:
        """Return the monitors of the atoms."""
        with without_step(self._atoms):
            return [each.value(self._atoms) for each in self._monitors]

    def _added(self, atoms: Any) -> tuple[float, list[tuple[float, Any]]]:
        """Return the energy that is added, in eV, and its slope along each quantity that has one.

        Where the slope is zero, the quantity's gradient need not exist.
        """
        values, count = self._values_at(atoms), len(self._cvs)
        energies, slopes = np.zeros(1), np.zeros((1, len(values)))
        energies[0], slopes[0, :count] = self.bias.evaluate(values[:count])
        if self._add_restraints is not None:
            self._add_restraints(values[None, count:], energies, slopes[:, count:])
        pairs = zip(slopes[0] / ELECTRONVOLT, self._pulled, strict=True)
        return energies[0] / ELECTRONVOLT, [(slope, each) for slope, each in pairs if slope]

    def get_potential_energy(self, atoms: Any = None, **options: Any) -> float:
        """Return the biased energy."""
        atoms = self._atoms if atoms is None else atoms
        with without_step(atoms):
            return self.unbiased.get_potential_energy(atoms, **options) + self._added(atoms)[0]

    def get_forces(self, atoms: Any = None) -> np.ndarray:
        """Return the biased forces."""
        atoms = self._atoms if atoms is None else atoms
        with without_step(atoms):
            forces = np.array(self.unbiased.get_forces(atoms), dtype=float)
            for slope, quantity in self._added(atoms)[1]:
                forces -= slope * ANGSTROM * quantity.gradient(atoms)
        return forces

    def get_stress(self, atoms: Any = None) -> np.ndarray:
        """Return the biased stress, as Voigt's six numbers."""
        atoms = self._atoms if atoms is None else atoms
        with without_step(atoms):
            stress = np.array(voigt_stress(self.unbiased, atoms), dtype=float)
            for slope, quantity in self._added(atoms)[1]:
                stress += slope / atoms.get_volume() * quantity.strain_slopes(atoms)
        return stress
