import contextlib
import errno
import json
import multiprocessing
import os
import random
import resource
import shutil
import signal
import time
import tracemalloc

import numpy as np
import pytest
from support import DATA, HILLS, STRATA, TEMPERED, assert_same_run, python, well

import metashus as ms

FORK = multiprocessing.get_context("fork")
forks = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def assert_same_folder(first, second):
    assert_same_run(ms.load(first), ms.load(second))
    for name in ("frames.bin", "COLVAR", "HILLS", "fes.dat"):
        assert (first / name).exists() == (second / name).exists()
        assert (
            not (first / name).exists()
            or (first / name).read_bytes() == (second / name).read_bytes()
        ), name


def started(target):
    process = FORK.Process(target=target)
    process.start()
    return process


def stamp(path):
    with contextlib.suppress(FileNotFoundError):
        return path.stat().st_mtime_ns


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.long
@forks
@pytest.mark.parametrize("walkers", [1, 3])
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
def test_a_run_killed_twenty_times_ends_bit_for_bit_like_an_unbroken_one(tmp_path, cv, walkers):
    whole, broken, moments = tmp_path / "whole", tmp_path / "broken", random.Random(1)
    options = {"method": ms.WellTempered(bias_factor=10, height=0.2, pace=70, alpha=0.7), "cv": cv}
    options |= {"walkers": walkers, "stride": 50}
    unbroken = well(**options, output=whole)
    unbroken.run(1)
    well(**options, output=broken, checkpoint_seconds=0.002)
    reached = []
    for round_ in range(20):
        # Half of the kills come as it starts, and half once it has got somewhere.
        watched = broken / ("checkpoint.npz" if round_ % 2 else "run.json")
        before = stamp(watched)
        process = started(lambda: ms.resume(broken).run(10**10))
        wait_for(lambda: stamp(watched) not in (before, None))  # noqa: B023
        time.sleep(moments.uniform(0, 0.04))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        reached.append(ms.resume(broken).steps)
    assert len(set(reached)) > 3
    total = reached[-1] + 1234
    ms.resume(broken).run(1234)
    unbroken.run(total - 1)
    assert_same_folder(whole, broken)


@pytest.mark.long
@pytest.mark.parametrize("stop", [8, 9, 10])
def test_stopping_on_before_or_between_deposits_then_extending_a_hundredfold(tmp_path, stop):
    kernel = ms.integrators.Langevin(0.01, 1)
    well(cv=HILLS, kernel=kernel, stride=2, output=tmp_path / "a").run(101 * stop)
    well(cv=HILLS, kernel=kernel, stride=2, output=tmp_path / "b").run(stop)
    run = ms.resume(tmp_path / "b").run(100 * stop)
    assert_same_folder(tmp_path / "a", tmp_path / "b")
    assert_same_run(run, well(cv=HILLS, kernel=kernel, stride=2).run(101 * stop))


def test_what_came_after_the_checkpoint_is_undone(tmp_path):
    well(cv=HILLS, stride=10, output=tmp_path / "a").run(600)
    sim = well(cv=HILLS, stride=10, output=tmp_path / "b")
    sim.run(250)
    sim.run(170)
    (tmp_path / "b/checkpoint.npz").unlink()
    resumed = ms.resume(tmp_path / "b")
    with pytest.warns(ms.MetashusWarning, match="the end of frames.bin"):
        assert resumed.steps == 250 and resumed.run().steps == 420
    resumed.run(180)
    assert_same_folder(tmp_path / "a", tmp_path / "b")
    np.testing.assert_array_equal(
        ms.read_colvar(tmp_path / "b/COLVAR")["time"], np.arange(10, 601, 10)
    )


def test_a_run_with_no_checkpoint_yet_resumes_from_its_start(tmp_path):
    expected = well(output=tmp_path, seed=None).run(3000)
    positions = np.array(expected.positions)
    (tmp_path / "checkpoint.npz").unlink()
    with pytest.raises(ms.MetashusError, match="no checkpoint yet"):
        ms.load(tmp_path)
    with pytest.warns(ms.MetashusWarning, match="Moved to"):
        np.testing.assert_array_equal(ms.resume(tmp_path).run().positions, positions)


@pytest.mark.statistical
def test_the_flat_histogram_rule_resumes_with_its_histogram(tmp_path):
    arguments = (ms.WangLandau(flatness=0.9), ms.CV("x", (-1.4, 1.4), 28))
    well(*arguments, output=tmp_path).run(7777)
    assert_same_run(ms.resume(tmp_path).run(22_223), well(*arguments, stride=1000).run(30_000))


@pytest.mark.long_except("15")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_live_run_can_be_read_refuses_a_second_writer_and_checkpoints_on_a_signal(
    tmp_path, number
):
    well(output=tmp_path, checkpoint_seconds=1000).run(5000)
    process = python("-m", "metashus", "resume", tmp_path, "--steps", "1e12")
    try:
        wait_for(lambda: (tmp_path / "frames.bin").stat().st_size > 10_000)
        assert ms.load(tmp_path).steps == 5000
        for second in (lambda: ms.resume(tmp_path), lambda: well(output=tmp_path, overwrite=True)):
            with pytest.raises(ms.MetashusError, match="Another simulation is writing"):
                second()
    finally:
        process.send_signal(number)
        _, err = process.communicate(timeout=60)
    assert process.returncode == (130 if number == signal.SIGINT else -number)
    assert "Go on with: metashus resume" in err and "Traceback" not in err
    run = ms.load(tmp_path)
    assert run.steps > 100_000
    assert_same_run(run, well(stride=1000).run(run.steps))


def test_a_run_is_never_overwritten_unasked_nor_by_a_simulation_that_fell_behind(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    first = well(output=tmp_path)
    first.run(2000)
    with pytest.raises(ms.MetashusError, match="already holds"):
        well(output=tmp_path)
    ms.resume(tmp_path).run(1000)
    with pytest.raises(ms.MetashusError, match="has changed"):
        first.run(10)
    assert ms.load(tmp_path).steps == 3000
    assert well(output=tmp_path, overwrite=True).run(1000).steps == ms.load(tmp_path).steps == 1000
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("where", [0.01, 0.5, 0.97, None])
def test_a_damaged_checkpoint_is_named_and_the_one_before_resumes(tmp_path, where):
    sim = well(output=tmp_path)
    sim.run(2000)
    sim.run(2000)
    data = bytearray((tmp_path / "checkpoint.npz").read_bytes())
    if where is None:
        del data[len(data) // 2 :]
    else:
        data[int(where * len(data)) : int(where * len(data)) + 200] = b"\xff" * 200
    (tmp_path / "checkpoint.npz").write_bytes(data)
    with pytest.warns(ms.MetashusWarning, match="checkpoint.npz cannot be used.*step 2,000"):
        resumed = ms.resume(tmp_path)
    with pytest.warns(ms.MetashusWarning, match="Moved to.*checkpoint.npz"):
        assert_same_run(resumed.run(), well(stride=1000).run(4000))
    for name in ("checkpoint.npz", "checkpoint.previous.npz"):
        (tmp_path / name).write_bytes(b"")
    with pytest.raises(ms.MetashusError, match="no earlier good one"):
        ms.resume(tmp_path)


@forks
@pytest.mark.parametrize("stride", [1, 1000], ids=["in a stream", "in a checkpoint"])
def test_a_disk_that_fills_gives_a_clear_error_and_the_run_resumes(tmp_path, stride):
    well(stride=stride, output=tmp_path).run(20)

    def fill():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
        sim = ms.resume(tmp_path)
        for _ in range(2):
            with pytest.raises(
                ms.MetashusError, match=f"{os.strerror(errno.EFBIG)}. The last checkpoint is intact"
            ):
                sim.run(4980)

    process = started(fill)
    process.join()
    assert process.exitcode == 0
    assert_same_run(ms.resume(tmp_path).run(), well(stride=stride).run(5000))


def test_streaming_keeps_memory_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr("metashus.bias.recorder._NUMBERS_PER_CHUNK", 2**13)
    monkeypatch.setattr(ms.FreeEnergy, "save", lambda self, path: None)
    sim = well(stride=1, output=tmp_path)
    sim.run(1)
    tracemalloc.start()
    sim.run(200_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "frames.bin").stat().st_size / 5


def quartic(x):
    return 10 * (x[0] ** 2 - 1) ** 2


@pytest.mark.long
def test_a_python_function_is_handed_back_and_must_be_the_same(tmp_path):
    def make(**options):
        return ms.Simulation(
            ms.Potential(quartic),
            STRATA,
            TEMPERED,
            well().integrator,
            kT=1,
            start=[-1],
            seed=1,
            stride=10,
            **options,
        )

    make(output=tmp_path).run(500)
    assert ms.load(tmp_path).steps == 500
    with pytest.raises(ms.MetashusError, match=r"'quartic'.*resume\(folder, potential=...\)"):
        ms.resume(tmp_path)
    with pytest.raises(ms.MetashusError, match="only with the functions that it began with"):
        ms.resume(tmp_path, potential=ms.Potential(lambda x: x[0] ** 2))
    with pytest.raises(ms.MetashusError, match=r"cv\[0\].bins was 64, and is now 32"):
        ms.resume(tmp_path, potential=ms.Potential(quartic), cvs=ms.CV("x", (-1.6, 1.6), 32))
    assert_same_run(ms.resume(tmp_path, potential=ms.Potential(quartic)).run(500), make().run(1000))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda run: run["settings"]["method"].update(bias_factor=6), "method.bias_factor was 10"),
        (lambda run: run.update(format_version=99), "version 99.*Upgrade"),
        (lambda run: run.pop("description"), "damaged"),
    ],
)
def test_an_edited_manifest_is_refused_by_name(tmp_path, edit, message):
    well(output=tmp_path).run(10)
    manifest = json.loads((tmp_path / "run.json").read_text())
    edit(manifest)
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(ms.MetashusError, match=message):
        ms.resume(tmp_path)


def test_a_run_in_format_version_1_opens_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "version-1/run", tmp_path / "run")
    run, colvar = ms.load(folder), ms.read_colvar(folder / "COLVAR")
    assert (
        run.steps == 600
        and run.positions.shape == (24, 1)
        and run.settings["method"]["alpha"] == 0.7
    )
    np.testing.assert_allclose(run.log_weights * run.kT, colvar["metad.rbias"], atol=1e-8)
    np.testing.assert_allclose(
        run.free_energy("average", transient=256).values,
        ms.read_grid(folder / "fes.dat").values,
        atol=1e-8,
    )
    method = ms.WellTempered(bias_factor=10, height=0.2, pace=30, alpha=0.7)
    fresh = well(method, HILLS, ms.integrators.Langevin(0.01, 1), walkers=2, stride=50).run(700)
    resumed = ms.resume(folder).run(100)
    np.testing.assert_allclose(resumed.positions, fresh.positions, atol=1e-7)
    np.testing.assert_allclose(resumed.bias, fresh.bias, atol=1e-7)


def test_a_lost_colvar_is_written_again_and_other_lost_streams_are_refused(tmp_path):
    well(cv=HILLS, stride=10, output=tmp_path / "a").run(2000)
    sim = well(cv=HILLS, stride=10, output=tmp_path / "b")
    sim.run(1000)
    (tmp_path / "b/COLVAR").unlink()
    for name in ("HILLS", "frames.bin"):
        (tmp_path / "b" / name).rename(tmp_path / name)
        for go_on in (lambda: sim.run(10), lambda: ms.resume(tmp_path / "b").run(10)):
            with pytest.raises(ms.MetashusError, match=f"{name} is missing"):
                go_on()
        (tmp_path / name).rename(tmp_path / "b" / name)
    sim.run(1000)
    assert_same_folder(tmp_path / "a", tmp_path / "b")


def test_a_second_ctrl_c_loses_no_hill(tmp_path, monkeypatch):
    well(cv=HILLS, output=tmp_path / "a").run(3000)
    sim = well(cv=HILLS, output=tmp_path / "b")
    sim.run(1000)
    advance = sim._batch.advance

    def interrupted(last):
        advance(last)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sim._batch, "advance", interrupted)
        sim.run(2000)
    sim.run(3000 - sim.steps)
    assert_same_folder(tmp_path / "a", tmp_path / "b")


def test_a_subclass_of_a_model_is_stored_as_its_formula(tmp_path):
    class Mine(ms.potentials.DoubleWell):
        pass

    well().replace(potential=Mine(10, 1), output=tmp_path).run(1000)
    assert_same_run(ms.resume(tmp_path).run(1000), well(stride=1000).run(2000))


def test_a_run_in_format_version_2_opens_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "version-2/run", tmp_path / "run")
    cv, kernel = ms.CV("x", (-1.6, 1.6), bins=8), ms.integrators.Langevin(0.01, 5)
    sim = well(cv=cv, kernel=kernel, initial_bias=np.arange(8.0), stride=50)
    for stored, fresh in (
        (ms.load(folder), sim.run(400)),
        (ms.resume(folder).run(200), sim.run(200)),
    ):
        np.testing.assert_allclose(stored.positions, fresh.positions, atol=1e-7)
        surfaces = (run.free_energy("average", transient=0).values for run in (stored, fresh))
        np.testing.assert_allclose(*surfaces, atol=1e-6)


@pytest.mark.long
def test_a_resume_allows_for_the_rounding_of_single_precision_but_for_no_more(tmp_path):
    def potential(offset):
        return ms.Potential(lambda x: 5 * x[0] ** 2 + (offset if abs(x[0]) < 2.5 else 0.0))

    well().replace(potential=potential(0.0), start=[3.0], output=tmp_path).run(2000)
    with pytest.raises(ms.MetashusError, match="where the run stopped"):
        ms.resume(tmp_path, potential=potential(0.01)).run(10)
    assert ms.resume(tmp_path, potential=potential(1e-4)).run(10).steps == 2010
