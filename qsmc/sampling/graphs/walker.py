"""Reinsertion on a graph: one walker, which restarts from a list of its past configurations."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites
from qsmc.sampling import pool as pools
from qsmc.sampling.engine import ABSORPTIONS, FLUX, TERMS, TIME, Bins
from qsmc.sampling.graphs import moves, snapshots
from qsmc.sampling.graphs.moves import Census, Configuration, attempt, settle, take_census
from qsmc.sampling.graphs.rules import Regular, Rules, laid_out
from qsmc.sampling.graphs.scouting import Trail, new_trail, scout
from qsmc.sampling.graphs.snapshots import fits, read_row, write_row
from qsmc.sampling.pool import COST, COUNTDOWN, Pool, claim, recall
from qsmc.sampling.random import load, store

_BURST = 4096
_EVENTS_PER_SNAPSHOT_SITE = 2.0
_CLOCK, _ALONE = range(2)

_Running = tuple[float, float, float, float]
"""The time and its integrals of n and n², and the countdown to a snapshot."""


class _Tally(NamedTuple):
    sums: Floats
    dwell: Floats
    """Time spent at each population since the last clearing."""
    span: Ints
    """Bounds on the populations that have any."""
    marks: Floats
    """When the block opened: the time since the last clearing, and the part of it at n = 1."""


class GraphWalker:
    """The `Walker` of a lattice or a network."""

    def __init__(
        self, model: GraphModel, plan: Mapping[str, Any], generator: Words, second_start: bool
    ) -> None:
        self._set_up(model, plan, generator)
        pools.capacity(plan, snapshots.row_width(model.size, model.size))  # refuse now, not later
        self._now = moves.empty_configuration(self._rules)
        count, site = _start(model, second_start)
        moves.start_afresh(self._rules, self._now, count, site, self._generator)
        first = snapshots.first_row(self._rules, self._now)
        self._pool = pools.new_pool(plan, first, 2.0 * count, _EVENTS_PER_SNAPSHOT_SITE * count)

    def _set_up(self, model: GraphModel, plan: Mapping[str, Any], generator: Words) -> None:
        self._rules, self._regular = laid_out(model)
        self._trail = new_trail(self._rules)
        self._plan, self._generator, self._sites = plan, generator.copy(), model.size
        self._model, self._block_events = model, 0
        # Each site's times of emptying less its times of filling, which is how long it was full.
        self._credit = np.zeros(model.size if plan.get("occupancy") else 0)
        self._tally = _Tally(
            sums=np.zeros(TERMS + 2),
            dwell=np.zeros(model.size + 1),
            span=np.array([model.size, 0]),
            marks=np.zeros(2),
        )

    @classmethod
    def restore(cls, model: GraphModel, plan: Mapping[str, Any], state: Arrays) -> Self:
        walker = cls.__new__(cls)
        walker._set_up(model, plan, state["generator"])
        walker._now = moves.restore_configuration(walker._rules, state)
        walker._pool = snapshots.restore_snapshots(plan, state)
        walker._block_events = int(state["block_events"][0])
        tally, visited = walker._tally, state["visited"]
        tally.sums[:], tally.marks[:] = state["sums"], state["marks"]
        walker._credit[:], tally.dwell[visited] = state["credit"], state["dwell"]
        tally.span[:] = visited.min(initial=model.size), visited.max(initial=0)
        return walker

    def state(self) -> Arrays:
        tally, visited = self._tally, self._visited()
        return {
            **moves.configuration_state(self._rules, self._now),
            **snapshots.snapshots_state(self._pool),
            "generator": self._generator.copy(),
            "block_events": np.array([self._block_events]),
            "sums": tally.sums.copy(),
            "marks": tally.marks.copy(),
            "credit": self._credit.copy(),
            "visited": visited,
            "dwell": tally.dwell[visited],
        }

    def walk(self, events: int) -> int:
        rows = self._pool.rows.view(np.uint32)
        made, cramped = _walk(
            self._rules,
            self._regular,
            self._now,
            self._trail,
            self._pool,
            rows,
            self._tally,
            self._credit if len(self._credit) else None,
            self._generator,
            events,
        )
        if cramped:
            width = snapshots.row_width(int(self._now.census[0]), self._sites)
            self._pool = snapshots.with_width(self._pool, self._plan, width)
        self._block_events += made
        return int(made)

    def sums(self) -> Floats:
        sums = self._tally.sums.copy()
        # Only a lone occupied site can end the process, and it empties at rate 1.
        sums[FLUX] = self._tally.dwell[1] - self._tally.marks[_ALONE]
        return sums

    def end_block(self, keep: float) -> None:
        tally, pace = self._tally, self._pool.pace
        if pace[COST] and tally.sums[TIME]:
            pace[COST] = _EVENTS_PER_SNAPSHOT_SITE * tally.sums[TERMS] / tally.sums[TIME]
        pools.end_block(self._pool, keep, self.sums(), self._block_events, self._generator)
        if self._pool.rows.shape[1] > snapshots.row_width(1, self._sites):
            ample = snapshots.row_width(2 * snapshots.largest_population(self._pool), self._sites)
            if ample < self._pool.rows.shape[1]:
                self._pool = snapshots.with_width(self._pool, self._plan, ample)
        tally.marks[:] = tally.marks[_CLOCK] + tally.sums[TIME], tally.dwell[1]
        tally.sums[:] = self._block_events = 0

    def histograms(self) -> dict[str, Bins]:
        tally, visited = self._tally, self._visited()
        histograms = {"population": Bins(visited[:, None], tally.dwell[visited])}
        if len(self._credit):
            histograms["occupancy"] = Bins(np.arange(self._sites)[:, None], self._occupied_times())
        return histograms

    def clear_histograms(self) -> None:
        tally = self._tally
        tally.dwell[self._visited()] = self._credit[:] = tally.marks[:] = 0
        tally.span[:] = self._sites, 0

    def return_to_start(self) -> None:
        self._credit = self._occupied_times()
        moves.start_afresh(self._rules, self._now, *_start(self._model, False), self._generator)
        if len(self._credit):
            self._credit -= self._tally.marks[_CLOCK] * (self._now.vacant == 0)

    def memory_limit(self) -> int:
        return len(self._pool.rows)

    def _occupied_times(self) -> Floats:
        if not len(self._credit):
            return self._credit
        clock = self._tally.marks[_CLOCK] + self._tally.sums[TIME]
        return np.maximum(self._credit + clock * (self._now.vacant == 0), 0)

    def _visited(self) -> Ints:
        low, high = self._tally.span
        return low + np.flatnonzero(self._tally.dwell[low : high + 1] > 0)


def _start(model: GraphModel, second: bool) -> tuple[int, int]:
    if second:
        return (model.size if model.start_count == 1 else 1), -1
    if model.start_site is not None:
        return 1, model.start_site
    # Sites drawn once could miss the component that holds the limit over all draws.
    return (model.start_count if model.graph.connected else model.size), -1


@bare_kernel
def _walk(
    rules: Rules,
    regular: Regular | None,
    now: Configuration,
    trail: Trail | None,
    pool: Pool,
    rows: Sites,
    tally: _Tally,
    credit: Floats | None,
    words: Words,
    events: int,
) -> tuple[int, bool]:
    """Return the events made, and whether a snapshot waits for wider rows."""
    made = work = 0
    while made < events and work < moves.ATTEMPTS_PER_CALL:
        before = np.int64(now.census[0])
        if pool.pace[COUNTDOWN] < 0:
            if not fits(rows, now.census[0], len(now.vacant)):
                return made, True
            row, pool.pace[COUNTDOWN], generator = claim(pool, pool.pace[COUNTDOWN], load(words))
            store(words, generator)
            write_row(rules, now, rows, row)
            work += 4 + before
            continue

        allowed = min(events - made, _BURST)  # so that the last attempt makes the last event
        allowed = scout(rules, regular, now, trail, load(words), allowed, False)
        changes, left = _burst(rules, regular, now, pool.pace, tally, credit, words, allowed)
        made, work = made + changes, work + allowed - left
        if not now.census[0]:
            _reinsert(rules, now, pool, rows, tally, credit, words)
            work += 4 + np.int64(now.census[0])
        tally.span[0] = max(0, min(tally.span[0], before - _BURST))
        tally.span[1] = max(tally.span[1], before + _BURST, np.int64(now.census[0]))
    return made, False


@inline
def _burst(
    rules: Rules,
    regular: Regular | None,
    now: Configuration,
    pace: Floats,
    tally: _Tally,
    credit: Floats | None,
    words: Words,
    left: int,
) -> tuple[int, int]:
    """Attempts until absorption or a snapshot. Return the events made and the attempts left."""
    generator, census, running = load(words), take_census(now), _take_sums(tally, pace)
    made, per_unit = 0, 1 / rules.unit
    while left:
        left -= 1
        site, filled, emptied, census, generator = attempt(rules, regular, now, census, generator)
        made += np.int64(filled | emptied)
        if credit is not None:
            credit[site] += np.int64(emptied - filled) * (tally.marks[_CLOCK] + running[0])
        if not census[0]:
            break
        running = _stay(tally.dwell, running, census, per_unit)
        if running[3] < 0:
            break
    _put_sums(tally, pace, running)
    settle(regular, now, census)
    store(words, generator)
    return made, left


@inline
def _reinsert(
    rules: Rules,
    now: Configuration,
    pool: Pool,
    rows: Sites,
    tally: _Tally,
    credit: Floats | None,
    words: Words,
) -> None:
    tally.sums[ABSORPTIONS] += 1
    row, generator = recall(pool, load(words))
    store(words, generator)
    read_row(rules, now, rows, row)
    if credit is not None:
        for tier in range(len(now.counts)):
            first = rules.first_slots[tier]
            for slot in range(first, first + now.counts[tier]):
                credit[now.slots[slot]] -= tally.marks[_CLOCK] + tally.sums[TIME]
    running = _stay(tally.dwell, _take_sums(tally, pool.pace), take_census(now), 1 / rules.unit)
    _put_sums(tally, pool.pace, running)


@inline
def _stay(dwell: Floats, running: _Running, census: Census, per_unit: float) -> _Running:
    """Tally a visit as it begins. Its mean length stands for its length, so no clock is drawn."""
    time, first, second, countdown = running
    n, wait = float(np.int64(census[0])), per_unit / np.int64(census[1])
    dwell[census[0]] += wait
    return time + wait, first + wait * n, second + wait * n * n, countdown - wait


@inline
def _take_sums(tally: _Tally, pace: Floats) -> _Running:
    return tally.sums[TIME], tally.sums[TERMS], tally.sums[TERMS + 1], pace[COUNTDOWN]


@inline
def _put_sums(tally: _Tally, pace: Floats, running: _Running) -> None:
    tally.sums[TIME], tally.sums[TERMS], tally.sums[TERMS + 1], pace[COUNTDOWN] = running
