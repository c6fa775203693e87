import csv
import math
import re

import numpy as np
import pytest
from scipy import special, stats
from support import (
    HILLS,
    STRATA,
    WELL_DELTA_F,
    WELL_MEAN_X,
    assert_near,
    three_hole,
    well,
    well_integral,
)

import metashus as ms
from metashus.base.grid import Axis, Grid
from metashus.estimators.batches import weighted_mean

SIDES = ("x < 0", "x > 0")
PLANE = ms.Potential("10*(x^2 - 1)^2 + x + 2*(y - 0.5*x)^2")


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("alpha", [1, pytest.param(0.7, marks=pytest.mark.long)])
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
def test_two_errors_of_one_run_cover_the_exact_delta_f(cv, alpha):
    runs = ms.run_ensemble(
        well(ms.WellTempered(bias_factor=10, height=0.2, pace=10, alpha=alpha), cv), 500_000, 200
    )
    differences = [run.free_energy().difference(*SIDES) for run in runs]
    assert 0.88 <= np.mean([abs(d.value - WELL_DELTA_F) < 2 * d.error for d in differences]) <= 0.99
    means = [run.mean("x") for run in runs]
    assert 0.85 <= np.mean([abs(m.value - WELL_MEAN_X) < 2 * m.error for m in means]) <= 0.99
    assert np.mean([run.verdict().converged for run in runs[:20]]) >= 0.9


@pytest.mark.long
@pytest.mark.statistical
def test_bias_weights_and_an_unbiased_coordinate_all_match_quadrature():
    run = well().replace(potential=PLANE, start=[-1, 0]).run(8_000_000)
    for estimator, most in (("average", 0.045), ("bias", 0.1), ("reweight", 0.045)):
        assert_near(run.free_energy(estimator).difference(*SIDES), WELL_DELTA_F, most=most)
    assert_near(run.mean("y"), 0.5 * WELL_MEAN_X, most=0.013)
    assert run.mean(lambda x: x[1]) == run.mean("y") == run.mean(run.positions[:, 1])
    above = well_integral(lambda x: stats.norm.cdf(x)) / well_integral(np.ones_like)
    along_y = run.free_energy(along=ms.CV("y", (-3, 3), bins=30))
    assert_near(along_y.difference("y < 0", "y > 0"), math.log((1 - above) / above), most=0.045)
    exact = ms.exact_free_energy(PLANE, STRATA, 1)
    assert run.efficiency_factor == pytest.approx(exact.efficiency_factor(0.9), rel=0.05)
    assert (
        run.weights.sum() == pytest.approx(1)
        and not run.weights[run.frame_steps <= run.transient].any()
    )


@pytest.mark.statistical
def test_an_unbiased_run_gives_its_histogram():
    sim = well(ms.Unbiased(), barrier=2)
    run = sim.run(2_000_000)
    assert_near(
        run.free_energy().difference(*SIDES),
        ms.exact_free_energy(sim.potential, STRATA, 1).difference(*SIDES).value,
        most=0.1,
    )
    assert run.efficiency_factor == pytest.approx(1) and not run.bias.any()
    with pytest.raises(ms.MetashusError, match="Use 'reweight'"):
        run.free_energy("bias")


@pytest.mark.statistical
def test_the_transient_is_found_and_can_be_overridden():
    run = well(ms.WellTempered(bias_factor=10, height=0.002), barrier=20).run(1_000_000)
    assert run.frame_steps[np.argmax(run.positions[:, 0] > 0)] < run.transient <= 500_000
    assert run.with_transient(0.75).transient == 750_000
    assert not np.array_equal(run.free_energy(transient=0).values, run.free_energy().values)


@pytest.mark.statistical
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
@pytest.mark.parametrize(
    "method", [ms.Unbiased(), ms.WellTempered(bias_factor=2, height=0.1)], ids=["none", "weak"]
)
def test_a_run_that_never_left_its_well_is_not_converged_and_marks_what_it_never_saw(cv, method):
    run = well(method, cv, barrier=60).run(1_000_000)
    surface, verdict = run.free_energy(), run.verdict()
    assert not verdict.converged and "one basin only" in str(verdict)
    right = surface.axes[0] > 0
    assert not surface.visited[right].any() and np.isinf(surface.values[right]).all()
    ax = surface.plot()
    assert (
        np.isnan(ax.lines[0].get_ydata()[right]).all()
        and "unvisited" in ax.get_legend_handles_labels()[1]
    )
    with pytest.warns(ms.MetashusWarning, match="never visited"):
        assert surface.difference(*SIDES).value == math.inf


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(
    "method",
    [
        pytest.param(ms.WellTempered(bias_factor=5, height=0.06), marks=pytest.mark.long),
        ms.WellTempered(bias_factor=5, height=0.06, alpha=0.7),
        pytest.param(ms.SHUS(), marks=pytest.mark.long),
    ],
    ids=["plain", "accelerated", "shus"],
)
def test_a_hidden_barrier_rarely_fools_both_the_verdict_and_the_error_bar(method):
    fooled = 0
    for run in ms.run_ensemble(three_hole(method, 8), 1_000_000, 48):
        difference = run.free_energy().difference(*SIDES)  # It is zero, by symmetry.
        fooled += run.verdict().converged and abs(difference.value) > 3 * difference.error
    assert fooled <= 4


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: well(kernel=ms.integrators.Metropolis(0.01)).run(400_000), "Few crossings"),
        (lambda: well(cv=ms.CV("x", (-1, 1), 20)).run(500_000), "beyond the CVs' bounds"),
        (lambda: well(stride=10_000).run(1_000_000), "effective sample size is low"),
        (lambda: well().run(20), "too short"),
        (lambda: well(cv=ms.CV("x", (5, 6), 20)).run(100), "No sample fell within"),
    ],
)
def test_the_verdict_gives_its_reasons(make, reason):
    assert any(reason in text for text in make().verdict().reasons)


@pytest.mark.statistical
def test_most_runs_that_are_still_filling_their_wells_are_told_of_the_drift():
    runs = ms.run_ensemble(well(ms.WellTempered(bias_factor=10, height=0.002)), 60_000, 48)
    verdicts = [run.verdict() for run in runs]
    # The share is about 0.8, with a standard error of 0.06.
    assert not any(verdicts) and np.mean(["Drift" in str(v.reasons) for v in verdicts]) > 0.55


@pytest.mark.statistical
def test_an_ensemble_points_out_an_error_that_its_replicas_share():
    """The hills are so low that the bias of every replica is still far below the barrier."""
    sim, regions = well(ms.WellTempered(bias_factor=10, height=0.002)), ("x < -0.2", "abs(x) < 0.2")
    runs, exact = ms.run_ensemble(sim, 120_000, 16), ms.exact_free_energy(sim.potential, STRATA, 1)
    barriers = [run.free_energy("average").difference(*regions) for run in runs]
    assert max(map(float, barriers)) < exact.difference(*regions).value - 1
    with pytest.warns(ms.MetashusWarning, match="may all be off the same way") as warned:
        runs.free_energy("average")
    assert float(re.search(r"by up to (\S+) kT", str(warned[-1].message))[1]) > 1


def test_one_hill_is_at_the_same_place_in_the_array_the_errors_the_plot_and_the_files(tmp_path):
    cvs = [ms.CV("x", (0, 1), 30, 0.05), ms.CV("y", (0, 0.92 * 1.25), 46, 0.05)]
    method, still = (
        ms.WellTempered(bias_factor=5, height=1, pace=2000),
        ms.integrators.Metropolis(1e-9),
    )
    box = ms.Potential("0*x*y", bounds={"x": (0, 1), "y": (0, 1)})
    sim = ms.Simulation(box, cvs, method, still, kT=1, start=[0.2, 0.8], seed=1)
    surface = sim.run(3999).free_energy("bias")
    i, j = np.unravel_index(surface.values.argmin(), (31, 47))
    assert (surface.axes[0][i], surface.axes[1][j]) == pytest.approx((0.2, 0.8))
    error = sim.run(40_000).free_energy("bias").error  # One hill gives none.
    assert error.shape == (31, 47) and np.isfinite(error[i, j]) and np.isnan(error[j % 31, i])
    lowest_band = surface.plot().collections[0].get_paths()[0]
    assert lowest_band.contains_point((0.2, 0.8)) and not lowest_band.contains_point((0.8, 0.2))
    for name in ("fes.dat", "fes.csv"):
        surface.save(tmp_path / name)
    np.testing.assert_allclose(ms.read_grid(tmp_path / "fes.dat").values, surface.values, atol=1e-9)
    with open(tmp_path / "fes.csv") as file:
        lowest = min(csv.DictReader(file), key=lambda row: float(row["free_energy"]))
    assert (float(lowest["x"]), float(lowest["y"])) == pytest.approx((0.2, 0.8))


def test_a_marginal_survives_a_large_offset_and_carries_its_errors():
    grid = Grid((Axis("x", -2, 2, 20, nodes=True), Axis("y", -6, 6, 30)))
    x, y = np.meshgrid(*(axis.points for axis in grid.axes), indexing="ij")
    surface = ms.FreeEnergy(grid, x**2 + y**2 - 5000, 1.0, 0.1 * x[None])
    np.testing.assert_allclose(surface.marginal("x").values, x[:, 0] ** 2, atol=1e-9)
    np.testing.assert_allclose(surface.marginal("x").error, 0.1 * np.abs(x[:, 0]), atol=1e-9)
    assert surface.marginal("y", "x").values.shape == (30, 21)
    expected = math.log(special.erf(0.33) / (special.erf(2) - special.erf(0.33)))
    assert surface.difference("abs(x) < 0.33", lambda x, y: abs(x) > 0.33).value == pytest.approx(
        expected, abs=0.04
    )


@pytest.mark.parametrize(
    ("potential", "cv", "exact", "tolerance"),
    [
        (
            "(x - 30)^2 + (y + 100)^2/50 + x*y/100",
            ms.CV("x", (28, 32), sigma=0.5),
            lambda x: (x - 30) ** 2 - x - x * x / 800,
            1e-8,
        ),
        (
            "x^2 + min(50*y^2 + x, 50*(y - 6)^2)",
            ms.CV("x", (-1, 1), sigma=0.2),
            lambda x: x * x - np.log1p(np.exp(-x)),
            1e-6,
        ),
        (
            "x^2 + y^2",
            ms.CV("sqrt(x^2 + y^2)", (0.5, 2), bins=30),
            lambda r: r * r - np.log(r),
            0.02,
        ),
        ("x^2 + y^2 + z^2 + x*z", ms.CV("x", (-1, 1), sigma=0.2), lambda x: 0.75 * x * x, 1e-8),
    ],
    ids=["far away", "second well", "curved", "three coordinates"],
)
def test_quadrature_matches_closed_forms(potential, cv, exact, tolerance):
    surface = ms.exact_free_energy(ms.Potential(potential), cv, 1)
    assert np.ptp(surface.values - exact(surface.axes[0])) < tolerance


def test_quadrature_refuses_what_it_cannot_do():
    for formula, message in (("x^2 + cos(y)", "does not confine y"), ("x*y*z*w", "up to 3")):
        with pytest.raises(ms.MetashusError, match=message):
            ms.exact_free_energy(ms.Potential(formula), STRATA, 1)
    for formula in ("x^2", "x^2 + y^2"):
        with pytest.raises(ms.MetashusError, match="outside the potential's"):
            ms.exact_free_energy(ms.Potential(formula, bounds={"x": (2, 3)}), STRATA, 1)


@pytest.mark.parametrize(
    ("potential", "cv", "variance"),
    [
        ("x^2 + y^2 + z^2", ms.CV("x + y", (-2, 2), bins=40), 1),
        ("x^2 + y^2", ms.CV("x + y", (-2, 2), bins=200), 1),
        ("x^2 + 1000*(y - 3*x)^2 + z^2", ms.CV("x", (-2, 2), sigma=0.1), 0.5),
    ],
)
def test_quadrature_knows_its_own_error(potential, cv, variance, recwarn):
    surface = ms.exact_free_energy(ms.Potential(potential), cv, 1)
    error = np.std(surface.values - surface.axes[0] ** 2 / (2 * variance))
    assert error < 3 * np.sqrt(np.mean(surface.error**2))
    assert error < 0.02 or "itself uncertain" in str(recwarn.pop().message)


def test_quadrature_folds_a_coordinate_only_as_the_potential_does():
    cv = ms.CV("x", (-1, 1), bins=8, periodic=True)
    assert ms.exact_free_energy(ms.Potential("x^2/8"), cv, 1).values.max() < 1e-3
    exact = ms.exact_free_energy(ms.Potential("cos(pi*x)"), ms.CV("x", (-1, 1), None, 0.2, True), 1)
    np.testing.assert_allclose(exact.values, 1 + np.cos(np.pi * exact.axes[0]), atol=1e-12)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:.*never visited")
def test_pooled_histograms_weigh_replicas_by_their_time_within_the_bounds():
    sim = well(ms.Unbiased(), ms.CV("x", (1.2, 1.6), bins=2), barrier=1)
    runs = ms.run_ensemble(sim.replace(start=[1]), 1000, 1024)
    assert not all(run._analysis.blocks.visited.any() for run in runs)
    exact = ms.exact_free_energy(sim.potential, sim.cvs, 1)
    assert_near(runs.free_energy().difference("x < 1.4", "x > 1.4"), exact.values[1], most=0.12)


def test_a_border_inside_a_stratum_is_interpolated_with_an_error_and_a_warning():
    exact = ms.exact_free_energy(well().potential, ms.CV("x", (-2, 2), bins=40), 1)
    with pytest.warns(ms.MetashusWarning, match="cuts strata"):
        difference = exact.difference("x < 0", "x > 1.25")
    expected = math.log(well_integral(np.ones_like, high=0) / well_integral(np.ones_like, low=1.25))
    assert 0 < difference.error < 0.1 and abs(difference.value - expected) < 0.1


@pytest.mark.statistical
def test_probability_beyond_the_bounds_is_pointed_out():
    run = well(cv=ms.CV("x", (-1.15, 1.6), 55)).run(1_000_000)
    assert "of the probability lies beyond" in str(run.verdict())
    for surface in (
        run.free_energy(),
        well().run(100_000).free_energy(along=ms.CV("x", (-1, 2), 30)),
    ):
        with pytest.warns(ms.MetashusWarning, match="beyond the CVs' bounds"):
            surface.difference(*SIDES)


@pytest.mark.statistical
def test_a_mean_that_rests_on_few_frames_gets_a_warning_and_an_ordinary_one_does_not(recwarn):
    run = well().run(200_000)
    assert_near(run.mean("x"), WELL_MEAN_X, most=0.1)
    assert not [notice for notice in recwarn if notice.category is ms.MetashusWarning]
    with pytest.warns(ms.MetashusWarning, match="rests on about .* frames"):
        huge = run.mean("exp(200*x)")
    assert re.fullmatch(r"[\d.]+e\+\d+ ± [\d.]+e\+\d+", str(huge))
    with pytest.warns(ms.MetashusWarning, match="zero in every frame"):
        run.mean("x > 3")


@pytest.mark.statistical
def test_shus_that_a_high_initial_bias_freezes_gets_a_note_whose_advice_makes_it_learn():
    def from_high_bias(method):
        return well(method, initial_bias="60 - 5*(x^2 - 1)^2*(abs(x) < 1.4)").run(1_000_000)

    assert "lower log_theta0" in str(from_high_bias(ms.SHUS()).verdict())
    run = from_high_bias(ms.SHUS(log_theta0=-60))
    assert "hardly grows" not in str(run.verdict())
    left, right = np.reshape(run.theta, (2, -1)).sum(axis=1)
    assert math.log(left / right) == pytest.approx(WELL_DELTA_F, abs=0.3)


def test_quadrature_warns_of_a_well_that_its_points_miss_and_is_right_within_bounds():
    def exact(**bounds):
        potential = ms.Potential("x^2 + (1e9*y)^2*exp(2*x)", bounds=bounds)
        return ms.exact_free_energy(potential, ms.CV("x", (-1, 1), bins=10), kT=1)

    with pytest.warns(ms.MetashusWarning, match="tighter bounds"):
        exact()
    # Integrating over y leaves exp(−x² − x), whose integral is an error function.
    low, middle, high = special.erf([-0.5, 0.5, 1.5])
    expected = math.log((middle - low) / (high - middle))
    assert exact(y=(-2e-8, 2e-8)).difference(*SIDES).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
def test_a_monitored_angle_is_periodic_along_its_name():
    angle, kernel = ms.cv.dihedral(0, 1, 2, 3), ms.integrators.Metropolis(0.5)
    start = [[1, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]]
    squares = " + ".join(f"{c}{k}^2" for k in range(4) for c in "xyz")
    gas = ms.Potential(squares, particles=ms.Particles(["Ar"] * 4))
    cv, options = ms.CV("x0", (-4, 4), 8), {"start": start, "monitor": {"t": angle}, "stride": 10}
    run = ms.Simulation(gas, cv, ms.Unbiased(), kernel, kT=1, seed=1, **options).run(20_000)
    (axis,) = run.free_energy(along="t").grid.axes
    assert (axis.low, axis.high, axis.periodic) == (-math.pi, math.pi, True)
    own, moved = (
        run.free_energy(along=ms.CV("t", (low, low + 2 * math.pi), 12)) for low in (-math.pi, 0)
    )
    np.testing.assert_allclose(moved.values, np.roll(own.values, 6), atol=1e-9)


def test_a_run_in_another_unit_is_refused_as_a_bias(tmp_path):
    well(cv=HILLS, output=tmp_path).run(3000)
    run = ms.load_plumed(tmp_path / "HILLS", kT=1, unit="kcal/mol")
    for source in (run, run.free_energy()):
        with pytest.raises(ms.MetashusError, match="is in kcal/mol"):
            well(ms.Static(source), HILLS)


def test_an_estimate_shows_and_scales_with_its_error():
    estimate = ms.Estimate(0.76846, 0.0218)
    assert (repr(estimate), f"{-2 * estimate / 4:.2f}") == ("0.768 ± 0.022", "-0.38 ± 0.01")


def test_a_mean_that_rests_on_one_batch_does_not_get_a_tiny_error():
    values, weights = np.repeat(np.arange(10.0) % 2, 50), np.repeat([1.0] + [1e-9] * 9, 50)
    mean = weighted_mean(values, weights / weights.sum())
    # Without the heavy batch the mean would be 5/9, and the error must be about as large.
    assert mean.value == pytest.approx(0, abs=1e-8) and 5 / 9 <= mean.error < 0.6
