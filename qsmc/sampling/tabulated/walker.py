"""Reinsertion on a jump table: the state around the kernels, and its two kinds of memory."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.models.reactions import ReactionModel
from qsmc.row_index import padded
from qsmc.sampling import engine, pool
from qsmc.sampling.engine import Bins
from qsmc.sampling.histogram import SparseHistogram, projections
from qsmc.sampling.tabulated import walking
from qsmc.sampling.tabulated.table import Table
from qsmc.sampling.tabulated.walking import ABSORPTIONS, BATCH, EVENTS, STREAMS, Crew, Lottery

_MOST_EVENTS = 2**24
_EARLIER_ABSORPTIONS = 2
_VISITS_FOR_THE_START = 32


class HistoryMemory:
    """The faded time spent in every state, up to the end of the last block."""

    limit = 0

    def __init__(self, weights: Floats) -> None:
        self.weights = weights
        self._lottery = Lottery(np.zeros(len(weights)), np.zeros(len(weights), dtype=np.int64))
        walking.draw_up(weights, self._lottery)

    def walk(self, table: Table, crew: Crew, end: int) -> None:
        walking.walk(table.rules, table.rows, crew, self._lottery, end)

    def faded(self, keep: float, times: Floats) -> "HistoryMemory":
        times[: len(self.weights)] += self.weights
        return HistoryMemory(keep * times)

    def state(self) -> Arrays:
        return {"memory": self.weights.copy()}


class ListMemory:
    """The list of de Oliveira and Dickman, holding row numbers."""

    def __init__(self, entries: pool.Pool) -> None:
        self._pool = entries
        self.limit = len(entries.rows)

    @property
    def weights(self) -> Floats:
        rows = self._pool.rows[: self._pool.filled[0], 0].astype(np.int64)
        return np.bincount(rows) * self._pool.pace[pool.INTERVAL]

    def walk(self, table: Table, crew: Crew, end: int) -> None:
        walking.walk_with_list(table.rules, table.rows, crew, self._pool, end)

    def faded(self, keep: float, times: Floats) -> "ListMemory":
        return self

    def state(self) -> Arrays:
        return pool.pool_state(self._pool)


class TableWalker:
    """A `Walker` for as long as its table pays. After that it is `overflowed`, and stands still."""

    def __init__(self, model: ReactionModel, plan: Mapping[str, Any], state: Arrays) -> None:
        self._table = Table.restore(model, state)
        self._visits = padded(state["visits"], self._table.room)
        self._spent = padded(state["spent"], self._table.room)
        self._memory: HistoryMemory | ListMemory = (
            HistoryMemory(state["memory"].copy())
            if plan["scheme"] == "history"
            else ListMemory(pool.restore_pool(plan, state))
        )
        streams = state["streams"].copy()
        self._crew = Crew(
            counters=state["counters"].copy(),
            places=state["walkers"] * self._table.stride,
            waiting=np.zeros(walking.WALKERS, dtype=np.int64),
            generator=state["generator"].copy(),
            streams=streams,
            draws=streams[4 * STREAMS :].view(np.uint16),
        )
        self.overflowed = False

    @classmethod
    def begin(
        cls, model: ReactionModel, plan: Mapping[str, Any], generator: Words, start: Ints
    ) -> "TableWalker":
        """A walker at `start`, which is all that it remembers."""
        table = Table(model, start[None])
        holding = table.rows.holding[:1]
        words = np.random.SeedSequence(generator.tolist()).generate_state(5 * STREAMS, np.uint64)
        state = table.state() | {
            "visits": np.zeros(0, dtype=np.int64),
            "spent": np.zeros(0),
            "counters": np.zeros(3, dtype=np.int64),
            "walkers": np.zeros(walking.WALKERS, dtype=np.int64),
            "generator": generator,
            "streams": words,
        }
        if plan["scheme"] == "history":
            state["memory"] = holding
        else:
            first = np.zeros(1, dtype=np.uint64)
            state |= pool.pool_state(pool.new_pool(plan, first, 1 / holding[0], 1))
        return cls(model, plan, state)

    def walk(self, events: int) -> int:
        table, counters = self._table, self._crew.counters
        began = int(counters[EVENTS])
        if table.crowded and began % BATCH == 0:
            if not table.grow(began):
                self.overflowed = True
                return 0
            self._visits = padded(self._visits, table.room)
            self._spent = padded(self._spent, table.room)
        self._memory.walk(table, self._crew, began + min(events, _MOST_EVENTS))
        table.check()
        walking.collect(table.rows.cells, table.stride, self._visits[: table.count])
        return int(counters[EVENTS]) - began

    def sums(self) -> Floats:
        rows = self._table.rows
        sums = np.zeros(engine.FLUX + rows.values.shape[1])
        sums[engine.ABSORPTIONS] = self._crew.counters[ABSORPTIONS]
        walking.add_up(self._visits[: self._table.count], rows.holding, rows.values, sums)
        return sums

    def end_block(self, keep: float) -> None:
        times = self._open_times()
        self._spent[: len(times)] += times
        self._visits[: len(times)] = 0
        counters = self._crew.counters
        if counters[ABSORPTIONS] and not counters[_EARLIER_ABSORPTIONS]:
            # One unlucky first life must not decide what is remembered. The start gets the weight
            # of so many visits to the slowest state, which buys it a few more lives.
            times[0] += _VISITS_FOR_THE_START * self._table.rows.holding[: len(times)].max()
        counters[_EARLIER_ABSORPTIONS] += counters[ABSORPTIONS]
        counters[ABSORPTIONS] = 0
        self._memory = self._memory.faded(keep, times)

    def histograms(self) -> dict[str, Bins]:
        table = self._table
        times = self._spent[: table.count] + self._open_times()
        (seen,) = times.nonzero()
        population = table.rows.values[seen, 1].astype(np.int64)
        histograms = {}
        for name, points in projections(table.model, table.states[seen], population).items():
            histogram = SparseHistogram(points.shape[1])
            histogram.add(points, times[seen])
            histograms[name] = histogram.bins()
        return histograms

    def clear_histograms(self) -> None:
        self._spent[:] = 0

    def memory_limit(self) -> int:
        return self._memory.limit

    def return_to_start(self, share: float) -> None:
        self._crew.places[0] = 0
        weights = self._memory.weights.copy()
        weights[0] += share * math.fsum(weights)
        self._memory = HistoryMemory(weights)

    def legacy(self) -> tuple[Words, Ints, Bins]:
        """What another engine needs to go on: a generator, a walker's state, and the memory."""
        states = self._table.states
        weights = padded(self._memory.weights, len(states)) + self._open_times()
        here = states[self._crew.places[0] // self._table.stride]
        memory = Bins(states[weights > 0], weights[weights > 0])
        return self._crew.generator.copy(), here.copy(), memory

    def state(self) -> Arrays:
        count = self._table.count
        return (
            self._table.state()
            | self._memory.state()
            | {
                "visits": self._visits[:count].copy(),
                "spent": self._spent[:count].copy(),
                "counters": self._crew.counters.copy(),
                "walkers": self._crew.places // self._table.stride,
                "generator": self._crew.generator.copy(),
                "streams": self._crew.streams.copy(),
            }
        )

    def _open_times(self) -> Floats:
        count = self._table.count
        return self._visits[:count] * self._table.rows.holding[:count]
