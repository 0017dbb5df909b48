"""Sums of variables that are spread over the run, and move too slowly to have settled.

In a time h, a sum f of the counts moves by a variance of about h D / 2 + h^2 V, where D is the sum
over the reactions of rate * (jump of f)^2, and V is the variance of the drift of f. If that is less
than the variance of f itself, f needs longer than h to relax. The slowest f is the leading vector
of a generalised eigenproblem.
"""

import numpy as np
from scipy import linalg

from qsmc.analysis.mixing.visited import Visited
from qsmc.arrays import Floats
from qsmc.models.base import Model

_STILL = 0.02
"""A smaller variance is that of a few stray states, which test runs judge better."""


def slowest_sum(model: Model, visited: Visited, time: float) -> Floats | None:
    """The coefficients of a sum that does not relax in `time`, if there is one."""
    among, weights = list(model.influential), visited.weights
    if not len(weights) or not among:
        return None
    jumps, roots = visited.jumps[:, among].astype(float), np.sqrt(weights)[:, None]

    def centred(values: Floats) -> Floats:
        return roots * (values - weights @ values)

    states, drifts = centred(visited.states[:, among] * 1.0), centred(visited.rates @ jumps)
    motion = time / 2 * (jumps.T * (weights @ visited.rates)) @ jumps + time**2 * drifts.T @ drifts
    motion += np.diag(_STILL + 1e-13 * len(among) * np.diag(motion))
    if not np.isfinite(motion).all():
        return None
    last = [len(among) - 1] * 2
    (ratio,), vector = linalg.eigh(states.T @ states, motion, subset_by_index=last)
    # Among many variables, some sum varies more in a small sample by chance (Marchenko and Pastur).
    if ratio < (1 + np.sqrt((len(among) - 1) * (weights @ weights))) ** 2:
        return None
    coefficients = np.zeros(len(model.variables))
    coefficients[among] = vector[:, 0] / vector[np.abs(vector).argmax(), 0]
    return coefficients
