"""How `exact` compiles with numba."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from exact.caching import cached, digest

_SOURCES = digest(Path(__file__).parent.glob("*.py"))


def jit(function: Callable[..., Any], nogil: bool = False, **hints: bool) -> Callable[..., Any]:
    """Compile with IEEE arithmetic. The hints only add speed, and unknown ones are dropped."""
    return numba.njit(nogil=nogil, **jit_options(**hints))(function)


def jit_options(**hints: bool) -> Any:
    return {"error_model": "numpy", **{name: x for name, x in hints.items() if _is_option(name)}}


@cache
def _is_option(name: str) -> bool:
    target = getattr(numba.njit(lambda: None), "targetdescr", None)
    return hasattr(getattr(target, "options", None), name)


# Kernels allocate nothing, so they need no runtime. With it, each array that passes to a helper
# has its references counted atomically, which costs more than the arithmetic.
def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper that LLVM must fold into its callers."""
    return jit(function, _nrt=False, forceinline=True, no_cfunc_wrapper=True)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk unless there is nowhere to write."""
    return cached(jit(function, nogil=True, _nrt=False), _SOURCES)
