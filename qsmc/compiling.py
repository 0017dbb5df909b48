"""How qsmc compiles with numba."""

from collections.abc import Callable, Mapping
from typing import Any

from numba.extending import overload

from exact.compiling import cached, jit, jit_options


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL and with IEEE arithmetic; cache on disk where that is possible."""
    return cached(jit(function, nogil=True))


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that allocates no array, and so need not count references to the ones it gets."""
    return cached(jit(function, nogil=True, _nrt=False))


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper that LLVM must fold into its callers."""
    return jit(function, forceinline=True, no_cfunc_wrapper=True)


def by_type(name: str, functions: Mapping[type, Callable[..., Any]]) -> Callable[..., Any]:
    """A function for kernels that is whichever of these suits its first argument, a named tuple."""

    def method(first: Any, *others: Any) -> Any:
        raise TypeError(f"{name} can be called from a kernel only")

    def choose(first: Any, *others: Any) -> Callable[..., Any]:
        return functions[first.instance_class].py_func  # type: ignore[attr-defined]

    options = jit_options(forceinline=True, no_cfunc_wrapper=True)
    overload(method, jit_options=options, strict=False)(choose)
    return method
