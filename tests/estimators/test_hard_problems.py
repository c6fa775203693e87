"""Poor CVs and coarse strata: what the estimates, the verdict and the search then say."""

import html
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import HILLS, STRATA, WELL_DELTA_F, assert_near, well

import metashus as ms
from metashus.estimators.tica import Covariances, basis_functions, relaxation_time

SIDES = ("x < 0", "x > 0")
#: Two wells along y, of which x sees `lean` times the distance. Every case compiles as one.
FORMULA = "across*(x - lean*y)^2 + barrier*(y^2 - 1)^2 + tilt*y"
METHOD = ms.WellTempered(bias_factor=10, height=0.5, pace=100)
X = ms.CV("x", (-2.5, 2.5), sigma=0.15)


def hidden(lean=0.4, barrier=8.0, tilt=1.5, cvs=X, **options):
    params = {"across": 5.0, "lean": lean, "barrier": barrier, "tilt": tilt}
    potential, options = ms.Potential(FORMULA, params=params), {"seed": 1} | options
    kernel = ms.integrators.Metropolis(0.1)
    return ms.Simulation(potential, cvs, METHOD, kernel, kT=1, start=[-lean, -1], **options)


@pytest.fixture(scope="module")
def poor_runs(shifted):
    return ms.run_ensemble(hidden(), 1_000_000, 16)


def exact_difference(sim):
    return ms.exact_free_energy(sim.potential, X, 1).difference(*SIDES).value


@pytest.mark.statistical
def test_the_slowest_mode_of_mixed_processes_has_its_known_time():
    from scipy import signal

    noise = np.random.default_rng(0).normal(size=(2, 400_000))
    slow, fast = (
        signal.lfilter([1], [1, -math.exp(-1 / t)], n) for t, n in zip((50, 5), noise, strict=True)
    )
    covariances = Covariances.of(np.stack([slow + 3 * fast, slow - fast], axis=1)[:, None], 10)
    vector = covariances.slowest([0, 1])
    assert vector[1] / vector[0] == pytest.approx(3, rel=0.1)
    # The relative error of a time τ from N points is about sqrt(2τ/N), or 1.6%.
    assert relaxation_time(covariances.correlation(vector), 10) == pytest.approx(50, rel=0.07)


@given(st.lists(st.sampled_from([0.0, 1.0]), min_size=1, max_size=3), st.integers(0, 99))
def test_the_hats_of_each_cv_sum_to_one(periods, seed):
    cvs = np.random.default_rng(seed).uniform(size=(30, 2, len(periods)))
    sums = basis_functions(cvs, periods).sum(axis=2)
    np.testing.assert_allclose(sums, len(periods) + (len(periods) > 1))


@pytest.mark.statistical
def test_a_hidden_barrier_is_named_and_neither_a_run_nor_the_ensemble_is_converged(poor_runs):
    runs = poor_runs
    assert sum(run.hidden_motion().name.startswith("y") for run in runs) >= 15
    assert not any(run.verdict() for run in runs)
    assert "The CVs hide a slow motion: y" in runs.verdict().reasons[0] and runs.hidden_motion()


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The replicas may all be off")
def test_the_pooled_error_covers_a_shift_that_all_replicas_share():
    sim = hidden(lean=0.6, barrier=12.0, tilt=2.5)
    runs, exact = ms.run_ensemble(sim, 1_000_000, 64), exact_difference(sim)
    singles = [run.free_energy().difference(*SIDES).value for run in runs]
    assert abs(np.mean(singles) - exact) > 4 * np.std(singles) / math.sqrt(len(runs))
    with pytest.warns(ms.MetashusWarning, match="more replicas will not shrink it"):
        pooled = runs.free_energy().difference(*SIDES)
    assert abs(pooled.value - exact) < 3 * pooled.error and pooled.error < 2.2


@pytest.fixture(scope="module")
def one_way_runs(shifted):
    """Most of these jump out of the deepest well once, and do not come back."""
    cv, kernel = ms.CV("x", (-1.3, 1), sigma=0.1, wall=2000), ms.integrators.Langevin(0.005, 10)
    surface, method = ms.potentials.MullerBrown(scale=0.15), ms.OPES(20, 500)
    sim = ms.Simulation(surface, cv, method, kernel, kT=1, start=[-0.69, 1.41], seed=1)
    return ms.run_ensemble(sim, 3_000_000, 32), ms.exact_free_energy(surface, cv, 1)


@pytest.mark.long
@pytest.mark.statistical
def test_a_walker_caught_in_a_state_of_little_weight_is_not_converged(one_way_runs):
    verdicts = [run.verdict() for run in one_way_runs[0]]
    assert not any(verdicts)
    assert any("stayed away from every basin" in verdict.reasons[0] for verdict in verdicts)


@pytest.mark.statistical
def test_pooled_histograms_that_disagree_widely_have_a_wide_error(one_way_runs):
    runs, exact = one_way_runs
    with pytest.warns(ms.MetashusWarning) as warned:
        pooled = runs.free_energy().difference(*SIDES)
    assert any("more replicas will not shrink it" in str(each.message) for each in warned)
    assert abs(pooled.value - exact.difference(*SIDES).value) < 3 * pooled.error
    assert pooled.error < 9


@pytest.mark.long
@pytest.mark.statistical
def test_the_line_to_paste_makes_a_cv_that_mends_the_run(tmp_path):
    hidden(output=tmp_path, stride=200).run(1_000_000)
    stored = ms.load(tmp_path)
    motion, page = stored.hidden_motion(), stored.report(tmp_path / "report.html").read_text()
    (line,) = re.findall("<pre>(.*)</pre>", page)
    assert eval(html.unescape(line)) == motion.cv and "A hidden motion" in page
    run = hidden(cvs=[X, motion.cv]).run(3_000_000)
    assert run.verdict().converged and not run.hidden_motion().found
    assert_near(run.free_energy().difference(*SIDES), exact_difference(hidden()), most=0.07)


@pytest.mark.long
@pytest.mark.statistical
def test_nothing_is_found_where_the_cv_is_good_and_an_unrelated_motion_is_only_noted():
    assert not any(run.hidden_motion() for run in ms.run_ensemble(hidden(3, 2, 0), 200_000, 16))
    run = hidden(lean=0.0, barrier=6.5, tilt=0.0).run(1_000_000)
    assert run.hidden_motion().found and not run.hidden_motion().coupled
    verdict = run.verdict()
    assert "hardly move with it" in str(verdict.notes) and "hide" not in str(verdict.reasons)


@pytest.mark.statistical
def test_many_features_on_few_frames_find_nothing_in_noise():
    run, rng = well(stride=1000).run(300_000), np.random.default_rng(0)
    assert not any(run.hidden_motion(list(rng.normal(size=(500, 300)))) for _ in range(10))


@pytest.mark.statistical
def test_a_motion_that_lasts_about_one_frame_has_its_time():
    run, rng = well(stride=1000).run(3_000_000), np.random.default_rng(0)
    for noise in rng.normal(size=(5, 3001)):
        # The correlation is 1/2 from frame to frame, and 0 beyond. Its error of 0.013 is 4% here.
        motion = run.hidden_motion([noise[1:] + noise[:-1]])
        assert motion.steps == pytest.approx(1000 / math.log(2), rel=0.15)
        assert "hide a slow motion" in motion.finding


@pytest.mark.statistical
def test_one_short_jump_is_found_beneath_faster_motions():
    run, rng = well(stride=10).run(160_000), np.random.default_rng(0)
    for start in rng.integers(15_000, size=5):
        jump = rng.normal(scale=0.15, size=16_000)
        jump[start : start + 150] += 2
        motion = run.hidden_motion([jump])
        assert motion.found and motion.swings == 2


@pytest.mark.long
@pytest.mark.statistical
def test_a_run_that_glimpsed_a_hidden_basin_is_not_converged_and_one_that_missed_it_is_told():
    """The CV can cover its range by climbing the first basin, and the second one is left soon."""
    formula = "12*(u^2-1)^2 + 3*u + (14 + 10*tanh(2*u))*v^2; u = c*x + s*y; v = c*y - s*x"
    potential = ms.Potential(formula, ["x", "y"], params={"c": math.cos(0.8), "s": math.sin(0.8)})
    cv, kernel = ms.CV("x", (-2, 1.5), sigma=0.12), ms.integrators.Langevin(0.005, 10)
    sim = ms.Simulation(potential, cv, ms.Auto(15), kernel, kT=1, start=[-0.7, -0.7], seed=1)
    runs = ms.run_ensemble(sim, 4_000_000, 48)  # About one in six glimpses it.
    shares = [np.mean(run.positions.sum(axis=1) > 0.7) for run in runs]
    glimpsed = [run.verdict() for run, share in zip(runs, shares, strict=True) if share > 0.01]
    missed = [run.verdict() for run, share in zip(runs, shares, strict=True) if not share]
    assert glimpsed and not any(glimpsed)
    assert missed and all("one basin only" in str(verdict) for verdict in missed)


@pytest.mark.statistical
def test_features_may_be_formulas_functions_or_values_by_name(poor_runs):
    run = poor_runs[0]
    assert run.hidden_motion({"wide": "x^2", "up": "tanh(y)"}).name.startswith("up")
    assert run.hidden_motion([lambda point: point[1]]).cv.is_function
    motion = run.hidden_motion({"side": run.positions[:, 1]})
    assert (motion.found, motion.name, motion.cv) == (True, "side", None)
    assert not run.hidden_motion("x^3")
    assert math.isnan(well().run(50).hidden_motion().steps)
    for features, message in (([], "is empty"), (["log(y)"], "not finite"), (["z"], "'z'")):
        with pytest.raises(ms.MetashusError, match=message):
            run.hidden_motion(features)


@pytest.mark.long
@pytest.mark.statistical
def test_a_dimers_bond_is_found_behind_a_cv_of_the_solvent():
    dimer, cv = ms.potentials.SolvatedDimer(height=6), ms.CV(ms.cv.distance(2, 3), (0.8, 4.2), 20)
    kernel = ms.integrators.Langevin(0.005, 1)
    motion = ms.Simulation(dimer, cv, METHOD, kernel, kT=1, seed=1).run(400_000).hidden_motion()
    assert motion.name == "the distance between N 0 and N 1"
    assert eval(motion.code).definition == ms.cv.distance(0, 1)


@pytest.mark.statistical
def test_strata_that_dynamics_feels_interpolated_give_the_exact_barrier():
    cv = ms.CV("x", (-1.6, 1.6), bins=16)
    sim = well(cv=cv, kernel=ms.integrators.Langevin(0.01, 5))
    run, regions = sim.run(3_000_000), ("-1.2 < x < -0.8", "abs(x) < 0.2")
    exact = ms.exact_free_energy(sim.potential, cv, 1).difference(*regions).value
    barrier, raw = (run.free_energy(name).difference(*regions) for name in (None, "bias"))
    assert_near(barrier, exact, most=0.11)
    assert_near(raw, exact, most=1)
    assert abs(raw.value - exact) > 4 * barrier.error


@pytest.mark.long
@pytest.mark.statistical
def test_a_grid_too_coarse_for_the_barrier_asks_for_bins_and_not_for_steps():
    def barrier_and_verdict(bins):
        ridge = ms.Potential("8*(x^2 - 1)^2 + 10*exp(-40*x^2)")
        cv, kernel = ms.CV("x", (-1.6, 1.6), bins=bins), ms.integrators.Metropolis(0.1)
        method = ms.WellTempered(bias_factor=20, height=0.25, pace=10)
        run = ms.Simulation(ridge, cv, method, kernel, kT=1, start=[-1], seed=1).run(3_000_000)
        return run.free_energy().barrier("A", "B"), run.verdict()

    coarse, verdict = barrier_and_verdict(32)
    assert coarse.error > 0.2 and verdict.converged and "take more bins" in str(verdict.notes)
    fine, verdict = barrier_and_verdict(128)
    assert verdict.converged and "bins" not in str(verdict.notes)
    assert_near(coarse, 18, most=1)
    assert_near(fine, 18, most=0.08)


@pytest.mark.statistical
def test_the_histogram_is_the_default_where_the_bias_responds_slowly():
    runs = ms.run_ensemble(well(ms.SHUS(pace=3), barrier=10), 300_000, 32)
    errors = {
        name: np.mean(
            [(r.free_energy(name).difference(*SIDES).value - WELL_DELTA_F) ** 2 for r in runs]
        )
        for name in (None, "reweight", "average")
    }
    assert errors[None] == errors["reweight"] < errors["average"]


@pytest.mark.statistical
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
def test_running_as_long_as_the_verdict_asks_is_enough(cv):
    sim = well(ms.WellTempered(bias_factor=10, height=0.2, pace=10), cv)
    reasons = sim.run(20_000).verdict().reasons
    asked = [re.search(r"Run about ([\d,]+) more steps", reason) for reason in reasons]
    assert reasons and all(asked)
    assert sim.run(max(int(match[1].replace(",", "")) for match in asked)).verdict().converged


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The replicas may all be off")
def test_an_ensemble_converges_where_many_runs_do_not_but_not_where_they_seldom_cross():
    sim = well(ms.WellTempered(bias_factor=10, height=0.2, pace=10))
    runs = ms.run_ensemble(sim, 60_000, 32)
    assert runs.verdict().converged and sum(not run.verdict() for run in runs) >= 8
    assert_near(runs.free_energy().difference(*SIDES), WELL_DELTA_F, most=0.2)
    slow = sim.replace(integrator=ms.integrators.Metropolis(0.01))
    assert "more replicas would not fix" in str(ms.run_ensemble(slow, 100_000, 32).verdict())


@pytest.mark.statistical
def test_a_basin_far_above_the_lowest_is_still_judged():
    sim = well().replace(potential=ms.potentials.DoubleWell(barrier=20, tilt=8), start=[1])
    # By then the walker has found the deep basin, and has not come back more than a few times.
    named = re.findall(r"basin at x = (-?\d\.\d+)", str(sim.run(12_000).verdict().reasons))
    assert any(abs(float(x) - 0.95) < 0.2 for x in named)  # The basin is about 0.08 wide.


@pytest.mark.long
@pytest.mark.statistical
def test_crossings_count_though_few_frames_fall_at_the_very_bottoms():
    run = hidden(cvs=[X, ms.CV("y", (-1.6, 1.6), sigma=0.15)], stride=4000).run(2_000_000)
    x, y = run.positions[run.weights > 0].T
    energies = 5 * (x - 0.4 * y) ** 2 + 8 * (y**2 - 1) ** 2
    least, most = (np.count_nonzero(np.diff(y[energies < level] > 0)) for level in (2.5, 6))
    counted = sum(map(int, re.findall(r"\((\d+) entries", " ".join(run.verdict().notes))))
    assert 20 < least <= counted <= most


@pytest.mark.long
@pytest.mark.statistical
def test_a_grainy_histogram_does_not_take_over_once_auto_has_settled():
    cvs = [ms.CV("x", (-1.2, 1.2)), ms.CV("y", (-1.35, 1.35))]
    sim = hidden().replace(cvs=cvs, method=ms.Auto(10))
    run, exact = sim.run(1_000_000), ms.exact_free_energy(sim.potential, sim.cvs, kT=1).values
    default, histogram = (
        np.median(np.abs(np.diff(run.free_energy(name).values - exact)[exact[:, 1:] < 4]))
        for name in (None, "reweight")
    )
    assert run.switched_at and default < histogram / 3
