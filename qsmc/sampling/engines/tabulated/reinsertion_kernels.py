"""The reinsertion kernels of the tabulated engine.

They have no clock. A QS average weights each visit by its holding time, and using the mean of
that time gives the same average with less noise, so the kernels only count visits.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.sampling.engines.interface import FLUX, TIME
from qsmc.sampling.engines.tabulated.jumps import (
    ABSORBED,
    CELL,
    FAULT,
    VISITS,
    Cells,
    Reactions,
    Rows,
    cell_of,
    find_target,
    is_tie,
    pick,
)
from qsmc.sampling.engines.tabulated.table import is_crowded
from qsmc.sampling.support.alias_table import draw_row
from qsmc.sampling.support.random import load, raw, store, uniform

WALKERS = 8
"""Walkers that share a memory and take turns, so that their table look-ups overlap in the CPU."""
SOLO_EVENTS = 2**18
"""One walker goes first and is then cloned, so that the way from the start is walked once."""
STREAMS = 64
BATCH = 4 * STREAMS
"""Events to one step of all the streams: each word makes four 16-bit draws."""

EVENTS, OPEN_ABSORPTIONS, EARLIER_ABSORPTIONS = range(3)


class Walkers(NamedTuple):
    """The walkers and their generators."""

    counters: Ints
    """All events, the absorptions in the open block, and those before it."""
    places: Ints
    """Where each walker is in the table."""
    waiting: Ints
    """Scratch: the walkers whose last jump needs more work."""
    generator: Words
    """For restarts and ties."""
    streams: Words
    """`STREAMS` generators, a word of each at a time, and then their latest outputs."""
    draws: NDArray[np.uint16]
    """A view of those outputs."""


@inline
def _refill(streams: Words) -> None:
    """Step every stream. The streams are independent, so LLVM turns this into vector code."""
    for a in range(STREAMS):
        b, c, d = a + STREAMS, a + 2 * STREAMS, a + 3 * STREAMS
        bits, stepped = raw((streams[a], streams[b], streams[c], streams[d]))
        streams[a], streams[b], streams[c], streams[d] = stepped
        streams[a + 4 * STREAMS] = bits


@inline
def _jump(cells: Cells, here: int, draw: np.uint64, mask: np.uint64) -> int:
    cell = cell_of(here, draw, mask)
    cells[cell + np.uint64(VISITS)] += 1
    return pick(cells, cell, draw)


@bare_kernel
def walk(reactions: Reactions, rows: Rows, walkers: Walkers, memory: Floats, end: int) -> None:
    """Walk until event number `end`, a fault, or the start of a batch with the table crowded.

    Event e belongs to walker e mod 8 and uses draw e mod `BATCH`, whether it is made in a whole
    round or alone. So where the calls are cut changes nothing.
    """
    cells, places, waiting, draws = rows.cells, walkers.places, walkers.waiting, walkers.draws
    mask = np.uint64(len(reactions.shares) - 2)
    stride = (len(reactions.shares) - 1) * CELL
    generator = load(walkers.generator)
    event, absorptions = walkers.counters[EVENTS], 0
    while event < end:
        turn = event & (BATCH - 1)
        if turn == 0:
            if is_crowded(rows):
                break
            _refill(walkers.streams)
            if event == SOLO_EVENTS:
                for walker in range(WALKERS):
                    places[walker] = places[0]
        first, last = turn, min(BATCH, turn + end - event)
        count = 0
        if event < SOLO_EVENTS:
            here = places[0]
            while turn < last and here >= 0:
                here = _jump(cells, here, np.uint64(draws[np.uint64(turn)]), mask)
                turn += 1
            places[0], waiting[0], count = here, 0, int(here < 0)
        elif turn & (WALKERS - 1) or last - turn < WALKERS:
            walker = turn & (WALKERS - 1)
            places[walker] = _jump(cells, places[walker], np.uint64(draws[turn]), mask)
            waiting[0], count = walker, int(places[walker] < 0)
            turn += 1
        else:
            signs = 0
            while turn <= last - WALKERS and signs >= 0:
                for walker in range(WALKERS):
                    draw = np.uint64(draws[np.uint64(turn + walker)])
                    target = _jump(cells, places[walker], draw, mask)
                    places[walker] = target
                    signs |= target
                turn += WALKERS
            if signs < 0:
                for walker in range(WALKERS):
                    waiting[np.uint64(count)] = walker
                    count += places[walker] < 0
        event += turn - first

        for queued in range(count):
            place = np.uint64(waiting[queued])
            target = places[place]
            if target != ABSORBED:
                fraction = 0.0
                if is_tie(target):
                    fraction, generator = uniform(generator)
                target = find_target(reactions, rows, target, fraction)
                if rows.status[FAULT] >= 0:
                    return
            if target == ABSORBED:
                row, generator = draw_row(memory, generator)
                target = np.int64(row) * stride
                absorptions += 1
            places[place] = target
    walkers.counters[EVENTS] = event
    walkers.counters[OPEN_ABSORPTIONS] += absorptions
    store(walkers.generator, generator)


@bare_kernel
def collect(cells: Cells, stride: int, visits: Ints) -> None:
    """Move the cells' 32-bit counts into `visits[row]`."""
    for row in range(len(visits)):
        for position in range(row * stride + VISITS, (row + 1) * stride, CELL):
            visits[row] += cells[np.uint64(position)]
            cells[np.uint64(position)] = 0


@bare_kernel
def add_up(visits: Ints, holding: Floats, values: Floats, sums: Floats) -> None:
    """Add the time integrals over `visits` to a block's `sums`."""
    for row in range(len(visits)):
        if visits[row]:
            time = visits[row] * holding[row]
            sums[TIME] += time
            for column in range(values.shape[1]):
                sums[FLUX + column] += time * values[row, column]
