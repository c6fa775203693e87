"""Auto, and the switch that times itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import (
    HILLS,
    ROOM_KT,
    STRATA,
    WELL_DELTA_F,
    assert_near,
    assert_same_run,
    long_unless,
    particle_in_the_well,
    three_hole,
    well,
    with_error_of_spread,
)

import metashus as ms
from metashus.base.watershed import neighbours, watershed

BARE = ms.CV("x", (-1.6, 1.6))


@pytest.mark.statistical
@pytest.mark.parametrize(("cv", "barrier"), [(BARE, 12), (BARE, 6), (HILLS, 30), (STRATA, 12)])
def test_a_rough_barrier_is_enough_for_a_double_well(cv, barrier):
    runs = ms.run_ensemble(well(ms.Auto(barrier), cv), 600_000, 16)
    assert_near(with_error_of_spread(runs), WELL_DELTA_F, most=0.03)
    assert all(run.switched_at < 100_000 for run in runs)


@pytest.mark.statistical
def test_once_settled_it_stays_on_the_barrier_more_than_in_the_wells():
    run = well(ms.Auto(12), BARE).run(400_000)
    x = np.abs(run.cv_values[len(run.times) // 2 :, 0])
    assert np.mean(x < 0.2) > 3 * np.mean(np.abs(x - 1) < 0.1) and run.verdict().converged


class Overfilled(ms.Auto):
    """Once it has settled, the right well is given 25 kT too much."""

    def revise(self, state, visits):
        super().revise(state, visits)
        if state.step - state.interval < 50_000 <= state.step and "spoilt" not in state.own:
            state.bias = state.bias + 25 * np.clip(state.grid.axes[0].points, 0, 1)
            state.own["spoilt"] = 1


@pytest.mark.statistical
def test_a_basin_that_was_overfilled_is_searched_for_again():
    run = well(Overfilled(12), BARE).run(1_000_000)
    assert run.switched_at > 100_000
    assert_near(run.free_energy().difference("x < 0", "x > 0"), WELL_DELTA_F, most=0.13)


@pytest.mark.statistical
def test_with_one_basin_it_never_settles_and_is_still_right():
    sim = well(ms.Auto(12), ms.CV("x", (-1.6, -0.3), wall=2000))
    run, exact = sim.run(200_000), ms.exact_free_energy(sim.potential, sim.cvs, kT=1)
    sides = "x < -1", "x > -1"
    assert run.switched_at is None
    assert_near(run.free_energy().difference(*sides), exact.difference(*sides).value, most=0.12)


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.long)])
def test_it_crosses_a_seam_with_several_cvs_and_walkers(count):
    potential = ms.Potential("-4*cos(2*x) + cos(x) + 4*y^2 + 4*z^2", coords=["x", "y", "z"])
    cvs = [ms.CV("x", (0, "2*pi"), periodic=True), ms.CV("y", (-2, 2)), ms.CV("z", (-2, 2))]
    kernel = ms.integrators.Metropolis(0.3)
    sim = ms.Simulation(
        potential, cvs[:count], ms.Auto(10), kernel, kT=1, start=[3, 0, 0], seed=1, walkers=2
    )
    run, x = sim.run(400_000), np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    weights = np.exp(4 * np.cos(2 * x) - np.cos(x))
    exact = np.log(weights[np.cos(x) < 0].sum() / weights[np.cos(x) > 0].sum())
    difference = run.free_energy().difference("cos(x) < 0", "cos(x) > 0")
    assert_near(difference, exact, most=0.15)


@pytest.mark.long
@pytest.mark.statistical
def test_it_runs_on_openmm_and_resumes_there(tmp_path):
    method, cv = ms.Auto(12 * ROOM_KT), ms.CV("x0", (-1.6, 1.6))
    particle_in_the_well(method, cv, output=tmp_path, stride=100).run(70_000)
    run = ms.resume(tmp_path).run(230_000)
    assert_same_run(run, particle_in_the_well(method, cv, stride=100).run(300_000))
    difference = run.free_energy().difference("x0 < 0", "x0 > 0")
    assert_near(difference, WELL_DELTA_F * ROOM_KT, most=0.3 * ROOM_KT)
    assert run.switched_at


@pytest.mark.statistical
def test_the_switch_waits_until_the_walker_goes_back_and_forth():
    def run(switch_at):
        method = ms.WellTempered(bias_factor=5, height=0.05, alpha=0.6, switch_at=switch_at)
        return three_hole(method, beta=10, stride=1).run(200_000)

    timed = run("auto")
    step, x = timed.switched_at, timed.cv_values[:, 0]
    sides = np.sign(x[:step][np.abs(x[:step]) > 0.9])
    assert np.count_nonzero(np.diff(sides)) >= 2 and step < 100_000
    np.testing.assert_array_equal(x, run(step).cv_values[:, 0])
    assert run(None).switched_at is run(10**6).switched_at is None


@given(
    st.integers(0, 2**32), st.lists(st.integers(1, 7), min_size=1, max_size=3), st.floats(0.1, 2)
)
def test_a_basin_is_a_minimum_that_no_lower_point_joins_within_its_depth(seed, shape, depth):
    values = np.random.default_rng(seed).normal(size=shape)
    beside = neighbours(tuple(shape), (False,) * len(shape))
    found = watershed(values.ravel(), beside, depth)

    def flooded(point, level):
        labels = ndimage.label(values <= level)[0].ravel()
        return labels == labels[point]

    flat = values.ravel()
    bottoms = [k for k, x in enumerate(flat) if flat[flooded(k, x + depth)].min() == x]
    assert sorted(found.bottoms) == bottoms and len(found.passes) == len(bottoms) - 1
    for one, other, height in found.passes:
        assert flooded(one, height)[other]


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(("walkers", "steps"), [(256, 30_000), long_unless(False, 4096, 10_000)])
def test_auto_settles_with_many_walkers(walkers, steps):
    run = well(ms.Auto(12), HILLS, walkers=walkers).run(steps)
    assert run.switched_at < steps / 2
    assert_near(run.difference("x < 0", "x > 0"), WELL_DELTA_F, most=0.06)


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(("bounds", "bins"), [((-1.6, 1.6), 4), ((-5, 5), 12)])
def test_auto_settles_where_the_walker_reaches_few_strata(bounds, bins):
    run = well(ms.Auto(12), ms.CV("x", bounds, bins=bins)).run(20_000_000)
    assert_near(run.difference("x < 0", "x > 0"), WELL_DELTA_F, most=0.25)
