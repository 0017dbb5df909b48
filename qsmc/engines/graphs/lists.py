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
