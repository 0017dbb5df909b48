"""Fetching into the cache what the next attempts will need.

On a large graph an attempt waits on memory three or four times in a row. Prefetching makes the same
draws from a copy of the generator, and does each of those reads for many attempts at once, so that
the waits overlap. It changes nothing: where it guesses wrong, the attempt is only slower.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Words
from qsmc.compiling import inline
from qsmc.sampling.engines.graphs.attempts import (
    Configuration,
    aim_by_tier,
    aim_regular,
    edge_at,
    load_census,
)
from qsmc.sampling.engines.graphs.layout import Layout, Regular
from qsmc.sampling.support.random import Generator, exponential

_REACH = 128
_LEAST_POPULATION = 2000
"""Fewer sites than this stay in the cache, with their surroundings."""


class Lookahead(NamedTuple):
    """What prefetching has found out about each attempt."""

    places: Words
    directions: Words
    excesses: Floats


def new_lookahead(layout: Layout) -> Lookahead | None:
    """Room for the notes, if the graph is large enough to need them."""
    if not layout.slack:
        return None
    return Lookahead(np.zeros(_REACH, np.uint64), np.zeros(_REACH, np.uint64), np.zeros(_REACH))


@inline
def prefetch(
    layout: Layout,
    regular: Regular | None,
    now: Configuration,
    lookahead: Lookahead | None,
    generator: Generator,
    attempts: int,
    timed: bool,
) -> int:
    """Return how many of `attempts` to make before prefetching again. `timed` ones draw a wait."""
    if lookahead is None:
        return attempts
    census, places = load_census(now), lookahead.places
    if census[0] < _LEAST_POPULATION:
        return attempts
    attempts = min(attempts, _REACH)
    for step in range(attempts):
        if timed:
            _, generator = exponential(generator)
        if regular is None:
            places[step], lookahead.excesses[step], generator = aim_by_tier(
                layout, now, census, generator
            )
        else:
            places[step], lookahead.directions[step], _rest, generator = aim_regular(
                layout, regular, census, generator
            )
    for step in range(attempts):
        places[step] = now.slots[places[step]]
    if regular is None:
        for step in range(attempts):
            lookahead.directions[step] = edge_at(layout, places[step], lookahead.excesses[step])[1]
        for step in range(attempts):
            lookahead.directions[step] = layout.neighbours[lookahead.directions[step]]
        for step in range(attempts):
            lookahead.excesses[step] = (
                layout.tier[places[step]] + layout.tier[lookahead.directions[step]]
            )
    else:
        for step in range(attempts):
            entry = lookahead.directions[step] * regular.sites + places[step]
            lookahead.directions[step] = regular.table[entry]
    for step in range(attempts):
        places[step] = uint64(now.vacant[places[step]] + now.vacant[lookahead.directions[step]])
    return attempts
