import gc
import os
import re
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("METASHUS_CACHE", str(Path(__file__).parents[1] / ".pytest_cache/compiled"))
os.environ["MPLBACKEND"] = "Agg"
os.environ["METASHUS_PROGRESS"] = "0"
# Each core has a worker already, and idle threads of these libraries spin.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# numba keeps millions of objects, and every full collection walks them all.
gc.set_threshold(100_000, 10, 100)
# A job that a shell starts in the background ignores Ctrl-C, and so do its child processes. The
# tests that send this signal would then wait forever.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

#: Seeds in tests are below this. A shift adds a multiple of it, so that a seed that comes back from
#: a folder or a copy is known to be shifted already.
SEED_SPAN = 2**32


def shifts(text):
    if not (match := re.fullmatch(r"(\d+)-(\d+)", text)) or int(match[1]) > int(match[2]):
        raise pytest.UsageError(f"--seed-shifts={text} is not a range such as 1-5.")
    return range(int(match[1]), int(match[2]) + 1)


def pytest_addoption(parser):
    parser.addoption(
        "--seed-shifts",
        type=shifts,
        metavar="FIRST-LAST",
        help="run only the statistical tests, once for each shift of their seeds (0 is no shift)",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "statistical: the outcome depends on sampled random numbers")


def pytest_generate_tests(metafunc):
    if chosen := metafunc.config.getoption("seed_shifts"):
        metafunc.parametrize("shifted", chosen, indirect=True, ids="shift{}".format)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        marker = item.get_closest_marker("long_except")
        if marker and not any(f"-{case}-" in f"-{item.callspec.id}-" for case in marker.args):
            item.add_marker(pytest.mark.long)
    if config.getoption("seed_shifts"):
        others = [item for item in items if not item.get_closest_marker("statistical")]
        config.hook.pytest_deselected(items=others)
        items[:] = [item for item in items if item.get_closest_marker("statistical")]


@pytest.fixture(scope="session", autouse=True)
def shifted(request):
    """Shift the seeds of all simulations and of the tests' NumPy generators.

    The value is the function that shifts a seed. A fixture that samples and outlives one test must
    ask for this one, so that it is made again for each shift.
    """
    shift = getattr(request, "param", 0)

    def shift_seed(seed):
        return seed + shift * SEED_SPAN if isinstance(seed, int) and seed < SEED_SPAN else seed

    if not shift:
        yield shift_seed
        return
    # These must be imported after the environment is set.
    import numpy as np

    from metashus.drivers.engine import CommonArguments

    check, default_rng = CommonArguments.__post_init__, np.random.default_rng

    def check_and_shift(common):
        check(common)
        object.__setattr__(common, "seed", shift_seed(common.seed))

    def generator(seed=None):
        in_a_test = Path(sys._getframe(1).f_code.co_filename).is_relative_to(Path(__file__).parent)
        return default_rng(shift_seed(seed) if in_a_test else seed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CommonArguments, "__post_init__", check_and_shift)
        patch.setattr(np.random, "default_rng", generator)
        yield shift_seed


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and returns its status or error, and its output."""
    from metashus.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, capsys.readouterr().out

    return run
