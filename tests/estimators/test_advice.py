"""The verdict's sample size, its advice on hills and hidden motions, and what can be pooled."""

import math
import re
import tracemalloc

import numpy as np
import pytest
from scipy import signal
from support import HILLS, STRATA, WELL_DELTA_F, assert_near, well, well_integral

import metashus as ms
from metashus.base.grid import Axis, Grid
from metashus.estimators.analysis import Analysis
from metashus.estimators.batches import jackknife
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.sample_size import independent_samples
from metashus.estimators.surface import Surface
from metashus.record.samples import Samples


def correlated(memory, shape):
    """Gaussian series of variance 1, whose autocorrelation at the lag t is memory^t."""
    noise = np.random.default_rng(1).normal(size=shape)
    return signal.lfilter([math.sqrt(1 - memory**2)], [1, -memory], noise)


@pytest.mark.statistical
@pytest.mark.parametrize("memory", [0.0, 0.9, 0.98])
@pytest.mark.parametrize("walkers", [1, 4])
def test_the_sample_size_is_that_of_an_autoregressive_series(memory, walkers):
    x = correlated(memory, (walkers, 400_000 // walkers)).T.ravel()
    samples = Samples.of({"x": x}, ["x"], walker=np.arange(len(x)) % walkers)
    exact = len(x) * (1 - memory) / (1 + memory)
    # The relative standard error of Sokal's estimate is √(20/exact) or so, which is at most 7%.
    found = independent_samples(samples, ["x"], np.zeros(len(x), dtype=int))
    assert found == pytest.approx(exact, rel=4 * math.sqrt(22 / exact))


@pytest.mark.statistical
def test_a_shorter_stride_does_not_pass_the_check_of_the_sample_size():
    x = correlated(0.999, 100_000)  # It is worth 50 independent samples.
    for stride in (1, 10, 100):
        verdict = ms.Run(Analysis.of(Samples.of({"x": x[::stride]}, ["x"]))).verdict()
        assert "effective sample size is low" in str(verdict) and "stride" not in str(verdict)


def test_a_share_near_the_whole_range_is_written_as_a_plain_percentage():
    run = well(ms.Unbiased(), ms.CV("x", (-160, 160), bins=640)).run(20_000)
    assert "never saw 100% of" in str(run.verdict())


@pytest.mark.statistical
def test_auto_converges_within_bounds_that_are_three_times_too_wide():
    run = well(ms.Auto(12), ms.CV("x", (-5, 5))).run(2_000_000)
    assert run.verdict().converged
    assert_near(run.difference("x < 0", "x > 0"), WELL_DELTA_F, most=0.1)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("method", "cv"),
    [
        (ms.Auto(12), ms.CV("x", (-16, 16))),
        (ms.WellTempered(bias_factor=10, height=0.2, pace=3), ms.CV("x", (-3, 3), sigma=0.4)),
    ],
)
def test_hills_that_are_wider_than_the_wells_get_a_sigma_that_works(method, cv):
    verdict = str(well(method, cv).run(1_000_000).verdict())
    assert "more steps" not in verdict
    sigma = float(re.search(r"give that CV sigma=([\d.]+\d)", verdict)[1])
    run = well(method, ms.CV("x", cv.bounds, sigma=sigma)).run(3_000_000)
    assert run.verdict().converged
    assert_near(run.difference("x < 0", "x > 0"), WELL_DELTA_F, most=0.1)


@pytest.mark.statistical
@pytest.mark.parametrize("stiffness", [50, 97, 98, 200, 2000])
def test_a_steep_window_gives_the_free_energy_of_the_cells_that_it_covers(stiffness):
    """The bias is constant on each stratum, so the window has no effect within one."""
    run = well(ms.Static(f"{stiffness}*(x - 1)^2"), start=[0.99]).run(200_000)
    surface = run.free_energy()
    counted = run.cv_values[run.frame_steps % 8 == 0]  # The histogram takes every eighth step.
    assert surface.visited[surface.grid.index(counted)].all()
    below, above = (well_integral(np.ones_like, low, low + 0.05) for low in (0.95, 1.0))
    found = surface.difference("x > 0.95 and x < 1", "x > 1 and x < 1.05")
    assert_near(found, math.log(below / above), most=0.03)


@pytest.mark.statistical
def test_a_window_that_starts_far_from_its_centre_is_told_to_drop_the_start():
    run = well(ms.Static("200*(x - 1)^2"), start=[-1]).run(200_000)
    assert "with_transient(0.1)" in str(run.verdict())
    found = run.with_transient(0.1).difference("x > 0.95 and x < 1", "x > 1 and x < 1.05")
    below, above = (well_integral(np.ones_like, low, low + 0.05) for low in (0.95, 1.0))
    assert_near(found, math.log(below / above), most=0.03)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"kT": 3}, "kT is 1.0 in one, and 3.0"),
        ({"barrier": 5}, "potential is"),
        ({"method": ms.Static("5*(x - 1)^2")}, "the fixed bias is"),
        ({"cv": ms.CV("x", STRATA.bounds, bins=32)}, "is"),
    ],
)
def test_unlike_runs_are_not_pooled(changes, named):
    runs = ms.Ensemble([well().run(1000), well(seed=2, **changes).run(1000)])
    for estimate in (runs.free_energy, runs.verdict, lambda: runs.mean("x")):
        with pytest.raises(ms.MetashusError, match=f"not replicas of one simulation: .*{named}"):
            estimate()
    with pytest.raises(ms.MetashusError, match="no runs"):
        runs[:0].free_energy()


@pytest.mark.statistical
def test_a_hidden_motion_takes_the_place_of_the_fastest_of_three_cvs():
    rng = np.random.default_rng(1)
    gate = np.cumsum(rng.random(20_000) < 1e-3) % 2
    slower, slow = correlated(0.9, (2, len(gate)))
    columns = {"a": slower + gate, "b": rng.normal(size=len(gate)), "c": slow}
    samples = Samples.of(columns | {"gate": rng.normal(gate, 0.2)}, ["a", "b", "c"])
    assert "take it in place of b." in ms.Run(Analysis.of(samples)).verdict().reasons[0]


def egg_box(wells, points):
    axis = Axis("x", 0, 2 * math.pi, points, periodic=True)
    wave = 2 * np.cos(wells * axis.points) + 0.3 * np.cos(axis.points + 0.1)
    grid = Grid((axis, Axis("y", 0, 2 * math.pi, points, periodic=True)))
    return Surface(grid, np.add.outer(wave, wave), kT=1.0)


def test_the_memory_of_the_basins_follows_the_grid():
    surface = egg_box(5, 200)
    Landmarks(egg_box(2, 20))  # Imports would count as memory.
    tracemalloc.start()
    basins = Landmarks(surface).basins
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(basins) == 25 and held < 25 * surface.grid.size  # That is one mask for each.
    assert (sum(basin.region * 1 for basin in basins) == 1).all()
    assert sum(basin.population for basin in basins) == pytest.approx(1)


def test_thousands_of_basins_are_refused():
    with pytest.raises(ms.MetashusError, match=r"2,500 minima, past the limit.*fewer bins"):
        Landmarks(egg_box(50, 300))


@pytest.mark.statistical
def test_the_jackknife_over_many_replicas_is_the_standard_error():
    values = np.random.default_rng(1).normal(size=60_000)
    found = jackknife(np.array([values, np.ones_like(values)]), lambda total: total[0] / total[1])
    assert found.error == pytest.approx(values.std(ddof=1) / math.sqrt(len(values)), rel=1e-4)


def test_an_ensemble_whose_blocks_and_histories_would_not_fit_is_refused():
    with pytest.raises(ms.MetashusError, match="GiB, past the limit"):
        ms.run_ensemble(well(cv=HILLS), 1000, 60_000)


def test_a_basin_whose_fitted_minimum_was_never_visited_still_has_a_barrier():
    x, y = (Axis(name, -1.6, 1.6, 65) for name in "xy")
    values = np.add.outer(4 * (x.points**2 - 1) ** 2, 4 * y.points**2)
    values[np.abs(np.abs(x.points) - 1) < 0.025, 32] = np.inf
    landmarks = Landmarks(Surface(Grid((x, y)), values, kT=1.0))
    assert [landmarks.number(basin) for basin in landmarks.basins] == [0, 1]
    assert landmarks.barrier(0, 1).value == pytest.approx(4, abs=0.05)


@pytest.mark.statistical
@pytest.mark.long
def test_a_hidden_motion_in_place_of_one_of_three_cvs_gives_the_right_answer():
    potential = ms.Potential(
        "4*(x^2 - 1)^2 + 6*(gate^2 - 1)^2 + (x - 0.5)*gate + 4*(a^2 + b^2)",
        coords=["x", "a", "b", "gate"],
    )
    cvs = {name: ms.CV(name, (-1.8, 1.8), sigma=0.3) for name in ("x", "a", "b")}
    method, kernel = ms.WellTempered(bias_factor=6, height=0.5, pace=50), ms.integrators.MALA(0.004)
    sim = ms.Simulation(
        potential, [*cvs.values()], method, kernel, kT=1, start=[-1, 0, 0, 1], seed=1
    )
    advice = re.search(r"in place of (\w+): (ms\.CV\(.*\))", str(sim.run(600_000).verdict()))
    assert advice[1] in "ab"
    cvs[advice[1]] = eval(advice[2])
    run = sim.replace(cvs=[*cvs.values()]).run(3_000_000)
    x, gate = np.ix_(*[np.linspace(-2.5, 2.5, 500)] * 2)
    density = np.exp(-4 * (x * x - 1) ** 2 - 6 * (gate * gate - 1) ** 2 - (x - 0.5) * gate).sum(
        axis=1
    )
    exact = math.log(density[:250].sum() / density[250:].sum())
    assert_near(run.difference("x < 0", "x > 0"), exact, most=0.15)
    assert run.verdict(between=("x < 0", "x > 0")).converged


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("options", "steps", "change", "other"),
    [
        ({"height": 0.0005}, 1_000_000, "larger", "smaller"),
        ({"height": 3}, 3000, "smaller", "larger"),
    ],
)
def test_a_bias_that_disagrees_with_the_histogram_is_told_which_way_to_change_its_deposits(
    options, steps, change, other
):
    runs = ms.run_ensemble(well(ms.WellTempered(bias_factor=30, **options)), steps, 16)
    verdicts = " ".join(str(run.verdict()) for run in runs)
    assert verdicts.count(f"make the deposits {change}") >= 4
    assert f"make the deposits {other}" not in verdicts


def test_a_bias_that_hardly_grows_is_not_told_to_run_for_longer():
    run = well(ms.WellTempered(bias_factor=10, height=1e-7)).run(100_000)
    reasons = " ".join(run.verdict().reasons)
    assert "The bias hardly grows" in reasons and "more steps" not in reasons


@pytest.mark.statistical
def test_bounds_that_cut_a_well_are_to_be_widened_and_a_wall_there_gets_a_note():
    def verdict(bound, **wall):
        return str(well(cv=ms.CV("x", (-bound, bound), 20, **wall)).run(300_000).verdict())

    assert "Widen them." in verdict(1) and "wall" not in verdict(1)
    assert "The wall of x stands where" in verdict(1, wall=1000)
    assert "wall" not in verdict(1.6, wall=1000)


@pytest.mark.statistical
def test_replicas_do_not_claim_to_know_the_free_energy_where_no_walker_went():
    hills = ms.WellTempered(bias_factor=3, height=0.2, pace=3)
    runs = ms.run_ensemble(well(hills, HILLS, barrier=40), 20_000, 16)
    surface = runs.free_energy("average")
    x = surface.axes[0]
    highest = max(run.cv_values.max() for run in runs)
    beyond = surface.visited & (x > highest + 0.08)
    assert beyond.any() and (surface.error[beyond] >= 2.9).all()
