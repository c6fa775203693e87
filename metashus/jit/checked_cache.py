"""Makes numba's cache of machine code safe to lose: a fault in it costs only a compilation.

numba trusts its cache files. After a power cut they may be empty or partly zero, and then every
later run would fail, or would run damaged code. numba also stops if it cannot write them.
"""

import contextlib
import functools
import pickle
import zlib
from collections.abc import Callable
from typing import Any

import numba

from metashus.base.errors import reason, warn

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def warn_of_no_cache(cause: str) -> None:
    """Say once for each `cause` that compiled code cannot be kept."""
    warn(
        f"Cannot keep compiled code: {cause}. Each process will compile again. Set METASHUS_CACHE "
        "to a folder that you can write to."
    )


class _CheckedFiles:
    """Wraps the object that holds a function's cache files, and adds a checksum to each entry.

    An entry also repeats its key, because numba writes its index first. If the entry cannot be
    written after that, the index may point to an older one for other types of arguments.
    """

    def __init__(self, files: Any) -> None:
        from numba.core.serialize import dumps

        self._dumps, self._save, self._load, self.flush = dumps, files.save, files.load, files.flush

    def save(self, key: Any, code: Any) -> None:
        data = self._dumps((key, code))
        self._save(key, (zlib.crc32(data), data))

    def load(self, key: Any) -> Any:
        try:
            checksum, data = self._load(key) or (None, b"")
        except Exception:  # A damaged pickle can raise any error.
            with contextlib.suppress(OSError):
                self.flush()  # numba reads its index again before it saves.
            return None
        stored_key, code = pickle.loads(data) if checksum == zlib.crc32(data) else (None, None)
        return code if stored_key == key else None


def _forgiving(save: Callable[..., None]) -> Callable[..., None]:
    def save_or_warn(*arguments: Any) -> None:
        try:
            save(*arguments)
        except Exception as error:  # The disk is full, or a damaged index cannot be replaced.
            warn_of_no_cache(reason(error))

    return save_or_warn


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function of a generated module at its first call, or load it from the cache."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # The module has no file, or numba finds no folder to write to.
        return numba.njit(**_OPTIONS)(function)
    # These attributes are private. If a new numba lacks them, its cache is used as it is.
    with contextlib.suppress(AttributeError, ImportError):
        cache = compiled._cache
        cache.save_overload = _forgiving(cache.save_overload)
        cache._cache_file = _CheckedFiles(cache._cache_file)
    return compiled
