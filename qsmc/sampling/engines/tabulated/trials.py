"""Independent trials in real time on a jump table."""

from typing import NamedTuple

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.reactions import ReactionModel
from qsmc.sampling.engines.interface import Observations, Origin
from qsmc.sampling.engines.tabulated.jumps import (
    ABSORBED,
    CELL,
    FAULT,
    TARGETS,
    Reactions,
    Rows,
    cell_of,
    find_target,
    noted,
)
from qsmc.sampling.engines.tabulated.table import VERSION, JumpTable, is_crowded
from qsmc.sampling.support.random import exponential_and_bits, load, store, uniform
from qsmc.sampling.support.stored import Stored

_ROW, _TICK, _EVENTS = range(3)
_MOST_EVENTS = 2**24
_MOST_ENDS = 2**12
_MOST_OBSERVATIONS = 2**15


class _Log(NamedTuple):
    ticks: Ints
    rows: Ints
    end_times: Floats
    end_states: Ints
    end_rows: Ints


@bare_kernel
def _run(
    reactions: Reactions,
    rows: Rows,
    times: Floats,
    place: Ints,
    clock: Floats,
    words: Words,
    log: _Log,
    events: int,
    trials: int,
) -> tuple[int, int]:
    """Gillespie's direct method. Returns how many observations and ends it logged."""
    cells, holding = rows.cells, rows.holding
    mask = np.uint64(len(reactions.shares) - 2)
    shift = np.uint64(0)
    while 1 << shift < (len(reactions.shares) - 1) * CELL:
        shift += np.uint64(1)
    generator = load(words)
    here, tick, now = place[_ROW] << np.int64(shift), place[_TICK], clock[0]
    due, left = times[tick], events
    seen = ended = 0
    while left > 0:
        row = np.uint64(here) >> shift
        wait, draw, generator = exponential_and_bits(generator)
        now += wait * holding[row]
        cell = cell_of(here, draw, mask)
        threshold = np.uint64(np.uint32(cells[cell]))
        # Loading both targets before choosing keeps one load, not two, between two states.
        above = np.int64(cells[cell + np.uint64(TARGETS)])
        under = np.int64(cells[cell + np.uint64(TARGETS + 1)])
        here = above ^ ((above ^ under) & ((np.int64(draw) - np.int64(threshold)) >> 63))
        left -= 1
        if now <= due and here >= 0 and draw != threshold:
            continue

        while tick < len(times) and times[tick] < now:  # the state at these times is the old one
            log.ticks[seen], log.rows[seen] = tick, row
            seen += 1
            tick += 1
        outlived = tick == len(times)
        if outlived:
            left += 1  # the jump falls after the last time, and is not made
        elif draw == threshold:
            fraction, generator = uniform(generator)
            here = find_target(reactions, rows, noted(np.int64(cell)), fraction)
        elif here < 0:
            here = find_target(
                reactions, rows, noted(np.int64(cell) + TARGETS + (draw < threshold)), 0.0
            )
        if outlived or here == ABSORBED:
            last = rows.states[row] if outlived else reactions.neighbour
            for variable in range(len(last)):
                log.end_states[ended, variable] = last[variable]
            log.end_times[ended], log.end_rows[ended] = np.inf if outlived else now, seen
            ended += 1
            here, tick, now = 0, 0, 0.0
        due = times[tick]
        log_full = seen + len(times) > len(log.ticks)
        if ended == trials or log_full or rows.status[FAULT] >= 0 or is_crowded(rows):
            break
    place[_ROW], place[_TICK], clock[0] = here >> np.int64(shift), tick, now
    place[_EVENTS] += events - left
    store(words, generator)
    return seen, ended


class TableTrials:
    """`Trials` for as long as the table pays."""

    version, exhausted = VERSION, False

    def __init__(self, model: ReactionModel, times: Floats, state: Stored) -> None:
        self._table, self._times = JumpTable.restore(model, state), times
        self._place, self._clock = state.ints("place", 3), state.floats("clock", 1)
        self._generator = state.words("generator")
        state.require(self._table.states[0] == model.start, "table/states")

    @classmethod
    def begin(cls, model: ReactionModel, times: Floats, origin: Origin) -> "TableTrials":
        here = model.start if origin.configuration is None else origin.configuration
        table = JumpTable(model, np.array([model.start, here]))
        place = np.array([table.rows_of(here[None])[0], origin.tick, 0])
        trial = {"place": place, "clock": np.array([origin.clock]), "generator": origin.generator}
        return cls(model, times, Stored(table.state() | trial))

    def run(self, events: int, trials: int) -> Observations:
        table, began = self._table, int(self._place[_EVENTS])
        if table.crowded and not table.grow(began):
            self.exhausted, events = True, 0
        trials, room = min(trials, _MOST_ENDS), _MOST_OBSERVATIONS + len(self._times)
        log = _Log(
            np.empty(room, dtype=np.int64),
            np.empty(room, dtype=np.int64),
            np.empty(trials),
            np.empty((trials, table.states.shape[1]), dtype=np.int64),
            np.empty(trials, dtype=np.int64),
        )
        where = self._times, self._place, self._clock, self._generator
        seen, ended = _run(
            table.reactions, table.rows, *where, log, min(events, _MOST_EVENTS), trials
        )
        table.check()
        return Observations(
            events=int(self._place[_EVENTS]) - began,
            ticks=log.ticks[:seen],
            states=table.states.take(log.rows[:seen], axis=0),
            end_times=log.end_times[:ended],
            end_states=log.end_states[:ended],
            end_rows=log.end_rows[:ended],
            terms=table.rows.values.take(log.rows[:seen], axis=0)[:, 1:],
        )

    def state(self) -> Arrays:
        return self._table.state() | {
            "place": self._place.copy(),
            "clock": self._clock.copy(),
            "generator": self._generator.copy(),
        }
