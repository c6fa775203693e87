"""ASE's fixed atoms, planes and lines."""

import numpy as np
import pytest
from ase import Atoms, constraints
from ase.calculators.calculator import Calculator
from support import ROOM_KT

import metashus as ms

EV = 96.48533212
NORMAL, LINE = np.array([1, 2, 2]) / 3, np.array([2, -1, 2]) / 3
#: In eV/Å², and a pull in eV/Å that the constraints must bear.
STIFFNESS, PULL = 0.5, np.array([0.05, -0.03, 0.08])


class Pulled(Calculator):
    implemented_properties = ("energy", "forces")

    def get_property(self, name, atoms, allow_calculation=True):
        x = atoms.positions
        energy = np.sum(0.5 * STIFFNESS * x * x - PULL * x)
        return PULL - STIFFNESS * x if name == "forces" else energy


def held(*given):
    atoms = Atoms("HeNeAr", np.zeros((3, 3)), calculator=Pulled())
    flat = constraints.FixedPlane(1, NORMAL), constraints.FixedLine(2, LINE)
    atoms.set_constraint(list(given or (constraints.FixAtoms([0]), *flat)))
    return ms.potentials.ASE(atoms)


def simulation(potential, kernel, cv="x1", **options):
    method, cv = ms.WellTempered(bias_factor=2, height=0.01, pace=50), ms.CV(cv, (-0.2, 0.2), 20)
    return ms.Simulation(potential, cv, method, kernel, temperature=300, seed=1, **options)


@pytest.mark.long_except("kernel1")
@pytest.mark.statistical
@pytest.mark.parametrize("kernel", [ms.integrators.Langevin(0.03, 10), ms.integrators.MALA(1e-4)])
def test_held_atoms_keep_to_their_point_plane_and_line_with_boltzmanns_law_there(kernel):
    run = simulation(held(), kernel, stride=2).run(6000)
    x = run.positions
    assert not x[:, 0].any()
    assert np.abs(x[:, 1] @ NORMAL).max() < 1e-12
    assert np.abs(np.cross(x[:, 2], LINE)).max() < 1e-12
    variance, rest = ROOM_KT / (100 * EV * STIFFNESS), PULL / STIFFNESS / 10
    in_plane = np.cross(NORMAL, [1, 0, 0]) / np.linalg.norm(np.cross(NORMAL, [1, 0, 0]))
    for atom, direction in ((1, in_plane), (1, np.cross(NORMAL, in_plane)), (2, LINE)):
        along = (x[:, atom] - rest) @ direction / variance**0.5
        for power, expected in ((1, 0), (2, 1)):
            found = run.mean(along**power)
            assert abs(found.value - expected) < 4 * found.error < 0.4


def test_the_path_of_held_atoms_does_not_depend_on_where_the_run_paused():
    paused, whole = (simulation(held(), ms.integrators.MALA(1e-4), stride=1) for _ in range(2))
    for _ in range(100):
        run = paused.run(2)
    np.testing.assert_array_equal(run.positions, whole.run(200).positions)


def test_a_resumed_run_holds_the_same_atoms_or_is_refused(tmp_path):
    kernel = ms.integrators.MALA(1e-4)
    simulation(held(), kernel, output=tmp_path, stride=10).run(50)
    with pytest.raises(ms.MetashusError, match="Other atoms are held"):
        ms.resume(tmp_path, potential=held(constraints.FixAtoms([0])))
    resumed = ms.resume(tmp_path, potential=held()).run(50)
    whole = simulation(held(), kernel, stride=10).run(100)
    np.testing.assert_array_equal(resumed.positions, whole.positions)


def test_what_cannot_be_kept_or_cannot_move_is_refused():
    with pytest.raises(ms.MetashusError, match=r"FixBondLengths.*Do not just remove it"):
        held(constraints.FixBondLengths([(0, 1)]))
    with pytest.raises(ms.MetashusError, match="fix every atom"):
        held(constraints.FixAtoms([0, 1, 2]))
    with pytest.raises(ms.MetashusError, match="hold the CV 'x0' still"):
        simulation(held(), ms.integrators.MALA(1e-4), "x0")
    with pytest.raises(ms.MetashusError, match="ignore the potential's constraints"):
        ms.exact_free_energy(held(), ms.CV("x1", (-1, 1), 5), temperature=300)
