"""The `Explorer` of a subclass of `Model`, which reaches only counts that single jumps get to."""

from collections.abc import Iterator

import numpy as np

from qsmc.arrays import Ints
from qsmc.models.base import Model
from qsmc.sampling.engines.interface import engine_of
from qsmc.sampling.exploring.exact_runs import ProcessRun
from qsmc.sampling.exploring.interface import Box
from qsmc.sampling.exploring.scatter import as_start, scattered

_MOST_MOVES, _MOST_DETOURS = 300, 20


def step_cost(model: Model) -> float:
    return 3.0


def test_runs(
    model: Model, box: Box, states: Ints, random: np.random.Generator
) -> Iterator[ProcessRun]:
    process = engine_of(model).process(model, random.integers(2**64, size=4, dtype=np.uint64))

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

    def describe(memory: list[Ints]) -> str:
        return as_start(model, np.array(memory)).replace("start.", "")

    for _, state, follows_run in scattered(model, box, states, random, push):
        process.load(state)
        yield ProcessRun(model, box, process, random, follows_run, describe)
