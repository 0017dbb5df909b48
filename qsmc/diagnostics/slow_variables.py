"""How long the sums of a model's variables take to relax, from the rates in the run's states.

In a time h, a sum f of the counts moves by a variance of about h D / 2 + h^2 V, where D is the sum
over the reactions of rate * (jump of f)^2, and V is the variance of the drift of f. If that is less
than the variance of f itself, f needs longer than h to relax. The slowest f is the leading vector
of a generalised eigenproblem.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from qsmc.arrays import Floats
from qsmc.diagnostics.visited import Visited
from qsmc.models.base import Model

_STILL = 0.02
"""A smaller variance is that of a few stray states, which test runs judge better."""
_MOST_TO_FIT = 100
_MOST_RADIANS = 100
"""A limit cycle never dies down, but is reached in a few periods."""


class _Covariances(NamedTuple):
    """Covariance matrices over the run's states, for the variables that affect any result."""

    states: Floats
    drifts: Floats
    mixed: Floats
    """Of the states with the drifts."""
    diffusion: Floats


def slowest_sum(model: Model, visited: Visited, time: float) -> Floats | None:
    """The coefficients of a sum that does not relax in `time`, if there is one."""
    if (found := _covariances(model, visited)) is None:
        return None
    among, weights = list(model.influential), visited.weights
    motion = time * found.diffusion + time * time * found.drifts
    motion += np.diag(_STILL + 1e-13 * len(among) * np.diag(motion))
    if not np.isfinite(motion).all():
        return None
    (ratio,), vectors = linalg.eigh(found.states, motion, subset_by_index=[len(among) - 1] * 2)
    # Among many variables, some sum varies more in a small sample by chance (Marchenko and Pastur).
    if ratio < (1 + np.sqrt((len(among) - 1) * (weights @ weights))) ** 2:
        return None
    coefficients = np.zeros(len(model.variables))
    coefficients[among] = vectors[:, 0] / vectors[np.abs(vectors).argmax(), 0]
    return coefficients


def damping_time(model: Model, visited: Visited) -> float:
    """The time in which oscillations of the counts die down, or 0 if there are none.

    Oscillations cancel in a mean, so its correlation time can be far shorter. They show as complex
    eigenvalues in a linear fit of the drift to the state.
    """
    if len(model.influential) > _MOST_TO_FIT or (found := _covariances(model, visited)) is None:
        return 0.0
    scales = np.sqrt(np.diag(found.states)) + _STILL
    spread, mixed = (each / np.outer(scales, scales) for each in (found.states, found.mixed))
    rates = np.linalg.eigvals(np.linalg.lstsq(spread, mixed, rcond=1e-9)[0])
    swings = rates[np.abs(rates.imag) > np.abs(rates.real)]
    damping = np.maximum(np.abs(swings.real), np.abs(swings.imag) / _MOST_RADIANS)
    return float(1 / damping.min(initial=np.inf))


def _covariances(model: Model, visited: Visited) -> _Covariances | None:
    among, weights = list(model.influential), visited.weights
    if not len(weights) or not among or not visited.rates.max() < 1e100:
        return None
    jumps = visited.jumps[:, among].astype(float)
    states, drifts = (
        np.sqrt(weights)[:, None] * (values - weights @ values)
        for values in (visited.states[:, among], visited.rates @ jumps)
    )
    diffusion = (jumps.T * (weights @ visited.rates)) @ jumps / 2
    return _Covariances(states.T @ states, drifts.T @ drifts, states.T @ drifts, diffusion)
