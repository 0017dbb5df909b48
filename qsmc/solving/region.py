"""A growing set of a model's states, with the transitions out of each."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import exact
from exact.arrays import log
from qsmc.arrays import Floats, Ints
from qsmc.compiling import inline, kernel
from qsmc.models.program import STACK_SIZE, Program
from qsmc.models.reactions import ReactionModel
from qsmc.solving.scout import ABSORBED, ALIVE, WRONG, inspect

FRONTIER = 3
"""A living state that the region leads to but does not hold. Those that it holds are ALIVE."""


class Table(NamedTuple):
    """Every state met so far, a row each."""

    states: Ints
    kinds: Any
    rates: Floats
    targets: Any
    depths: Floats
    """How many more steps the region may grow from each state."""
    slots: Any
    """A hash table of the rows, with -1 where it is free."""


class Region:
    """States are added on the frontier, those with the greatest depth first."""

    def __init__(self, model: ReactionModel) -> None:
        self.model = model
        self.count = 0
        self.table = self._empty(1024)
        self._stack = np.zeros(STACK_SIZE)

    @property
    def kinds(self) -> Any:
        """ALIVE, ABSORBED, WRONG or FRONTIER for each row."""
        return self.table.kinds[: self.count]

    @property
    def size(self) -> int:
        """The number of living states that it holds."""
        return int(np.count_nonzero(self.kinds == ALIVE))

    def rows(self, states: Ints) -> Ints:
        """The rows of these states, which join the frontier if they are new."""
        self._reserve(len(states))
        rows = np.empty(len(states), np.int64)
        self.count = _enter(*self._context(), self.count, np.array(states), rows)
        return rows

    def grow(self, rows: Ints, depths: Floats, most: int) -> float:
        """Add up to `most` states within `depths` steps of `rows`; return the depth left over."""
        deepest_first = np.argsort(-depths, kind="stable")
        rows = rows[deepest_first]
        self.table.depths[rows] = depths[deepest_first]
        first_new = self.count
        progress = np.array([self.count, self.count, 0, most])
        left = np.inf
        while left == np.inf:
            self._reserve(len(self.model.jumps))
            left = _flood(*self._context(), rows, progress)
            self.count = int(progress[0])
        for row in first_new + np.flatnonzero(self.kinds[first_new:] == WRONG)[:1000]:
            state = self.table.states[row]
            if not self.model.rates(state)[0, self.model.jumps.any(axis=1)].any():
                self.model.check_state(state)  # however rare, a stuck state outlives all others
        return left

    def chain(self) -> tuple[exact.Chain, Ints]:
        """The chain, whose `loss` is what crosses the frontier, and the row of each state."""
        held = self.kinds <= ABSORBED
        rows = np.flatnonzero(held)
        index = np.cumsum(held, dtype=np.int32) - 1
        rates, targets = self.table.rates[rows], self.table.targets[rows]
        rates[self.kinds[rows] == ABSORBED] = 0
        inside = held[targets]
        loss = np.where(inside, 0, rates).sum(axis=1)
        rates[~inside] = 0
        first = np.arange(len(rows) + 1) * rates.shape[1]
        matrix = sparse.csr_array(
            (rates.ravel(), np.maximum(index[targets].ravel(), 0), first), shape=(len(rows),) * 2
        )
        return replace(exact.from_generator(matrix), loss=loss), rows

    def crossing(self, rows: Ints, log_weights: Floats) -> tuple[Ints, Floats]:
        """The rows just outside, and the log of the greatest flow into each from weighted rows."""
        rates, targets = self.table.rates[rows], self.table.targets[rows]
        source, reaction = np.nonzero((rates > 0) & (self.kinds[targets] > ABSORBED))
        outside, cells = np.unique(targets[source, reaction], return_inverse=True)
        flows = np.full(len(outside), -np.inf)
        np.maximum.at(flows, cells, log_weights[source] + log(rates[source, reaction]))
        return outside.astype(np.int64), flows

    def _context(self) -> tuple[Program, Ints, Floats, Table]:
        return self.model.program, self.model.jumps, self._stack, self.table

    def _empty(self, capacity: int) -> Table:
        reactions, variables = self.model.jumps.shape
        return Table(
            np.zeros((capacity, variables), np.int64),
            np.zeros(capacity, np.int8),
            np.zeros((capacity, reactions)),
            np.zeros((capacity, reactions), np.int32),
            np.zeros(capacity),
            np.full(2 * capacity, -1, np.int32),
        )

    def _reserve(self, more: int) -> None:
        if self.count + more > len(self.table.kinds):
            old, self.table = self.table, self._empty(1 << (self.count + more).bit_length())
            for source, target in zip(old[:-1], self.table[:-1], strict=True):
                target[: self.count] = source[: self.count]
            _rehash(self.table, self.count)


@inline
def _slot(table: Table, row: int) -> int:
    """The slot that holds a state equal to the one in `row`, or the free one where it belongs."""
    states, slots = table.states, table.slots
    mixed = np.uint64(0)
    for variable in range(states.shape[1]):
        mixed = (mixed + np.uint64(states[row, variable])) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    slot = np.int64(mixed >> np.uint64(1)) & (len(slots) - 1)
    while slots[slot] >= 0:
        equal = True
        for variable in range(states.shape[1]):
            equal &= states[slots[slot], variable] == states[row, variable]
        if equal:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@inline
def _find(program: Program, jumps: Ints, stack: Floats, table: Table, count: int) -> int:
    """The row of the state that is drafted in row `count`, which it keeps if it is new."""
    slot = _slot(table, count)
    if table.slots[slot] < 0:
        table.slots[slot] = count
        kind = inspect(program, jumps, table.states[count], stack, table.rates[count])
        table.kinds[count] = FRONTIER if kind == ALIVE else kind
    return table.slots[slot]


@kernel
def _rehash(table: Table, count: int) -> None:
    for row in range(count):
        table.slots[_slot(table, row)] = row


@kernel
def _enter(
    program: Program, jumps: Ints, stack: Floats, table: Table, count: int, states: Ints, rows: Ints
) -> int:
    for index in range(len(states)):
        for variable in range(states.shape[1]):
            table.states[count, variable] = states[index, variable]
        rows[index] = _find(program, jumps, stack, table, count)
        count += rows[index] == count
    return count


@kernel
def _flood(
    program: Program, jumps: Ints, stack: Floats, table: Table, seeds: Ints, progress: Ints
) -> float:
    """Return the depth at which it stopped, or inf if it needs a larger table to go on.

    New rows come in order of falling depth, as do the seeds, so merging the two is a heap.
    """
    count, fresh, seed, most = progress[0], progress[1], progress[2], progress[3]
    depth = np.inf
    while count + len(jumps) <= len(table.kinds):
        seed_depth = table.depths[seeds[seed]] if seed < len(seeds) else 0.0
        fresh_depth = table.depths[fresh] if fresh < count else 0.0
        if most == 0 or max(seed_depth, fresh_depth) <= 0:
            depth = max(seed_depth, fresh_depth, 0.0)
            break
        if seed_depth > fresh_depth:
            row, seed = seeds[seed], seed + 1
        else:
            row, fresh = fresh, fresh + 1
        if table.kinds[row] != FRONTIER:
            continue
        table.kinds[row] = ALIVE
        most -= 1
        for reaction in range(len(jumps)):
            if table.rates[row, reaction] > 0:
                for variable in range(jumps.shape[1]):
                    table.states[count, variable] = (
                        table.states[row, variable] + jumps[reaction, variable]
                    )
                table.depths[count] = table.depths[row] - 1
                table.targets[row, reaction] = _find(program, jumps, stack, table, count)
                count += table.targets[row, reaction] == count
    progress[0], progress[1], progress[2], progress[3] = count, fresh, seed, most
    return depth
