"""One copy of a process on counts, advanced by the direct method."""

import math

import numpy as np

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.base import Model
from qsmc.sampling.engines.direct.step import (
    HOLDING,
    LEVEL,
    WRONG,
    StepCode,
    StepFunction,
    addresses,
    count_before,
    step,
)
from qsmc.sampling.engines.interface import Reached
from qsmc.sampling.support.random import exponential, load, store, uniform


class DirectProcess:
    """A `Process` whose configuration is its counts."""

    def __init__(self, model: Model, function: StepFunction, generator: Words) -> None:
        self._model, self._function = model, function
        self.clock, self.generator = 0.0, generator.copy()
        self.load(model.start)

    def save(self) -> Ints:
        return self._state.astype(np.int64)

    observe = save

    def load(self, saved: Ints) -> None:
        self._state = np.array(saved, dtype=np.float64)
        self._absorbed = bool(self._model.is_absorbing(self.save()[None])[0])

    def advance(
        self, events: int, until: float = math.inf, low: float = -math.inf, high: float = math.inf
    ) -> tuple[int, Reached]:
        if self._absorbed:
            return 0, Reached.ABSORPTION
        function, limits = self._function, (float(until), float(low), float(high))
        events = min(events, function.events_per_call)
        made, self.clock, reached = _advance(
            function.code, self._state, self.generator, float(self.clock), events, *limits
        )
        if reached == WRONG:
            function.explain(self._state)
        function.check_growth(self._state)
        self._absorbed = reached == Reached.ABSORPTION
        return made, Reached(reached)


@bare_kernel
def _advance(
    code: StepCode,
    state: Floats,
    words: Words,
    clock: float,
    events: int,
    until: float,
    low: float,
    high: float,
) -> tuple[int, float, int]:
    generator, places = load(words), addresses(code, state, code.report)
    made, reached = 0, Reached.EVENTS.value
    while made < events and reached == Reached.EVENTS.value:
        fraction, generator = uniform(generator)
        fired = step(places, fraction)
        if fired < 0:
            reached = WRONG
            break
        wait, generator = exponential(generator)
        if clock + wait * code.report[HOLDING] > until:
            for variable in range(len(state)):  # a wait has no memory, so the rest can be dropped
                state[variable] = count_before(code, state, fired, variable)
            clock, reached = max(clock, until), Reached.TIME.value
            break
        made, clock = made + 1, clock + wait * code.report[HOLDING]
        if fired & 1:
            reached = Reached.ABSORPTION.value
        elif not low < code.report[LEVEL] < high:
            reached = Reached.LEVEL.value
    store(words, generator)
    return made, clock, reached
