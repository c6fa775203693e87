"""The process that the action starts. Its standard input is its socket to the action.

It answers requests until the socket closes, which also happens if the engine is killed. It then
writes a last checkpoint. An error is sent to the action, which stops the engine.
"""

import contextlib
import gc
import os
import select
import signal
import threading
import traceback
import warnings

from metashus.base.errors import MetashusError, SettingError, reason
from metashus.plugin import other_actions
from metashus.plugin.build import version
from metashus.plugin.keywords import in_plumed_words
from metashus.plugin.messages import Channel
from metashus.plugin.session import Session

_SOCKET = 0


def _end_with_engine(has_steps: threading.Event) -> None:
    """End this process as soon as the engine does, unless there are steps to save.

    With a cold cache, the first requests take some seconds of compiling.
    """
    hang_up = select.poll()
    hang_up.register(_SOCKET, select.POLLHUP)
    hang_up.poll()
    if not has_steps.is_set():
        signal.raise_signal(signal.SIGKILL)


def _serve(channel: Channel, session: Session, has_steps: threading.Event) -> None:
    said: set[str] = set()
    while True:
        request = channel.receive()
        if request.name == "open" and request.one("version") != version():
            raise SettingError(
                "The library in LOAD is from another version of metashus. Run "
                "'metashus plugin' again."
            )
        numbers = getattr(session, request.name)(request)
        if numbers is None:
            continue
        if request.name == "jump" and not has_steps.is_set():
            has_steps.set()
            # The engine waits for our start and our end. Both are quicker if the garbage collector
            # never looks at numba's objects, so the helper is started with it switched off.
            gc.freeze()
            gc.enable()
        notes = [note for note in dict.fromkeys(session.notes) if note not in said]
        said.update(notes)
        session.notes.clear()
        channel.answer("".join(f"  METASHUS: {note}\n" for note in notes), numbers)


def _describe(error: Exception) -> str:
    if isinstance(error, MetashusError):
        return in_plumed_words(str(error))
    if isinstance(error, OSError):
        return f"{error.filename or 'A file failed'}: {reason(error)}."
    return "The helper process failed.\n" + "".join(traceback.format_exception(error))


def main() -> None:
    """Serve one action."""
    os.setpgid(0, 0)  # If the engine's process group is killed, this process can still save.
    if hasattr(os, "sched_setaffinity"):  # The engine may be pinned to one core, which it needs.
        os.sched_setaffinity(0, range(os.cpu_count() or 1))
    session = Session(other_actions.read_inherited_input())
    has_steps, channel = threading.Event(), Channel(_SOCKET)
    threading.Thread(target=_end_with_engine, args=(has_steps,), daemon=True).start()
    warnings.showwarning = lambda message, *_, **__: session.notes.append(
        f"WARNING: {in_plumed_words(str(message))}"
    )
    try:
        _serve(channel, session, has_steps)
    except ConnectionError:
        pass
    except Exception as error:
        with contextlib.suppress(ConnectionError):
            channel.answer(_describe(error), [])
    if has_steps.is_set():
        with contextlib.suppress(MetashusError):  # The last checkpoint is intact.
            session.run.close()
