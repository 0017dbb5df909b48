"""A model's expressions as LLVM instructions on vectors of lanes."""

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numba
from llvmlite import ir

from qsmc.engines.direct.llvm import DOUBLE, INDEX, INTEGER, Vectors
from qsmc.models.bytecode import CONSTANT, OPCODES, VARIABLE, is_leaf
from qsmc.models.operations import COMPARISONS, ELEMENTARY, UNARY
from qsmc.models.program import slow_operation

_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "negate": "fneg"}
_INTRINSICS = {"abs": "llvm.fabs", "sqrt": "llvm.sqrt", "floor": "llvm.floor", "ceil": "llvm.ceil"}
SLOW = frozenset({"^", "%", "falling", "snap", *ELEMENTARY} - _INTRINSICS.keys())
"""The operations that have no vector instruction."""
_MEMO_BITS = 12
"""The memo of a slow operation is a hash table of 2 to this power of entries."""
_MEMO_ENTRY = 4
"""The words of an entry: the two operands, the result, and one of padding."""
_MOST_MEMOS = 32
_GOLDEN = 0x9E3779B97F4A7C15
UNKNOWN = -1
"""What the scratch space must be filled with at first: the bits of a NaN that nothing computes."""


class Constants:
    """What is the same at every event: it is loaded or computed once, before the loop."""

    def __init__(self, builder: Vectors, values: ir.Value, scratch: ir.Value) -> None:
        self._builder, self._entry = builder, builder.block
        self._values, self._scratch = values, scratch
        self._known: dict[tuple, ir.Value] = {}
        self._memos: dict[tuple, int] = {}

    def quotient(self, above: tuple[int, ...], below: tuple[int, ...] = ()) -> ir.Value:
        """The product of some constants over the product of others."""
        builder = self._builder
        if (above, below) not in self._known:
            with builder.goto_block(self._entry):
                value = reduce(builder.fmul, map(self._load, above), DOUBLE(1.0))
                value = reduce(builder.fdiv, map(self._load, below), value)
                self._known[above, below] = builder.broadcast(value)
        return self._known[above, below]

    def memo(self, tree: tuple) -> ir.Value:
        """The hash table of a slow operation's results.

        Each tree has its own, up to `_MOST_MEMOS`. After that, trees of one operation share one.
        """
        key = tree if len(self._memos) < _MOST_MEMOS or tree in self._memos else tree[:1]
        number = self._memos.setdefault(key, len(self._memos))
        return self._builder.place(self._scratch, number * _MEMO_ENTRY << _MEMO_BITS, INTEGER)

    @property
    def memo_words(self) -> int:
        return len(self._memos) * _MEMO_ENTRY << _MEMO_BITS

    def _load(self, index: int) -> ir.Value:
        return self._builder.load(self._builder.place(self._values, index, DOUBLE))


class Arithmetic:
    """Writes the values of lowered trees in one state. A part that recurs is computed once.

    `active` has a bit for each lane whose values matter.
    """

    def __init__(
        self, builder: Vectors, state: Sequence[ir.Value], constants: Constants, active: ir.Value
    ) -> None:
        self._builder, self._state, self._constants = builder, state, constants
        self._active = active
        self._known: dict[tuple, ir.Value] = {}

    def value(self, tree: tuple) -> ir.Value:
        """The same doubles as the interpreter gives."""
        if tree not in self._known:
            self._known[tree] = self._compute(tree)
        return self._known[tree]

    def outermost(self, tree: tuple) -> ir.Value:
        """A value that may differ from the interpreter's in its last bit, such as a whole rate.

        Nothing may be subtracted from it, which could magnify the difference. The constant factors
        of a product are gathered into one, which spares a division at each event.
        """
        factors, divisors = _factors(tree)
        constants = tuple(factor[1] for factor in factors if factor[0] == CONSTANT)
        values = [self.value(factor) for factor in factors if factor[0] != CONSTANT]
        if constants or divisors:
            values.insert(0, self._constants.quotient(constants, tuple(divisors)))
        return reduce(self._builder.fmul, values)

    def holds(self, tree: tuple) -> ir.Value:
        """Whether the tree's value is other than 0."""
        builder, (operation, *operands) = self._builder, tree
        if operation in COMPARISONS:
            compare = builder.fcmp_unordered if operation == "!=" else builder.fcmp_ordered
            return compare(operation, *map(self.value, operands))
        if operation in ("and", "or"):
            join = builder.and_ if operation == "and" else builder.or_
            return reduce(join, map(self.holds, operands))
        if operation == "not":
            return builder.not_(self.holds(operands[0]))
        return builder.fcmp_unordered("!=", self.value(tree), builder.reals(0))

    def _compute(self, tree: tuple) -> ir.Value:
        builder, (operation, *operands) = self._builder, tree
        if is_leaf(tree):
            if operation == VARIABLE:
                return self._state[operands[0]]
            return self._constants.quotient((operands[0],))
        if operation in (*COMPARISONS, "and", "or", "not"):
            return builder.select(self.holds(tree), builder.reals(1), builder.reals(0))
        if operation == "if":  # both sides are computed: no operation has an effect or can trap
            return builder.select(self.holds(operands[0]), *map(self.value, operands[1:]))
        values = [self.value(operand) for operand in operands]
        if operation in UNARY:
            return self._apply(tree, *values)
        return reduce(lambda x, y: self._apply(tree, x, y), values)

    def _apply(self, tree: tuple, *values: ir.Value) -> ir.Value:
        builder, operation, x, y = self._builder, tree[0], values[0], values[-1]
        if operation in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[operation])(*values)
        if operation == "square":
            return builder.fmul(x, x)
        if operation in ("min", "max"):
            first = builder.fcmp_ordered("<=" if operation == "min" else ">=", x, y)
            return builder.select(builder.or_(first, builder.fcmp_unordered("uno", x, x)), x, y)
        if operation in _INTRINSICS:
            return builder.intrinsic(_INTRINSICS[operation], x)
        result, memo = builder.reals(0), self._constants.memo(tree)
        for lane in range(builder.width):
            pair = [builder.extract_element(each, INDEX(lane)) for each in (x, y)]
            found = self._memoised(operation, memo, lane, *pair)
            result = builder.insert_element(result, found, INDEX(lane))
        return result

    def _memoised(
        self, operation: str, memo: ir.Value, lane: int, x: ir.Value, y: ir.Value
    ) -> ir.Value:
        """A power, a logarithm or the like. Counts recur, so most results can be looked up."""
        b = self._builder
        keys = [b.bitcast(x, INTEGER), b.bitcast(y, INTEGER)]
        mixed = b.add(b.lshr(keys[0], INTEGER(29)), b.lshr(keys[1], INTEGER(7)))
        entry = b.lshr(b.mul(mixed, INTEGER(_GOLDEN)), INTEGER(64 - _MEMO_BITS))
        first = b.gep(memo, [b.mul(entry, INTEGER(_MEMO_ENTRY))])
        places, value = [b.place(first, at, INTEGER) for at in (0, 1)], b.place(first, 2, DOUBLE)
        differences = [b.xor(b.load(place), key) for place, key in zip(places, keys, strict=True)]
        with b.if_then(b.icmp_signed("!=", b.or_(*differences), INTEGER(0)), likely=False):
            matters = b.trunc(b.lshr(self._active, INTEGER(lane)), ir.IntType(1))
            with b.if_then(matters):
                signature = ir.FunctionType(DOUBLE, [INTEGER, DOUBLE, DOUBLE])
                function = b.inttoptr(INTEGER(_slow_operations().address), signature.as_pointer())
                b.store(b.call(function, [INTEGER(OPCODES[operation]), x, y]), value)
                for place, key in zip(places, keys, strict=True):
                    b.store(key, place)
        return b.load(value)


def _factors(tree: tuple) -> tuple[list[tuple], list[int]]:
    """A tree as a product of trees over a product of constants."""
    if tree[0] == "*":
        parts = list(map(_factors, tree[1:]))
        return [f for above, _ in parts for f in above], [c for _, below in parts for c in below]
    if tree[0] == "/" and len(tree) == 3 and tree[2][0] == CONSTANT:
        above, below = _factors(tree[1])
        return above, [*below, tree[2][1]]
    return [tree], []


def _call_slow_operation(opcode: int, x: float, y: float) -> float:
    return slow_operation(opcode, x, y)


@cache
def _slow_operations() -> Any:
    """The interpreter's own powers, logarithms and the like, callable by address."""
    return numba.cfunc("float64(int64, float64, float64)")(_call_slow_operation)
