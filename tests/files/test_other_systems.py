"""Stored runs with no flock, and under the rules of Windows for open files. Both are mocked."""

import errno
import fcntl
import os
import socket
import time
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from support import ROOT, assert_same_run, well

import metashus as ms
from metashus.files import locking, store


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locking, "_HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(locking, "_DEAD_AFTER_SECONDS", 0.2)


def test_without_flock_a_run_that_was_killed_on_any_node_resumes(no_flock, tmp_path, monkeypatch):
    well(output=tmp_path).run(1000)
    (tmp_path / locking.CLAIM).write_text("another-node\n1\ntoken\n7\n")
    ms.resume(tmp_path).run(1000)
    monkeypatch.setattr(locking, "_DEAD_AFTER_SECONDS", 1000)
    (tmp_path / locking.CLAIM).write_text(f"{socket.gethostname()}\n{2**30}\ntoken\n7\n")
    assert_same_run(ms.resume(tmp_path).run(1000), well(stride=1000).run(3000))
    assert not (tmp_path / locking.CLAIM).exists()


def test_without_flock_a_second_writer_is_refused(no_flock, tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "_DEAD_AFTER_SECONDS", 1000)
    well(output=tmp_path).run(1000)
    with locking.only_writer(tmp_path), pytest.raises(ms.MetashusError, match="Another simulation"):
        ms.resume(tmp_path)


def test_a_writer_that_was_taken_for_dead_writes_no_more(no_flock, tmp_path, monkeypatch):
    sim = well(output=tmp_path, stride=1)
    sim.run(1000)
    advance, before = sim._batch.advance, (tmp_path / "frames.bin").read_bytes()

    def suspended(last):
        (tmp_path / locking.CLAIM).unlink()
        (tmp_path / locking.CLAIM).write_text("another-node\n1\ntoken\n7\n")
        advance(last)

    monkeypatch.setattr(sim._batch, "advance", suspended)
    with pytest.raises(ms.MetashusError, match="took it over"):
        sim.run(1000)
    assert (tmp_path / "frames.bin").read_bytes() == before
    assert (tmp_path / locking.CLAIM).read_text().startswith("another-node")


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of maps")
def test_a_live_run_and_overwriting_where_a_mapped_file_cannot_be_removed(tmp_path, monkeypatch):
    unlink = Path.unlink

    def as_on_windows(path, missing_ok=False):
        if str(path) in Path("/proc/self/maps").read_text():
            raise PermissionError(errno.EACCES, "The file is in use")
        unlink(path, missing_ok)

    monkeypatch.setattr(Path, "unlink", as_on_windows)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    run = well(output=tmp_path).run(2000)
    with pytest.raises(ms.MetashusError, match="del run"):
        well(output=tmp_path, overwrite=True)
    assert ms.load(tmp_path).steps == run.steps
    del run
    monkeypatch.setattr(store, "_MAX_BYTES_READ", 2**26)
    small = well(output=tmp_path, overwrite=True).run(3000)
    well(output=tmp_path, overwrite=True, seed=2).run(1000)
    assert_same_run(small, well(stride=1000).run(3000))


@pytest.mark.filterwarnings("error", "default::ResourceWarning", "default::pytest.PytestWarning")
def test_a_checkpoint_waits_for_a_reader_and_a_reader_for_a_checkpoint(tmp_path, monkeypatch):
    def busy_twice(action):
        tries = []

        def attempt(*arguments, **options):
            if any(Path(argument).name == "checkpoint.npz" for argument in arguments):
                tries.append(arguments)
                if len(tries) % 3:
                    raise PermissionError(errno.EACCES, "The file is in use")
            return action(*arguments, **options)

        return attempt

    sim = well(output=tmp_path)
    sim.run(1000)
    monkeypatch.setattr(os, "replace", busy_twice(os.replace))
    monkeypatch.setattr(Path, "open", busy_twice(Path.open))
    sim.run(1000)
    assert ms.load(tmp_path).steps == 2000


def test_windows_gets_a_numpy_whose_integers_can_count_steps():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert any(
        r.name == "numpy" and "1.26.4" not in r.specifier
        for r in map(Requirement, declared)
        if r.marker is None or r.marker.evaluate({"sys_platform": "win32"})
    )
