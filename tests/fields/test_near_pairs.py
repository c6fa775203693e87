"""Sums over cells of neighbours, against all pairs in NumPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import metashus as ms
from metashus.fields.space import Particles, Space


def nearest(x, cell):
    """All vectors between particles, shape (n, n, dimensions), by trying images."""
    d = x[None] - x[:, None]
    if cell is None:
        return d
    d -= np.round(d @ np.linalg.inv(cell)) @ cell
    shifts = np.array(list(itertools.product((-1, 0, 1), repeat=len(cell)))) @ cell
    images = d[:, :, None] + shifts
    best = np.sum(images**2, axis=-1).argmin(axis=-1)
    return np.take_along_axis(images, best[..., None, None], axis=2)[:, :, 0]


@pytest.mark.long
@given(st.integers(0, 2**32), st.sampled_from([None, 0.0, 0.3]), st.floats(1.1, 4))
def test_a_coordination_number_with_a_cutoff_counts_every_near_pair_once(seed, skew, cutoff):
    rng, count = np.random.default_rng(seed), 90
    sides = rng.uniform(4, 12, 3)
    cell = (
        None
        if skew is None
        else np.diag(sides) + skew * np.tril(np.outer(sides, sides) ** 0.5, -1) / 2
    )
    x = rng.uniform(-1, 2, (count, 3)) * sides / (3 if cell is None else 1)
    first, second = (rng.choice(count, 60, replace=False).tolist() for _ in range(2))
    particles = Particles(["Ar"] * count, box=cell)
    field = ms.cv.coordination(first, second, r0=1, cutoff=cutoff).field(
        Space.of_particles(particles)
    )
    (value,), (gradient,) = field.evaluate(x.reshape(1, -1), gradient=True)

    paired = np.zeros((count, count), dtype=bool)
    paired[np.ix_(first, second)] = True
    d = nearest(x, cell)
    r, least = np.linalg.norm(d, axis=-1), 1 / (1 + cutoff**6)
    weights = (paired | paired.T) * (r > 0) * (r < cutoff) / (1 - least)
    assert not field.vectorises
    assert value == pytest.approx(np.sum(weights * (1 / (1 + r**6) - least)) / 2)
    expected = np.einsum("ij,ijk->ik", weights * 6 * r**4 / (1 + r**6) ** 2, d)
    np.testing.assert_allclose(gradient, expected.ravel(), atol=1e-9)


@pytest.mark.long_except("300-3", "40-3", "400-2")
@pytest.mark.parametrize(("count", "dimensions"), [(33, 2), (400, 2), (40, 3), (300, 3)])
def test_a_large_solvent_has_the_energy_of_all_its_pairs(count, dimensions):
    dimer = ms.potentials.SolvatedDimer(count, dimensions, density=0.45)
    x = dimer.start + np.random.default_rng(1).normal(0, 0.15, dimer.start.shape)
    side = (count / 0.45) ** (1 / dimensions)
    r = np.linalg.norm(nearest(x, side * np.eye(dimensions)), axis=-1)
    bond, solvent = r[0, 1], r[np.triu_indices(count, 1)][1:]
    near = solvent[solvent < 2 ** (1 / 6)]
    expected = 5 * (1 - ((bond - 2 ** (1 / 6) - 0.5) / 0.5) ** 2) ** 2
    assert dimer(x) == pytest.approx(expected + np.sum(4 * (near**-12 - near**-6) + 1))
