"""The derivative of each observable of a solved chain, given that of its rates.

With A minus the generator, p the QS law and r its decay rate, let u solve `(A - r) u = f - <f>`.
A change dQ of the generator then changes `<f>` by `p dQ u + dr p u`, so one u serves every
parameter. The rate r is itself the average of the loss. Where that would lose digits, and for the
dynamics, the chain is solved again at nearby rates.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import exact
from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.findings import SENSITIVITIES, Finding, Remedy
from qsmc.models.base import Model
from qsmc.models.derivatives import Derivative, chosen_parameters
from qsmc.quantities import Estimate
from qsmc.results.result import Result
from qsmc.solving.options import SolverOptions
from qsmc.solving.state_space import StateSpace

PRECISION = 1e-8
_LOG_10 = math.log(10)
_STEPS = np.array([1e-3, 5e-5])
_STENCILS = (-2, -1, 1, 2), (1, 2, 3, 4), (-1, -2, -3, -4)
"""The first whose values the model takes is used, so a derivative at a bound is one-sided."""


class Change(NamedTuple):
    """The derivative of a chain's rates in one parameter."""

    rates: sparse.csr_array
    unknown: Any
    """For each state, whether a rate out of it has no derivative, or opens a way off the chain."""


def with_sensitivities(
    result: Result,
    space: StateSpace,
    solution: exact.Solution,
    options: SolverOptions,
    change_of: Callable[[str], Change],
) -> Result:
    """The result with the derivatives that the options ask for."""
    model: Model = result.model
    if not (names := chosen_parameters(model, options.sensitivities)):
        return result
    living, p = space.chain.total > 0, solution.probability
    terms = np.zeros((len(p), len(model.averaged)))
    terms[living] = model.terms(space.states[living])
    averages = p @ terms
    terms[:, 1] = (terms[:, 0] - averages[0]) ** 2  # whose average keeps its digits
    adjoint = None
    with suppress(exact.SolverError):
        adjoint = _Adjoint(space.chain, solution, terms) if solution.is_simple else None

    def statics(chain: exact.Chain) -> Floats:
        near = exact.solve(chain, space.start)
        return np.append(near.probability @ terms, near.log10_lifetime)

    def dynamics(chain: exact.Chain) -> Floats:
        time = exact.absorption(chain, space.start).log10_mean_time
        return np.array([exact.relaxation_rate(chain, space.start), time])

    found = {}
    for parameter in names:
        derivative, change = Derivative(model, parameter), change_of(parameter)
        moved = adjoint.slopes(change) if adjoint else None
        if moved is None:
            moved = _by_differences(space.chain, change, statics)
        moved[:-1] += p[p > 1e-20] @ derivative.terms(space.states[p > 1e-20])
        mean, shift = averages[0], result.observables["susceptibility"].value * moved[0]
        slopes: dict[str, Any] = {
            "moment_ratio": (moved[1] - 2 * shift) / mean**2,
            "susceptibility": (moved[1] - shift) / mean,
            "log10_lifetime": moved[-1],
        }
        moved[1] += 2 * mean * moved[0]
        slopes = derivative.observe(averages, moved[:-1]) | slopes
        if options.dynamics:
            rate, time = _by_differences(space.chain, change, dynamics)
            slopes |= {"relaxation_rate": rate, "log10_absorption_time": time}
        found[parameter] = slopes
    return _with_slopes(result, found)


def by_solving_again(
    result: Result, options: SolverOptions, observables: Callable[[Model], Mapping[str, float]]
) -> Result:
    """The same from the `observables` at four nearby values of each parameter."""
    model, found = result.model, {}
    if not (names := chosen_parameters(model, options.sensitivities)):
        return result
    here = np.array(list((centre := observables(model)).values()))
    for parameter in names:
        value = float(model.parameters[parameter])
        slopes = found[parameter] = dict.fromkeys(centre, math.nan)
        for step in (abs(value) or 1) * _STEPS:
            for places in _STENCILS:
                with suppress(InputError, exact.SolverError):
                    models = [model.with_values({parameter: value + step * x}) for x in places]
                    near = list(map(observables, models))
                    break
            else:
                continue
            with np.errstate(invalid="ignore"):
                changes = np.array([list(each.values()) for each in near]) - here
                terms = np.linalg.inv(np.power.outer(places, [1, 2, 3, 4])) @ changes
            # The last terms of the series are far below the first two, unless there is a kink.
            allowed = 1e-5 * np.abs(terms[:2]).sum(axis=0) + 1e-10 * np.abs(here)
            is_smooth = np.maximum(np.abs(terms[2]) / 30, np.abs(terms[3])) <= allowed
            slopes |= dict(compress(zip(slopes, terms[0] / step, strict=True), is_smooth))
            if is_smooth[np.isfinite(here)].all():
                break
    return _with_slopes(result, found)


def _with_slopes(result: Result, by_parameter: Mapping[str, Mapping[str, Any]]) -> Result:
    found: dict[str, dict[str, Estimate]] = {name: {} for name in result.observables}
    withheld = []
    for parameter, slopes in by_parameter.items():
        for name, row in found.items():
            slope = _slope(name, slopes, result.observables[name].value)
            row[parameter] = Estimate(slope, math.nan if math.isnan(slope) else 0.0)
            if math.isnan(slope) and math.isfinite(result.observables[name].value):
                withheld.append(parameter)
    finding = Finding(
        "some derivatives are withheld",
        "at this value of {parameters}, a rate or the limit has a kink or a jump, new states come"
        " within reach, or rounding hides the change",
        {"parameters": " and of ".join(dict.fromkeys(withheld))},
        (Remedy("sweep", "try a value nearby"),),
        (SENSITIVITIES,),
    )
    findings = (*result.findings, finding) if withheld else result.findings
    return replace(result, sensitivities=found, findings=findings)


def _slope(name: str, slopes: Mapping[str, Any], value: float) -> float:
    """That of a time follows from that of its logarithm."""
    if name in slopes:
        return float(slopes[name]) + 0.0
    relative = _LOG_10 * float(slopes[f"log10_{name}"])
    return relative * value if relative else 0.0


class _Adjoint:
    """`p u` for each function, and last for the loss over r, with u = 0 in one common state.

    That is the time which the chain, reversed, spends in each state on its way to the common one.
    It is found for the positive and the negative source apart, so no solution has a subtraction.
    """

    def __init__(self, chain: exact.Chain, solution: exact.Solution, terms: Floats) -> None:
        self._logs, self._p = solution.log_probability, solution.probability
        self._dead, self._held = chain.total == 0, self._logs > -np.inf
        self._log_rate = -_LOG_10 * solution.log10_lifetime
        self._total, self._spreads = chain.total, self._p @ np.abs(terms - self._p @ terms)
        back = self._reversed(chain.rates)
        common, *others = solution.dominant_classes[0]
        if others:  # the state in which the reversed chain is most often
            common = np.argmax(exact.solve(exact.from_generator(back), int(common)).probability)
        is_free = self._held & (np.arange(len(chain)) != common)
        pinned = exact.from_generator(back, ~is_free) if is_free.any() else chain

        def times(source: Floats) -> Floats:
            if not (source := source * is_free).any():
                return source
            return source.sum() * np.exp(exact.absorption(pinned, source).log_occupation)

        sources = list((terms - self._p @ terms).T * self._p)
        sources.append(self._over_rate(chain.loss + chain.rates @ self._dead) - self._p)
        gains, losses = ([times(np.maximum(sign * x, 0)) for x in sources] for sign in (1, -1))
        self._times, self._sizes = np.subtract(gains, losses), np.add(gains, losses)

    def slopes(self, change: Change) -> Floats | None:
        """Of the averages and of `log10_lifetime`, or None if rounding may have spoilt them."""
        rates, doubted = change.rates, change.unknown | (abs(change.rates) @ self._is_new > 0)
        if self._p[doubted].sum() + self._share_of(doubted) > PRECISION / 100:
            return np.full(len(self._times), np.nan)
        back, ones = self._reversed(rates), np.ones(len(self._p))
        slopes = self._times @ (back @ ones - rates @ ones)
        noise = 1e-15 * self._sizes @ (abs(back) @ ones + abs(rates) @ ones)
        sums = self._times.sum(axis=1) * math.exp(self._log_rate)
        relative = (slopes[-1] + self._over_rate(rates @ self._dead).sum()) / (1 - sums[-1])
        slopes = np.append(slopes[:-1] + relative * sums[:-1], -relative)
        noise[-1] /= abs(1 - sums[-1])
        noise[:-1] += noise[-1] * np.abs(sums[:-1])
        # A derivative that is 0 is judged against what so large a change of the rates might do.
        usual = (
            np.append(self._spreads, 1) * (self._p @ abs(rates) @ ones) / (self._p @ self._total)
        )
        if np.any(noise > PRECISION * (np.abs(slopes) + usual / 10)):
            return None
        slopes[-1] /= _LOG_10 if self._log_rate > -math.inf else math.nan
        return slopes

    @property
    def _is_new(self) -> Any:
        return ~self._held & ~self._dead

    def _share_of(self, states: Any) -> float:
        return float(np.max(self._sizes @ states / np.maximum(self._sizes.sum(axis=1), 1e-300)))

    def _reversed(self, rates: sparse.csr_array) -> sparse.csr_array:
        """`p[i] rates[i, j] / p[j]` at `[j, i]`, among the states that hold weight."""
        links = rates.tocoo()
        kept = self._held[links.row] & self._held[links.col]
        i, j = links.row[kept], links.col[kept]
        odds = np.exp(np.minimum(self._logs[i] - self._logs[j], 700))
        return sparse.csr_array((links.data[kept] * odds, (j, i)), shape=rates.shape)

    def _over_rate(self, loss: Floats) -> Floats:
        """Each state's flow of this loss, as a share of r."""
        flows, some = np.zeros(len(loss)), (loss != 0) & self._held
        with np.errstate(over="ignore"):
            flows[some] = loss[some] * np.exp(self._logs[some] - self._log_rate)
        return flows


def _by_differences(
    chain: exact.Chain, change: Change, measure: Callable[[exact.Chain], Floats]
) -> Floats:
    """The derivative of `measure` by Richardson's extrapolation; NaN if that does not settle."""
    here, links = measure(chain), change.rates.tocoo()
    found = np.full(len(here), np.nan)
    if change.unknown.any() or not links.nnz:
        return found if change.unknown.any() else np.zeros(len(here))
    odd, even = [], []
    with suppress(exact.SolverError), np.errstate(all="ignore"):
        pace = np.max(np.abs(links.data) / chain.rates[links.row, links.col])
        for step in 0.004 / pace / 2 ** np.arange(16 if pace < np.inf else 0):
            nearby = (exact.from_generator(chain.rates + x * change.rates) for x in (step, -step))
            up, down = (measure(replace(each, loss=chain.loss)) for each in nearby)
            odd.append((up - down) / (2 * step))
            even.append((up + down - 2 * here) / step)
            if len(odd) > 2:
                slope, before = (4 * odd[-1] - odd[-2]) / 3, (4 * odd[-2] - odd[-3]) / 3
                allowed = PRECISION * (np.abs(slope) + np.abs(here) * pace / 100)
                kink = np.abs(2 * even[-1] - even[-2]) / 100
                is_settled = np.isnan(found) & (np.maximum(abs(slope - before), kink) <= allowed)
                found[is_settled] = (slope + (slope - before) / 15)[is_settled]
                if not np.isnan(found[np.isfinite(here)]).any():
                    break
    return found
