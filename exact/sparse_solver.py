"""The sparse solver: elimination or sweeps, whichever suits the chain, or else the other."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from exact import gauss_seidel, inverse_iteration
from exact.arrays import Floats
from exact.chain import Chain
from exact.eigenmode import Mode
from exact.errors import SolverError
from exact.ordering import is_high_dimensional

MAX_ORDERED = 200_000
"""With more states than this, a chain of many dimensions takes too long even to order."""

Answer = TypeVar("Answer")


def slowest_mode(chain: Chain) -> Mode:
    """The QS distribution of an irreducible chain."""
    return _with_fallback(
        chain,
        lambda: inverse_iteration.slowest_mode(chain),
        lambda: gauss_seidel.slowest_mode(chain),
    )


def right_vector(chain: Chain, log_rate: float, tolerance: float = 0.0) -> Floats:
    """The logarithm of each state's long-run chance to survive, up to a factor."""
    if len(chain) == 1 or log_rate == -math.inf:
        return np.zeros(len(chain))
    return _with_fallback(
        chain,
        lambda: (
            inverse_iteration.slowest_mode(chain, transposed=True, tolerance=tolerance).log_vector
        ),
        lambda: gauss_seidel.right_vector(chain, log_rate, tolerance),
    )


def resolve(chain: Chain, log_source: Floats, log_shift: float = -math.inf) -> Floats:
    """The logarithm of x in `x (A - shift) = source`, for a shift below every decay rate."""
    return _with_fallback(
        chain,
        lambda: inverse_iteration.resolve(chain, log_source, log_shift),
        lambda: gauss_seidel.resolve(chain, log_source, log_shift),
    )


def prefers_sweeps(chain: Chain) -> bool:
    """Whether sweeps are tried first."""
    if "high_dimensional" not in chain._memo:
        chain._memo["high_dimensional"] = is_high_dimensional(chain)
    return chain._memo["high_dimensional"] and "factors" not in chain._memo


def _with_fallback(
    chain: Chain, eliminate: Callable[[], Answer], sweep: Callable[[], Answer]
) -> Answer:
    if not prefers_sweeps(chain):
        return eliminate()
    try:
        return sweep()
    except SolverError as failure:
        if len(chain) > MAX_ORDERED:
            raise
        try:
            return eliminate()
        except SolverError as second:
            raise SolverError(f"{failure}, and {second}") from None
