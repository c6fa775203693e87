"""Whole runs with Gaussian hills."""

import numpy as np
import pytest
from support import three_hole

import metashus as ms


@pytest.mark.long
@pytest.mark.long_except("1")
@pytest.mark.statistical
@pytest.mark.parametrize("alpha", [1, 0.7])
def test_the_muller_brown_surface_matches_quadrature(alpha):
    potential = ms.potentials.MullerBrown()
    cvs = [ms.CV("x", (-1.5, 1.2), sigma=0.06), ms.CV("y", (-0.4, 2.0), sigma=0.06)]
    method = ms.WellTempered(bias_factor=10, height=5, pace=50, alpha=alpha)
    sim = ms.Simulation(potential, cvs, method, ms.integrators.Metropolis(0.12), kT=10, seed=1)
    surface, exact = sim.run(10_000_000).free_energy(), ms.exact_free_energy(potential, cvs, 10)
    low = exact.values < 100
    assert np.std(surface.values[low] - exact.values[low]) < 0.2 * 10


@pytest.mark.long_except("pointwise")
@pytest.mark.statistical
@pytest.mark.parametrize("tempering", ["center", "pointwise"])
def test_a_flat_box_is_flat_up_to_its_walls_and_corners(tempering):
    box = ms.Potential("0*x*y", bounds={"x": (0, 1), "y": (0, 1)})
    cvs = [ms.CV(name, (0, 1), sigma=0.1) for name in "xy"]
    method = ms.WellTempered(bias_factor=5, height=0.1, pace=20, tempering=tempering)
    sim = ms.Simulation(
        box, cvs, method, ms.integrators.Metropolis(0.3), kT=1, start=[0.5, 0.5], seed=1
    )
    surface = sim.run(16_000_000 if tempering == "center" else 8_000_000).free_energy()
    assert np.abs(surface.values - surface.values.mean()).max() < 0.1
    assert 0.5 < surface.values.std() / np.sqrt(np.mean(surface.error**2)) < 2


@pytest.mark.long
def test_accelerated_hills_never_blow_up_and_exit_much_sooner():
    def exits(alpha):
        method = ms.WellTempered(bias_factor=5, height=0.5 / 16, pace=20, alpha=alpha)
        cv, kernel = ms.CV("x", (-1.2, 1.2), sigma=0.1), ms.integrators.OverdampedLangevin(0.001)
        return ms.exit_times(three_hole(method, 16, cv, kernel), "x > 1", 16).mean

    assert exits(1) > 20 * exits(0.6)


@pytest.mark.statistical
def test_a_periodic_cv_beside_a_walled_one_gives_the_potential():
    potential = ms.Potential("2*cos(a) + (r - 0.5*sin(a))^2", coords=["a", "r"])
    cvs = [
        ms.CV("a", ("-pi", "pi"), sigma=0.4, periodic=True),
        ms.CV("r", (-1.5, 1.5), sigma=0.2, wall=50),
    ]
    method, kernel = (
        ms.WellTempered(bias_factor=5, height=0.3, pace=50),
        ms.integrators.Langevin(0.05, 1),
    )
    run = ms.Simulation(potential, cvs, method, kernel, kT=1, start=[3, 0], seed=1).run(4_000_000)
    surface = run.free_energy()
    exact = potential(np.stack(np.meshgrid(*surface.axes, indexing="ij"), -1))
    assert np.std(surface.values - exact) < 0.1
    assert np.abs(run.positions[:, 0]).max() > 10 > np.pi >= np.abs(run.cv_values[:, 0]).max()
    assert 0.01 < run.out_of_bounds < 0.1 and np.abs(run.positions[:, 1]).max() < 2.3
