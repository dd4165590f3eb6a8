"""Numba's options, in one place."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from psatool.kernels.cache import open_cache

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


def kernel(function: Function) -> Function:
    """An entry point from Python: releases the GIL and is cached on disk."""
    dispatcher = numba.njit(nogil=True, forceinline=False, **_OPTIONS)(function)
    dispatcher._cache = open_cache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """A function that only kernels call."""
    # Unless refused, `forceinline` is inherited from whichever caller is compiled first.
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=False, **_OPTIONS)(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """A helper that is always compiled into its caller."""
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    return cast(Function, compiled)
