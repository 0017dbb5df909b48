"""From a solved chain to a `Result`, and from its master equation to curves against time."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

import exact
from qsmc.arrays import Arrays, Floats, Ints
from qsmc.diagnostics.start_dependence import OtherStart, SolvedChain, is_reducible, start_findings
from qsmc.errors import InputError
from qsmc.findings import Finding, Remedy
from qsmc.models.base import Model
from qsmc.quantities import Curve, Estimate, Histogram, dense_histogram
from qsmc.results.result import Result
from qsmc.solving.options import SolverOptions
from qsmc.solving.state_space import StateSpace, jittered

MAX_EXITS = 32
"""With more absorbing states than this, their probabilities are not listed."""
_PSEUDO = Finding(
    "this is not the quasi-stationary distribution",
    "the pseudo-stationary one forbids absorption, and is close only where the lifetime is long",
    remedies=(Remedy("method", "leave out the method for the exact answer"),),
)
_IMMORTAL = Finding(
    "the process need not die out",
    "it can reach states from which no absorbing state can be reached, and this is its stationary"
    " distribution there",
    remedies=(Remedy("model", "check the absorbing condition"),),
)
_TIED = Finding(
    "the survival capacity is withheld", "two sets of states decay at the same rate", touches=()
)


def qs_result(
    model: Model, space: StateSpace, options: SolverOptions, other_start: OtherStart | None = None
) -> tuple[Result, exact.Solution]:
    """The result by the chosen method, and the solution on the chain's own states."""
    solution = space.solution
    if solution is None or options.method not in (None, solution.method):
        solution = exact.solve(space.chain, space.start, method=options.method, a=options.a)
    solved = SolvedChain(space.chain, space.states, space.start, solution)

    observables, histograms = _statistics(model, space.states, solution.probability)
    observables |= {"lifetime": solution.lifetime, "log10_lifetime": solution.log10_lifetime}
    details: dict[str, Any] = {
        "solver": solution.method,
        **_extent(space),
        "residual": solution.residual,
        "iterations": solution.iterations,
        "reducible": space.is_confined or is_reducible(solved),
    }
    if options.a is not None:
        details["a"] = options.a
    if options.dynamics:
        absorption = exact.absorption(space.chain, space.start)
        observables |= {
            "relaxation_rate": exact.relaxation_rate(space.chain, space.start),
            "absorption_time": absorption.mean_time,
            "log10_absorption_time": absorption.log10_mean_time,
        }

    findings = list(space.findings)
    if solution.log10_lifetime == math.inf:
        findings.append(_IMMORTAL)
    elif details["reducible"]:
        findings += start_findings(model, solved, space.is_confined, other_start)
    capacity = _capacity(model, space, solution) if options.dynamics else {}
    if capacity and _IMMORTAL not in findings:
        findings += [_TIED] * bool(capacity["probability"] @ np.isnan(capacity["value"]) > 0.5)
    result = Result(
        model,
        "exact",
        _exactly(observables),
        histograms,
        exits=_exactly(_exits(model, space, solution)),
        findings=tuple(findings),
        details=details,
        survival_capacity=capacity,
    )
    return result, solution


def _capacity(model: Model, space: StateSpace, solution: exact.Solution) -> Arrays:
    """NaN where it rests on rounding, or on the truncation, as it shows if the edge kills."""
    chain, living = space.chain, space.chain.total > 0
    edge, value = chain.loss > 0, np.full(len(chain), np.nan)
    if len(model.variables) == 1 and not model.kind.has_nodes:  # a window reflects
        ends = [0, -1]
        rates = model.channels(space.states[ends]).rates.sum(axis=1)
        edge[ends] |= living[ends] & (rates > chain.total[ends] * (1 + 1e-12))
    with suppress(exact.SolverError), np.errstate(all="ignore"):
        logs = solution.log_capacity(chain)
        if edge.any() or solution.iterations > 10:
            killing = replace(jittered(chain), loss=chain.loss + 1000 * edge * chain.total)
            is_sure = np.abs(solution.log_capacity(killing) - logs) <= 1e-6
            logs[~is_sure & ((logs > -np.inf) | (solution.probability < 1e-9))] = np.nan
        value = np.exp(logs)
    columns = {"states": space.states, "value": value, "probability": solution.probability}
    return {name: column[living] for name, column in columns.items()}


def pseudo_result(model: Model, space: StateSpace) -> Result:
    """The pseudo-stationary distribution of a one-step model, marked as what it is."""
    try:
        probability = exact.pseudo_stationary(space.chain)
    except ValueError as error:
        raise InputError(f"{error}, which {model.name} lacks") from None
    observables, histograms = _statistics(model, space.states, probability)
    flows = space.chain.total * probability
    living = space.chain.total > 0
    inflow = probability @ space.chain.rates
    outflow = probability * (space.chain.rates @ living.astype(float))
    imbalance = (inflow - outflow)[living]
    residual = float(np.abs(imbalance).sum() / flows.sum())
    details = {"solver": "pseudo", **_extent(space), "residual": residual}
    findings = (_PSEUDO, *space.findings)
    return Result(
        model, "exact", _exactly(observables), histograms, findings=findings, details=details
    )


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
    curves = {
        "survival": path.survival,
        **observables,
        "absorbed": path.absorbed,
        "log10_survival": path.log_survival / math.log(10),
    }
    errors = np.zeros(len(path.times))
    return {name: Curve(path.times, value + errors, errors) for name, value in curves.items()}


def _exactly(values: dict[str, float]) -> dict[str, Estimate]:
    return {name: Estimate(float(value), 0.0) for name, value in values.items()}


def _extent(space: StateSpace) -> dict[str, Any]:
    return {"states": int(np.count_nonzero(space.chain.total)), "omitted_weight": space.omitted}


def _statistics(
    model: Model, states: Ints, probability: Floats
) -> tuple[dict[str, float], dict[str, Histogram]]:
    held = probability > 0
    states, weights = states[held], probability[held]
    terms = model.terms(states)
    averages = np.array([(weights * column).sum() for column in terms.T])
    with np.errstate(all="ignore"):
        observables = {name: float(value) for name, value in model.observe(averages).items()}
        # About the mean, since the difference of the two moments loses digits in a large system.
        variance = weights @ (terms[:, 0] - averages[0]) ** 2
        observables["susceptibility"] = float(variance / averages[0])

    histograms = {"population": dense_histogram(["n"], terms[:, 0].astype(np.int64), weights)}
    if len(model.variables) == 2:
        histograms["joint"] = dense_histogram(model.variables, states, weights)
    if len(model.variables) >= 2:
        for name, counts in zip(model.variables, states.T, strict=True):
            histograms[f"marginal_{name}"] = dense_histogram([name], counts, weights)
    return observables, histograms


def _exits(model: Model, space: StateSpace, solution: exact.Solution) -> dict[str, float]:
    """On a graph, many absorbing configurations may have the same variables. They count as one."""
    ends = np.flatnonzero(space.chain.total == 0)
    states, which = space.states[ends], np.arange(len(ends))
    if model.kind.has_nodes:
        states, which = np.unique(states, axis=0, return_inverse=True)
    if len(states) == 1 and solution.log10_lifetime < math.inf:
        chances = np.ones(1)
    elif 0 < len(states) <= MAX_EXITS and space.has_start:
        absorbed = exact.absorption(space.chain, space.start).probability[ends]
        chances = np.bincount(which.ravel(), absorbed).astype(float)
    else:
        return {}
    return dict(zip(map(model.describe_state, states), chances, strict=True))
