"""The likelihood of observed populations under the QS law, however far out in its tails."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import exact
from qsmc.arrays import Ints
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.models.fields import MAX_COUNT
from qsmc.numeric import whole_number
from qsmc.solving.api import reporting, solver_of
from qsmc.solving.options import checked
from qsmc.solving.state_space import Coverage, log_totals

_NEAR_UNDERFLOW = -600.0


def log_likelihood(model: Model, observed: ArrayLike, *, max_states: int | None = None) -> float:
    """The sum of the natural logarithm of the QS probability of each observed population.

    Parameters
    ----------
    model
        From `model` or `define`.
    observed
        Whole numbers, which count as independent draws from the QS distribution.
    max_states
        As for `solve`. The farther out an observation lies, the more states it needs.

    Returns
    -------
    float
        It is finite unless the QS state cannot have one of the populations, and then -inf.

    Examples
    --------
    >>> model = qsmc.model("contact", size=20_000, lam=1.5)
    >>> round(qsmc.log_likelihood(model, [6700, 6610]), 3), qsmc.log_likelihood(model, [0])
    (-11.497, -inf)
    """
    populations, repeats = np.unique(_counts(observed), return_counts=True)
    coverage = Coverage(checked(max_states=max_states).max_states, populations=populations)
    with reporting(model):
        space = solver_of(model).space(model, coverage)
        living = space.chain.total > 0
        held = model.population(space.states[living])
        solution = space.solution or exact.solve(space.chain, space.start)
        logs = log_totals(held, solution.log_probability[living], populations)
        if -math.inf < logs.min() < _NEAR_UNDERFLOW and solution.method == "sparse":
            solution = exact.solve(space.chain, space.start, method="elimination")
            logs = log_totals(held, solution.log_probability[living], populations)
    return float(repeats @ logs)


def _counts(observed: Any) -> Ints:
    values = np.atleast_1d(np.asarray(observed, dtype=object))
    if values.ndim != 1 or not len(values) or np.ma.is_masked(observed):
        raise InputError(
            "observed must be one or more populations in a flat sequence, with no gaps"
        )
    distinct = {(type(x), x if np.isscalar(x) else id(x)): x for x in values}.values()
    for value in distinct:
        whole_number(value, "an observed population", 0, MAX_COUNT)
    return np.rint(values.astype(float)).astype(np.int64)
