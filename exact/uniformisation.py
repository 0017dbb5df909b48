"""The master equation by uniformisation, which only adds positive terms.

Let a clock tick at a rate above every state's rate of leaving, and at each tick jump with
probability rate / clock. The law at time t is the law after k ticks, averaged over Poisson's k.
"""

import math

import numpy as np

from exact.arrays import Floats, Indices
from exact.chain import Chain
from exact.compiling import kernel
from exact.convergence import SLICE, TINY, Mode, iterate_to_limit
from exact.stopping import check_stop

MAX_TICKS = 300.0
"""The mean number of ticks in one series, whose terms must stay within a double's range."""


def slowest_mode(chain: Chain) -> Mode:
    """The QS distribution of an irreducible chain, as the master equation's long-time limit."""
    clock = _clock(chain)

    def go_on(vector: Floats, ticks: int) -> None:
        vector[:] = advance(chain, vector, ticks / clock)[0]

    return iterate_to_limit(chain, go_on, "the master equation")


def work(chain: Chain, duration: float) -> float:
    """About how many multiply-adds `advance` needs."""
    ticks = _clock(chain) * duration
    return (chain.rates.nnz + 3 * len(chain)) * (ticks + 9 * ticks / math.sqrt(MAX_TICKS) + 30)


def advance(chain: Chain, vector: Floats, duration: float) -> tuple[Floats, float]:
    """The law given survival after `duration`, and the logarithm of the chance to survive it."""
    clock, into = _clock(chain), chain._arrivals
    pieces = math.ceil(clock * duration / MAX_TICKS)
    at_once = math.ceil(SLICE / work(chain, duration / pieces))
    rows = into.indptr, into.indices, into.data
    vector, spare, log_survival = vector.copy(), np.empty((2, len(chain))), 0.0
    for done in range(0, pieces, at_once):
        check_stop()
        count = min(at_once, pieces - done)
        log_survival += _series(
            *rows, chain.total, chain.loss, clock, clock * duration / pieces, count, vector, *spare
        )
    return vector, log_survival


def _clock(chain: Chain) -> float:
    return 1.02 * float(chain.total.max())


@kernel
def _series(
    rows: Indices,
    sources: Indices,
    rates: Floats,
    total: Floats,
    loss: Floats,
    clock: float,
    ticks: float,
    pieces: int,
    p: Floats,
    term: Floats,
    following: Floats,
) -> float:
    """Advance `p` in place by `pieces` Poisson series of `ticks` mean ticks each.

    Returns the logarithm of the chance to survive them. `term` and `following` are scratch space.
    """
    size = len(p)
    log_survival = 0.0
    for _ in range(pieces):
        flux = 0.0
        for n in range(size):
            term[n] = p[n]
            flux += p[n] * loss[n]
        # Each term carries its Poisson weight, ticks^k / k!, and so does what it has lost.
        k, weight, weights, lost, losses = 0, 1.0, 1.0, 0.0, 0.0
        while k < ticks or weight > 1e-19 * weights:
            k += 1
            factor = ticks / k / clock
            weight *= ticks / k
            lost = (lost * clock + flux) * factor
            weights, losses, flux = weights + weight, losses + lost, 0.0
            for n in range(size):
                flow = (clock - total[n]) * term[n]
                for entry in range(np.uint32(rows[n]), np.uint32(rows[n + 1])):
                    flow += rates[entry] * term[np.uint32(sources[entry])]
                flow = flow * factor if flow > TINY else 0.0
                following[n] = flow
                p[n] += flow
                flux += flow * loss[n]
            term, following = following, term
        mass = 0.0
        for n in range(size):
            mass += p[n]
        for n in range(size):
            p[n] /= mass
        # Whichever of absorption and survival is rarer is known to more digits.
        log_survival += math.log1p(-losses / weights) if losses < mass else math.log(mass / weights)
    return log_survival
