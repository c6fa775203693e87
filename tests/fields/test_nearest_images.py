"""Nearest images in boxes of any shape, against brute force and ASE."""

import itertools

import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT

import metashus as ms
from metashus.fields.space import Space


def distances(box, separations):
    """The distance from the origin to each of `separations`, and its gradient by the second."""
    size = len(box)
    field = ms.cv.distance(0, 1).field(Space.of_particles(ms.Particles(["Ar"] * 2, size, box=box)))
    values, gradients = field.evaluate(np.pad(separations, ((0, 0), (size, 0))), True)
    return values, gradients[:, size:]


def brute_force(basis, separations):
    """The shortest image, among all that the lengths of the reciprocal vectors leave possible."""
    reciprocal = np.linalg.pinv(basis)
    near = separations - np.rint(separations @ reciprocal) @ basis
    reach = np.linalg.norm(basis, axis=1).sum() / 2 * np.linalg.norm(reciprocal, axis=0) + 0.5
    steps = itertools.product(*(range(-int(r), int(r) + 1) for r in reach))
    images = near[:, None] + np.array(list(steps)) @ basis
    return images[range(len(near)), np.linalg.norm(images, axis=2).argmin(axis=1)]


@pytest.mark.parametrize(("size", "periodic"), [(3, 3), (3, 2), (3, 1), (2, 2), (2, 1)])
def test_nearest_images_in_random_cells_equal_brute_force(size, periodic):
    rng = np.random.default_rng(0)
    for _ in range(40):
        triangle = np.diag(rng.uniform(0.5, 2, size)) + np.tril(
            rng.uniform(-1, 1, (size, size)), -1
        )
        basis = (triangle @ np.linalg.qr(rng.normal(size=(size, size)))[0])[:periodic]
        box = basis.copy()
        for _ in range(rng.integers(5) * (periodic > 1)):  # The same lattice, far more skewed.
            i, j = rng.permutation(periodic)[:2]
            box[i] += rng.integers(-6, 7) * box[j]
        box = rng.permutation(np.pad(box, ((0, size - periodic), (0, 0))))
        separations = rng.normal(0, 5, (50, size))
        values, directions = distances(box, separations)
        expected = brute_force(basis, separations)
        np.testing.assert_allclose(values[:, None] * directions, expected, atol=1e-8)


@pytest.mark.parametrize(
    "box",
    [
        [[0, 1, 1], [1, 0, 1], [1, 1, 0]],
        [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
        [[2, 0, 0], [0, 2, 0], [1, 1, 2**0.5]],
        [[2, 0, 0], [1, 3**0.5, 0], [0, 0, 1]],
        [[1, 0, 0], [3, 1, 0], [0, 0, 2]],
    ],
)
def test_points_on_the_faces_and_corners_of_symmetric_cells(box):
    box = np.array(box, dtype=float)
    separations = np.array(list(itertools.product(np.arange(-6, 7, 1) / 12, repeat=3)))[::7] @ box
    expected = np.linalg.norm(brute_force(box, separations), axis=1)
    np.testing.assert_allclose(distances(box, separations)[0], expected, atol=1e-10)


@pytest.mark.parametrize("atoms", [fcc111("Cu", (3, 3, 2), vacuum=6), bulk("Cu") * (3, 3, 3)])
def test_distances_in_ases_cells_are_ases(atoms):
    atoms.rattle(0.05, seed=1)
    box = np.array(ms.potentials.ASE(atoms, EMT()).particles.box)
    expected = atoms.get_distances(0, range(len(atoms)), mic=True) / 10
    ours = distances(box, (atoms.positions - atoms.positions[0]) / 10)[0]
    np.testing.assert_allclose(ours, expected, atol=1e-12)


def test_a_flat_box_is_refused():
    with pytest.raises(ms.MetashusError, match="is flat"):
        ms.Particles(["Ar"], box=[[1, 0, 0], [0, 1, 0], [1, 1, 0]])


@pytest.mark.long
def test_a_distance_has_one_value_as_a_cv_and_as_an_observable():
    box = np.array([[0.0, 3, 3], [3, 0, 3], [3, 3, 0]])
    potential = ms.Potential("0*x0", particles=ms.Particles(["Ar"] * 2, box=box))
    pair = ms.CV(ms.cv.distance(0, 1), (0, 3), bins=10)
    kernel = ms.integrators.Metropolis(1.0)
    sim = ms.Simulation(potential, pair, ms.Unbiased(), kernel, kT=1, start=np.eye(2, 3), seed=1)
    run = sim.run(300)
    expected = np.linalg.norm(brute_force(box, run.positions[:, 1] - run.positions[:, 0]), axis=1)
    np.testing.assert_allclose(run.cv_values[:, 0], expected, atol=1e-10)
    assert run.mean(pair).value == run.mean("distance").value
