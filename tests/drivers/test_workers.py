"""Workers outlive the signal that stops their job, but neither their parent nor their task."""

import _thread
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest
from support import python, well

import metashus as ms
from metashus.drivers.channels import channels_to

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
FORK = multiprocessing.get_context("fork")
#: A job in a process group of its own, which signals the group while its worker is still starting.
JOB = """
import os, signal, time
from metashus.config.executors import executor_of
os.setsid()
for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
    signal.signal(number, lambda *_: None)
with executor_of("processes", 1) as pool:
    workers = []
    for _ in range(2):
        future = pool.submit(os.getpid)
        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
            os.killpg(0, number)
        workers.append(future.result())
    print(*workers, flush=True)
    pool.submit(time.sleep, 1000).result()
"""


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("victim", ["parent", pytest.param("worker", marks=pytest.mark.long)])
def test_a_worker_survives_the_signals_of_its_job_and_nothing_is_left_after_a_kill(victim):
    with python("-c", JOB) as job:
        first, second = map(int, job.stdout.readline().split())
        children = psutil.Process(job.pid).children(recursive=True)
        try:
            assert first == second and len(children) == 2 and all(map(is_alive, children))
            os.kill(job.pid if victim == "parent" else first, signal.SIGKILL)
            wait_for(lambda: not any(map(is_alive, children)))
        finally:
            for process in filter(is_alive, [*children, psutil.Process(job.pid)]):
                process.kill()


def signal_self(message):
    os.kill(os.getpid(), int(message))
    return "served"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_worker_of_a_users_pool_gets_its_signal_only_when_it_is_no_longer_needed(number):
    with ProcessPoolExecutor(1, FORK) as pool:
        worker, channels = psutil.Process(pool.submit(os.getpid).result()), channels_to(pool, 1)
        for _ in range(2):
            assert channels.call(signal_self, {0: b"%d" % number}) == {0: "served"}
        channels.close()
        wait_for(lambda: not is_alive(worker))


@pytest.fixture
def in_mid_task(monkeypatch):
    """Calls an action once a task, in this process or in a fork of it, is advancing its replica."""
    well().run(1)
    started = FORK.Event()
    monkeypatch.setattr(
        "metashus.drivers.replicas.chunk_lengths", lambda _: started.set() or iter(lambda: 10**5, 0)
    )
    return lambda action: threading.Thread(target=lambda: started.wait(60) and action()).start()


def dask_client():
    from distributed import Client

    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    return Client(processes=False, **options)


@pytest.mark.parametrize(
    "make",
    [lambda: ThreadPoolExecutor(1), lambda: ProcessPoolExecutor(1, FORK), dask_client],
    ids=["threads", "processes", "dask"],
)
def test_after_ctrl_c_a_worker_is_free_for_other_work(make, in_mid_task):
    with make() as executor:
        in_mid_task(_thread.interrupt_main)
        with pytest.raises(KeyboardInterrupt):
            ms.run_ensemble(well(), 10**11, 1, executor=executor)
        assert executor.submit(abs, -1).result(timeout=60) == 1


def test_a_killed_worker_gives_our_own_error(in_mid_task):
    with ProcessPoolExecutor(1, FORK) as pool:
        worker = pool.submit(os.getpid).result()
        in_mid_task(lambda: os.kill(worker, signal.SIGKILL))
        for _ in range(2):
            with pytest.raises(ms.MetashusError, match=r"BrokenProcessPool.*a new executor"):
                ms.run_ensemble(well(), 10**11, 1, executor=pool)
