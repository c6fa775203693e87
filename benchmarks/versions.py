"""This checkout beside an earlier commit, each in a process of its own, in turns."""

import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from cases import CASES
from timing import in_turns, ratio

HERE = Path(__file__).resolve().parent
#: The last release, and its commit.
RELEASE, EARLIER = "0.2.0", "91e5f62"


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
        for case in CASES:
            times = in_turns(partial(new, case), partial(old, case))
            yield ratio(f"{case}, time over {RELEASE}'s", *times, unit="ns", most=1.05)
