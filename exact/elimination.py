"""Sparse Gaussian elimination without subtraction, in numbers of extended range.

With A minus the generator on the living states, this solves `x (A - shift) = b` and its
transpose. Eliminating a state reroutes the paths through it, which only adds rates. Each pivot
is the sum of the rates that are left, as Grassmann, Taksar and Heyman proposed, and not an
updated diagonal. So every entry of x is right to a few roundings, however small it is.

A one-step chain is eliminated from the top down. The solve is then the stable recurrence
`death[k] x[k] = birth[k - 1] x[k - 1] + sum(b[k:])`.
"""

from typing import NamedTuple

import numpy as np

from exact import extended_range
from exact.arrays import Floats, Indices, Ints
from exact.chain import Chain
from exact.compiling import inline, kernel
from exact.convergence import SLICE
from exact.extended_range import (
    ZERO_LEVEL,
    Extended,
    Number,
    add,
    add_at,
    double,
    lowered,
    tidy,
    times,
)
from exact.memory import require_memory
from exact.ordering import Pattern
from exact.stopping import check_stop

Rows = tuple[Indices, Indices, Floats]
Links = tuple[Indices, int, int, int]


class Factors(NamedTuple):
    """The rates between each state and the later ones, at the moment when it was eliminated."""

    pattern: Pattern
    leaving: Extended
    arriving: Extended
    stay: Extended
    """One over each pivot. Without a shift, that is the mean time until the state is left for good.
    """


class Scratch(NamedTuple):
    """What the factorisation carries from one state to the next."""

    lost: Extended
    """The chance to be absorbed before reaching a later state."""
    delay: Extended
    """The mean time until either happens."""
    diagonal: Floats
    """The pivots as ordinary elimination has them, by subtraction."""
    leaving: Extended
    arriving: Extended
    """The rates from and to the state in hand, by the rank of the later state, as they build up."""
    bundle: Floats
    """Further terms of those two, as doubles in the order of the links: see `_reroute`."""
    cursor: Ints
    """Each eliminated state's first link to a state that is still to come."""
    seen: Indices
    """For each eliminated state, the last state in hand whose paths were rerouted through it."""
    plain: Indices
    """Whether all of a state's rates are at level 0, so that they add as doubles."""


def factorise(chain: Chain, pattern: Pattern, shift: Number = (0.0, ZERO_LEVEL)) -> Factors | None:
    """The factors of `A - shift`, or None unless the shift is below every decay rate."""
    size, fill = len(chain), len(pattern.later)
    require_memory(24 * fill + 150 * size)
    factors = Factors(
        pattern, extended_range.zeros(fill), extended_range.zeros(fill), extended_range.zeros(size)
    )
    lost, delay, leaving, arriving = (extended_range.zeros(size) for _ in range(4))
    bundle = np.zeros((2, np.diff(pattern.first).max() + 1))
    seen, plain = np.empty(size, np.int32), np.ones(size, np.int32)
    scratch = Scratch(
        lost,
        delay,
        chain.total[pattern.order],
        leaving,
        arriving,
        bundle,
        pattern.first[:-1].copy(),
        seen,
        plain,
    )
    out, into = ((m.indptr, m.indices, m.data) for m in (chain.rates, chain._arrivals))
    done = 0
    while 0 <= done < size:
        check_stop()
        done = _eliminate(factors, scratch, out, into, chain.loss, shift, done)
    return factors if done == size else None


def substitute(factors: Factors, vector: Extended, transposed: bool = False) -> None:
    """Replace b by x, both in the order of elimination."""
    check_stop()
    pattern, forward, backward, stay = factors
    if transposed:
        forward, backward = backward, forward
    _substitute(pattern.first, pattern.later, forward, backward, stay, vector)


class PlainFactors:
    """Factors rounded to doubles, for vectors of either sign."""

    def __init__(self, factors: Factors) -> None:
        self.pattern = factors.pattern
        self.parts = [part.doubles() for part in factors[1:]]

    def solve(self, source: Floats) -> Floats:
        """x in `x (A - shift) = source`, both in the chain's own order."""
        check_stop()
        vector = source[self.pattern.order]
        _substitute_plainly(self.pattern.first, self.pattern.later, *self.parts, vector)
        return vector[self.pattern.rank]


@kernel
def _substitute_plainly(
    first: Ints, later: Indices, forward: Floats, backward: Floats, stay: Floats, x: Floats
) -> None:
    for k in range(len(x)):
        share = x[k] * stay[k]
        for link in range(np.uint64(first[k]), np.uint64(first[k + 1])):
            x[np.uint32(later[link])] += share * forward[link]
    for k in range(len(x) - 1, -1, -1):
        total = x[k]
        for link in range(np.uint64(first[k]), np.uint64(first[k + 1])):
            total += x[np.uint32(later[link])] * backward[link]
        x[k] = total * stay[k]


@kernel
def _substitute(
    first: Ints, later: Indices, forward: Extended, backward: Extended, stay: Extended, x: Extended
) -> None:
    """Forward and back substitution in place, in numbers of extended range."""
    size = len(first) - 1
    for k in range(size):
        share, level = times(x, k, stay.mantissa[k], stay.level[k])
        for link in range(np.uint64(first[k]), np.uint64(first[k + 1])):
            state = np.uint32(later[link])
            add_at(x, state, share * forward.mantissa[link], level + forward.level[link])
    for k in range(size - 1, -1, -1):
        total, level = x.mantissa[k], np.int64(x.level[k])
        for link in range(np.uint64(first[k]), np.uint64(first[k + 1])):
            state = np.uint32(later[link])
            term = x.mantissa[state] * backward.mantissa[link]
            total, level = add(total, level, term, x.level[state] + backward.level[link])
        total, level = tidy(total, level)
        x.mantissa[k], x.level[k] = tidy(total * stay.mantissa[k], level + stay.level[k])


@kernel
def _eliminate(
    factors: Factors,
    scratch: Scratch,
    out: Rows,
    into: Rows,
    loss: Floats,
    shift: Number,
    begin: int,
) -> int:
    """Eliminate some states from `begin` on; return the next, or -1 at a pivot that is <= 0."""
    order, rank, parent, first, later = factors.pattern
    work = 0
    for j in range(begin, len(order)):
        if work > SLICE:
            return j
        state, leaving_rate = order[j], scratch.diagonal[j]
        scratch.seen[j] = j
        scratch.lost.mantissa[j], scratch.lost.level[j] = tidy(loss[state], 0)
        scratch.delay.mantissa[j], scratch.delay.level[j] = 1.0, 0
        for side in range(2):
            rows, neighbours, rates = into if side else out
            own = scratch.arriving if side else scratch.leaving
            for entry in range(rows[state], rows[state + 1]):
                k = rank[neighbours[entry]]
                if k > j:
                    rate, level = tidy(rates[entry], 0)
                    add_at(own, k, rate, level)
                while k < j and scratch.seen[k] != j:
                    scratch.seen[k] = j
                    link, end = scratch.cursor[k], first[k + 1]
                    scratch.cursor[k] += 1
                    work += 2 * (end - link)
                    _reroute(factors, scratch, j, k, link, end)
                    k = parent[k]
                    # A parent has all of its child's later links, so as many means the same.
                    same = k < j and first[k + 1] - scratch.cursor[k] == end - link
                    if not (same and scratch.seen[k] != j):
                        _unbundle(scratch, later, link + 1, end)
        if not _pivot(factors, scratch, j, leaving_rate, shift):
            return -1
    return len(order)


@inline
def _reroute(factors: Factors, scratch: Scratch, j: int, k: int, link: int, end: int) -> None:
    """Add the paths through k between j and later states.

    The bundle sums the paths of states with the same links in a dense loop that vectorises.
    """
    leaving, arriving, lost, delay = factors.leaving, factors.arriving, scratch.lost, scratch.delay
    rate, level = arriving.mantissa[link], arriving.level[link]
    add_at(lost, j, rate * lost.mantissa[k], level + lost.level[k])
    add_at(delay, j, rate * delay.mantissa[k], level + delay.level[k])
    stay, stay_level = factors.stay.mantissa[k], factors.stay.level[k]
    there, there_level = tidy(rate * stay, level + stay_level)
    back, back_level = times(leaving, link, stay, stay_level)
    returning, returning_level = times(leaving, link, there, there_level)
    scratch.diagonal[j] -= double(returning, returning_level)
    links = factors.pattern.later, link + 1, end, scratch.plain[k]
    _add_rates(scratch.leaving, scratch.bundle[0], there, there_level, leaving, links)
    _add_rates(scratch.arriving, scratch.bundle[1], back, back_level, arriving, links)


@inline
def _add_rates(
    sums: Extended, bundle: Floats, share: float, level: int, rates: Extended, links: Links
) -> None:
    """Add a share of some rates: to the bundle, but to the `sums` where a double will not do."""
    later, begin, end, is_plain = links
    offset, count = np.uint64(begin), np.uint64(end - begin)
    if level == 0 and is_plain:
        for i in range(count):
            bundle[i] += share * rates.mantissa[offset + i]
    elif share > 0:
        for i in range(count if level == 0 else np.uint64(0)):
            bundle[i] += share * rates.mantissa[offset + i] * (rates.level[offset + i] == 0)
        for at in range(offset, offset + count):
            if (level | rates.level[at]) != 0 and rates.mantissa[at] > 0:
                add_at(sums, later[at], share * rates.mantissa[at], level + rates.level[at])


@inline
def _unbundle(scratch: Scratch, later: Indices, begin: int, end: int) -> None:
    """Add the bundle to the rates of the states `later[begin:end]`, and clear it."""
    bundle = scratch.bundle
    for i in range(np.uint64(end - begin)):
        state = np.uint32(later[np.uint64(begin) + i])
        if bundle[0, i] > 0:
            add_at(scratch.leaving, state, bundle[0, i], 0)
        if bundle[1, i] > 0:
            add_at(scratch.arriving, state, bundle[1, i], 0)
        bundle[0, i] = bundle[1, i] = 0


@inline
def _pivot(factors: Factors, scratch: Scratch, j: int, leaving_rate: float, shift: Number) -> bool:
    """Store j's rates and its pivot, and return whether that is positive.

    The pivot is the sum of j's rates to later states and to absorption, less `shift * delay[j]`.
    """
    pattern, lost, delay = factors.pattern, scratch.lost, scratch.delay
    total, level = tidy(lost.mantissa[j], lost.level[j])
    for link in range(pattern.first[j], pattern.first[j + 1]):
        state = pattern.later[link]
        leaves_plainly = _move(scratch.leaving, state, factors.leaving, link)
        if not (_move(scratch.arriving, state, factors.arriving, link) and leaves_plainly):
            scratch.plain[j] = 0
        total, level = add(
            total, level, factors.leaving.mantissa[link], factors.leaving.level[link]
        )

    gain, gain_level = times(delay, j, shift[0], shift[1])
    if double(gain, gain_level) > leaving_rate:
        # The shift brings back a subtraction. Of its two forms, this one has the smaller terms.
        total, top = scratch.diagonal[j] - double(shift[0], shift[1]), 0
    else:
        top = max(level, gain_level)
        total = lowered(total, top - level) - lowered(gain, top - gain_level)
    if not total > 0:
        return False
    total, level = tidy(total, top)
    factors.stay.mantissa[j], factors.stay.level[j] = 1 / total, -level
    lost.mantissa[j], lost.level[j] = times(lost, j, 1 / total, -level)
    delay.mantissa[j], delay.level[j] = times(delay, j, 1 / total, -level)
    return True


@inline
def _move(source: Extended, index: int, target: Extended, link: int) -> bool:
    """Move an entry, and return whether it is an ordinary double."""
    mantissa, level = tidy(source.mantissa[index], source.level[index])
    if level == -1 and mantissa >= 2.0**200:  # its product with a tidy number is still a double
        mantissa, level = lowered(mantissa, 1), 0
    target.mantissa[link], target.level[link] = mantissa, level
    source.mantissa[index], source.level[index] = 0.0, ZERO_LEVEL
    return level == 0 or mantissa == 0
