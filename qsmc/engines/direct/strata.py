"""The walkers of a reaction model's strata.

Every reaction that would leave a stratum adds its rate times the holding time to the flux, whether
it fires or not. So a reaction of rate 1e-9 is measured as well as any other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines import strata as shared
from qsmc.engines.direct.codegen import with_totals
from qsmc.engines.direct.vectorised import may_come_true
from qsmc.engines.random import load, store, uniform
from qsmc.engines.strata import ABSORPTIONS, FLUX, LEFT, PASSAGES, TERMS, WRONG, Strata, copy_row
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION
from qsmc.models.fields import LEAST_TOTAL_RATE, MAX_COUNT
from qsmc.models.kinetics import Kinetics, fire, kinetics_of
from qsmc.models.program import evaluate, evaluate_apart
from qsmc.models.reactions import ReactionModel
from qsmc.tallies.schema import Stored

_STAYS, _LEAVES, _ABSORBS = range(3)
_INSTRUCTIONS_PER_CALL = 2**23


class _Walker(NamedTuple):
    kinetics: Kinetics
    """Its variables are the species, the totals in the rates, and the coordinates."""
    sums: Ints
    """`[sum, species]`: the coefficients of the last two."""
    may_absorb: NDArray[np.bool_]
    state: Ints
    rates: Floats
    outcomes: Ints


class CountStratifier:
    """A `Stratifier` whose rows are counts, and whose coordinates are sums of them."""

    def __init__(
        self, model: ReactionModel, sums: Sequence[Sequence[int]], seeds: Sequence[Sequence[int]]
    ) -> None:
        extended, self._sums = with_totals(model.definition), np.array(sums, dtype=np.int64)
        self._seeds = np.array(seeds, dtype=np.int64).reshape(-1, len(model.variables))
        jumps = np.hstack([extended.jumps, model.jumps @ self._sums.T])
        changes = (dict(zip(extended.variables, x, strict=True)) for x in extended.jumps.tolist())
        self.most_edges = len(jumps)
        self._walker = _Walker(
            kinetics_of(model.program_of(extended.assembly), jumps),
            np.vstack([extended.coefficients, self._sums]),
            np.array([may_come_true(extended.expressions[ABSORBING], each) for each in changes]),
            np.zeros(jumps.shape[1], dtype=np.int64),
            np.zeros(len(jumps)),
            np.zeros(len(jumps), dtype=np.int64),
        )
        self._events_per_call = max(_INSTRUCTIONS_PER_CALL // len(extended.assembly.code), 1)

    def seeds(self, generator: Words) -> Ints:
        return self._seeds

    def coordinates(self, row: Ints) -> Ints:
        return self._sums @ row

    def are_sound(self, rows: Ints) -> bool:
        return bool((np.abs(rows) <= 2 * MAX_COUNT).all())

    def walk(self, strata: Strata, generator: Words, events: int) -> int:
        return _walk(self._walker, strata, generator, min(events, self._events_per_call))

    def state(self) -> Arrays:
        return {}

    def restore(self, state: Stored) -> None:
        """The strata hold all its walkers."""


@inline
def _load(walker: _Walker, row: Ints) -> None:
    copy_row(row, walker.state[: len(row)])
    for index in range(len(walker.sums)):
        value = 0
        for species in range(len(row)):
            value += walker.sums[index, species] * row[species]
        walker.state[len(row) + index] = value


@inline
def _total_rate(walker: _Walker, counts: Ints) -> float:
    """Set the rates. Their sum is NaN where the model is wrong."""
    kinetics, total = walker.kinetics, 0.0
    for channel in range(len(walker.rates)):
        rate = evaluate(kinetics.program, FIRST_RATE + channel, walker.state, kinetics.stack)
        walker.rates[channel] = rate * (kinetics.first[channel + 1] > kinetics.first[channel])
        total += walker.rates[channel] if rate >= 0 else np.nan
    for count in counts:
        total = total if 0 <= count <= MAX_COUNT else np.nan
    return total


@bare_kernel
def _walk(walker: _Walker, strata: Strata, words: Words, events: int) -> int:
    kinetics, state, rates = walker.kinetics, walker.state, walker.rates
    program, stack, generator = kinetics.program, kinetics.stack, load(words)
    counts, values = state[: strata.walkers.shape[1]], state[len(state) - len(strata.milestones) :]
    made = 0
    while made < events and not shared.lacks_room(strata, len(rates)):
        stratum = shared.next_turn(strata)
        record, sums = strata.strata[stratum], strata.sums[stratum]
        _load(walker, strata.walkers[stratum])
        while made < events and strata.counts[LEFT] and not shared.lacks_room(strata, len(rates)):
            if not record.has_walker:
                row, generator = shared.restart(strata, stratum, generator)
                _load(walker, row)
            made, strata.counts[LEFT] = made + 1, strata.counts[LEFT] - 1
            total = _total_rate(walker, counts)
            if not LEAST_TOTAL_RATE < total < np.inf:
                sums[WRONG], record.has_walker = sums[WRONG] + 1, 0
                continue
            time, n = 1 / total, evaluate(program, POPULATION, state, stack)
            generator = shared.visit(strata, stratum, time, n, counts, generator)
            for term in range(len(sums) - TERMS - 2):
                value = evaluate_apart(program, FIRST_RATE + len(rates) + term, state, stack)
                sums[TERMS + 2 + term] += time * value
            shared.offer(strata, record.own, time, counts)

            draw, generator = uniform(generator)
            left, chosen = draw * total, 0
            for channel in range(len(rates)):
                if not rates[channel]:
                    continue
                chosen, left = channel if left >= 0 else chosen, left - rates[channel]
                fire(kinetics, state, channel, 1)
                walker.outcomes[channel], flux = _STAYS, time * rates[channel]
                if walker.may_absorb[channel] and evaluate(program, ABSORBING, state, stack):
                    walker.outcomes[channel], sums[FLUX] = _ABSORBS, sums[FLUX] + flux
                elif shared.leaves(strata, stratum, values):
                    walker.outcomes[channel] = _LEAVES
                    shared.offer(strata, shared.edge_to(strata, stratum, values), flux, counts)
                fire(kinetics, state, channel, -1)
            fire(kinetics, state, chosen, 1)
            record.has_walker = walker.outcomes[chosen] == _STAYS
            sums[PASSAGES] += 1 - record.has_walker
            sums[ABSORPTIONS] += walker.outcomes[chosen] == _ABSORBS
        copy_row(counts, strata.walkers[stratum])
    store(words, generator)
    return made
