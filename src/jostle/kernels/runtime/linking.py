"""Compiling a function only as far as the kernels that call it need.

Numba optimises every function and makes machine code of it, and does so again inside each caller.
For a function that Python never calls, that is half of the compile time, and wasted.
"""

from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler

# This reaches into Numba, so newer releases compile the ordinary way until they have been tried.
_NEWEST_TRIED = (0, 68)


class _LinkedOnly(codegen.JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        module = self._final_module
        for function in module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        self._shared_module = module
        # All that gets loaded is the variable in which Numba notes the function's environment.
        names = (
            variable.name for variable in module.global_variables if "NumbaEnv" in variable.name
        )
        self._final_module = binding.parse_assembly(
            "\n".join(f'@"{name}" = common global i8* null' for name in names)
        )
        self._final_module.triple, self._final_module.name = module.triple, module.name


class _LinkingCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


CALLEE_COMPILER = (
    _LinkingCompiler if numba.version_info.short <= _NEWEST_TRIED else compiler.Compiler
)
