"""Reinsertion on a jump table: the state around the kernels, and its two kinds of memory."""

import math

import numpy as np

from qsmc.arrays import Arrays, Floats
from qsmc.models.reactions import ReactionModel
from qsmc.row_index import padded
from qsmc.sampling.engines import pool
from qsmc.sampling.engines.interface import ABSORPTIONS, FLUX, Origin, WalkOptions, own_start
from qsmc.sampling.engines.tabulated import reinsertion_kernels as kernels
from qsmc.sampling.engines.tabulated.reinsertion_kernels import (
    BATCH,
    EARLIER_ABSORPTIONS,
    EVENTS,
    OPEN_ABSORPTIONS,
    STREAMS,
    Walkers,
)
from qsmc.sampling.engines.tabulated.table import VERSION, JumpTable
from qsmc.sampling.support.alias_table import alias_table
from qsmc.sampling.support.bins import Bins
from qsmc.sampling.support.histogram import SparseHistogram, projections
from qsmc.sampling.support.stored import Stored

_MOST_EVENTS = 2**24
_VISITS_FOR_THE_START = 32


class HistoryMemory:
    """The faded time spent in every state, up to the end of the last block."""

    limit = 0

    def __init__(self, weights: Floats) -> None:
        self.weights = weights
        self._alias_table = alias_table(weights)

    def walk(self, table: JumpTable, walkers: Walkers, end: int) -> None:
        kernels.walk(table.reactions, table.rows, walkers, self._alias_table, end)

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

    def walk(self, table: JumpTable, walkers: Walkers, end: int) -> None:
        kernels.walk_with_list(table.reactions, table.rows, walkers, self._pool, end)

    def faded(self, keep: float, times: Floats) -> "ListMemory":
        return self

    def state(self) -> Arrays:
        return pool.pool_state(self._pool)


class TableWalker:
    """A `Walker` for as long as its table pays."""

    version, exhausted = VERSION, False

    def __init__(self, model: ReactionModel, options: WalkOptions, state: Stored) -> None:
        table = self._table = JumpTable.restore(model, state)
        self._visits = padded(state.ints("visits", table.count), table.room)
        self._spent = padded(state.floats("spent", table.count), table.room)
        self._memory = _stored_memory(options, state, table.count)
        streams, counters = state.words("streams", 5 * STREAMS), state.ints("counters", 3)
        # The room is looked at between batches only, and each event may add a row.
        state.require(table.count + -counters[EVENTS] % BATCH <= table.room, "counters")
        state.require(table.states[0] == own_start(model, options), "table/states")
        self._walkers = Walkers(
            counters=counters,
            places=state.ints("walkers", kernels.WALKERS, most=table.count - 1) * table.stride,
            waiting=np.zeros(kernels.WALKERS, dtype=np.int64),
            generator=state.words("generator"),
            streams=streams,
            draws=streams[4 * STREAMS :].view(np.uint16),
        )

    @classmethod
    def begin(cls, model: ReactionModel, options: WalkOptions, origin: Origin) -> "TableWalker":
        """A walker that remembers what the origin does, or else only where it stands."""
        start, remembers = own_start(model, options), origin.weights.sum() > 0
        here = start if origin.configuration is None else origin.configuration
        states = np.vstack([start, here, origin.memory if remembers else here])
        table = JumpTable(model, states)
        _, place, *rows = table.rows_of(states)
        holding = table.rows.holding[place]
        if options.list_size is None:
            memory = {"memory": np.bincount(rows, origin.weights if remembers else [holding])}
        else:
            chosen = pool.inherited(options, origin.weights, 1, 1, 1)[0] if remembers else [0]
            entries = np.array(rows, dtype=np.uint64)[chosen, None]
            memory = pool.pool_state(pool.new_pool(options, entries, 1 / holding, 1))
        seeds = np.random.SeedSequence(origin.generator.tolist())
        state = {
            "visits": np.zeros(table.count, dtype=np.int64),
            "spent": np.zeros(table.count),
            "counters": np.array([0, 0, remembers], dtype=np.int64),
            "walkers": np.full(kernels.WALKERS, place),
            "generator": origin.generator,
            "streams": seeds.generate_state(5 * STREAMS, np.uint64),
        }
        return cls(model, options, Stored(table.state() | memory | state))

    def walk(self, events: int) -> int:
        table, counters = self._table, self._walkers.counters
        began = int(counters[EVENTS])
        if table.crowded and began % BATCH == 0:
            if not table.grow(began):
                self.exhausted = True
                return 0
            self._visits = padded(self._visits, table.room)
            self._spent = padded(self._spent, table.room)
        self._memory.walk(table, self._walkers, began + min(events, _MOST_EVENTS))
        table.check()
        kernels.collect(table.rows.cells, table.stride, self._visits[: table.count])
        return int(counters[EVENTS]) - began

    def sums(self) -> Floats:
        rows = self._table.rows
        sums = np.zeros(FLUX + rows.values.shape[1])
        sums[ABSORPTIONS] = self._walkers.counters[OPEN_ABSORPTIONS]
        kernels.add_up(self._visits[: self._table.count], rows.holding, rows.values, sums)
        return sums

    def end_block(self, keep: float) -> None:
        times = self._open_times()
        self._spent[: len(times)] += times
        self._visits[: len(times)] = 0
        counters = self._walkers.counters
        if counters[OPEN_ABSORPTIONS] and not counters[EARLIER_ABSORPTIONS]:
            # One unlucky first life must not decide what is remembered. The start gets the weight
            # of so many visits to the slowest state, which buys it a few more lives.
            times[0] += _VISITS_FOR_THE_START * self._table.rows.holding[: len(times)].max()
        counters[EARLIER_ABSORPTIONS] += counters[OPEN_ABSORPTIONS]
        counters[OPEN_ABSORPTIONS] = 0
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
        assert isinstance(self._memory, HistoryMemory)
        self._walkers.places[0] = 0
        weights = self._memory.weights.copy()
        weights[0] += share * math.fsum(weights)
        self._memory = HistoryMemory(weights)

    def state(self) -> Arrays:
        count = self._table.count
        return (
            self._table.state()
            | self._memory.state()
            | {
                "visits": self._visits[:count].copy(),
                "spent": self._spent[:count].copy(),
                "counters": self._walkers.counters.copy(),
                "walkers": self._walkers.places // self._table.stride,
                "generator": self._walkers.generator.copy(),
                "streams": self._walkers.streams.copy(),
            }
        )

    def _open_times(self) -> Floats:
        count = self._table.count
        return self._visits[:count] * self._table.rows.holding[:count]


def _stored_memory(options: WalkOptions, state: Stored, rows: int) -> HistoryMemory | ListMemory:
    if options.list_size is None:
        weights = state.floats("memory", None)
        state.require(len(weights) <= rows and 0 < weights.sum() < np.inf, "memory")
        return HistoryMemory(weights)
    entries = state.array("pool/rows", np.uint64, (None, 1), 0, rows - 1)
    return ListMemory(pool.restore_pool(options, state, entries))
