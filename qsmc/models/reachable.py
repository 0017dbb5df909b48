"""The states nearest to a reaction model's start, by breadth-first search."""

from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Ints

MAX_SEARCHED = 1000


class Reachable(NamedTuple):
    """States that the process can reach, as `[row, variable]`, and whether those are all."""

    states: Ints
    is_complete: bool


def reachable_states(model: Any, *, absorbs: bool) -> Reachable:
    """Up to `MAX_SEARCHED` states of a `ReactionModel`; with `absorbs`, only living ones."""
    states, seen = [model.start], {model.start.tobytes()}
    for state in states:
        if absorbs and model.is_absorbing(state)[0]:
            continue
        # NaN is the rate of a channel in which one reaction is negative, and another may fire.
        targets = state + model.jumps[~(model.rates(state)[0] <= 0)]
        for target in targets[(targets >= 0).all(axis=1)]:
            if target.tobytes() not in seen and len(states) <= MAX_SEARCHED:
                seen.add(target.tobytes())
                states.append(target.copy())
        if len(states) > MAX_SEARCHED:
            break
    rows = np.array(states)
    return Reachable(
        rows[~model.is_absorbing(rows)] if absorbs else rows, len(rows) <= MAX_SEARCHED
    )
