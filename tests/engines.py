"""Runs PLUMED's driver, GROMACS and LAMMPS with our action. The programs are taken from PATH."""

import functools
import os
import shutil
import subprocess
import time
from pathlib import Path

import filelock
import numpy as np
import psutil
import pytest
from support import ROOT

from metashus.jit.cache import cache_folder
from metashus.plugin.build import library
from metashus.plugin.installation import Installation

#: Most tests use these settings, and one monitor, so that they share one compiled program.
HILLS = "SIGMA=0.1 GRID_MIN=-3 GRID_MAX=3 HEIGHT=0.3 BIASFACTOR=8 PACE=10"
POSITIONS = "p: POSITION ATOM=1 NOPBC\nq: POSITION ATOM=2 NOPBC\n"


def program(name):
    if not (found := shutil.which(name)):
        pytest.skip(f"The program {name} is not on PATH. conda-forge has it.")
    return Path(found)


@functools.cache
def plugin(plumed):
    """The installation of a program plumed, and our library for it, built without a warning."""
    if not any(map(shutil.which, ("c++", "g++", "clang++"))):
        pytest.skip("There is no C++ compiler on PATH.")
    cache_folder().mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(cache_folder() / "plugin.lock"), pytest.MonkeyPatch.context() as patch:
        patch.setenv("CXXFLAGS", "-Wall -Wextra -Wshadow -pedantic -Werror")
        return Installation.find(plumed), library(plumed)


def start(folder, command, plumed=None, **options):
    """Start a command in a folder that has the link which the examples load."""
    installation, path = plugin(plumed or program("plumed"))
    if not (folder / path.name).exists():
        (folder / path.name).symlink_to(path)
    env = os.environ | {"PLUMED_KERNEL": str(installation.kernel), "GMX_MAXBACKUP": "-1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(
        list(map(str, command)), cwd=folder, env=env, text=True, **pipes, **options
    )


def helpers(folder):
    """The helper processes that work in a folder."""
    return [
        process
        for process in psutil.process_iter(["cmdline", "cwd"])
        if process.info["cwd"] == str(folder.resolve())
        and "metashus.plugin.helper" in " ".join(process.info["cmdline"] or ())
    ]


def wait_until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def finish(process, folder, fails=False, seconds=300):
    """Return an engine's output. It must end as expected, and leave no helper behind."""
    try:
        output = process.communicate(timeout=seconds)[0]
    finally:
        process.kill()
    assert bool(process.returncode) == fails, output[-3000:]
    assert not helpers(folder)
    return output


def walk(steps, seed=1, size=0.1):
    """The coordinates of two atoms, which wander between about −2 and 2. Shape (steps + 1, 6)."""
    moves = size * np.random.default_rng(seed).normal(size=(steps + 1, 6))
    return np.round(2 * np.sin(np.cumsum(moves, axis=0) / 2 + np.arange(6)), 6)


def drive(folder, text, path, *options, launcher=(), fails=False):
    """Run plumed driver on a `walk`, and return its output. It writes the forces to a file."""
    (folder / "plumed.dat").write_text(f"LOAD FILE=./metashus-plumed.so\n{text}\n")
    frame = "2\n100 100 100\nX {} {} {}\nX {} {} {}\n"
    (folder / "path.xyz").write_text("".join(frame.format(*row) for row in path))
    plumed = [program("plumed")] if launcher else [program("plumed"), "--no-mpi"]
    command = [*launcher, *plumed, "driver", "--ixyz", "path.xyz", "--timestep", "0.002"]
    command += ["--dump-forces", "forces", "--dump-forces-fmt", "%.14g", *options]
    return finish(start(folder, command), folder, fails)


def driven_forces(folder, name="forces"):
    lines = (folder / name).read_text().splitlines()
    return np.array([line.split()[1:] for line in lines if line[0] == "X"], float).reshape(-1, 6)


def start_lammps(folder, *options, **more):
    """LAMMPS from conda-forge brings a PLUMED of its own."""
    lmp = program("lmp")
    plumed = lmp.with_name("plumed") if lmp.with_name("plumed").exists() else None
    return start(folder, [lmp, "-in", "dimer.in", *options], plumed, **more)


def gmx(folder, line):
    return start(folder, [program("gmx"), "-quiet", *line.split()], start_new_session=True)


def copy_example(name, folder, **changes):
    """Copy an engine's example. Each change is a file's suffix, with pairs of old and new text."""
    for source in (ROOT / "examples" / name).iterdir():
        text = source.read_text()
        for old, new in changes.get(source.suffix[1:], ()):
            text = text.replace(old, new)
        (folder / source.name).write_text(text)
