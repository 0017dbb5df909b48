"""Surviving samples on a graph: trials in real time, one after another."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.graphs import machines
from qsmc.engines.graphs.census import TIMED
from qsmc.engines.graphs.machines import (
    ATTEMPTS_PER_CALL,
    Machine,
    Seeding,
    draw_start,
    find_occupied,
    goes_on,
    occupied,
    put_in_kernel,
)
from qsmc.engines.graphs.system import VERSION, System
from qsmc.engines.interface import Observations, Origin, SiteLists
from qsmc.engines.random import exponential, load, store
from qsmc.engines.versions import origin_of
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites
from qsmc.tallies.schema import Stored

_MOST_ROWS = 2**15
_MOST_ENTRIES = 2**20


class _Log(NamedTuple):
    """Room for the arrays of `Observations`."""

    ticks: Ints
    states: Ints
    end_times: Floats
    end_states: Ints
    end_rows: Ints
    spans: Ints
    entries: Sites


class GraphTrials:
    """The `WatchedTrials` of a lattice or a network."""

    version = VERSION

    def __init__(
        self, model: GraphModel, times: Floats, origin: Origin, absorbs: bool = True
    ) -> None:
        if not absorbs:
            model.check_start()
        self._system, self._seeding = System(model, absorbs=absorbs), Seeding.of(model.first_start)
        self._times, self._generator = np.array(times, dtype=float), origin.generator.copy()
        self._clock, self._tick, self._variables = origin.clock, origin.tick, len(model.variables)
        self._watched, self._room = np.zeros(len(times), dtype=np.bool_), 0
        if origin.configuration is None:
            self._system.start(model.first_start, self._generator)
        else:
            self._system.place(origin.configuration)

    @classmethod
    def restore(cls, model: GraphModel, times: Floats, state: Stored) -> Self:
        origin = origin_of(model, cls.version, state)
        trials = cls(model, times, origin._replace(configuration=np.zeros(0, dtype=np.int64)))
        trials._system.restore(state)
        return trials

    def state(self) -> Arrays:
        return self._system.state() | {
            "generator": self._generator.copy(),
            "clock": np.array([self._clock]),
            "tick": np.array([self._tick]),
        }

    def watch(self, ticks: Ints) -> None:
        self._watched[ticks], self._room = True, _MOST_ENTRIES + len(self._system.found)

    def run(self, events: int, trials: int, likely: int = 1) -> Observations:
        trials, room, system = min(trials, _MOST_ROWS), _MOST_ROWS + len(self._times), self._system
        ticks, end_rows = np.empty(room, dtype=np.int64), np.empty(trials, dtype=np.int64)
        states, ends = (np.empty((rows, self._variables), np.int64) for rows in (room, trials))
        spans, entries = np.empty((room, 2), np.int64), np.empty(self._room, np.uint32)
        log = _Log(ticks, states, np.empty(trials), ends, end_rows, spans, entries)
        made, rows, ended, self._clock, self._tick, wait = _run(
            *(system.machine, system.found, self._seeding, self._generator),
            *(self._times, self._watched, self._clock, self._tick, log, events),
        )
        if math.isnan(wait):
            system.explain()
        return Observations(
            *(made, ticks[:rows], states[:rows]),
            *(log.end_times[:ended], ends[:ended], end_rows[:ended]),
            SiteLists(spans[:rows], entries) if self._room else None,
        )


@inline
def _note(counts: Ints, rows: Ints, row: int) -> None:
    for variable in range(rows.shape[1]):
        rows[row, variable] = counts[1 + variable]


@bare_kernel
def _run(
    machine: Machine,
    found: Sites,
    seeding: Seeding,
    words: Words,
    times: Floats,
    watched: NDArray[np.bool_],
    clock: float,
    tick: int,
    log: _Log,
    events: int,
) -> tuple[int, int, int, float, int, float]:
    """Return the events, observations and trials done, the clock, the tick and the mean wait."""
    generator, census, counts = load(words), machines.census(machine), machine.now.counts
    made = rows = ended = work = entries = 0
    due = times[tick]
    while made < events and work < ATTEMPTS_PER_CALL and ended < len(log.end_times):
        work += 1
        # A start may be absorbing by chance. Without absorption, an endless wait passes all times.
        if goes_on(machine, census) or (census[1] == math.inf and not machine.readout.absorbs):
            wait, generator = exponential(generator)
            clock += wait * census[1]
            if not clock < due:  # the times that are passed see the state before this attempt
                machines.store(machine, census)
                first = entries
                while tick < len(times) and not clock < times[tick]:
                    if watched[tick] and entries == first:
                        room = log.entries[first : first + len(found)]
                        entries += occupied(machine.lists, machine.now.states, room)
                    log.ticks[rows], log.spans[rows, 0] = tick, first
                    log.spans[rows, 1] = entries if watched[tick] else first
                    _note(counts, log.states, rows)
                    rows, tick = rows + 1, tick + 1
                if rows >= _MOST_ROWS or entries >= _MOST_ENTRIES:
                    work = ATTEMPTS_PER_CALL
                due = times[min(tick, len(times) - 1)]
            if tick < len(times):
                changes, _, census, generator = machines.attempt(machine, census, generator, TIMED)
                made += changes > 0
                if goes_on(machine, census) or not machine.readout.absorbs:
                    continue
        if math.isnan(census[1]):
            break

        machines.store(machine, census)
        log.end_times[ended], log.end_rows[ended] = clock if tick < len(times) else np.inf, rows
        _note(counts, log.end_states, ended)
        store(words, generator)
        put_in_kernel(
            machine, found[: find_occupied(machine.lists, machine.now.states, found)], True
        )
        put_in_kernel(
            machine, found[: draw_start(seeding, machine.now.states, found, words)], False
        )
        generator, census = load(words), machines.census(machine)
        ended, work = ended + 1, work + len(found) - counts[0]
        clock, tick, due = 0.0, 0, times[0]

    machines.store(machine, census)
    store(words, generator)
    return made, rows, ended, clock, tick, census[1]
