"""Numba's options, in one place. NUMBA_BOUNDSCHECK=1 checks every index, vectors included."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from psatool.core.errors import PsaError
from psatool.kernels.runtime.cache import open_cache
from psatool.kernels.runtime.fragment import HelperCompiler, KernelCompiler

if numba.config.DISABLE_JIT:
    raise PsaError(
        "NUMBA_DISABLE_JIT is set, but the kernels' vector instructions exist only when compiled; "
        "unset it, and debug with NUMBA_BOUNDSCHECK=1"
    )

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    # Reordering and fusing are allowed; NaN and infinity keep their meaning.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Without Numba's run time a kernel cannot allocate, and passing a tuple of arrays costs no
    # atomic reference counts, which threads would fight over.
    "_nrt": False,
}
_INNER = {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}


def _compile(function: Function, **options: Any) -> Any:
    """Wrap with `njit`, so that constant integer arguments do not each cause a compilation."""
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    for_these_types = dispatcher.get_call_template

    def for_general_types(args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        plain = (numba.types.unliteral(kind) for kind in args)
        wide = (numba.int64 if isinstance(kind, numba.types.Integer) else kind for kind in plain)
        return for_these_types(tuple(wide), keywords)

    dispatcher.get_call_template = for_general_types
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile an entry point from Python, which releases the GIL and is cached on disk."""
    dispatcher = _compile(function, nogil=True, forceinline=False, pipeline_class=KernelCompiler)
    dispatcher._cache = open_cache(function)
    # This would import every installed package that extends Numba, even to load from the cache.
    dispatcher._compilation_chain_init_hook = lambda: None
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    # Unless refused, `forceinline` is inherited from whichever caller is compiled first.
    return cast(Function, _compile(function, forceinline=False, **_INNER))


def inline(function: Function) -> Function:
    """Compile a helper that is always inlined into its caller."""
    return cast(Function, _compile(function, forceinline=True, **_INNER))
