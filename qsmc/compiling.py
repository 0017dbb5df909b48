"""How qsmc compiles with numba.

numba's disk cache notices a change to a kernel's own file only. After editing an `inline` helper
that another file uses, run `make clean`.
"""

from collections.abc import Callable
from typing import Any

import numba


def _jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return numba.njit(error_model="numpy", **options)(function)


def _compiled(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    try:
        return _jit(function, cache=True, nogil=True, **options)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return _jit(function, nogil=True, **options)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL and with IEEE arithmetic; cache on disk where that is possible."""
    return _compiled(function)


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that allocates no array, and so need not count references to the ones it gets."""
    return _compiled(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper that LLVM must fold into its callers."""
    return _jit(function, forceinline=True, no_cfunc_wrapper=True)
