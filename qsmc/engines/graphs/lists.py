"""Sites or paths, sorted into lists by rate, so that choosing the next attempt takes constant time.

All in one list, a tier, are tried at the tier's bound, and succeed in proportion to their own
rates. Where there are few distinct rates each has a tier. Otherwise the bounds differ by factors of
two, which is the method of composition and rejection.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import inline
from qsmc.engines.graphs.attempts import TIMED
from qsmc.engines.random import Generator, exponential, raw
from qsmc.intrinsics import choose, opaque, scaled, split
from qsmc.models.graphs.configuration import ONE, ZERO, Bytes
from qsmc.models.graphs.structure import Sites

UNLISTED, INERT, FAULTY, FIRST_TIER = map(uint64, range(4))
"""The numbers of the lists.

    UNLISTED    no list, for an item that cannot change
    INERT       sites that cannot change, but are not in the background
    FAULTY      paths whose rate is wrong, which may only be so half-way through an event
    FIRST_TIER  the tier of the lowest bound, which the other tiers follow
"""

MOST_TIERS = 250
_FEW_RATES = 7


class Lists(NamedTuple):
    """List i is `slots[firsts[i] : ends[i]]`. Slot 0 takes the writes of what is unlisted."""

    slots: Sites
    firsts: Words
    ends: Words
    homes: Bytes
    """The list that each item is in."""
    places: Sites
    """The slot that each item is in."""
    memo: Ints
    """Whatever else the machine's next draws depend on."""
    stale: Ints
    """Whether the machine has stopped keeping the lists, for now."""


def new_lists(room: Ints, items: int, memo: int) -> Lists:
    """Empty lists, with `room` in each and a margin after the last.

    Ample room is cheap, since the system gives memory only to the pages that are written.
    """
    firsts = np.append(0, 1 + np.cumsum([0, *room[1:-1]])).astype(np.uint64)
    return Lists(
        slots=np.zeros(2 + room[1:].sum() + 2 * math.isqrt(items), dtype=np.uint32),
        firsts=firsts,
        ends=firsts.copy(),
        homes=np.zeros(items + 1, dtype=np.uint8),
        places=np.zeros(items + 1, dtype=np.uint32),
        memo=np.zeros(memo, dtype=np.int64),
        stale=np.zeros(1, dtype=np.int64),
    )


def tier_bounds(rates: Floats, counts: Floats) -> Floats:
    """The tiers' bounds for `counts` items of each of the `rates`, chosen to waste few attempts."""
    distinct, which = np.unique(rates[rates > 0], return_inverse=True)
    if len(distinct) <= _FEW_RATES:
        return distinct if len(distinct) else np.ones(1)
    copies = np.bincount(which, counts[rates > 0])

    def raised(unit: float) -> Floats:
        mantissas, exponents = np.frexp(distinct / unit)
        return np.maximum(np.ldexp(unit, exponents - (mantissas == 0.5)), distinct)

    units = [distinct[-1] * eighths / 8 for eighths in range(8, 16)]
    return np.unique(min(map(raised, units), key=lambda bounds: bounds @ copies))[-MOST_TIERS:]


@inline
def move(lists: Lists, item: uint64, home: uint64) -> None:
    """Put an item last in a list, without a branch. The last of its old list takes its slot."""
    old, place = uint64(lists.homes[item]), lists.places[item]
    end = lists.ends[old] - uint64(old != UNLISTED)
    last = choose(old != UNLISTED, lists.slots[end], item)
    lists.ends[old], lists.slots[place], lists.places[last] = end, last, place
    end = lists.ends[home]
    lists.slots[end], lists.places[item], lists.homes[item] = item, end, home
    lists.ends[home] = end + uint64(home != UNLISTED)


# Picking sites from tiers in a way that lets many attempts be prefetched at once.
#
# An attempt waits on memory several times in a row. So a machine works out the next attempts
# together, one read at a time, and their waits overlap. Each result is a *plan*, and the *depth* is
# the most plans made at once. A plan is what the attempt would have found by itself, and is dropped
# if it no longer is, so plans change no bit.
#
# Plans would not last if every event changed the tiers' lengths. So a tier is drawn from as if it
# held m + sqrt(m / 2) sites, where m is its *nominal* length, and a slot past its true end is a
# failed attempt. That is exact, since each site is still tried at the tier's bound. The true length
# becomes the nominal one only when they differ by more than the margin sqrt(m / 2). The memo holds
# the depth and each tier's nominal length.

FEW_SITES = 64
"""With fewer sites in the lists a plan would seldom last, so there is none, and no margin."""
MOST_PLANNED = 64
BOUND_BITS = 35
"""The top tier's bound is 2 to this power in units, so that the sum over all sites fits a word."""

_SEARCHED = 8
_TIER = np.dtype([(name, np.uint64) for name in ("first", "low", "high", "before")], align=True)

Tiers = NDArray[Any]
"""Of each list: its `first` slot; the `low` and `high` ends of its margin, of which the high one
bounds the slots that are tried; and the rate of attempts in the lists `before` it, in units."""

Lookahead = tuple[uint64, uint64, uint64, uint64]
"""A machine's own part of a status: the rate of all attempts, in units; the depth; and how many
plans have been used, and how many made."""


def new_plans(*fields: tuple[str, Any]) -> NDArray[Any]:
    """Room for plans, with the fields that `draw_plans` fills, a `target` and a machine's own."""
    words = [(name, np.uint64) for name in ("fraction", "spare")]
    halves = [(name, np.uint32) for name in ("list", "slot", "site", "target")]
    return np.zeros(MOST_PLANNED, np.dtype([*words, *halves, *fields], align=True))


def int_bounds_of(bounds: Floats) -> tuple[Words, float]:
    """Each list's bound, rounded up to a whole number of units; and the unit."""
    unit = float(bounds[-1] * 2.0**-BOUND_BITS)
    return np.append([0] * int(FIRST_TIER), np.ceil(bounds / unit)).astype(np.uint64), unit


def new_tiers(lists: Lists) -> Tiers:
    tiers = np.zeros(max(len(lists.firsts), int(FIRST_TIER) + _SEARCHED), dtype=_TIER)
    tiers["first"][: len(lists.firsts)], tiers["high"], tiers["before"] = lists.firsts, 2**63, 2**63
    return tiers


@inline
def depth_for(sites: int) -> uint64:
    return uint64(np.int64(min(math.sqrt(sites), MOST_PLANNED))) if sites >= FEW_SITES else ONE


@inline
def stored_depth(lists: Lists) -> uint64:
    return uint64(min(max(lists.memo[0], 1), MOST_PLANNED))


@inline
def refresh_tiers(lists: Lists, int_bounds: Words, tiers: Tiers, depth: uint64) -> uint64:
    """Renew the nominal lengths that are out of their margins. Returns the total rate, in units."""
    total, at, lists.memo[0] = ZERO, FIRST_TIER, depth
    while at < uint64(len(int_bounds)):
        tier = tiers[at]
        length, margin = lists.ends[at] - tier.first, ZERO
        if depth > ONE:
            nominal = uint64(lists.memo[at])
            margin = uint64(np.int64(math.sqrt(0.5 * np.int64(nominal))))
            if length + margin < nominal or length > nominal + margin:
                nominal, margin = length, uint64(np.int64(math.sqrt(0.5 * np.int64(length))))
            length = nominal
        lists.memo[at], tier.before = length, total
        tier.low, tier.high = tier.first + length - margin, tier.first + length + margin
        total, at = total + (length + margin) * int_bounds[at], opaque(at + ONE)
    return total


@inline
def lookahead_of(lists: Lists, int_bounds: Words, tiers: Tiers) -> Lookahead:
    last = tiers[len(int_bounds) - 1]
    return last.before + (last.high - last.first) * int_bounds[-1], stored_depth(lists), ZERO, ZERO


@inline
def _pick_slot(tiers: Tiers, total: uint64, bits: uint64) -> tuple[uint64, uint64, uint64, uint64]:
    """A list and a slot, and two fractions that are left over."""
    point, at = scaled(bits, total)[0], FIRST_TIER
    for step in (uint64(4), uint64(2), ONE):
        at = choose(point >= tiers[at + step].before, at + step, at)
    further = FIRST_TIER + uint64(_SEARCHED)
    while further < uint64(len(tiers)):
        at, further = at + uint64(point >= tiers[further].before), opaque(further + ONE)
    for_place, spare = split(bits)
    place, rest = scaled(for_place, tiers[at].high - tiers[at].first)
    return at, tiers[at].first + place, rest, spare


@inline
def draw_plans(
    machine: Any, total: uint64, count: uint64, generator: Generator, clock: int
) -> None:
    """Give so many plans their site and two fractions, from a copy of the generator."""
    tiers, plans, slots = machine.tiers, machine.plans, machine.lists.slots
    for step in range(count):
        if step and clock == TIMED:
            _, generator = exponential(generator)
        plan, (bits, generator) = plans[step], raw(generator)
        plan.list, slot, plan.fraction, plan.spare = _pick_slot(tiers, total, bits)
        plan.slot, plan.site = slot, slots[slot]
