"""The building blocks of the code that numba compiles just in time (JIT).

Several replicas of a simulation can advance together in one SIMD vector, where each replica has one
element, called a lane. This package provides such vectors (`lanes`), access to arrays (`memory`,
`cells`, `allocation`), mathematical functions (`vmath`), random numbers (`streams`), and generated
modules with their cache (`source`, `cache`, `checked_cache`).

A function marked `inline` is written once, as if for one number. numba compiles it for a float when
one replica runs, and for a vector when many do. Both forms give the same bits, because no fast-math
rewriting is allowed. Different lanes cannot take different branches, so such a function may branch
only on a setting or on `any_of(mask)`, and it chooses between values with `where`.
"""

import importlib

from metashus.base.errors import MissingExtraError

try:  # These two modules extend numba through its internal interfaces.
    for _name in ("lanes", "memory"):
        importlib.import_module(f"{__name__}.{_name}")
except (ImportError, AttributeError) as error:
    raise MissingExtraError(
        f"metashus cannot use the installed numba and llvmlite ({error}). Install a tested "
        "release: pip install 'numba>=0.61,<0.69'"
    ) from error
