"""From a chain's master equation to the curves of a `Result`."""

import math

import numpy as np

import exact
from qsmc.arrays import Floats
from qsmc.models.base import Model
from qsmc.quantities import Curve
from qsmc.solving.state_space import StateSpace


def time_series(
    model: Model, space: StateSpace, times: Floats, max_work: float | None = None
) -> dict[str, Curve]:
    """Survival and the survivors' observables against time, from the space's start."""
    living = space.chain.total > 0
    terms = np.zeros((len(living), len(model.averaged)))
    terms[living] = model.terms(space.states[living])
    path = exact.evolve(space.chain, space.start, times, functions=terms, max_work=max_work)
    with np.errstate(all="ignore"):
        observables = model.observe(path.conditioned)
    observables["susceptibility"] = np.maximum(observables["susceptibility"], 0)
    curves = {
        "survival": path.survival,
        **observables,
        "absorbed": path.absorbed,
        "log10_survival": path.log_survival / math.log(10),
    }
    errors = np.zeros(len(path.times))
    return {name: Curve(path.times, value + errors, errors) for name, value in curves.items()}
