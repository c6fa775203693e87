"""The method and the kernel of docs/extending.md, wherever a built-in one runs."""

import dataclasses
import math
import re
import signal
import sys
import time
import types
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from support import (
    HILLS,
    METROPOLIS,
    ROOM_KT,
    ROOT,
    STRATA,
    TEMPERED,
    WELL_DELTA_F,
    assert_near,
    assert_same_run,
    long_unless,
    particle_in_the_well,
    python,
    well,
    with_error_of_spread,
)

import metashus as ms
from metashus.config.file import Config
from metashus.extend import Rule, log

PAGE = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
SNIPPETS = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
METHOD, KERNEL = (
    next(s for s in SNIPPETS if f"class {n}" in s) for n in ("Adaptive", "Leimkuhler")
)
sys.modules["of_the_page"] = page = types.ModuleType("of_the_page")
exec(compile(METHOD + KERNEL, "extending.py", "exec"), vars(page))
del sys.modules["of_the_page"]
UMBRELLA, BROWNIAN = page.AdaptiveUmbrella(), page.LeimkuhlerMatthews(0.0005)
PARTS = {
    "method": (UMBRELLA, METROPOLIS),
    "kernel": (TEMPERED, BROWNIAN),
    "both": (UMBRELLA, BROWNIAN),
}
#: Ceilings on the error of ΔF after 6 million steps. The kernel takes short steps.
MOST = {"method": 0.04, "kernel": 0.15}
each_part = pytest.mark.parametrize("part", ["method", "kernel"])


def own(part, cv=STRATA, **options):
    method, kernel = PARTS[part]
    return well(method, cv, kernel, **options)


def delta_f(result, *estimator):
    return result.free_energy(*estimator).difference("x < 0", "x > 0")


@pytest.mark.parametrize("snippet", [METHOD, KERNEL])
def test_each_is_under_30_lines_of_public_names(snippet):
    assert len(snippet.splitlines()) < 30 and not re.search(r"[. ]_", snippet)
    assert set(re.findall(r"metashus[.\w]*", snippet)) <= {"metashus", "metashus.extend"}


@pytest.mark.long_except("strata-method")
@pytest.mark.statistical
@each_part
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
def test_they_give_the_exact_difference(part, cv):
    estimate = delta_f(own(part, cv).run(6_000_000), "reweight")
    assert_near(estimate, WELL_DELTA_F, most=MOST[part])


@pytest.mark.long
@pytest.mark.statistical
def test_the_kernel_has_the_exact_variance_in_a_harmonic_well_at_a_long_step():
    sim = well(ms.Unbiased(), kernel=page.LeimkuhlerMatthews(0.002)).replace(
        potential=ms.Potential("100*x^2"), start=[0], stride=10
    )
    estimate = sim.run(1_000_000).mean("x^2")
    # Euler's scheme would be off by a quarter.
    assert_near(estimate, 1 / 200, most=0.01 / 200)


@pytest.mark.long
@pytest.mark.statistical
@each_part
def test_an_ensembles_replicas_do_not_depend_on_how_they_are_grouped(part):
    runs = ms.run_ensemble(own(part, stride=100), 200_000, 16)
    assert_same_run(runs[0], own(part, stride=100).run(200_000))
    assert_same_run(runs[2], ms.run_ensemble(own(part, stride=100), 200_000, 3)[2])
    longer = ms.run_ensemble(own(part, stride=100), 2_000_000, 16)
    assert_near(with_error_of_spread(longer, "reweight"), WELL_DELTA_F, most=MOST[part] / 2)


@pytest.mark.statistical
def test_the_methods_own_estimate_is_averaged_and_has_honest_errors():
    run = own("method").run(3_000_000)
    # The error of the last bias varies widely between seeds, from 0.03 to 0.2.
    for estimator, most in (("average", 0.06), ("bias", 0.3)):
        assert_near(delta_f(run, estimator), WELL_DELTA_F, most=most)
    np.testing.assert_allclose(run.free_energy("bias").values, run.bias.max() - run.bias, atol=1e-9)


@pytest.mark.long
@pytest.mark.statistical
def test_they_run_with_walkers_however_the_run_is_cut():
    whole, cut = own("both", walkers=3, stride=50), own("both", walkers=3, stride=50)
    for steps in (1, 3998, 1, 1, 12_345):
        cut.run(steps)
    run = whole.run(1_000_000)
    assert_same_run(cut.run(1_000_000 - cut.steps), run)
    assert_near(delta_f(run), WELL_DELTA_F, most=0.25)


@pytest.mark.long
@pytest.mark.statistical
def test_they_run_in_compare_and_in_a_sweep(tmp_path):
    sims = ms.sweep(own("method"), epoch=[2000, 8000]) | {"kernel": own("kernel")}
    comparison = ms.compare(sims, 300_000, 8, until="x > 0.8")
    assert all(comparison[name].error.value < 0.5 for name in sims)
    assert comparison["epoch=2000"].exit_times.mean < comparison["epoch=8000"].exit_times.mean
    comparison.save(tmp_path)
    assert str(ms.load_comparison(tmp_path)) == str(comparison) and "nan" not in str(comparison)


@pytest.mark.long
def test_exit_times_in_lanes_are_those_of_single_runs():
    sim = own("method", stride=1).replace(method=page.AdaptiveUmbrella(501))
    lanes = ms.exit_times(sim, "x > 0.8", 70, threads=1).steps
    np.testing.assert_array_equal(lanes, ms.exit_times(sim, lambda x: x[0] > 0.8, 70).steps)
    assert np.argmax(sim.run(int(lanes[0])).positions[:, 0] > 0.8) + 1 == lanes[0]


@pytest.mark.long
def test_they_travel_to_another_process():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        (far,) = ms.run_ensemble(own("both", stride=50), 20_000, 1, executor=pool)
    assert_same_run(far, own("both", stride=50).run(20_000))


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("resolution", [{"bins": 32}, {"sigma": 0.3}], ids=str)
def test_the_method_runs_on_openmm_and_resumes(resolution, tmp_path):
    cv, method = ms.CV("x0", (-1.6, 1.6), name="x", **resolution), page.AdaptiveUmbrella(20_050)
    run = particle_in_the_well(method, cv, walkers=2, stride=100).run(1_000_000)
    estimate = delta_f(run) / ROOM_KT
    assert_near(estimate, WELL_DELTA_F, most=0.25)
    particle_in_the_well(method, cv, walkers=2, stride=100, output=tmp_path).run(30_000)
    resumed = ms.resume(tmp_path, method=method).run(30_000)
    np.testing.assert_allclose(resumed.positions, run.positions[:1200], atol=1e-9)


@pytest.mark.long
def test_they_go_on_after_a_kill_as_if_there_had_been_none(tmp_path):
    script, folder = tmp_path / "job.py", tmp_path / "run"
    script.write_text(
        f"{METHOD}{KERNEL}from support import well\n"
        "well(AdaptiveUmbrella(), kernel=LeimkuhlerMatthews(0.0005), stride=1000, "
        f"output={str(folder)!r}, checkpoint_seconds=0.02).run(10**10)"
    )
    job = python(script)
    while not (folder / "checkpoint.previous.npz").exists():
        assert job.poll() is None, job.communicate()
        time.sleep(0.02)
    job.send_signal(signal.SIGKILL)
    job.communicate()
    with pytest.raises(ms.MetashusError, match=r"AdaptiveUmbrella.*resume\(folder, method="):
        ms.resume(folder)
    with pytest.raises(ms.MetashusError, match=r"method.epoch was 4000, and is now 5"):
        ms.resume(folder, method=page.AdaptiveUmbrella(5), integrator=BROWNIAN)
    resumed = ms.resume(folder, method=UMBRELLA, integrator=BROWNIAN).run(50_000)
    assert resumed.steps > 50_000
    assert_same_run(resumed, own("both", stride=1000).run(resumed.steps))
    assert_same_run(ms.load(folder), resumed)


def test_a_configuration_names_them_and_a_resume_finds_them_again(tmp_path):
    (tmp_path / "mine.py").write_text(METHOD + KERNEL)
    (tmp_path / "job.toml").write_text("""
        steps = 1
        seed = 1
        kT = 1
        stride = 100
        potential = { model = "double-well", barrier = 10, tilt = 1 }
        cv = { formula = "x", bounds = [-1.6, 1.6], bins = 64 }
        method = { python = "mine.py:AdaptiveUmbrella", epoch = 4000 }
        integrator = { python = "mine.py:LeimkuhlerMatthews", dt = 0.0005 }
    """)
    Config(tmp_path / "job.toml").simulation(output=tmp_path / "run").run(10_000)
    assert_same_run(ms.resume(tmp_path / "run").run(10_000), own("both", stride=100).run(20_000))


def tempered_growth(numbers, state, deposit):
    return log(state.own.height / 0.9) - 0.1 * deposit.level


def branching_growth(numbers, state, deposit):
    if deposit.level < 0:
        return math.nan
    return math.log(state.own.height / 0.9) - 0.1 * deposit.level


@dataclasses.dataclass(frozen=True)
class Steered(ms.Method):
    """`TEMPERED` written anew. Its deposits stop at step `until`."""

    growth: object = tempered_growth
    until: int = 10**9

    def rule(self, arena):
        return Rule(0.9, self.growth, pace=3)

    def start(self, state):
        state.own["height"], state.interval = 0.2, self.until

    def revise(self, state, visits):
        state.own["height"], state.interval = 1e-200, None


@pytest.mark.long
@pytest.mark.parametrize("growth", [tempered_growth, branching_growth])
def test_a_users_growth_can_be_a_built_in_one_and_falls_back_from_lanes(growth):
    ours, theirs = (ms.run_ensemble(well(m), 3000, 4)[3] for m in (TEMPERED, Steered(growth)))
    np.testing.assert_allclose(theirs.bias, ours.bias, rtol=1e-9)


def strongly_tempered_growth(numbers, state, deposit):
    return log(0.2) - deposit.log_theta / 3


class Misdeclared(ms.Method):
    """Its bias tends to −0.75·F, although its rule says that a is 1."""

    def rule(self, setup):
        return Rule(1, strongly_tempered_growth, pace=3)


@pytest.mark.statistical
@pytest.mark.parametrize("replicas", [1, long_unless(False, 16)])
def test_a_bias_with_another_limit_than_its_rule_says_has_honest_errors(replicas):
    runs = ms.run_ensemble(well(Misdeclared()), 10_000_000, replicas)
    estimate = delta_f(runs, "average")
    assert estimate.value == pytest.approx(0.75 * WELL_DELTA_F, abs=0.08)
    assert estimate.error == pytest.approx(0.25 * WELL_DELTA_F, abs=0.08)
    assert_near(delta_f(runs, "reweight"), WELL_DELTA_F, most=0.05)


@pytest.mark.long
def test_a_revision_steers_the_deposits_across_a_resume(tmp_path):
    before = well(Steered(until=600), output=tmp_path).run(700)
    np.testing.assert_allclose(before.bias, well().run(600).bias, rtol=1e-9)
    after = ms.resume(tmp_path, method=Steered(until=600)).run(1000)
    np.testing.assert_allclose(after.bias, before.bias, atol=1e-100)


@dataclasses.dataclass(frozen=True)
class WithHeight(Steered):
    height: float = 2.0

    def start(self, state):
        state.own["height"], state.interval = self.height, self.until


@pytest.mark.long
def test_a_method_with_revisions_is_matched_by_its_height_or_is_told_what_to_do():
    with pytest.warns(ms.MetashusWarning, match="first deposits are not matched"):
        ms.compare({"ours": well(), "theirs": well(WithHeight())}, 1000, 2)
    assert ms.match_first_deposit(well(WithHeight()), well()).method.height == pytest.approx(0.2)
    tall = well(dataclasses.replace(TEMPERED, height=1))
    with pytest.warns(ms.MetashusWarning, match="put this simulation first"):
        ms.match_first_deposits({"ours": tall, "theirs": well(Steered())})
    matched = ms.match_first_deposits({"theirs": well(Steered()), "ours": tall})
    assert matched["ours"].method.height == pytest.approx(0.2)
    assert "estimator='reweight'" in str(matched["theirs"].run(100_000).verdict())


def method_with(**hooks):
    def start(self, state):
        state.interval = 100

    return type("Mine", (ms.Method,), {"start": start, "revise": lambda *_: None} | hooks)()


def kernel_with(**parts):
    return type("Mine", (page.LeimkuhlerMatthews,), parts)(0.002)


def test_visits_count_every_eighth_step_and_the_present_one():
    seen = []
    method = method_with(revise=lambda self, state, visits: seen.append((state.step, visits)))
    run = well(method, stride=1).run(200)
    for (step, visits), first in zip(seen, (8, 104), strict=True):
        looked = run.cv_values[[s - 1 for s in {*range(first, step + 1, 8), step}], 0]
        np.testing.assert_array_equal(visits.counts, np.histogram(looked, 64, (-1.6, 1.6))[0])
        assert visits.cv_values.tolist() == [run.cv_values[step - 1].tolist()]


def test_a_failed_revision_loses_nothing_and_is_tried_again():
    failures = [ZeroDivisionError("oops")]

    def revise(self, state, visits):
        state.bias += 0.01 * visits.counts
        if state.step == 300 and failures:
            raise failures.pop()

    sim = well(method_with(revise=revise), stride=10)
    with pytest.raises(
        ms.MetashusError, match=r"At step 300: Mine.revise raised ZeroDivisionError"
    ):
        sim.run(1000)
    assert_same_run(sim.run(700), sim.replace().run(1000))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: well(ms.Method()), "would never bias"),
        (lambda: well(method_with(start=lambda *_: None)), "Set state.interval"),
        (lambda: well(method_with(rule=lambda *_: 0.5)), "ms.extend.Rule"),
        (lambda: well(method_with(free_energy=lambda *_: [1, 2])), r"free_energy has shape \(2,\)"),
        (lambda: well(method_with(revise=lambda _, s, v: s.bias + 1)).run(100), "would be lost"),
        (
            lambda: well(method_with(revise=lambda _, s, v: s.bias.fill(np.nan))).run(100),
            "is nan at x =",
        ),
        (
            lambda: well(method_with(revise=lambda _, s, v: s.own.update(a={}))).run(100),
            "cannot be stored",
        ),
        (
            lambda: well(method_with(revise=lambda _, s, v: setattr(s, "biass", 0))).run(100),
            "biass",
        ),
        (
            lambda: well(method_with(revise=lambda m, s, v: setattr(m, "n", s.step))).run(200),
            r"changed self\.n.*state\.own",
        ),
        (lambda: well(method_with(revise=ms.Method.revise)), "has no revise"),
        (lambda: well(method_with()).run(100).free_energy("average"), "Use 'reweight'"),
        (
            lambda: well(Steered(lambda numbers, state, deposit: numbers.heigth)),
            "'heigth'.*test_extending",
        ),
        (lambda: well(Steered(lambda numbers, state, deposit: log(-1.0))), "is nan at the start"),
        (lambda: well(kernel=type("Mine", (ms.integrators.Integrator,), {})()), "has no propose"),
        (
            lambda: well(kernel=kernel_with(judge=lambda k, a, b, n, s: a.velocity > 0)),
            "Mine does not compile.*'velocity'",
        ),
    ],
)
def test_a_mistake_in_an_extension_is_named(make, message):
    with pytest.raises(ms.MetashusError, match=message):
        make()
