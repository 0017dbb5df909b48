"""A few whole states of a run, in which the diagnostics read the model's rates."""

import math

import numpy as np

from qsmc.arrays import Floats, Ints

_LEAST_STATES, _MOST_STATES, _MOST_WORDS = 8, 32, 2**12


def systematic_sample(states: Ints, weights: Floats) -> Ints:
    """A systematic sample of weighted states. Its offset comes from the low digits of their sum."""
    count = min(max(_MOST_WORDS // states.shape[1], _LEAST_STATES), _MOST_STATES)
    ends = weights.cumsum()
    offset = math.frexp(ends[-1])[0] * 2**30 % 1
    rows = ends.searchsorted((np.arange(count) + offset) / count * ends[-1], side="right")
    return states[np.minimum(rows, ends.searchsorted(ends[-1]))]
