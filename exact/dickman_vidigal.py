"""The relaxed iteration of Dickman and Vidigal, `p' = a p + (1 - a) r_n / (w_n - r_0)`.

Here r_n is the flow into state n, w_n its rate of leaving and r_0 the flow into absorption.
"""

import numpy as np

from exact.arrays import Floats, Indices, Mask
from exact.chain import Chain
from exact.compiling import kernel
from exact.convergence import TINY, Mode, iterate_to_limit

DEFAULT_A = 0.1


def slowest_mode(chain: Chain, a: float) -> Mode:
    """The QS distribution of an irreducible chain."""
    into, spare, is_shifted = chain._arrivals, np.empty(len(chain)), np.zeros(len(chain), bool)
    rows = into.indptr, into.indices, into.data

    def advance(vector: Floats, steps: int) -> None:
        _relax(*rows, chain.total, chain.loss, a, vector, spare, is_shifted, steps)

    return iterate_to_limit(chain, advance, f"the iteration with a = {a:g}")


@kernel
def _relax(
    rows: Indices,
    sources: Indices,
    rates: Floats,
    total: Floats,
    loss: Floats,
    a: float,
    p: Floats,
    image: Floats,
    is_shifted: Mask,
    steps: int,
) -> None:
    for _ in range(steps):
        flux = 0.0
        for n in range(len(p)):
            flux += p[n] * loss[n]
        mass = 0.0
        for n in range(len(p)):
            # The balance is (w_n - r_0) p_n = r_n. Once that divisor has come near 0, the state
            # keeps to w_n p_n = r_n + r_0 p_n, which has the same solution and cannot swing.
            is_shifted[n] |= 2 * flux > total[n]
            taken = 0.0 if is_shifted[n] else flux
            flow = (flux - taken) * p[n]
            for entry in range(np.uint32(rows[n]), np.uint32(rows[n + 1])):
                flow += rates[entry] * p[np.uint32(sources[entry])]
            image[n] = a * p[n] + (1 - a) * flow / (total[n] - taken)
            mass += image[n]
        for n in range(len(p)):
            p[n] = image[n] / mass if image[n] > TINY else 0.0
