"""ASE calculators: the energy that goes with the forces, and the units."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.calculators.mixing import SumCalculator

import metashus as ms
from metashus.potentials.potential import Landscape

EV = 96.48533212


class Spring(Calculator):
    """½·x² in eV and Å under the name `consistent`, and with a tilt under the name `other`."""

    def __init__(self, consistent="free_energy", other="energy", listed=()):
        super().__init__()
        self.names, self.calls = (consistent, other), 0
        self.implemented_properties = ["forces", consistent, other, *listed]

    def calculate(self, atoms, properties, changes):
        super().calculate(atoms, properties, changes)
        x, self.calls = self.atoms.positions, self.calls + 1
        self.results[self.names[1]] = 0.5 * np.sum(x**2) + 0.1 * x[0, 0]
        self.results[self.names[0]] = 0.5 * np.sum(x**2)
        if "forces" in properties:
            self.results["forces"] = -x


def helium(calculator):
    return ms.potentials.ASE(Atoms("He", [[0.2, 0, 0]]), calculator)


def simulation(calculator, **temperature):
    cv, kernel = ms.CV("x0", (-0.1, 0.1), bins=10), ms.integrators.MALA(1e-4)
    return ms.Simulation(helium(calculator), cv, ms.Unbiased(), kernel, seed=1, **temperature)


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestWarning")
@pytest.mark.parametrize(
    "calculator",
    [Spring(), Spring("energy", "energy"), Spring("energy", "energy", listed=["free_energy"])],
    ids=["smearing", "no free energy", "one that is only promised"],
)
def test_a_step_takes_one_calculation_of_the_energy_that_the_forces_follow(calculator):
    field = Landscape(helium(calculator)).energy
    points = np.random.default_rng(0).normal(0, 0.1, (20, 3))
    field.prepare("the potential", points[-1], True)
    for forces in (False, True):
        before = calculator.calls
        energies, gradients = field.evaluate(points, forces)
        assert calculator.calls - before == len(points)
        np.testing.assert_allclose(energies, 50 * EV * np.sum(points**2, axis=1))
    np.testing.assert_allclose(gradients, 100 * EV * points)


def test_a_free_energy_that_the_forces_do_not_follow_is_passed_over():
    with pytest.warns(ms.MetashusWarning, match="So 'energy' is used"):
        assert helium(Spring("energy", "free_energy"))([[0.1, 0, 0]]) == pytest.approx(0.5 * EV)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kT": 0.02585}, r"kJ/mol, which is 3\.11 K"),
        ({"beta": 1 / 0.02585}, r"kJ/mol, which is 3\.11 K"),
        ({"temperature": 0.02585}, r"taken as 0\.025\d K"),
    ],
)
def test_a_temperature_in_electronvolts_is_pointed_out(given, message):
    with pytest.warns(ms.MetashusWarning, match=message + r".* eV, give temperature=300\."):
        simulation(Spring(), **given)


def test_ordinary_and_deliberately_low_temperatures_get_no_notice():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for given in ({"kT": 2.494}, {"temperature": 3}):
            simulation(Spring(), **given)


class Files(Calculator):
    """½·x², through a file with a fixed name, which is then removed if `tidy` is set."""

    implemented_properties = ("energy", "forces")

    def calculate(self, atoms=None, *_):
        super().calculate(atoms)
        np.savetxt(path := Path(self.directory, "POSCAR"), atoms.positions)
        x = np.loadtxt(path)
        self.results = {"energy": 0.5 * np.sum(x**2), "forces": -x}
        if self.parameters.get("tidy"):
            path.unlink()


@pytest.mark.parametrize("kind", ["plain", "tidy", "wrapped", "no files"])
def test_each_copy_of_a_calculator_that_uses_files_has_its_own_folder(tmp_path, kind):
    calculator = Spring() if kind == "no files" else Files(tidy=kind == "tidy")
    calculator.directory = tmp_path
    atoms = Atoms("Cu2", [[0, 0, 0], [2.2, 0, 0]])
    potential = ms.potentials.ASE(
        atoms, SumCalculator([calculator]) if kind == "wrapped" else calculator
    )
    points = potential.start.ravel() + 0.01 * np.arange(4)[:, None]
    potential._evaluate(points[0])
    copies = [pickle.loads(pickle.dumps(potential)) for _ in range(2)]
    for point in points:
        for copy in copies:
            assert copy._evaluate(point)[0] == pytest.approx(50 * EV * point @ point)
    folders = list(tmp_path.glob("replica-*"))
    assert len(folders) == (0 if kind == "no files" else 2)
    assert all((folder / "POSCAR").exists() == (kind != "tidy") for folder in folders)
    assert Path(calculator.directory) == tmp_path
