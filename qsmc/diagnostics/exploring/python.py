"""The `Explorer` of a subclass of `Model`, which reaches only counts that single jumps get to."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qsmc.arrays import Ints
from qsmc.diagnostics.exploring.interface import (
    Box,
    ProcessRun,
    Start,
    as_start,
    drawn_words,
    scattered,
)
from qsmc.engines.interface import engine_of
from qsmc.models.base import Model

_MOST_MOVES, _MOST_DETOURS = 300, 20


def step_cost(model: Model) -> float:
    return 3.0


def test_run(
    model: Model, box: Box, states: Ints, start: Ints, random: np.random.Generator
) -> ProcessRun:
    process = engine_of(model).process(model, drawn_words(random))
    process.load(start)
    return ProcessRun(model, box, process, random, True, partial(_as_start, model))


def test_runs(
    model: Model, box: Box, states: Ints, random: np.random.Generator
) -> Iterator[ProcessRun]:
    process = engine_of(model).process(model, drawn_words(random))

    def push(state: Ints, direction: Ints, amount: int) -> None:
        goal, detours = direction @ state + amount, 0
        for _ in range(_MOST_MOVES):
            targets = [target for _, target in model.moves(tuple(state.tolist()))]
            living = np.array([target for target in targets if model.moves(target)])
            if not len(living) or direction @ state >= goal or detours == _MOST_DETOURS:
                return
            gains = np.sign((living - state) @ direction)
            state[:] = living[random.choice(np.flatnonzero(gains == gains.max()))]
            detours += gains.max() <= 0

    for _, state, follows_run in scattered(model, box, states, random, push):
        process.load(state)
        yield ProcessRun(model, box, process, random, follows_run, partial(_as_start, model))


def _as_start(model: Model, memory: list[Ints]) -> Start:
    """A subclass has no parameters for its start, so the text names the variables alone."""
    start = as_start(model, np.array(memory))
    return start._replace(text="the start " + start.text.replace("start.", ""))
