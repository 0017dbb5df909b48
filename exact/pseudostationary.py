"""The pseudo-stationary distribution of a one-step chain."""

import numpy as np

from exact.arrays import Floats
from exact.chain import Chain
from exact.solution import living_part, solve


def pseudo_stationary(chain: Chain) -> Floats:
    """The law with `death[n + 1] p[n + 1] = birth[n] p[n]` on the living states.

    It is the stationary law of the chain with absorption forbidden. That is near the QS
    distribution where the lifetime is long, and nothing like it elsewhere.
    """
    states, part, _ = living_part(chain, None)
    if not part._is_one_step:
        raise ValueError("the pseudo-stationary distribution needs a one-step chain")
    if part.rates.nnz < 2 * (len(part) - 1):
        raise ValueError(
            "the pseudo-stationary distribution needs a positive rate each way"
            " between all neighbouring living states"
        )
    probability = np.zeros(len(chain))
    immortal = Chain(part.rates, np.zeros(len(part)))
    probability[states] = solve(immortal).probability if len(part) > 1 else 1
    return probability
