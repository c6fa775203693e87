"""Chooses numba's compiler pipeline for the functions that only other compiled functions call.

The faster pipeline of `link_only` depends on numba's private classes. So it is imported only for a
tested release of numba, and numba's default is used with any other.
"""

import contextlib
from typing import Any

import numba

_NEWEST_TESTED = (0, 68)


def _pipeline_options() -> dict[str, Any]:
    # A build from numba's repository may have no version, which gives a TypeError.
    with contextlib.suppress(ImportError, TypeError):
        if numba.version_info.short <= _NEWEST_TESTED:
            from metashus.jit.link_only import LinkOnlyCompiler

            return {"pipeline_class": LinkOnlyCompiler}
    return {}


#: The options for numba's decorators.
PIPELINE = _pipeline_options()
