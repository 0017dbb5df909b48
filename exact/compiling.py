"""How `exact` compiles with numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

inline = numba.njit(forceinline=True, error_model="numpy")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk unless there is nowhere to write."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, AttributeError):  # the latter under NUMBA_DISABLE_JIT
        compiled.enable_caching()
    return compiled
