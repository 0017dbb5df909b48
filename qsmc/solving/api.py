"""`solve` and `evolve`: a model's QS distribution and its way there, without sampling."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

from numba.core.event import install_timer
from numpy.typing import ArrayLike

import exact
from qsmc.arrays import Floats
from qsmc.diagnostics.revival import check_final
from qsmc.errors import InputError, QsmcError
from qsmc.models.base import Model
from qsmc.models.derivatives import chosen_parameters
from qsmc.numeric import positive_number
from qsmc.quantities import Curve, Provenance
from qsmc.resources import memory_limit
from qsmc.results.result import Result
from qsmc.solving.options import SolverOptions, checked
from qsmc.solving.state_space import Coverage, StateSpace


class Solver(Protocol):
    """What the module that a `Kind` names as its `solver` defines, for models of that kind."""

    def check(self, model: Any, options: SolverOptions) -> None:
        """Raise at once what `solve` is sure to raise later."""

    def solve(self, model: Any, options: SolverOptions) -> Result:
        """The QS distribution."""

    def space(self, model: Any, coverage: Coverage) -> StateSpace:
        """The chain that stands for the model."""

    def evolve(self, model: Any, times: Floats, max_work: float | None) -> Mapping[str, Curve]:
        """Survival and the survivors' observables against time."""


def solve(
    model: Model,
    *,
    method: str | None = None,
    a: float | None = None,
    max_states: int | None = None,
    dynamics: bool = False,
    sensitivities: str | Sequence[str] | None = None,
) -> Result:
    """The model's QS distribution: the long-time limit from its start, given survival.

    With a `period`, it is the average over the phases, and `series` has each phase. A model that
    depends on time without one has no limit, and is solved for its `outcomes` alone.

    Parameters
    ----------
    model
        From `model` or `define`.
    method
        `recurrence`, the default for a one-step model; `sparse`, the default for any other;
        `iteration`, the relaxed iteration; `master`, the master equation at long times; or
        `pseudo`, the pseudo-stationary approximation, which is not the QS distribution.
    a
        The share of the old distribution that each step of `iteration` keeps; 0.1 by default.
    max_states
        The most states to hold: by default 1e7 for a one-step model, 6e6 on a graph, and 2e6
        for any other.
    dynamics
        Add the observables `relaxation_rate`, `absorption_time` and `log10_absorption_time`,
        and each state's `survival_capacity`.
    sensitivities
        The parameters in which to differentiate every observable, or `"all"`.

    Returns
    -------
    Result
        With the method `exact`, and errors of 0.

    Raises
    ------
    QsmcError
        If the model has too many states, or the method does not converge.

    Examples
    --------
    >>> result = qsmc.solve(qsmc.model("contact", size=1000, lam=2))
    >>> f"{result.observables['density']:.4f}", f"{result.observables['lifetime']:.2e}"
    ('0.4990', '1.22e+83')
    """
    options = checked(method, a, max_states, dynamics, sensitivities)
    solver = solver_of(model)
    chosen_parameters(model, options.sensitivities)
    began = time.perf_counter()
    compiling: list[float] = []
    with reporting(model), install_timer("numba:compiler_lock", compiling.append):
        result = solver.solve(model, options)
    seconds = max(time.perf_counter() - began - sum(compiling), 0.0)
    return replace(result, seconds=seconds, provenance=Provenance(model, options.as_json()))


def evolve(model: Model, times: ArrayLike, *, max_work: float | None = None) -> Mapping[str, Curve]:
    """Solve the master equation from the model's start, without sampling.

    Parameters
    ----------
    model
        From `model` or `define`.
    times
        Increasing, and not negative.
    max_work
        Raise `QsmcError` rather than do more multiply-adds than about this. 1e9 is a second or so.

    Returns
    -------
    Mapping[str, Curve]
        As in `Result.series`: `survival`, each observable among the survivors, and `absorbed` since
        the previous time. `log10_survival` goes on after the survival has underflowed.

    Examples
    --------
    >>> curves = qsmc.evolve(qsmc.model("contact", size=100, lam=1, start=1), [0, 1, 10])
    >>> curves["survival"].value.round(3)
    array([1.   , 0.499, 0.075])
    """
    if max_work is not None and max_work != math.inf:
        max_work = positive_number(max_work, "max_work")
    try:
        grid = exact.checked_times(times)
    except ValueError as error:
        raise InputError(str(error)) from None
    with reporting(model):
        return solver_of(model).evolve(model, grid, max_work)


def chain(model: Model, *, max_states: int | None = None) -> exact.Chain:
    """The model as a finite chain, for the package `exact` or for your own linear algebra.

    Parameters
    ----------
    model
        From `model` or `define`.
    max_states
        As for `solve`.

    Returns
    -------
    exact.Chain
        With its `states` and its `start`. It is truncated as for `solve` with `dynamics`. On a
        graph, symmetric configurations are one state.

    Examples
    --------
    >>> chain = qsmc.chain(qsmc.model("voter", size=4))
    >>> chain.states[:, 0], chain.start, exact.solve(chain).probability.round(3)
    (array([0, 1, 2, 3, 4]), 2, array([0.   , 0.333, 0.333, 0.333, 0.   ]))
    """
    coverage = Coverage(
        checked(max_states=max_states).max_states, from_start=True, is_explicit=True
    )
    with reporting(model):
        space = solver_of(model).space(model, coverage)
    return replace(space.chain, states=space.states, start=space.start)


def check_solvable(model: Model, method: str | None = None, **given: Any) -> None:
    """Raise at once what `solve` is sure to raise later."""
    options, solver = checked(method, **given), solver_of(model)
    chosen_parameters(model, options.sensitivities)
    with reporting(model):
        solver.check(model, options)


def solver_of(model: Model) -> Solver:
    """The solver of the model's kind, or an error that says why there is none."""
    if not isinstance(model, Model):
        raise InputError(f"the model must come from qsmc.model, not be a {type(model).__name__}")
    if model.kind.solver is None:
        raise InputError(
            f"{type(model).__name__} has no exact solver, which needs reactions or a graph;"
            " simulate it, or give its reactions to qsmc.define"
        )
    check_final(model)
    return model.kind.load("solver")


@contextmanager
def reporting(model: Model) -> Iterator[None]:
    """Hold the block to the memory limit, and give its failures as one line."""
    try:
        with exact.memory_limit(memory_limit()):
            yield
    except exact.SolverError as error:
        raise QsmcError(f"cannot solve {model!r}: {error}") from None
    except MemoryError as error:
        detail = f" ({error})" if error.args else ""
        raise QsmcError(
            f"cannot solve {model!r}: there is not enough memory{detail};"
            " ask for more, or simulate it"
        ) from None
