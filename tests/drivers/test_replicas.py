import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import (
    HILLS,
    METROPOLIS,
    STRATA,
    TEMPERED,
    WELL_DELTA_F,
    assert_near,
    assert_same_run,
    well,
    with_error_of_spread,
)

import metashus as ms
from metashus.drivers import builtin_engine
from metashus.loop import exit_batch

SCALE = 10.0


def quartic(x):
    return SCALE * (x[0] ** 2 - 1) ** 2


@pytest.mark.long_except("strata")
@pytest.mark.parametrize(
    ("cv", "walkers"), [(STRATA, 1), (HILLS, 1), (HILLS, 3)], ids=["strata", "hills", "walkers"]
)
def test_a_replica_is_the_same_alone_in_lanes_and_on_any_number_of_threads(cv, walkers):
    sim = well(cv=cv, walkers=walkers, stride=10)
    few, many, threaded = (
        ms.run_ensemble(sim, 5000, n, threads=t) for n, t in ((3, 1), (37, 1), (37, 3))
    )
    assert_same_run(sim.run(5000), few[0])
    for first, second in [*zip(few, many, strict=False), *zip(many, threaded, strict=True)]:
        assert_same_run(first, second)
    assert len({run.bias.tobytes() for run in many}) == 37


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "cv", "kernel"),
    [
        (TEMPERED, HILLS, METROPOLIS),
        *(
            pytest.param(method, cv, kernel, marks=pytest.mark.long)
            for method, cv in [
                (ms.SHUS(0.8, 0.7, floor=1e-3), STRATA),
                (ms.Auto(10), HILLS),
                (ms.OPES(10, 50), HILLS),
                (ms.Unbiased(), STRATA),
            ]
            for kernel in (METROPOLIS, ms.integrators.Langevin(0.005, 10))
        ),
    ],
)
def test_walkers_across_the_lanes_move_as_in_turn_and_resume(method, cv, kernel, tmp_path):
    start = np.linspace(-1.1, 1.1, 19)[:, None]
    sim = well(method, cv, kernel, walkers=19, start=start, stride=10)
    in_turn = ms.run_ensemble(sim, 2000, 16, threads=1)[0]  # Here the lanes hold replicas.
    sim.replace(output=tmp_path).run(705)
    assert_same_run(ms.resume(tmp_path).run(1295), in_turn)


@pytest.mark.long_except("strata")
@pytest.mark.parametrize(("cv", "walkers"), [(STRATA, 1), (HILLS, 3)], ids=["strata", "walkers"])
def test_exit_times_are_the_first_frames_that_meet_the_condition(cv, walkers):
    sim = well(cv=cv, walkers=walkers, stride=1)
    times = ms.exit_times(sim, "x > 1", 70, threads=1)
    runs = ms.run_ensemble(sim, times.steps.max(), 70)
    assert times.steps.tolist() == [
        run.frame_steps[np.argmax(run.positions[:, 0] > 1)] for run in runs
    ]
    np.testing.assert_array_equal(ms.exit_times(sim, "x > 1", 70, threads=3).steps, times.steps)


@pytest.mark.long
def test_until_may_be_a_function():
    expected = ms.exit_times(well(), "x > 1", 5).steps
    np.testing.assert_array_equal(ms.exit_times(well(), lambda x: x[0] > 1, 5).steps, expected)


def test_censored_exits_are_marked_and_never_averaged_in():
    full = ms.exit_times(well(), "x > 1", 20).steps
    limit = int(np.sort(full)[10])
    with pytest.warns(ms.MetashusWarning, match="9 of 20 replicas had not exited"):
        times = ms.exit_times(well(), "x > 1", 20, max_steps=limit)
    np.testing.assert_array_equal(times.censored, full > limit)
    assert np.isnan(times.mean) and times.lower_bound.value == np.minimum(full, limit).mean()
    assert "censored" in str(times)


@pytest.mark.parametrize(
    ("until", "message"), [("x < 0", "holds at the start"), ("z > 1", "not known")]
)
def test_a_useless_condition_is_refused(until, message):
    with pytest.raises(ms.MetashusError, match=message):
        ms.exit_times(well(), until, 4)


@pytest.mark.long
@pytest.mark.statistical
def test_walkers_that_share_a_bias_find_the_free_energy():
    runs = ms.run_ensemble(well(cv=HILLS, walkers=3), 500_000, 16)
    for estimator in ("average", "bias", "reweight"):
        assert_near(with_error_of_spread(runs, estimator), WELL_DELTA_F, most=0.04)


@pytest.mark.long
def test_a_failure_in_one_lane_names_its_replica():
    sim = well(cv=ms.CV("sqrt(-x)", (0, 1.3), bins=10), barrier=1)
    with pytest.raises(ms.MetashusError, match=r"of replica \d+: the CV"):
        ms.run_ensemble(sim, 100_000, 40)


@pytest.mark.long
def test_executors_give_the_results_of_threads_and_never_run_a_stale_global(monkeypatch):
    sim = ms.Simulation(
        ms.Potential(quartic), STRATA, TEMPERED, well().integrator, kT=1, start=[-1], seed=1
    )
    runs, exits = ms.run_ensemble(sim, 2000, 3), ms.exit_times(well(), "x > 1", 40)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes,
        ThreadPoolExecutor(2) as threads,
    ):
        for executor in (threads, processes):
            assert_same_run(ms.run_ensemble(sim, 2000, 3, executor=executor)[2], runs[2])
            np.testing.assert_array_equal(
                ms.exit_times(well(), "x > 1", 40, executor=executor).steps, exits.steps
            )
        monkeypatch.setattr(sys.modules[__name__], "SCALE", 2.0)
        with pytest.raises(ms.MetashusError, match="other values in a worker"):
            ms.run_ensemble(sim, 10, 2, executor=processes)


@pytest.mark.long
def test_dask_gives_the_same_result_when_a_worker_is_killed_in_mid_run():
    expected, killed = ms.run_ensemble(well(), 2_000_000, 96), []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)

        def kill_a_busy_worker():
            for _ in range(2000):
                if busy := [address for address, tasks in client.processing().items() if tasks]:
                    time.sleep(0.3)
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    return killed.append(time.monotonic())
                time.sleep(0.01)

        threading.Thread(target=kill_a_busy_worker).start()
        runs, finished = ms.run_ensemble(well(), 2_000_000, 96, executor=client), time.monotonic()
        sims = ms.sweep(well(), alpha=[1, 0.7])
        swept = ms.compare(sims, 20_000, 16, "x > 1", executor=client)
    assert killed and killed[0] < finished
    for first, second in zip(runs, expected, strict=True):
        assert_same_run(first, second)
    assert str(swept) == str(ms.compare(sims, 20_000, 16, "x > 1"))


def test_stragglers_that_go_on_alone_exit_at_the_same_steps(monkeypatch):
    sim = well(barrier=14, method=ms.WellTempered(bias_factor=3, height=0.2))
    expected, handed_over = ms.exit_times(sim, "x > 1", 16, threads=1).steps, []
    alone = exit_batch.ExitBatch._alone
    monkeypatch.setattr(
        exit_batch.ExitBatch, "_alone", lambda *a: handed_over.append(a) or alone(*a)
    )
    monkeypatch.setattr(exit_batch, "_LONG_TAIL", 0)
    monkeypatch.setattr(builtin_engine, "chunk_lengths", lambda first: itertools.repeat(37))
    np.testing.assert_array_equal(ms.exit_times(sim, "x > 1", 16, threads=1).steps, expected)
    assert len(handed_over) == 2
