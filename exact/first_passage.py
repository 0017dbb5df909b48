"""How long a chain lives from a given start, and where it ends."""

import math
from dataclasses import dataclass, field

import numpy as np

from exact import sparse_solver
from exact.arrays import Floats, log, log_sum, power_of_ten
from exact.chain import Chain, Start, start_distribution, within
from exact.classes import classes_of
from exact.solution import living_part


@dataclass(frozen=True, eq=False)
class Absorption:
    """How long a chain lives from one start, and where it ends."""

    log10_mean_time: float
    probability: Floats
    """The chance to end in each of the chain's states; 0 for those that are not absorbing."""
    log_occupation: Floats = field(repr=False)
    """The natural logarithm of the mean time spent in each state that is left for good."""

    @property
    def mean_time(self) -> float:
        """The mean time to absorption; inf beyond a double, or if the chain may live for ever."""
        return power_of_ten(self.log10_mean_time)


def absorption(chain: Chain, start: Start) -> Absorption:
    """The mean time to absorption from `start`, and the chance of each absorbing state.

    Both follow from x, the mean time spent in each state, which solves `x Q = -start`.
    """
    states, part, weights = living_part(chain, start)
    begun = start_distribution(chain, start)
    classes = classes_of(part)
    passing = np.ones(len(part), bool) if part.loss.any() else np.zeros(len(part), bool)
    if classes.count > 1:
        passing = (np.bincount(classes.labels, classes.leaving) > 0)[classes.labels]
    log_occupation = np.full(len(chain), -np.inf)
    if weights[passing].any():
        transient = within(part, np.flatnonzero(passing))
        log_occupation[states[passing]] = sparse_solver.resolve(transient, log(weights[passing]))

    ends = np.flatnonzero(chain.total == 0)
    last = chain.rates[:, ends].tocoo()
    probability = np.where(chain.total == 0, begun, 0.0)
    flows = np.exp(log_occupation[last.row] + log(last.data))
    probability[ends] += np.bincount(last.col, flows, len(ends))
    log_time = log_sum(log_occupation) if passing.all() else math.inf
    return Absorption(log_time / math.log(10), np.minimum(probability, 1), log_occupation)
