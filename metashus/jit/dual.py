"""Functions that both compiled code and plain Python can call.

Our compiled math (`metashus.jit.vmath`) works on SIMD lanes, and Python cannot call it. The paper's
equations are needed in both places, and must be written only once. So the few math functions that
they use have a NumPy form as well.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba.extending import overload

from metashus.jit.lanes import OPTIONS
from metashus.jit.pipeline import PIPELINE

Function = Callable[..., Any]


def inline_or(numpy_form: Function) -> Callable[[Function], Function]:
    """Return a decorator like `inline`, whose result runs `numpy_form` when Python calls it."""

    def decorate(compiled_form: Function) -> Function:
        @functools.wraps(compiled_form)
        def function(*arguments: Any) -> Any:
            return numpy_form(*arguments)

        options = OPTIONS | PIPELINE | {"forceinline": True}
        overload(function, jit_options=options, strict=False)(lambda *_: compiled_form)
        return function

    return decorate
