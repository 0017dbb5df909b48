"""LLVM instructions that pick one of several rates, four at a time and without a branch."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

from llvmlite import ir

from qsmc.sampling.engines.direct.arithmetic import DOUBLE, INTEGER, ZERO

_LANES = 4
_DOUBLES = ir.VectorType(DOUBLE, _LANES)
_INTEGERS = ir.VectorType(INTEGER, _LANES)
_LANE = ir.IntType(32)


class CumulativeRates:
    """The cumulative sums of the rates. Each lane of a vector sums one quarter of them.

    Whatever the rounding, the sums never decrease and a rate of 0 repeats the one before it, so
    such a reaction is never picked. The additions are the same on a CPU with narrower vectors.
    """

    def __init__(self, builder: ir.IRBuilder, rates: Sequence[ir.Value]) -> None:
        self._builder = builder
        depth = -(-len(rates) // _LANES)
        self._rates = [self._vector(rates[row::depth]) for row in range(depth)]
        within = list(accumulate(self._rates, builder.fadd))
        quarters = [builder.extract_element(within[-1], _LANE(lane)) for lane in range(_LANES)]
        *before, self.total = accumulate(quarters, builder.fadd)
        offsets = self._vector([ZERO, *before])
        self._sums = [builder.fadd(offsets, sums) for sums in within]

    def is_sound(self) -> ir.Value:
        """Whether no rate is negative, provided that the total is finite."""
        lowest = least(self._builder, self._rates)
        negative = self._builder.fcmp_ordered("<", lowest, self._vector([]))
        bits = ir.IntType(_LANES)
        return self._builder.icmp_unsigned("==", self._builder.bitcast(negative, bits), bits(0))

    def select(self, fraction: ir.Value) -> ir.Value:
        """The index of the rate that covers `fraction` < 1 of a positive total."""
        builder = self._builder
        limit = self._vector([builder.fmul(fraction, self.total)] * _LANES)
        passed = [builder.fcmp_ordered("<=", sums, limit) for sums in self._sums]
        counts = _balanced(builder.add, [builder.zext(bits, _INTEGERS) for bits in passed])
        lanes = [builder.extract_element(counts, _LANE(lane)) for lane in range(_LANES)]
        return _balanced(builder.add, lanes)

    def _vector(self, values: Sequence[ir.Value]) -> ir.Value:
        vector = ir.Constant(_DOUBLES, None)
        for lane, value in enumerate(values):
            vector = self._builder.insert_element(vector, value, _LANE(lane))
        return vector


def least(builder: ir.IRBuilder, values: Sequence[ir.Value]) -> ir.Value:
    """The minimum of doubles, or of vectors of them."""
    return _balanced(lambda x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y), values)


def _balanced(join: Callable[[Any, Any], ir.Value], values: Sequence[ir.Value]) -> ir.Value:
    """Join as a tree, so that few instructions wait for one another."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return join(_balanced(join, values[:half]), _balanced(join, values[half:]))
