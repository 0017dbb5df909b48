"""Chains in discrete time, given by a transition matrix P.

P and the generator P - I have the same eigenvectors and the same mean times to absorption, so the
solvers of continuous time serve both. Only the approach to the limit differs, and that is here.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import eigvals, eigvalsh_tridiagonal
from scipy.sparse.linalg import ArpackError, eigs

from exact.arrays import Floats, Ints
from exact.chain import Chain, assembled, first_bad, square_matrix, state_mask, within
from exact.classes import TIE, classes_of
from exact.convergence import SolverError
from exact.integrator import CONVERGED
from exact.solution import Solution, solve

MOST_EXCESS = 1e-9
"""By how much rounding may carry the sum of a row above 1."""
MOST_DENSE = 2000
_NORMALISE = "divide each row by its sum with deficit='normalise'"
_WORK_PER_STEP = 10_000
"""What one step costs in Python, however small the chain, in multiply-adds."""
_STEPS_BEFORE_SOLVING = 1000


def from_transition_matrix(
    matrix: Any, absorbing: ArrayLike | None = None, *, deficit: str | None = None
) -> Chain:
    """The chain in discrete time that steps from i to j with the probability `matrix[i, j]`.

    All its times are in steps, and its rates are per step. Its lifetime is `1 / (1 - rho)`, where
    rho is the largest eigenvalue of the matrix on the living states.

    Parameters
    ----------
    matrix
        Square: dense, a SciPy sparse matrix, or a DataFrame, whose columns are matched to its rows
        by their labels. A state with `matrix[i, i] = 1` is absorbing. Each row sums to 1, within
        1e-12 (1e-5 in single precision) or ten times the most by which any row exceeds 1.
    absorbing
        Indices, or a mask, of states that absorb whatever their rows hold.
    deficit
        What to do with rows that do not sum to 1. `"normalise"` divides each by its sum, and makes
        an empty one absorbing; that suits rounded entries, counts and a tail that was cut off.
        With `"absorb"`, what a row lacks is its chance of absorption into no listed state.

    Returns
    -------
    Chain
        For `solve`, `absorption`, `evolve` and `relaxation_rate`.

    Raises
    ------
    ValueError
        If an entry is no probability, or a row does not sum to 1 and `deficit` does not cover it.

    Examples
    --------
    The neutral Wright-Fisher model of N = 20 genes loses its diversity in N generations.

    >>> from scipy.stats import binom
    >>> n = np.arange(21)
    >>> chain = exact.from_transition_matrix(binom.pmf(n, 20, n[:, None] / 20))
    >>> round(exact.solve(chain).lifetime, 6)
    20.0
    """
    moves, stay, rounding = square_matrix("the matrix", "matrix", "probability", matrix)
    if (state := first_bad(stay)) is not None:
        hint = "; for a matrix of rates, use from_generator" if stay[state] < 0 else ""
        raise ValueError(f"matrix[{state}, {state}] is {stay[state]}, not a probability{hint}")
    if deficit not in (None, "normalise", "absorb"):
        raise ValueError(f"deficit must be 'normalise' or 'absorb', not {deficit!r}")
    ones = np.ones(len(stay))
    loss = (1 - stay) - moves @ ones
    loss[state_mask([] if absorbing is None else absorbing, len(stay))] = 0
    excess, allowed = -loss.min(initial=0), max(rounding, MOST_EXCESS)
    column_sums = ones @ moves + stay
    by_rows, by_columns = np.abs(loss).max(initial=0), np.abs(column_sums - 1).max()
    if by_rows > allowed and by_columns < max(allowed, 0 if deficit else min(by_rows / 5, 0.05)):
        raise ValueError(
            "the columns of the matrix sum to 1, and not its rows; matrix[i, j] is the probability"
            " of a step from i to j, so pass its transpose"
        )
    if deficit == "normalise":
        totals = np.where((totals := moves @ ones + stay) > 0, totals, 1)
        moves.data /= np.repeat(totals, np.diff(moves.indptr))
        stay, loss = stay / totals, np.zeros(len(stay))
    elif excess > allowed:
        advice = "transpose it" if column_sums.max() <= 1 + allowed else _NORMALISE
        raise ValueError(f"row {np.argmin(loss)} of the matrix sums to {1 + excess:.12g}; {advice}")
    # Rows that come out above 1 show how far rounding may have taken the others below it.
    loss[loss <= max(rounding, 10 * excess)] = 0
    if not deficit and len(empty := np.flatnonzero(loss == 1)):
        raise ValueError(
            f"row {empty[0]} of the matrix is empty; if the chain ends in such states, name them,"
            f" as in absorbing={empty[:20].tolist()}"
        )
    if not deficit and loss.any():
        raise ValueError(
            f"row {loss.argmax()} of the matrix lacks {loss.max():.3g} of 1; for rounded entries or"
            f" a tail that was cut off, {_NORMALISE}; if the rest is the chance of absorption, pass"
            " deficit='absorb'"
        )
    chain = assembled(moves, loss, absorbing)
    return replace(chain, stay=np.where(chain.total > 0, stay, 1))


def laws(
    part: Chain, stay: Floats, law: Floats, times: Floats, max_work: float
) -> Iterator[tuple[Floats, float]]:
    """After each number of steps: the law given survival, and the logarithm of the survival."""
    if (times != np.floor(times)).any():
        raise ValueError("the chain is in discrete time, so times must be whole numbers of steps")
    limit: Solution | None = None
    if times[-1] > _STEPS_BEFORE_SOLVING:
        with suppress(SolverError, MemoryError):
            limit = solve(part, law)
    step, log_survival, law = 0, math.log(law.sum()), law / law.sum()
    for time in times.tolist():
        while step < time and log_survival > -math.inf and not _has_reached(law, limit):
            step += 1
            if step * (part.rates.nnz + _WORK_PER_STEP) > max_work:
                raise SolverError(f"{time:g} steps need more work than max_work = {max_work:.1e}")
            law, log_chance = _step(part, stay, law)
            log_survival += log_chance
        if step < time and log_survival > -math.inf:
            assert limit is not None
            yield law, log_survival + (time - step) * math.log1p(-1 / limit.lifetime)
        else:
            yield law, log_survival


def _has_reached(law: Floats, limit: Solution | None) -> bool:
    if limit is None or limit.lifetime <= 1:
        return False
    return bool(np.abs(law - limit.probability).sum() < CONVERGED)


def _step(part: Chain, stay: Floats, law: Floats) -> tuple[Floats, float]:
    """The next law, and the logarithm of the chance to survive the step, whether near 0 or 1."""
    after, dead = part._arrivals @ law + stay * law, float(law @ part.loss)
    if not (alive := float(after.sum())):
        return np.full(len(law), np.nan), -math.inf
    return after / alive, math.log1p(-dead) if dead < alive else math.log(alive)


def spectral_gap(part: Chain, stay: Floats) -> float:
    """`ln(rho_1 / rho_2)`, for the two eigenvalues of the largest modulus."""
    classes = classes_of(part)
    alone = np.bincount(classes.labels) == 1
    moduli = [np.zeros(2), stay[alone[classes.labels]]]
    larger = np.flatnonzero(~alone).tolist()
    moduli += [_moduli(part, stay, classes.members(label)) for label in larger]
    second, first = np.sort(np.concatenate(moduli))[-2:].tolist()
    gap = math.log(first / second) if second else math.inf
    return gap if gap > TIE else 0.0


def _moduli(part: Chain, stay: Floats, states: Ints) -> Floats:
    """Of the eigenvalues of one communicating class, or at least of the two largest."""
    own = within(part, states)
    if own._is_one_step:  # similar to a symmetric matrix, whose eigenvalues rounding hardly moves
        links = np.sqrt(own.rates.diagonal(1) * own.rates.diagonal(-1))
        ends = (0, 1), (len(own) - 2, len(own) - 1)
        low, high = (eigvalsh_tridiagonal(stay[states], links, "i", end) for end in ends)
        return np.abs(np.append(low[: len(own) - 2], high))
    matrix = own.rates + sparse.diags_array(stay[states])
    if len(own) <= MOST_DENSE:
        return np.abs(eigvals(matrix.toarray()))
    guess = np.random.default_rng(0).random(len(own))
    try:
        return np.abs(eigs(matrix, 3, v0=guess, ncv=60, tol=1e-11, return_eigenvectors=False))
    except ArpackError as error:
        raise SolverError(f"the relaxation rate did not converge: {error}") from None
