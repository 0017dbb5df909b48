"""Independent trials in real time, for a model with too many states to tabulate."""

import math
from typing import NamedTuple

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.base import Model
from qsmc.sampling.engines.direct.step import (
    HOLDING,
    STUCK,
    VERSION,
    StepCode,
    StepFunction,
    addresses,
    count_before,
    step,
)
from qsmc.sampling.engines.interface import Observations, Origin
from qsmc.sampling.support.random import exponential, load, store, uniform

_BUFFER_WORDS = 2**18


class _Trial(NamedTuple):
    """The trial under way."""

    state: Floats
    clock: Floats
    tick: Ints


@bare_kernel
def _run(
    code: StepCode,
    start: Floats,
    times: Floats,
    absorbs: bool,
    trial: _Trial,
    words: Words,
    events: int,
    log: Observations,
) -> tuple[int, int, int, bool]:
    """Returns the events, observations and ended trials, and whether it met a wrong state."""
    generator = load(words)
    state, clock, tick = trial.state, trial.clock[0], trial.tick[0]
    places = addresses(code, state, code.report)
    made = seen = ended = 0
    wrong = False
    # One wait can span all the times, so there must be room for all before each.
    while made < events and ended < len(log.end_times) and seen + len(times) <= len(log.ticks):
        fraction, generator = uniform(generator)
        fired = step(places, fraction)
        if fired >= 0:
            wait, generator = exponential(generator)
            clock += wait * code.report[HOLDING]
        elif fired == STUCK and not absorbs:
            clock = math.inf
        else:
            wrong = True
            break
        while tick < len(times) and times[tick] <= clock:
            log.ticks[seen] = tick
            for variable in range(len(state)):
                log.states[seen, variable] = count_before(code, state, fired, variable)
            seen += 1
            tick += 1
        outlived = tick == len(times)
        made += not outlived
        if outlived or (absorbs and fired & 1):
            log.end_times[ended] = math.inf if outlived else clock
            log.end_rows[ended] = seen
            for variable in range(len(state)):
                last = count_before(code, state, fired if outlived else STUCK, variable)
                log.end_states[ended, variable] = last
                state[variable] = start[variable]
            ended += 1
            clock, tick = 0.0, 0
    trial.clock[0], trial.tick[0] = clock, tick
    store(words, generator)
    return made, seen, ended, wrong


class DirectTrials:
    """`Trials` that compute every rate afresh at each event.

    With `absorbs` false, they follow the rates alone: they pass through the absorbing set, and stay
    where no reaction is left.
    """

    version, exhausted = VERSION, False

    def __init__(
        self,
        model: Model,
        function: StepFunction,
        times: Floats,
        origin: Origin,
        absorbs: bool = True,
    ) -> None:
        self._function, self._absorbs = function, absorbs
        self._start = np.array(model.start, dtype=np.float64)
        self._times = np.array(times, dtype=np.float64)
        self._words = origin.generator.copy()
        counts = self._start if origin.configuration is None else origin.configuration
        self._trial = _Trial(
            counts.astype(float), np.array([origin.clock]), np.array([origin.tick])
        )

    def run(self, events: int, trials: int) -> Observations:
        width = len(self._start)
        rows = _BUFFER_WORDS // (width + 1)
        observations, trials = rows + len(self._times), min(trials, rows)
        log = Observations(
            0,
            np.empty(observations, dtype=np.int64),
            np.empty((observations, width), dtype=np.int64),
            np.empty(trials),
            np.empty((trials, width), dtype=np.int64),
            np.empty(trials, dtype=np.int64),
        )
        setting = self._function.code, self._start, self._times, self._absorbs
        events = min(events, self._function.events_per_call)
        made, seen, ended, wrong = _run(*setting, self._trial, self._words, events, log)
        if wrong:
            self._function.explain(self._trial.state)
        self._function.check_growth(self._trial.state)
        ends = log.end_times[:ended], log.end_states[:ended], log.end_rows[:ended]
        return Observations(made, log.ticks[:seen], log.states[:seen], *ends)

    def state(self) -> Arrays:
        return {
            "direct/generator": self._words.copy(),
            "direct/state": self._trial.state.astype(np.int64),
            "direct/clock": self._trial.clock.copy(),
            "direct/tick": self._trial.tick.copy(),
        }
