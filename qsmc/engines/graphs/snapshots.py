"""Configurations as the rows of a reinsertion pool, at a cost that follows the population.

A row, read as 32-bit words, holds the number of occupied sites, which are those that are not in the
background, and then the `entry` of each. Where those do not fit, it holds all sites packed. Rows
are only as wide as the snapshots need, so a large graph with few occupied sites gets a long memory.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Ints
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.graphs.census import entry, site_and_state
from qsmc.engines.graphs.packing import WORD, Packed, flip, new_packed
from qsmc.engines.graphs.system import System
from qsmc.engines.interface import Origin, WalkOptions
from qsmc.engines.pool import Pool, capacity, inherited, new_pool, pool_state, restore_pool
from qsmc.intrinsics import lowest_bit
from qsmc.models.graphs.configuration import ONE
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites
from qsmc.tallies.schema import Stored

EVENTS_PER_SITE = 2.0
"""The fewest events between snapshots, for each site that a snapshot copies."""

_NARROWEST, _WIDE = 32, 8192


class Rows(NamedTuple):
    """The pool's rows as a kernel sees them."""

    words: Sites
    found: Sites
    """Room for an entry to each site."""
    present: Packed
    """The configuration, if the machine keeps it in this form, and otherwise an empty one."""
    is_kept: bool


def row_width(model: GraphModel, occupied: int) -> int:
    """The 64-bit words of a row that holds so many occupied sites."""
    width = _NARROWEST
    while 2 * width <= occupied:
        width *= 4
    return min(width, 1 + -(-model.size * model.bits_per_site // 64))


def rows_of(model: GraphModel, system: System, words: NDArray[np.uint64]) -> Rows:
    kept = getattr(system.machine, "packed", None)
    return Rows(words.view(np.uint32), system.found, kept or new_packed(model), kept is not None)


@inline
def fits(rows: Rows, occupied: int) -> bool:
    return occupied < rows.words.shape[1] or rows.words.shape[1] > len(rows.present.words)


@bare_kernel
def write_row(rows: Rows, row: uint64, entries: Sites) -> None:
    words = rows.words[row]
    words[0] = len(entries)
    if len(entries) < len(words):
        for at in range(len(entries)):
            words[1 + at] = entries[at]
        return
    for word in range(1, len(words)):
        words[word] = 0
    for at in range(len(entries)):
        flip(Packed(words[1:], rows.present.bits), *site_and_state(entries[at]))


@inline
def read_row(rows: Rows, row: uint64) -> int:
    """Find the entries that lead to a row, and return their number.

    They start from an empty graph, unless the row is packed and so is the `present` configuration.
    Then they are the sites that differ, so what an absorbing state leaves behind costs little.
    """
    words, present, found, count = rows.words[row], rows.present, rows.found, 0
    if words[0] < len(words):
        for at in range(words[0]):
            found[at] = words[1 + at]
        return np.int64(words[0])  # type: ignore[return-value]
    mask = (ONE << present.bits) - ONE
    for at in range(len(present.words)):
        differing = uint64(words[1 + at] ^ present.words[at])
        while differing:
            shift = lowest_bit(differing) & ~(present.bits - ONE)
            site = (uint64(at) * WORD + shift) >> lowest_bit(present.bits)
            found[count] = entry(site, uint64(words[1 + at]) >> shift & mask)
            count, differing = count + 1, differing & ~(mask << shift)
    return count


@inline
def is_read_as_difference(rows: Rows, row: uint64) -> bool:
    return rows.is_kept and rows.words[row, 0] >= rows.words.shape[1]


def new_snapshots(model: GraphModel, options: WalkOptions, system: System, origin: Origin) -> Pool:
    """A pool that holds the origin's memory, or else the present configuration."""
    capacity(options, row_width(model, model.size))  # refuse a list that cannot be held now
    memory: list[Ints] | list[Sites] = list(origin.memory) or [system.occupied()]
    width = row_width(model, max(map(len, memory)))
    cost = EVENTS_PER_SITE * max(system.occupied_count, 1)
    rate = system.event_rate
    if len(origin.memory):
        chosen, rate = inherited(options, origin.weights, 2 * width, rate, cost)
        memory = [origin.memory[index] for index in chosen]
    words = np.zeros((len(memory), width), dtype=np.uint64)
    rows = rows_of(model, system, words)
    for row, entries in enumerate(memory):
        write_row(rows, uint64(row), np.asarray(entries, dtype=np.uint32))
    return _trimmed(new_pool(options, words, rate, cost), options)


def _room(options: WalkOptions, width: int) -> int:
    """Populations that need the very widest rows are seldom absorbed, so half the rows will do."""
    halve = width > _WIDE and options.list_size is None
    return capacity(options, 2 * width if halve else width)


def _trimmed(pool: Pool, options: WalkOptions) -> Pool:
    return pool._replace(rows=pool.rows[: _room(options, pool.rows.shape[1])])


def most_occupied(pool: Pool) -> int:
    return int(pool.rows.view(np.uint32)[: pool.filled[0], 0].max())


def with_width(pool: Pool, options: WalkOptions, width: int) -> Pool:
    """The pool with rows of another width. If fewer of them fit, it keeps an even sample."""
    filled = int(pool.filled[0])
    kept = min(filled, _room(options, width))
    shared = min(width, pool.rows.shape[1])
    rows = np.zeros((_room(options, width), width), dtype=np.uint64)
    rows[:kept, :shared] = pool.rows[np.arange(kept) * filled // kept, :shared]
    return Pool(rows, np.array([kept]), pool.pace)


def snapshots_state(pool: Pool) -> Arrays:
    """The pool without its unused words, in arrays whose shape does not depend on the width."""
    state = pool_state(pool)
    rows = state.pop("pool/rows").view(np.uint32)
    populations = rows[:, 0].copy()
    return state | {
        "pool/words": rows[_in_use(populations, rows.shape[1])],
        "pool/populations": populations,
        "pool/width": np.array([pool.rows.shape[1]]),
    }


def restore_snapshots(model: GraphModel, options: WalkOptions, state: Stored) -> Pool:
    width = state.integer("pool/width", 1)
    state.require(width == row_width(model, 2 * width - 1), "pool/width")
    populations = state.array("pool/populations", np.uint32, (None,), 0, model.size)
    state.require(len(populations) <= _room(options, width), "pool/populations")
    rows = np.zeros((len(populations), 2 * width), dtype=np.uint32)
    used = _in_use(populations, rows.shape[1])
    rows[used] = state.array("pool/words", np.uint32, (int(used.sum()),), 0, 2**32 - 1)
    last_row, bits = np.full(model.size, -1, dtype=np.int32), uint64(model.bits_per_site)
    is_wide = width == row_width(model, 2 * model.size) or populations.max(initial=0) < 2 * width
    sound = is_wide and _are_sound(rows, bits, uint64(len(model.states)), last_row)
    state.require(sound and (rows[:, 0] == populations).all(), "pool/words")
    return _trimmed(restore_pool(options, state, rows.view(np.uint64)), options)


@bare_kernel
def _are_sound(rows: Sites, bits: uint64, states: uint64, last_row: NDArray[np.int32]) -> bool:
    """Whether each row holds as many different sites of the graph as it says, in real states."""
    mask = (ONE << bits) - ONE
    for row in range(len(rows)):
        occupied, found = np.int64(rows[row, 0]), 0
        is_listed = occupied < rows.shape[1]
        for column in range(1, occupied + 1 if is_listed else rows.shape[1]):
            word = uint64(rows[row, column])
            left = ONE if is_listed else word
            while left:
                shift = lowest_bit(left) & ~(bits - ONE)
                site, state = site_and_state(word)
                if not is_listed:
                    site = (uint64(column - 1) * WORD + shift) >> lowest_bit(bits)
                    state = word >> shift & mask
                if site >= uint64(len(last_row)) or last_row[site] == row or not 0 < state < states:
                    return False
                last_row[site], found, left = row, found + 1, left & ~(mask << shift)
        if found != occupied:
            return False
    return True


def _in_use(populations: Sites, columns: int) -> NDArray[np.bool_]:
    return np.arange(columns, dtype=np.uint32) <= populations[:, None]
