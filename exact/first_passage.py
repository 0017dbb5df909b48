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
    """How long a chain lives from one start and where it ends, as `absorption` returns it.

    Attributes
    ----------
    log10_mean_time : float
        The decimal logarithm of `mean_time`, which is finite where that overflows.
    probability : numpy.ndarray
        The chance to end in each of the chain's states; 0 for those that are not absorbing.
    log_occupation : numpy.ndarray
        The natural logarithm of the mean time spent in each state that is left for good.
    log_moment : numpy.ndarray or None
        If `timed`, the same with each moment weighted by the time since the start.

    Examples
    --------
    >>> found = exact.absorption(exact.birth_death([0, 0, 0], [0, 1, 2]), start=2)
    >>> round(found.mean_time, 6), np.exp(found.log_occupation)
    (1.5, array([0. , 1. , 0.5]))
    """

    log10_mean_time: float
    probability: Floats
    log_occupation: Floats = field(repr=False)
    log_moment: Floats | None = field(default=None, repr=False)

    @property
    def mean_time(self) -> float:
        """The mean time to absorption; inf beyond a double, or if the chain may live for ever."""
        return power_of_ten(self.log10_mean_time)


def absorption(chain: Chain, start: Start, *, timed: bool = False) -> Absorption:
    """The mean time to absorption from `start`, and the chance of each absorbing state.

    Both follow from the mean time that the chain spends in each living state.

    Parameters
    ----------
    chain
        In continuous or discrete time.
    start
        A state, or a weight for each state.
    timed
        Add `log_moment`. Times the rates into an absorbing state, and over the chance of that
        state, it gives the mean time given that end.

    Returns
    -------
    Absorption
        The mean time, and the chance to end in each state.

    Examples
    --------
    A fair walk from 1 reaches 4 before 0 in one case of four.

    >>> walk = exact.birth_death([0, 1, 1, 1, 0], [0, 1, 1, 1, 0])
    >>> exact.absorption(walk, start=1).probability.round(6)
    array([0.75, 0.  , 0.  , 0.  , 0.25])
    """
    states, part, weights = living_part(chain, start)
    begun = start_distribution(chain, start)
    classes = classes_of(part)
    passing = np.ones(len(part), bool) if part.loss.any() else np.zeros(len(part), bool)
    if classes.count > 1:
        passing = (np.bincount(classes.labels, classes.leaving) > 0)[classes.labels]
    log_occupation, log_moment = np.full((2, len(chain)), -np.inf)
    if weights[passing].any():
        transient = within(part, np.flatnonzero(passing))
        logs = log(weights[passing])
        for found in (log_occupation, log_moment)[: 1 + timed]:
            found[states[passing]] = logs = sparse_solver.solve_shifted(transient, logs)

    ends = np.flatnonzero(chain.total == 0)
    last = chain.rates[:, ends].tocoo()
    probability = np.where(chain.total == 0, begun, 0.0)
    flows = np.exp(log_occupation[last.row] + log(last.data))
    probability[ends] += np.bincount(last.col, flows, len(ends))
    log_time = log_sum(log_occupation) if passing.all() else math.inf
    moments = log_moment if timed else None
    return Absorption(log_time / math.log(10), np.minimum(probability, 1), log_occupation, moments)
