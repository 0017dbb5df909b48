"""`solve` and `evolve`: a model's QS distribution and its way there, without sampling."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType

from numba.core.event import install_timer
from numpy.typing import ArrayLike

from exact import SolverError
from exact.master import checked_request
from qsmc.errors import InputError, QsmcError
from qsmc.models.base import Model
from qsmc.models.reactions import ReactionModel
from qsmc.results import Curve, Result
from qsmc.solving import line, truncation
from qsmc.solving.curves import evolve_space
from qsmc.solving.options import METHODS, ONE_STEP_METHODS, Options, checked
from qsmc.solving.outcome import pseudo_result, solve_space
from qsmc.solving.space import Demand, TooLarge
from qsmc.solving.survey import is_one_step

__all__ = ["METHODS", "check_solvable", "evolve", "solve"]

WORK_PER_STATE = 2e4
"""The least that a state costs `evolve`, so that a cap on the work caps the truncation too."""


def solve(
    model: Model,
    *,
    method: str | None = None,
    a: float | None = None,
    max_states: int | None = None,
    dynamics: bool = False,
) -> Result:
    """The model's QS distribution: the long-time limit from its start, given survival.

    Parameters
    ----------
    method
        `recurrence`, the default for a one-step model; `sparse`, the default for any other;
        `iteration`, the relaxed iteration; `master`, the master equation at long times; or
        `pseudo`, the pseudo-stationary approximation, which is not the QS distribution.
    a
        The share of the old distribution that each step of `iteration` keeps; 0.1 by default.
    max_states
        The most states to hold: by default 1e7 for a one-step model and 2e6 for any other.
    dynamics
        Add the observables `relaxation_rate`, `absorption_time` and `log10_absorption_time`.
    """
    options = checked(method, a, max_states, dynamics)
    _check(model, options)
    began = time.perf_counter()
    compiling: list[float] = []
    with _reporting(model), install_timer("numba:compiler_lock", compiling.append):
        if isinstance(model, ReactionModel):
            space = _truncation(model).truncate(model, _demand(options))
            if method == "pseudo":
                result = pseudo_result(model, space)
            else:
                result = solve_space(model, space, options)[0]
        else:
            result = _graphs().solve_graph(model, options)
    return replace(result, seconds=max(time.perf_counter() - began - sum(compiling), 0.0))


def evolve(model: Model, times: ArrayLike, *, max_work: float | None = None) -> Mapping[str, Curve]:
    """The master equation's answer at increasing `times`, keyed as in `Result.series`.

    The curves are `survival`, each observable among the survivors, `absorbed` since the previous
    time, and `log10_survival`, which goes on after the survival has underflowed.

    Parameters
    ----------
    max_work
        Raise `QsmcError` rather than do more multiply-adds than about this. 1e9 is a second or so.
    """
    try:
        grid = checked_request(times, max_work)
    except ValueError as error:
        raise InputError(str(error)) from None
    _check(model, Options())
    with _reporting(model):
        if not isinstance(model, ReactionModel):
            return _graphs().evolve_graph(model, grid, max_work)
        most = _affordable_states(model, max_work)
        demand = Demand(most, from_start=True, horizon=max(float(grid[-1]), 1e-100))
        try:
            space = _truncation(model).truncate(model, demand)
        except TooLarge:
            limit = "the solver holds" if most is None else f"max_work = {max_work:.1e} allows"
            raise TooLarge(
                f"the way from the start of {model!r} has more states than {limit}"
            ) from None
        return evolve_space(model, space, grid, max_work)


def check_solvable(
    model: Model,
    method: str | None = None,
    *,
    a: float | None = None,
    max_states: int | None = None,
    dynamics: bool = False,
) -> None:
    """Raise at once what `solve` is sure to raise later."""
    options = checked(method, a, max_states, dynamics)
    _check(model, options)
    if isinstance(model, ReactionModel):
        _truncation(model).check(model, _demand(options))


def _check(model: Model, options: Options) -> None:
    if not isinstance(model, Model):
        raise InputError(f"the model must come from qsmc.model, not be a {type(model).__name__}")
    one_step = isinstance(model, ReactionModel) and is_one_step(model)
    if options.method in ONE_STEP_METHODS and not one_step:
        raise InputError(
            f"the method {options.method} needs one count that changes by one at a time,"
            f" which {model.name} does not have; use the method sparse"
        )
    if isinstance(model, ReactionModel):
        model.check_start()
        model.check_growth(model.start)
    else:
        _graphs().check_graph_solvable(model, options)


def _affordable_states(model: ReactionModel, max_work: float | None) -> int | None:
    if max_work is None or max_work / WORK_PER_STATE > _truncation(model).MAX_STATES:
        return None
    return max(int(max_work / WORK_PER_STATE), 100)


def _demand(options: Options) -> Demand:
    return Demand(options.max_states, from_start=options.dynamics)


def _truncation(model: ReactionModel) -> ModuleType:
    return line if is_one_step(model) else truncation


def _graphs() -> ModuleType:
    from qsmc.solving import graphs

    return graphs


@contextmanager
def _reporting(model: Model) -> Iterator[None]:
    try:
        yield
    except SolverError as error:
        raise QsmcError(f"cannot solve {model!r}: {error}") from None
    except MemoryError:
        raise QsmcError(f"cannot solve {model!r}: there is not enough memory") from None
