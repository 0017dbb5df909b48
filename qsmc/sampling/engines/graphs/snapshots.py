"""Configurations as the rows of a reinsertion pool, at a cost that follows the population.

A row, read as 32-bit words, holds the population and then the occupied sites; where they do not
fit, one bit for each site of the graph. Rows are only as wide as the snapshots need, so that a
large graph with few occupied sites gets a long memory.
"""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Arrays
from qsmc.compiling import bare_kernel, inline
from qsmc.models.graphs.structure import Sites
from qsmc.sampling.engines.graphs.attempts import (
    ONE,
    Configuration,
    empty_configuration,
    occupy,
    occupy_only,
)
from qsmc.sampling.engines.graphs.intrinsics import lowest_bit
from qsmc.sampling.engines.graphs.layout import Layout
from qsmc.sampling.engines.interface import Origin, WalkOptions
from qsmc.sampling.engines.pool import Pool, capacity, inherited, new_pool, pool_state, restore_pool
from qsmc.sampling.support.stored import Stored

EVENTS_PER_SITE = 2.0
"""The fewest events between snapshots, for each site that a snapshot copies."""

_NARROWEST, _WIDE = 32, 8192
_BITS = uint64(32)


def row_width(population: int, sites: int) -> int:
    """The 64-bit words of a row that holds this population."""
    width = _NARROWEST
    while 2 * width <= population:
        width *= 4
    return min(width, 1 + -(-sites // 64))


@inline
def fits(rows: Sites, population: uint64, sites: int) -> bool:
    return np.int64(population) < rows.shape[1] or 32 * (rows.shape[1] - 1) >= sites


@inline
def write_row(layout: Layout, now: Configuration, rows: Sites, row: uint64) -> None:
    rows[row, 0] = now.census[0]
    listed = rows[row, 0] < rows.shape[1]
    if not listed:
        for word in range(1, rows.shape[1]):
            rows[row, word] = 0
    column = ONE
    for tier in range(len(now.counts)):
        first = layout.first_slots[tier]
        for slot in range(first, first + now.counts[tier]):
            site = uint64(now.slots[slot])
            if listed:
                rows[row, column] = site
                column += ONE
            else:
                rows[row, ONE + site // _BITS] |= ONE << site % _BITS


@inline
def read_row(layout: Layout, now: Configuration, rows: Sites, row: uint64) -> None:
    """Fill the empty graph from a row."""
    if rows[row, 0] < rows.shape[1]:
        for column in range(1, rows[row, 0] + 1):
            occupy(layout, now, uint64(rows[row, column]))
        return
    for word in range(1, rows.shape[1]):
        bits = uint64(rows[row, word])
        while bits:
            occupy(layout, now, uint64(word - 1) * _BITS + lowest_bit(bits))
            bits &= bits - ONE


def new_snapshots(options: WalkOptions, layout: Layout, now: Configuration, origin: Origin) -> Pool:
    """A pool that holds the origin's memory, or else the present configuration."""
    n, sites = int(now.census[0]), len(now.vacant)
    capacity(options, row_width(sites, sites))  # refuse a list that cannot be held now, not later
    rate, cost = 2.0 * n, EVENTS_PER_SITE * n
    width = row_width(max(map(len, origin.memory), default=n), sites)
    if not len(origin.memory):
        rows = np.zeros((1, width), dtype=np.uint64)
        write_row(layout, now, rows.view(np.uint32), uint64(0))
    else:
        chosen, rate = inherited(options, origin.weights, 2 * width, rate, cost)
        rows, past = np.zeros((len(chosen), width), dtype=np.uint64), empty_configuration(layout)
        for row, index in enumerate(chosen):
            occupy_only(layout, past, origin.memory[index])
            write_row(layout, past, rows.view(np.uint32), uint64(row))
    return _trimmed(new_pool(options, rows, rate, cost), options)


def _room(options: WalkOptions, width: int) -> int:
    """Populations that need the very widest rows are seldom absorbed, so half the rows will do."""
    halve = width > _WIDE and options.list_size is None
    return capacity(options, 2 * width if halve else width)


def _trimmed(pool: Pool, options: WalkOptions) -> Pool:
    return pool._replace(rows=pool.rows[: _room(options, pool.rows.shape[1])])


def largest_population(pool: Pool) -> int:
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


def restore_snapshots(options: WalkOptions, state: Stored, sites: int) -> Pool:
    width = state.integer("pool/width", 1)
    state.require(width == row_width(2 * width - 1, sites), "pool/width")
    populations = state.array("pool/populations", np.uint32, (None,), 1, sites)
    state.require(len(populations) <= _room(options, width), "pool/populations")
    rows = np.zeros((len(populations), 2 * width), dtype=np.uint32)
    used = _in_use(populations, rows.shape[1])
    rows[used] = state.array("pool/words", np.uint32, (int(used.sum()),), 0, 2**32 - 1)
    sound = _are_sound(rows, np.full(sites, -1, dtype=np.int32))
    state.require(sound and (rows[:, 0] == populations).all(), "pool/words")
    return _trimmed(restore_pool(options, state, rows.view(np.uint64)), options)


@bare_kernel
def _are_sound(rows: Sites, last_row: NDArray[np.int32]) -> bool:
    """Whether each row holds as many different sites of the graph as it says."""
    for row in range(len(rows)):
        population, found = np.int64(rows[row, 0]), 0
        listed = population < rows.shape[1]
        for column in range(1, population + 1 if listed else rows.shape[1]):
            bits = ONE if listed else uint64(rows[row, column])
            while bits:
                site = (
                    rows[row, column] if listed else uint64(column - 1) * _BITS + lowest_bit(bits)
                )
                if site >= uint64(len(last_row)) or last_row[site] == row:
                    return False
                last_row[site], found, bits = row, found + 1, bits & (bits - ONE)
        if found != population:
            return False
    return True


def _in_use(populations: Sites, columns: int) -> NDArray[np.bool_]:
    return np.arange(columns, dtype=np.uint32) <= populations[:, None]
