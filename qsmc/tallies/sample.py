"""A few whole states of a run, in which the analysis reads the model's rates."""

import math
from typing import NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints

_LEAST_STATES, _MOST_STATES, _MOST_WORDS = 8, 32, 2**12


class Sample(NamedTuple):
    """States from a window. There are none on a graph, or in tallies from before they were kept."""

    states: Ints
    weights: Floats
    longest_relaxation: float
    """A mode whose relaxation time is longer than this has not settled."""
    resolution: float
    """The time that one observation stands for, or 0 if every event is seen."""


def systematic_sample(states: Ints, weights: Floats) -> Ints:
    """A systematic sample of weighted states. Its offset comes from the low digits of their sum."""
    count = min(max(_MOST_WORDS // states.shape[1], _LEAST_STATES), _MOST_STATES)
    ends = weights.cumsum()
    offset = math.frexp(ends[-1])[0] * 2**30 % 1
    rows = ends.searchsorted((np.arange(count) + offset) / count * ends[-1], side="right")
    return states[np.minimum(rows, ends.searchsorted(ends[-1]))]
