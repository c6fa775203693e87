"""Makes sure that only one process at a time writes to a run's folder.

Two writers would corrupt the run, for example if a cluster job is submitted twice. An ordinary file
lock is used where possible. Some cluster file systems have no locks. There the writer creates a
claim file and keeps updating it, so that others can tell whether it is still alive.
"""

import contextlib
import errno
import os
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from metashus.base.errors import FileError, reason

#: The names of the lock file, and of the claim file that replaces it where locks do not work.
LOCK, CLAIM = ".lock", ".writer"
#: A writer updates its claim file at this interval, in seconds. This is its heartbeat.
_HEARTBEAT_SECONDS = 1.0
#: After this many seconds with no heartbeat, the writer is assumed to be dead. The value is a
#: compromise: a slow file system may delay a heartbeat, but a resume has to wait this long.
_DEAD_AFTER_SECONDS = 15.0
#: The errors with which a file system says that it does not support locks.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


@contextlib.contextmanager
def only_writer(folder: Path) -> Iterator[Callable[[], bool]]:
    """Keep other writers out of `folder` for the duration of the ``with`` block.

    It yields a function that tells whether this process still owns the folder.
    """
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if _has_locks(folder):  # The operating system releases the lock if the process dies.
                stack.enter_context(filelock.FileLock(folder / LOCK).acquire(timeout=0))
                is_ours = _always_ours
            else:
                is_ours = stack.enter_context(_hold_claim(folder / CLAIM))
        except (filelock.Timeout, _ClaimedError):
            raise FileError(
                f"Another simulation is writing to {folder}. Stop it, or wait for it."
            ) from None
        except OSError as error:
            raise FileError(f"Cannot write to {folder}: {reason(error)}.") from None
        yield is_ours


class _ClaimedError(Exception):
    """Another writer, which is still alive, has claimed the folder."""


def _always_ours() -> bool:
    return True


def _has_locks(folder: Path) -> bool:
    """Test whether ``flock`` works. Lustre may be mounted without it, and NFS needs a daemon."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
    return True


def _read_claim(path: Path) -> bytes | None:
    """Return the content of a claim file, or None if there is none.

    Opening the file makes NFS fetch it again, whereas its modification time could be out of date.
    """
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None


def _is_dead_local_process(claim: bytes) -> bool:
    """Tell whether a claim belongs to a process on this machine that has ended."""
    try:
        host, process, *_ = claim.decode().split("\n")
        if host == socket.gethostname():
            os.kill(int(process), 0)  # Signal 0 only tests whether the process exists.
    except (OSError, ValueError) as error:
        return isinstance(error, ProcessLookupError)
    return False


def _clear_if_dead(path: Path) -> None:
    """Wait until the claim file changes, and remove it if its writer turns out to be dead."""
    claim, deadline = _read_claim(path), time.monotonic() + _DEAD_AFTER_SECONDS
    while claim is not None and _read_claim(path) == claim:
        if _is_dead_local_process(claim) or time.monotonic() > deadline:
            path.unlink(missing_ok=True)
            return
        time.sleep(_HEARTBEAT_SECONDS / 10)


@contextlib.contextmanager
def _hold_claim(path: Path) -> Iterator[Callable[[], bool]]:
    """Create a claim file that names this process, and let a thread keep counting up in it.

    It yields a function that tells whether the claim is still ours. A writer that was suspended for
    a long time may find that another has taken over, and must then stop.
    """
    owner = f"{socket.gethostname()}\n{os.getpid()}\n{uuid.uuid4().hex}\n".encode()
    _clear_if_dead(path)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        raise _ClaimedError from None
    done = threading.Event()

    def write_claim(count: int) -> None:
        os.pwrite(descriptor, owner + b"%d\n" % count, 0)
        os.fsync(descriptor)

    def heartbeat() -> None:
        count = 0
        while not done.wait(_HEARTBEAT_SECONDS):
            count += 1
            with contextlib.suppress(OSError):
                write_claim(count)

    def is_ours() -> bool:
        return (_read_claim(path) or b"").startswith(owner)

    thread = threading.Thread(target=heartbeat, daemon=True)
    thread.start()
    try:
        write_claim(0)
        yield is_ours
    finally:
        done.set()
        thread.join()
        with contextlib.suppress(OSError):
            os.close(descriptor)
            if is_ours():
                path.unlink()
