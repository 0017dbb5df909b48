"""The LLVM instructions that both kernels of a reaction model use for one event."""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import reduce

from llvmlite import ir

from qsmc.engines.direct import lanes as rows
from qsmc.engines.direct.lanes import Purpose
from qsmc.engines.direct.llvm import INTEGER, Vectors
from qsmc.engines.interface import BLOCK_TERMS, TIME
from qsmc.models.fields import LEAST_TOTAL_RATE

# The random draws of an event, as LLVM instructions on vectors of lanes.

_MANTISSA = 52
_BITS_OF_ONE = 0x3FF << _MANTISSA
_BITS_OF_2_TO_52 = 0x433 << _MANTISSA
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_LOG_TERMS = 5
_LOG_2 = 0.6931471805599453


class Draws:
    """One step of an SFC64 generator in each lane, and the two draws that an event takes from it.

    One reads the word's bytes from the top down, and the other from the bottom up. So each has 52
    bits, and they are independent to 32 bits each.
    """

    def __init__(self, b: Vectors, words: Sequence[ir.Value]) -> None:
        x, y, z, counter = words
        self._builder, self._bits = b, b.add(b.add(x, y), counter)
        rotated = b.or_(b.shl(z, b.whole(24)), b.lshr(z, b.whole(40)))
        self.words = [
            b.xor(y, b.lshr(y, b.whole(11))),
            b.add(z, b.shl(z, b.whole(3))),
            b.add(rotated, self._bits),
            b.add(counter, b.whole(1)),
        ]

    def uniform(self) -> ir.Value:
        """A draw from [0, 1)."""
        return self._builder.fsub(self._from_one_to_two(self._bits), self._builder.reals(1))

    def exponential(self) -> ir.Value:
        """A draw of mean 1: minus the logarithm of a uniform one, to within 10^-9.

        With u = 2^e m and m near 1, log u = e log 2 + 2 atanh((m - 1) / (m + 1)). The series uses
        only operations that IEEE 754 defines to the last bit, so it is the same on every CPU.
        """
        b = self._builder
        u = b.fsub(b.reals(2), self._from_one_to_two(b.intrinsic("llvm.bswap", self._bits)))
        moved = b.add(b.bitcast(u, b.integers), b.whole(_BITS_OF_ONE - _BITS_OF_ROOT_HALF))
        exponent = b.or_(b.lshr(moved, b.whole(_MANTISSA)), b.whole(_BITS_OF_2_TO_52))
        halvings = b.fsub(b.reals(2**52 + 1023), b.bitcast(exponent, b.doubles))
        fraction = b.and_(moved, b.whole(2**_MANTISSA - 1))
        m = b.bitcast(b.add(fraction, b.whole(_BITS_OF_ROOT_HALF)), b.doubles)
        s = b.fdiv(b.fsub(m, b.reals(1)), b.fadd(m, b.reals(1)))
        square = b.fmul(s, s)
        coefficients = [b.reals(2 / (2 * k + 1)) for k in reversed(range(_LOG_TERMS))]
        series = reduce(lambda high, low: b.fadd(b.fmul(high, square), low), coefficients)
        return b.fsub(b.fmul(halvings, b.reals(_LOG_2)), b.fmul(s, series))

    def _from_one_to_two(self, bits: ir.Value) -> ir.Value:
        b = self._builder
        mantissa = b.lshr(bits, b.whole(64 - _MANTISSA))
        return b.bitcast(b.or_(mantissa, b.whole(_BITS_OF_ONE)), b.doubles)


GENERATORS, REALS, COUNTS, BEFORE = range(4)
"""The arrays of `Lanes`."""


def until_stopped(b: Vectors) -> AbstractContextManager[ir.Value]:
    """The loop over the steps."""
    *_, stops, _, steps = b.function.args

    def goes_on(made: ir.Value) -> ir.Value:
        quiet = b.icmp_signed("==", b.load(b.place(stops, rows.ANY, INTEGER)), INTEGER(0))
        return b.and_(quiet, b.icmp_signed("<", made, steps))

    return b.repeated(1, goes_on)


class Step:
    """One event in the vector of lanes that begins at `first`, of so many `lanes` in all.

    `stops` gathers the reasons to stop, each as a truth for each lane.
    """

    def __init__(self, b: Vectors, purpose: Purpose, lanes: int, first: ir.Value) -> None:
        self._b, self._purpose, self._lanes, self._first = b, purpose, lanes, first
        *arrays, self._stops, active, _ = b.function.args[2:]
        self._arrays = [b.gep(array, [first]) for array in arrays]
        self.active = b.lshr(active, first)
        self.stops: dict[int, ir.Value] = {}

    def load(self, array: int, row: int) -> ir.Value:
        b = self._b
        return b.load(b.place(self._arrays[array], row * self._lanes, b.doubles), align=8)

    def store(self, array: int, row: int, value: ir.Value) -> None:
        b = self._b
        b.store(value, b.place(self._arrays[array], row * self._lanes, value.type), align=8)

    def add(self, row: int, amount: ir.Value) -> ir.Value:
        value = self._b.fadd(self.load(REALS, row), amount)
        self.store(REALS, row, value)
        return value

    def draw_ahead(self) -> None:
        """With a random clock, the draws are made before the rest of the event."""
        draws = self._draws()
        self.store(REALS, rows.FRACTION, draws.uniform())
        self.store(REALS, rows.WAIT, draws.exponential())

    def point_in(self, total: ir.Value) -> ir.Value:
        """A uniform draw from 0 up to the total rate, which must be positive and finite."""
        self._total = total
        b = self._b
        if self._purpose.sums:  # a total that is too small is told from a slow state in `report`
            self.stops[rows.SLOW] = b.fcmp_unordered("<=", total, self.load(REALS, rows.LOW))
            self.stops[rows.WRONG] = b.fcmp_ordered(">", total, b.reals(sys.float_info.max))
        else:
            self.stops[rows.WRONG] = self._is_unusable()
        if self._purpose.clock == "random":
            return self._b.fmul(self.load(REALS, rows.FRACTION), total)
        return self._b.fmul(self._draws().uniform(), total)

    def hold(self, total: ir.Value, population: ir.Value, terms: Sequence[ir.Value]) -> ir.Value:
        """Account for the time in the state that is being left, and return its mean."""
        b, purpose = self._b, self._purpose
        holding = b.fdiv(b.reals(1), total)
        if purpose.sums:
            self.store(REALS, rows.HOLDING, holding)
            self.add(rows.SUMS + TIME, holding)
            first = b.fmul(population, holding)
            amounts = [first, b.fmul(first, population), *(b.fmul(x, holding) for x in terms)]
            for row, amount in enumerate(amounts, rows.SUMS + BLOCK_TERMS):
                self.add(row, amount)
        if purpose.clock != "none":
            wait = (
                holding if purpose.clock == "mean" else b.fdiv(self.load(REALS, rows.WAIT), total)
            )
            clock = self.add(rows.CLOCK, wait)
            self.stops[rows.TIMED_OUT] = b.fcmp_ordered(
                ">=", clock, self.load(REALS, rows.DEADLINE)
            )
        return holding

    def fails_if(self, faults: Sequence[ir.Value], went_negative: Sequence[ir.Value]) -> None:
        """The model is wrong in the state, or the jump made a count negative."""
        self._faults = list(faults)
        self.stops[rows.WRONG] = reduce(
            self._b.or_, [self.stops[rows.WRONG], *faults, *went_negative]
        )

    def reach(self, level: ir.Value) -> None:
        """Stop the lanes whose new population is at most `LOW` or at least `HIGH`."""
        b, low, high = self._b, self.load(REALS, rows.LOW), self.load(REALS, rows.HIGH)
        outside = b.fcmp_ordered("<=", level, low), b.fcmp_ordered(">=", level, high)
        self.stops[rows.CROSSED] = b.or_(*outside)

    def rarely(self, *further: ir.Value) -> AbstractContextManager[None]:
        """What is done only if an active lane has a reason to stop, or one of `further` holds."""
        b = self._b
        notable = self._of_active(reduce(b.or_, [*self.stops.values(), *further]))
        return b.if_then(b.icmp_signed("!=", notable, INTEGER(0)), likely=False)

    def report(self) -> None:
        """Add the active lanes' reasons to stop to `Lanes.stops`."""
        b = self._b
        if self._purpose.sums:
            self.stops[rows.WRONG] = b.or_(self.stops[rows.WRONG], self._is_unusable())
        if not self._purpose.absorbs:
            still = b.fcmp_ordered("<=", self._total, b.reals(LEAST_TOTAL_RATE))
            self.stops[rows.STUCK] = reduce(b.and_, map(b.not_, self._faults), still)
        bits = {why: b.shl(self._of_active(each), self._first) for why, each in self.stops.items()}
        for why, lanes in {rows.ANY: reduce(b.or_, bits.values()), **bits}.items():
            place = b.place(self._stops, why, INTEGER)
            b.store(b.or_(b.load(place), lanes), place)

    def _is_unusable(self) -> ir.Value:
        return self._b.is_outside(self._total, LEAST_TOTAL_RATE, sys.float_info.max)

    def _draws(self) -> Draws:
        b = self._b
        draws = Draws(b, [b.bitcast(self.load(GENERATORS, row), b.integers) for row in range(4)])
        for row, word in enumerate(draws.words):
            self.store(GENERATORS, row, word)
        return draws

    def _of_active(self, truths: ir.Value) -> ir.Value:
        return self._b.and_(self._b.bits(truths), self.active)
