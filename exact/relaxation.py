"""The rate at which the law given survival approaches the QS distribution."""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvals
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from exact import discrete_time, sparse_solver
from exact.arrays import Floats
from exact.chain import Chain, Start, within
from exact.classes import TIE, classes_of
from exact.convergence import SolverError
from exact.elimination import PlainFactors, factorise
from exact.memory import require_memory
from exact.ordering import FillsIn, pattern
from exact.solution import living_part

DENSE = 60
WANTED = 12
"""Modes to find, since the one nearest to zero need not have the least real part."""


def relaxation_rate(chain: Chain, start: Start = None) -> float:
    """The gap between the two slowest decay rates among the states that `start` leads to.

    The law given survival nears its limit as `exp(-gap t)`. In discrete time, t is in steps, and
    the gap is the logarithm of the ratio of the two eigenvalues of the largest modulus.

    Parameters
    ----------
    chain
        In continuous or discrete time.
    start
        A state, or a weight for each state. By default, all the living states count.

    Returns
    -------
    float
        The gap, which is inf for a single state. It is 0 where two rates agree to rounding; the
        approach is then slower than any exponential that a double can tell, or depends on the next
        rate. It is 0 for a periodic chain too.

    Examples
    --------
    >>> exact.relaxation_rate(exact.birth_death([0, 0, 0], [0, 1, 3]))
    2.0
    """
    states, part, _ = living_part(chain, start)
    if chain.stay is not None:
        return discrete_time.spectral_gap(part, chain.stay[states])
    classes = classes_of(part)
    bounds = classes.decay_bounds()
    slowest = [math.inf, math.inf]
    for label in np.argsort(bounds):
        if bounds[label] >= slowest[1]:
            break
        slowest = sorted([*slowest, *_slowest_rates(within(part, classes.members(label)))])[:2]
    gap = slowest[1] - slowest[0]
    rounding = 0.0 if part._is_one_step else 1e-13 * float(part.total.max())
    return gap if gap > max(TIE * slowest[0], rounding) else 0.0


def _slowest_rates(chain: Chain) -> list[float]:
    """The real parts of an irreducible chain's two slowest decay rates."""
    if len(chain) == 1:
        return [float(chain.loss[0])]
    if chain._is_one_step:
        rates = _by_bisection(chain)
    elif len(chain) <= DENSE:
        rates = eigvals(np.diag(chain.total) - chain.rates.toarray()).real
    else:
        try:
            rates = _by_arnoldi(chain)
        except ArpackError as error:
            raise SolverError(f"the relaxation rate did not converge: {error}") from None
    return sorted(rates.tolist())[:2]


def _by_bisection(chain: Chain) -> Floats:
    """The rates of a one-step chain, each to a few roundings of its own size.

    The chain is similar to a symmetric one, whose Cholesky factor is bidiagonal and follows from
    the pivots. Bisection on the Golub-Kahan form finds even the least of its singular values.
    """
    size, loss = len(chain), 1e-200 * float(chain.total.min())
    factors = factorise(Chain(chain.rates, chain.loss + loss), pattern(chain))
    assert factors is not None
    stay = factors.stay.doubles()
    links = np.empty(2 * size - 1)
    links[::2] = stay**-0.5
    links[1::2] = np.sqrt(factors.leaving.doubles() * stay[:-1] * factors.arriving.doubles())
    roots = eigh_tridiagonal(
        np.zeros(2 * size), links, True, select="i", select_range=(size, size + 1), tol=1e-110
    )
    return roots**2


def _by_arnoldi(chain: Chain) -> Floats:
    shape = (len(chain),) * 2
    guess = np.random.default_rng(0).random(len(chain))
    require_memory(8 * 80 * len(chain))
    order = None
    if not sparse_solver.prefers_sweeps(chain):
        with suppress(FillsIn):
            order = pattern(chain)
    if order is None:
        into = chain._arrivals
        generator = LinearOperator(shape, lambda p: into @ p - chain.total * p, dtype=float)
        found = eigs(generator, 3, which="LR", v0=guess, ncv=30, tol=1e-11, maxiter=300)
        return -found[0].real
    # A small even loss keeps a long lifetime from swamping the other modes in the inverse.
    loss = 1e-3 * float(chain.total.min())
    factors = factorise(Chain(chain.rates, chain.loss + loss), order)
    assert factors is not None
    inverse = LinearOperator(shape, PlainFactors(factors).solve, dtype=float)
    found = eigs(inverse, WANTED, v0=guess, tol=1e-11, maxiter=100, return_eigenvectors=False)
    return (1 / found).real - loss
