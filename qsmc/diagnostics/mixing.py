"""The warnings that come from reading the model, each with its cause and what to do."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.diagnostics.checked_run import CheckedRun
from qsmc.diagnostics.exploring.interface import MEMORY
from qsmc.diagnostics.missed_modes import Candidate, missed_focus, missed_mode
from qsmc.diagnostics.rare_jumps import significant_rare_jump
from qsmc.diagnostics.slow_variables import slowest_sum
from qsmc.diagnostics.visited import RARE, Visited
from qsmc.diagnostics.window import Window
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.quantities import Estimate
from qsmc.samplers.options import MAX_EVENTS

_RELAXATIONS = 40 * 16 * 16
"""A budget that suffices holds 40 for each of the 16 clones of 16 replicas."""
_FIRINGS = 1000
_SOLVABLE_STATES, _SOLVABLE_BITS = 10**6, 21
_MOST_NAMES = 4


def model_warnings(
    model: Model, method: str, window: Window, estimates: Mapping[str, Estimate]
) -> list[str]:
    """At most one: of a missed mode, a missed reaction, or a variable that is too slow."""
    if not model.has_rates or (visited := Visited.of(model, window)) is None:
        return []
    run = CheckedRun(model, window, visited, estimates)
    with suppress(InputError):  # a model that is wrong in far states may be right in the run's
        if mode := missed_mode(run):
            return [_of_mode(model, method, visited, mode)]
        if start := missed_focus(run):
            return [
                f"missed mode: from {start} the process far outlasts the run's lifetime of"
                f" {1 / visited.decay_rate:.2g}; run again from there"
            ]
        if (channel := significant_rare_jump(run)) is not None:
            return [_of_rare_jump(run, method, channel)]
    slow = slowest_sum(model, visited, window.sample.longest_relaxation)
    if slow is None:
        return []
    remedies = [_more_events(method, visited, slow), _solve(model, visited, visited.states)]
    return [f"slow variable: {_too_slow(model, visited, slow)}; {_either(remedies)}"]


def _of_mode(model: Model, method: str, visited: Visited, mode: Candidate) -> str:
    """The warning for a missed mode, which blames a slow variable if rare firings lead there."""
    count, axes = len(model.variables), mode.axes[:_MOST_NAMES].tolist()
    names = [
        "the population" if at == count else _sum(model, visited.direction(model, at))
        for at in axes
    ]
    values = np.sort(mode.places[:, axes], axis=0)[MEMORY // 2]
    where = ", ".join(f"{name} = {value:.0f}" for name, value in zip(names, values, strict=True))
    stay = f"{'more than' if mode.last.lives < 3 else 'about'} {mode.stay:.2g}"
    outlasts = bool(mode.stay * visited.decay_rate > 1)
    if outlasts:
        stay += f", against the run's lifetime of {1 / visited.decay_rate:.2g}"
    how = "the run spent too little time" if mode.was_reached else "most replicas were never"
    found = f"{how} near {where}, where the process would stay for {stay}"
    restart = f"run again from {mode.test.as_start()}"
    if not outlasts:
        restart += " to see which lasts longer"
    solve, direction = _solve(model, visited, mode.last.states), visited.direction(model, axes[0])
    is_still = visited.spreads[axes[0]] < 1 or axes[0] > count
    if not (is_still and 0 < visited.firings @ (visited.jumps @ direction != 0) < RARE):
        return f"missed mode: {found}; {_either([restart, solve])}"
    remedies = [restart if outlasts else "", _more_events(method, visited, direction), solve]
    return (
        f"slow variable: {_too_slow(model, visited, direction)}, and {found}; {_either(remedies)}"
    )


def _of_rare_jump(run: CheckedRun, method: str, channel: int) -> str:
    model, visited, firings = run.model, run.visited, run.visited.firings
    splitting_events = run.window.events if run.window.log_scale else 0
    events = _FIRINGS * max(firings.sum(), splitting_events) / firings[channel]
    return (
        f"rare reaction: {model.describe_jump(visited.jumps[channel])} was due"
        f" {firings[channel]:.2g} times in this run, and its firings would move the estimates by"
        f" more than their errors; {_either([_raise_to(method, events)])}"
    )


def _too_slow(model: Model, visited: Visited, direction: Floats) -> str:
    """Words for a slow sum of the variables, and for the reaction that changes it most."""
    steps, firings = visited.jumps @ _rounded(direction), visited.firings
    if not (moving := np.flatnonzero(firings * steps)).size:
        return f"{_sum(model, direction)} differs between the replicas, and nothing changes it"
    main = moving[(firings * steps**2)[moving].argmax()]
    return (
        f"{_sum(model, direction)} changes too seldom for this run, mostly by"
        f" {model.describe_jump(visited.jumps[main])}, which was due {firings[main]:.2g} times"
    )


def _more_events(method: str, visited: Visited, direction: Floats) -> str:
    """Advice on the budget that would let the sum with the coefficients `direction` relax.

    Its relaxation time is taken as 2 var / D, where D is the sum over the reactions of
    `rate * jump^2`, and var is at least the variance of a Poisson count with the same mean.
    """
    values, rates = visited.states @ direction, visited.weights @ visited.rates
    mean = float(visited.weights @ values)
    variance = max(float(visited.weights @ (values - mean) ** 2), abs(mean), 0.5)
    diffusion = rates @ (visited.jumps @ direction) ** 2
    events = _RELAXATIONS * 2 * variance * rates.sum() / max(diffusion, 1e-250)
    return _raise_to(method, events)


def _raise_to(method: str, events: float) -> str:
    """The advice to spend so many events, or "" if no run may have as many."""
    if events > MAX_EVENTS:
        return ""
    if method == "surviving":
        return f"use reinsertion with about {events:.0e} events"
    return f"raise events to about {events:.0e}"


def _solve(model: Model, visited: Visited, states: Ints) -> str:
    """The advice to solve, if a box around the run and these states would fit the solver."""
    if model.kind.solver is None:
        return ""
    if model.kind.has_nodes:
        bits = (model.size or 0) * np.log2(len(model.variables) + 1)
        return "use solve" if bits <= _SOLVABLE_BITS else ""
    most = np.vstack([visited.states, states]).max(axis=0)
    fits = np.log(most + 6 * np.sqrt(most) + 2).sum() < np.log(_SOLVABLE_STATES)
    return "use solve, which these states fit" if fits else ""


def _either(remedies: list[str]) -> str:
    return ", or ".join(filter(None, remedies)) or "no budget would suffice"


def _rounded(direction: Floats) -> Floats:
    return np.round(direction, 1)


def _sum(model: Model, direction: Floats) -> str:
    """A sum in words, such as `A + 2 B`."""
    rounded = _rounded(direction)
    largest = np.sort(np.argsort(-np.abs(rounded), kind="stable")[:_MOST_NAMES])
    text = "".join(
        f" {'-' if rounded[at] < 0 else '+'} "
        + (f"{abs(rounded[at]):g} " if abs(rounded[at]) != 1 else "")
        + model.variables[at]
        for at in largest
        if rounded[at]
    )
    more = " + ..." if np.count_nonzero(rounded) > _MOST_NAMES else ""
    return text.removeprefix(" +").strip() + more
