"""Copies of a process side by side, and what a kernel that steps them must do.

Each lane has its own counts and random generator, and nothing passes between lanes. So a lane's
bits depend neither on its neighbours nor on how many lanes the CPU steps at once.

A kernel makes one jump in every active lane, again and again, and stops after the step in which
something happens that its caller must attend to. The callers do not depend on the model, so
numba's disk cache serves for all models.
"""

from itertools import accumulate, pairwise
from typing import Any, Literal, NamedTuple, NoReturn, Protocol

import numpy as np
from llvmlite import ir
from numba import types

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import inline
from qsmc.engines.random import Generator
from qsmc.engines.tallies import OpenSums, zero_sums
from qsmc.intrinsics import intrinsic, lowest_bit

VERSION = "direct", 2

FRACTION, WAIT, HOLDING, CLOCK, DEADLINE, LOW, HIGH, SUMS = range(8)
"""The rows of `Lanes.reals`.

    FRACTION, WAIT   the kernel's own: a uniform and an exponential draw
    HOLDING          the mean holding time of the state last left
    CLOCK, DEADLINE  the time, and the time at which to stop
    LOW, HIGH        the populations at which to stop
    SUMS             the first row of a block's packed sums
"""
SUM_ROWS = OpenSums.of(range(SUMS, 2**32))
"""The numbers of those rows, by name."""

ANY, ABSORBED, TIMED_OUT, CROSSED, WRONG, STUCK, DEFERRED, MOVED = range(8)
"""The entries of `Lanes.stops`, each with a bit to a lane.

    ANY        the lane stopped, for one of the next six reasons
    ABSORBED   the last jump was into absorption
    TIMED_OUT  it came at the deadline or after it
    CROSSED    it led to a population of at most LOW or at least HIGH
    WRONG      it could not be made
    STUCK      on a path, it could not be made only because no rate was positive; and where
               rates depend on time, their bounds were of no use, which is not `WRONG` yet
    DEFERRED   it set the flag of an envelope
    MOVED      no stop: set by whoever writes counts, for a kernel that caches values of them
"""

SLOW = CROSSED
"""A walk has no levels, so it uses that entry for leaving a state of total rate at most `LOW`."""

_CACHE_LINE = 8


class Purpose(NamedTuple):
    """What a kernel does beside jumping."""

    sums: bool = False
    """Whether it adds each visit, weighted by its mean holding time, to a block's sums."""
    clock: Literal["none", "mean", "random"] = "none"
    """Whether a jump advances the clock, and if so by the mean holding time or by a drawn one."""
    absorbs: bool = True
    levels: bool = False
    is_single: bool = False
    """Whether only the first lane is used, which plain instructions step faster than vectors."""
    flag: int | None = None
    """In an envelope, the variable that a jump sets if it is for the envelope to make."""
    is_timed: bool = False
    """Whether the rates are bounds, which hold up to the deadline only."""


WALK, LIST_WALK = Purpose(sums=True), Purpose(sums=True, clock="mean")
TRIALS, PATHS = Purpose(clock="random"), Purpose(clock="random", absorbs=False)
RETRIALS = Purpose(sums=True, is_single=True)
LEVELS, SEASONS = Purpose(clock="random", levels=True), Purpose(sums=True, clock="random")


class Lanes(NamedTuple):
    """Arrays `[row, lane]`."""

    generators: Words
    reals: Floats
    counts: Floats
    before: Floats
    """The counts before the last step, in the lanes that stopped."""
    stops: Ints
    table: Floats
    """The first four arrays, one below the other."""
    sums: OpenSums
    """Views of the `reals`."""
    extended: Floats
    """The counts, and below them the rows that only an envelope reads."""


def new_lanes(lanes: int, variables: int, terms: int, hidden: int = 0) -> Lanes:
    """Empty lanes, laid out so that no vector straddles two cache lines."""
    ends = list(accumulate([4, SUMS + len(zero_sums(terms)), *[variables + hidden] * 2]))
    cells = np.zeros(ends[-1] * lanes + _CACHE_LINE)
    first = -cells.ctypes.data // 8 % _CACHE_LINE
    table = cells[first : first + ends[-1] * lanes].reshape(-1, lanes)
    generators, reals, counts, before = (table[a:b] for a, b in pairwise([0, *ends]))
    stops = np.ones(MOVED + 1, dtype=np.int64)
    seen, sums = (counts[:variables], before[:variables]), OpenSums.of(reals[SUMS:])
    return Lanes(generators.view(np.uint64), reals, *seen, stops, table, sums, counts)


class MachineCode(NamedTuple):
    """A function with the `SIGNATURE`, and the arrays of its own that it works on."""

    address: int
    values: Floats
    scratch: Ints


class Kernel(Protocol):
    """What steps a model's lanes for one purpose, and the checks that are made between calls."""

    code: Any
    """`MachineCode`, or an envelope around that."""
    lanes: Lanes
    steps_per_call: int
    """As many as take a small fraction of a second."""

    def total_rates(self, states: Ints) -> Floats:
        """The rate of events in each of `states[row, variable]`. The first is checked."""

    def check_growth(self, states: Floats) -> None:
        """Raise if the population is running away in one of `states[row, variable]`."""

    def explain(self, state: Floats, time: float = 0.0) -> NoReturn:
        """Raise the error for a state from which no step could be made."""


_INTEGER = ir.IntType(64)
SIGNATURE = ir.FunctionType(_INTEGER, [_INTEGER.as_pointer()] * 7 + [_INTEGER] * 2)
"""The two arrays of `MachineCode`, the first five arrays of `Lanes`, `active` and `steps`."""


@intrinsic
def call_by_address(typing: Any, address: Any, arrays: Any, active: Any, steps: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        places = (builder.extract_value(values[1], index) for index in range(len(arrays)))
        pointers = [builder.inttoptr(place, _INTEGER.as_pointer()) for place in places]
        function = builder.inttoptr(values[0], SIGNATURE.as_pointer())
        return builder.call(function, [*pointers, *values[2:]])

    return types.int64(types.int64, arrays, types.int64, types.int64), generate


@inline
def call_kernel(code: MachineCode, lanes: Lanes, active: int, steps: int) -> int:
    """Make up to `steps` steps in the lanes whose bits are set in `active`, and return how many.

    The caller has cleared the stops. Afterwards the counts and the generator are undefined in a
    lane that stopped as `WRONG`, and in one that was not active.
    """
    arrays = (
        code.values.ctypes.data,
        code.scratch.ctypes.data,
        lanes.generators.ctypes.data,
        lanes.reals.ctypes.data,
        lanes.counts.ctypes.data,
        lanes.before.ctypes.data,
        lanes.stops.ctypes.data,
    )
    return call_by_address(code.address, arrays, active, steps)


@inline
def clear_stops(lanes: Lanes) -> None:
    for reason in range(MOVED):
        lanes.stops[reason] = 0


@inline
def generator_of(lanes: Lanes, lane: int) -> Generator:
    words, at = lanes.generators, np.uint64(lane)
    return words[0, at], words[1, at], words[2, at], words[3, at]


@inline
def set_generator(lanes: Lanes, lane: int, generator: Generator) -> None:
    words, at = lanes.generators, np.uint64(lane)
    words[0, at], words[1, at], words[2, at], words[3, at] = generator


@inline
def first_lane(bits: int) -> int:
    """The lowest lane whose bit is set."""
    return int(np.int64(lowest_bit(bits)))
