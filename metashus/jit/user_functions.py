"""Users' functions inside the compiled loop: wherever they were defined, and never stale.

Generated code cannot import a function that lives in a notebook or in a class, and numba freezes
the globals that a function reads. So such a function is copied, and is known by a hash of its code
and of all that it reads.
"""

import hashlib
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
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
#: The compilable copies, by their hash. Generated modules look here.
ADOPTED: dict[str, Function] = {}


def is_ours(function: Function) -> bool:
    """Tell whether a function is part of this package."""
    return (getattr(function, "__module__", None) or "").startswith("metashus.")


def users_function(value: Any) -> types.FunctionType | None:
    """Return the Python function behind `value`, unless it belongs to an installed library."""
    function = getattr(value, "py_func", value) if numba.extending.is_jitted(value) else value
    if not isinstance(function, types.FunctionType) or is_ours(function):
        return None
    return None if function.__code__.co_filename.startswith(_LIBRARIES) else function


def names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the globals and attributes that code names, its inner functions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def compilable(
    function: types.FunctionType,
    register: Callable[[Any], Any],
    defaults: tuple[Any, ...] | None = None,
) -> Function:
    """Return a fresh copy of a function that `register` has taken, as it has its own helpers'."""
    copies: dict[int, Any] = {}

    def copied(original: types.FunctionType, defaults: tuple[Any, ...] | None) -> Any:
        if id(original) in copies:
            if copies[id(original)] is None:
                raise TypeError(f"{original.__name__} calls itself")
            return copies[id(original)]
        copies[id(original)] = None
        scope = dict(original.__globals__)
        scope |= {n: helper(scope[n]) for n in names_in(original.__code__) if n in scope}
        cells = tuple(types.CellType(helper(c.cell_contents)) for c in original.__closure__ or ())
        copy = types.FunctionType(original.__code__, scope, original.__name__, defaults, cells)
        copies[id(original)] = register(copy)
        return copy

    def helper(value: Any) -> Any:
        own = users_function(value)
        return value if own is None else copied(own, own.__defaults__)

    return copied(function, defaults or function.__defaults__)


def _frozen_parts(value: Any, names: list[str], seen: set[int]) -> Iterator[Any]:
    """Yield what compiling freezes of `value`, in a form that is the same in every process."""
    function = getattr(value, "py_func", value) if numba.extending.is_jitted(value) else value
    parts: Any = ()
    if isinstance(value, np.ndarray):
        yield value.shape, value.dtype, value.tobytes()
    elif value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield value
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        parts = value
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_freevars
        parts = value.co_consts
    elif isinstance(value, types.ModuleType):
        yield value.__name__
        if id(value) not in seen:
            seen, parts = seen | {id(value)}, map(vars(value).get, names)
    elif isinstance(function, types.FunctionType) and not is_ours(function):
        yield function.__qualname__
        if id(value) not in seen and (not seen or users_function(value)):
            seen, names = seen | {id(value)}, list(names_in(function.__code__))
            cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
            read = tuple(map(function.__globals__.get, names))
            parts = (function.__code__, function.__defaults__, cells, read)
    elif callable(value) and hasattr(value, "__name__"):
        yield type(value).__name__, value.__name__
    else:  # What cannot be compared is taken to have changed.
        yield uuid.uuid4()
    for part in parts:
        yield from _frozen_parts(part, names, seen)


def adopt(function: Function) -> str:
    """Put a compilable copy of a user's function in `ADOPTED`, and return its key."""
    plain = getattr(function, "py_func", function)
    if not isinstance(plain, types.FunctionType):
        raise TypeError(f"a {type(function).__name__} is not a plain function")
    key = hashlib.sha256(repr(list(_frozen_parts(plain, [], set()))).encode()).hexdigest()[:24]

    def register(copy: Any) -> Any:
        # Cached code imports the modules of its functions, and the user's may not be importable.
        copy.__module__, copy.__qualname__ = __name__, f"{copy.__name__}_{key}"
        return register_jitable(forceinline=True, **OPTIONS)(copy)

    if key not in ADOPTED:
        ADOPTED[key] = compilable(plain, register)
    return key
