"""Surviving samples on a graph: trials in real time, one after another."""

from typing import NamedTuple, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.graphs.model import GraphModel
from qsmc.sampling.engine import Sightings
from qsmc.sampling.graphs import moves
from qsmc.sampling.graphs.moves import Configuration, attempt, settle, start_afresh, take_census
from qsmc.sampling.graphs.rules import Regular, Rules, laid_out
from qsmc.sampling.graphs.scouting import Trail, new_trail, scout
from qsmc.sampling.random import exponential, load, store

_MOST_ROWS = 2**15


class _Log(NamedTuple):
    """Room for the arrays of `Sightings`."""

    ticks: Ints
    populations: Ints
    end_times: Floats
    end_populations: Ints
    end_rows: Ints


class GraphTrials:
    """The `Trials` of a lattice or a network."""

    def __init__(self, model: GraphModel, times: Floats, generator: Words) -> None:
        self._set_up(model, times, generator)
        self._now = moves.empty_configuration(self._rules)
        start_afresh(self._rules, self._now, *self._start, self._generator)

    def _set_up(self, model: GraphModel, times: Floats, generator: Words) -> None:
        self._rules, self._regular = laid_out(model)
        self._trail = new_trail(self._rules)
        self._times, self._generator = np.array(times, dtype=float), generator.copy()
        self._start = model.start_count, -1 if model.start_site is None else model.start_site
        self._clock, self._tick = 0.0, 0

    @classmethod
    def restore(cls, model: GraphModel, times: Floats, state: Arrays) -> Self:
        trials = cls.__new__(cls)
        trials._set_up(model, times, state["generator"])
        trials._now = moves.restore_configuration(trials._rules, state)
        trials._clock, trials._tick = float(state["clock"][0]), int(state["tick"][0])
        return trials

    def state(self) -> Arrays:
        return {
            **moves.configuration_state(self._rules, self._now),
            "generator": self._generator.copy(),
            "clock": np.array([self._clock]),
            "tick": np.array([self._tick]),
        }

    def run(self, events: int, trials: int) -> Sightings:
        trials = min(trials, _MOST_ROWS)
        ticks, populations = np.empty((2, _MOST_ROWS + len(self._times)), dtype=np.int64)
        end_populations, end_rows = np.empty((2, trials), dtype=np.int64)
        log = _Log(ticks, populations, np.empty(trials), end_populations, end_rows)
        made, rows, ended, self._clock, self._tick = _run(
            self._rules,
            self._regular,
            self._now,
            self._trail,
            self._times,
            self._start,
            self._clock,
            self._tick,
            log,
            self._generator,
            events,
        )
        return Sightings(
            made,
            ticks[:rows],
            populations[:rows, None],
            log.end_times[:ended],
            end_populations[:ended, None],
            end_rows[:ended],
        )


@bare_kernel
def _run(
    rules: Rules,
    regular: Regular | None,
    now: Configuration,
    trail: Trail | None,
    times: Floats,
    start: tuple[int, int],
    clock: float,
    tick: int,
    log: _Log,
    words: Words,
    events: int,
) -> tuple[int, int, int, float, int]:
    """Return the events, sightings and trials done, and the clock and the tick."""
    generator, census, per_unit = load(words), take_census(now), 1 / rules.unit
    made = rows = ended = work = scouted = 0
    due = times[tick]
    while made < events and work < moves.ATTEMPTS_PER_CALL and ended < len(log.end_times):
        if trail is not None and work >= scouted:
            settle(regular, now, census)
            scouted = work + scout(rules, regular, now, trail, generator, 256, True)
        work += 1
        wait, generator = exponential(generator)
        clock += wait * per_unit / np.int64(census[1])
        if clock >= due:  # the times that are passed see the state before this attempt
            while tick < len(times) and times[tick] <= clock:
                log.ticks[rows], log.populations[rows] = tick, census[0]
                rows, tick = rows + 1, tick + 1
            if rows >= _MOST_ROWS:
                work = moves.ATTEMPTS_PER_CALL
            due = times[min(tick, len(times) - 1)]
        if tick < len(times):
            _, filled, emptied, census, generator = attempt(rules, regular, now, census, generator)
            made += int(np.int64(filled | emptied))
            if census[0]:
                continue

        log.end_times[ended] = np.inf if census[0] else clock
        log.end_populations[ended], log.end_rows[ended] = census[0], rows
        settle(regular, now, census)
        store(words, generator)
        start_afresh(rules, now, start[0], start[1], words)
        generator, census = load(words), take_census(now)
        ended, work = ended + 1, work + start[0]
        clock, tick, due = 0.0, 0, times[0]

    settle(regular, now, census)
    store(words, generator)
    return made, rows, ended, clock, tick
