"""Test runs on any engine's `Process`, which makes every event."""

import math
from collections.abc import Callable

import numpy as np

from qsmc.arrays import Ints
from qsmc.models.base import Model
from qsmc.sampling.engines.interface import Process, Reached
from qsmc.sampling.exploring.interface import MEMORY, Box, Round, fading


class ProcessRun:
    """A `TestRun`. Several may share one process."""

    def __init__(
        self,
        model: Model,
        box: Box,
        process: Process,
        random: np.random.Generator,
        follows_run: bool,
        as_start: Callable[[list[Ints]], str],
    ) -> None:
        """It begins where the process is. `as_start` describes saved configurations."""
        self._model, self._box, self._process, self._random = model, box, process, random
        self.follows_run, self._as_start = follows_run, as_start
        self._here, self._span = process.save(), 0.0
        self._memory, self._states = [self._here] * MEMORY, np.tile(process.observe(), (MEMORY, 1))

    def advance(self, steps: int, lives: int) -> Round:
        process = self._process
        process.load(self._here)
        made, ended, process.clock = 0, 0, 0.0
        while made < steps and ended < lives:
            state, began = process.observe(), process.clock
            # Looks grow rarer as a life goes on, but a slow state is left in one event.
            stride = 1 + made // (ended + 1) // 8
            saved = process.save()
            events, reached = process.advance(stride, math.inf, *self._limits(state))
            made, wait = made + max(events, 1), process.clock - began
            self._span += wait
            for row in np.flatnonzero(self._random.random(MEMORY) * self._span < wait):
                self._memory[row], self._states[row] = saved, state
            if reached == Reached.ABSORPTION or self._box.holds(self._model, process.observe()):
                ended, self._span = ended + 1, self._span * fading(lives)
                process.load(self._memory[self._random.integers(MEMORY)])
        self._here, self._span = process.save(), process.clock / (ended + 1) / 4
        return Round(made, ended, process.clock, self._states.copy())

    def is_reachable(self) -> bool:
        return True

    def as_start(self) -> str:
        return self._as_start(self._memory)

    def _limits(self, state: Ints) -> tuple[float, float]:
        """The populations at which it enters the box's range."""
        axis, population = len(state), self._model.population(state[None])[0]
        low, high = self._box.low[axis], self._box.high[axis]
        return high if population > high else -math.inf, low if population < low else math.inf
