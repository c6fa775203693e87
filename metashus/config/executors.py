"""Creates the executor that the key ``executor`` or a command-line option names.

An executor runs replicas, or the walkers of a molecule, outside this process: in a local process
pool or on a Dask cluster. The commands in `metashus.cli` use it.
"""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from metashus.base.errors import SettingError, require, shown
from metashus.drivers.parallel import thread_count
from metashus.drivers.workers import WorkerContext, stop_signals_blocked


def check_executor_name(given: Any) -> None:
    """Refuse a value that is not None, ``"processes"`` or the address of a Dask scheduler."""
    if given not in (None, "processes") and not (isinstance(given, str) and ":" in given):
        raise SettingError(
            f"The executor {shown(given)} is neither 'processes' nor the address of a Dask "
            "scheduler, such as 'tcp://host:8786'."
        )


@contextlib.contextmanager
def executor_of(given: Any, tasks: int | None = None) -> Iterator[Any]:
    """Yield None, a process pool for ``"processes"``, or a Dask client for a scheduler's address.

    The pool has one process per core, but no more than the number of `tasks`. Its workers
    ignore the signals that stop a job, and end when this process does.
    """
    check_executor_name(given)
    if given is None:
        yield None
    elif given == "processes":
        cores = thread_count(None, None)
        with stop_signals_blocked():  # A pool also starts a process that tracks its locks.
            pool = ProcessPoolExecutor(min(tasks or cores, cores), WorkerContext())
        with pool:
            yield pool
    else:
        with require("distributed", "dask").Client(given) as client:
            yield client
