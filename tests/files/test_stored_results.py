"""What version 0.3.0 stored in each of its formats, and the log of exits of 0.2.0, still opens."""

import json
import shutil

import numpy as np
import pytest
import recorded_paths
from support import DATA, HILLS, METROPOLIS, long_unless, well

import metashus as ms
from metashus.files.exit_log import ExitLog

#: Each of the stored runs was stopped after this many steps.
STORED_STEPS = 700


def recorded(case):
    return lambda **options: recorded_paths.simulation(case, **options)


def parallel(**options):
    cvs = [ms.CV(name, (-1.8, 1.8), sigma=0.3) for name in "xy"]
    method = ms.Parallel(ms.WellTempered(bias_factor=8, height=0.3, pace=10))
    options |= {"kT": 1, "seed": 1, "start": [-1, 1], "stride": 50}
    return ms.Simulation(recorded_paths.POTENTIAL, cvs, method, METROPOLIS, **options)


def uneven_strata(**options):
    cv = ms.CV("x", edges=[-np.inf, -1, -0.9, 0, np.inf])
    return well(ms.SHUS(rho="sqrt(t)"), cv, stride=50, monitor={"square": "x^2"}, **options)


RUNS = {
    "auto": recorded("auto/metropolis/hills/alone"),
    "auto-switch": recorded("auto-switch/metropolis/hills/alone"),
    "opes": recorded("opes/metropolis/hills/alone"),
    "parallel": parallel,
    "uneven-strata": uneven_strata,
}


def own_loop(steps, **options):
    """Move a CV along a fixed curve, and return the run."""
    method = ms.WellTempered(bias_factor=8, height=0.3, pace=10)
    bias = ms.Bias(HILLS, method, kT=1, stride=50, **options)
    for step in range(bias.steps, steps):
        bias.update([np.sin(step / 30)])
    return bias.result()


def assert_close_runs(first, second):
    """Another processor may round differently from the one that stored the run."""
    assert first.steps == second.steps
    for name in ("times", "cv_values", "log_weights", "log_theta", "bias"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-8)
    np.testing.assert_allclose(first.history.bias, second.history.bias, atol=1e-8)


@pytest.mark.parametrize("name", [long_unless("auto" in name, name) for name in RUNS])
def test_a_run_opens_whole_and_goes_on_as_if_it_had_not_stopped(name, tmp_path):
    folder = shutil.copytree(DATA / "version-3" / name, tmp_path / "stored")
    fresh = RUNS[name](output=tmp_path / "fresh")
    assert_close_runs(ms.load(folder), fresh.run(STORED_STEPS))
    assert_close_runs(ms.resume(folder).run(800), fresh.run(800))


@pytest.mark.long
def test_the_bias_of_a_users_loop_opens_whole_and_goes_on(tmp_path):
    folder = shutil.copytree(DATA / "version-3/own-loop", tmp_path / "stored")
    assert_close_runs(ms.load(folder), own_loop(STORED_STEPS, output=tmp_path / "first"))
    assert_close_runs(
        own_loop(1500, output=folder, resume=True), own_loop(1500, output=tmp_path / "second")
    )


@pytest.mark.parametrize("folder", ["version-1/comparison", "version-3/comparison"])
def test_a_stored_comparison_keeps_every_number(tmp_path, folder):
    stored = json.loads((DATA / folder / "comparison.json").read_text())
    ms.load_comparison(DATA / folder).in_units("time").save(tmp_path)
    again = json.loads((tmp_path / "comparison.json").read_text())
    for name, fields in stored["outcomes"].items():
        np.testing.assert_equal({key: again["outcomes"][name][key] for key in fields}, fields)


def test_a_comparison_of_version_2_keeps_its_swept_axis():
    outcomes = ms.load_comparison(DATA / "version-3/comparison").outcomes.values()
    assert [outcome.position for outcome in outcomes] == [{"alpha": 1}, {"alpha": 0.7}]


def test_a_log_of_exits_of_version_0_2_is_used_and_no_replica_runs_again(tmp_path, monkeypatch):
    log = json.loads(
        shutil.copy(DATA / "version-2/exits.json", tmp_path / "exits.json").read_text()
    )
    monkeypatch.delattr(ExitLog, "add")
    method = ms.WellTempered(bias_factor=10, height=0.5, pace=20)
    sim = well(method, HILLS, ms.integrators.OverdampedLangevin(2e-4), start=[-1])
    result = ms.rate(sim, "x > 0.8", 16, output=tmp_path)
    assert result.steps.tolist() == [log["done"][str(k)][0] for k in range(16)]
