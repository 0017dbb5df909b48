"""Reinsertion for a model with too many states to tabulate."""

from typing import Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.base import Model
from qsmc.sampling.engines import pool as pools
from qsmc.sampling.engines.direct.step import (
    HOLDING,
    VERSION,
    StepCode,
    StepFunction,
    addresses,
    count_before,
    step,
)
from qsmc.sampling.engines.interface import (
    ABSORPTIONS,
    BLOCK_TERMS,
    FLUX,
    Origin,
    WalkOptions,
    own_start,
)
from qsmc.sampling.engines.pool import COUNTDOWN, Pool, claim, recall
from qsmc.sampling.engines.versions import origin_of
from qsmc.sampling.support.bins import Bins, packed
from qsmc.sampling.support.histogram import SparseHistogram, histogram_axes, projections
from qsmc.sampling.support.random import below, load, store, uniform
from qsmc.sampling.support.stored import Stored

STRIDE = 128
"""The mean number of events between two that enter the histograms. The sums take in every one."""

_UNTIL_OBSERVATION, _BLOCK_EVENTS = range(2)
_MOST_COPIED = 2**23
"""Counts put into the pool in one call. Slow states can each take many snapshots."""


@bare_kernel
def _walk(
    code: StepCode,
    state: Floats,
    sums: Floats,
    pool: Pool,
    words: Words,
    counters: Ints,
    events: int,
    seen: Ints,
    holds: Floats,
) -> tuple[int, int, int]:
    """Returns the events made, the states put into `seen`, and what the last step fired."""
    generator = load(words)
    countdown, until_observation = pool.pace[COUNTDOWN], counters[_UNTIL_OBSERVATION]
    places = addresses(code, state, sums)
    made = copied = observations = fired = 0
    while made < events and observations < len(holds) and copied < _MOST_COPIED:
        fraction, generator = uniform(generator)
        fired = step(places, fraction)
        if fired < 0:
            break
        made += 1
        countdown -= code.report[HOLDING]
        while countdown < 0:
            row, countdown, generator = claim(pool, countdown, generator)
            copied += len(state)
            for variable in range(len(state)):
                pool.rows[row, variable] = count_before(code, state, fired, variable)
        until_observation -= 1
        if until_observation == 0:
            for variable in range(len(state)):
                seen[observations, variable] = count_before(code, state, fired, variable)
            holds[observations] = code.report[HOLDING]
            observations += 1
            # The gaps are random and blind to the state, so a periodic chain is seen in all phases.
            gap, generator = below(2 * STRIDE - 1, generator)
            until_observation = np.int64(gap) + 1
        if fired & 1:
            # An absorption is an unbiased draw of the flux, which would take every jump's test.
            sums[ABSORPTIONS] += 1.0
            sums[FLUX] += 1.0
            row, generator = recall(pool, generator)
            for variable in range(len(state)):
                state[variable] = pool.rows[row, variable]
    pool.pace[COUNTDOWN], counters[_UNTIL_OBSERVATION] = countdown, until_observation
    counters[_BLOCK_EVENTS] += made
    store(words, generator)
    return made, observations, fired


class DirectWalker:
    """A `Walker` that computes every rate at each event, and weighs by mean holding times."""

    version, exhausted = VERSION, False

    def __init__(
        self, model: Model, function: StepFunction, options: WalkOptions, state: Stored
    ) -> None:
        self._model, self._function, self._start = model, function, own_start(model, options)
        origin, own = origin_of(model, VERSION, state), state.under("direct")
        self._words, self._state = (
            origin.generator,
            np.array(origin.configuration, dtype=np.float64),
        )
        self._sums = own.floats("sums", BLOCK_TERMS + len(model.averaged), signed=True)
        self._counters = own.ints("counters", 2)
        own.require(0 < self._counters[_UNTIL_OBSERVATION] < 2 * STRIDE, "counters")
        self._pool = pools.restore_pool(options, state, np.array(origin.memory, dtype=np.uint64))
        self.clear_histograms()
        for name, bins in own.under("histograms").histograms(histogram_axes(model)).items():
            self._histograms[name] = SparseHistogram(bins.points.shape[1], bins=bins)

    @classmethod
    def begin(
        cls, model: Model, function: StepFunction, options: WalkOptions, origin: Origin
    ) -> Self:
        here = own_start(model, options) if origin.configuration is None else origin.configuration
        rows, rate, cost = here[None], function.total_rate(here), 4.0 + len(here) / 2
        if origin.weights.sum() > 0:
            chosen, rate = pools.inherited(options, origin.weights, len(here), rate, cost)
            rows = np.asarray(origin.memory)[chosen]
        state = {
            "direct/generator": origin.generator,
            "direct/state": here,
            "direct/sums": np.zeros(BLOCK_TERMS + len(model.averaged)),
            "direct/counters": np.array([STRIDE, 0]),
            **pools.pool_state(pools.new_pool(options, rows.astype(np.uint64), rate, cost)),
        }
        return cls(model, function, options, Stored(state))

    def walk(self, events: int) -> int:
        events = min(events, self._function.events_per_call)
        holds = np.empty(2 * events // STRIDE + 8)
        seen = np.empty((len(holds), len(self._state)), dtype=np.int64)
        arrays = self._state, self._sums, self._pool, self._words, self._counters
        made, observations, fired = _walk(self._function.code, *arrays, events, seen, holds)
        if fired < 0:
            self._function.explain(self._state)
        self._function.check_growth(self._state)
        seen, weights = seen[:observations], holds[:observations] * STRIDE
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
        self._state[:] = self._start

    def state(self) -> Arrays:
        return {
            "direct/generator": self._words.copy(),
            "direct/state": self._state.astype(np.int64),
            "direct/sums": self._sums.copy(),
            "direct/counters": self._counters.copy(),
            **pools.pool_state(self._pool),
            **packed("direct/histograms", self.histograms()),
        }
