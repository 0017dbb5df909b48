"""Reinsertion for a model with too many states to tabulate."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.reactions import ReactionModel
from qsmc.sampling import pool as pools
from qsmc.sampling.bins import packed, unpacked
from qsmc.sampling.direct.step import (
    Stepper,
    addresses,
    count_before,
    events_per_call,
    step,
    stepper,
)
from qsmc.sampling.direct.watch import Watch
from qsmc.sampling.engine import ABSORPTIONS, FLUX, TERMS, Bins
from qsmc.sampling.histogram import SparseHistogram, projections
from qsmc.sampling.pool import COUNTDOWN, Pool, claim, recall
from qsmc.sampling.random import below, load, store, uniform

STRIDE = 128
"""The mean number of events between two that enter the histograms. The sums take in every one."""

_UNTIL_SIGHTING, _BLOCK_EVENTS = range(2)
_INHERITED_ROWS = 4096
_MOST_COPIED = 2**23
"""Counts put into the pool in one call. Slow states can each take many snapshots."""


@bare_kernel
def _walk(
    code: Stepper,
    state: Floats,
    sums: Floats,
    pool: Pool,
    words: Words,
    counters: Ints,
    events: int,
    seen: Ints,
    holds: Floats,
) -> tuple[int, int, int]:
    """Returns the events made, the states put into `seen`, and the last step's outcome."""
    generator = load(words)
    countdown, until_sighting = pool.pace[COUNTDOWN], counters[_UNTIL_SIGHTING]
    places = addresses(code, state, sums)
    made = copied = sightings = outcome = 0
    while made < events and sightings < len(holds) and copied < _MOST_COPIED:
        fraction, generator = uniform(generator)
        outcome = step(places, fraction)
        if outcome < 0:
            break
        made += 1
        countdown -= code.hold[0]
        while countdown < 0:
            row, countdown, generator = claim(pool, countdown, generator)
            copied += len(state)
            for variable in range(len(state)):
                pool.rows[row, variable] = count_before(code, state, outcome, variable)
        until_sighting -= 1
        if until_sighting == 0:
            for variable in range(len(state)):
                seen[sightings, variable] = count_before(code, state, outcome, variable)
            holds[sightings] = code.hold[0]
            sightings += 1
            # The gaps are random and blind to the state, so a periodic chain is seen in all phases.
            gap, generator = below(2 * STRIDE - 1, generator)
            until_sighting = np.int64(gap) + 1
        if outcome & 1:
            # An absorption is an unbiased draw of the flux, which would take every jump's test.
            sums[ABSORPTIONS] += 1.0
            sums[FLUX] += 1.0
            row, generator = recall(pool, generator)
            for variable in range(len(state)):
                state[variable] = pool.rows[row, variable]
    pool.pace[COUNTDOWN], counters[_UNTIL_SIGHTING] = countdown, until_sighting
    counters[_BLOCK_EVENTS] += made
    store(words, generator)
    return made, sightings, outcome


class DirectWalker:
    """A `Walker` that computes every rate afresh at each event, and weighs by mean holding times.

    `memory` holds whole states with the time spent in them, for a walk that is already under way.
    """

    def __init__(
        self,
        model: ReactionModel,
        plan: Mapping[str, Any],
        generator: Words,
        start: Ints,
        memory: Bins | None = None,
    ) -> None:
        self._attach(model)
        self._words = generator.copy()
        self._state = np.array(start, dtype=np.float64)
        self._sums = np.zeros(TERMS + len(model.averaged))
        self._counters = np.array([STRIDE, 0], dtype=np.int64)
        self._pool = _first_pool(model, plan, start, memory)
        self.clear_histograms()

    @classmethod
    def restore(cls, model: ReactionModel, plan: Mapping[str, Any], state: Arrays) -> Self:
        """The walker that gave `state`."""
        walker = cls.__new__(cls)
        walker._attach(model)
        walker._words = state["direct/generator"].copy()
        walker._state = state["direct/state"].astype(np.float64)
        walker._sums = state["direct/sums"].copy()
        walker._counters = state["direct/counters"].copy()
        walker._pool = pools.restore_pool(plan, state)
        walker._histograms = {
            name: SparseHistogram(bins.points.shape[1], bins=bins)
            for name, bins in unpacked("direct/histograms", state).items()
        }
        return walker

    def _attach(self, model: ReactionModel) -> None:
        self._model = model
        self._code = stepper(model, summing=True)
        self._watch = Watch(model)

    def walk(self, events: int) -> int:
        events = min(events, events_per_call(self._model))
        holds = np.empty(2 * events // STRIDE + 8)
        seen = np.empty((len(holds), len(self._state)), dtype=np.int64)
        arrays = self._state, self._sums, self._pool, self._words, self._counters
        made, sightings, outcome = _walk(self._code, *arrays, events, seen, holds)
        if outcome < 0:
            self._watch.explain(self._state)
        self._watch.look(self._state)
        seen, weights = seen[:sightings], holds[:sightings] * STRIDE
        for name, points in projections(self._model, seen, self._model.population(seen)).items():
            self._histograms[name].add(points, weights)
        return made

    def sums(self) -> Floats:
        return self._sums.copy()

    def end_block(self, keep: float) -> None:
        if events := int(self._counters[_BLOCK_EVENTS]):
            pools.end_block(self._pool, keep, self._sums, events, self._words)
        self._sums[:] = self._counters[_BLOCK_EVENTS] = 0

    def histograms(self) -> dict[str, Bins]:
        return {name: histogram.bins() for name, histogram in self._histograms.items()}

    def clear_histograms(self) -> None:
        nowhere = np.zeros((0, len(self._state)), dtype=np.int64)
        self._histograms = {
            name: SparseHistogram(points.shape[1])
            for name, points in projections(self._model, nowhere, nowhere[:, 0]).items()
        }

    def memory_limit(self) -> int:
        return len(self._pool.rows)

    def return_to_start(self, share: float) -> None:
        self._state[:] = self._model.start

    def state(self) -> Arrays:
        return {
            "direct/generator": self._words.copy(),
            "direct/state": self._state.astype(np.int64),
            "direct/sums": self._sums.copy(),
            "direct/counters": self._counters.copy(),
            **pools.pool_state(self._pool),
            **packed("direct/histograms", self.histograms()),
        }


def _first_pool(
    model: ReactionModel, plan: Mapping[str, Any], start: Ints, memory: Bins | None
) -> Pool:
    model.check_state(start)
    cost = 4.0 + len(start) / 2
    event_rate = float(model.rates(start)[0] @ model.jumps.any(axis=1))
    if memory is None or not memory.weights.sum() > 0:
        return pools.new_pool(plan, np.array(start, dtype=np.uint64), event_rate, cost)
    # Evenly spaced moments of the remembered time become the first snapshots.
    elapsed = np.cumsum(memory.weights)
    room = min(_INHERITED_ROWS, pools.capacity(plan, len(start)))
    count = room if plan["scheme"] != "history" else min(room, elapsed[-1] * event_rate / cost)
    count = max(int(count), 1)
    moments = (np.arange(count) + 0.5) * (elapsed[-1] / count)
    rows = memory.points[np.searchsorted(elapsed, moments)].astype(np.uint64)
    return pools.new_pool(plan, rows, cost * count / elapsed[-1], cost)
