"""The table of states behind a region, and the kernels that fill it."""

from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel, inline
from qsmc.models.fields import MAX_COUNT
from qsmc.models.program import ABSORBING, FIRST_RATE, STACK_SIZE, Program, evaluate
from qsmc.models.reactions import ReactionModel
from qsmc.row_index import EMPTY, Slots, indexed, locate, padded, room_for

ALIVE, ABSORBED, WRONG, FRONTIER = range(4)
"""The kinds of state. One on the frontier is alive, but the region does not hold it."""


class Rules(NamedTuple):
    """A model as the kernels see it, with their scratch space."""

    program: Program
    jumps: Ints
    stack: Floats
    noise: Floats


class Table(NamedTuple):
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


def rules_of(model: ReactionModel) -> Rules:
    """What the kernels need of a model."""
    variables = len(model.variables)
    noise = np.zeros((variables, variables + 2))
    return Rules(model.program, model.jumps, np.zeros(STACK_SIZE), noise)


def empty(rules: Rules) -> Table:
    """A table with no room yet."""
    reactions, variables = rules.jumps.shape
    return Table(
        np.zeros((0, variables), np.int64),
        np.zeros(0, np.int8),
        np.zeros((0, reactions)),
        np.zeros((0, reactions), np.int32),
        np.zeros(0),
        np.zeros(0),
        np.zeros(0, np.int32),
        np.zeros(0, np.int32),
    )


def enlarged(table: Table, count: int, needed: int) -> Table:
    """The first `count` rows, in a table with room for `needed`."""
    states, *others = (padded(column, room_for(needed)) for column in table[:-1])
    return Table(states, *others, indexed(states, count))  # type: ignore[call-arg]


@bare_kernel
def inspect(rules: Rules, state: Ints, rates: Floats) -> int:
    """Whether a state is alive, absorbed or wrong. If alive, `rates` get those that move it."""
    program, jumps, stack, _ = rules
    if evaluate(program, ABSORBING, state, stack) != 0:
        return ABSORBED
    total = 0.0
    for reaction in range(len(jumps)):
        rate = evaluate(program, FIRST_RATE + reaction, state, stack)
        if not 0 <= rate < np.inf:
            return WRONG
        moves = False
        for variable in range(len(state)):
            moves |= jumps[reaction, variable] != 0
            overdrawn = rate > 0 and state[variable] + jumps[reaction, variable] < 0
            if overdrawn or state[variable] > MAX_COUNT:
                return WRONG
        rates[reaction] = rate if moves else 0.0
        total += rates[reaction]
    return ALIVE if 0 < total < np.inf else WRONG


@inline
def escape_rate(rules: Rules, rates: Floats) -> float:
    """Half of drift . noise^-1 . drift, by elimination that skips the conserved directions."""
    jumps, noise = rules.jumps, rules.noise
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
def _find(rules: Rules, table: Table, count: int) -> int:
    """The row of the state that is drafted in row `count`, which it keeps if it is new."""
    slot = locate(table.slots, table.states, table.states[count])
    if table.slots[slot] == EMPTY:
        table.slots[slot] = count
        table.kinds[count] = inspect(rules, table.states[count], table.rates[count])
        if table.kinds[count] == ALIVE:
            table.kinds[count], table.escape[count] = (
                FRONTIER,
                escape_rate(rules, table.rates[count]),
            )
    return table.slots[slot]


@bare_kernel
def enter(rules: Rules, table: Table, count: int, states: Ints, rows: Ints) -> int:
    """Set `rows` to those of `states`, and return the new number of rows."""
    for index in range(len(states)):
        for variable in range(states.shape[1]):
            table.states[count, variable] = states[index, variable]
        rows[index] = _find(rules, table, count)
        count += rows[index] == count
    return count


@bare_kernel
def flood(
    rules: Rules, table: Table, seeds: Ints, depths: Floats, max_escape: float, progress: Ints
) -> float:
    """Take in states, the deepest first. Return the depth left, or inf if the table is full.

    The queue fills in order of falling depth, as the seeds come, so merging the two is a heap.
    """
    jumps = rules.jumps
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
                target = table.targets[row, reaction] = _find(rules, table, count)
                count += target == count
                is_open = table.kinds[target] == FRONTIER and table.escape[target] <= max_escape
                if is_open and table.depths[target] == 0 and depth > 1:
                    table.depths[target], table.queue[tail] = depth - 1, target
                    tail += 1
    progress[0], progress[1], progress[2], progress[3], progress[4] = count, head, tail, seed, most
    return left
