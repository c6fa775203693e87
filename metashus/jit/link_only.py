"""A faster numba compiler pipeline for functions that only other compiled functions call.

By default, numba optimises each function and generates its machine code, and then does both again
in each caller. For functions nested five deep, this repeated work is half of the compile time. The
pipeline here skips both stages, so they run only for the outermost function. `lanes.inline` and
`lanes.outline` use it. It depends on numba's internals, so only `pipeline` imports it.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _CodegenWithoutMachineCode:
    """Wraps numba's code generator, and forwards every call except `set_env`."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing, because there is no machine code to attach the function's environment to."""


class _LinkOnlyLibrary(JITCodeLibrary):
    """The LLVM code of a function that is linked into its callers and never run on its own."""

    def _optimize_final_module(self) -> None:
        """Skip the optimisation. The code is optimised as part of the outermost caller."""

    def _finalize_final_module(self) -> None:
        """Mark the library as finished without generating machine code."""
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Return a null address, because there is no machine code."""
        self._ensure_finalized()
        return 0


class LinkOnlyCompiler(Compiler):
    """numba's compiler, changed to put each function in a `_LinkOnlyLibrary`."""

    def compile_extra(self, function: Any) -> Any:
        codegen = _CodegenWithoutMachineCode(self.state.targetctx.codegen())
        self.state.library = _LinkOnlyLibrary(codegen, function.__name__)
        return super().compile_extra(function)
