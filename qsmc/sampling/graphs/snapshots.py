"""Configurations as the rows of a reinsertion pool, at a cost that follows the population.

A row, read as 32-bit words, holds the population and then the occupied sites; where they do not
fit, one bit for each site of the graph. Rows are only as wide as the snapshots need, so that a
large graph with few occupied sites gets a long memory.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Arrays
from qsmc.compiling import inline
from qsmc.models.graphs.structure import Sites
from qsmc.sampling.graphs.machine import lowest_bit
from qsmc.sampling.graphs.moves import ONE, Configuration, occupy
from qsmc.sampling.graphs.rules import Rules
from qsmc.sampling.pool import Pool, capacity, new_pool, pool_state, restore_pool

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
def write_row(rules: Rules, now: Configuration, rows: Sites, row: uint64) -> None:
    rows[row, 0] = now.census[0]
    listed = rows[row, 0] < rows.shape[1]
    if not listed:
        for word in range(1, rows.shape[1]):
            rows[row, word] = 0
    column = ONE
    for tier in range(len(now.counts)):
        first = rules.first_slots[tier]
        for slot in range(first, first + now.counts[tier]):
            site = uint64(now.slots[slot])
            if listed:
                rows[row, column] = site
                column += ONE
            else:
                rows[row, ONE + site // _BITS] |= ONE << site % _BITS


@inline
def read_row(rules: Rules, now: Configuration, rows: Sites, row: uint64) -> None:
    """Fill the empty graph from a row."""
    if rows[row, 0] < rows.shape[1]:
        for column in range(1, rows[row, 0] + 1):
            occupy(rules, now, uint64(rows[row, column]))
        return
    for word in range(1, rows.shape[1]):
        bits = uint64(rows[row, word])
        while bits:
            occupy(rules, now, uint64(word - 1) * _BITS + lowest_bit(bits))
            bits &= bits - ONE


def new_snapshots(plan: Mapping[str, Any], rules: Rules, now: Configuration) -> Pool:
    """A pool that holds the present configuration."""
    n, sites = int(now.census[0]), len(now.vacant)
    capacity(plan, row_width(sites, sites))  # refuse a list that cannot be held now, not later
    rows = np.zeros((1, row_width(n, sites)), dtype=np.uint64)
    write_row(rules, now, rows.view(np.uint32), uint64(0))
    return _trimmed(new_pool(plan, rows, 2.0 * n, EVENTS_PER_SITE * n), plan)


def _room(plan: Mapping[str, Any], width: int) -> int:
    """Populations that need the very widest rows are seldom absorbed, so half the rows will do."""
    halve = width > _WIDE and plan["scheme"] == "history"
    return capacity(plan, 2 * width if halve else width)


def _trimmed(pool: Pool, plan: Mapping[str, Any]) -> Pool:
    return pool._replace(rows=pool.rows[: _room(plan, pool.rows.shape[1])])


def largest_population(pool: Pool) -> int:
    return int(pool.rows.view(np.uint32)[: pool.filled[0], 0].max())


def with_width(pool: Pool, plan: Mapping[str, Any], width: int) -> Pool:
    """The pool with rows of another width. If fewer of them fit, it keeps an even sample."""
    filled = int(pool.filled[0])
    kept = min(filled, _room(plan, width))
    shared = min(width, pool.rows.shape[1])
    rows = np.zeros((kept, width), dtype=np.uint64)
    rows[:, :shared] = pool.rows[np.arange(kept) * filled // kept, :shared]
    return _trimmed(restore_pool(plan, pool_state(pool) | {"pool/rows": rows}), plan)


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


def restore_snapshots(plan: Mapping[str, Any], state: Arrays) -> Pool:
    populations = state["pool/populations"]
    rows = np.zeros((len(populations), 2 * state["pool/width"][0]), dtype=np.uint32)
    rows[_in_use(populations, rows.shape[1])] = state["pool/words"]
    return _trimmed(restore_pool(plan, state | {"pool/rows": rows.view(np.uint64)}), plan)


def _in_use(populations: Sites, columns: int) -> NDArray[np.bool_]:
    return np.arange(columns, dtype=np.uint32) <= populations[:, None]
