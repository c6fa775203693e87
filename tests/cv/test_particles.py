import functools
import math

import mdtraj
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.optimize import BFGS
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near

import metashus as ms
from metashus import cv
from metashus.drivers.settings import MODELS
from metashus.fields.space import Space

SKEWED = [[3.0, 0, 0], [0.5, 3.1, 0], [-0.4, 0.6, 2.9]]
SHAPE = np.random.default_rng(5).normal(size=(7, 3))
BUILTINS = {
    "distance": cv.distance(0, 3),
    "angle": cv.angle(4, 1, 2),
    "dihedral": cv.dihedral(0, 1, 2, 5),
    "coordination": cv.coordination([0, 1, 2], [2, 3, 6], r0=1.2, n=5, m=9),
    "mean": cv.coordination_moment(1, r0=1.2),
    "moment": cv.coordination_moment(3, r0=1.5, n=8, m=16),
    "gyration": cv.radius_of_gyration([1, 2, 4, 6]),
    "rmsd": cv.rmsd(SHAPE),
    "formula": cv.formula("sin(a)*d^2", a=cv.angle(0, 1, 2), d=cv.distance(1, 4)),
}


def space(dimensions=3, box=None):
    return Space.of_particles(ms.Particles(["Ar"] * 7, dimensions, box=box))


def assert_gradient(field, point):
    steps = 1e-6 * np.eye(point.size)
    change = field.evaluate(point + steps)[0] - field.evaluate(point - steps)[0]
    gradient = field.evaluate(point[None], True)[1][0]
    np.testing.assert_allclose(gradient, change / 2e-6, atol=2e-6 * (1 + np.abs(gradient).max()))


@pytest.mark.long_except("angle", "coordination", "dihedral", "gyration")
@pytest.mark.parametrize("name", BUILTINS)
@given(
    seed=st.integers(0, 10**6), kind=st.sampled_from([(3, None), (3, SKEWED), (2, None), (2, 3.0)])
)
def test_every_built_in_gradient_equals_finite_differences(name, seed, kind):
    system = space(*((3, None) if name == "dihedral" and kind[0] == 2 else kind))
    assert_gradient(
        BUILTINS[name].field(system), np.random.default_rng(seed).normal(size=system.size)
    )


@functools.cache
def model(name, dimensions):
    kind = MODELS[name]
    return (
        kind(n=40, dimensions=dimensions) if name in ("lennard-jones", "solvated-dimer") else kind()
    )


@pytest.mark.long_except(
    "double-well", "lennard-jones", "muller-brown", "three-hole", "wolfe-quapp"
)
@pytest.mark.parametrize("name", MODELS)
@given(seed=st.integers(0, 10**6), dimensions=st.sampled_from([2, 3]))
def test_every_models_gradient_equals_finite_differences(name, seed, dimensions):
    potential = model(name, dimensions)
    point = potential.start.ravel() + np.random.default_rng(seed).normal(
        0, 0.1, potential.start.size
    )
    assert_gradient(potential._field(potential._space()), point)


@pytest.mark.long_except("None")
@pytest.mark.parametrize("box", [None, SKEWED])
def test_geometry_equals_mdtrajs(box):
    rng = np.random.default_rng(0)
    xyz = rng.uniform(0, 0.75, (40, 7, 3))
    whole = mdtraj.Trajectory(xyz, None)
    expected = {
        "gyration": mdtraj.geometry.rg._compute_rg_xyz(xyz[:, [1, 2, 4, 6]]),
        "rmsd": mdtraj.rmsd(whole, mdtraj.Trajectory(SHAPE, None)),
    }
    if box is not None:
        xyz, expected = xyz + rng.integers(-2, 3, (40, 7, 3)) @ np.array(box), {}
    frames = mdtraj.Trajectory(xyz, None)
    frames.unitcell_vectors = None if box is None else np.tile(box, (40, 1, 1))
    expected["distance"] = mdtraj.compute_distances(frames, [[0, 3]])
    expected["angle"] = mdtraj.compute_angles(frames, [[4, 1, 2]])
    expected["dihedral"] = mdtraj.compute_dihedrals(frames, [[0, 1, 2, 5]])
    for name, values in expected.items():
        ours = BUILTINS[name].field(space(3, box)).evaluate(xyz.reshape(40, -1))[0]
        np.testing.assert_allclose(ours, values.ravel(), atol=1e-4, err_msg=name)


def test_coordination_numbers_and_moments_follow_their_definitions():
    points = SHAPE.copy()
    points[1] = points[0] + [1.5, 0, 0]  # Exactly at r0, where the plain formula is 0/0.
    r = np.linalg.norm(points[:, None] - points, axis=-1)
    counts = (1 / (1 + (r / 1.5) ** 8)).sum(axis=1) - 1
    y = r[0, 2] / 1.5
    cases = [
        (cv.coordination(r0=1.5, n=8), counts.sum() / 2),
        (cv.coordination([0], [1, 2], r0=1.5, n=3, m=7), 3 / 7 + (1 - y**3) / (1 - y**7)),
        (cv.coordination([0], range(7), r0=1.5, n=8), counts[0]),
        (cv.coordination_moment(2, r0=1.5, n=8), counts.var()),
        (cv.coordination_moment(3, r0=1.5, n=8), np.mean((counts - counts.mean()) ** 3)),
    ]
    for builtin, expected in cases:
        assert builtin.field(space()).evaluate(points.reshape(1, -1))[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", BUILTINS)
def test_coinciding_particles_give_no_nan(name):
    values, gradients = BUILTINS[name].field(space()).evaluate(np.zeros((1, 21)), True)
    assert np.isfinite(values).all() and not gradients.any()


def test_model_energies_have_their_known_values():
    hexagon, dimer = ms.potentials.LennardJones(), ms.potentials.SolvatedDimer(4, 2, density=0.04)
    pair = [4 * ((2 * r**6) ** -2 - 1 / (2 * r**6)) for r in (1, 3**0.5, 2)]
    assert hexagon(hexagon.start) == pytest.approx(12 * pair[0] + 6 * pair[1] + 3 * pair[2])
    on_the_barrier_and_touching_across_the_box = [
        [1, 1],
        [1 + 2 ** (1 / 6) + 0.5, 1],
        [0.5, 5],
        [9.5, 5],
    ]
    assert dimer(on_the_barrier_and_touching_across_the_box) == pytest.approx(5 + 1)
    assert ms.potentials.MullerBrown()([-0.558, 1.442]) == pytest.approx(-146.70, abs=0.01)
    assert ms.potentials.WolfeQuapp()([-1.174, 1.477]) == pytest.approx(-6.7625, abs=0.001)


@pytest.mark.long
@pytest.mark.statistical
def test_a_lone_dimer_has_the_free_energy_of_its_bond_and_its_entropy():
    dimer = ms.potentials.SolvatedDimer(2, 3, density=0.002)
    bond = ms.CV(cv.distance(0, 1), (0.9, 2.4), sigma=0.06)
    method, kernel = (
        ms.WellTempered(bias_factor=5, height=0.3, pace=50),
        ms.integrators.Langevin(0.01, 2),
    )
    sim = ms.Simulation(
        dimer, bond, method, kernel, kT=1, start=[[0.5, 0, 0], [-0.6, 0, 0]], seed=1
    )
    run = sim.run(8_000_000)
    r = np.linspace(0.9, 2.4, 3001)
    density = r**2 * np.exp(-5 * (1 - ((r - 2 ** (1 / 6) - 0.5) / 0.5) ** 2) ** 2)
    expected = math.log(density[r < 1.6].sum() / density[r > 1.6].sum())
    assert_near(
        run.free_energy().difference("distance < 1.6", "distance > 1.6"), expected, most=0.035
    )
    assert run.positions.shape[1:] == (2, 3)


@pytest.mark.parametrize(
    ("builtin", "message"),
    [
        (cv.distance(0, 7), "no atom 7"),
        (cv.angle(0, 1, 0), "each once"),
        (cv.distance(-1, 2), "too small"),
        (cv.distance("name CA", 2), "topology"),
        (cv.rmsd(SHAPE[:4]), "4 rows"),
        (cv.rmsd(np.outer(range(7), [1, 2, 3])), "on a line"),
    ],
)
def test_wrong_atoms_are_refused(builtin, message):
    with pytest.raises(ms.MetashusError, match=message):
        builtin.field(space())


def test_ase_units_are_converted_and_the_atoms_left_alone():
    atoms = bulk("Cu", a=3.6).repeat(2)
    atoms.rattle(0.05, seed=1)
    atoms.calc = EMT()
    potential, before = ms.potentials.ASE(atoms), atoms.positions.copy()
    assert potential(atoms.positions / 10) == pytest.approx(
        atoms.get_potential_energy() * 96.485332
    )
    assert_gradient(potential._field(potential._space()), potential.start.ravel())
    distance = (
        cv.distance(0, 7).field(potential._space()).evaluate(potential.start.reshape(1, -1))[0]
    )
    assert distance == pytest.approx(atoms.get_distance(0, 7, mic=True) / 10)
    np.testing.assert_array_equal(atoms.positions, before)


@pytest.mark.long
@pytest.mark.statistical
def test_emt_dynamics_has_the_energy_of_equipartition():
    potential = ms.potentials.ASE(Icosahedron("Cu", 2, latticeconstant=3.5), EMT())
    size = ms.CV(cv.radius_of_gyration(), (0.2, 0.3), bins=10)
    arguments = (potential, size, ms.Unbiased(), ms.integrators.Langevin(0.01, 20))
    run = ms.Simulation(*arguments, temperature=50, seed=1, stride=10).run(1500).with_transient(200)
    relaxed = Icosahedron("Cu", 2)
    relaxed.calc = EMT()
    BFGS(relaxed, logfile=None).run(fmax=1e-3)
    least = relaxed.get_potential_energy() * 96.485332
    assert_near(run.mean(potential(run.positions)), least + (39 - 6) / 2 * run.kT, most=0.4)
    with pytest.raises(ms.MetashusError, match="in Å"):
        ms.Simulation(*arguments, temperature=50, start=potential.start * 10)


def test_a_formula_of_built_ins_has_a_gradient_where_a_part_is_guarded_away():
    root = cv.formula("sqrt(d - 9)", d=cv.distance(0, 3))
    guarded = cv.formula("select(d > 9, root, 2*d)", d=cv.distance(0, 3), root=root)
    assert_gradient(guarded.field(space()), SHAPE.ravel())
