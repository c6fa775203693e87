"""Preparation of users' Python functions for numba, so that compiled code is never out of date.

There are two problems. Generated code cannot import a function that was defined in a notebook or
inside a class. Also, numba freezes the values of the globals that a function reads, so compiled
code does not notice when they change. A user's function is therefore copied, together with the
functions that it calls, and is identified by a hash of its code and of every value that it reads.
`Source.use` does this for users' integrators and methods, and `fields` for potentials and CVs.
"""

import hashlib
import sys
import sysconfig
import types
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from metashus.jit.lanes import OPTIONS

Function = Callable[..., Any]
#: The folders of the standard library and of installed packages.
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
#: The compilable copies of users' functions, by their hash. Generated modules read them from here.
ADOPTED: dict[str, Function] = {}
_COMPARED_BY_ID: dict[int, Any] = {}
_THIS_PROCESS = uuid.uuid4()
#: numba copies a contiguous array of up to this many bytes into the code. It points to any other.
_MAX_BYTES_COPIED = 10**6


def is_ours(function: Function) -> bool:
    """Tell whether a function is part of this package."""
    return (getattr(function, "__module__", None) or "").startswith("metashus.")


def _without_jit(value: Any) -> Any:
    """Return the Python function behind a numba-compiled function, and anything else as it is."""
    return getattr(value, "py_func", value) if numba.extending.is_jitted(value) else value


def _user_function(value: Any) -> types.FunctionType | None:
    """Return the Python function behind `value` if a user wrote it, and otherwise None."""
    function = _without_jit(value)
    if not isinstance(function, types.FunctionType) or is_ours(function):
        return None
    return None if function.__code__.co_filename.startswith(_LIBRARIES) else function


def plain_function(function: Function) -> types.FunctionType:
    """Return the Python function behind `function`. Raise TypeError for other kinds of callable."""
    plain = getattr(function, "py_func", function)
    if not isinstance(plain, types.FunctionType):
        raise TypeError(f"a {type(function).__name__} is not a plain function")
    return plain


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the names of the globals and attributes that `code` and its inner functions use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def compilable(
    function: types.FunctionType, register: Callable[[Any], Any], copies: dict[str, Function]
) -> Function:
    """Return a copy of `function` that compiled code can call.

    The user's functions that it calls are copied too, and ``register(copy)`` makes each copy known
    to numba. The originals are not changed. `copies` holds the copies by their `fingerprint`, and
    one that is already there is used again. Recursion is refused with a TypeError.
    """

    def copied(original: types.FunctionType, callers: tuple[Function, ...]) -> Function:
        if original in callers:
            raise TypeError(f"{original.__name__} calls itself")

        def substitute(value: Any) -> Any:
            called = _user_function(value)
            return value if called is None else copied(called, (*callers, original))

        if (key := fingerprint(original, by_id=True)) not in copies:
            # numba keeps the copy for ever, so the copy gets only the globals that it needs.
            names = {"__name__", "__builtins__", *_names_in(original.__code__)}
            scope = {n: substitute(v) for n, v in original.__globals__.items() if n in names}
            cells = tuple(
                types.CellType(substitute(c.cell_contents)) for c in original.__closure__ or ()
            )
            copy = types.FunctionType(
                original.__code__, scope, original.__name__, original.__defaults__, cells
            )
            copy.__kwdefaults__ = original.__kwdefaults__
            copies[key] = register(copy)
        return copies[key]

    return copied(function, ())


def _identity(value: Any) -> int:
    """Return the id of `value`, and keep the object alive so that no other gets the same id."""
    _COMPARED_BY_ID[id(value)] = value
    return id(value)


def _library_name(value: Any) -> str:
    """Return the full name of a callable from a library or this package, or else nothing."""
    own_name = value.__name__
    # The universal functions of NumPy and SciPy may not name their module.
    for name in (getattr(value, "__module__", None) or "", "numpy", "scipy.special"):
        module = sys.modules.get(name)
        file = getattr(module, "__file__", None) or ""
        is_library = name in sys.builtin_module_names or file.startswith(_LIBRARIES)
        if (is_library or is_ours(value)) and getattr(module, own_name, None) is value:
            return f"{name}.{own_name}"
    return ""


def _frozen_values(value: Any, names: list[str], seen: set[int], by_id: bool) -> Iterator[Any]:
    """Yield descriptions of `value` and of everything that numba would freeze along with it.

    `names` are the globals and attributes that the enclosing function uses; only these attributes
    of a module are followed. `seen` holds the ids of the enclosing functions and modules, to stop
    cycles. See `fingerprint` for `by_id`.
    """
    function = _without_jit(value)
    parts: Any = ()
    if isinstance(value, np.ndarray):
        yield value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()
        if by_id and (value.nbytes > _MAX_BYTES_COPIED or not value.flags.forc):
            yield _identity(value)
    elif value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield value
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        parts = value
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_freevars
        yield value.co_argcount, value.co_exceptiontable
        parts = value.co_consts
    elif isinstance(value, types.ModuleType):
        yield _identity(value) if by_id else value.__name__
        if id(value) not in seen:
            seen, parts = seen | {id(value)}, map(vars(value).get, names)
    elif isinstance(function, types.FunctionType):
        # Look inside the outermost function and the user's own, but not inside libraries.
        is_opened = not seen or _user_function(value) is not None
        name = function.__qualname__ if is_opened else (function.__module__, function.__qualname__)
        yield _identity(value) if by_id and not is_opened else name
        if is_opened and id(value) not in seen:
            seen, names = seen | {id(value)}, list(_names_in(function.__code__))
            cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
            read = tuple(map(function.__globals__.get, names))
            keywords = tuple((function.__kwdefaults__ or {}).items())
            parts = (function.__code__, function.__defaults__, keywords, cells, read)
    elif by_id:
        yield _identity(value)
    elif isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
        yield value.__name__, value._fields
        parts = value.__new__.__defaults__ or ()
    elif callable(value) and hasattr(value, "__name__"):
        # A user's own, such as a function from numba.vectorize, is known only in this process.
        yield _library_name(value) or (_THIS_PROCESS, _identity(value))
    else:  # The value cannot be compared, so assume that it has changed.
        yield uuid.uuid4()
    for part in parts:
        yield from _frozen_values(part, names, seen, by_id)


def fingerprint(function: Any, by_id: bool = False) -> str:
    """Return a hash of the code of `function` and of all the values that numba would freeze in it.

    By default the hash is the same in every process, so it can name cached code. If the function
    reads an object that cannot be compared by value, the hash is then different on every call. With
    `by_id`, such objects, modules and the functions of libraries are compared by identity, which is
    valid within one process. In place of a function, it also takes a tuple of values.
    """
    values = list(_frozen_values(getattr(function, "py_func", function), [], set(), by_id))
    return hashlib.sha256(repr(values).encode()).hexdigest()[:24]


def adopt(function: Function) -> str:
    """Put a compilable copy of a user's function in `ADOPTED`, and return its key."""
    plain = plain_function(function)
    key = fingerprint(plain)

    def register(copy: Any) -> Any:
        # Loading cached code imports the module of each function in it. The user's module may not
        # be importable, so the copy claims to belong to this one.
        copy.__module__, copy.__qualname__ = __name__, f"{copy.__name__}_{key}"
        return register_jitable(forceinline=True, **OPTIONS)(copy)

    if key not in ADOPTED:
        ADOPTED[key] = compilable(plain, register, {})
    return key
