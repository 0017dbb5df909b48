"""A process on a graph in real time: one copy that can be rewound, and trials one after another."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.configurations import checked_clock
from qsmc.engines.graphs import machines
from qsmc.engines.graphs.attempts import TIMED
from qsmc.engines.graphs.machines import (
    ATTEMPTS_PER_CALL,
    VERSION,
    Machine,
    Seeding,
    System,
    draw_start,
    find_occupied,
    put_in_kernel,
)
from qsmc.engines.interface import Observations, Origin, Reached, SiteLists
from qsmc.engines.random import exponential, load, store
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites
from qsmc.tallies.schema import Stored


class GraphProcess:
    """A `Process` that saves and loads at a cost that follows the population."""

    def __init__(self, model: GraphModel, generator: Words) -> None:
        self.system, self.clock, self.generator = System(model), 0.0, generator.copy()
        self.system.start(model.first_start, self.generator, alive=True)

    def save(self) -> Ints:
        """The parts of the system's state, after the lengths of the first two."""
        sites, order, memo = self.system.state().values()
        return np.concatenate([[len(sites), len(order)], sites, order, memo])

    @staticmethod
    def occupied(saved: Ints) -> Ints:
        """The entries of a saved configuration."""
        return saved[2 : 2 + saved[0]]

    def load(self, saved: Ints) -> None:
        self.system.load(*np.split(saved[2:], saved[:2].cumsum()))

    def observe(self) -> Ints:
        return self.system.variables

    def advance(
        self, events: int, until: float = math.inf, low: float = -math.inf, high: float = math.inf
    ) -> tuple[int, Reached]:
        limits = events, float(until), float(low), float(high)
        made, self.clock, reached, wait = _advance(
            self.system.machine, self.generator, float(self.clock), *limits
        )
        if math.isnan(wait):
            self.system.explain()
        return made, Reached(reached) if wait < math.inf else Reached.ABSORPTION


@bare_kernel
def _advance(
    machine: Machine, words: Words, clock: float, events: int, until: float, low: float, high: float
) -> tuple[int, float, int, float]:
    generator, status = load(words), machines.status_of(machine)
    made, work, reached = 0, 0, Reached.EVENTS.value
    while status.wait < math.inf and made < events and work < ATTEMPTS_PER_CALL:
        wait, generator = exponential(generator)
        wait *= status.wait
        if clock + wait > until:  # a wait has no memory, so the rest can be dropped
            clock, reached = max(clock, until), Reached.TIME.value
            break
        changes, _, status, generator = machines.attempt(machine, status, generator, TIMED)
        made, work, clock = made + (changes > 0), work + 1, clock + wait
        if changes and not low < np.int64(status.population) < high:
            reached = Reached.LEVEL.value
            break
    machines.write_back(machine, status)
    store(words, generator)
    return made, clock, reached, status.wait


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
    """The `Trials` of a lattice or a network."""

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
        (clock, tick), empty = checked_clock(state, times), np.zeros(0, dtype=np.int64)
        trials = cls(model, times, Origin(state.words("generator"), empty, clock=clock, tick=tick))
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
    generator, status, counts = load(words), machines.status_of(machine), machine.now.counts
    made = rows = ended = work = entries = 0
    due, states = times[tick], machine.now.states
    while made < events and work < ATTEMPTS_PER_CALL and ended < len(log.end_times):
        work += 1
        # A start may be absorbing by chance. Without absorption, an endless wait passes all times.
        if machines.goes_on(machine, status) or (
            status.wait == math.inf and not machine.readout.absorbs
        ):
            wait, generator = exponential(generator)
            clock += wait * status.wait
            if not clock < due:  # the times that are passed see the state before this attempt
                machines.write_back(machine, status)
                first = entries
                while tick < len(times) and not clock < times[tick]:
                    if watched[tick] and entries == first:
                        room = log.entries[first : first + len(found)]
                        entries += machines.occupied(machine.lists, states, room)
                    log.ticks[rows], log.spans[rows, 0] = tick, first
                    log.spans[rows, 1] = entries if watched[tick] else first
                    _note(counts, log.states, rows)
                    rows, tick = rows + 1, tick + 1
                if rows >= _MOST_ROWS or entries >= _MOST_ENTRIES:
                    work = ATTEMPTS_PER_CALL
                due = times[min(tick, len(times) - 1)]
            if tick < len(times):
                changes, _, status, generator = machines.attempt(machine, status, generator, TIMED)
                made += changes > 0
                if machines.goes_on(machine, status) or not machine.readout.absorbs:
                    continue
        if math.isnan(status.wait):
            break

        machines.write_back(machine, status)
        log.end_times[ended], log.end_rows[ended] = clock if tick < len(times) else np.inf, rows
        _note(counts, log.end_states, ended)
        store(words, generator)
        put_in_kernel(machine, found[: find_occupied(machine.lists, states, found)], True)
        put_in_kernel(machine, found[: draw_start(seeding, states, found, words)], False)
        generator, status = load(words), machines.status_of(machine)
        ended, work = ended + 1, work + len(found) - counts[0]
        clock, tick, due = 0.0, 0, times[0]

    machines.write_back(machine, status)
    store(words, generator)
    return made, rows, ended, clock, tick, status.wait
