"""The layout of the jump table, and the kernels that fill it as states are first reached.

A state owns K cells, K a power of two, which together hold up to K + 1 outcomes: an alias table.
A cell is four 32-bit words: a threshold, a count of visits, and two targets. The low bits of a
16-bit draw pick the cell, and comparing the draw with the threshold picks the target. A draw that
equals the threshold is settled by a further 53-bit draw, so no probability is rounded.

A target is the position of the next state's first cell, or `ABSORBED`, or a note of its own
position if no walker has gone that way yet.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel, inline
from qsmc.models.fields import MAX_COUNT
from qsmc.models.program import ABSORBING, FIRST_RATE, POPULATION, Program, evaluate
from qsmc.row_index import EMPTY, Slots, locate

Cells = NDArray[np.int32]

CELL = 4
VISITS, TARGETS = 1, 2
ABSORBED = -1
COUNT, FAULT = range(2)


class Rules(NamedTuple):
    """The model, and scratch space for working out one state."""

    program: Program
    jumps: Ints
    stack: Floats
    shares: Floats
    absorbs: Ints
    neighbour: Ints


class Rows(NamedTuple):
    """The states met so far, in that order."""

    status: Ints
    """How many rows are in use, and the first row in which the model is wrong, or -1."""
    states: Ints
    slots: Slots
    cells: Cells
    ties: Floats
    """For each cell, the chance that a tie goes to the second target."""
    reactions: Cells
    """For each target, the reaction that leads to it."""
    holding: Floats
    """The mean time spent on a visit."""
    values: Floats
    """`[row, column]`: the rate into the absorbing set, then the model's averaged functions."""


@inline
def noted(position: int) -> int:
    """Turn a position into the negative note that stands for it, or a note into its position."""
    return -2 - position


@inline
def pick(cells: Cells, cell: np.uint64, draw: np.uint64) -> int:
    """The target that `draw` picks in `cell`. A negative one goes to `settle`, unless absorbed."""
    threshold = np.uint64(np.uint32(cells[cell]))
    if draw == threshold:
        return noted(np.int64(cell))
    return int(np.int64(cells[cell + np.uint64(TARGETS) + np.uint64(draw < threshold)]))


@inline
def cell_of(here: int, draw: np.uint64, mask: np.uint64) -> np.uint64:
    """The cell that `draw` picks for the state at `here`, where `mask` is K - 1."""
    return np.uint64(here) + (draw & mask) * np.uint64(CELL)


@inline
def _aim(rules: Rules, state: Ints, reaction: int) -> bool:
    """Put the state after `reaction` in `rules.neighbour`; false if a count is negative."""
    valid = True
    for variable in range(len(state)):
        rules.neighbour[variable] = state[variable] + rules.jumps[reaction, variable]
        valid &= rules.neighbour[variable] >= 0
    return valid


@inline
def _find_rates(rules: Rules, state: Ints, values: Floats) -> float:
    """Set each outcome's rate and the rate of absorption. Returns the total, or NaN if unsound."""
    total = values[0] = 0.0
    sound, moves = True, False
    for outcome in range(len(rules.shares)):
        rate = 0.0
        if outcome < len(rules.jumps):
            rate = evaluate(rules.program, FIRST_RATE + outcome, state, rules.stack)
        rules.shares[outcome], rules.absorbs[outcome] = rate, 0
        total += rate
        if rate != 0:
            sound &= _aim(rules, state, outcome) and rate > 0
            for variable in range(len(state)):
                moves |= rules.jumps[outcome, variable] != 0
                sound &= state[variable] <= MAX_COUNT
            if evaluate(rules.program, np.int64(ABSORBING), rules.neighbour, rules.stack) != 0:
                rules.absorbs[outcome] = 1
                values[0] += rate
    return total if sound and moves else np.nan


@inline
def _find_terms(rules: Rules, state: Ints, values: Floats) -> bool:
    """Set the averaged functions, and say whether they are sound."""
    population = evaluate(rules.program, np.int64(POPULATION), state, rules.stack)
    values[1], values[2] = population, population * population
    sound = 0 <= population < 2.0**62 and population == np.int64(population)
    for column in range(3, len(values)):
        index = FIRST_RATE + len(rules.jumps) + column - 3
        values[column] = evaluate(rules.program, index, state, rules.stack)
        sound &= abs(values[column]) < np.inf
    return sound


@inline
def _fill_cells(rules: Rules, rows: Rows, row: int) -> None:
    """Deal `rules.shares`, which sum to K, into the K cells.

    With one more outcome than cells, the smallest always fits in a cell and the largest always
    fills the rest of it, so each cell finishes one outcome.
    """
    shares = rules.shares
    width = len(shares) - 1
    levels = 65536 // width
    for offset in range(width):
        small = large = -1
        for outcome in range(width + 1):
            if shares[outcome] >= 0 and (small < 0 or shares[outcome] < shares[small]):
                small = outcome
        share, shares[small] = shares[small], -1.0
        for outcome in range(width + 1):
            if large < 0 or shares[outcome] > shares[large]:
                large = outcome
        shares[large] = max(0.0, shares[large] - (1 - share))
        index = row * width + offset
        level = min(int(share * levels), levels - 1)
        rows.cells[index * CELL] = level * width + offset
        rows.ties[index] = share * levels - level
        for side, outcome in ((0, large), (1, small)):
            position = index * CELL + TARGETS + side
            rows.reactions[2 * index + side] = outcome
            rows.cells[position] = ABSORBED if rules.absorbs[outcome] else noted(position)


@bare_kernel
def enter(rules: Rules, rows: Rows, state: Ints) -> int:
    """The row of a living `state`, worked out now if it is new. The table must have room."""
    slot = locate(rows.slots, rows.states, state)
    if rows.slots[slot] != EMPTY:
        return int(np.int64(rows.slots[slot]))
    row = rows.status[COUNT]
    rows.status[COUNT] += 1
    rows.slots[slot] = row
    here = rows.states[row]
    for variable in range(len(state)):
        here[variable] = state[variable]

    total = _find_rates(rules, here, rows.values[row])
    if 1e-300 < total < np.inf and _find_terms(rules, here, rows.values[row]):
        for outcome in range(len(rules.shares)):
            rules.shares[outcome] = rules.shares[outcome] / total * (len(rules.shares) - 1)
        _fill_cells(rules, rows, row)
        rows.holding[row] = 1 / total
    elif rows.status[FAULT] < 0:
        rows.status[FAULT] = row
    return row


@bare_kernel
def settle(rules: Rules, rows: Rows, note: int, fraction: float) -> int:
    """The target behind a note, which is then known for good. A uniform `fraction` breaks a tie.

    It leaves the state that was jumped to in `rules.neighbour`.
    """
    position = noted(note)
    index = position // CELL
    if position % CELL < TARGETS:
        position += TARGETS + (fraction < rows.ties[index])
    width = len(rules.shares) - 1
    reaction = rows.reactions[2 * index + position % CELL - TARGETS]
    _aim(rules, rows.states[index // width], reaction)
    if rows.cells[position] < ABSORBED:
        rows.cells[position] = enter(rules, rows, rules.neighbour) * width * CELL
    return int(np.int64(rows.cells[position]))


@inline
def is_tie(note: int) -> bool:
    """Only a tie may use up a draw: which targets are known differs after a restart."""
    return noted(note) % CELL < TARGETS
