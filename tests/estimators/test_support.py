"""CVs that are discrete or meet a wall without saying so, and settings far from the paper's."""

import math
import re

import numpy as np
import pytest
from scipy import stats
from support import HILLS, assert_near, well

import metashus as ms
from metashus.base.grid import Axis, Grid
from metashus.estimators.blocks import Blocks
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.support import meets_a_wall
from metashus.estimators.surface import Surface

#: The number of the stratum of x between the edges −1, 0, 0.5 and 2, from 0 to 4.
NUMBER = "step(x + 1) + step(x) + step(x - 0.5) + step(x - 2)"
WEIGHTS = np.diff(stats.norm.cdf([-np.inf, -1, 0, 0.5, 2, np.inf]))
TEMPERED = ms.WellTempered(bias_factor=50, height=0.5)


def numbered(method, scale=1, **options):
    cv = ms.CV(f"{scale}*({NUMBER})", name="I", **options)
    kernel = ms.integrators.Metropolis(1)
    return ms.Simulation(ms.Potential("x^2/2"), cv, method, kernel, kT=1, start=[0.1], seed=1)


def exact(a, b):
    return math.log(WEIGHTS[a].sum() / WEIGHTS[b].sum())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ms.SHUS(0.8), {"bounds": (0, 5), "bins": 5}),
        (ms.SHUS(0.8), {"bounds": (-0.5, 4.5), "bins": 5}),
        (ms.SHUS(0.8), {"bounds": (0, 4.2), "bins": 21}),
        (ms.SHUS(0.8), {"bounds": (0, 6), "bins": 3}),
        (TEMPERED, {"bounds": (0, 4), "sigma": 0.05}),
        (TEMPERED, {"bounds": (-1, 5), "sigma": 0.5}),
    ],
    ids=str,
)
@pytest.mark.statistical
def test_conditions_on_a_cv_of_whole_numbers_are_exact_on_any_grid(method, options):
    sim = numbered(method, **options)
    run = sim.run(1_000_000)
    runs = ms.Ensemble([sim.replace(seed=k).run(100_000) for k in range(8)])
    for result in (run, runs):
        assert_near(result.difference("I <= 1", "I > 1"), 0, most=0.05)
        assert_near(result.difference("I < 2", "I > 2"), exact([0, 1], [3, 4]), most=0.05)
        assert_near(result.difference("I == 4", "I == 0"), exact([4], [0]), most=0.05)
    assert run.verdict().converged or "never saw" in str(run.verdict())


@pytest.mark.statistical
def test_an_exact_reference_and_a_reweighted_surface_find_the_labels_too():
    sim = numbered(ms.SHUS(0.8), bounds=(0, 5), bins=5)
    reference = ms.exact_free_energy(sim.potential, sim.cvs, kT=1)
    assert reference.difference("I <= 1", "I > 1").value == pytest.approx(0, abs=1e-4)
    along = sim.run(1_000_000).free_energy(along=ms.CV("I/3", (0, 2), bins=6, name="third"))
    assert_near(along.difference("third <= 0", "third > 0"), exact([0], [1, 2, 3, 4]), most=0.05)


@pytest.mark.long
def test_the_bias_of_hills_on_labels_is_not_read_without_a_warning():
    run = numbered(TEMPERED, bounds=(0, 4), sigma=0.05).run(100_000)
    with pytest.warns(ms.MetashusWarning, match="a CV is discrete"):
        run.free_energy("average")


@pytest.mark.long
@pytest.mark.statistical
def test_values_that_never_occur_are_no_barriers():
    run = numbered(ms.SHUS(0.8), bounds=(-0.25, 4.25), bins=9).run(1_000_000)
    assert [basin.position for basin in run.free_energy().basins()] == [(1,)]
    assert run.verdict().converged
    listed = numbered(ms.SHUS(0.8), values=np.arange(0, 4.5, 0.5)).run(1_000_000)
    assert len(listed.free_energy().basins()) == 1 and listed.verdict().converged


def test_labels_that_always_change_together_are_neighbours():
    axes = tuple(Axis(name, -0.5, 8.5, 9, labels=tuple(range(9))) for name in "ij")
    i, j = np.indices((9, 9))
    values = np.where((i + j) % 2, np.inf, ((i - 4) ** 2 - 9) ** 2 / 15 + (j - 3) ** 2 + 0.1 * i)
    marks = Landmarks(Surface(Grid(axes), values, 1.0))
    assert [basin.position for basin in marks.basins] == [(1, 3), (7, 3)]
    assert marks.barrier(0, 1).value == pytest.approx(81 / 15 + 1 + 0.3)


@pytest.mark.long
@pytest.mark.statistical
def test_the_flatness_rule_names_strata_that_it_waits_for_and_its_advice_works():
    stuck = numbered(ms.WangLandau(flatness=0.8), bounds=(-0.25, 4.25), bins=9).run(200_000)
    assert "flatness rule waits for 4 strata" in stuck.verdict().reasons[0]
    for sim in (
        numbered(ms.WangLandau(), bounds=(-0.25, 4.25), bins=9),
        numbered(ms.WangLandau(flatness=0.8), values=range(5)),
    ):
        assert_near(sim.run(1_000_000).difference("I == 4", "I == 0"), exact([4], [0]), most=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "bounds", "border"),
    [("x", (-1.6, 1.6), 0), ("abs(x + 1.1)", (-1, 3), 1.1)],
    ids=["a hard wall", "the end of the CV's own range"],
)
@pytest.mark.statistical
def test_hills_give_the_right_answer_beside_a_wall_inside_the_bounds(formula, bounds, border):
    x = np.linspace(-2.5, 1, 350_001)
    weights, values = np.exp(-4 * (x**2 - 1) ** 2 - x), x if formula == "x" else abs(x + 1.1)
    potential = ms.Potential("4*(x^2 - 1)^2 + x", bounds={"x": (None, 1)})
    method = ms.WellTempered(bias_factor=8, height=0.3, pace=10)
    sim = well(method, ms.CV(formula, bounds, sigma=0.1, name="s"))
    run = sim.replace(potential=potential, start=[-1]).run(5_000_000)
    wanted = math.log(weights[values < border].sum() / weights[values > border].sum())
    assert_near(run.difference(f"s < {border}", f"s > {border}"), wanted, most=0.06)


@pytest.mark.statistical
def test_the_holes_of_a_sparse_histogram_are_no_wall_but_the_edge_of_a_full_one_is():
    grid = Grid(tuple(Axis(name, 0, 1, 90, nodes=True, periodic=True) for name in "xy"))
    rng, (i, j) = np.random.default_rng(1), np.indices(grid.shape)

    def has_wall(blocks, visits_per_cell):
        weights = rng.poisson(np.broadcast_to(visits_per_cell, (blocks, *grid.shape)))
        found = Blocks(grid, np.arange(blocks + 1), 1.0 * weights.reshape(blocks, -1), 0.0)
        return meets_a_wall(found, slice(None))

    sparse = [has_wall(blocks, mean) for blocks in range(4, 24) for mean in (0.3, 0.6, 1, 2)]
    assert sum(sparse) <= 4  # 5% of them
    assert has_wall(8, 0.5 * (i < 60)) and has_wall(16, 5.0 * (abs(i - j) < 30))


def test_one_stratum_is_never_converged():
    run = well(cv=ms.CV("x", (-1.6, 1.6), bins=1), barrier=3).run(200_000)
    assert "only one stratum" in run.verdict().reasons[0]
    with pytest.warns(ms.MetashusWarning, match="cannot divide"):
        assert run.free_energy().difference("x < 0", "x > 0").error == math.inf


@pytest.mark.parametrize(
    "options", [{"alpha": 0.95}, {"alpha": 0.999}, {"alpha": 1, "mu": 2, "gamma": 1e9}], ids=str
)
@pytest.mark.statistical
def test_a_first_deposit_that_stalls_shus_is_pointed_out_with_a_setting_that_works(options):
    with pytest.warns(ms.MetashusWarning, match=f"alpha={options['alpha']}") as caught:
        well(ms.SHUS(0.8, **options))
    advised = float(re.search(r"log_theta0=(\S+)", str(caught[0].message))[1])
    run = well(ms.SHUS(0.8, log_theta0=advised, **options)).run(2_000_000)
    reference = ms.exact_free_energy(ms.potentials.DoubleWell(10, 1), well().cvs, kT=1)
    wanted = reference.difference("x < 0", "x > 0").value
    assert_near(run.difference("x < 0", "x > 0"), wanted, most=0.2)


@pytest.mark.parametrize(("factor", "height", "alpha"), [(1.01, 0.1, 0.8), (1.1, 1, 0.6)])
@pytest.mark.statistical
def test_hills_that_grow_without_end_stop_the_run_and_the_advice_works(factor, height, alpha):
    def run(height):
        method = ms.WellTempered(bias_factor=factor, height=height, pace=10, alpha=alpha)
        return well(method, HILLS, barrier=3).run(1_000_000)

    with pytest.raises(ms.MetashusError, match="grow without end") as caught:
        run(height)
    advised = float(re.search(r"a·kT = (\S+)\.$", str(caught.value))[1])
    assert_near(run(advised).difference("x < 0", "x > 0"), 1.808, most=0.3)
