"""This checkout beside an earlier commit, each in a process of its own, in turns."""

import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from cases import SHUS
from timing import in_turns, ratio

HERE = Path(__file__).resolve().parent
#: Version 0.1.0.
EARLIER = "e4dbe7e"


@contextmanager
def checked_out(commit):
    """Yield a folder with the files of a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "files.tar"
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=HERE.parent, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        yield folder


@contextmanager
def worker(folder, **environment):
    """Yield a function that times one of `cases` with the package in `folder`."""
    environment = os.environ | environment | {"PYTHONPATH": str(folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, HERE / "cases.py"], env=environment, **pipes) as process:

        def measure(case):
            print(case, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield measure


def against_earlier():
    with checked_out(EARLIER) as folder, worker(folder) as old, worker(HERE.parent) as new:

        def times(case):
            return in_turns(partial(old, case), partial(new, case))

        for shus in SHUS:
            for case, words in (
                (f"SHUS {shus}", "one walker"),
                (f"SHUS {shus}, replicas", "replicas"),
            ):
                name = f"SHUS with (a, α, μ) = {shus}, {words}, over 0.1.0"
                yield ratio(name, *times(case), least=1.3)
        name = "Replicas with hills on one CV, time over 0.1.0's"
        yield ratio(name, *times("one CV, replicas")[::-1], most=0.6)
        name = "A hill on two CVs, time over 0.1.0's"
        yield ratio(name, *times("a hill on two CVs")[::-1], unit="ns", most=0.5)
