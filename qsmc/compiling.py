"""How qsmc compiles with numba.

numba's disk cache notices a change to a kernel's own file only. After editing an `inline` helper
that another file uses, run `make clean`.
"""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL and with IEEE arithmetic; cache on disk where that is possible."""
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(nogil=True, error_model="numpy")(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper that LLVM must fold into the kernels that call it."""
    return numba.njit(forceinline=True, error_model="numpy")(function)
