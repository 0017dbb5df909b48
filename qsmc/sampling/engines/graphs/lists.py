"""Sites or paths, sorted into lists by rate, so that choosing the next attempt takes constant time.

All in one list, a tier, are tried at the tier's bound, and succeed in proportion to their own
rates. Where there are few distinct rates each has a tier. Otherwise the bounds differ by factors of
two, which is the method of composition and rejection.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import inline
from qsmc.intrinsics import choose
from qsmc.models.graphs.configuration import Bytes
from qsmc.models.graphs.structure import Sites

UNLISTED, INERT, FAULTY, FIRST_TIER = map(uint64, range(4))
"""The lists. What cannot change is in none, or in `INERT` if it is a site that is not in the
background. A path whose rate is wrong waits in `FAULTY`, in case it is only half-way through an
event."""

MOST_TIERS = 250
_FEW_RATES = 7


class Lists(NamedTuple):
    """List i is `slots[firsts[i] : ends[i]]`. Slot 0 takes the writes of what is unlisted."""

    slots: Sites
    firsts: Words
    ends: Words
    homes: Bytes
    places: Sites
    """Of each item: its list, and its slot."""
    memo: Ints
    """Whatever else the machine's next draws depend on."""
    stale: Ints
    """Whether the machine has stopped keeping the lists, for now."""


def new_lists(room: Ints, items: int, memo: int) -> Lists:
    """Empty ones, with `room` in each and a margin at the end. Unwritten memory is never taken."""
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
    """Bounds for items with these rates, in so many copies, that waste few attempts."""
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
