"""The table of states behind a region, and the kernels that fill it."""

from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel, inline
from qsmc.models.program import ABSORBING, STACK_SIZE, Program, evaluate
from qsmc.models.reactions import ReactionModel
from qsmc.models.validity import SOUND, checked_rates
from qsmc.row_index import EMPTY, Slots, indexed, locate, padded, room_for

ALIVE, ABSORBED, WRONG, FRONTIER = range(4)
"""The kinds of state. One on the frontier is alive, but the region does not hold it."""


class Kinetics(NamedTuple):
    """A model as the kernels see it, with their scratch space."""

    program: Program
    jumps: Ints
    stack: Floats
    noise: Floats


class StateTable(NamedTuple):
    """Every state met so far, a row each."""

    states: Ints
    kinds: Any
    rates: Floats
    targets: Any
    escape: Floats
    """The rate at which the chance to stay near each state decays."""
    depths: Floats
    """How many more steps the region may grow from each state."""
    queue: Any
    slots: Slots


def kinetics_of(model: ReactionModel) -> Kinetics:
    """What the kernels need of a model."""
    variables = len(model.variables)
    noise = np.zeros((variables, variables + 2))
    return Kinetics(model.program, model.jumps, np.zeros(STACK_SIZE), noise)


def empty(kinetics: Kinetics) -> StateTable:
    """A table with no room yet."""
    reactions, variables = kinetics.jumps.shape
    return StateTable(
        np.zeros((0, variables), np.int64),
        np.zeros(0, np.int8),
        np.zeros((0, reactions)),
        np.zeros((0, reactions), np.int32),
        np.zeros(0),
        np.zeros(0),
        np.zeros(0, np.int32),
        np.zeros(0, np.int32),
    )


def enlarged(table: StateTable, count: int, needed: int) -> StateTable:
    """The first `count` rows, in a table with room for `needed`."""
    states, *others = (padded(column, room_for(needed)) for column in table[:-1])
    return StateTable(states, *others, indexed(states, count))  # type: ignore[call-arg]


@bare_kernel
def classify(kinetics: Kinetics, state: Ints, rates: Floats) -> int:
    """Whether a state is alive, absorbed or wrong. If alive, `rates` get those that move it."""
    program, jumps, stack, _ = kinetics
    if evaluate(program, ABSORBING, state, stack) != 0:
        return ABSORBED
    return ALIVE if checked_rates(program, jumps, state, stack, rates) == SOUND else WRONG


@inline
def escape_rate(kinetics: Kinetics, rates: Floats) -> float:
    """Half of drift . noise^-1 . drift, by elimination that skips the conserved directions."""
    jumps, noise = kinetics.jumps, kinetics.noise
    size = len(noise)
    for i in range(size):
        for j in range(i, size + 1):  # the drift is one more column
            noise[i, j] = 0
            for reaction in range(len(jumps)):
                if jumps[reaction, i]:
                    along = jumps[reaction, j] if j < size else 1
                    noise[i, j] += rates[reaction] * jumps[reaction, i] * along
        noise[i, size + 1] = 1e-10 * noise[i, i]
    escape = 0.0
    for i in range(size):
        if noise[i, i] > noise[i, size + 1]:
            escape += noise[i, size] ** 2 / noise[i, i] / 2
            for j in range(i + 1, size):
                for k in range(j, size + 1):
                    noise[j, k] -= noise[i, j] / noise[i, i] * noise[i, k]
    return escape


@bare_kernel
def _find(kinetics: Kinetics, table: StateTable, count: int) -> int:
    """The row of the state that is drafted in row `count`, which it keeps if it is new."""
    slot = locate(table.slots, table.states, table.states[count])
    if table.slots[slot] == EMPTY:
        table.slots[slot] = count
        table.kinds[count] = classify(kinetics, table.states[count], table.rates[count])
        if table.kinds[count] == ALIVE:
            table.kinds[count], table.escape[count] = (
                FRONTIER,
                escape_rate(kinetics, table.rates[count]),
            )
    return table.slots[slot]


@bare_kernel
def enter(kinetics: Kinetics, table: StateTable, count: int, states: Ints, rows: Ints) -> int:
    """Set `rows` to those of `states`, and return the new number of rows."""
    for index in range(len(states)):
        for variable in range(states.shape[1]):
            table.states[count, variable] = states[index, variable]
        rows[index] = _find(kinetics, table, count)
        count += rows[index] == count
    return count


@bare_kernel
def grow_breadth_first(
    kinetics: Kinetics,
    table: StateTable,
    seeds: Ints,
    depths: Floats,
    max_escape: float,
    progress: Ints,
) -> float:
    """Take in states, the deepest first. Return the depth left, or inf if the table is full.

    The queue fills in order of falling depth, as the seeds come, so merging the two is a heap.
    """
    jumps = kinetics.jumps
    count, head, tail, seed, most = progress[0], progress[1], progress[2], progress[3], progress[4]
    left = np.inf
    while count + len(jumps) <= len(table.kinds):
        seed_depth = depths[seed] if seed < len(seeds) else 0.0
        depth = max(seed_depth, table.depths[table.queue[head]] if head < tail else 0.0)
        if most == 0 or depth <= 0:
            left = depth
            break
        if seed_depth == depth:
            row, seed = seeds[seed], seed + 1
        else:
            row, head = table.queue[head], head + 1
        if table.kinds[row] != FRONTIER:
            continue
        table.kinds[row] = ALIVE
        most -= 1
        for reaction in range(len(jumps)):
            if table.rates[row, reaction] > 0:
                for i in range(jumps.shape[1]):
                    table.states[count, i] = table.states[row, i] + jumps[reaction, i]
                target = table.targets[row, reaction] = _find(kinetics, table, count)
                count += target == count
                is_open = table.kinds[target] == FRONTIER and table.escape[target] <= max_escape
                if is_open and table.depths[target] == 0 and depth > 1:
                    table.depths[target], table.queue[tail] = depth - 1, target
                    tail += 1
    progress[0], progress[1], progress[2], progress[3], progress[4] = count, head, tail, seed, most
    return left
