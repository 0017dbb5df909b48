"""How qsmc compiles with numba: kernels, which Python calls, and helpers, which kernels call."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from numba import config, types
from numba.core.errors import NumbaError
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from exact.compiling import cached, jit
from qsmc.errors import QsmcError

Function = Callable[..., Any]
_IS_DISABLED = getattr(config, "DISABLE_JIT", False)


def kernel(function: Function) -> Function:
    """Compile without the GIL and with IEEE arithmetic; cache on disk where that is possible."""
    return (
        _without_jit if _IS_DISABLED else cached(jit(function, nogil=True, no_cfunc_wrapper=True))
    )


def bare_kernel(function: Function) -> Function:
    """A `kernel` that allocates no array, and so need not count references to the ones it gets."""
    if _IS_DISABLED:
        return _without_jit
    return cached(jit(function, nogil=True, no_cfunc_wrapper=True, _nrt=False))


def _without_jit(*_: Any) -> None:
    raise QsmcError("qsmc's kernels cannot run as plain Python; unset NUMBA_DISABLE_JIT")


def inline(function: Function) -> Function:
    """A helper that LLVM must fold into the kernels that call it. In Python it stays as it is."""
    _register(function, lambda arguments: function)
    return function


def by_type(name: str, functions: Mapping[type, Function]) -> Function:
    """A helper that is whichever of these suits its first argument, a named tuple."""

    def method(first: Any, *others: Any) -> Any:
        raise TypeError(f"{name} can be called from a kernel only")

    _register(method, lambda arguments: functions[arguments[0].instance_class])
    return method


def _register(name: Function, choose: Callable[[Any], Function]) -> None:
    """Let kernels call `name`. `choose` gives its source from the types of the arguments."""

    def compiled(arguments: Any) -> Any:
        """The quick way rests on private parts of numba. If they change, it is only slower."""
        function = choose(arguments)
        try:
            return _unassembled(function, arguments, targetconfig.ConfigStack().top().nrt)
        except NumbaError:
            raise
        except Exception:
            return _assembled(function, arguments)

    class Template(AbstractTemplate):
        key = name

        def generic(self, arguments: Any, keywords: Any) -> Any:
            # Only LLVM learns the value of a constant, or each value would be compiled by itself.
            return None if keywords else compiled(tuple(map(types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        helper = compiled(signature.args)
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, signature, values)

    infer_global(name, types.Function(Template))
    lower_builtin(name, types.VarArg(types.Any))(call)


@cache
def _assembled(function: Function, arguments: Any) -> Any:
    compiled: Any = jit(function, forceinline=True, no_cfunc_wrapper=True)
    compiled.compile(arguments)
    return compiled.overloads[arguments]


with suppress(Exception):
    from numba.core import codegen, compiler, registry, targetconfig

    class _Instructions(codegen.JITCodeLibrary):
        """LLVM's instructions for a helper, which become machine code only as part of a kernel.

        numba would also assemble each helper with all that it calls, and wrap it for Python. Its
        optimising is kept, without which the kernels are some 5% slower.
        """

        def _finalize_final_module(self) -> None:
            self._finalized = True


@cache
def _unassembled(function: Function, arguments: Any, counts_references: bool) -> Any:
    target = registry.cpu_target
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.nrt, flags.error_model = counts_references, "numpy"
    contexts = target.typing_context, target.target_context
    library = _Instructions(target.target_context.codegen(), function.__qualname__)
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)
