"""Checks the commands of a job script against the clock. It needs an otherwise idle machine.

python benchmarks/jobs.py
"""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import metashus as ms

WALL_SECONDS, JOBS, CALLS = 6, 10, 100
ALANINE = """
seed = 1
temperature = 300
molecule = { model = "alanine-dipeptide", platform = "Reference" }
method = { kind = "well-tempered", bias_factor = 10, height = 1.2, pace = 500 }
integrator = { kind = "langevin", dt = "2 fs" }
cv = [
  { kind = "phi", residue = 1, bounds = ["-pi", "pi"], periodic = true, sigma = 0.35 },
  { kind = "psi", residue = 1, bounds = ["-pi", "pi"], periodic = true, sigma = 0.35 },
]
"""
#: Calls ``status`` again and again in one process, and prints how many calls saw a running job.
WATCHER = """
import contextlib, io, sys
from metashus.cli.main import cli
running = 0
for _ in range(int(sys.argv[2])):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        cli.main(["status", sys.argv[1]], standalone_mode=False)
    running += out.getvalue().startswith("Running")
print(running)
"""


def start(*words):
    command = [sys.executable, "-m", "metashus", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def timed(*words):
    """Return a command's exit status and its seconds."""
    started = time.monotonic()
    return start(*words).wait(), time.monotonic() - started


def is_same(first, second):
    names = ("frames.bin", "HILLS", "COLVAR", "fes.dat")
    return all((first / name).read_bytes() == (second / name).read_bytes() for name in names)


def short_jobs(config, folder):
    timed("run", config, "-o", folder / "warm", "--steps", "20 ps")
    job = ("run", config, "-o", folder / "pieces", "--resume", "--steps", "1 us")
    ends = [timed(*job, "--wall-time", f"{WALL_SECONDS} s") for _ in range(JOBS)]
    early, steps = [WALL_SECONDS - seconds for _, seconds in ends], ms.load(folder / "pieces").steps
    print(f"{JOBS} jobs of {WALL_SECONDS} s did {steps:,} steps, with the exit statuses", end=" ")
    print(f"{ {status for status, _ in ends} }, {min(early):.2f} to {max(early):.2f} s early.")


def watched_job(config, folder):
    """Read one long job all the while, and compare it with the short jobs, run on to its length."""
    config.write_text("checkpoint_seconds = 0.1" + ALANINE)
    whole = start("run", config, "-o", folder / "whole", "--steps", "1 us")
    while not (folder / "whole" / "run.json").exists():
        time.sleep(0.01)
    watcher = [sys.executable, "-c", WATCHER, folder / "whole", str(CALLS)]
    try:
        running = subprocess.run(watcher, check=True, capture_output=True, text=True).stdout.strip()
    finally:
        whole.send_signal(signal.SIGUSR1)
        whole.wait()
    steps = max(ms.load(folder / name).steps for name in ("pieces", "whole"))
    for name in ("pieces", "whole"):
        start("resume", folder / name, "--to", steps).wait()
    print(f"{CALLS} calls of status passed, {running} of them while the job ran.")
    print(f"The same files after {steps:,} steps: {is_same(folder / 'pieces', folder / 'whole')}")


def large_folder(config, folder):
    config.write_text("stride = 1" + ALANINE)
    start("run", config, "-o", folder / "large", "--steps", 10**6).wait()
    status, seconds = timed("status", folder / "large")
    print(f"status on a million frames: exit status {status}, {seconds:.1f} s.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "alanine.toml"
        path.write_text(ALANINE)
        short_jobs(path, Path(name))
        watched_job(path, Path(name))
        large_folder(path, Path(name))
