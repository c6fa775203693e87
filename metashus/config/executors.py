"""Where replicas or a molecule's walkers run, from the words of a configuration or a command."""

import contextlib
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from metashus.base.errors import SettingError, require, shown
from metashus.drivers.parallel import thread_count


def check_words(given: Any) -> None:
    """Refuse what names no executor."""
    if given not in (None, "processes") and not (isinstance(given, str) and ":" in given):
        raise SettingError(
            f"The executor {shown(given)} is neither 'processes' nor the address of a Dask "
            "scheduler, such as 'tcp://host:8786'."
        )


@contextlib.contextmanager
def executor_of(given: Any, tasks: int | None = None) -> Iterator[Any]:
    """Yield None, a pool for ``"processes"``, or a Dask client for a scheduler's address."""
    check_words(given)
    if given is None:
        yield None
    elif given == "processes":
        # A forked process cannot use a GPU that its parent has opened.
        context = multiprocessing.get_context("spawn")
        cores = thread_count(None, None)
        with ProcessPoolExecutor(min(tasks or cores, cores), context) as pool:
            yield pool
    else:
        with require("distributed", "dask").Client(given) as client:
            yield client
