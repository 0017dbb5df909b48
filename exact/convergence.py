"""How a method ends: with the slowest mode of an irreducible chain, or with an error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from exact.arrays import Floats, log
from exact.chain import Chain
from exact.stopping import check_stop

TINY = 1e-300
"""Probabilities below this are set to 0, because subnormal numbers are slow."""
MAX_WORK = 1e11
MAX_STEPS = 10**8
SLICE = 2e8
"""Multiply-adds in one call of a kernel, which cannot be interrupted."""


class Mode(NamedTuple):
    """The slowest eigenvector, which sums to 1, and its decay rate, as natural logarithms."""

    log_vector: Floats
    log_rate: float
    iterations: int


class SolverError(RuntimeError):
    """A method did not converge, or would need more memory or work than it may use.

    Bad input is a `ValueError` instead.

    Examples
    --------
    >>> chain = exact.birth_death([0, 2, 0], [0, 1, 3])
    >>> try:
    ...     exact.evolve(chain, start=1, times=[100], max_work=1)
    ... except exact.SolverError:
    ...     print("too much work")
    too much work
    """


def iterate_to_limit(chain: Chain, advance: Callable[[Floats, int], None], name: str) -> Mode:
    """Advance a distribution in place until each state's probability has stopped changing.

    This serves the methods that only multiply by the generator. The steps between two comparisons
    grow with those made so far, at an eighth of their number. A slow mode then shows in the change,
    though it would hide in that of one step.
    """
    vector = np.zeros(len(chain))
    vector[np.argmin(chain.total)] = 1
    cost = chain.rates.nnz + 3 * len(chain)
    most, at_once = min(MAX_STEPS, MAX_WORK / cost), math.ceil(SLICE / cost)
    steps = 0
    while steps < most:
        before = vector.copy()
        stretch = 101 + 2 * (steps // 16)  # odd, so that swinging between two vectors shows
        for done in range(0, stretch, at_once):
            check_stop()
            advance(vector, min(at_once, stretch - done))
        steps += stretch
        held = np.maximum(before, vector) > 1e40 * TINY
        change = np.max(np.abs(vector - before)[held] / np.maximum(before, vector)[held])
        if change < 1e-12:
            flux = float(vector @ chain.loss)
            if flux < 1e50 * TINY * chain.total.max():
                raise SolverError(
                    f"the lifetime is beyond the range of {name}, about 1e250;"
                    " the method sparse has no such limit"
                )
            return Mode(log(vector), math.log(flux), steps)
    raise SolverError(
        f"{name} did not converge in {steps:,} steps: probabilities still change by {change:.1e};"
        " try the method sparse"
    )
