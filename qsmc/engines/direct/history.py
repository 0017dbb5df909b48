"""A walker's fading memory: the time spent in each state, as far as there is room.

When the states are too many, light ones are dropped at random and the rest made heavier, so that
each state keeps its weight on average (threshold sampling). Heavy states are always kept.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.configurations import living_states
from qsmc.engines.random import PAYLOAD, WEIGHT, load, store, uniform
from qsmc.models.base import Model
from qsmc.row_index import EMPTY, Slots, locate, padded, room_for
from qsmc.tallies.schema import Stored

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
    def restore(cls, model: Model, state: Stored) -> Self:
        def weighted(name: str) -> tuple[Ints, Floats]:
            states = living_states(model, state, f"{name}/states")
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
