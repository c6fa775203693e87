"""Helpers for running a simulation in short chunks of steps.

Compiled code cannot be interrupted, so a run returns to Python regularly to show progress, to save,
and to react to Ctrl-C. `chunk_lengths` chooses the length of each chunk. `deferred_signals` delays
an interrupt, so that the driver can stop between two chunks with a consistent state.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

#: The signal with which a job scheduler gives notice of the time limit. Windows has none.
NOTICE = getattr(signal, "SIGUSR1", None)


def chunk_lengths(first: int, seconds: float = 0.1) -> Iterator[int]:
    """Yield the number of steps for each chunk, adjusted so that a chunk takes about `seconds`.

    The first chunk has `first` steps. A chunk's duration is the time until the next is requested.
    """
    steps = first
    while True:
        started = time.perf_counter()
        yield steps
        taken = time.perf_counter() - started
        # One timing can mislead, so a chunk grows at most 8-fold. The other limits prevent a
        # division by zero and an overflow.
        steps = max(1, min(int(steps * min(8.0, seconds / max(taken, 1e-9))), 2**40))


@contextlib.contextmanager
def deferred_signals(terminate: bool) -> Iterator[list[int]]:
    """Delay Ctrl-C, SIGUSR1, and also SIGTERM if `terminate` is true, until the block ends.

    It yields the list of signals caught so far, so that the block can finish early. A second Ctrl-C
    acts at once. SIGUSR1 only asks for that early finish, so the process goes on afterwards.
    Outside the main thread, where Python handles no signals, the list stays empty.
    """
    caught: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield caught
        return

    def collect(number: int, _frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in caught:
            raise KeyboardInterrupt
        caught.append(number)

    wanted = [signal.SIGINT, NOTICE, signal.SIGTERM if terminate else None]
    previous = {}
    for number in filter(None, wanted):
        # None is a handler that was not installed from Python, and could not be restored.
        if signal.getsignal(number) not in (None, signal.SIG_IGN):
            previous[number] = signal.signal(number, collect)
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    for received in dict.fromkeys(caught):
        if received != NOTICE or callable(previous[NOTICE]):
            signal.raise_signal(received)
