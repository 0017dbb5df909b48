"""The compiled loop of reinsertion on a graph: attempts, snapshots and restarts."""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.models.graphs.configuration import Bytes, Configuration
from qsmc.models.graphs.structure import Sites
from qsmc.sampling.engines.graphs import machines
from qsmc.sampling.engines.graphs.census import AVERAGED, Census, Gauge, site_and_state
from qsmc.sampling.engines.graphs.lists import Lists
from qsmc.sampling.engines.graphs.machines import Machine, find_occupied, put
from qsmc.sampling.engines.graphs.snapshots import (
    Rows,
    fits,
    is_read_as_difference,
    read_row,
    write_row,
)
from qsmc.sampling.engines.graphs.tallies import Cells, add_further
from qsmc.sampling.engines.interface import ABSORPTIONS, BLOCK_TERMS, TIME
from qsmc.sampling.engines.pool import COUNTDOWN, Pool, claim, recall
from qsmc.sampling.support.random import load, store

_BURST = 4096
CLOCK, ALONE = range(2)
DONE, CRAMPED, WRONG = range(3)
"""Why a walk returns. With `CRAMPED`, a snapshot waits for wider rows."""

_Running = tuple[float, float, float, float]
"""The time and its integrals of n and n², and the countdown to a snapshot."""


class Tally(NamedTuple):
    sums: Floats
    dwell: Floats
    """Time spent in each cell of the histograms since the last clearing."""
    marks: Floats
    """When the block opened: the time since the last clearing, and the part of it at n = 1."""


@bare_kernel
def walk(
    machine: Machine,
    pool: Pool,
    rows: Rows,
    tally: Tally,
    cells: Cells | None,
    credit: Floats | None,
    words: Words,
    events: int,
) -> tuple[int, int]:
    """Return the events made, and why no more.

    `credit[site, state]` is the times of leaving the state less the times of entering it.
    """
    lists, states, found = machine.lists, machine.now.states, rows.found
    made = work = 0
    while made < events and work < machines.ATTEMPTS_PER_CALL:
        occupied = len(found) - machine.now.counts[0]
        if pool.pace[COUNTDOWN] < 0:
            if not fits(rows, occupied):
                return made, CRAMPED
            row, pool.pace[COUNTDOWN], generator = claim(pool, pool.pace[COUNTDOWN], load(words))
            store(words, generator)
            write_row(rows, row, found[: find_occupied(lists, states, found)])
            work += 4 + occupied
            continue

        # A burst of attempts, with the generator and the sums in registers. It makes no more than
        # there are events left, so that the last attempt makes the last event.
        generator, census, running = load(words), machines.census(machine), _take_sums(tally, pool)
        left = min(events - made, _BURST)
        work += left
        while left:
            left -= 1
            changes, first, census, generator = machines.attempt(
                machine, census, generator, AVERAGED
            )
            made += changes > 0
            if credit is not None:
                clock = tally.marks[CLOCK] + running[0]
                _credit(credit, states, first, clock * (changes > 0))
                for further in range(1, changes):
                    _credit(credit, states, machine.changes[further], clock)
            if not census[1] < math.inf:
                break
            running = _stay(machine.gauge, machine.now, tally, cells, running, census)
            if running[3] < 0:
                break
        work -= left
        machines.store(machine, census)
        if math.isnan(census[1]):
            return made, WRONG

        if census[1] == math.inf:
            tally.sums[ABSORPTIONS] += 1
            row, generator = recall(pool, generator)
            _credit_all(credit, lists, states, found, tally.marks[CLOCK] + running[0])
            if machine.now.counts[0] < len(found) and not is_read_as_difference(rows, row):
                put(machine, found[: find_occupied(lists, states, found)], True)
            count = read_row(rows, row)
            if not put(machine, found[:count], False) < math.inf:
                return made, WRONG
            _credit_all(credit, lists, states, found, -tally.marks[CLOCK] - running[0])
            running = _stay(
                machine.gauge, machine.now, tally, cells, running, machines.census(machine)
            )
            work += 4 + count + is_read_as_difference(rows, row) * len(found) // 512
        _put_sums(tally, pool, running)
        store(words, generator)
    return made, DONE


@inline
def _credit(credit: Floats, states: Bytes, change: uint64, clock: float) -> None:
    site, old = site_and_state(change)
    credit[site, old] += clock
    credit[site, states[site]] -= clock


@inline
def _credit_all(
    credit: Floats | None, lists: Lists, states: Bytes, found: Sites, clock: float
) -> None:
    if credit is not None:
        for at in range(find_occupied(lists, states, found)):
            site, state = site_and_state(found[at])
            credit[site, state] += clock


@inline
def _stay(
    gauge: Gauge,
    now: Configuration,
    tally: Tally,
    cells: Cells | None,
    running: _Running,
    census: Census,
) -> _Running:
    """Tally a visit as it begins. Its mean length stands for its length, so no clock is drawn."""
    time, first, second, countdown = running
    n, wait = float(np.int64(census[0])), census[1]
    tally.dwell[census[0]] += wait
    if cells is not None:
        add_further(cells, gauge, now, tally.sums, tally.dwell, wait)
    return time + wait, first + wait * n, second + wait * n * n, countdown - wait


@inline
def _take_sums(tally: Tally, pool: Pool) -> _Running:
    pace = pool.pace
    return tally.sums[TIME], tally.sums[BLOCK_TERMS], tally.sums[BLOCK_TERMS + 1], pace[COUNTDOWN]


@inline
def _put_sums(tally: Tally, pool: Pool, running: _Running) -> None:
    pace = pool.pace
    tally.sums[TIME], tally.sums[BLOCK_TERMS], tally.sums[BLOCK_TERMS + 1], pace[COUNTDOWN] = (
        running
    )
