"""Gauss-Seidel sweeps with Anderson's acceleration, for chains that elimination would fill in.

A sweep balances each state's flow in against its flow out, with positive terms. The acceleration
works on logarithms, so that it keeps every probability positive and weighs each by its relative
error. The few small probabilities that set a long lifetime then converge with the rest.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from exact.arrays import Floats, Indices, log_sum
from exact.chain import Chain
from exact.compiling import kernel
from exact.convergence import TINY, Mode, SolverError
from exact.memory import require_memory
from exact.stopping import check_stop

MEMORY = 16
"""How many earlier steps the acceleration combines."""
MAX_STEPS = 3000
TOLERANCE = 2e-13


def slowest_mode(chain: Chain, tolerance: float = 0.0) -> Mode:
    """The left eigenvector."""

    def sweep(vector: Floats) -> Floats:
        return _swept(chain._arrivals, chain.total, vector, float(vector @ chain.loss))

    vector, steps = _fixed_point(sweep, len(chain), tolerance)
    return Mode(np.log(vector), math.log(_flux(chain, vector)), steps)


def right_vector(chain: Chain, log_rate: float, tolerance: float = 0.0) -> Floats:
    """The logarithm of the right eigenvector that has this decay rate."""

    def sweep(vector: Floats) -> Floats:
        return _swept(chain.rates, chain.total, vector, math.exp(log_rate))

    return np.log(_fixed_point(sweep, len(chain), tolerance)[0])


def solve_shifted(chain: Chain, log_source: Floats, log_shift: float) -> Floats:
    """The logarithm of x in `x (A - shift) = source`, for a shift below every decay rate.

    The sweeps find only the shape of x, by feeding what is absorbed back into the source, and
    the balance of the two gives its size. So they need not last as long as the chain lives.
    """
    shift, log_size = math.exp(log_shift), log_sum(log_source)
    source = np.exp(log_source - log_size)

    def sweep(vector: Floats) -> Floats:
        flux = float(vector @ chain.loss)
        kept = min(shift, flux)
        return _swept(chain._arrivals, chain.total, vector, kept, (flux - kept) * source)

    vector, _ = _fixed_point(sweep, len(chain), 0.0)
    surplus = _flux(chain, vector) - shift
    if surplus <= 1e-9 * shift:
        raise SolverError("two classes of states decay at rates too close to be told apart")
    return np.log(vector) + log_size - math.log(surplus)


def _flux(chain: Chain, vector: Floats) -> float:
    """The flow into absorption, which must be well clear of underflow."""
    flux = float(vector @ chain.loss)
    if flux < 1e30 * TINY * chain.total.max():
        raise SolverError("the lifetime is beyond the range of the sweeps, about 1e270")
    return flux


def _swept(
    rows: sparse.csr_array, total: Floats, vector: Floats, rate: float, source: Floats | float = 0.0
) -> Floats:
    """One sweep towards `total x = inflow + rate x + source`.

    Most of `rate x` goes to the left side. On the right it would hold each state near its old
    value, which stalls a chain that is absorbed faster than it moves.
    """
    result, shift = vector.copy(), 0.99 * min(rate, total.min())
    inflow = (rate - shift) * vector + source
    _sweep(rows.indptr, rows.indices, rows.data, total - shift, inflow, result)
    return np.maximum(result / result.sum(), TINY)


@kernel
def _sweep(
    rows: Indices, neighbours: Indices, rates: Floats, total: Floats, source: Floats, x: Floats
) -> None:
    """Up through the states and down again, which carries probability far in both directions."""
    size = len(x)
    for turn in range(2 * size):
        state = turn if turn < size else 2 * size - 1 - turn
        flow = source[state]
        for entry in range(np.uint32(rows[state]), np.uint32(rows[state + 1])):
            flow += rates[entry] * x[np.uint32(neighbours[entry])]
        x[state] = flow / total[state]


def _fixed_point(
    sweep: Callable[[Floats], Floats], size: int, tolerance: float
) -> tuple[Floats, int]:
    """The positive vector that `sweep` leaves alone, and the number of sweeps that it took."""
    tolerance = max(tolerance, TOLERANCE)
    require_memory(8 * size * (2 * MEMORY + 12))
    vector = np.full(size, 1 / size)
    history = _Anderson(size)
    best = math.inf
    for step in range(1, MAX_STEPS + 1):
        check_stop()
        image = sweep(vector)
        change = np.log(image / vector)
        largest = float(np.abs(change).max())
        if largest > min(0.5, 100 * best):  # too far from the answer for a linear guess
            history.clear()
            vector, best = image, math.inf
            continue
        best = min(best, largest)
        update = history.update(change)
        # The update, not the change, estimates the error: a slow mode changes little in one sweep.
        if largest <= tolerance and (np.abs(update).max() <= 20 * tolerance or largest < 4e-15):
            return image, step
        vector = vector * np.exp(update)
        vector = np.maximum(vector / vector.sum(), TINY)
    raise SolverError(
        f"{MAX_STEPS} sweeps over {size:,} states did not converge:"
        f" probabilities still change by {largest:.1e}"
    )


class _Anderson:
    """Anderson's acceleration, on the logarithms of the probabilities.

    For each of the last `MEMORY` steps, `responses` holds by how much the step altered the change
    that a sweep makes, and `moves` the step plus that response. Least squares finds the combination
    of responses that best cancels the present change, and the moves are combined in the same way.
    """

    def __init__(self, size: int) -> None:
        self.responses = np.empty((MEMORY, size))
        self.moves = np.empty((MEMORY, size))
        self.overlaps = np.empty((MEMORY, MEMORY))
        self.clear()

    def clear(self) -> None:
        self.count = 0
        self.last: tuple[Floats, Floats] | None = None

    def update(self, change: Floats) -> Floats:
        """The step after which, by the history, a sweep should change least."""
        update = change
        if self.last is not None:
            response = change - self.last[0]
            length = np.linalg.norm(response) or 1.0
            slot, self.count = self.count % MEMORY, self.count + 1
            held = min(self.count, MEMORY)
            self.responses[slot] = response / length
            self.moves[slot] = (self.last[1] + response) / length
            responses = self.responses[:held]
            self.overlaps[slot, :held] = self.overlaps[:held, slot] = responses @ responses[slot]
            mix = np.linalg.lstsq(self.overlaps[:held, :held], responses @ change, rcond=1e-13)[0]
            update = change - mix @ self.moves[:held]
            update /= max(1.0, np.abs(update).max())
        self.last = change, update
        return update
