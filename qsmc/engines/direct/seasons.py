"""One replica of reinsertion, where the rates repeat with a period.

The limit given survival depends on the phase. So the walker has a clock, which absorption does not
disturb, and restarts from what it remembers of the same phase. Every phase then gets the same time,
and the flux is the mean hazard: minus the logarithm of the chance to survive a period, over its
length.

The memory holds the beginnings of many cells of the period. After an absorption, the way from the
last of those is made again, untallied, so the restart is right even within a brief harvest.

Only whole periods are tallied. The replicas begin in step, so the rest of one would bias them all
alike.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.configurations import living_states
from qsmc.engines.direct.envelope import END, Envelope, step_lanes
from qsmc.engines.direct.lanes import (
    ABSORBED,
    ANY,
    CLOCK,
    DEADLINE,
    MOVED,
    SUMS,
    WRONG,
    Kernel,
    Lanes,
    clear_stops,
    first_lane,
    generator_of,
    set_generator,
)
from qsmc.engines.direct.walker import History, array_at
from qsmc.engines.interface import Origin, WalkOptions, own_start
from qsmc.engines.random import CHANCE, PAYLOAD, WEIGHT, python_uniform, spawned, uniform
from qsmc.engines.tallies import Histograms, OpenSums
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.models.channels import PHASES
from qsmc.tallies.histograms import BY_PHASE, Bins
from qsmc.tallies.schema import Stored, under
from qsmc.tallies.sums import Sums

VERSION = "seasons", 1

CELLS = 1024
"""The parts of a period that the memory tells apart. A state is seen where its part begins."""
_TICKS = 2 * CELLS

_LOOK, _SERIES, _CLOSE = range(3)
"""What is done on the clock: a look for the memory and the histograms, one for the series, and
closing the tallies of some periods. Each is due at every so many of its own `_SPACING`."""
_SPACING = np.array([2, _TICKS // PHASES, _TICKS])
_STRIDES, _USED, _CLOSED, _FED, _LOG, _MEMORY, _ROWS = 3, 6, 7, 8, 9, 10, 11
"""A walker's marks are the ticks at which those are due, and the ticks between. Then the rows of
its log that are used, that are of closed periods, and that the memory has had. Then the address of
the log, and the address and length of the memory."""
_UNTIL, _TRIES, _SAVED = range(3)
"""A replay is the time of the absorption, or 0; the tries at getting back to it; and the sums."""
_MOST_TRIES = 12
"""A cell that is so seldom survived holds many lives, and any moment of it serves as well."""
_LOG_ROWS = 2**12
_EVENTS_APART = np.array([400, 1000, 1000])
"""At most, on average. They are nearer in short blocks, and where absorptions are many."""
_AT_FIRST = 2**12
"""The memory has room from the start as if after so many absorptions, since the cells share it."""


class _PhasedHistory(History):
    """A state's last column is its cell. The restarts are in the order of the cells, and in place
    of its chance each has its cell plus the share of that cell's weight up to it."""

    def _freeze(self, states: Ints, weights: Floats, count: int, keep: float) -> None:
        super()._freeze(states, weights, count, keep)
        unsorted, self.restarts = self.restarts, np.empty_like(self.restarts)
        _sort(unsorted, self.restarts, np.zeros(CELLS + 1, np.int64), np.zeros((2, CELLS)))


@bare_kernel
def _sort(rows: Floats, table: Floats, places: Ints, weights: Floats) -> None:
    for row in rows:
        places[int(row[-1]) + 1] += 1
        weights[0, int(row[-1])] += row[WEIGHT]
    for cell in range(CELLS):
        places[cell + 1] += places[cell]
    for row in rows:
        cell = int(row[-1])
        for column in range(len(row)):
            table[places[cell], column] = row[column]
        weights[1, cell] += row[WEIGHT]
        table[places[cell], CHANCE] = cell + weights[1, cell] / max(weights[0, cell], 1e-300)
        places[cell] += 1


@inline
def _row_at(table: Floats, point: float) -> int:
    low, high = 0, len(table)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if table[middle, CHANCE] > point else (middle + 1, high)
    return low


@inline
def _restart(lanes: Lanes, lane: int, table: Floats, cell: int) -> None:
    fraction, generator = uniform(generator_of(lanes, lane))
    row = _row_at(table, cell + fraction)
    if table[row % len(table), -1] != cell:  # then the nearest on one side or the other serves
        beside = table[(row - (fraction < 0.5)) % len(table), -1]
        fraction, generator = uniform(generator)
        row = _row_at(table, beside + fraction)
    set_generator(lanes, lane, generator)
    for variable in range(len(lanes.counts)):
        lanes.counts[variable, lane] = table[row % len(table), PAYLOAD + variable]


@inline
def _go_back(lanes: Lanes, lane: int, marks: Ints, replay: Floats, tick: float) -> None:
    """Begin a replay, or begin it again."""
    if not replay[_UNTIL]:
        lanes.sums.absorptions[0, lane] += 1
        replay[_UNTIL], replay[_TRIES] = lanes.reals[CLOCK, lane], 0
        for row in range(len(replay) - _SAVED):
            replay[_SAVED + row] = lanes.reals[SUMS + row, lane]
    until, shape = replay[_UNTIL], (marks[_ROWS], PAYLOAD + len(lanes.counts) + 1)
    cell, replay[_TRIES] = int(until / tick / 2), replay[_TRIES] + 1
    _restart(lanes, lane, array_at(marks[_MEMORY], shape, np.float64), cell % CELLS)
    begin = min(2 * cell * tick, until) if replay[_TRIES] <= _MOST_TRIES else until
    lanes.reals[CLOCK, lane], lanes.reals[DEADLINE, lane] = begin, until
    lanes.extended[END, lane], lanes.stops[MOVED] = 0.0, 1


@inline
def _on_the_clock(lanes: Lanes, lane: int, marks: Ints, closed: Floats, tick: float) -> None:
    """Do what is due. A row of the log is a weight, a state, and its tick within the period, plus 1
    for a look."""
    variables, due = len(lanes.counts), min(marks[_LOOK], marks[_SERIES], marks[_CLOSE])
    if due == marks[_CLOSE]:
        for row in range(len(closed)):
            closed[row] += lanes.reals[SUMS + row, lane]
            lanes.reals[SUMS + row, lane] = 0.0
        for what in range(_STRIDES):
            marks[what] -= due
        marks[_CLOSE], marks[_CLOSED] = marks[_STRIDES + _CLOSE], marks[_USED]
        lanes.reals[CLOCK, lane] = lanes.extended[END, lane] = due = 0
    for what in range(_CLOSE):
        if marks[what] == due:
            seen = array_at(
                marks[_LOG] + 8 * (variables + 2) * marks[_USED], (variables + 2,), np.float64
            )
            seen[0], seen[-1] = marks[_STRIDES + what] * tick, due % _TICKS + (what == _LOOK)
            for variable in range(variables):
                seen[1 + variable] = lanes.counts[variable, lane]
            marks[what] += marks[_STRIDES + what]
            marks[_USED] += 1
    lanes.reals[DEADLINE, lane] = min(marks[_LOOK], marks[_SERIES], marks[_CLOSE]) * tick


@bare_kernel
def _walk(
    code: Envelope,
    lanes: Lanes,
    marks: Ints,
    closed: Floats,
    replays: Floats,
    tick: float,
    rounds: int,
) -> int:
    """Make up to `rounds` steps in each lane that has `marks`, and return how many."""
    done, is_full, lanes.stops[MOVED] = 0, False, 1
    while done < rounds and not is_full:
        clear_stops(lanes)
        done += step_lanes(code, lanes, (1 << len(marks)) - 1, rounds - done)
        stopped = 0 if lanes.stops[WRONG] else lanes.stops[ANY]
        is_full = lanes.stops[WRONG] != 0
        while stopped:
            lane, stopped = first_lane(stopped), stopped & stopped - 1
            own, replay, now = marks[lane], replays[lane], lanes.reals[CLOCK, lane]
            if lanes.stops[ABSORBED] >> lane & 1:
                _go_back(lanes, lane, own, replay, tick)
            elif now >= replay[_UNTIL] > 0:
                for row in range(len(replay) - _SAVED):
                    lanes.reals[SUMS + row, lane] = replay[_SAVED + row]
                replay[_UNTIL] = 0.0
                lanes.reals[DEADLINE, lane] = min(own[_LOOK], own[_SERIES], own[_CLOSE]) * tick
            elif now >= lanes.reals[DEADLINE, lane]:
                _on_the_clock(lanes, lane, own, closed[lane], tick)
                is_full |= own[_USED] >= _LOG_ROWS
    return done


class SeasonalWalker:
    """A `Walker` with one lane. Its record is that lane's column of `Lanes.table`."""

    version, clones = VERSION, 1

    def __init__(
        self, model: Model, kernel: Kernel, options: WalkOptions, memory: _PhasedHistory
    ) -> None:
        assert model.period
        self._model, self.kernel, self._memory = model, kernel, memory
        self._start, self.tick = own_start(model, options), model.period / _TICKS
        self._histograms = Histograms(model)
        self._series = np.zeros((PHASES, 1 + len(model.averaged)))
        self._log = np.empty((_LOG_ROWS + 2, len(model.variables) + 2))
        self.marks = np.zeros(_ROWS + 1, dtype=np.int64)
        self.record = np.zeros(len(kernel.lanes.table))
        self.closed = np.zeros(len(kernel.lanes.reals) - SUMS)
        self.replay = np.zeros(_SAVED + len(self.closed))
        self._words: Words = self.record[:4].view(np.uint64)
        self._reals, rest = np.split(self.record[4:], [len(kernel.lanes.reals)])
        self._counts, self._hidden, _ = np.split(rest, [len(self._start), len(rest) // 2])
        self.events, self._absorptions = 0, 0.0
        self._before = np.zeros(3)
        """The events, and the open time and absorptions, when the block began."""

    @classmethod
    def begin(cls, model: Model, kernel: Kernel, options: WalkOptions, origin: Origin) -> Self:
        start, rate = own_start(model, options), kernel.total_rates(model.start[None])[0]
        weight = np.array([min(1 / rate, (model.period or 0) / CELLS)])
        memory = _PhasedHistory.begin(np.append(start, 0)[None], weight, spawned(origin.generator))
        walker = cls(model, kernel, options, memory)
        walker._words[:], walker._counts[:] = origin.generator, start
        walker.marks[_CLOSE] = 2**60
        walker._schedule(rate, 8.0)
        return walker

    @classmethod
    def restore(cls, model: Model, kernel: Kernel, options: WalkOptions, state: Stored) -> Self:
        own = state.under("seasons")

        def remembered(stored: Stored, key: str) -> Ints:
            rows = stored.ints(key, None, len(model.variables) + 1)
            stored.require(len(rows) and rows[:, -1] < CELLS, key)
            stored.require(~model.is_absorbing(rows[:, :-1]), key)
            return rows

        memory = _PhasedHistory.restore(own.under("history"), remembered)
        walker = cls(model, kernel, options, memory)
        walker._words[:], walker._counts[:] = (
            own.words("generator"),
            living_states(model, own, "at")[0],
        )
        for name, array in walker._reals_by_name().items():
            array[:] = own.floats(name, *array.shape, signed=True)
        walker._hidden[:] = own.records("hidden", np.float64, len(walker._hidden))
        walker.marks[:_LOG] = marks = own.ints("marks", _LOG)
        own.require(max(marks[_CLOSED], marks[_FED]) <= marks[_USED] < _LOG_ROWS, "marks")
        own.require(marks[_STRIDES:_USED] > 0, "marks")
        walker._log[: marks[_USED]] = log = own.floats("log", marks[_USED], walker._log.shape[1])
        own.require(log[:, -1] < _TICKS, "log")
        walker._histograms = Histograms.restore(model, own.under("bins"))
        walker.events, walker._absorptions = own.ints("counters", 2).tolist()
        return walker

    def _reals_by_name(self) -> dict[str, Floats]:
        own = {"reals": self._reals, "closed": self.closed, "series": self._series}
        return own | {"before": self._before, "replay": self.replay}

    def state(self) -> Arrays:
        own = {
            **self._reals_by_name(),
            "generator": self._words,
            "at": self._counts[None].astype(np.int64),
            "hidden": self._hidden,
            "marks": self.marks[:_LOG],
            "log": self._log[: self.marks[_USED]],
            "counters": np.array([self.events, self._absorptions], dtype=np.int64),
            **under("bins", self._histograms.state()),
            **under("history", self._memory.state()),
        }
        return under("seasons", {name: array.copy() for name, array in own.items()})

    def walk(self, events: int) -> int:
        return walk_together([self], [events])[0]

    def sums(self) -> Sums:
        return OpenSums.of(self.closed).copied()

    def end_block(self, keep: float) -> None:
        closed, still_open = self.sums(), OpenSums.of(self._reals[SUMS:]).copied()
        now = np.array([self.events, still_open.time, still_open.absorptions])
        events, time, absorptions = now - self._before + [0, closed.time, closed.absorptions]
        self._before[:], self.closed[:] = now, 0
        self._absorptions += absorptions
        self.flush()
        self._memory.fade(keep, int(self._absorptions) + _AT_FIRST)
        if time > 0:
            self._schedule(events / time, max(4.0, events / max(128, 2 * absorptions)))

    def histograms(self) -> dict[str, Bins]:
        looks, series = self._closed_rows()
        parts = np.hstack([series.clip(min=0), (-series[:, 1:]).clip(min=0)])
        by_phase = Bins(np.argwhere(parts), parts[parts > 0])
        return self._histograms.bins(looks, self.events) | {BY_PHASE: by_phase}

    def clear_histograms(self) -> None:
        self._histograms.clear()
        self._series[:] = 0

    def remembered(self) -> tuple[Ints, Floats]:
        states, weights = self._memory.remembered()
        return states[:, :-1], weights

    def memory_limit(self) -> int:
        return self._memory.limit

    def return_to_start(self, share: float) -> None:
        weight, self._counts[:] = share * self._memory.total() / CELLS, self._start
        rows = np.tile([weight, *self._start], (CELLS, 1))
        self._memory.add(np.column_stack([rows, np.arange(CELLS)]))
        self._memory.fade(1.0, 0)

    def addresses(self) -> None:
        """Tell the kernel where the log and the memory are."""
        restarts = self._memory.restarts
        self.marks[_LOG:] = self._log.ctypes.data, restarts.ctypes.data, len(restarts)

    def flush(self) -> None:
        """Give the memory all of the log, and the tallies its closed periods."""
        used, closed, fed = self.marks[_USED:_LOG].tolist()
        fresh = self._log[fed:used]
        fresh = fresh[fresh[:, -1] % 2 == 1]
        fresh[:, -1] //= 2
        self._memory.add(fresh)
        if used - closed > _LOG_ROWS // 2:  # only strides that swing wildly can do that
            self.marks[_CLOSED] = closed = used
        if closed:
            looks, self._series[:] = self._closed_rows()
            self._histograms.add(looks, self.events)
            self._log[: used - closed] = self._log[closed:used]
        self.marks[_USED:_LOG] = used - closed, 0, used - closed

    def _closed_rows(self) -> tuple[Floats, Floats]:
        """Those for the histograms, and the sums of the series with the others added."""
        rows, series = self._log[: self.marks[_CLOSED]], self._series.copy()
        is_look = rows[:, -1] % 2 == 1
        if len(own := rows[~is_look]):
            terms = np.column_stack([np.ones(len(own)), self._model.terms(own[:, 1:-1])])
            np.add.at(series, own[:, -1].astype(int) // _SPACING[_SERIES], own[:, :1] * terms)
        return rows[is_look, :-1], series

    def _schedule(self, event_rate: float, between_looks: float) -> None:
        """Choose the strides. They are odd, so each comes to all of its phases in turn."""
        apart = np.minimum(_EVENTS_APART, [between_looks, 4 * between_looks, 4 * between_looks])
        strides = (apart / event_rate / self.tick / _SPACING).clip(max=2**30).astype(np.int64) | 1
        words = self._words.tolist()
        first = int(max(self._reals[CLOCK], self.replay[_UNTIL]) / self.tick) // _SPACING + 1
        due = (first + (python_uniform(words) * strides).astype(np.int64)) * _SPACING
        due[_CLOSE] = min(due[_CLOSE], self.marks[_CLOSE])
        self._words[:], self.marks[:_USED] = words, [*due, *(strides * _SPACING)]
        self._reals[DEADLINE] = self.replay[_UNTIL] or due.min() * self.tick


def walk_together(walkers: Sequence[SeasonalWalker], events: Sequence[int]) -> list[int]:
    """Make up to so many events in each of a point's replicas, filling the lanes with them."""
    kernel, made = walkers[0].kernel, []
    lanes, width = kernel.lanes, kernel.lanes.table.shape[1]
    for first in range(0, len(walkers), width):
        batch = walkers[first : first + width]
        for lane in range(width):
            lanes.table[:, lane] = batch[min(lane, len(batch) - 1)].record
        for each in batch:
            each.addresses()
        marks, closed = np.array([x.marks for x in batch]), np.array([x.closed for x in batch])
        rounds = min(kernel.steps_per_call, *events[first : first + width])
        replays = np.array([each.replay for each in batch])
        rounds = _walk(kernel.code, lanes, marks, closed, replays, batch[0].tick, rounds)
        if wrong := int(lanes.stops[WRONG]):
            lane = (wrong & -wrong).bit_length() - 1
            kernel.explain(lanes.before[:, lane], lanes.reals[CLOCK, lane])
        if not np.isfinite(closed).all():
            raise InputError("an observable is too large for a double")
        kernel.check_growth(lanes.counts[:, : len(batch)].T)
        for lane, each in enumerate(batch):
            each.record[:], each.marks[:] = lanes.table[:, lane], marks[lane]
            each.closed[:], each.replay[:] = closed[lane], replays[lane]
            each.events += rounds
            if each.marks[_USED] >= _LOG_ROWS:
                each.flush()
        made += [rounds] * len(batch)
    return made
