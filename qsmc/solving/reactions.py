"""The `Solver` of reaction models: truncate the states, then solve what is left."""

from functools import partial
from types import ModuleType
from typing import cast

import numpy as np
from scipy import sparse

from qsmc.arrays import Floats
from qsmc.diagnostics.start_dependence import SolvedChain
from qsmc.models.derivatives import Derivative
from qsmc.models.reactions import ReactionModel
from qsmc.quantities import Curve
from qsmc.results.result import Result
from qsmc.solving import birth_death, general, projection, truncation
from qsmc.solving.birth_death import is_one_step
from qsmc.solving.observables import pseudo_result, qs_result, time_series
from qsmc.solving.options import SolverOptions
from qsmc.solving.sensitivities import Change, with_sensitivities
from qsmc.solving.state_space import Coverage, StateSpace, TooLarge, other_start

STATES_FOR_A_CHECK = 200_000
WORK_PER_STATE = 2e4
"""The least that a state costs `evolve`, so that a cap on the work caps the truncation too."""


def check(model: ReactionModel, options: SolverOptions) -> None:
    """Refuse a model that is faulty at its start, or sure to be too large."""
    scheme = _truncation(model, options)
    scheme.check(model, options if scheme is general else _coverage(model, options))


def solve(model: ReactionModel, options: SolverOptions) -> Result:
    """The QS distribution, or the pseudo-stationary one if that is the method."""
    if (scheme := _truncation(model, options)) is general:
        return general.solve(model, options)
    space = scheme.truncate(model, _coverage(model, options))
    if options.method == "pseudo":
        return pseudo_result(model, space)
    result, solution = qs_result(model, space, options, partial(_from_other_start, model))
    return with_sensitivities(result, space, solution, options, partial(_change, model, space))


def space(model: ReactionModel, coverage: Coverage) -> StateSpace:
    """The truncated chain."""
    return _truncation(model, SolverOptions()).truncate(model, coverage)


def evolve(model: ReactionModel, times: Floats, max_work: float | None) -> dict[str, Curve]:
    """Survival and the survivors' observables against time."""
    scheme, most = _truncation(model, SolverOptions()), None
    limit = birth_death.MAX_STATES if scheme is birth_death else projection.MAX_STATES
    if max_work is not None and max_work / WORK_PER_STATE <= limit:
        most = max(int(max_work / WORK_PER_STATE), 100)
    coverage = Coverage(most, from_start=True, horizon=max(float(times[-1]), 1e-100))
    try:
        if scheme is general:
            return general.evolve(model, times, coverage, max_work)
        space = scheme.truncate(model, coverage)
    except TooLarge:
        bound = "the solver holds" if most is None else f"max_work = {max_work:.1e} allows"
        raise TooLarge(
            f"the way from the start of {model!r} has more states than {bound}"
        ) from None
    return time_series(model, space, times, max_work)


def _coverage(model: ReactionModel, options: SolverOptions) -> Coverage:
    return Coverage(options.max_states, options.dynamics or bool(model.outcomes))


def _change(model: ReactionModel, space: StateSpace, parameter: str) -> Change:
    size, living = len(space.chain), np.flatnonzero(space.chain.total)
    slopes = Derivative(model, parameter).rates(space.states[living])
    rows, channels = np.nonzero(slopes)
    slopes, rows, targets = slopes[rows, channels], living[rows], np.empty_like(rows)
    for channel in np.unique(channels):
        own = channels == channel
        targets[own] = space.rows_of(space.states[rows[own]] + model.jumps[channel])
    # A jump off the chain is the truncation's leak, unless the parameter is about to open it.
    is_unknown, off = ~np.isfinite(slopes), np.flatnonzero(targets < 0)
    leaking, which = np.unique(rows[off], return_inverse=True)
    is_unknown[off] |= model.rates(space.states[leaking])[which, channels[off]] == 0
    kept = (targets >= 0) & ~is_unknown
    rates = sparse.csr_array((slopes[kept], (rows[kept], targets[kept])), shape=(size, size))
    return Change(rates, np.bincount(rows[is_unknown], minlength=size) > 0)


def _from_other_start(model: ReactionModel) -> SolvedChain:
    other = cast(ReactionModel, model.with_values({"start": other_start(model).tolist()}))
    found = space(other, Coverage(STATES_FOR_A_CHECK))
    assert found.solution is not None
    return SolvedChain(found.chain, found.states, found.start, found.solution)


def _truncation(model: ReactionModel, options: SolverOptions) -> ModuleType:
    """The module that truncates this model, once its start and the method have been checked."""
    is_plain = model.definition.is_plain and not general.has_counter(model)
    if not (is_plain and is_one_step(model)):
        options.refuse_one_step_methods(model.name)
    model.check_start()
    model.check_growth(model.start)
    return general if not is_plain else birth_death if is_one_step(model) else truncation
