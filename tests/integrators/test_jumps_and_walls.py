"""Dynamics is wrong at a jump, and where a CV ends inside its bounds. A run must say so."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    HILLS,
    METROPOLIS,
    WELL_DELTA_F,
    assert_near,
    well,
    well_integral,
    with_error_of_spread,
)

import metashus as ms
from metashus.estimators.jumps import jumps_between
from metashus.integrators import MALA, Langevin, OverdampedLangevin

SIDES = "x < 0", "x > 0"
METHOD, DYNAMICS = ms.WellTempered(bias_factor=10, height=0.2, pace=10), OverdampedLangevin(2e-4)
WALLS = -1.05, 1.15
WALLED_DELTA_F = math.log(
    well_integral(np.ones_like, WALLS[0], 0) / well_integral(np.ones_like, 0, WALLS[1])
)
WELL = ms.potentials.DoubleWell(10, 1)


def without_warnings(sim, steps):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ms.MetashusWarning)
        return sim.run(steps)


def walled(bounds, kernel=DYNAMICS, **options):
    potential = ms.Potential(WELL.energy, WELL.coords, params=WELL.params, bounds={"x": WALLS})
    cv = ms.CV("x", bounds, sigma=0.1)
    return ms.Simulation(potential, cv, METHOD, kernel, kT=1, start=[-1], seed=1, **options)


@given(st.floats(-0.9, 0.9), st.floats(-5, 5))
def test_a_jump_has_its_exact_size_and_a_kink_has_none(place, size):
    points = {"x": np.array([-1.0, 1.0, -1.0]), "place": place, "size": size}
    sizes = jumps_between("10*sin(7*x) + size*step(x - place)", points)
    np.testing.assert_allclose(sizes, [size, -size], atol=1e-8)
    kinks = jumps_between("select(x > place, 50*(x - place), size*(x - place)^2)", points)
    np.testing.assert_allclose(kinks, [0, 0], atol=1e-8)


@pytest.mark.parametrize("text", ["step(x - 3)", "abs(x) + min(x, 0)", "step(y)", "step(1)"])
def test_no_jump_is_found_where_the_points_cross_none(text):
    assert not len(jumps_between(text, {"x": np.linspace(-1, 1, 5)}))


@pytest.mark.statistical
def test_a_hard_wall_inside_the_bounds_is_noticed_and_bounds_at_the_walls_are_right(tmp_path):
    with pytest.warns(ms.MetashusWarning, match="hard wall at x = -1.05 lies inside the bounds"):
        walled((-1.6, 1.6), output=tmp_path).run(1_000_000)
    assert any(
        "End the bounds at the walls" in text for text in ms.load(tmp_path).verdict().reasons
    )
    runs = ms.run_ensemble(walled(WALLS), 3_000_000, replicas=16, threads=1)
    assert runs.verdict().converged
    assert_near(with_error_of_spread(runs), WALLED_DELTA_F, most=0.08)


@pytest.mark.statistical
def test_metropolis_is_right_with_a_hard_wall_inside_the_bounds():
    runs = ms.run_ensemble(walled((-1.6, 1.6), METROPOLIS), 3_000_000, replicas=16, threads=1)
    assert not any("hard wall" in reason for reason in runs.verdict().reasons)
    assert_near(with_error_of_spread(runs), WALLED_DELTA_F, most=0.02)


def folded(formula, bounds):
    """A well at 0 and two at ±√2. The CV cannot be negative."""
    potential, cv = (
        ms.Potential("3*x^2*(x^2 - 2)^2 + 0.5*x^2"),
        ms.CV(formula, bounds, sigma=0.1, name="s"),
    )
    method = ms.WellTempered(bias_factor=6, height=0.2, pace=50)
    return ms.Simulation(potential, cv, method, Langevin(0.01, 2), kT=1, start=[0.1], seed=1)


@pytest.mark.long
@pytest.mark.statistical
def test_a_kink_inside_the_bounds_is_noticed_and_a_smooth_end_or_bounds_at_the_kink_are_right():
    with pytest.warns(ms.MetashusWarning, match="The values of the CV 's' end near 0, inside"):
        assert not folded("abs(x)", (-0.3, 2)).run(4_000_000).verdict().converged
    x = np.linspace(0, 3, 30_000)
    weights = np.exp(-3 * x**2 * (x**2 - 2) ** 2 - 0.5 * x**2)
    exact = math.log(weights[x < 0.8].sum() / weights[x > 0.8].sum())
    for formula, bounds, border in ("abs(x)", (0, 2), 0.8), ("x^2", (-0.5, 4), 0.64):
        run = without_warnings(folded(formula, bounds), 10_000_000)
        assert_near(run.difference(f"s < {border}", f"s > {border}"), exact, most=0.08)


def stepped(size, kernel):
    text, params = f"{WELL.energy} + size*step(x)", {**WELL.params, "size": size}
    return well(METHOD, HILLS, kernel, start=[-1]).replace(
        potential=ms.Potential(text, params=params)
    )


def test_a_jump_in_the_potential_is_noticed_unless_it_is_small():
    with pytest.warns(ms.MetashusWarning, match="The potential has a jump of 1.5 kT"):
        run = stepped(1.5, DYNAMICS).run(300_000)
    assert any("has a jump" in reason for reason in run.verdict(between=SIDES).reasons)
    assert without_warnings(stepped(0.05, DYNAMICS), 300_000).cv_values.max() > 0


@pytest.mark.long
@pytest.mark.statistical
def test_mala_gives_the_free_energy_of_a_jump():
    run = without_warnings(stepped(1.5, MALA(2e-3)), 4_000_000)
    assert run.verdict().converged
    assert_near(run.difference(*SIDES), WELL_DELTA_F + 1.5, most=0.1)


@pytest.mark.long
def test_a_jump_in_a_cv_is_noticed_unless_it_is_a_whole_period():
    cv = ms.CV("x + 0.5*step(x)", (-1.6, 2.1), sigma=0.1, name="s")
    with pytest.warns(ms.MetashusWarning, match="The CV 's' has a jump of 0.5"):
        well(METHOD, cv, DYNAMICS).run(1_000_000)
    wrapped = ms.CV("x - floor(x)", (0, 1), sigma=0.1, periodic=True, name="s")
    run = without_warnings(well(METHOD, wrapped, DYNAMICS), 300_000)
    assert len(set(np.floor(run.positions[:, 0]))) > 1
