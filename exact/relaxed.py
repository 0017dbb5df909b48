"""The relaxed iteration of Dickman and Vidigal, `p' = a p + (1 - a) r_n / (w_n - r_0)`.

Here r_n is the flow into state n, w_n its rate of leaving and r_0 the flow into absorption.
"""

import numpy as np

from exact.arrays import Floats
from exact.chain import Chain
from exact.compiling import kernel
from exact.mode import Mode
from exact.ordering import Indices
from exact.settling import TINY, settle

DEFAULT_A = 0.1


def slowest_mode(chain: Chain, a: float) -> Mode:
    """The QS distribution of an irreducible chain."""
    into, spare = chain._arrivals, np.empty(len(chain))

    def advance(vector: Floats, steps: int) -> None:
        _relax(
            into.indptr, into.indices, into.data, chain.total, chain.loss, a, vector, spare, steps
        )

    return settle(chain, advance, f"the iteration with a = {a:g}")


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
    steps: int,
) -> None:
    for _ in range(steps):
        flux = 0.0
        for n in range(len(p)):
            flux += p[n] * loss[n]
        mass = 0.0
        for n in range(len(p)):
            # The balance is (w_n - r_0) p_n = r_n. Past r_0 = w_n / 2, more and more of r_0 p_n goes
            # to the right side. That keeps the fixed point, and the divisor above w_n / 2.
            taken = max(min(flux, total[n] - flux), 0.0)
            flow = (flux - taken) * p[n]
            for entry in range(np.uint32(rows[n]), np.uint32(rows[n + 1])):
                flow += rates[entry] * p[np.uint32(sources[entry])]
            image[n] = a * p[n] + (1 - a) * flow / (total[n] - taken)
            mass += image[n]
        for n in range(len(p)):
            p[n] = image[n] / mass if image[n] > TINY else 0.0
