"""Whole states of a run, in which the diagnostics and the control variates read the rates."""

import math

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel

_LEAST_STATES, _MOST_STATES, _MOST_WORDS = 8, 32, 2**12
_LEAST_VISITS, _MOST_VISITS, _FEW_VARIABLES = 2**9, 2**13, 16


def systematic_sample(states: Ints, weights: Floats) -> Ints:
    """A systematic sample of weighted states. Its offset comes from the low digits of their sum."""
    count = min(max(_MOST_WORDS // states.shape[1], _LEAST_STATES), _MOST_STATES)
    ends = weights.cumsum()
    offset = math.frexp(ends[-1])[0] * 2**30 % 1
    rows = ends.searchsorted((np.arange(count) + offset) / count * ends[-1], side="right")
    return states[np.minimum(rows, ends.searchsorted(ends[-1]))]


def visits_to_keep(events: int, variables: int) -> int:
    """Of each octave of a walk that has made so many events. Many variables make them fewer."""
    count = min(max(math.isqrt(events) // 4, _LEAST_VISITS), _MOST_VISITS)
    return count * _FEW_VARIABLES // max(variables, _FEW_VARIABLES)


def thinned(rows: Floats, count: int, evenly: float = 0.0) -> Floats:
    """New weights for rows of a weight and a state. At most `count` are not 0, and each is the old
    one on average.

    Far states carry most of the noise that control variates leave, so half of the draws go by the
    sixth power of the distance from the mean, in the roots of the counts. But the share `evenly`
    goes to all rows alike, which keeps some of those that an earlier thinning favoured.
    """
    if len(rows) <= count:
        return rows[:, 0]
    weights = np.zeros(len(rows))
    _thin(rows, count, evenly, weights)
    return weights


@bare_kernel
def _thin(rows: Floats, count: int, evenly: float, out: Floats) -> None:
    """Systematic sampling. `out` begins as zeros, and holds each row's distance meanwhile."""
    total = favoured = 0.0
    for row in range(len(rows)):
        total += rows[row, 0]
    for column in range(1, rows.shape[1]):
        mean = square = 0.0
        for row in range(len(rows)):
            mean += rows[row, 0] * math.sqrt(rows[row, column])
            square += rows[row, 0] * rows[row, column]
        mean /= total
        scale = 1 / (max(square / total - mean * mean, 0.0) + 0.01)
        for row in range(len(rows)):
            away = math.sqrt(rows[row, column]) - mean
            out[row] = max(out[row], away * away * scale)
    for row in range(len(rows)):
        out[row] = out[row] * out[row] * out[row] + 1
        favoured += rows[row, 0] * out[row]
    position = favoured / total * 2**30 % 1  # whose low digits are as good as random
    by_weight, by_distance = (1 - evenly) / 2 / total, (1 - evenly) / 2 / favoured
    for row in range(len(rows)):
        due = count * (rows[row, 0] * (by_weight + out[row] * by_distance) + evenly / len(rows))
        position += due
        draws = np.floor(position)
        position -= draws
        out[row] = rows[row, 0] * draws / due if draws else 0.0
