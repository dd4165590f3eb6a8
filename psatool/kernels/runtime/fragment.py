"""Compile a helper only as far as LLVM's intermediate form.

Numba would optimise each helper and make machine code of it, and then do both again inside every
function that calls it, however indirectly. Here that happens once, for the whole kernel.
"""

from typing import Any

from numba.core import codegen, compiler


class _Fragment(codegen.JITCodeLibrary):
    def finalize(self) -> None:
        self._finalized = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


def _with_callees(libraries: list[Any], found: dict[Any, None]) -> dict[Any, None]:
    for library in libraries:
        if library not in found:
            found[library] = None
            if isinstance(library, _Fragment):
                _with_callees(library._linking_libraries, found)
    return found


class _Whole(codegen.JITCodeLibrary):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        self._linking_libraries = list(_with_callees(self._linking_libraries, {}))
        super().finalize()


class HelperCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _Fragment(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = True
        result = super().compile_extra(function)
        key: Any = [].clear  # Numba knows a function by a built-in, which here is never called
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
