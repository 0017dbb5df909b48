"""The sparse solver: elimination or sweeps, whichever suits the chain, or else the other."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from exact import inverse, sweeps
from exact.arrays import Floats
from exact.chain import Chain
from exact.errors import SolverError
from exact.mode import Mode
from exact.ordering import is_wide

MAX_WIDE = 200_000
"""With more states than this, a wide chain takes too long even to order."""

Answer = TypeVar("Answer")


def slowest_mode(chain: Chain) -> Mode:
    """The QS distribution of an irreducible chain."""
    return _either(chain, lambda: inverse.slowest_mode(chain), lambda: sweeps.slowest_mode(chain))


def right_vector(chain: Chain, log_rate: float, tolerance: float = 0.0) -> Floats:
    """The logarithm of each state's long-run chance to survive, up to a factor."""
    if len(chain) == 1 or log_rate == -math.inf:
        return np.zeros(len(chain))
    return _either(
        chain,
        lambda: inverse.slowest_mode(chain, transposed=True, tolerance=tolerance).log_vector,
        lambda: sweeps.right_vector(chain, log_rate, tolerance),
    )


def resolve(chain: Chain, log_source: Floats, log_shift: float = -math.inf) -> Floats:
    """The logarithm of x in `x (A - shift) = source`, for a shift below every decay rate."""
    return _either(
        chain,
        lambda: inverse.resolve(chain, log_source, log_shift),
        lambda: sweeps.resolve(chain, log_source, log_shift),
    )


def prefers_sweeps(chain: Chain) -> bool:
    """Whether sweeps are tried first."""
    if "wide" not in chain._memo:
        chain._memo["wide"] = is_wide(chain)
    return chain._memo["wide"] and "factors" not in chain._memo


def _either(chain: Chain, eliminate: Callable[[], Answer], sweep: Callable[[], Answer]) -> Answer:
    if not prefers_sweeps(chain):
        return eliminate()
    try:
        return sweep()
    except SolverError as failure:
        if len(chain) > MAX_WIDE:
            raise
        try:
            return eliminate()
        except SolverError as second:
            raise SolverError(f"{failure}, and {second}") from None
