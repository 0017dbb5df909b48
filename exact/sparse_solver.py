"""The sparse solver: elimination or sweeps, whichever suits the chain, or else the other."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from exact import gauss_seidel, inverse_iteration
from exact.arrays import Floats
from exact.chain import Chain
from exact.convergence import Mode, SolverError
from exact.ordering import MAX_WORK, FillsIn, cross_section

MAX_ORDERED = 200_000
"""With more states than this, a thick chain takes too long even to order."""

Answer = TypeVar("Answer")


def slowest_mode(chain: Chain, log_guess: float = -math.inf) -> Mode:
    """The QS distribution of an irreducible chain."""
    return _with_fallback(
        chain,
        lambda: inverse_iteration.slowest_mode(chain, log_guess=log_guess),
        lambda: gauss_seidel.slowest_mode(chain),
    )


def right_vector(chain: Chain, log_rate: float, tolerance: float = 0.0) -> Floats:
    """The logarithm of each state's long-run chance to survive, up to a factor."""
    if len(chain) == 1 or log_rate == -math.inf:
        return np.zeros(len(chain))
    return _with_fallback(
        chain,
        lambda: inverse_iteration.slowest_mode(chain, True, tolerance, log_rate - 1e-6).log_vector,
        lambda: gauss_seidel.right_vector(chain, log_rate, tolerance),
    )


def solve_shifted(chain: Chain, log_source: Floats, log_shift: float = -math.inf) -> Floats:
    """The logarithm of x in `x (A - shift) = source`, for a shift below every decay rate."""
    return _with_fallback(
        chain,
        lambda: inverse_iteration.solve_shifted(chain, log_source, log_shift),
        lambda: gauss_seidel.solve_shifted(chain, log_source, log_shift),
    )


def prefers_sweeps(chain: Chain) -> bool:
    """Whether sweeps are tried first."""
    if "cross_section" not in chain._memo:
        chain._memo["cross_section"] = cross_section(chain)
    is_thick = chain._memo["cross_section"] > 0 and "pattern" not in chain._memo
    return is_thick or "fills_in" in chain._memo


def _with_fallback(
    chain: Chain, eliminate: Callable[[], Answer], sweep: Callable[[], Answer]
) -> Answer:
    if not prefers_sweeps(chain):
        try:
            return eliminate()
        except FillsIn as failure:
            chain._memo["fills_in"] = str(failure)
    try:
        return sweep()
    except SolverError as failure:
        reason = chain._memo.get("fills_in")
        if len(chain) > MAX_ORDERED and chain._memo["cross_section"] ** 3 > MAX_WORK:
            raise
        if reason is None:
            try:
                return eliminate()
            except SolverError as second:
                reason = second
        raise SolverError(f"{failure}, and {reason}") from None
