"""The likelihood of observed populations under the QS law, however far out in its tails."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import exact
from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.models.fields import MAX_COUNT
from qsmc.numeric import whole_number
from qsmc.solving.api import reporting, solver_of
from qsmc.solving.options import checked
from qsmc.solving.state_space import Coverage, jittered, log_totals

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
    (-11.496, -inf)
    """
    populations, repeats = np.unique(_counts(observed), return_counts=True)
    coverage = Coverage(checked(max_states=max_states).max_states, populations=populations)
    with reporting(model):
        space = solver_of(model).space(model, coverage)
        living = space.chain.total > 0
        held = model.population(space.states[living])

        def logs_of(solution: exact.Solution) -> Floats:
            return log_totals(held, solution.log_probability[living], populations)

        logs = logs_of(solution := space.solution or exact.solve(space.chain, space.start))
        if -math.inf < logs.min() < _NEAR_UNDERFLOW and solution.method == "sparse":
            logs = logs_of(solution := exact.solve(space.chain, space.start, method="elimination"))
        # Two wells that are equally slow take many steps, and leave the tails to rounding.
        if -math.inf < logs.min() < -15 and solution.iterations > 25 and solution.is_simple:
            other = exact.solve(jittered(space.chain), space.start, method=solution.method)
            if not np.allclose(logs_of(other), logs, rtol=0, atol=1e-3):
                raise exact.SolverError(
                    "two sets of states decay at the same rate, so rounding decides how likely"
                    " the rarest observed population is"
                )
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
