"""How `exact` compiles with numba."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from exact.caching import cached, digest

_SOURCES = digest(Path(__file__).parent.glob("*.py"))

# Kernels allocate nothing, so they need no runtime. With it, each array that passes to a helper
# has its references counted atomically, which costs more than the arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper that LLVM must fold into its callers."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk unless there is nowhere to write."""
    return cached(numba.njit(nogil=True, **_OPTIONS)(function), _SOURCES)
