"""Fetching into the cache what the next attempts will need.

On a large graph an attempt waits on memory three or four times in a row. A scout makes the same
draws from a copy of the generator, and does each of those reads for many attempts at once, so that
the waits overlap. It changes nothing: where it guesses wrong, the attempt is only slower.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Words
from qsmc.compiling import inline
from qsmc.sampling.graphs.moves import Configuration, aim_by_tier, aim_regular, edge_at, take_census
from qsmc.sampling.graphs.rules import Regular, Rules
from qsmc.sampling.random import Generator, exponential

_REACH = 128
_LEAST_POPULATION = 2000
"""Fewer sites than this stay in the cache, with their surroundings."""


class Trail(NamedTuple):
    """A scout's notes on each attempt."""

    places: Words
    directions: Words
    excesses: Floats


def new_trail(rules: Rules) -> Trail | None:
    """Room for the notes, if the graph is large enough to need them."""
    if not rules.slack:
        return None
    return Trail(np.zeros(_REACH, np.uint64), np.zeros(_REACH, np.uint64), np.zeros(_REACH))


@inline
def scout(
    rules: Rules,
    regular: Regular | None,
    now: Configuration,
    trail: Trail | None,
    generator: Generator,
    attempts: int,
    timed: bool,
) -> int:
    """Return how many of `attempts` to make before scouting again. `timed` ones draw a wait."""
    if trail is None:
        return attempts
    census, places = take_census(now), trail.places
    if census[0] < _LEAST_POPULATION:
        return attempts
    attempts = min(attempts, _REACH)
    for step in range(attempts):
        if timed:
            _, generator = exponential(generator)
        if regular is None:
            places[step], trail.excesses[step], generator = aim_by_tier(
                rules, now, census, generator
            )
        else:
            places[step], trail.directions[step], _rest, generator = aim_regular(
                rules, regular, census, generator
            )
    for step in range(attempts):
        places[step] = now.slots[places[step]]
    if regular is None:
        for step in range(attempts):
            trail.directions[step] = edge_at(rules, places[step], trail.excesses[step])[1]
        for step in range(attempts):
            trail.directions[step] = rules.neighbours[trail.directions[step]]
        for step in range(attempts):
            trail.excesses[step] = rules.tier[places[step]] + rules.tier[trail.directions[step]]
    else:
        for step in range(attempts):
            entry = trail.directions[step] * regular.sites + places[step]
            trail.directions[step] = regular.table[entry]
    for step in range(attempts):
        places[step] = uint64(now.vacant[places[step]] + now.vacant[trail.directions[step]])
    return attempts
