"""One replica of reinsertion on the direct engine.

A replica is one walker for a long time, since each further one would share its budget and have to
forget where it began. The lanes are then filled by stepping several replicas together. Only a
long replica is cloned, until it fills the lanes alone and can have a core to itself.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.configurations import living_states
from qsmc.engines.direct.envelope import Code, step_lanes
from qsmc.engines.direct.lanes import (
    ABSORBED,
    ANY,
    CLOCK,
    DEADLINE,
    HOLDING,
    LOW,
    MOVED,
    SLOW,
    SUMS,
    TIMED_OUT,
    VERSION,
    WRONG,
    Kernel,
    Lanes,
    clear_stops,
    first_lane,
    generator_of,
    set_generator,
)
from qsmc.engines.interface import Origin, Walker, WalkOptions, own_start
from qsmc.engines.pool import (
    COUNTDOWN,
    Pool,
    inherited,
    new_pool,
    pool_state,
    restart_row,
    restore_pool,
    snapshot_row,
)
from qsmc.engines.random import PAYLOAD, WEIGHT, draw_row, load, spawned, store, uniform
from qsmc.engines.tallies import Histograms, OpenSums
from qsmc.errors import InputError
from qsmc.intrinsics import intrinsic
from qsmc.models.base import Model
from qsmc.models.fields import LEAST_TOTAL_RATE
from qsmc.row_index import EMPTY, Slots, locate, padded, room_for
from qsmc.tallies.histograms import Bins
from qsmc.tallies.schema import Stored, under
from qsmc.tallies.sums import Sums

# A walker's fading memory: the time spent in each state, as far as there is room.
#
# When the states are too many, light ones are dropped at random and the rest made heavier, so that
# each state keeps its weight on average (threshold sampling). Heavy states are always kept.

_LEAST_ROWS, _LEAST_WORDS = 2**11, 2**16
_MOST_ROWS, _MOST_WORDS = 2**18, 2**22
_ROWS_PER_ROOT = 64
"""Thinning to R rows biases a run by about 1 / R, and the error after A absorptions is about 1 /
sqrt(A). So R is this multiple of sqrt(A)."""
_INHERITED_ABSORPTIONS = 2**14
"""A memory taken over from another engine gets at most the rows due after so many absorptions."""
_ROUNDS = 6


class _Table(NamedTuple):
    states: Ints
    weights: Floats
    slots: Slots


@inline
def _thin(table: _Table, words: Words) -> int:
    """Keep at most half of a full table, and return how many rows that is.

    A row of weight w is kept with the chance min(w / threshold, 1), by systematic sampling, and
    then weighs max(w, threshold). So its expected weight is still w.
    """
    weights, wanted = table.weights, len(table.weights) // 2 - 1
    threshold = np.inf
    for _ in range(_ROUNDS):  # each round lowers it, and none lets too many through
        heavy, light = 0, 0.0
        for weight in weights:
            heavy += weight >= threshold
            light += 0.0 if weight >= threshold else weight
        if light > 0 and heavy < wanted:
            threshold = light / (wanted - heavy)
    position, generator = uniform(load(words))
    store(words, generator)
    count = 0
    for row in range(len(weights)):
        position += min(weights[row] / threshold, 1.0)
        if position >= 1:
            position -= 1
            weights[count] = max(weights[row], threshold)
            for variable in range(table.states.shape[1]):
                table.states[count, variable] = table.states[row, variable]
            count += 1
    return count


@inline
def _slot(table: _Table, row: int) -> int:
    return locate(table.slots, table.states, table.states[row])


@bare_kernel
def _add(
    table: _Table, count: int, indexed: int, rows: Floats, limit: int, words: Words
) -> tuple[int, int, bool]:
    """Add a log's rows in order to a table of `count` states, of which so many are `indexed`.

    Returns the states, the rows added before the table had to grow, and whether it was thinned.
    """
    row, thinned = 0, False
    while True:
        if count == limit and row < len(rows):
            count, indexed, thinned = _thin(table, words), 0, True
            for slot in range(len(table.slots)):
                table.slots[slot] = EMPTY
        while indexed < count:
            table.slots[_slot(table, indexed)] = indexed
            indexed += 1
        if row == len(rows) or count == len(table.weights):
            return count, row, thinned
        for variable in range(table.states.shape[1]):  # in place, so a new state needs no copy
            table.states[count, variable] = np.int64(rows[row, 1 + variable])
        slot = _slot(table, count)
        if table.slots[slot] == EMPTY:
            table.slots[slot], table.weights[count] = count, 0.0
            count = indexed = count + 1
        table.weights[table.slots[slot]] += rows[row, 0]
        row += 1


class History:
    """The memory as it grows, and as it stood at the end of the last block.

    Walkers restart from the latter, `restarts`, an alias table of states. So within a block they
    do not depend on one another.
    """

    _table: _Table
    _count: int
    _indexed: int
    restarts: Floats
    place: list[int]
    """The address and length of `restarts`, as a row of the kernel's `memories`."""

    def __init__(self, states: Ints, weights: Floats, limit: int, generator: Words) -> None:
        self._limit, self._generator, self.is_thinned = limit, generator, False
        self._lay_out(states, weights)

    @classmethod
    def begin(cls, states: Ints, weights: Floats, generator: Words) -> Self:
        """A memory of these weighted states, which may repeat and may be any number."""
        usual, most = (_limit(states.shape[1], count) for count in (0, _INHERITED_ABSORPTIONS))
        limit = max(usual, min(room_for(len(states)), most))
        history = cls(states[:0], weights[:0], limit, generator)
        history.add(np.column_stack([weights, states]))
        history.fade(1.0, 0)
        return history

    @classmethod
    def restore(cls, state: Stored, checked_states: Callable[[Stored, str], Ints]) -> Self:
        def weighted(name: str) -> tuple[Ints, Floats]:
            states = checked_states(state, f"{name}/states")
            weights = state.floats(f"{name}/weights", len(states))
            state.require(0 < weights.sum() < np.inf, f"{name}/weights")
            return states, weights

        limit, thinned = state.ints("room", 2, most=_MOST_ROWS).tolist()
        states, weights = weighted("growing")
        state.require(limit.bit_count() == 1 and max(len(states), 16) <= limit, "room")
        history = cls(states, weights, limit, state.words("generator"))
        history.is_thinned = bool(thinned)
        states, weights = weighted("restarts")
        history._freeze(states, weights, len(states), 1.0)
        return history

    def state(self) -> Arrays:
        return {
            "growing/states": self._table.states[: self._count].copy(),
            "growing/weights": self._table.weights[: self._count].copy(),
            "restarts/states": self.restarts[:, PAYLOAD:].astype(np.int64),
            "restarts/weights": self.restarts[:, WEIGHT].copy(),
            "room": np.array([self._limit, self.is_thinned], dtype=np.int64),
            "generator": self._generator.copy(),
        }

    @property
    def limit(self) -> int:
        """The fewest states that thinning leaves, or 0 while the memory is an exact histogram."""
        return self._limit // 2 if self.is_thinned else 0

    def __len__(self) -> int:
        return self._count

    def remembered(self) -> tuple[Ints, Floats]:
        """Views of the states and their weights."""
        return self._table.states[: self._count], self._table.weights[: self._count]

    def likely_states(self) -> float:
        """About how many states hold most of the weight: one over Simpson's index."""
        shares = self.restarts[:, WEIGHT] / self.restarts[:, WEIGHT].max()
        return math.fsum(shares.tolist()) ** 2 / math.fsum((shares * shares).tolist())

    def total(self) -> float:
        return math.fsum(self._table.weights[: self._count])

    def add(self, rows: Floats) -> None:
        """Each row is a weight and then a state."""
        while len(rows):
            if self._count == len(self._table.weights) < self._limit:
                self._lay_out(*self._table[:2])
            self._count, added, thinned = _add(
                self._table, self._count, self._indexed, rows, self._limit, self._generator
            )
            rows, self._indexed = rows[added:], self._count
            self.is_thinned |= thinned

    def fade(self, keep: float, absorptions: int) -> None:
        """Scale every weight by `keep`, and restart from the result."""
        if absorptions:
            self._limit = max(self._limit, _limit(self._table.states.shape[1], absorptions))
        self._freeze(*self._table[:2], self._count, keep)

    def _lay_out(self, states: Ints, weights: Floats) -> None:
        self._count, room = len(states), min(room_for(len(states)), self._limit)
        slots, self._indexed = np.full(2 * room, EMPTY, dtype=np.int32), 0
        self._table = _Table(padded(states, room), padded(weights, room), slots)

    def _freeze(self, states: Ints, weights: Floats, count: int, keep: float) -> None:
        self.restarts = np.empty((count, PAYLOAD + states.shape[1]))
        self.place = [_fade_and_copy(states, weights, keep, self.restarts), count, 0, 0]


@bare_kernel
def _fade_and_copy(states: Ints, weights: Floats, keep: float, table: Floats) -> int:
    for column in range(PAYLOAD):
        table[0, column] = 0
    for row in range(len(table)):
        weights[row] *= keep
        table[row, WEIGHT] = weights[row]
        for variable in range(states.shape[1]):
            table[row, PAYLOAD + variable] = states[row, variable]
    return table.ctypes.data


def _limit(variables: int, absorptions: int) -> int:
    """The rows that the table may have after so many absorptions: a power of two."""
    least, most = _LEAST_WORDS // variables, _MOST_WORDS // variables
    wanted = max(min(least, _LEAST_ROWS), 2 * _ROWS_PER_ROOT * math.isqrt(absorptions))
    return 1 << max(16, min(wanted, most, _MOST_ROWS)).bit_length() - 1


# What the histograms and the memory see of a walk.

_LOG_ROWS, _LOG_WORDS = 2**13, 2**18
_SPARE_ROWS = 32
"""Room past the limit, since a round of all lanes is never cut short when the log fills."""


class _Log:
    """The states that a walk was seen in, until its histograms or its memory take them in.

    A row holds a weight and a state. One round of events in 2^shift is seen.
    """

    def __init__(self, variables: int) -> None:
        self.room = max(64, min(_LOG_ROWS, _LOG_WORDS // variables))
        self._rows = np.empty((self.room + _SPARE_ROWS, 1 + variables))
        self.address, self.used, self.shift = self._rows.ctypes.data, 0, 0

    @property
    def rows(self) -> Floats:
        return self._rows[: self.used]

    def taken(self) -> Floats:
        """The rows, which are good until the next walk. The log is then empty."""
        rows, self.used = self.rows, 0
        return rows

    def state(self) -> Arrays:
        weights, states = self.rows[:, 0].copy(), self.rows[:, 1:].astype(np.int64)
        return {"weights": weights, "states": states, "shift": np.array([self.shift])}

    def restore(self, state: Stored) -> None:
        weights, self.shift = state.floats("weights", None), state.integer("shift", most=62)
        state.require(len(weights) <= self.room + _SPARE_ROWS // 2, "weights")
        self.used = len(weights)
        self.rows[:, 0] = weights
        self.rows[:, 1:] = state.ints("states", self.used, self._rows.shape[1] - 1, most=2**53)


# How many events of a walk pass between two that its histograms or its memory see.
#
# Both see every event at first, and fewer as the blocks grow. The choices depend on a replica's own
# past alone, and change only between blocks. A stride is given as its base-2 logarithm.

_SLOW = 16
_FOR_HISTOGRAMS = 2048
"""Observations in a block, shared among the histograms, below which the stride does not grow."""
_LONGEST = 128
"""The stride for each histogram, at which observing takes a few hundredths of the time."""
_FOR_THE_MEMORY = 128
_PER_ABSORPTION = 4
"""A memory that is drawn from more often than it is added to would amplify its own noise."""
_VARIABLES_PER_EVENT = 3
"""An observation costs time in proportion to the variables, so many of them lengthen a stride."""


def _histograms_shift(events: int, histograms: int) -> int:
    """After a block of so many events."""
    stride = min(events * histograms // _FOR_HISTOGRAMS, _LONGEST * histograms)
    return _shift(stride, histograms)


def _memory_shift(events: int, absorptions: int, variables: int) -> int:
    """After a block of so many events and absorptions."""
    return _shift(events // max(_FOR_THE_MEMORY, _PER_ABSORPTION * absorptions), variables)


def _slow_rate(events: int, time: float, variables: int) -> float:
    """The total rate up to which every visit to a state is seen, after a block of so many events.

    A visit to such a state lasts at least `_SLOW` times the block's mean holding time, so at most
    one event in `_SLOW` can be from one. Usually far fewer are.
    """
    return max(LEAST_TOTAL_RATE, events / time / max(_SLOW, variables) if time else 0.0)


def _shift(stride: int, variables: int) -> int:
    return max(1, stride, variables // _VARIABLES_PER_EVENT).bit_length() - 1


# The loop around a kernel that makes the lanes of several replicas walk.
#
# There is no clock. A QS average weights each visit by its holding time, and using the mean of that
# time gives the same average with less noise.
#
# The kernel sums the moments at every event. The histograms and the memory see one round of events
# in each stride. Its place within the stride follows multiples of the golden ratio, which are
# spread evenly modulo any period, so a periodic chain is seen equally in all its phases.
#
# A state that is left slowly, as next to absorption, holds much time in few visits. So every visit
# to such a state is seen, and counts for itself alone.

ADDRESS, ROWS, FILLED, PACE = range(4)
"""The columns of `memories`, which has a row to each lane: the address and length of its alias
table or list, and for a list the addresses of its `filled` and its `pace`."""

FIRST, END, ROUND, SHIFT, LOG, USED, ROOM, DUE = range(8)
"""The columns of `observers`, which has a row to each log of each replica.

    FIRST, END  the range of the lanes that it watches
    ROUND       the rounds that those lanes made before this call
    SHIFT       the base-2 logarithm of its stride
    LOG         the address of its log
    USED, ROOM  the log's rows in use, and the rows at which it counts as full
    DUE         the round of this call in which it next looks
"""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MOST_COPIED = 2**23
"""Counts put into lists in one call. Slow states can each take many snapshots."""


@intrinsic
def array_at(typing: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """`numba.carray` for a kernel without the runtime. The entries take 8 bytes each."""
    kind = types.Array(dtype.instance_type, len(shape), "C")

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        array, size = context.make_array(kind)(context, builder), ir.IntType(64)(8)
        lengths = [builder.extract_value(values[1], axis) for axis in range(len(shape))]
        strides = [*(builder.mul(length, size) for length in lengths[1:]), size]
        array.data, array.itemsize = builder.inttoptr(values[0], array.data.type), size
        array.shape, array.strides = values[1], cgutils.pack_array(builder, strides)
        array.nitems = reduce(builder.mul, lengths)
        return array._getvalue()

    return kind(types.int64, shape, dtype), generate


@inline
def _list_of(memories: Ints, lane: int, variables: int) -> Pool:
    return Pool(
        array_at(memories[lane, ADDRESS], (memories[lane, ROWS], variables), np.uint64),
        array_at(memories[lane, FILLED], (1,), np.int64),
        array_at(memories[lane, PACE], (7,), np.float64),
    )


@inline
def _next_observation(made: int, shift: int) -> int:
    """The first round from `made` on that is observed."""
    for stride in range(made >> shift, (made >> shift) + 2):
        place = np.int64(np.uint64(stride) * _GOLDEN >> np.uint64(1) >> np.uint64(63 - shift))
        due = (stride << shift) + place
        if due >= made:
            break
    return int(due)


@inline
def _note_states(lanes: Lanes, observers: Ints, done: int) -> None:
    """A row of a log is a weight and then a state."""
    columns = 1 + len(lanes.counts)
    for each in range(len(observers)):
        if observers[each, DUE] == done:
            first, end = observers[each, FIRST], observers[each, END]
            address = observers[each, LOG] + 8 * columns * observers[each, USED]
            log = array_at(address, (end - first, columns), np.float64)
            for row in range(end - first):
                for variable in range(columns - 1):
                    log[row, 1 + variable] = lanes.counts[variable, np.uint64(first + row)]


@inline
def _note_weights(lanes: Lanes, observers: Ints, done: int) -> tuple[int, bool]:
    """Complete this round's rows. Returns the next round that is due, and whether a log is full."""
    columns, soonest, full = 1 + len(lanes.counts), 2**62, False
    for each in range(len(observers)):
        if observers[each, DUE] == done:
            first, end = observers[each, FIRST], observers[each, END]
            made, shift = observers[each, ROUND], observers[each, SHIFT]
            address = observers[each, LOG] + 8 * columns * observers[each, USED]
            log = array_at(address, (end - first, columns), np.float64)
            for row in range(end - first):
                stride = 1 if lanes.stops[SLOW] >> first + row & 1 else 1 << shift
                log[row, 0] = lanes.reals[HOLDING, np.uint64(first + row)] * stride
            observers[each, USED] += end - first
            observers[each, DUE] = _next_observation(made + done + 1, shift) - made
            full |= observers[each, USED] >= observers[each, ROOM]
        soonest = min(soonest, observers[each, DUE])
    return soonest, full


@inline
def _note_slow_states(lanes: Lanes, observers: Ints, done: int) -> bool:
    """_Log the slow states just left, unless the round is due. Returns whether a log is full."""
    columns, full = 1 + len(lanes.counts), False
    for each in range(len(observers)):
        slow = lanes.stops[SLOW] & (1 << observers[each, END]) - (1 << observers[each, FIRST])
        while slow and observers[each, DUE] != done:
            lane, slow = first_lane(slow), slow & slow - 1
            address = observers[each, LOG] + 8 * columns * observers[each, USED]
            row = array_at(address, (columns,), np.float64)
            row[0] = lanes.reals[HOLDING, lane]
            for variable in range(columns - 1):
                row[1 + variable] = lanes.before[variable, lane]
            observers[each, USED] += 1
            full |= observers[each, USED] >= observers[each, ROOM]
    return full


@inline
def _take_snapshots(lanes: Lanes, lane: int, pool: Pool) -> int:
    generator, copied = generator_of(lanes, lane), 0
    countdown = lanes.reals[DEADLINE, lane] - lanes.reals[CLOCK, lane]
    while countdown < 0:
        row, countdown, generator = snapshot_row(pool, countdown, generator)
        for variable in range(len(lanes.counts)):
            pool.rows[row, variable] = np.int64(lanes.before[variable, lane])
        copied += len(lanes.counts)
    lanes.reals[DEADLINE, lane], lanes.reals[CLOCK, lane] = countdown, 0.0
    set_generator(lanes, lane, generator)
    return copied


@inline
def _restart_from_list(lanes: Lanes, lane: int, pool: Pool) -> None:
    row, generator = restart_row(pool, generator_of(lanes, lane))
    set_generator(lanes, lane, generator)
    for variable in range(len(lanes.counts)):
        lanes.counts[variable, lane] = pool.rows[row, variable]


@inline
def _restart_from_history(lanes: Lanes, lane: int, memories: Ints) -> None:
    shape = memories[np.uint64(lane), ROWS], PAYLOAD + len(lanes.counts)
    table = array_at(memories[np.uint64(lane), ADDRESS], shape, np.float64)
    row, generator = draw_row(table, generator_of(lanes, lane))
    set_generator(lanes, lane, generator)
    for variable in range(len(lanes.counts)):
        lanes.counts[variable, np.uint64(lane)] = table[row, np.uint64(PAYLOAD + variable)]


@bare_kernel
def _walk(
    code: Code,
    lanes: Lanes,
    memories: Ints,
    observers: Ints,
    rounds: int,
    listed: bool | None,
) -> int:
    """Make up to `rounds` events in each lane that has a memory, and return how many.

    `listed` is None unless the memories are lists, so that the other kind compiles without them.
    """
    active, due = (1 << len(memories)) - 1, rounds
    for each in range(len(observers)):
        made = observers[each, ROUND]
        observers[each, DUE] = _next_observation(made, observers[each, SHIFT]) - made
        due = min(due, observers[each, DUE])
    clear_stops(lanes)
    done = copied = 0
    full, lanes.stops[MOVED] = False, 1
    while done < rounds and copied < _MOST_COPIED and not full:
        observed = due == done
        if observed:
            _note_states(lanes, observers, done)
        steps = step_lanes(code, lanes, active, 1 if observed else min(due, rounds) - done)
        if lanes.stops[SLOW]:
            full = _note_slow_states(lanes, observers, done + steps - 1)
        if observed:
            due, filled = _note_weights(lanes, observers, done)
            full |= filled
        done += steps
        if not lanes.stops[ANY]:
            continue
        if lanes.stops[WRONG]:
            break
        if listed is not None:
            timed_out = lanes.stops[TIMED_OUT]
            while timed_out:
                lane, timed_out = first_lane(timed_out), timed_out & timed_out - 1
                copied += _take_snapshots(lanes, lane, _list_of(memories, lane, len(lanes.counts)))
        absorbed = lanes.stops[ABSORBED]
        while absorbed:
            lane, absorbed = first_lane(absorbed), absorbed & absorbed - 1
            if listed is not None:
                _restart_from_list(lanes, lane, _list_of(memories, lane, len(lanes.counts)))
            else:
                _restart_from_history(lanes, lane, memories)
            lanes.sums.absorptions[0, np.uint64(lane)] += 1
            lanes.stops[MOVED] = 1
        clear_stops(lanes)
    return done


# The replica.

SOLO_EVENTS = 2**26
"""The events that the first walker makes alone. From then on the walkers double with the events."""

_VISITS_FOR_THE_START = 32
_MEMORY_COLUMNS = 4
_REALS = 4
"""A walker's record is a column of `Lanes.table`, in which the reals follow the generator."""


class DirectWalker:
    """A `Walker` and its clones. Event e belongs to walker e mod their number."""

    version = VERSION

    def __init__(
        self, model: Model, kernel: Kernel, options: WalkOptions, memory: History | Pool
    ) -> None:
        self.kernel, self._memory, self._start = kernel, memory, own_start(model, options)
        self.has_list = isinstance(memory, Pool)
        self._histograms, variables = Histograms(model), len(model.variables)
        # The first log feeds the histograms, and the second a history.
        self._logs = [_Log(variables) for _ in range(1 + isinstance(memory, History))]
        self._sums = slice(_REALS + SUMS, _REALS + len(kernel.lanes.reals))
        self._records = np.zeros((self._sums.stop + variables, 1))
        self.events = self.absorptions = self._rounds = self._turn = self._block_events = 0
        self._choose_strides(0.0, 0)

    @classmethod
    def begin(cls, model: Model, kernel: Kernel, options: WalkOptions, origin: Origin) -> Self:
        """A walker that remembers what the origin does, or else only where it stands."""
        here = own_start(model, options) if origin.configuration is None else origin.configuration
        rate, remembers = kernel.total_rates(here[None])[0], origin.weights.sum() > 0
        states = np.asarray(origin.memory) if remembers else here[None]
        memory: History | Pool
        if options.list_size is None:
            weights = origin.weights if remembers else np.array([1 / rate])
            memory = History.begin(states, weights, spawned(origin.generator))
        else:
            chosen = inherited(options, origin.weights, 1, 1, 1)[0] if remembers else [0]
            memory = new_pool(options, states[chosen].astype(np.uint64), rate, 1)
        walker = cls(model, kernel, options, memory)
        walker._records[:_REALS, 0] = origin.generator.view(np.float64)
        walker._records[walker._sums.stop :, 0] = here
        if isinstance(memory, Pool):
            walker._records[_REALS + DEADLINE] = memory.pace[COUNTDOWN]
        walker.absorptions = int(remembers)
        return walker

    @classmethod
    def restore(cls, model: Model, kernel: Kernel, options: WalkOptions, state: Stored) -> Self:
        own = state.under("direct")
        memory: History | Pool
        if options.list_size is None:
            memory = History.restore(own.under("history"), partial(living_states, model))
        else:
            rows = living_states(model, state, "pool/rows", np.uint64).astype(np.uint64)
            memory = restore_pool(options, state, rows)
        walker = cls(model, kernel, options, memory)
        counts = living_states(model, own, "walkers")
        count, records = len(counts), np.zeros((len(walker._records), len(counts)))
        own.require(count <= walker._most_walkers, "walkers")
        records[:_REALS] = own.words("generators", 4 * count).reshape(count, 4).T.view(np.float64)
        records[_REALS : _REALS + SUMS] = own.floats("clocks", count, SUMS).T
        records[walker._sums] = own.floats("sums", count, len(records[walker._sums]), signed=True).T
        records[walker._sums.stop :] = counts.T
        walker._records, walker._histograms = records, Histograms.restore(model, own.under("bins"))
        for number, log in enumerate(walker._logs):
            log.restore(own.under(f"log{number}"))
        counters = own.ints("counters", 5, most=2**61).tolist()
        walker.events, walker.absorptions, walker._rounds, walker._turn = counters[:4]
        walker._block_events = counters[4]
        own.require(walker._turn < count, "counters")
        own.require([log.used < log.room + walker._turn for log in walker._logs], "counters")
        return walker

    def state(self) -> Arrays:
        records, counters = self._records, [self.events, self.absorptions, self._rounds, self._turn]
        own = {
            "generators": records[:_REALS].T.flatten().view(np.uint64),
            "clocks": records[_REALS : _REALS + SUMS].T.copy(),
            "sums": records[self._sums].T.copy(),
            "walkers": records[self._sums.stop :].T.astype(np.int64, order="C"),
            "counters": np.array([*counters, self._block_events]),
            **under("bins", self._histograms.state()),
        }
        for number, log in enumerate(self._logs):
            own |= under(f"log{number}", log.state())
        if isinstance(self._memory, History):
            return under("direct", own | under("history", self._memory.state()))
        return under("direct", own) | pool_state(self._memory)

    @property
    def clones(self) -> int:
        return self._records.shape[1]

    @property
    def history(self) -> History | None:
        return self._memory if isinstance(self._memory, History) else None

    @property
    def is_between_blocks(self) -> bool:
        return not self._block_events

    @property
    def _most_walkers(self) -> int:
        """A list changes at any moment, so walkers that shared one would depend on each other."""
        return self.kernel.lanes.counts.shape[1] if isinstance(self._memory, History) else 1

    def walk(self, events: int) -> int:
        return _walk_side_by_side([self.request(events)])[0]

    def sums(self) -> Sums:
        return OpenSums.of(self._records[self._sums].cumsum(axis=1)[:, -1]).copied()

    def origin(self) -> Origin:
        """Where the first walker stands, and what its history holds."""
        assert isinstance(self._memory, History)
        first = self._records[:, 0].copy()
        here = first[self._sums.stop :].astype(np.int64)
        return Origin(first[:_REALS].view(np.uint64), here, *self.remembered())

    def end_block(self, keep: float) -> None:
        sums, walkers = self.sums(), self.clones
        absorptions = int(sums.absorptions)
        if isinstance(self._memory, History):
            seen = self._logs[1].taken()
            self._memory.add(seen)
            if absorptions and not self.absorptions and len(seen):
                # One unlucky first life must not decide what is remembered. The start gets the
                # weight of so many visits to the slowest state, which buys it a few more lives.
                slowest = self.kernel.total_rates(seen[:, 1:].astype(np.int64)).min()
                self._remember_start(_VISITS_FOR_THE_START / slowest)
            self._memory.fade(keep, self.absorptions + absorptions)
        self.absorptions += absorptions
        self._choose_strides(float(sums.time), absorptions)
        self._records[self._sums] = self._block_events = 0
        if self.events >= SOLO_EVENTS * walkers and 2 * walkers <= self._most_walkers:
            clones = self._records.copy()
            for clone in clones.T:
                clone[:_REALS] = spawned(clone[:_REALS].view(np.uint64)).view(np.float64)
            self._records = np.hstack([self._records, clones])

    def histograms(self) -> dict[str, Bins]:
        return self._histograms.bins(self._logs[0].rows, self.events)

    def clear_histograms(self) -> None:
        self._histograms.clear()
        self._logs[0].taken()

    def remembered(self) -> tuple[Ints, Floats]:
        if isinstance(self._memory, History):
            return self._memory.remembered()
        rows = self._memory.rows[: self._memory.filled[0]]
        return rows.view(np.int64), np.ones(len(rows))

    def memory_limit(self) -> int:
        return self._memory.limit if isinstance(self._memory, History) else len(self._memory.rows)

    def return_to_start(self, share: float) -> None:
        assert isinstance(self._memory, History)
        self._records[self._sums.stop :, 0] = self._start
        self._remember_start(share * self._memory.total())
        self._memory.fade(1.0, self.absorptions)

    def _remember_start(self, weight: float) -> None:
        assert isinstance(self._memory, History)
        self._memory.add(np.array([[weight, *self._start]]))

    def _choose_strides(self, time: float, absorptions: int) -> None:
        events, logs = self._block_events, self._logs
        self._records[_REALS + LOW] = _slow_rate(events, time, len(self._start))
        logs[0].shift = _histograms_shift(events, len(self._histograms))
        for log in logs[1:]:
            log.shift = _memory_shift(events, absorptions, len(self._start))

    def request(self, events: int) -> "_Request":
        """The most that one call of the kernel can do without passing `events`."""
        walkers = self.clones
        if self._turn or events < walkers:
            return _Request(self, min(events, walkers - self._turn), 1)
        return _Request(self, walkers, events // walkers)

    def enter(self, table: Floats, count: int, memories: list[int], observers: list[int]) -> None:
        """Put so many walkers into the next free lanes, and add to the kernel's two tables."""
        memory, first = self._memory, len(memories) // _MEMORY_COLUMNS
        records = self._records[:, self._turn : self._turn + count]
        table[: len(records), first : first + count] = records
        if isinstance(memory, History):
            memories += memory.place * count
        else:
            others = memory.filled.ctypes.data, memory.pace.ctypes.data
            memories += [memory.rows.ctypes.data, len(memory.rows), *others]
        for log in self._logs:
            observers += first, first + count, self._rounds, log.shift
            observers += log.address, log.used, log.room, 0

    def leave(self, lanes: Floats, rounds: int, used: Iterator[int]) -> int:
        """Take back the walkers after so many rounds, and return the events made."""
        records = lanes[: len(self._records)]
        made = records.shape[1] * rounds
        self._records[:, self._turn : self._turn + records.shape[1]] = records
        whole, self._turn = divmod(self._turn + made, self._records.shape[1])
        self._rounds += whole
        self.events += made
        self._block_events += made
        for log in self._logs:
            log.used = next(used)
            if log.used < log.room or self._turn:
                continue
            if log is self._logs[0]:
                self._histograms.add(log.taken(), self.events)
            elif isinstance(self._memory, History):
                self._memory.add(log.taken())
        return made


class _Request(NamedTuple):
    """What a replica asks of one call: lanes for so many walkers, and the most rounds to make."""

    replica: DirectWalker
    walkers: int
    rounds: int


def walk_together(walkers: Sequence[Walker], events: Sequence[int]) -> list[int]:
    """Make up to so many events in each of a point's replicas, filling the lanes with them."""
    made: dict[int, int] = {}
    batches: list[dict[int, _Request]] = []
    free = 0
    for index, (walker, most) in enumerate(zip(walkers, events, strict=True)):
        if not isinstance(walker, DirectWalker):  # another engine has taken it over
            made[index] = walker.walk(most)
            continue
        request = walker.request(most)
        if request.walkers > free:
            batches.append({})
            free = walker.kernel.lanes.counts.shape[1]
        batches[-1][index], free = request, free - request.walkers
    for batch in batches:
        made.update(zip(batch, _walk_side_by_side(list(batch.values())), strict=True))
    return [made[index] for index in range(len(walkers))]


def _walk_side_by_side(requests: Sequence[_Request]) -> list[int]:
    """One call of the kernel, for walkers that fit its lanes. Returns each replica's events."""
    replicas, counts, mosts = zip(*requests, strict=True)
    kernel, ends = replicas[0].kernel, list(accumulate(counts, initial=0))
    lanes, table, busy = kernel.lanes, kernel.lanes.table, ends[-1]
    memories: list[int] = []
    observers: list[int] = []
    for replica, count in zip(replicas, counts, strict=True):
        replica.enter(table, count, memories, observers)
    table[:, busy:] = table[:, :1]  # idle lanes must not hold what is slow to compute with

    tables = np.reshape(memories, (busy, -1)), np.reshape(observers, (-1, DUE + 1))
    rounds = min(kernel.steps_per_call, *mosts)
    rounds = _walk(kernel.code, lanes, *tables, rounds, replicas[0].has_list or None)
    if wrong := int(lanes.stops[WRONG]):
        kernel.explain(lanes.before[:, (wrong & -wrong).bit_length() - 1])
    if not np.isfinite(lanes.reals[SUMS:, :busy]).all():
        raise InputError("an observable or a holding time is too large for a double")
    kernel.check_growth(lanes.counts[:, :busy].T)
    used = iter(tables[1][:, USED].tolist())
    spans = zip(replicas, pairwise(ends), strict=True)
    return [replica.leave(table[:, first:end], rounds, used) for replica, (first, end) in spans]
