"""What a kind of model supplies to look beyond a run's states, and what the kinds share.

A test run lives outside a `Box`. Whenever it enters the box or is absorbed, it restarts from its
own past. So it forgets the way in from its start, settles in the longest-lived part that it
finds, and the mean length of its lives is how long the process stays there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, zip_longest
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints, Words
from qsmc.engines.interface import Process, Reached
from qsmc.models.base import Model

MEMORY = 16
"""The states that a test run remembers."""
_FAR = 10**6
"""How far past the run's states a count is pushed, at the least."""
_MOST_AXES = 12


class Box(NamedTuple):
    """A range on each axis. The axes are the variables, the population, then further sums."""

    sums: Ints
    """`[sum, variable]`: their coefficients."""
    low: Floats
    high: Floats

    def coordinates(self, model: Model, states: Ints) -> Floats:
        """`[row, axis]`."""
        columns = [states, model.population(states), states @ self.sums.T]
        return np.column_stack(columns).astype(float)

    def excludes(self, places: Floats) -> NDArray[np.bool_]:
        """Which of some `coordinates` lie outside their range."""
        return (places < self.low) | (places > self.high)

    def holds(self, model: Model, state: Ints) -> bool:
        return not self.excludes(self.coordinates(model, state[None])).any()


def drawn_words(random: np.random.Generator) -> Words:
    """A generator for a kernel."""
    return random.integers(2**64, size=4, dtype=np.uint64)


def fading(lives: int) -> float:
    """The share of its weight that the memory keeps at the end of each of so many lives."""
    return max(1 - 3 / lives, 0.5)


class Round(NamedTuple):
    """What a test run did in one call."""

    steps: int
    lives: int
    """How many ended."""
    time: float
    states: Ints
    """`[row, variable]`: its memory, which is mostly an even sample of that time."""


class Start(NamedTuple):
    """Where a simulation might begin."""

    parameters: dict[str, int | str]
    """Those of the model that would change, such as `{"start.A": 30}`."""
    text: str

    @classmethod
    def of(cls, parameters: dict[str, int | str]) -> "Start":
        return cls(parameters, " ".join(f"{name}={value}" for name, value in parameters.items()))


class TestRun(Protocol):
    follows_run: bool
    """Whether it was reached from the run's states, and not only from the model's start."""

    def advance(self, steps: int, lives: int) -> Round:
        """Go on until either limit is reached."""

    def is_reachable(self) -> bool:
        """A last check that the process itself can get to where this is."""

    def as_start(self) -> Start:
        """The start of a simulation there."""


class Explorer(Protocol):
    """What the module that a `Kind` names as its `explorer` defines."""

    def step_cost(self, model: Model) -> float:
        """The time of a step, in those of a model of a few reactions."""

    def test_run(
        self, model: Model, box: Box, states: Ints, start: Ints, random: np.random.Generator
    ) -> TestRun:
        """From one state. It is never asked of a graph, whose runs keep no `states`."""

    def long_lived_focus(
        self, model: Model, box: Box, lifetime: float, events: float
    ) -> Start | None:
        """A start that far outlasts the lifetime. It is asked only of a graph, whose variables do
        not show where the population is."""

    def revival(self, model: Model) -> str | None:
        """Words for a reaction that can bring back a population of 0, if one is found. It is never
        asked of a Python model."""

    def test_runs(
        self, model: Model, box: Box, states: Ints, random: np.random.Generator
    ) -> Iterator[TestRun]:
        """From places that the process can reach, the likeliest first. `states` are the run's."""


class ProcessRun:
    """A `TestRun` on any engine's `Process`, which makes every event. Several may share one."""

    def __init__(
        self,
        model: Model,
        box: Box,
        process: Process,
        random: np.random.Generator,
        follows_run: bool,
        as_start: Callable[[list[Ints]], Start],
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
        state, place = self._look()
        while made < steps and ended < lives:
            # Looks grow rarer as a life goes on, but a slow state is left in one event.
            stride = 1 + made // (ended + 1) // 8
            saved, began = process.save(), process.clock
            events, reached = process.advance(stride, math.inf, *self._limits(place))
            made, wait = made + max(events, 1), process.clock - began
            self._span += wait
            for row in np.flatnonzero(self._random.random(MEMORY) * self._span < wait):
                self._memory[row], self._states[row] = saved, state
            if is_alive := reached != Reached.ABSORPTION:
                state, place = self._look()
            if not (is_alive and self._box.excludes(place).any()):
                ended, self._span = ended + 1, self._span * fading(lives)
                process.load(self._memory[self._random.integers(MEMORY)])
                state, place = self._look()
        self._here, self._span = process.save(), process.clock / (ended + 1) / 4
        return Round(made, ended, process.clock, self._states.copy())

    def is_reachable(self) -> bool:
        return True

    def as_start(self) -> Start:
        return self._as_start(self._memory)

    def _look(self) -> tuple[Ints, Floats]:
        """The process's state, and its coordinates in the box."""
        state = self._process.observe()
        return state, self._box.coordinates(self._model, state[None])[0]

    def _limits(self, place: Floats) -> tuple[float, float]:
        """The populations at which it enters the box's range."""
        axis = len(self._model.variables)
        population, low, high = place[axis], self._box.low[axis], self._box.high[axis]
        return high if population > high else -math.inf, low if population < low else math.inf


Push = Callable[[Ints, Ints, int], None]
"""Fires possible reactions in a state, until it has moved by an amount along a direction."""


def scattered(
    model: Model, box: Box, states: Ints, random: np.random.Generator, push: Push
) -> Iterator[tuple[Ints, Ints, bool]]:
    """Starts outside the box, each as `(origin, state, from_run)`.

    `state` was reached from `origin`, and `from_run` says whether that is one of the run's
    `states`. First come the model's own starts; then each axis pushed just past the box, to its
    ends and part of the way; then all axes at once.
    """
    count, seen = len(model.variables), set()
    starts = [start for start in (model.start, model.second_start) if start is not None]
    directions = {at: np.eye(1, count, at, dtype=np.int64)[0] for at in model.influential}
    directions |= {count + 1 + at: row for at, row in enumerate(box.sums)}
    # The axes along which the run hardly moved come first.
    order = sorted(random.permutation(list(directions)), key=lambda at: _width(box, at) > 3)
    axes = order[:_MOST_AXES]

    def plans() -> Iterator[tuple[bool, Sequence[tuple[int, float]]]]:
        """Whether to begin at one of the run's states, and a goal for each axis in turn."""
        ways: list[list[tuple[bool, Sequence[tuple[int, float]]]]] = [
            [(True, [(at, box.high[at] + 1)]) for at in axes if _is_skewed(box, at)],
            [(True, [(at, box.low[at] - 1)]) for at in axes if _width(box, at) <= 3],
            [(True, [(at, _beyond(box, at, 1))]) for at in axes],
            [(True, [(at, 0)]) for at in axes if box.low[at] > 0],
            [(True, [(at, _beyond(box, at, 0.2))]) for at in axes],
            [(True, [(at, box.low[at] // 4)]) for at in axes if box.low[at] > 8],
            [(False, [(at, 0)]) for at in axes],
            [(True, [(at, _beyond(box, at, far)) for at in order[:50]]) for far in (0.3, 0.1)],
        ]
        # The ways take turns, so that each is tried even if the budget ends early.
        yield from filter(None, chain(*zip_longest(*ways[: len(ways) - (count == 1)])))
        for number in range(len(axes) + 2):
            mixed = random.permutation(axes)
            goals = [
                (at, random.integers(2) * _beyond(box, at, random.random() / 2)) for at in mixed
            ]
            yield number % 2 == 1, goals

    def candidates() -> Iterator[tuple[Ints, Ints, bool]]:
        yield from ((np.array(start), np.array(start), False) for start in starts)
        for from_run, goals in plans():
            from_run &= len(states) > 0
            among = states if from_run else starts
            origin = np.array(among[random.integers(len(among))], dtype=np.int64)
            state = origin.copy()
            for at, goal in goals:
                gap = int(goal) - int(directions[at] @ state)
                push(state, np.sign(gap) * directions[at], abs(gap))
            yield origin, state, from_run

    for origin, state, from_run in candidates():
        key = state.tobytes(), from_run
        if key not in seen and not box.holds(model, state):
            seen.add(key)
            yield origin, state, from_run


def as_start(model: Model, states: Ints) -> Start:
    """The start at the most central of some states."""
    state = states[np.abs(states - np.median(states, axis=0)).sum(axis=1).argmin()]
    moved = [at for at in range(len(state)) if state[at] != model.start[at]] or [0]
    return Start.of({f"start.{model.variables[at]}": int(state[at]) for at in moved})


def _width(box: Box, axis: int) -> float:
    return float(box.high[axis] - box.low[axis])


def _is_skewed(box: Box, axis: int) -> bool:
    """Whether the first step past the box may lead far."""
    return _width(box, axis) <= 3 or box.low[axis] <= 1


def _beyond(box: Box, axis: int, share: float) -> float:
    """A share of the way to a far count, on a logarithmic scale."""
    return min((abs(box.high[axis]) + 1) * _FAR**share, 1e14)
