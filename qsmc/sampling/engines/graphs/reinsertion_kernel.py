"""The compiled loop of reinsertion on a graph: attempts, snapshots and restarts."""

from typing import NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.models.graphs.structure import Sites
from qsmc.sampling.engines.graphs import attempts
from qsmc.sampling.engines.graphs.attempts import (
    Census,
    Configuration,
    attempt,
    load_census,
    store_census,
)
from qsmc.sampling.engines.graphs.layout import Layout, Regular
from qsmc.sampling.engines.graphs.prefetching import Lookahead, prefetch
from qsmc.sampling.engines.graphs.snapshots import fits, read_row, write_row
from qsmc.sampling.engines.interface import ABSORPTIONS, BLOCK_TERMS, TIME
from qsmc.sampling.engines.pool import COUNTDOWN, Pool, claim, recall
from qsmc.sampling.support.random import load, store

_BURST = 4096
CLOCK, ALONE = range(2)

_Running = tuple[float, float, float, float]
"""The time and its integrals of n and n², and the countdown to a snapshot."""


class Tally(NamedTuple):
    sums: Floats
    dwell: Floats
    """Time spent at each population since the last clearing."""
    span: Ints
    """Bounds on the populations that have any."""
    marks: Floats
    """When the block opened: the time since the last clearing, and the part of it at n = 1."""


@bare_kernel
def walk(
    layout: Layout,
    regular: Regular | None,
    now: Configuration,
    lookahead: Lookahead | None,
    pool: Pool,
    rows: Sites,
    tally: Tally,
    credit: Floats | None,
    words: Words,
    events: int,
) -> tuple[int, bool]:
    """Return the events made, and whether a snapshot waits for wider rows."""
    made = work = 0
    while made < events and work < attempts.ATTEMPTS_PER_CALL:
        before = int(np.int64(now.census[0]))
        if pool.pace[COUNTDOWN] < 0:
            if not fits(rows, now.census[0], len(now.vacant)):
                return made, True
            row, pool.pace[COUNTDOWN], generator = claim(pool, pool.pace[COUNTDOWN], load(words))
            store(words, generator)
            write_row(layout, now, rows, row)
            work += 4 + before
            continue

        allowed = min(events - made, _BURST)  # so that the last attempt makes the last event
        allowed = prefetch(layout, regular, now, lookahead, load(words), allowed, False)
        changes, left = _burst(layout, regular, now, pool.pace, tally, credit, words, allowed)
        made, work = made + changes, work + allowed - left
        if not now.census[0]:
            _reinsert(layout, now, pool, rows, tally, credit, words)
            work += 4 + int(np.int64(now.census[0]))
        tally.span[0] = max(0, min(tally.span[0], before - _BURST))
        tally.span[1] = max(tally.span[1], before + _BURST, np.int64(now.census[0]))
    return made, False


@inline
def _burst(
    layout: Layout,
    regular: Regular | None,
    now: Configuration,
    pace: Floats,
    tally: Tally,
    credit: Floats | None,
    words: Words,
    left: int,
) -> tuple[int, int]:
    """Attempts until absorption or a snapshot. Return the events made and the attempts left."""
    generator, census, running = load(words), load_census(now), _take_sums(tally, pace)
    made, per_unit = 0, 1 / layout.unit
    while left:
        left -= 1
        site, filled, emptied, census, generator = attempt(layout, regular, now, census, generator)
        made += int(np.int64(filled | emptied))
        if credit is not None:
            credit[site] += np.int64(emptied - filled) * (tally.marks[CLOCK] + running[0])
        if not census[0]:
            break
        running = _stay(tally.dwell, running, census, per_unit)
        if running[3] < 0:
            break
    _put_sums(tally, pace, running)
    store_census(regular, now, census)
    store(words, generator)
    return made, left


@inline
def _reinsert(
    layout: Layout,
    now: Configuration,
    pool: Pool,
    rows: Sites,
    tally: Tally,
    credit: Floats | None,
    words: Words,
) -> None:
    tally.sums[ABSORPTIONS] += 1
    row, generator = recall(pool, load(words))
    store(words, generator)
    read_row(layout, now, rows, row)
    if credit is not None:
        for tier in range(len(now.counts)):
            first = layout.first_slots[tier]
            for slot in range(first, first + now.counts[tier]):
                credit[now.slots[slot]] -= tally.marks[CLOCK] + tally.sums[TIME]
    running = _stay(tally.dwell, _take_sums(tally, pool.pace), load_census(now), 1 / layout.unit)
    _put_sums(tally, pool.pace, running)


@inline
def _stay(dwell: Floats, running: _Running, census: Census, per_unit: float) -> _Running:
    """Tally a visit as it begins. Its mean length stands for its length, so no clock is drawn."""
    time, first, second, countdown = running
    n, wait = float(np.int64(census[0])), per_unit / np.int64(census[1])
    dwell[census[0]] += wait
    return time + wait, first + wait * n, second + wait * n * n, countdown - wait


@inline
def _take_sums(tally: Tally, pace: Floats) -> _Running:
    return tally.sums[TIME], tally.sums[BLOCK_TERMS], tally.sums[BLOCK_TERMS + 1], pace[COUNTDOWN]


@inline
def _put_sums(tally: Tally, pace: Floats, running: _Running) -> None:
    tally.sums[TIME], tally.sums[BLOCK_TERMS], tally.sums[BLOCK_TERMS + 1], pace[COUNTDOWN] = (
        running
    )
