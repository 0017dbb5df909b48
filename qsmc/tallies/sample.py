"""Whole states of a run, in which the diagnostics and the control variates read the rates."""

import math

import numpy as np

from qsmc.arrays import Floats, Ints

_LEAST_STATES, _MOST_STATES, _MOST_WORDS = 8, 32, 2**12
_LEAST_VISITS, _MOST_VISITS, _VISITS_WORDS = 2**9, 2**13, 16
"""The last is the number of variables past which a sample has fewer visits, to bound its size."""


def systematic_sample(states: Ints, weights: Floats) -> Ints:
    """A few of some weighted states, each of which stands for the same weight."""
    count = min(max(_MOST_WORDS // states.shape[1], _LEAST_STATES), _MOST_STATES)
    return states[_drawn(weights, count)]


def visits_to_keep(events: int, variables: int) -> int:
    """Of each octave of a walk that has made so many events."""
    count = min(max(math.isqrt(events) // 4, _LEAST_VISITS), _MOST_VISITS)
    return count * _VISITS_WORDS // max(variables, _VISITS_WORDS)


def thinned(
    states: Ints | Floats, weights: Floats, count: int, evenly: float = 0.0
) -> tuple[Ints, Floats]:
    """At most `count` of the rows, with new weights that are the old ones on average.

    Far states carry most of the noise that control variates leave, so half of the draws go by the
    sixth power of the distance from the mean, in the roots of the counts. The share `evenly` goes
    to all rows alike, which keeps some of those that an earlier thinning favoured.
    """
    if len(states) <= count:
        return np.arange(len(states)), weights
    shares, values = weights / weights.sum(), np.sqrt(states.T, order="C")
    values -= (values * shares).sum(axis=1, keepdims=True)
    values *= values
    far = (values / ((values * shares).sum(axis=1, keepdims=True) + 0.01)).max(axis=0)
    far = far * far * far + 1
    chances = (1 - evenly) / 2 * shares * (1 + far / (far * shares).sum()) + evenly / len(shares)
    draws = np.bincount(_drawn(chances, count))
    kept = np.flatnonzero(draws)
    return kept, weights[kept] * draws[kept] / (count * chances[kept])


def _drawn(weights: Floats, count: int) -> Ints:
    """Rows by systematic sampling, whose offset comes from the low digits of the weights."""
    ends = weights.cumsum()
    offset = math.frexp(ends[-1] + ends[len(ends) // 2])[0] * 2**30 % 1
    rows = ends.searchsorted((np.arange(count) + offset) / count * ends[-1], side="right")
    return np.minimum(rows, ends.searchsorted(ends[-1]))
