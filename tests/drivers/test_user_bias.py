"""`ms.Bias`, in loops that the tests drive themselves."""

import os
import time

import numpy as np
import pytest
from click.testing import CliRunner
from support import (
    HILLS,
    METROPOLIS,
    STRATA,
    TEMPERED,
    WELL_DELTA_F,
    assert_near,
    long_unless,
    output_of,
    python,
    well,
)

import metashus as ms
from metashus.base.thermostat import Thermostat
from metashus.cli.main import cli
from metashus.drivers.external_engine import engine_of_names
from metashus.drivers.external_run import ExternalRun
from metashus.files.locking import only_writer

EDGES = ms.CV("x", edges=[-np.inf, -1, -0.5, -0.2, 0, 0.3, 0.9, np.inf])
#: The quick tests all have two monitors, so that they share their compiled code.
MONITORS = ["step", "turn"]
RINGS = [ms.CV(f"x{k}", (-np.pi, np.pi), sigma=0.3, periodic=True) for k in range(5)]


def path(step, turn=0):
    """A CV that tells at which step, and in which pass over the steps, it was taken."""
    return 1.5 * np.sin(0.37 * step + turn)


def drive(bias, last, turn=0):
    for step in range(bias.steps + 1, last + 1):
        bias.update(path(step, turn), [step, turn])
    return bias


def stored(folder, method=TEMPERED, **options):
    options = {"kT": 1, "dt": 0.5, "stride": 10, "monitor": MONITORS} | options
    return ms.Bias(HILLS, method, output=folder, resume=True, **options)


def assert_same_results(first, second):
    assert first.steps == second.steps
    for name in ("times", "cv_values", "log_weights", "log_theta", "step_size"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), 1e-9, 1e-9, name)
    surfaces = (run.free_energy("reweight").values for run in (first, second))
    np.testing.assert_allclose(*surfaces, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "cv"),
    [
        (TEMPERED, STRATA),
        (TEMPERED, HILLS),
        (ms.SHUS(alpha=0.8), EDGES),
        (ms.SHUS(rho="sqrt(t)/(sqrt(t) + 0.1)"), STRATA),
        (ms.WangLandau(), STRATA),
        (ms.OPES(barrier=12), HILLS),
        (ms.Auto(barrier=12), HILLS),
        (ms.Static("-8*(x^2 - 1)^2"), HILLS),
        (ms.Unbiased(), STRATA),
    ],
)
def test_the_path_of_a_simulation_gives_the_same_run(method, cv):
    expected = well(method, cv, stride=1).run(20_000)
    bias = ms.Bias(cv, method, kT=1, forces=False, stride=1, monitor=MONITORS)
    felt = []
    for values in expected.cv_values:
        felt.append(bias.evaluate(values)[0])
        bias.update(values, [0, 0])
    np.testing.assert_allclose(felt, expected.frame_bias, 1e-9, 1e-9)
    assert_same_results(bias.result(), expected)


@pytest.mark.long
@pytest.mark.statistical
def test_dynamics_in_a_plain_loop_gives_the_exact_difference():
    bias = ms.Bias(HILLS, ms.WellTempered(bias_factor=10, height=0.2, pace=30), kT=1, dt=0.001)
    x = -1.0
    for noise in np.random.default_rng(1).normal(0, 0.002**0.5, 1_000_000).tolist():
        x += noise - 0.001 * (40 * x * (x * x - 1) + 1 + bias.evaluate(x)[1].item())
        bias.update(x)
    assert_near(bias.result().difference("x < 0", "x > 0"), WELL_DELTA_F, most=0.3)


def test_slopes_are_derivatives_and_walls_are_added():
    walled = ms.Bias(ms.CV("x", (-1.6, 1.6), sigma=0.1, wall=30), TEMPERED, kT=1, monitor=MONITORS)
    drive(walled, 500)
    before = walled.result().bias
    for x in (-1.9, -1.01, 0.123, 1.59, 2.1):
        (below, _), (above, _) = walled.evaluate(x - 1e-6), walled.evaluate([x + 1e-6])
        assert walled.evaluate(x)[1] == pytest.approx([(above - below) / 2e-6], abs=1e-5)
    assert walled.evaluate(2.1)[0] == pytest.approx(before[-1] + 15 * 0.5**2)
    np.testing.assert_array_equal(walled.result().bias, before)


@pytest.mark.long
def test_walkers_share_the_bias():
    expected = well(walkers=3, stride=1).run(3000)
    bias = ms.Bias(STRATA, TEMPERED, kT=1, forces=False, stride=1, walkers=3)
    for values in expected.cv_values.reshape(-1, 3):
        assert [each.shape for each in bias.evaluate(values)] == [(3,), (3, 1)]
        bias.update(values)
    assert_same_results(bias.result(), expected)


@pytest.mark.long
def test_labels_are_strata_and_another_value_is_refused():
    bias = ms.Bias(ms.CV("k", values=[1, 2, 5]), ms.SHUS(), kT=1)
    for k in (1, 1, 5):
        bias.update(k)
    assert bias.evaluate(1)[0] > bias.evaluate(5)[0] > bias.evaluate(2)[0]
    for call in (bias.evaluate, bias.update):
        with pytest.raises(ms.MetashusError, match=r"'k'.*3"):
            call(3)
    assert bias.steps == bias.result().steps == 3


@pytest.mark.parametrize(
    "method",
    [
        long_unless(True, TEMPERED),
        long_unless(False, ms.Auto(barrier=12)),
        long_unless(False, ms.OPES(barrier=12)),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, method):
    expected = drive(stored(tmp_path / "whole", method), 9000).result()
    for last in (7, 512, 4097, 9000):
        drive(stored(tmp_path / "parts", method), last)  # It is saved when it is dropped.
    assert_same_results(ms.load(tmp_path / "parts"), expected)
    for name in ("COLVAR", "HILLS", "KERNELS"):
        whole, parts = (tmp_path / folder / name for folder in ("whole", "parts"))
        assert not whole.exists() or whole.read_text() == parts.read_text()


def test_repeated_steps_deposit_once_and_keep_the_frames_of_the_second_pass(tmp_path):
    first = drive(stored(tmp_path), 5000).result()
    bias = stored(tmp_path, step=1234)
    with pytest.warns(ms.MetashusWarning, match="stands still for the next 3,766.*set-aside"):
        second = drive(bias, 5000, turn=1).result()
    np.testing.assert_array_equal(second.bias, first.bias)
    np.testing.assert_array_equal(*(r.free_energy("reweight").values for r in (first, second)))
    np.testing.assert_array_equal(second.values("turn"), second.times > 0.5 * 1234)
    assert not first.values("turn").any()
    felt = [bias.evaluate(values)[0] for values in second.cv_values[123:]]
    np.testing.assert_allclose(second.frame_bias[123:], felt)
    last = drive(bias, 6000, turn=1).result()
    assert last.steps == 6000 and (last.bias > first.bias).any()
    np.testing.assert_array_equal(last.times, 5.0 * np.arange(1, 601))
    np.testing.assert_array_equal(ms.read_colvar(tmp_path / "COLVAR")["time"], last.times)
    np.testing.assert_array_equal(
        np.unique(ms.read_hills(tmp_path / "HILLS").times), 1.5 * np.arange(1, 2001)
    )


@pytest.mark.filterwarnings("ignore:.*set-aside")
@pytest.mark.long_except("0")
@pytest.mark.parametrize("seed", range(6))
def test_frames_match_the_programs_trajectory_after_any_restarts(tmp_path, seed):
    random, step, trajectory = np.random.default_rng(seed), 70_003, {}
    for turn in range(12):
        last = step + int(random.integers(0, 700))
        drive(stored(tmp_path, step=step, colvar_stride=5), last, turn)
        ahead = last + int(random.integers(0, 300))  # The program got further than we saved.
        trajectory |= dict.fromkeys(range(step + 1, ahead + 1), turn)
        step = max(int(random.integers(ahead - 600, ahead + 1)), 70_003)
    run, rows = ms.load(tmp_path), ms.read_colvar(tmp_path / "COLVAR")
    for times, steps, turns, stride in (
        (run.times, run.values("step"), run.values("turn"), 10),
        (rows["time"], rows["step"], rows["turn"], 5),
    ):
        np.testing.assert_array_equal(times, 0.5 * steps)
        assert len(steps) > 20 and (np.diff(steps) > 0).all() and not (steps % stride).any()
        assert turns.tolist() == [trajectory[step] for step in steps]
    hills = ms.read_hills(tmp_path / "HILLS")
    is_original = np.abs(hills.centres[:, 0]) <= 1.6
    assert (np.diff(hills.times[is_original]) > 0).all()
    assert is_original.sum() == run.steps // 3


def external_run(folder=None):
    engine = engine_of_names(HILLS, TEMPERED, Thermostat(1.0), 0.5, stride=10, monitor=MONITORS)
    return ExternalRun(engine, folder, resume=folder is not None)


def hand_over(run, last, turn=0):
    while run.step < last:
        steps = np.unique(np.minimum(run.due(), last))
        run.take(steps, path(steps, turn)[:, None], np.column_stack([steps, 0 * steps + turn]))
    return run


def test_blocks_of_due_steps_give_the_same_run_as_every_step(tmp_path):
    run = external_run()
    assert_same_results(hand_over(run, 5000).result(), drive(stored(tmp_path), 5000).result())
    with pytest.raises(ms.MetashusError, match="not those that were due"):
        run.take(np.array([5100]), np.zeros((1, 1)), np.zeros((1, 2)))


@pytest.mark.filterwarnings("ignore:.*set-aside")
def test_step_0_is_a_new_count_unless_a_killed_job_begins_again(tmp_path):
    def start(value):
        run = external_run(tmp_path)
        run.restart_at(0, [value])
        return run

    hand_over(start(0.2), 100).close()
    with pytest.warns(ms.MetashusWarning, match="50 ahead"):
        hand_over(start(0.3), 70).close()
    assert (
        hand_over(start(0.3), 100, turn=1).result().values("turn").tolist() == [0] * 10 + [1] * 10
    )
    with pytest.warns(ms.MetashusWarning, match="100 ahead"):
        result = hand_over(start(0.3), 50, turn=2).result()
    assert result.steps == 250
    np.testing.assert_array_equal(result.times[20:], 100 + 0.5 * result.values("step")[20:])


def status_of(folder):
    return CliRunner().invoke(cli, ["status", str(folder)]).output


def test_the_folder_serves_status_and_report_and_is_never_written_over(tmp_path):
    folder = tmp_path / "run"
    bias = drive(stored(folder, checkpoint_seconds=1e-9), 20)
    assert "Running" in status_of(folder)
    with pytest.raises(ms.MetashusError, match="Another simulation"), only_writer(folder):
        pass
    assert stored(folder).steps == 20  # It takes the folder over.
    with pytest.raises(ms.MetashusError, match="has changed since"):
        drive(stored(folder), 20).result(), drive(bias, 21)
    assert "a Python loop" in status_of(folder)
    with pytest.raises(ms.MetashusError, match="already holds a run"):
        ms.Bias(HILLS, TEMPERED, kT=1, output=folder)
    with pytest.raises(ms.MetashusError, match="a Python loop"):
        ms.resume(folder)
    for change, name in [({"kT": 2}, "kT"), ({"dt": 1}, "dt"), ({"monitor": "e"}, "monitor")]:
        with pytest.raises(ms.MetashusError, match=f"{name} was"):
            stored(folder, **change)
    assert ms.load(folder).steps == 20


@pytest.mark.long
def test_a_script_that_ends_without_a_result_keeps_all_its_steps(tmp_path):
    script = f"from drivers.test_user_bias import *; bias = drive(stored({str(tmp_path)!r}), 3000)"
    output_of(python("-c", script))
    run = ms.load(tmp_path)
    assert run.steps == 3000
    assert "step" in run.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda b: b.evaluate([1, 2]), "values of x"),
        (lambda b: b.evaluate(None), "values of x"),
        (lambda b: b.evaluate(np.nan), "'x' is nan"),
        (lambda b: b.update(np.inf, [0, 0]), "'x' is inf"),
        (lambda b: b.update(0), "values of e"),
        (lambda b: b.update("left", [0, 0]), "values of x"),
        (lambda b: ms.Bias(ms.CV("x^2", (0, 1), bins=3), TEMPERED, kT=1), "only a name"),
        (lambda b: ms.Bias(HILLS, TEMPERED, kT=1, monitor={"e": "x"}), "only the names"),
        (lambda b: ms.Bias(HILLS, TEMPERED, kT=1, monitor=["e", "e"]), "twice"),
        (lambda b: ms.Bias(HILLS, TEMPERED, kT=1, monitor=["x"]), "also a CV"),
        (lambda b: ms.Bias(HILLS, TEMPERED, kT=1, dt="2 fs"), "temperature="),
        (lambda b: ms.Bias(RINGS, ms.Parallel(TEMPERED), kT=1, output="x", fes_unit="kT"), "joint"),
        (lambda b: ms.Bias([STRATA, ms.CV("k", values=[0, 1])], TEMPERED, kT=1), "forces=False"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(call, words):
    bias = ms.Bias(HILLS, TEMPERED, kT=1, monitor=["e", "f"])
    with pytest.raises(ms.MetashusError, match=words):
        call(bias)
    assert bias.steps == 0


def test_names_may_have_dots_and_a_monitor_may_be_periodic():
    angle = ms.CV("t.0", (-np.pi, np.pi), periodic=True)
    bias = ms.Bias(ms.CV("d.x", (-1.6, 1.6), sigma=0.1), TEMPERED, kT=1, monitor=[angle, "cn.mean"])
    bias.update(0.5, [3, 4])
    run = bias.result()
    assert run.values("d.x + t.0*cn.mean") == [12.5]
    assert run.settings["monitor"][0] == {"name": "t.0", "period": 2 * np.pi}


@pytest.mark.filterwarnings("ignore:.*set-aside")
def test_a_run_can_be_judged_while_it_repeats_steps(tmp_path):
    drive(stored(tmp_path), 5000).result()
    for last in (30, 2000):
        with pytest.warns(ms.MetashusWarning, match=f"not yet repeated {5000 - last:,}"):
            run = drive(stored(tmp_path, step=20), last).result()
        assert (run.steps, len(run.times)) == (5000, last // 10)
        assert "5,000 steps" in status_of(tmp_path)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*set-aside")
@pytest.mark.parametrize("method", [ms.Parallel(TEMPERED), ms.Auto(barrier=8)])
def test_a_parallel_bias_follows_a_simulation_across_a_restart(tmp_path, method):
    potential = ms.Potential(" + ".join(f"2*cos(2*x{k}) + 0.3*sin(x{k})" for k in range(5)))
    options = {"kT": 1, "stride": 1}
    sim = ms.Simulation(potential, RINGS, method, METROPOLIS, start=[1.5] * 5, seed=1, **options)
    expected, felt = sim.run(20_000), []
    for part in np.split(expected.cv_values, [7777]):
        bias = ms.Bias(RINGS, method, output=tmp_path, resume=True, **options)
        for values in part:
            felt.append(bias.evaluate(values)[0])
            bias.update(values)
    run = bias.result()
    np.testing.assert_allclose(felt, expected.frame_bias, atol=1e-7)
    np.testing.assert_allclose(run.weights, expected.weights, atol=1e-9)
    shifts = 1e-6 * np.eye(5)
    slopes = [bias.evaluate(values + h)[0] - bias.evaluate(values - h)[0] for h in shifts]
    np.testing.assert_allclose(bias.evaluate(values)[1], np.divide(slopes, 2e-6), atol=1e-5)
    assert "x4" in run.report(tmp_path / "report.html").read_text("utf-8")
    repeating = ms.Bias(RINGS, method, output=tmp_path, resume=True, step=19_000, **options)
    repeating.update(values)
    with pytest.warns(ms.MetashusWarning, match="not yet repeated"):
        last_bias = repeating.result().frame_bias[-1]
    assert last_bias == pytest.approx(bias.evaluate(values)[0])


def job_with_its_own_checkpoints(folder, last):
    """Overdamped dynamics in the double well, which saves itself every 1,000 steps."""
    saved, log = folder / "state.npy", folder / "trajectory.txt"
    done, x = np.load(saved) if saved.exists() else (0, -1.0)
    method = ms.WellTempered(bias_factor=10, height=0.2, pace=30)
    options = {"kT": 1, "dt": 0.001, "stride": 100, "checkpoint_seconds": 0.03, "resume": True}
    bias = ms.Bias(HILLS, method, output=folder / "run", step=done, **options)
    print("running", flush=True)
    random = np.random.default_rng([int(done), os.getpid()])
    with open(log, "a", buffering=1) as file:
        for step in range(bias.steps + 1, last + 1):
            slope = 40 * x * (x * x - 1) + 1 + bias.evaluate(x)[1].item()
            x += random.normal(0, 0.002**0.5) - 0.001 * slope
            if step % 100 == 0:
                file.write(f"{step} {float(x)!r}\n")
            bias.update(x)
            if step % 1000 == 0:
                np.save(folder / "next.npy", [step, x])
                os.replace(folder / "next.npy", saved)
    bias.result()


@pytest.mark.long
def test_twenty_kills_count_nothing_twice_and_leave_the_answer_right(tmp_path):
    call = f"job_with_its_own_checkpoints(Path({str(tmp_path)!r}), 1_000_000)"
    script = f"from pathlib import Path; from drivers.test_user_bias import *; {call}"
    for seconds in np.random.default_rng(1).uniform(0, 0.3, 20):
        with python("-c", script) as job:
            assert job.stdout.readline(), job.stderr.read()
            time.sleep(0.3 + seconds)
            job.kill()
    output_of(python("-c", script))
    run, trajectory = ms.load(tmp_path / "run"), dict(np.loadtxt(tmp_path / "trajectory.txt"))
    steps = np.rint(run.times / 0.001)
    assert (np.diff(steps) > 0).all() and steps[-1] == 1_000_000 and 7e5 < run.steps <= 1e6
    np.testing.assert_array_equal(run.cv_values[:, 0], [trajectory[step] for step in steps])
    assert_near(run.difference("x < 0", "x > 0"), WELL_DELTA_F, most=0.3)
