"""Reinsertion on a graph: one walker, which restarts from a list of its past configurations."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.models.graphs.model import GraphModel
from qsmc.sampling import pool as pools
from qsmc.sampling.engine import FLUX, TERMS, TIME, Bins
from qsmc.sampling.graphs import moves, snapshots
from qsmc.sampling.graphs.rules import laid_out
from qsmc.sampling.graphs.scouting import new_trail
from qsmc.sampling.graphs.wandering import ALONE, CLOCK, Tally, wander
from qsmc.sampling.pool import COST


class GraphWalker:
    """The `Walker` of a lattice or a network."""

    def __init__(
        self, model: GraphModel, plan: Mapping[str, Any], generator: Words, second_start: bool
    ) -> None:
        self._set_up(model, plan, generator)
        self._now = moves.empty_configuration(self._rules)
        count, site = _start(model, second_start)
        moves.start_afresh(self._rules, self._now, count, site, self._generator)
        self._pool = snapshots.new_snapshots(plan, self._rules, self._now)

    def _set_up(self, model: GraphModel, plan: Mapping[str, Any], generator: Words) -> None:
        self._rules, self._regular = laid_out(model)
        self._trail = new_trail(self._rules)
        self._plan, self._generator, self._sites = plan, generator.copy(), model.size
        self._model, self._block_events = model, 0
        # Each site's times of emptying less its times of filling, which is how long it was full.
        self._credit = np.zeros(model.size if plan.get("occupancy") else 0)
        self._tally = Tally(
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
        made, cramped = wander(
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
        sums[FLUX] = self._tally.dwell[1] - self._tally.marks[ALONE]
        return sums

    def end_block(self, keep: float) -> None:
        tally, pace = self._tally, self._pool.pace
        if pace[COST] and tally.sums[TIME]:
            pace[COST] = snapshots.EVENTS_PER_SITE * tally.sums[TERMS] / tally.sums[TIME]
        pools.end_block(self._pool, keep, self.sums(), self._block_events, self._generator)
        if self._pool.rows.shape[1] > snapshots.row_width(1, self._sites):
            ample = snapshots.row_width(2 * snapshots.largest_population(self._pool), self._sites)
            if ample < self._pool.rows.shape[1]:
                self._pool = snapshots.with_width(self._pool, self._plan, ample)
        tally.marks[:] = tally.marks[CLOCK] + tally.sums[TIME], tally.dwell[1]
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

    def return_to_start(self, share: float) -> None:
        self._credit = self._occupied_times()
        moves.start_afresh(self._rules, self._now, *_start(self._model, False), self._generator)
        if len(self._credit):
            self._credit -= self._tally.marks[CLOCK] * (self._now.vacant == 0)

    def memory_limit(self) -> int:
        return len(self._pool.rows)

    def _occupied_times(self) -> Floats:
        if not len(self._credit):
            return self._credit
        clock = self._tally.marks[CLOCK] + self._tally.sums[TIME]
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
