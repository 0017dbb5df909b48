"""A model's expressions as LLVM instructions, which give the same doubles as the interpreter."""

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numba
from llvmlite import ir

from qsmc.models.bytecode import OPCODES, VARIABLE, is_leaf
from qsmc.models.operations import COMPARISONS, UNARY
from qsmc.models.program import slow_operation

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
ZERO, ONE = DOUBLE(0.0), DOUBLE(1.0)

_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "negate": "fneg"}
_INTRINSICS = {"abs": "llvm.fabs", "sqrt": "llvm.sqrt", "floor": "llvm.floor", "ceil": "llvm.ceil"}


class Arithmetic:
    """Writes the values of lowered trees in one state. A part that recurs is computed once."""

    def __init__(self, builder: ir.IRBuilder, state: Sequence[ir.Value], constants: ir.Value):
        self._builder = builder
        self._state = state
        self._constants = constants
        self._known: dict[tuple, ir.Value] = {}

    def value(self, tree: tuple) -> ir.Value:
        if tree not in self._known:
            self._known[tree] = self._compute(tree)
        return self._known[tree]

    def holds(self, tree: tuple) -> ir.Value:
        """Whether the tree's value is other than 0, as one bit."""
        builder, (operation, *operands) = self._builder, tree
        if operation in COMPARISONS:
            compare = builder.fcmp_unordered if operation == "!=" else builder.fcmp_ordered
            return compare(operation, *map(self.value, operands))
        if operation in ("and", "or"):
            join = builder.and_ if operation == "and" else builder.or_
            return reduce(join, map(self.holds, operands))
        if operation == "not":
            return builder.not_(self.holds(operands[0]))
        return builder.fcmp_unordered("!=", self.value(tree), ZERO)

    def _compute(self, tree: tuple) -> ir.Value:
        builder, (operation, *operands) = self._builder, tree
        if is_leaf(tree):
            if operation == VARIABLE:
                return self._state[operands[0]]
            return builder.load(element(builder, self._constants, operands[0]))
        if operation in (*COMPARISONS, "and", "or", "not"):
            return builder.select(self.holds(tree), ONE, ZERO)
        if operation == "if":  # both sides are computed: no operation has an effect or can trap
            return builder.select(self.holds(operands[0]), *map(self.value, operands[1:]))
        values = [self.value(operand) for operand in operands]
        if operation in UNARY:
            return self._apply(operation, *values)
        return reduce(lambda x, y: self._apply(operation, x, y), values)

    def _apply(self, operation: str, *values: ir.Value) -> ir.Value:
        builder, x, y = self._builder, values[0], values[-1]
        if operation in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[operation])(*values)
        if operation == "square":
            return builder.fmul(x, x)
        if operation in ("min", "max"):
            first = builder.fcmp_ordered("<=" if operation == "min" else ">=", x, y)
            return builder.select(builder.or_(first, builder.fcmp_unordered("uno", x, x)), x, y)
        if operation in _INTRINSICS:
            signature = ir.FunctionType(DOUBLE, [DOUBLE])
            intrinsic = builder.module.declare_intrinsic(
                _INTRINSICS[operation], [DOUBLE], signature
            )
            return builder.call(intrinsic, [x])
        signature = ir.FunctionType(DOUBLE, [INTEGER, DOUBLE, DOUBLE])
        function = builder.inttoptr(INTEGER(_slow_operations().address), signature.as_pointer())
        return builder.call(function, [INTEGER(OPCODES[operation]), x, y])


def element(builder: ir.IRBuilder, array: ir.Value, index: Any) -> ir.Value:
    """The address of one double in an array."""
    return builder.gep(array, [INTEGER(index) if isinstance(index, int) else index])


def _call_slow_operation(opcode: int, x: float, y: float) -> float:
    return slow_operation(opcode, x, y)


@cache
def _slow_operations() -> Any:
    """The interpreter's own powers, logarithms and the like, callable by address."""
    return numba.cfunc("float64(int64, float64, float64)")(_call_slow_operation)
