"""periodic=True is doubted where the walker denies it, and nowhere else."""

import math
import warnings

import numpy as np
import pytest
from support import three_hole, well

import metashus as ms
from metashus.base.grid import Axis
from metashus.drivers.driver import engine_of
from metashus.drivers.periodicity import _energy_differs, _path_contradiction

CIRCLE = Axis("a", -math.pi, math.pi, 10, periodic=True)


@pytest.mark.statistical
@pytest.mark.parametrize("bounds", [(-1.5, 1.5), (-1, 1), (-0.4, 0.7)])
def test_a_walker_that_turns_back_beyond_the_bounds_gets_one_warning(bounds):
    sim = well(cv=ms.CV("x", bounds, bins=64, periodic=True), barrier=3, walkers=3)
    with pytest.warns(ms.MetashusWarning, match="'x' has periodic=True.*turns back") as notices:
        sim.run(100_000)
        sim.run(100_000)
    assert len(notices) == 1


@pytest.mark.statistical
def test_in_one_dimension_a_few_steps_beyond_the_bounds_are_enough():
    with pytest.warns(ms.MetashusWarning, match="came to -1.6.*kT off its value"):
        well(cv=ms.CV("x", (-1.6, 1.6), bins=64, periodic=True)).run(200_000)
    circle = ms.Potential("9*cos(x)"), ms.CV("x", (-3.14, 3.14), bins=64, periodic=True)
    description = engine_of(
        well().replace(potential=circle[0], cvs=circle[1], start=[3])
    ).description
    assert not _energy_differs(description, np.linspace(3, 3000, 10), description.bias.grid.axes[0])
    assert not _energy_differs(description, np.linspace(3, 9, 10), description.bias.grid.axes[0])


@pytest.mark.statistical
def test_hard_walls_are_no_period():
    sim = three_hole(ms.SHUS(), 1, ms.CV("x", (-1.2, 1.2), bins=24, periodic=True))
    with pytest.warns(ms.MetashusWarning, match="never steps across"):
        sim.run(100_000)


def test_a_distance_is_known_to_have_no_period():
    with pytest.warns(ms.MetashusWarning, match="does not run round a circle"):
        ms.CV(ms.cv.distance(0, 1), (1, 2), bins=5, periodic=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ms.CV(ms.cv.dihedral(0, 1, 2, 3), ("-pi", "pi"), bins=5, periodic=True)


@pytest.mark.statistical
def test_walkers_on_random_periodic_potentials_are_never_doubted():
    """Barriers of all heights and widths, on and off the seam, seen at several strides."""
    rng, count = np.random.default_rng(0), 120
    heights, steps = rng.uniform(0, 9, count), np.exp(rng.uniform(-2.5, 0.5, count))
    tops = np.where(rng.random(count) < 0.5, math.pi, rng.uniform(-3, 3, count))
    sharpness = np.exp(rng.uniform(-1, 5, count))

    def energy(x):
        return heights * np.exp(sharpness * (np.cos(x - tops) - 1))

    paths = [tops + math.pi]
    for _ in range(20_000):
        trial = paths[-1] + steps * rng.normal(size=count)
        taken = rng.exponential(size=count) > energy(trial) - energy(paths[-1])
        paths.append(np.where(taken, trial, paths[-1]))
    folded = Axis("a", 0, 2 * math.pi, 10, periodic=True)
    for path in np.array(paths).T:
        for part in (path, path[::10], path[:3000]):
            assert not _path_contradiction(part, CIRCLE)
            assert not _path_contradiction(
                CIRCLE.wrap(part), Axis("a", -3.14, 3.14, 10, periodic=True)
            )
            assert not _path_contradiction(3 * CIRCLE.wrap(part / 3), folded)
    # An angle that wraps by itself is doubted only if the bounds are no period of it.
    flat = CIRCLE.wrap(np.cumsum(rng.normal(0, 0.3, 20_000)))
    assert _path_contradiction(flat, Axis("a", 0, 5, 10, periodic=True))
