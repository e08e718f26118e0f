"""A shorter way through numba for the steps of a kernel.

numba optimises every function together with all that it calls, and makes machine code of it. So a
step five calls deep is compiled six times, though only the kernel's copy ever runs. Here a step
is only simplified, and handed on.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This leans on numba's private parts, so releases beyond those tried take the long way.
_RELEASE = numba.version_info.short
_TRIED = (0, 61) <= _RELEASE <= (0, 68)


class _StepLibrary(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        """As numba's, which builds its passes anew for each function that is only declared."""
        if _RELEASE < (0, 68):  # whose passes are built in other ways
            super()._optimize_functions(ll_module)
            return
        ll_module.data_layout = self._codegen._data_layout
        for function in ll_module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return _WithoutMachineCode(self._codegen)


class _WithoutMachineCode:
    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        """It would write into the machine code. Only code that makes Python objects reads it."""


class _StepCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _StepLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


STEP_OPTIONS = {"pipeline_class": _StepCompiler} if _TRIED else {}
