"""From the values that a user gives to a model's parameters and its start."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsmc.arrays import Ints
from qsmc.errors import InputError, unknown
from qsmc.models.base import Value
from qsmc.models.definition import Definition, read_definition
from qsmc.models.fields import MAX_COUNT, line, spelling
from qsmc.models.operations import Tree, compute
from qsmc.models.parameters import read_number
from qsmc.numeric import whole_number

OVERRIDES = ("population", "absorbing")
"""The keys of a model file that may be given like parameters."""

_ALIASES = {"lambda": "lam", "λ": "lam", "lam": "lambda"}


@dataclass(frozen=True, eq=False)
class Binding:
    """One point of a sweep."""

    definition: Definition
    """With the user's population and absorbing condition."""
    given: dict[str, Any]
    """What the user set, under canonical keys."""
    parameters: dict[str, Value]
    values: dict[str, float]
    """The model's own parameters, as expressions see them."""
    start: Ints
    second_start: Ints | None


def bind(definition: Definition, given: Mapping[str, Any]) -> Binding:
    given = canonical(definition, given)
    others = {key: value for key, value in given.items() if key not in definition.parameters}
    overrides = {key: line(others[key], key) for key in OVERRIDES if key in others}
    if overrides:
        definition = read_definition({**definition.document, **overrides})
    parameters = _parameters(definition, given)
    values = {name: float(value) for name, value in parameters.items()}
    for reaction in definition.reactions:
        if reaction.k is not None and not 0 <= (k := compute(reaction.k, values)) < np.inf:
            raise InputError(f"{reaction.label} has k = {k:g}; it must be finite and not negative")

    chosen = {
        name: read_number(others[key], key)
        for name in definition.variables
        if (key := f"start.{name}") in others
    }
    trees = {**definition.start, **{name: float(count) for name, count in chosen.items()}}
    start = _state(definition, trees, values, "start")
    second = None
    if definition.second_start and not others:
        second = _state(definition, definition.second_start, values, "second start")
        second = None if np.array_equal(second, start) else second
    counts = dict(zip(definition.variables, start.tolist(), strict=True))
    listed = {**parameters, **{f"start.{name}": counts[name] for name in chosen}, **overrides}
    return Binding(definition, given, listed, values, start, second)


def canonical(definition: Definition, given: Mapping[str, Any]) -> dict[str, Any]:
    """The values under their declared names, with a start spread over `start.VARIABLE`."""
    starts = [f"start.{name}" for name in definition.variables]
    known = dict.fromkeys([*definition.parameters, *starts, *OVERRIDES])
    result: dict[str, Any] = {}
    for key, value in given.items():
        is_start = key == "start" and key not in known
        for part, item in (_spread(value, starts) if is_start else {key: value}).items():
            name = spelling(part, known) or _ALIASES.get(part)
            if name is None or name not in known:
                if part in definition.variables:
                    raise InputError(f"{part} is not a parameter; set its start with start.{part}")
                raise unknown("parameter", part, [*definition.parameters, *starts][:50])
            if name in result:
                raise InputError(f"{name} is given twice")
            result[name] = item
    return result


def _spread(start: Any, keys: list[str]) -> dict[str, Any]:
    if isinstance(start, Mapping):
        return {f"start.{name}": count for name, count in start.items()}
    counts = list(start) if isinstance(start, list | tuple) or np.ndim(start) else [start]
    if len(counts) != len(keys):
        raise InputError(f"the start needs a count for each variable; set {', '.join(keys[:9])}")
    return dict(zip(keys, counts, strict=True))


def _parameters(definition: Definition, given: Mapping[str, Any]) -> dict[str, int | float]:
    declared = definition.parameters
    found = {name: declared[name].checked(given[name]) for name in declared if name in given}
    if missing := [
        name for name in declared if name not in found and declared[name].default is None
    ]:
        raise InputError(f"{definition.name} needs a value for {' and '.join(missing)}")
    values = {name: float(value) for name, value in found.items()}
    for name in definition.parameter_order:
        if name not in found:
            default = declared[name].written
            if isinstance(default, str):
                default = float(compute(declared[name].default or 0.0, values))
            found[name] = declared[name].checked(default)
            values[name] = float(found[name])
    return {name: found[name] for name in declared}


def _state(
    definition: Definition, trees: Mapping[str, Tree], parameters: Mapping[str, float], what: str
) -> Ints:
    values = dict(parameters)
    for name, tree in trees.items():
        count = float(compute(tree, values))
        values[name] = float(whole_number(count, f"the {what} of {name}", 0, MAX_COUNT))
    if not compute(definition.allowed, values):
        state = " ".join(f"{name}={values[name]:.0f}" for name in definition.variables)
        rule = line(str(definition.document["allowed"]), "allowed")
        raise InputError(f"the {what} {state} is not a state of {definition.name}: it needs {rule}")
    return np.array([values[name] for name in definition.variables], dtype=np.int64)
