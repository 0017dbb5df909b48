"""The ways out of some states, and which variables they can change."""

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


def trapped(model: Any, states: Ints, among: Iterable[int]) -> set[int]:
    """The variables `among` that nothing but absorption can change, starting from `states`.

    A reaction may become possible only after others have made its reactants. So each possible
    reaction adds its products to the states, a few times over, and the rates are read again.
    """
    left: set[int] = set(among)
    fired: dict[bytes, int] = {}
    for _ in range(_MOST_ROUNDS):
        jumps, rates = model.channels(states)
        possible, products = (rates > 0).any(axis=0), np.zeros_like(states[0])
        for channel in np.flatnonzero(possible):
            jump = jumps[channel]
            if (count := fired.get(key := jump.tobytes(), 0)) < _FIRINGS:
                fired[key] = count + 1
                changed, leads_on = _effects(model, states[rates[:, channel] > 0], jump, left)
                left -= changed
                products = np.maximum(products, jump * leads_on)
            if not left:
                return left
        if not products.any():
            break
        states = states + products
    return left


def slowest_fall(model: Any, states: Ints, variable: int) -> float:
    """The least total rate at which a variable falls, from one step above any of these states.

    It is 0 unless the variable can only fall.
    """
    jumps = model.channels(states).jumps
    falls = jumps[jumps[:, variable] < 0]
    if (jumps[:, variable] > 0).any() or not len(falls):
        return 0.0
    before = states.copy()
    before[:, variable] -= falls[:, variable].max()
    jumps, rates = model.channels(before)
    return float(rates[:, jumps[:, variable] < 0].sum(axis=1).min())


def _effects(model: Any, states: Ints, jump: Ints, among: set[int]) -> tuple[set[int], bool]:
    """Which variables a jump changes without absorbing, and whether it can be survived at all."""
    alive = ~model.is_absorbing(states + jump)
    changed = among.intersection(np.flatnonzero(jump).tolist()) if alive.any() else set()
    if POPULATION in among and alive.any():
        before, after = model.population(states[alive]), model.population(states[alive] + jump)
        changed |= {POPULATION} if (before != after).any() else set()
    return changed, bool(alive.any())
