"""An LLVM builder that works on several lanes at once."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding, ir

from qsmc.engines.direct.lanes import SIGNATURE


class Vectors(ir.IRBuilder):
    """Writes a function in which a value is a vector of `width` doubles or integers."""

    def __init__(self, function: ir.Function, width: int) -> None:
        super().__init__(function.append_basic_block())
        self._set_width(width)

    @contextmanager
    def widened(self, width: int) -> Iterator[None]:
        usual = self.width
        self._set_width(width)
        yield
        self._set_width(usual)

    def _set_width(self, width: int) -> None:
        self.width = width
        self.doubles, self.integers = ir.VectorType(DOUBLE, width), ir.VectorType(INTEGER, width)

    def reals(self, value: float) -> ir.Value:
        return self.doubles([float(value)] * self.width)

    def whole(self, value: int) -> ir.Value:
        return self.integers([int(value)] * self.width)

    def broadcast(self, scalar: ir.Value) -> ir.Value:
        """A vector with the same value in each lane."""
        empty = ir.VectorType(scalar.type, self.width)(None)
        first = self.insert_element(empty, scalar, INDEX(0))
        return self.shuffle_vector(first, empty, ir.VectorType(INDEX, self.width)(None))

    def place(self, array: ir.Value, index: Any, kind: ir.Type) -> ir.Value:
        """The address of a value of some kind in an array of 64-bit words."""
        word = self.gep(array, [INTEGER(index) if isinstance(index, int) else index])
        return self.bitcast(word, kind.as_pointer())

    def bits(self, truths: ir.Value) -> ir.Value:
        """An integer with a bit to each lane."""
        return self.zext(self.bitcast(truths, ir.IntType(self.width)), INTEGER)

    def is_outside(self, value: ir.Value, above: float, most: float) -> ir.Value:
        """Not `above` < value <= `most`, in one comparison of the doubles' bits."""
        low, high = np.array([above, most]).view(np.int64).tolist()
        moved = self.sub(self.bitcast(value, self.integers), self.whole(low + 1 - 2**63))
        return self.icmp_signed(">", moved, self.whole(high - low - 1 - 2**63))

    def is_not_finite(self, value: ir.Value) -> ir.Value:
        return self.fcmp_unordered("!=", self.fsub(value, value), self.reals(0))

    def alloca_at_entry(self, kind: ir.Type) -> ir.Value:
        with self.goto_entry_block():
            return self.alloca(kind)

    def intrinsic(self, name: str, value: ir.Value) -> ir.Value:
        name = f"{name}.v{self.width}{value.type.element.intrinsic_name}"
        signature = ir.FunctionType(value.type, [value.type])
        function = self.module.globals.get(name) or ir.Function(self.module, signature, name)
        return self.call(function, [value])

    @contextmanager
    def repeated(self, step: int, goes_on: Callable[[ir.Value], ir.Value]) -> Iterator[ir.Value]:
        """A loop that runs at least once. It counts from 0, and `goes_on` gets the next count."""
        before, body = self.block, self.append_basic_block()
        self.branch(body)
        self.position_at_end(body)
        count = self.phi(INTEGER)
        count.add_incoming(INTEGER(0), before)
        yield count
        following, after = self.add(count, INTEGER(step)), self.append_basic_block()
        count.add_incoming(following, self.block)
        self.cbranch(goes_on(following), body, after)
        self.position_at_end(after)

    @contextmanager
    def each(self, first: ir.Value, end: ir.Value, step: int = 1) -> Iterator[ir.Value]:
        """A loop over a range, which may be empty."""
        length = self.sub(end, first)
        with (
            self.if_then(self.icmp_signed("<", first, end)),
            self.repeated(step, lambda done: self.icmp_signed("<", done, length)) as done,
        ):
            yield self.add(first, done)


def balanced(join: Callable[[Any, Any], ir.Value], values: Sequence[ir.Value]) -> ir.Value:
    """Join as a tree, so that few instructions wait for one another."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return join(balanced(join, values[:half]), balanced(join, values[half:]))


# From LLVM instructions to a function in memory, which takes some tens of milliseconds.
#
# No source is generated, no name of the user's enters the code, and nothing is written to disk.

LOCK = threading.Lock()
"""Held around a look into a cache of functions, so that threads do not compile one twice."""


class Compiled(NamedTuple):
    address: int
    memo_words: int
    owners: Any
    """What must outlive every use of the address."""


def compiled(write: Callable[[Vectors], int], width: int) -> Compiled:
    """`write` fills in the function that `step_lanes` calls, and returns its memos' size in
    words."""
    module = ir.Module()
    module.triple = binding.get_process_triple()
    function = ir.Function(module, SIGNATURE, "step")
    for argument in function.args[:-2]:
        argument.add_attribute("noalias")
    memo_words = write(Vectors(function, width))

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    config: Any = numba.config  # so that one setting chooses the CPU for all of qsmc's code
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        cpu=config.CPU_NAME or binding.get_host_cpu_name(),
        features=_host_features() if config.CPU_FEATURES is None else config.CPU_FEATURES,
        jit=True,
    )
    context = binding.create_context()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module), context), machine)
    engine.finalize_object()
    return Compiled(engine.get_function_address("step"), memo_words, (engine, context))


def _host_features() -> str:
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every platform
        return ""


DOUBLE, INTEGER, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
