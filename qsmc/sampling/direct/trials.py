"""Independent trials in real time, for a model with too many states to tabulate."""

import math
from typing import NamedTuple, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.reactions import ReactionModel
from qsmc.sampling.direct.step import (
    STUCK,
    Stepper,
    addresses,
    count_before,
    events_per_call,
    step,
    stepper,
)
from qsmc.sampling.direct.watch import Watch
from qsmc.sampling.engine import Sightings
from qsmc.sampling.random import exponential, load, store, uniform

_BUFFER_WORDS = 2**18
_PATH_GROWTH_FLOOR = 1e8
"""A plain path may grow for as long as its times last, until each doubling takes seconds."""


class _Trial(NamedTuple):
    """The trial under way."""

    state: Floats
    clock: Floats
    tick: Ints


@bare_kernel
def _run(
    code: Stepper,
    start: Floats,
    times: Floats,
    absorbs: bool,
    trial: _Trial,
    words: Words,
    events: int,
    log: Sightings,
) -> tuple[int, int, int, bool]:
    """Returns the events, sightings and ended trials, and whether it met a state that is wrong."""
    generator = load(words)
    state, clock, tick = trial.state, trial.clock[0], trial.tick[0]
    places = addresses(code, state, code.hold)
    made = seen = ended = 0
    wrong = False
    # One wait can span all the times, so there must be room for all before each.
    while made < events and ended < len(log.end_times) and seen + len(times) <= len(log.ticks):
        fraction, generator = uniform(generator)
        outcome = step(places, fraction)
        if outcome >= 0:
            wait, generator = exponential(generator)
            clock += wait * code.hold[0]
        elif outcome == STUCK and not absorbs:
            clock = math.inf
        else:
            wrong = True
            break
        while tick < len(times) and times[tick] <= clock:
            log.ticks[seen] = tick
            for variable in range(len(state)):
                log.states[seen, variable] = count_before(code, state, outcome, variable)
            seen += 1
            tick += 1
        outlived = tick == len(times)
        made += not outlived
        if outlived or (absorbs and outcome & 1):
            log.end_times[ended] = math.inf if outlived else clock
            log.end_rows[ended] = seen
            for variable in range(len(state)):
                last = count_before(code, state, outcome if outlived else STUCK, variable)
                log.end_states[ended, variable] = last
                state[variable] = start[variable]
            ended += 1
            clock, tick = 0.0, 0
    trial.clock[0], trial.tick[0] = clock, tick
    store(words, generator)
    return made, seen, ended, wrong


class DirectTrials:
    """`Trials` that compute every rate afresh at each event.

    `state`, `clock` and `tick` resume a trial under way. With `absorbs` false, trials follow the
    rates alone: they pass through the absorbing set, and stay where no reaction is left.
    """

    def __init__(
        self,
        model: ReactionModel,
        times: Floats,
        generator: Words,
        state: Ints | None = None,
        clock: float = 0.0,
        tick: int = 0,
        *,
        absorbs: bool = True,
    ) -> None:
        self._code = stepper(model, summing=False)
        self._most_events = events_per_call(model)
        self._watch = Watch(model) if absorbs else Watch(model, _PATH_GROWTH_FLOOR)
        self._start = model.start.astype(np.float64)
        self._times = np.array(times, dtype=np.float64)
        self._absorbs = absorbs
        self._words = generator.copy()
        counts = np.array(model.start if state is None else state, dtype=np.float64)
        self._trial = _Trial(counts, np.array([float(clock)]), np.array([tick], dtype=np.int64))

    @classmethod
    def restore(cls, model: ReactionModel, times: Floats, state: Arrays) -> Self:
        """The trials that gave `state`."""
        clock, tick = state["direct/clock"][0], state["direct/tick"][0]
        return cls(model, times, state["direct/generator"], state["direct/state"], clock, tick)

    def run(self, events: int, trials: int) -> Sightings:
        width = len(self._start)
        rows = _BUFFER_WORDS // (width + 1)
        sightings, trials = rows + len(self._times), min(trials, rows)
        log = Sightings(
            0,
            np.empty(sightings, dtype=np.int64),
            np.empty((sightings, width), dtype=np.int64),
            np.empty(trials),
            np.empty((trials, width), dtype=np.int64),
            np.empty(trials, dtype=np.int64),
        )
        setting = self._code, self._start, self._times, self._absorbs
        events = min(events, self._most_events)
        made, seen, ended, wrong = _run(*setting, self._trial, self._words, events, log)
        if wrong:
            self._watch.explain(self._trial.state)
        self._watch.look(self._trial.state)
        ends = log.end_times[:ended], log.end_states[:ended], log.end_rows[:ended]
        return Sightings(made, log.ticks[:seen], log.states[:seen], *ends)

    def state(self) -> Arrays:
        return {
            "direct/generator": self._words.copy(),
            "direct/state": self._trial.state.astype(np.int64),
            "direct/clock": self._trial.clock.copy(),
            "direct/tick": self._trial.tick.copy(),
        }
