"""Where the moment ratios of two sizes cross."""

from collections.abc import Callable

import numpy as np

from qsmc.analysis.scaling.curves import Points, root
from qsmc.arrays import Floats


def crossing(smaller: Points, larger: Points) -> tuple[Floats, Floats] | None:
    """The rate and the moment ratio at the crossing, if the sweep holds one."""
    rates = np.union1d(smaller.rates, larger.rates)
    rates = np.array([rate for rate in rates if smaller.covers(rate) and larger.covers(rate)])
    if len(rates) < 2:
        return None
    gaps = np.interp(rates, larger.rates, larger.draws[0])
    gaps -= np.interp(rates, smaller.rates, smaller.draws[0])
    changes = np.flatnonzero(gaps[:-1] * gaps[1:] <= 0)
    if not len(changes):
        return None
    # Noise can add changes of sign. The real one best parts the gaps into two opposite groups.
    at = changes[np.argmax(np.abs(2 * np.cumsum(gaps) - gaps.sum())[changes])]
    first, second = (points.near(rates[at : at + 2].mean()) for points in (smaller, larger))
    rate = _root_near(lambda rate: second(rate) - first(rate), rates, at, at + 1)
    return None if rate is None else (rate, (first(rate) + second(rate)) / 2)


def _root_near(
    function: Callable[[Floats], Floats], rates: Floats, first: int, last: int
) -> Floats | None:
    """The root between two points, searched a step wider if possible so that no draw is cut off."""
    for margin in (2, 1, 0):
        low, high = rates[max(first - margin, 0)], rates[min(last + margin, len(rates) - 1)]
        signs = [np.sign(function(rate)[0]) for rate in np.linspace(low, high, 20)]
        if np.count_nonzero(np.diff(signs)) == 1:
            return root(function, low, high)
    return None
