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
# For closures, expressions of whole arrays and Numba's own inlining, which no kernel has.
_IDLE_PASSES = {
    "inline_closure_likes",
    "nopython_rewrites",
    "inline_inlinables",
    "inline_overloads",
}


class _OptimisedOnce(codegen.JITCodeLibrary):
    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in (one for one in module.functions if not one.is_declaration):
            passes, builder = self._codegen._function_pass_manager()
            passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        """Without the first round, which only serves reference counting."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _LinkedOnly(_OptimisedOnce):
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


class _KernelCompiler(compiler.Compiler):
    library_kind: Any = _OptimisedOnce

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_kind(
            self.state.targetctx.codegen(), function.__qualname__
        )
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [one for one in pipeline.passes if one[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class _CalleeCompiler(_KernelCompiler):
    library_kind = _LinkedOnly


_IS_TRIED = numba.version_info.short <= _NEWEST_TRIED
KERNEL_COMPILER = _KernelCompiler if _IS_TRIED else compiler.Compiler
CALLEE_COMPILER = _CalleeCompiler if _IS_TRIED else compiler.Compiler
