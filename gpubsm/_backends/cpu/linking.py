"""A Numba pipeline for functions that only compiled code calls.

Numba optimizes each function and turns it into machine code, and then does both again in every
caller that links it in. Leaving that to the outermost caller halves the time to compile.
"""

from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from gpubsm._backends.cpu.obstacles import NEWEST_TESTED_NUMBA


class _LinkOnlyLibrary(JITCodeLibrary):
    """LLVM code that is linked into its callers, and never runs by itself."""

    def _optimize_functions(self, module: Any) -> None:
        """Only give the module its target's layout of data, as Numba's own method also does."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Keep a copy for the callers, and leave no machine code to generate here."""
        self._for_callers = self._final_module.clone()
        for function in _definitions(self._for_callers):
            if function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr  # Several callees may bring the same one.
        for function in _definitions(self._final_module):
            function.linkage = Linkage.available_externally

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


class _LinkOnlyCompiler(Compiler):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), "link only")


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


# A newer Numba keeps its own pipeline, since a change to those private methods could mean a crash.
CALLEE_PIPELINE = _LinkOnlyCompiler if numba.version_info.short <= NEWEST_TESTED_NUMBA else Compiler
