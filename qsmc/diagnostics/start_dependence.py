"""Whether another start would give an exact limit that is worth a warning.

Many chains are reducible in a way that does no harm. In Schlögl's model a lone individual cannot
give birth, so a start at n = 1 has a limit of its own, in which the population only waits to die.
Such a limit, with a population that never changes, is not counted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

import exact
from qsmc.arrays import Floats, Ints
from qsmc.errors import QsmcError
from qsmc.findings import Finding
from qsmc.models.base import Model


class SolvedChain(NamedTuple):
    """A model's chain, and its limit from one start."""

    chain: exact.Chain
    states: Ints
    """`[state, variable]`."""
    start: int | Floats
    solution: exact.Solution


OtherStart = Callable[[], SolvedChain]
"""Solves the model from the other start that it names."""


def is_reducible(solved: SolvedChain) -> bool:
    """Whether the model is, and not just the ragged edge of its truncation."""
    chain, _, start, solution = solved
    if not solution.reducible or not chain.loss.any() or len(solution.dominant_classes) > 1:
        return solution.reducible
    outside = np.ones(len(chain), bool)
    outside[solution.dominant_classes[0]] = False
    flow = (solution.probability * chain.total)[outside].sum()
    begins_outside = outside[start] if isinstance(start, int) else outside @ start
    return bool(begins_outside or flow > 1e-6 / solution.lifetime > 0)


def start_findings(
    model: Model, solved: SolvedChain, is_confined: bool, other_start: OtherStart | None
) -> list[Finding]:
    """Whether the model has another limit. A confined chain lacks some of its living states."""
    if (count := len(solved.solution.dominant_classes)) > 1:
        reason = "{classes} sets of states live equally long, and the start sets their weights"
        return [_finding(reason, classes=count)]
    if is_reducible(solved) and (state := _cut_off(model, solved)) is not None:
        reason = "from {state} the process settles elsewhere"
        return [_finding(reason, state=model.describe_state(state))]
    if is_confined and not (other_start and _is_same(solved, other_start)):
        return [_finding("this start cannot reach another that the model names")]
    return []


def _finding(reason: str, **evidence: int | str) -> Finding:
    wording = f"{reason}; this is the limit from your start"
    return Finding("the limit may depend on the start", wording, evidence)


def _cut_off(model: Model, solved: SolvedChain) -> Ints | None:
    """A state that never leads to the dominant class, and whose own class varies in population."""
    chain, states, _, solution = solved
    is_cut_off, root = chain.total > 0, solution.dominant_classes[0][0]
    is_cut_off[breadth_first_order(chain.rates.T, root, return_predecessors=False)] = False
    if len(rows := np.flatnonzero(is_cut_off)) < 2:
        return None
    count, labels = connected_components(chain.rates[rows][:, rows], connection="strong")
    population = model.population(states[rows])
    least = np.full(count, population.max())
    np.minimum.at(least, labels, population)
    varied = rows[population > least[labels]]
    return states[varied[solution.probability[varied].argmax()]] if len(varied) else None


def _is_same(solved: SolvedChain, other_start: OtherStart) -> bool:
    """Whether the other start is known to give the same lifetime and mean counts."""
    try:
        both = solved, other_start()
    except (QsmcError, exact.SolverError):
        return False
    mean, other_mean = (each.solution.probability @ each.states for each in both)
    lifetimes = (each.solution.log10_lifetime for each in both)
    return np.allclose(mean, other_mean, rtol=1e-7) and math.isclose(*lifetimes, abs_tol=1e-7)
