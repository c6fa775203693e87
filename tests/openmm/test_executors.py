"""Walkers in an executor's workers give what they give in this process."""

import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import numpy as np
import openmm
import pytest
from fluids import fluid
from support import assert_same_run

import metashus as ms
from metashus.openmm import batch


def three(barostat=False, **options):
    forces = [openmm.MonteCarloBarostat(100, 300, 3)] * barostat
    return fluid(forces=forces, **{"walkers": 3, "stride": 20} | options)


def test_a_pool_gives_the_same_bits_with_a_barostat_and_across_calls_and_stays_free():
    with ProcessPoolExecutor(2) as pool:
        sim = three(True, executor=pool)
        sim.run(130)
        assert pool.submit(abs, -1).result() == 1
        assert_same_run(sim.run(470), three(True).run(600))


def test_walkers_move_between_executors_this_process_and_a_folder(tmp_path):
    sim = three(output=tmp_path, properties=[{}, {}])
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1) as pool:
        sim.run(70)
        sim.run(100, executor=threads)
        positions = sim.contexts[2].getState(getPositions=True).getPositions(asNumpy=True)
        sim.run(130, executor=pool)
        run = ms.resume(tmp_path, executor=threads).run(100)
    assert_same_run(run, three().run(400))
    there = three(stride=170).run(170).positions[2]
    np.testing.assert_array_equal(positions._value, there)


def test_an_executor_whose_calls_use_up_a_chunks_time_is_called_once_a_deposit(monkeypatch):
    monkeypatch.setattr(batch, "_REMOTE_SECONDS", 1e-9)
    with ThreadPoolExecutor(1) as threads:
        sim, counted = three(executor=threads), mock.Mock(wraps=threads.submit)
        monkeypatch.setattr(threads, "submit", counted)
        sim.run(4000)
    assert counted.call_count == 3 * 4000 // 50


def kill_one_in_mid_run(sim, process):
    def kill():
        while sim.steps < 200:
            time.sleep(0.001)
        os.kill(process, signal.SIGKILL)

    threading.Thread(target=kill, daemon=True).start()


@pytest.mark.long
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="It needs SIGKILL.")
def test_a_killed_dask_worker_changes_nothing():
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        sim, before = three(executor=client), set(client.run(os.getpid).values())
        kill_one_in_mid_run(sim, victim := min(before))
        run = sim.run(1000)
        assert victim not in client.run(os.getpid).values()
    assert_same_run(run, three().run(1000))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="It needs SIGKILL.")
def test_a_broken_pool_loses_no_step(tmp_path):
    with ProcessPoolExecutor(2) as pool:
        sim = three(executor=pool, output=tmp_path)
        kill_one_in_mid_run(sim, pool.submit(os.getpid).result())
        with pytest.raises(ms.MetashusError, match="No step is lost"):
            sim.run(100_000)
    assert ms.load(tmp_path).steps == sim.steps >= 200
    assert_same_run(sim.run(100), three().run(sim.steps))


def test_a_workers_error_reaches_the_user_and_reporters_are_refused():
    with ThreadPoolExecutor(2) as threads:
        with pytest.raises(ms.MetashusError, match="overlapping atoms"):
            three(executor=threads, positions=np.zeros((22, 3)))
        sim = three()
        sim.reporters.append(object())
        with pytest.raises(ms.MetashusError, match="Reporters cannot follow"):
            sim.run(10, executor=threads)
    with pytest.raises(ms.MetashusError, match="has no submit"):
        three(executor=2)


def test_each_walker_takes_its_own_properties():
    sim = three(platform="CPU", properties=[{"Threads": 1}, {"Threads": 2}])
    threads = [c.getPlatform().getPropertyValue(c, "Threads") for c in sim.contexts]
    assert threads == ["1", "2", "1"]
