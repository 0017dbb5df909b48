"""Picking sites from tiers in a way that lets many attempts be planned at once.

An attempt waits on memory many times in a row. So a machine plans many, step by step, and their
waits overlap. A plan is what the attempt would have found by itself, and is dropped if it no longer
is, so plans change no bit. To let them last, a tier is tried as if it held a few more sites than it
does, and a slot past its end is one more way to fail. Only when its length leaves that margin do
the draws take note. The memo holds the reach of the plans, and each tier's length at the last note.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Floats, Words
from qsmc.compiling import inline
from qsmc.intrinsics import choose, opaque, scaled, split
from qsmc.models.graphs.configuration import ONE, ZERO
from qsmc.sampling.engines.graphs.lists import FIRST_TIER, Lists

FEW_SITES = 64
"""With fewer sites in the lists a plan would seldom last, so there is none, and no margin."""
MOST_PLANNED = 64
TICKET_BITS = 35
"""A site of the top tier has 2 to this power of tickets, so that those of all sites fit a word."""

_SEARCHED = 8
_TIER = np.dtype([(name, np.uint64) for name in ("first", "low", "high", "before")], align=True)

Tiers = NDArray[Any]
"""Of each list: its first slot; the ends between which it needs no new note, of which the high one
bounds the slots that are tried; and the tickets of the lists before it."""

Pace = tuple[uint64, uint64, uint64, uint64]
"""A machine's part of a census: all tickets; the reach, or the most attempts worth planning; and
how many of the plans are used, and were made."""


def tickets_of(bounds: Floats) -> tuple[Words, float]:
    """The rate at which a site of each list is tried, as a whole number of units; and the unit."""
    unit = float(bounds[-1] * 2.0**-TICKET_BITS)
    return np.append([0] * int(FIRST_TIER), np.ceil(bounds / unit)).astype(np.uint64), unit


def new_tiers(lists: Lists) -> Tiers:
    tiers = np.zeros(max(len(lists.firsts), int(FIRST_TIER) + _SEARCHED), dtype=_TIER)
    tiers["first"][: len(lists.firsts)], tiers["high"], tiers["before"] = lists.firsts, 2**63, 2**63
    return tiers


@inline
def reach_for(sites: int) -> uint64:
    return uint64(np.int64(min(math.sqrt(sites), MOST_PLANNED))) if sites >= FEW_SITES else ONE


@inline
def stored_reach(lists: Lists) -> uint64:
    return uint64(min(max(lists.memo[0], 1), MOST_PLANNED))


@inline
def take_note(lists: Lists, tickets: Words, tiers: Tiers, reach: uint64) -> uint64:
    """Fit the draws to each tier whose length has left its margin. Returns all the tickets."""
    total, at, lists.memo[0] = ZERO, FIRST_TIER, reach
    while at < uint64(len(tickets)):
        tier = tiers[at]
        length, margin = lists.ends[at] - tier.first, ZERO
        if reach > ONE:
            noted = uint64(lists.memo[at])
            margin = uint64(np.int64(math.sqrt(0.5 * np.int64(noted))))
            if length + margin < noted or length > noted + margin:
                noted, margin = length, uint64(np.int64(math.sqrt(0.5 * np.int64(length))))
            length = noted
        lists.memo[at], tier.before = length, total
        tier.low, tier.high = tier.first + length - margin, tier.first + length + margin
        total, at = total + (length + margin) * tickets[at], opaque(at + ONE)
    return total


@inline
def noted_pace(lists: Lists, tickets: Words, tiers: Tiers) -> Pace:
    last = tiers[len(tickets) - 1]
    return last.before + (last.high - last.first) * tickets[-1], stored_reach(lists), ZERO, ZERO


@inline
def pick_slot(tiers: Tiers, total: uint64, bits: uint64) -> tuple[uint64, uint64, uint64, uint64]:
    """A list and a slot, and two fractions that are left over."""
    ticket, at = scaled(bits, total)[0], FIRST_TIER
    for step in (uint64(4), uint64(2), ONE):
        at = choose(ticket >= tiers[at + step].before, at + step, at)
    further = FIRST_TIER + uint64(_SEARCHED)
    while further < uint64(len(tiers)):
        at, further = at + uint64(ticket >= tiers[further].before), opaque(further + ONE)
    for_place, spare = split(bits)
    place, rest = scaled(for_place, tiers[at].high - tiers[at].first)
    return at, tiers[at].first + place, rest, spare
