"""The methods against quadrature, the paper and independently computed values."""

import math
import tracemalloc

import numpy as np
import pytest
from support import (
    HILLS,
    REFERENCE,
    STRATA,
    WELL_DELTA_F,
    assert_near,
    bias_model,
    deposited,
    long_unless,
    three_hole,
    well,
)

import metashus as ms
from metashus import equations
from metashus.integrators import MALA, Metropolis, OverdampedLangevin
from metashus.studies import verification


def exact(beta):
    return ms.exact_free_energy(ms.potentials.ThreeHole(), ms.CV("x", (-1.2, 1.2), 24), beta=beta)


@pytest.mark.statistical
def test_verify_passes_all_five_checks(shifted):
    result = ms.verify(shifted(1))
    assert result.passed, result
    assert {check.number for check in result.checks} == {1, 2, 3, 4, 5}


def test_verify_notices_a_production_rule_that_is_slightly_off(monkeypatch):
    right = equations.log_theta_of_bias
    monkeypatch.setattr(equations, "log_theta_of_bias", lambda *given: right(*given) * (1 + 1e-6))
    monkeypatch.setattr(verification, "_PATH_STEPS", 500)
    assert not next(verification._path_by_path(1)).passed


@pytest.mark.parametrize("beta", REFERENCE["log_theta_star"])
def test_quadrature_gives_theta_star(beta):
    expected = REFERENCE["log_theta_star"][beta]
    np.testing.assert_allclose(np.log(exact(float(beta)).probabilities), expected, atol=1e-7)


def test_quadrature_gives_the_papers_g_and_the_efficiency_factors():
    surface = exact(4)
    for a, expected in REFERENCE["paper_g_at_beta_4"].items():
        assert np.sum(surface.probabilities ** (1 - float(a))) == pytest.approx(expected, abs=0.005)
    for a, expected in REFERENCE["efficiency_factor_at_beta_4"].items():
        assert surface.efficiency_factor(float(a)) == pytest.approx(expected, abs=5e-5)


@pytest.mark.long_except("1989.9")
@pytest.mark.statistical
@pytest.mark.parametrize(
    "row",
    [
        long_unless(number % 2 == 0, row)
        for table in ("shus_exit_steps", "well_tempered_matched_exit_steps")
        for number, row in enumerate(REFERENCE[table])
    ],
    ids=lambda r: str(r["mean"]),
)
def test_exit_times_match_the_reference(row):
    if "mu" in row:
        method = ms.SHUS(row["a"], row["alpha"], row["mu"])
    else:
        height = row["height_in_kT"] / row["beta"]
        method = ms.WellTempered(bias_factor=row["bias_factor"], height=height, alpha=row["alpha"])
    replicas = int(np.clip(6e7 / row["mean"], 256, 8192))
    times = ms.exit_times(three_hole(method, row["beta"], seed=int(row["mean"])), "x > 1", replicas)
    assert abs(times.mean - row["mean"]) < 4 * math.hypot(times.error, row["error"])
    # Exponential times have a standard deviation equal to their mean.
    assert times.error < 2 * row["mean"] / math.sqrt(replicas)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("kernel", "steps"),
    [(Metropolis(0.15), 10**7), (OverdampedLangevin(1e-3), 4 * 10**7), (MALA(5e-3), 3 * 10**7)],
    ids=repr,
)
@pytest.mark.parametrize(
    "method",
    [
        ms.WellTempered(bias_factor=10, height=0.1),
        ms.WellTempered(bias_factor=10, height=0.1, alpha=0.7),
        ms.SHUS(a=0.9, mu=0.5),
    ],
    ids=["plain", "accelerated", "shus"],
)
def test_each_kernel_and_method_gives_delta_f_of_a_tilted_double_well(kernel, steps, method):
    difference = well(method, kernel=kernel).run(steps).free_energy().difference("x < 0", "x > 0")
    assert 0 < difference.error < 0.04
    assert abs(difference.value - WELL_DELTA_F) < 0.1


@pytest.mark.statistical
def test_langevin_feels_a_bias_on_strata():
    run = well(kernel=OverdampedLangevin(5e-4), barrier=30).run(4_000_000)
    on_barrier = np.mean(np.abs(run.positions[len(run.times) // 2 :]) < 0.3)
    assert 0.01 < on_barrier < 0.06  # exp(-F/10) gives 0.03. With no force it would be 1e-12.


@pytest.mark.statistical
@pytest.mark.parametrize(
    "method",
    [
        ms.WangLandau(),
        ms.WangLandau(alpha=0.8, a=0.8, gamma=2),
        ms.WangLandau(flatness=0.8),
        ms.SHUS(a=1, alpha=0.8, floor=1e-4),
    ],
    ids=repr,
)
def test_other_step_rules_give_the_same_answer_from_bias_and_weights(method):
    run = well(method, ms.CV("x", (-1.4, 1.4), 28)).run(5_000_000)
    for estimator in ("average", "reweight"):
        difference = run.free_energy(estimator).difference("x < 0", "x > 0")
        assert_near(difference, WELL_DELTA_F, most=0.1)


def test_wang_landau_steps_are_gamma_over_n_to_the_alpha():
    run = well(ms.WangLandau(gamma=3, alpha=0.7, pace=2), ms.CV("x", (-3, 3), 8)).run(2000)
    assert run.step_size == pytest.approx(3 / 1000**0.7)


@pytest.mark.statistical
def test_the_flat_histogram_rule_halves_the_step_only_when_all_strata_are_visited():
    method = ms.WangLandau(flatness=0.8)
    halvings = -math.log2(well(method, ms.CV("x", (-1.4, 1.4), 28)).run(50_000).step_size)
    assert halvings > 3 and halvings == pytest.approx(round(halvings))
    assert three_hole(method, cv=ms.CV("x", (-2, 2), 8)).run(50_000).step_size == 1


def test_weights_with_a_floor_are_those_of_theorem_3_1():
    sim = well(ms.SHUS(a=0.7, floor=0.01), stride=1)
    theta = sim.run(3000).theta
    run, rho = sim.run(1), np.maximum(theta, 0.01) ** 0.7
    cell = int((run.positions[-1, 0] + 1.6) / 0.05)
    assert math.exp(run.log_weights[-1]) == pytest.approx(rho[cell] * np.sum(theta / rho))


def test_the_matched_schedule_starts_at_height_and_tends_to_plain_tempering():
    path = np.random.default_rng(0).normal(-1, 0.1, 300)
    methods = [
        ms.WellTempered(bias_factor=5, height=0.3, alpha=a, update="euler")
        for a in (0.6, 0.9999, 1)
    ]
    fast, nearly, plain = (deposited(bias_model(STRATA, method), path) for method in methods)
    assert fast.recorder.frames[1, 0, -1, 0] == pytest.approx(0.3)
    fast, nearly, plain = (bias.table for bias in (fast, nearly, plain))
    assert (fast >= plain).all() and fast.max() > 1.05 * plain.max()
    np.testing.assert_allclose(nearly, plain, rtol=1e-3)


@pytest.mark.parametrize("options", [{"alpha": 0.6, "switch_at": 2000}, {"alpha": 0.999}], ids=str)
def test_to_shus_takes_the_same_path(options):
    method = ms.WellTempered(delta_T=3, rate=0.05, pace=2, **options)
    runs = [
        well(m, kernel=Metropolis(0.15, dt=0.5)).run(6000)
        for m in (method, method.to_shus(1, 64, dt=0.5))
    ]
    np.testing.assert_array_equal(runs[0].positions, runs[1].positions)
    np.testing.assert_allclose(runs[0].log_theta, runs[1].log_theta, rtol=1e-11)
    assert runs[0].step_size == pytest.approx(runs[1].step_size)


@pytest.mark.statistical
def test_after_a_switch_the_step_size_has_no_jump_and_falls_as_one_over_n():
    sim = three_hole(ms.SHUS(0.8, 0.6, switch_at=10_000), 2)
    before, after, last = sim.run(10_000), sim.run(1), sim.run(4_000_000)
    assert after.step_size == pytest.approx(before.step_size, rel=0.01)
    assert last.steps * last.step_size == pytest.approx(
        np.sum(exact(2).probabilities ** 0.2), rel=0.05
    )


@pytest.mark.statistical
@pytest.mark.long
def test_a_hundred_million_accelerated_steps_stay_finite_in_bounded_memory():
    sim = three_hole(ms.SHUS(1, 0.6))
    sim.run(1)
    tracemalloc.start()
    sim.run(1_000_000)
    early = tracemalloc.get_traced_memory()[1]
    run = sim.run(99_000_000)
    late = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert late < 1.5 * early
    assert run.log_theta.min() > 1000 and np.isfinite(run.weights).all()
    assert run.steps * run.step_size ** (1 / 0.6) == pytest.approx(24, rel=0.01)


@pytest.mark.statistical
@pytest.mark.long
def test_an_exit_at_beta_256_is_reached():
    times = ms.exit_times(three_hole(ms.SHUS(1, 0.6), 256), "x > 1", 4, max_steps=3e7)
    assert 4e6 < times.mean < 2e7


@pytest.mark.statistical
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
def test_a_barrier_of_1000_kt_leaves_everything_finite(cv):
    method = ms.WellTempered(bias_factor=200, height=2, alpha=0.7)
    run = well(method, cv, Metropolis(0.03), barrier=1000).run(2_000_000)
    assert np.ptp(run.bias) > 900 and np.isfinite(run.bias).all()
    assert run.weights.sum() == pytest.approx(1) and 1 < run.effective_sample_size < len(run.times)
    surface, top = run.free_energy(), len(run.bias) // 2
    # So short a run is a few percent high. Underflow would cut the barrier off at 745 kT.
    assert_near(ms.Estimate(surface.values[top], surface.error[top]), 1000, slack=30, most=55)


@pytest.mark.parametrize("make", [lambda: ms.SHUS(alpha=0.4), lambda: ms.SHUS(a=1, mu=0.25)])
def test_settings_outside_the_theorem_run_with_a_warning(make):
    with pytest.warns(ms.MetashusWarning, match="convergence is proved"):
        method = make()
    assert three_hole(method).run(1000).step_size > 0


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (ms.SHUS, {"alpha": 1.2}, "alpha=1.2"),
        (ms.SHUS, {"a": -0.1}, "a=-0.1"),
        (ms.SHUS, {"theta0": [1, 0]}, "theta0"),
        (ms.SHUS, {"pace": 0.5}, "pace=0.5"),
        (ms.WangLandau, {"flatness": 0.8, "a": 0.5}, "flat histogram"),
        (ms.WellTempered, {"bias_factor": 1, "height": 1}, "bias_factor=1"),
        (ms.WellTempered, {"bias_factor": 5, "delta_T": 3, "height": 1}, "exactly one"),
        (ms.WellTempered, {"bias_factor": 5}, "height, rate"),
        (ms.WellTempered, {"bias_factor": 5, "height": math.nan}, "not finite"),
        (ms.WellTempered, {"bias_factor": 5, "height": 1, "schedule": "matchd"}, "mean 'matched'"),
    ],
)
def test_meaningless_settings_are_refused(kind, options, message):
    with pytest.raises(ms.MetashusError, match=message):
        kind(**options)


def test_a_rate_is_not_converted_to_shus_without_a_word_about_dt():
    method = ms.WellTempered(bias_factor=5, rate=2)
    with pytest.warns(ms.MetashusWarning, match="Give dt="):
        assumed = method.to_shus(kT=1)
    assert method.to_shus(kT=1, dt=0.001).gamma == pytest.approx(assumed.gamma / 1000)
