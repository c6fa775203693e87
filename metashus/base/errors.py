"""The errors and warnings that a user can cause, and functions that help to word their messages.

All these errors derive from `MetashusError`, so a caller can catch them together and tell them from
bugs in the package.
"""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class MetashusError(Exception):
    """Base of every error that input can cause. The message names the cause and the fix."""


class SettingError(MetashusError, ValueError):
    """An argument, a formula or a configuration key is not usable."""


class CallError(SettingError, TypeError):
    """A call has an unknown keyword, or lacks a required argument."""


class AssignmentError(SettingError, AttributeError):
    """A value was assigned to a setting that cannot be changed."""


class FileError(MetashusError):
    """A file cannot be read or written."""


class SimulationError(MetashusError):
    """A run cannot continue, for example after a NaN. Its last good state is kept."""


class MissingExtraError(MetashusError, ImportError):
    """An optional dependency is not installed."""


class MetashusWarning(UserWarning):
    """The calculation continues, but it may not do what the user expects."""


def warn(message: str) -> None:
    """Issue a `MetashusWarning` that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith("metashus.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MetashusWarning, stacklevel=level)


def suppressed_warnings() -> warnings.catch_warnings:
    """Return a context manager that suppresses every `MetashusWarning`.

    Use it where the warnings are expected, or where the caller reports the same facts in another
    way.
    """
    return warnings.catch_warnings(action="ignore", category=MetashusWarning)


def shown(value: object, limit: int = 80) -> str:
    """Return `repr(value)`, shortened to `limit` characters so that it fits in a message."""
    try:
        text = repr(value)
    except ValueError:  # Python does not write out an integer of over 4,300 digits.
        return "<a number with thousands of digits>"
    return text if len(text) <= limit else text[: limit - 3] + "..."


def reason(error: BaseException) -> str:
    """Return the operating system's description of an error, without the error number."""
    return getattr(error, "strerror", None) or str(error)


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return a sentence that suggests the name in `known` that is closest to a misspelt `word`.

    If no name is close, the sentence lists the names.
    """
    by_lower = {name.lower(): name for name in known}
    # The word is cut because the comparison is slow for long text.
    near = difflib.get_close_matches(str(word).lower()[:100], by_lower, n=1)
    if near:
        return f"Did you mean {by_lower[near[0]]!r}?"
    names = list(by_lower.values())
    listed = names if len(names) <= 30 else [*names[:30], "..."]  # Keep the message short.
    return f"Choose from: {', '.join(listed) or '(none)'}."


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency. If that fails, say which `extra` of metashus installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which cannot be imported ({error}). Install metashus with its "
            f"extra [{extra}], or run: pip install {extra if module == extra else module}"
        ) from error
