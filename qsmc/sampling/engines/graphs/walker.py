"""Reinsertion on a graph: one walker, which restarts from a list of its past configurations."""

from typing import Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.models.graphs.model import GraphModel
from qsmc.sampling.engines import pool as pools
from qsmc.sampling.engines.graphs import attempts, snapshots
from qsmc.sampling.engines.graphs.attempts import Configuration
from qsmc.sampling.engines.graphs.layout import laid_out
from qsmc.sampling.engines.graphs.prefetching import new_lookahead
from qsmc.sampling.engines.graphs.reinsertion_kernel import ALONE, CLOCK, Tally, walk
from qsmc.sampling.engines.interface import BLOCK_TERMS, FLUX, TIME, Origin, WalkOptions
from qsmc.sampling.engines.pool import COST, Pool
from qsmc.sampling.support.bins import Bins
from qsmc.sampling.support.stored import Stored


class GraphWalker:
    """The `Walker` of a lattice or a network."""

    version, clones = attempts.VERSION, 1

    def __init__(
        self,
        model: GraphModel,
        options: WalkOptions,
        generator: Words,
        now: Configuration,
        pool: Pool,
    ) -> None:
        self._layout, self._regular = laid_out(model)
        self._lookahead = new_lookahead(self._layout)
        self._options, self._generator, self._now, self._pool = options, generator, now, pool
        self._start, self._sites, self._block_events = _start(model, options), model.size, 0
        # Each site's times of emptying less its times of filling, which is how long it was full.
        self._credit = np.zeros(model.size if options.occupancy else 0)
        self._tally = Tally(
            sums=np.zeros(BLOCK_TERMS + 2),
            dwell=np.zeros(model.size + 1),
            span=np.array([model.size, 0]),
            marks=np.zeros(2),
        )

    @classmethod
    def begin(cls, model: GraphModel, options: WalkOptions, origin: Origin) -> Self:
        layout, generator = laid_out(model)[0], origin.generator.copy()
        now = attempts.empty_configuration(layout)
        if origin.configuration is None:
            attempts.start_afresh(layout, now, *_start(model, options), generator)
        else:
            attempts.occupy_only(layout, now, origin.configuration)
        pool = snapshots.new_snapshots(options, layout, now, origin)
        return cls(model, options, generator, now, pool)

    @classmethod
    def restore(cls, model: GraphModel, options: WalkOptions, state: Stored) -> Self:
        now = attempts.restore_configuration(laid_out(model)[0], state)
        pool = snapshots.restore_snapshots(options, state, model.size)
        walker = cls(model, options, state.words("generator"), now, pool)
        walker._block_events = state.integer("block_events")
        walker._credit = state.floats("credit", len(walker._credit), signed=True)
        tally, visited = walker._tally, state.ints("visited", None, least=1, most=model.size)
        tally.sums[:], tally.marks[:] = (
            state.floats("sums", len(tally.sums)),
            state.floats("marks", 2),
        )
        tally.dwell[visited] = state.floats("dwell", len(visited))
        tally.span[:] = visited.min(initial=model.size), visited.max(initial=0)
        return walker

    def state(self) -> Arrays:
        tally, visited = self._tally, self._visited()
        return {
            **attempts.configuration_state(self._layout, self._now),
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
        made, cramped = walk(
            self._layout,
            self._regular,
            self._now,
            self._lookahead,
            self._pool,
            rows,
            self._tally,
            self._credit if len(self._credit) else None,
            self._generator,
            events,
        )
        if cramped:
            width = snapshots.row_width(int(self._now.census[0]), self._sites)
            self._pool = snapshots.with_width(self._pool, self._options, width)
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
            pace[COST] = snapshots.EVENTS_PER_SITE * tally.sums[BLOCK_TERMS] / tally.sums[TIME]
        pools.end_block(self._pool, keep, self.sums(), self._block_events, self._generator)
        if self._pool.rows.shape[1] > snapshots.row_width(1, self._sites):
            ample = snapshots.row_width(2 * snapshots.largest_population(self._pool), self._sites)
            if ample < self._pool.rows.shape[1]:
                self._pool = snapshots.with_width(self._pool, self._options, ample)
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
        attempts.start_afresh(self._layout, self._now, *self._start, self._generator)
        if len(self._credit):
            self._credit -= self._tally.marks[CLOCK] * (self._now.vacant == 0)

    def remembered(self) -> None:
        return None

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


def _start(model: GraphModel, options: WalkOptions) -> tuple[int, int]:
    if options.second_start:
        return (model.size if model.start_count == 1 else 1), -1
    if model.start_site is not None:
        return 1, model.start_site
    # Sites drawn once could miss the component that holds the limit over all draws.
    return (model.start_count if model.graph.connected else model.size), -1
