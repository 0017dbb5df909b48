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


def thinned_visits(rows: Floats, events: int) -> Floats:
    """As many of these visits as a walk of so many events keeps. A row is a weight and a state.

    Each keeps its weight on average. Far states carry most of the noise that control variates
    leave, so half of the draws go by the sixth power of the distance from the mean.
    """
    count = min(max(math.isqrt(events) // 4, _LEAST_VISITS), _MOST_VISITS)
    count = count * _VISITS_WORDS // max(rows.shape[1] - 1, _VISITS_WORDS)
    if len(rows) <= count:
        return rows.copy()
    shares, values = rows[:, 0] / rows[:, 0].sum(), rows[:, 1:].T.copy()
    values -= (values * shares).sum(axis=1, keepdims=True)
    values *= values
    far = (values / ((values * shares).sum(axis=1, keepdims=True) + 0.01)).max(axis=0)
    far = far * far * far + 1
    favour = 1 + far / (far * shares).sum()
    kept, draws = np.unique(_drawn(shares * favour, count), return_counts=True)
    weights = draws * (2 * rows[:, 0].sum() / count) / favour[kept]
    return np.column_stack([weights, rows[kept, 1:]])


def _drawn(weights: Floats, count: int) -> Ints:
    """Rows by systematic sampling, whose offset comes from the low digits of the weights."""
    ends = weights.cumsum()
    offset = math.frexp(ends[-1] + ends[len(ends) // 2])[0] * 2**30 % 1
    rows = ends.searchsorted((np.arange(count) + offset) / count * ends[-1], side="right")
    return np.minimum(rows, ends.searchsorted(ends[-1]))
