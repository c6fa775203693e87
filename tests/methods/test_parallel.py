"""Parallel bias, against PLUMED's PBMETAD, the equations in plain NumPy, and exact marginals."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from support import (
    DATA,
    HILLS,
    METROPOLIS,
    ROOM_KT,
    STRATA,
    assert_near,
    bias_at,
    bias_model,
    deposited,
    long_unless,
    particle,
    well,
)

import metashus as ms
from metashus.base.grid import Axis
from metashus.base.parallel_grid import ParallelGrid

PBMETAD = DATA / "plumed-runs/pbmetad-start"
TEMPERED = ms.WellTempered(bias_factor=8, height=1)
#: With σ/20 between the points, interpolation changes the bias by less than 10⁻⁴ of a hill.
FINE = [ms.CV("x", (-2.5, 2.5), 1000, 0.1), ms.CV("y", (-4, 4), 1600, 0.1)]
AT_THE_END = math.exp(-6.25)

NAMES = [f"x{k}" for k in range(6)]
BARRIERS, TILTS = [4, 5, 6, 7, 8, 9], [0.0, 0.5, -0.4, 0.3, 0.8, -0.2]
SIX_WELLS = ms.Potential(
    " + ".join(
        f"{barrier}*({x}^2 - 1)^2 + {tilt}*{x}"
        for x, barrier, tilt in zip(NAMES, BARRIERS, TILTS, strict=True)
    ),
    coords=NAMES,
)
METHODS = {
    "tempered": ms.WellTempered(bias_factor=8, height=0.5, pace=10),
    "accelerated": ms.WellTempered(bias_factor=8, height=0.5, pace=10, alpha=0.7, switch_at="auto"),
    "shus": ms.SHUS(a=0.9, pace=10),
    "wang-landau": ms.WangLandau(a=0.9, pace=10),
    "auto": ms.Auto(12, pace=10),
}


def six_wells(method, kernel=None, resolution=None, **options):
    cvs = [ms.CV(name, (-1.7, 1.7), **(resolution or {"sigma": 0.15})) for name in NAMES]
    options = {"kT": 1, "start": [-1] * 6, "seed": 1} | options
    kernel = kernel or ms.integrators.MALA(0.006)
    return ms.Simulation(SIX_WELLS, cvs, method, kernel, **options)


def chance_of_the_right_well(k):
    x = np.linspace(-2.5, 2.5, 5000)
    density = np.exp(-BARRIERS[k] * (x * x - 1) ** 2 - TILTS[k] * x)
    return density[x > 0].sum() / density.sum()


@pytest.fixture(scope="module")
def replayed():
    centres = np.column_stack([np.loadtxt(PBMETAD / f"HILLS.{name}")[:, 1] for name in "xy"])
    return deposited(bias_model(FINE, TEMPERED, parallel=True), centres)


def hills_at(points, centres, lowered_by=AT_THE_END):
    """Gaussians of σ = 0.1 that end at 3.54 σ. Ours and METAD's are lowered to end at zero."""
    exponent = 0.5 * ((points - centres) / 0.1) ** 2
    return (exponent < 6.25) * (np.exp(-exponent) - lowered_by) / (1 - lowered_by)


def pbmetad_without_a_grid(centres, **shape):
    heights, biases = np.zeros_like(centres), []
    for n, centre in enumerate(centres):
        each = np.sum(heights[:n] * hills_at(centre, centres[:n], **shape), axis=0)
        heights[n] = softmax(-each) * np.exp(-each / 7)
        biases.append(-logsumexp(-each, b=0.5))
    return heights, biases


def test_the_hills_and_the_bias_are_those_of_plumed(replayed):
    hills = np.stack([np.loadtxt(PBMETAD / f"HILLS.{name}") for name in "xy"], axis=-1)
    centres, printed = hills[:, 1], np.loadtxt(PBMETAD / "COLVAR")[2::2, 3]
    # PBMETAD does not lower its Gaussians, and it prints the heights times γ/(γ − 1).
    heights, biases = pbmetad_without_a_grid(centres, lowered_by=0)
    np.testing.assert_allclose(7 / 8 * hills[:, 3], heights, atol=1e-3)
    np.testing.assert_allclose(printed, biases, atol=5e-3)
    heights, biases = pbmetad_without_a_grid(centres)
    frames = replayed.recorder.frames_of(0)
    np.testing.assert_allclose(frames[1:, -1], heights[:-1].sum(axis=1), atol=2e-5)
    np.testing.assert_allclose(frames[:, 2], biases, atol=2e-4)
    ours = replayed.model.bias(replayed.table_of("log_theta"))
    for k, table in enumerate(replayed.model.grid.tables):
        summed = hills_at(table.grid.axes[0].points[:, None], centres[:, k]) @ heights[:, k]
        np.testing.assert_allclose(ours[table.cells], summed, atol=2e-4)


def test_the_slopes_are_the_derivatives_of_the_bias(replayed):
    points = np.random.default_rng(1).uniform(-1.3, 1.3, (50, 2))
    slopes = bias_at(replayed, points)[1]
    for k, shift in enumerate(1e-6 * np.eye(2)):
        above, below = (bias_at(replayed, points + sign * shift)[0] for sign in (1, -1))
        np.testing.assert_allclose(slopes[:, k], (above - below) / 2e-6, atol=1e-4)
    assert np.abs(slopes).max() > 5


@pytest.mark.long
@pytest.mark.parametrize("alpha", [1, 0.7])
def test_shus_shares_each_update_among_the_tables_on_any_kind_of_axis(alpha):
    potential = ms.Potential("x^2 + y^2 + z^2")
    cvs = [
        ms.CV("x", (-1, 1), bins=4),
        ms.CV("y", edges=[-math.inf, -0.5, 0, math.inf]),
        ms.CV("1*(z > 0.3)", values=[0, 1], name="side"),
    ]
    method = ms.Parallel(ms.SHUS(a=0.8, alpha=alpha, gamma=2))
    kernel = ms.integrators.Metropolis(0.7)
    run = ms.Simulation(potential, cvs, method, kernel, kT=1, start=[0] * 3, seed=1, stride=1)
    run, theta = run.run(500), np.full(9, 1 / 9)
    for (x, y, side), felt in zip(run.cv_values, run.frame_bias, strict=True):
        cells = [min(max(int(2 * x + 2), 0), 3), 4 + int(y >= -0.5) + int(y >= 0), 7 + int(side)]
        total, biases = theta.sum(), 0.8 * np.log(9 * theta[cells])
        assert felt == pytest.approx(-logsumexp(-biases, b=1 / 3))
        step = 2 / (total if alpha == 1 else math.log1p(total) ** (alpha / (1 - alpha)))
        shares = softmax(-biases) * [abs(x) <= 1, 1, 1]
        theta[cells] += shares * step * total * (theta[cells] / total) ** 0.8
    assert (np.abs(run.cv_values[:, 0]) > 1).any()
    np.testing.assert_allclose(run.log_theta, np.log(theta), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "cv"),
    [
        long_unless((name, cv) == ("accelerated", HILLS), name, cv)
        for name in ("tempered", "accelerated", "shus", "wang-landau")
        for cv in (STRATA, HILLS)
    ],
)
def test_one_cv_gives_exactly_the_plain_method(name, cv):
    plain, parallel = (
        well(method, cv, METROPOLIS).run(20_000)
        for method in (METHODS[name], ms.Parallel(METHODS[name]))
    )
    for quantity in ("positions", "log_weights", "log_theta", "heights", "step_sizes"):
        np.testing.assert_array_equal(getattr(plain, quantity), getattr(parallel, quantity))


@pytest.mark.statistical
@pytest.mark.long_except("auto")
@pytest.mark.parametrize("name", METHODS)
def test_six_cvs_give_their_exact_marginals(name):
    run = six_wells(ms.Parallel(METHODS[name])).run(1_500_000)
    chances = [chance_of_the_right_well(k) for k in range(6)]
    for x, chance in zip(NAMES, chances, strict=True):
        assert_near(run.mean(f"{x} > 0"), chance, most=0.05)
    assert_near(run.mean("x4 > 0 and x5 < 0"), chances[4] * (1 - chances[5]), most=0.025)


@pytest.mark.statistical
@pytest.mark.long
@pytest.mark.parametrize("walkers", [3, 16])
@pytest.mark.parametrize("resolution", [{"sigma": 0.15}, {"bins": 30}], ids=str)
def test_walkers_with_dynamics_give_the_exact_marginals(walkers, resolution):
    kernel = ms.integrators.Langevin(0.02, 3)
    sim = six_wells(ms.Auto(12, pace=10), kernel, resolution, walkers=walkers)
    run = sim.run(3_000_000 // walkers)
    for k, x in enumerate(NAMES):
        assert_near(run.mean(f"{x} > 0"), chance_of_the_right_well(k), most=0.05)


@pytest.mark.long
def test_a_replica_in_a_lane_is_the_run_alone():
    sim = six_wells(METHODS["auto"], stride=10)
    replica, alone = ms.run_ensemble(sim, 30_000, 16, threads=1)[0], sim.run(30_000)
    np.testing.assert_array_equal(replica.positions, alone.positions)
    np.testing.assert_array_equal(replica.bias, alone.bias)


def test_a_resumed_run_is_the_same_run(tmp_path):
    whole = six_wells(METHODS["auto"], stride=10).run(30_000)
    six_wells(METHODS["auto"], stride=10, output=tmp_path / "run").run(11_111)
    sim = ms.resume(tmp_path / "run")
    assert sim.method == ms.Parallel(METHODS["auto"])
    sim.run(to=30_000)
    for quantity in ("positions", "log_weights", "bias"):
        stored = getattr(ms.load(tmp_path / "run"), quantity)
        np.testing.assert_array_equal(stored, getattr(whole, quantity))


def test_a_sweep_and_a_matched_deposit_keep_the_method_parallel():
    tempered = six_wells(ms.Parallel(METHODS["tempered"]))
    swept = list(ms.sweep(tempered, bias_factor=[4, 6]).values())
    assert [sim.method.bias_factor for sim in swept] == [4, 6]
    assert all(isinstance(sim.method, ms.Parallel) for sim in swept)


@pytest.mark.long
def test_a_parallel_run_serves_as_a_given_bias():
    learned = six_wells(METHODS["auto"]).run(200_000)
    frozen = six_wells(ms.Parallel(ms.Static(learned)))
    reordered = frozen.replace(cvs=frozen.cvs[::-1]).run(10)
    np.testing.assert_allclose(reordered.bias.reshape(6, -1)[::-1].ravel(), learned.bias)
    with pytest.raises(ms.MetashusError, match=r"only a method in ms\.Parallel"):
        well(ms.Static(learned), HILLS)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: six_wells(TEMPERED), r"6 CVs.*ms\.Parallel"),
        (lambda: six_wells(ms.Parallel(ms.OPES(10, 100))), "OPES has no parallel form"),
        (lambda: six_wells(ms.Parallel(ms.Static("x0^2"))), "one table for each CV"),
        (lambda: ms.Parallel(ms.Parallel(TEMPERED)), "parallel already"),
        (lambda: ms.Parallel("auto"), "method"),
        (lambda: well(ms.Parallel(TEMPERED), [HILLS] * 65), "65 CVs.*up to 64"),
    ],
)
def test_what_has_no_parallel_form_is_refused(make, message):
    with pytest.raises(ms.MetashusError, match=message):
        make()


@given(st.lists(st.integers(1, 9), min_size=1, max_size=8), st.floats(-0.5, 1.5))
def test_each_cv_has_its_own_cells(sizes, value):
    grid = ParallelGrid(tuple(Axis(f"s{k}", 0, 1, size) for k, size in enumerate(sizes)))
    cells = grid.cells_of(np.full((1, len(sizes)), value))[0]
    assert grid.size == sum(sizes) == len(grid.volumes)
    for k, (cell, size) in enumerate(zip(cells, sizes, strict=True)):
        if 0 <= value <= 1:
            assert cell == sum(sizes[:k]) + min(int(value * size), size - 1)
            assert grid.place([cell]).startswith(f"s{k} = ")
        else:
            assert cell == -1


@pytest.mark.parametrize("count", [long_unless(True, 2), long_unless(False, 40)])
def test_openmm_applies_the_bias_that_the_weights_undo(count):
    angles = np.linspace(0, 1.5, count)
    cvs = [
        ms.CV(f"{math.cos(t)}*x0 + {math.sin(t)}*y0", (-0.9, 1.6), sigma=0.3, wall=50, name=f"s{k}")
        for k, t in enumerate(angles)
    ]
    method = ms.Parallel(ms.WellTempered(bias_factor=8, height=2 * count, pace=20))
    restraint = ms.Restraint("z0", k=7, at=0.5)
    sim = particle(method, cvs, "0", stride=20, restraints=[restraint])
    run = sim.run(2000)
    directions = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(count)])
    np.testing.assert_allclose(run.cv_values, run.positions[:, 0] @ directions.T, atol=1e-9)
    assert np.ptp(run.bias) > 2 * ROOM_KT
    frozen = ms.Parallel(ms.Static(run.bias))
    named = [ms.CV(cv.name, cv.bounds, sigma=0.3, wall=50) for cv in cvs]
    bias = ms.Bias(named, frozen, temperature=300)
    for point in np.random.default_rng(1).uniform(-1.2, 1.2, (5, 3)):
        sim.contexts[0].setPositions([point])
        state = sim.contexts[0].getState(getEnergy=True, getForces=True)
        energy, slopes = bias.evaluate(directions @ point)
        stretch = point[2] - 0.5
        assert state.getPotentialEnergy()._value == pytest.approx(energy + 3.5 * stretch**2)
        gradient = slopes @ directions + [0, 0, 7 * stretch]
        np.testing.assert_allclose(state.getForces(asNumpy=True)._value[0], -gradient, atol=1e-6)
