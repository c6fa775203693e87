"""Centres, positions, contact maps and paths, against NumPy and on both engines."""

import functools
import itertools
import json
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest
from scipy.spatial.transform import Rotation

import metashus as ms
from metashus import cv
from metashus.config.parts import Builder
from metashus.cv.indexing import CentreIndexer
from metashus.drivers.settings import describe_cv
from metashus.estimators.force_values import BareForces
from metashus.fields.space import Particles, Space
from metashus.openmm.target import Target
from metashus.openmm.variables import force_of

RNG = np.random.default_rng(0)
BOX = np.array([[3.0, 0, 0], [0, 3.2, 0], [0.9, -0.7, 2.8]])
MASSES = RNG.uniform(1, 16, 12)
#: Four molecules of three atoms, whole and near each other.
WHOLE = RNG.uniform(0, 0.7, (4, 1, 3)).repeat(3, 1).reshape(12, 3) + RNG.normal(0, 0.1, (12, 3))
A, B, C, D = np.arange(12).reshape(4, 3).tolist()
FRAMES = WHOLE + np.linspace(-0.07, 0.1, 4)[:, None, None] * RNG.normal(size=(12, 3))


def centre(x, atoms, weights=MASSES):
    return np.average(x[atoms], axis=0, weights=weights[atoms])


def switch(a, b, r0, n=6, m=12):
    y = np.linalg.norm(a - b) / r0
    return (1 - y**n) / (1 - y**m)


def deviation(x, y):
    return Rotation.align_vectors(x - x.mean(axis=0), y - y.mean(axis=0))[1] ** 2 / len(x)


def path(x):
    lam = 2.3 / np.mean([deviation(a, b) for a, b in itertools.pairwise(FRAMES)])
    terms = np.exp([-lam * deviation(x, frame) for frame in FRAMES])
    return terms @ [1, 2, 3, 4] / terms.sum(), -np.log(terms.sum()) / lam


def dihedral(*points):
    return mdtraj.compute_dihedrals(mdtraj.Trajectory(np.array(points), None), [range(4)])[0, 0]


def centres(x):
    return np.array([centre(x, group) for group in (A, B, C, D)])


CENTRES = [cv.center(group) for group in (A, B, C, D)]
#: Each with its value for whole molecules, and whether the images of the atoms do not matter.
CASES = {
    "distance": (
        cv.distance("resid 0", cv.center([*B, *C], "equal")),
        lambda x: np.linalg.norm(centre(x, A) - x[B + C].mean(axis=0)),
        True,
    ),
    "dihedral": (
        cv.dihedral(A, cv.center(B, [1, 0, 3]), 7, D),
        lambda x: dihedral(centre(x, A), (x[3] + 3 * x[5]) / 4, x[7], centre(x, D)),
        True,
    ),
    "height": (
        cv.position(A, (0, 3, 4), origin=B),
        lambda x: (centre(x, A) - centre(x, B)) @ [0, 0.6, 0.8],
        True,
    ),
    "position": (cv.position(B, "y"), lambda x: centre(x, B)[1], False),
    "coordination": (
        cv.coordination(cv.center(A), [CENTRES[1], 7, 9], r0=0.4),
        lambda x: sum(switch(centre(x, A), p, 0.4) for p in (centre(x, B), x[7], x[9])),
        True,
    ),
    "contacts": (
        cv.contact_map([(0, 5), (A, D)], r0=[0.3, 0.5], n=4, m=10, weights=[2, -1]),
        lambda x: 2 * switch(x[0], x[5], 0.3, 4, 10) - switch(*centres(x)[[0, 3]], 0.5, 4, 10),
        True,
    ),
    "map": (
        cv.contact_map([(0, 5), (2, 9)], r0=0.4, reference=[1, 0.2]),
        lambda x: (switch(x[0], x[5], 0.4) - 1) ** 2 + (switch(x[2], x[9], 0.4) - 0.2) ** 2,
        True,
    ),
    "rmsd": (
        cv.rmsd(FRAMES[0], CENTRES),
        lambda x: deviation(centres(x), centres(FRAMES[0])) ** 0.5,
        False,
    ),
    "s": (cv.path_s(FRAMES), lambda x: path(x)[0], False),
    "z": (cv.path_z(FRAMES), lambda x: path(x)[1], False),
}


@functools.cache
def space():
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    for _ in range(4):
        residue = topology.add_residue("MOL", chain)
        atoms = [topology.add_atom("C", mdtraj.element.carbon, residue) for _ in range(3)]
        topology.add_bond(atoms[0], atoms[1])
        topology.add_bond(atoms[1], atoms[2])
    return Space.of_particles(Particles(["C"] * 12, masses=MASSES, box=BOX), topology)


@pytest.mark.long_except("contacts", "coordination", "height", "map", "position", "rmsd", "s", "z")
@pytest.mark.parametrize("name", CASES)
def test_both_engines_give_the_value_and_its_gradient_whichever_images_the_atoms_are_in(name):
    definition, truth, takes_images = CASES[name]
    step = 2e-3 if name == "dihedral" else 1e-6  # mdtraj computes in single precision.
    moves = step * np.eye(36).reshape(36, 12, 3)
    slopes = np.array([truth(WHOLE + move) - truth(WHOLE - move) for move in moves]) / (2 * step)
    scattered = WHOLE + RNG.integers(-2, 3, (12, 3)) @ BOX
    for x in (WHOLE, scattered) if takes_images else (WHOLE,):
        (value,), (gradient,) = definition.field(space()).evaluate(x.reshape(1, -1), True)
        assert value == pytest.approx(truth(WHOLE), abs=step)
        np.testing.assert_allclose(gradient, slopes, atol=max(step, 1e-5))
        if hasattr(openmm, "PythonForce"):
            bare = BareForces([force_of(definition, Target(space(), x))], MASSES, BOX)
            bare.place(x, BOX)
            assert bare.values()[0] == pytest.approx(value, abs=1e-9)
            np.testing.assert_allclose(bare.gradient(0).ravel(), gradient, atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_each_comes_back_from_the_settings_of_a_stored_run(name):
    definition = CASES[name][0]
    table = json.loads(json.dumps(describe_cv(ms.CV(definition, (0, 1), bins=5))))
    again = Builder(Path()).cv(table).definition
    assert again.routine(CentreIndexer(space())) == definition.routine(CentreIndexer(space()))
    assert json.loads(json.dumps(describe_cv(ms.CV(again, (0, 1), bins=5)))) == table


def test_a_molecule_longer_than_half_the_box_is_made_whole_along_its_bonds():
    x = WHOLE.copy()
    x[:3] = [[0, 0, 0], [1.2, 0, 0], [2.4, 0, 0]]
    middle = cv.position(cv.center([0, 2], "equal"), "x").field(space())
    assert middle.evaluate(x.reshape(1, -1))[0] == pytest.approx(1.2)


def test_openmms_own_centroids_serve_unless_a_barostat_would_miss_the_molecules():
    def kind(molecules, definition=cv.distance(A, B)):  # noqa: B008
        return type(force_of(definition, Target(space(), WHOLE, molecules))).__name__

    assert kind(0) == kind(1000) == kind(4, cv.distance([0, 1], 2)) == "CustomCentroidBondForce"
    if hasattr(openmm, "PythonForce"):
        assert kind(100) == "PythonForce"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cv.distance(A, A), "each once"),
        (lambda: cv.distance(A, [3, 12]), "no atom 12"),
        (lambda: cv.distance(A, "resname LIG"), "matches no atom"),
        (lambda: cv.distance(cv.center(A, [1, 2]), 5), "2 weights, for 3 atoms"),
        (lambda: cv.center(A, [1, -1, 1]), "none negative"),
        (lambda: cv.center(A, "charge"), "mass, equal"),
        (lambda: cv.position(0, (0, 0, 0)), "no direction"),
        (lambda: cv.contact_map([0, 1], r0=1), "not a list such as"),
        (lambda: cv.contact_map([(0, 1)], r0=[1, 2]), "each of the 1 pairs"),
        (lambda: cv.path_s(FRAMES[:1]), "at least 2"),
        (lambda: cv.path_s([WHOLE, WHOLE + 1]), "same shape"),
    ],
)
def test_what_names_no_point_or_path_is_refused(make, words):
    with pytest.raises(ms.MetashusError, match=words):
        make().field(space())
