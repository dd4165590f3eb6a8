"""Compile a helper only as far as LLVM's intermediate form.

Numba would optimise each helper and make machine code of it, and then do both again inside every
function that calls it, however indirectly. Here that happens once, for the whole kernel.
"""

import gc
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import codegen, compiler, typed_passes

_FOR_ARRAY_EXPRESSIONS = typed_passes.NopythonRewrites  # which kernels cannot have
# Loops in these folders run a few times each, or are vectorised by hand. LLVM would optimise them
# for long runs, which costs 5% of their time.
_SHORT_LOOPS = tuple(f"psatool.kernels.{name}." for name in ("fit", "search", "preprocess"))


def _keep_loops_plain(module: Any) -> None:
    """Stop LLVM from vectorising the module's loops, or unrolling those of variable length."""
    hints = [
        module.add_metadata(["llvm.loop.unroll.runtime.disable"]),
        module.add_metadata(["llvm.loop.isvectorized", ir.IntType(32)(1)]),
    ]
    for function in module.functions:
        passed = set()
        for block in function.blocks:
            passed.add(id(block))
            if any(id(target) in passed for target in block.terminator.operands):
                loop = ir.MDValue(module, hints, str(len(module.metadata)))
                loop.operands = (loop, *hints)  # LLVM requires a loop's metadata to name itself
                block.terminator.set_metadata("llvm.loop", loop)


class _Library(codegen.JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        if self.name.startswith(_SHORT_LOOPS):
            _keep_loops_plain(module)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    def finalize(self) -> None:
        self._finalized = True


def _with_callees(libraries: list[Any], found: dict[Any, None]) -> dict[Any, None]:
    for library in libraries:
        if library not in found:
            found[library] = None
            if isinstance(library, _HelperLibrary):
                _with_callees(library._linking_libraries, found)
    return found


class _KernelLibrary(_Library):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        self._linking_libraries = list(_with_callees(self._linking_libraries, {}))
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Optimise in one pass. Numba's extra pass prunes reference counts, which kernels lack."""
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:  # so that LLVM may drop arguments
                function.linkage = llvm.Linkage.internal
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        passes = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


def _name_of(function: Any) -> str:
    return f"{function.__module__}.{function.__qualname__}"


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [stage for stage in pipeline.passes if stage[0] != _FOR_ARRAY_EXPRESSIONS]
        return [pipeline]


class HelperCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _HelperLibrary(state.targetctx.codegen(), _name_of(function))
        state.flags.no_compile = True
        result = super().compile_extra(function)
        key: Any = [].clear  # Numba knows a function by a built-in, which here is never called
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class KernelCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), _name_of(function))
        self.state.library.enable_object_caching()
        collects = gc.isenabled()
        gc.disable()  # nearly all that the compiler makes stays in use
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()
