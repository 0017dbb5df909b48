"""Surviving samples on a graph: trials in real time, one after another."""

from typing import NamedTuple, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.graphs.model import GraphModel
from qsmc.sampling.engines.graphs import attempts
from qsmc.sampling.engines.graphs.attempts import (
    Configuration,
    attempt,
    load_census,
    start_afresh,
    store_census,
)
from qsmc.sampling.engines.graphs.layout import Layout, Regular, laid_out
from qsmc.sampling.engines.graphs.prefetching import Lookahead, new_lookahead, prefetch
from qsmc.sampling.engines.interface import Observations, Origin
from qsmc.sampling.engines.versions import origin_of
from qsmc.sampling.support.random import exponential, load, store
from qsmc.sampling.support.stored import Stored

_MOST_ROWS = 2**15


class _Log(NamedTuple):
    """Room for the arrays of `Observations`."""

    ticks: Ints
    populations: Ints
    end_times: Floats
    end_populations: Ints
    end_rows: Ints


class GraphTrials:
    """The `Trials` of a lattice or a network."""

    version = attempts.VERSION

    def __init__(self, model: GraphModel, times: Floats, origin: Origin) -> None:
        self._layout, self._regular = laid_out(model)
        self._lookahead = new_lookahead(self._layout)
        self._times, self._generator = np.array(times, dtype=float), origin.generator.copy()
        self._start, self._clock, self._tick = attempts.start_of(model), origin.clock, origin.tick
        self._now = attempts.empty_configuration(self._layout)
        if origin.configuration is None:
            start_afresh(self._layout, self._now, *self._start, self._generator)
        else:
            attempts.occupy_only(self._layout, self._now, origin.configuration)

    @classmethod
    def restore(cls, model: GraphModel, times: Floats, state: Stored) -> Self:
        trials = cls(model, times, origin_of(model, cls.version, state))
        trials._now = attempts.restore_configuration(trials._layout, state)
        return trials

    def state(self) -> Arrays:
        return {
            **attempts.configuration_state(self._layout, self._now),
            "generator": self._generator.copy(),
            "clock": np.array([self._clock]),
            "tick": np.array([self._tick]),
        }

    def run(self, events: int, trials: int, likely: int = 1) -> Observations:
        trials = min(trials, _MOST_ROWS)
        ticks, populations = np.empty((2, _MOST_ROWS + len(self._times)), dtype=np.int64)
        end_populations, end_rows = np.empty((2, trials), dtype=np.int64)
        log = _Log(ticks, populations, np.empty(trials), end_populations, end_rows)
        made, rows, ended, self._clock, self._tick = _run(
            self._layout,
            self._regular,
            self._now,
            self._lookahead,
            self._times,
            self._start,
            self._clock,
            self._tick,
            log,
            self._generator,
            events,
        )
        return Observations(
            made,
            ticks[:rows],
            populations[:rows, None],
            log.end_times[:ended],
            end_populations[:ended, None],
            end_rows[:ended],
        )


@bare_kernel
def _run(
    layout: Layout,
    regular: Regular | None,
    now: Configuration,
    lookahead: Lookahead | None,
    times: Floats,
    start: tuple[int, int],
    clock: float,
    tick: int,
    log: _Log,
    words: Words,
    events: int,
) -> tuple[int, int, int, float, int]:
    """Return the events, observations and trials done, and the clock and the tick."""
    generator, census, per_unit = load(words), load_census(now), 1 / layout.unit
    made = rows = ended = work = prefetched = 0
    due = times[tick]
    while made < events and work < attempts.ATTEMPTS_PER_CALL and ended < len(log.end_times):
        if lookahead is not None and work >= prefetched:
            store_census(regular, now, census)
            prefetched = work + prefetch(layout, regular, now, lookahead, generator, 256, True)
        work += 1
        wait, generator = exponential(generator)
        clock += wait * per_unit / np.int64(census[1])
        if clock >= due:  # the times that are passed see the state before this attempt
            while tick < len(times) and times[tick] <= clock:
                log.ticks[rows], log.populations[rows] = tick, census[0]
                rows, tick = rows + 1, tick + 1
            if rows >= _MOST_ROWS:
                work = attempts.ATTEMPTS_PER_CALL
            due = times[min(tick, len(times) - 1)]
        if tick < len(times):
            _, filled, emptied, census, generator = attempt(layout, regular, now, census, generator)
            made += int(np.int64(filled | emptied))
            if census[0]:
                continue

        log.end_times[ended] = np.inf if census[0] else clock
        log.end_populations[ended], log.end_rows[ended] = census[0], rows
        store_census(regular, now, census)
        store(words, generator)
        start_afresh(layout, now, start[0], start[1], words)
        generator, census = load(words), load_census(now)
        ended, work = ended + 1, work + start[0]
        clock, tick, due = 0.0, 0, times[0]

    store_census(regular, now, census)
    store(words, generator)
    return made, rows, ended, clock, tick
