"""Whether the rates and jumps of a model do repeat with the period that it declares."""

from collections.abc import Iterator, Mapping

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.models.definition import Definition
from qsmc.models.jumps import DRAWN
from qsmc.models.operations import TIME, Tree, compute, names_in, nodes

_EVEN_TIMES = 1024
_GOLDEN = (5**0.5 - 1) / 2
_PERIODS_LATER = (1, 2, 3, 5, 17, 101, 1009, 10_007, 100_003)
_TOLERANCE, _MOST_PERIODS = 1e-6, 1e7
"""Later than that, rounding would look like a change."""


def telling_times(definition: Definition, period: float, values: Mapping[str, float]) -> Floats:
    """Times within a period, among them those beside each number that the rates name."""
    even = np.sort(np.arange(1, _EVEN_TIMES + 1) * _GOLDEN % 1) * period
    return np.append(even, beside_constants(definition, values) % period)


def check_period(definition: Definition, period: float, start: Mapping[str, float]) -> None:
    """Compare each expression of t with itself some periods earlier, in a few states."""
    values = {name: x for name, x in start.items() if name in definition.parameters}
    first = telling_times(definition, period, values)
    late = np.add.outer(np.multiply(_PERIODS_LATER, period), first[:_EVEN_TIMES:4]).ravel()
    named = beside_constants(definition, values)
    times = np.concatenate([first + period, named[named < _MOST_PERIODS * period], late])
    factors, more = np.array([[1], [1], [2]]), np.array([[0], [1], [3]])
    counts = {name: start[name] * factors + more for name in definition.variables}
    names = values | dict.fromkeys(DRAWN, 1.0) | counts
    for what, tree in _of_time(definition):
        now, before = (compute(tree, {**names, TIME: x[None]}) for x in (times, times % period))
        scale = np.abs(np.nan_to_num(before, posinf=0, neginf=0)).max(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            differs = np.abs(now - before) > _TOLERANCE * scale
        for row, at in np.argwhere(differs)[:1]:
            raise InputError(
                f"{what} does not repeat with the period {period:g}: it is {before[row, at]:.7g} at"
                f" t={times[at] % period:.7g}, and {now[row, at]:.7g} at t={times[at]:.7g}"
            )


def _of_time(definition: Definition) -> Iterator[tuple[str, Tree]]:
    for reaction in definition.reactions:
        jumps = [("jump", tree) for tree in reaction.law.trees] if reaction.law else []
        for what, tree in [("rate", reaction.rate), *jumps]:
            if TIME in names_in(tree):
                yield f"the {what} of {reaction.label}", tree


def beside_constants(definition: Definition, values: Mapping[str, float]) -> Floats:
    """A step or a brief window mostly begins at one of the numbers in its expression."""
    parts = {node for _, tree in _of_time(definition) for node in nodes(tree)}
    found = np.unique([compute(x, values) for x in parts if names_in(x) <= values.keys()])
    found = found[(found > 0) & (found < 1e9)][:_EVEN_TIMES]
    return np.outer(found, [1 - _GOLDEN * 1e-5, 1 + _GOLDEN * 1e-5]).ravel()
