"""Rates against the exact mean first-passage time, and the statistics against SciPy's."""

import json
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmm
import pytest
from scipy import integrate, stats
from support import HILLS, ROOM_KT, assert_near, particle

import metashus as ms
from metashus.cli.main import cli
from metashus.estimators import kinetics
from metashus.files.exit_log import ExitLog

EXIT = "x > 0.8"


def exact_time(barrier):
    """From −1 to 0.8, with D = kT = 1."""
    x = np.linspace(-2.5, 0.8, 33_001)
    weight = np.exp(-barrier * (x * x - 1) ** 2)
    inner = integrate.cumulative_trapezoid(weight, x, initial=0)
    return integrate.trapezoid((inner / weight)[x >= -1], x[x >= -1])


def overdamped(method, barrier=15, **options):
    potential, kernel = (
        ms.potentials.DoubleWell(barrier, 0),
        ms.integrators.OverdampedLangevin(2e-4),
    )
    return ms.Simulation(potential, HILLS, method, kernel, kT=1, seed=1, start=[-1], **options)


def spying(function, calls):
    """Return `function`, changed to add the arguments of each call to `calls`."""
    return lambda *arguments: calls.append(arguments) or function(*arguments)


def hills(pace):
    return ms.WellTempered(bias_factor=10, height=0.5, pace=pace)


@pytest.mark.statistical
def test_rare_hills_give_the_exact_time_of_a_15_kt_well_and_fast_ones_are_distrusted():
    slow, fast = (ms.rate(overdamped(hills(pace)), EXIT, 64) for pace in (10_000, 100))
    assert_near(slow.mean_time, exact_time(15), most=0.25 * exact_time(15))
    assert slow.acceleration > 500
    assert slow.rate.value * slow.mean_time.value == pytest.approx(1)
    assert slow.verdict(), slow.verdict()
    assert fast.mean_time.value > 2 * exact_time(15)
    assert "Do not trust" in str(fast.verdict()) and "too fast" in str(fast.verdict())


@pytest.mark.statistical
def test_a_static_bias_in_the_well_gives_the_exact_time_and_a_negative_one_is_distrusted():
    flooded = ms.rate(overdamped(ms.Static("4*exp(-(x + 1)^2/0.1)"), barrier=7), EXIT, 64)
    assert_near(flooded.mean_time, exact_time(7), most=0.25 * exact_time(7))
    # The bias is 0.25 kT at 0.527 from its centre, and the grid's spacing is 0.02.
    assert "above 0.25 kT for x from -1.52 to -0.48" in str(flooded.verdict())
    lowered = ms.rate(overdamped(ms.Static("-3*exp(-x^2/0.1)"), barrier=7), EXIT, 64)
    assert lowered.mean_time.value < 0.3 * exact_time(7)
    assert not lowered.verdict() and "The bias is -3 kT at x = 0." in str(lowered.verdict())


def test_a_rescaled_time_is_the_sum_over_the_frames_of_the_same_run_however_it_is_spread():
    sim = overdamped(hills(20), stride=1)
    found = ms.rate(sim, EXIT, 20, threads=1)
    run = sim.run(found.steps[0])
    assert found.times[0] == pytest.approx(2e-4 * np.exp(run.frame_bias).sum(), rel=1e-10)
    np.testing.assert_array_equal(ms.rate(sim, EXIT, 20, threads=3).times, found.times)


def test_a_search_that_is_stopped_goes_on_with_the_missing_replicas_alone(tmp_path):
    class Failing(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*(arguments if self.tasks != 3 else (math.sqrt, -1)))

    sim = overdamped(hills(20))
    with Failing(1) as executor:
        with pytest.raises(ValueError, match="math"):
            ms.rate(sim, EXIT, 48, executor=executor, output=tmp_path)
        found = ms.rate(sim, EXIT, 48, executor=executor, output=tmp_path)
        assert executor.tasks == 4
    more = ms.rate(sim, EXIT, 64, output=tmp_path)
    np.testing.assert_array_equal(more.times, ms.rate(sim, EXIT, 64).times)
    np.testing.assert_array_equal(more.times[:48], found.times)
    for other, until, words in (
        (sim, "x > 0.9", "in until"),
        (sim.replace(seed=2), EXIT, "seed=1"),
    ):
        with pytest.raises(ms.MetashusError, match=words):
            ms.rate(other, until, 48, output=tmp_path)


@pytest.mark.long
def test_exits_that_another_function_may_have_found_are_not_taken_in_silence(tmp_path):
    sim = overdamped(hills(20))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ms.MetashusWarning)
        ms.rate(sim, lambda x: x[0] > -0.8, 2, output=tmp_path)
    with pytest.warns(ms.MetashusWarning, match="only the name of their until"):
        ms.rate(sim, lambda x: x[0] > 0.8, 2, output=tmp_path)


@pytest.mark.statistical
def test_censored_replicas_count_and_none_that_exits_gives_no_number():
    sim = overdamped(hills(3000), barrier=7)
    found = ms.rate(sim, EXIT, 200, max_steps=60_000)
    assert 40 < found.censored.sum() < 160
    assert_near(found.mean_time, exact_time(7), most=0.25 * exact_time(7))
    with pytest.warns(ms.MetashusWarning, match="No replica had exited"):
        nothing = ms.rate(sim, EXIT, 16, max_steps=10)
    assert math.isnan(nothing.mean_time.value) and "larger max_steps" in str(nothing.verdict())


@pytest.mark.statistical
def test_a_bias_beyond_the_barrier_is_distrusted_though_the_times_look_exponential():
    flooded = "max(0, 6 - 15*(x^2 - 1)^2*0.6)*step(-x)"
    good, lifted = (
        ms.rate(overdamped(hills(10**9), 10, initial_bias=flooded + more), EXIT, 64)
        for more in ("", " + 2")
    )
    assert_near(good.mean_time, exact_time(10), most=0.25 * exact_time(10))
    assert lifted.mean_time.value == pytest.approx(math.e**2 * good.mean_time.value, rel=0.5)
    assert "where the replicas exit" not in str(good.verdict())
    assert "The bias is 2 kT where the replicas exit" in str(lifted.verdict())


@pytest.mark.long
@pytest.mark.statistical
def test_on_openmm_brownian_dynamics_gives_the_exact_time():
    friction, diffusion = 10, ROOM_KT / (12 * 10)
    sim = particle(
        ms.WellTempered(bias_factor=5, height=0.3 * ROOM_KT, pace=500),
        ms.CV("x0", (-1.6, 1.6), sigma=0.15),
        f"{ROOM_KT}*(5*(x^2 - 1)^2 + y^2 + z^2)",
        integrator=openmm.BrownianIntegrator(300, friction, 1e-3 / diffusion),
    )
    found = ms.rate(sim, "x0 > 0.8", 60)
    assert_near(found.mean_time, exact_time(5) / diffusion, most=0.3 * exact_time(5) / diffusion)
    assert found.acceleration > 2 and " ps" in str(found)


def test_walkers_that_share_a_bias_are_refused():
    with pytest.raises(ms.MetashusError, match="walkers=1, and more replicas"):
        ms.rate(overdamped(hills(100), walkers=2), EXIT, 10)


def test_the_survival_is_scipys_and_the_short_time_fit_is_the_best_of_plain_fits():
    rng = np.random.default_rng(0)
    times, exited = rng.lognormal(size=60), rng.random(60) < 0.8
    ordered, _, left = kinetics.survival(times, exited)
    known = stats.ecdf(stats.CensoredData.right_censored(times, ~exited)).sf
    np.testing.assert_allclose(left, known.evaluate(ordered), atol=1e-12)
    fits, logs = [], np.log(1 - np.arange(1, 60) / 60)
    for n in range(5, 60):
        (slope,), (misses,), *_ = np.linalg.lstsq(ordered[:n, None], logs[:n], rcond=None)
        fits.append((misses / (n * logs[:n].var()), -1 / slope))
    assert kinetics.short_time(times, np.ones(60, bool)).value == pytest.approx(min(fits)[1])


@pytest.mark.statistical
@pytest.mark.parametrize("limit", [math.inf, 1.5])
def test_the_p_value_of_exponential_times_is_uniform(limit, monkeypatch):
    monkeypatch.setattr(kinetics, "_SAMPLES", 200)
    rng = np.random.default_rng(0)
    # With its fixed seed, the noise of so small a bootstrap would be common to all the p-values.
    monkeypatch.setattr(np.random, "default_rng", lambda seed: rng)
    times, ends = rng.exponential(size=(300, 40)), limit * rng.lognormal(0, 0.5, (300, 40))
    found = [kinetics.p_value(np.minimum(t, e), t < e) for t, e in zip(times, ends, strict=True)]
    assert stats.kstest(found, "uniform").pvalue > 1e-3


def test_the_command_writes_the_times_and_the_plot_and_loses_no_exit(tmp_path, capsys, monkeypatch):
    (tmp_path / "a.toml").write_text("""
        steps = 1e6
        kT = 1
        seed = 1
        start = [-1]
        potential = { model = "double-well", barrier = 15, tilt = 0 }
        cv = { formula = "x", bounds = [-1.6, 1.6], sigma = 0.1 }
        method = { kind = "well-tempered", bias_factor = 10, height = 0.5, pace = 20 }
        integrator = { kind = "overdamped-langevin", dt = 2e-4 }
        rate = { until = "x > 0.8", replicas = 500 }
    """)
    words = ["rate", str(tmp_path / "a.toml"), "-o", str(tmp_path / "out"), "--replicas", "20"]
    cli.main(words, standalone_mode=False)
    assert "Do not trust" in capsys.readouterr().out
    table = np.loadtxt(tmp_path / "out/times.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, 1], ms.rate(overdamped(hills(20)), EXIT, 20).times)
    assert (tmp_path / "out/survival.png").stat().st_size > 5000
    searched = []
    monkeypatch.setattr(ExitLog, "add", spying(ExitLog.add, searched))
    cli.main([*words, "--replicas", "30"], standalone_mode=False)
    assert [k for _, replicas, _ in searched for k in replicas] == list(range(20, 30))
    longer = np.loadtxt(tmp_path / "out/times.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(longer[:20], table)
    log = (tmp_path / "out/exits.json").read_bytes()
    with pytest.warns(ms.MetashusWarning, match="Moved to"), pytest.raises(ms.MetashusError):
        cli.main([*words, "--overwrite", "--until", "x >"], standalone_mode=False)
    assert (tmp_path / "out/set-aside/1/exits.json").read_bytes() == log


@pytest.mark.long
def test_a_larger_max_steps_runs_only_the_censored_replicas_again(tmp_path, monkeypatch):
    sim, searched = overdamped(hills(20)), []
    whole = ms.rate(sim, EXIT, 16)
    short = ms.rate(sim, EXIT, 16, max_steps=int(np.median(whole.steps)), output=tmp_path)
    monkeypatch.setattr(ExitLog, "add", spying(ExitLog.add, searched))
    np.testing.assert_array_equal(ms.rate(sim, EXIT, 16, output=tmp_path).times, whole.times)
    again = sorted(k for _, replicas, _ in searched for k in replicas)
    assert len(again) == 8 and again == np.flatnonzero(short.censored).tolist()
    with pytest.raises(ms.MetashusError, match="max_steps was None"):
        ms.rate(sim, EXIT, 16, max_steps=10, output=tmp_path)


def test_a_log_of_exits_may_be_saved_another_way_but_not_changed(tmp_path):
    sim, path = overdamped(hills(20)), tmp_path / "exits.json"
    times = ms.rate(sim, EXIT, 16, output=tmp_path).times
    log = json.loads(path.read_text())
    path.write_text(json.dumps(log, indent=2, sort_keys=True), "utf-16", newline="\r\n")
    np.testing.assert_array_equal(ms.rate(sim, EXIT, 16, output=tmp_path).times, times)
    log["done"]["3"][1] *= 10
    path.write_text(json.dumps(log))
    with pytest.raises(ms.MetashusError, match="edited or damaged"):
        ms.rate(sim, EXIT, 16, output=tmp_path)
    del log["checksum"]
    path.write_text(json.dumps(log))
    assert ms.rate(sim, EXIT, 16, output=tmp_path).times[3] == pytest.approx(10 * times[3])
