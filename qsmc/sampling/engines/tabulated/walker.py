"""Reinsertion on a jump table: the state around the kernels."""

import math

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints
from qsmc.models.reactions import ReactionModel
from qsmc.row_index import padded
from qsmc.sampling.engines.direct.histograms import Histograms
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
from qsmc.sampling.support.alias_table import WEIGHT, alias_table
from qsmc.sampling.support.bins import Bins
from qsmc.sampling.support.stored import Stored

_MOST_EVENTS = 2**24


class TableWalker:
    """A `Walker` for as long as its table pays. Its memory is the faded time in every state."""

    version, is_full = VERSION, False

    def __init__(self, model: ReactionModel, options: WalkOptions, state: Stored) -> None:
        table = self._table = JumpTable.restore(model, state)
        self._visits = padded(state.ints("visits", table.count), table.room)
        self._spent = padded(state.floats("spent", table.count), table.room)
        weights = state.floats("memory", None)
        state.require(len(weights) <= table.count and 0 < weights.sum() < np.inf, "memory")
        self._memory, self._binning = alias_table(weights), Histograms(model)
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
        """A walker that goes on from another engine's state and memory."""
        assert origin.configuration is not None
        states = np.vstack([own_start(model, options), origin.configuration, origin.memory])
        table = JumpTable(model, states)
        _, place, *rows = table.rows_of(states)
        seeds = np.random.SeedSequence(origin.generator.tolist())
        state = {
            "memory": np.bincount(rows, origin.weights),
            "visits": np.zeros(table.count, dtype=np.int64),
            "spent": np.zeros(table.count),
            "counters": np.array([0, 0, 1], dtype=np.int64),
            "walkers": np.full(kernels.WALKERS, place),
            "generator": origin.generator,
            "streams": seeds.generate_state(5 * STREAMS, np.uint64),
        }
        return cls(model, options, Stored(table.state() | state))

    @property
    def clones(self) -> int:
        return kernels.WALKERS if self._walkers.counters[EVENTS] > kernels.SOLO_EVENTS else 1

    def walk(self, events: int) -> int:
        table, counters = self._table, self._walkers.counters
        began = int(counters[EVENTS])
        if table.crowded and began % BATCH == 0:
            if not table.grow():
                self.is_full = True
                return 0
            self._visits = padded(self._visits, table.room)
            self._spent = padded(self._spent, table.room)
        end = began + min(events, _MOST_EVENTS)
        kernels.walk(table.reactions, table.rows, self._walkers, self._memory, end)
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
        counters[EARLIER_ABSORPTIONS] += counters[OPEN_ABSORPTIONS]
        counters[OPEN_ABSORPTIONS] = 0
        times[: len(self._memory)] += self._memory[:, WEIGHT]
        self._memory = alias_table(keep * times)

    def histograms(self) -> dict[str, Bins]:
        times = self._spent[: self._table.count] + self._open_times()
        return self._binning.bins(np.column_stack([times, self._table.states])[times > 0])

    def clear_histograms(self) -> None:
        self._spent[:] = 0

    def remembered(self) -> tuple[Ints, Floats]:
        return self._table.states[: len(self._memory)], self._memory[:, WEIGHT]

    def memory_limit(self) -> int:
        return 0

    def return_to_start(self, share: float) -> None:
        self._walkers.places[0] = 0
        weights = self._memory[:, WEIGHT].copy()
        weights[0] += share * math.fsum(weights)
        self._memory = alias_table(weights)

    def state(self) -> Arrays:
        count = self._table.count
        return self._table.state() | {
            "memory": self._memory[:, WEIGHT].copy(),
            "visits": self._visits[:count].copy(),
            "spent": self._spent[:count].copy(),
            "counters": self._walkers.counters.copy(),
            "walkers": self._walkers.places // self._table.stride,
            "generator": self._walkers.generator.copy(),
            "streams": self._walkers.streams.copy(),
        }

    def _open_times(self) -> Floats:
        count = self._table.count
        return self._visits[:count] * self._table.rows.holding[:count]
