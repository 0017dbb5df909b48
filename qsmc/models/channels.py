"""The ways out of some states, and which variables they can change."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints

POPULATION = -1
"""In place of a variable's index."""
_MOST_ROUNDS, _FIRINGS = 1000, 3


class Channels(NamedTuple):
    """The ways out of some states."""

    jumps: Ints
    """`[channel, variable]`."""
    rates: Floats
    """`[state, channel]`."""


PHASES = 64
"""The even times of a period at which its series are given, and over which rates are averaged."""


def trapped(model: Any, states: Ints, among: Iterable[int], absorbs: bool = True) -> set[int]:
    """The variables `among` that nothing but absorption can change, starting from `states`.

    A reaction may become possible only after others have made its reactants. So each possible
    reaction adds its products to the states, a few times over, and the rates are read again.
    """
    left: set[int] = set(among)
    fired, marks = Counter[int](), np.random.default_rng(0).integers(2**63, size=states.shape[1])
    for _ in range(_MOST_ROUNDS):
        jumps, rates = model.channels(states)
        # A jump's fingerprint is far quicker to compare than its thousand entries.
        possible = np.flatnonzero((rates > 0).any(axis=0))
        keys = (jumps[possible] @ marks).tolist()
        fired.update(keys)
        possible = possible[[fired[key] <= _FIRINGS for key in keys]]
        # Each is fired where its rate is highest, which is where it is likeliest to be survived.
        before, jumps = states[rates[:, possible].argmax(axis=0)], jumps[possible]
        after = before + jumps
        if absorbs and len(jumps) and not (alive := ~model.is_absorbing(after)).all():
            before, jumps, after = before[alive], jumps[alive], after[alive]
        left -= set(np.flatnonzero(jumps.any(axis=0)).tolist())
        is_asked = POPULATION in left and len(jumps)
        if is_asked and (model.population(before) != model.population(after)).any():
            left -= {POPULATION}
        if not (left and (products := jumps.max(axis=0, initial=0)).any()):
            break
        states = states + products
    return left


def falling_faster(model: Any, states: Ints, among: Iterable[int], rate: float) -> set[int]:
    """The variables `among` that can only fall, and do so at more than this total rate from one
    step above any of these states."""
    jumps, found = model.channels(states).jumps, set()
    only_falls = (jumps.max(axis=0, initial=0) == 0) & (jumps.min(axis=0, initial=0) < 0)
    for variable in (at for at in among if at != POPULATION and only_falls[at]):
        before = states.copy()
        before[:, variable] -= jumps[jumps[:, variable] < 0, variable].max()
        moves, rates = model.channels(before)
        if rates[:, moves[:, variable] < 0].sum(axis=1).min() > rate:
            found.add(variable)
    return found
