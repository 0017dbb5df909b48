"""From the values that a user gives to a model's parameters and its start."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsmc.arrays import Ints
from qsmc.errors import InputError
from qsmc.models.base import Value
from qsmc.models.definition import Definition, read_definition
from qsmc.models.directions import DIRECTIONS, chosen_units, direct, in_molecules, with_boundary
from qsmc.models.events import with_events
from qsmc.models.fields import ALL, MAX_COUNT, chosen_names, listed, one_line, switch
from qsmc.models.kinetic_laws import KineticLaw
from qsmc.models.operations import Tree, compute, nodes, substitute
from qsmc.models.outline import OVERRIDES, read_number, under_declared_names
from qsmc.numeric import nearest_whole, whole_number

SBML_CHOICES = (*DIRECTIONS, "boundary_species", "units")
"""The parameters that settle what an SBML file leaves open. Their commas do not sweep."""


@dataclass(frozen=True, eq=False)
class Binding:
    """One point of a sweep."""

    definition: Definition
    """With the user's population, absorbing condition, period and `SBML_CHOICES`."""
    given: dict[str, Any]
    """What the user set, under canonical keys."""
    parameters: dict[str, Value]
    values: dict[str, float]
    """The model's own parameters, as expressions see them."""
    start: Ints
    second_start: Ints | None
    open_laws: list[KineticLaw]
    """The SBML laws that may yet turn out to be net rates."""
    remarks: list[str]
    """What was changed at the user's request."""


def bind(definition: Definition, given: Mapping[str, Any]) -> Binding:
    given = canonical_keys(definition, given)
    others = {key: value for key, value in given.items() if key not in definition.parameters}
    overrides: dict[str, Value] = {x: one_line(others[x], x) for x in OVERRIDES if x in others}
    if "period" in others:
        overrides["period"] = _period(others.pop("period"))
    boundary = (
        _boundary(definition, others["boundary_species"]) if "boundary_species" in others else []
    )
    declared = definition.parameters
    checked = {name: declared[name].checked(given[name]) for name in declared if name in given}
    parameters = definition.with_defaults(checked, {})
    values = {name: float(value) for name, value in parameters.items()}
    units = chosen_units(definition, others.get("units"), values)
    converts = units == "convert" and bool(definition.document["sbml"].get("unit"))
    if overrides or boundary or converts:
        tables = in_molecules(definition.document) if converts else definition.document
        tables = with_boundary(tables, boundary) if boundary else tables
        definition = read_definition({**tables, **overrides})
    for reaction in definition.reactions:
        if reaction.k is not None and not 0 <= (k := compute(reaction.k, values)) < np.inf:
            raise InputError(f"{reaction.label} has k = {k:g}; it must be finite and not negative")

    chosen = {
        name: read_number(others[key], key)
        for name in definition.variables
        if (key := f"start.{name}") in others
    }
    trees = {**definition.start, **{name: float(count) for name, count in chosen.items()}}
    rounds = switch(others.pop("round_starts", False), "round_starts")
    start, fractions = _compute_start(definition, trees, values, "start", rounds)
    second = None
    if definition.second_start and not others:
        second, _ = _compute_start(
            definition, definition.second_start, values, "second start", rounds
        )
        second = None if np.array_equal(second, start) else second
    counts = dict(zip(definition.variables, start.tolist(), strict=True))
    definition, at_once = with_events(definition, values, rounds)
    if at_once:
        before: dict[str, Tree] = {name: float(count) for name, count in counts.items()}
        trees = before | {name: substitute(tree, before) for name, tree in at_once.items()}
        start, _ = _compute_start(definition, trees, values, "start after events", rounds)
    state = dict(zip(definition.variables, map(float, start), strict=True))
    directions = direct(definition, others, values | state)
    shown: dict[str, Value] = {
        **parameters,
        **{f"start.{name}": counts[name] for name in chosen},
        **overrides,
        **directions.parameters,
        **({"boundary_species": ",".join(boundary)} if boundary else {}),
        **({"units": units} if units else {}),
        **({"round_starts": "true"} if rounds else {}),
    }
    rounded = [f"{name} from {value:g} to {counts[name]}" for name, value in fractions.items()]
    remarks = [f"rounded the start of {listed(rounded)}"] if rounded else []
    if converts and "units" not in others:
        remarks.append("converted its amounts to molecules; units=ignore keeps them as they are")
    return Binding(
        directions.definition.with_fixed_jumps(values),
        given,
        shown,
        values,
        start,
        second,
        directions.open_laws,
        remarks + directions.remarks,
    )


def _period(given: Any) -> Value:
    """A number, or else an expression of the parameters."""
    with suppress(InputError):
        return read_number(given, "period")
    return one_line(given, "period") if isinstance(given, str) else read_number(given, "period")


def _boundary(definition: Definition, value: Any) -> list[str]:
    totals = definition.document["sbml"]["totals"]
    species = [name for name in definition.variables if name not in totals]
    if (names := chosen_names(value, "boundary_species", species, "species")) == [ALL]:
        raise InputError("boundary_species=all would leave nothing to change; name the species")
    return names


def canonical_keys(definition: Definition, given: Mapping[str, Any]) -> dict[str, Any]:
    """The values under their declared names, with a start spread over `start.VARIABLE`."""
    starts = [f"start.{name}" for name in definition.variables]
    choices = ["round_starts", "period", *(SBML_CHOICES if definition.sbml else ())]
    known = dict.fromkeys([*definition.parameters, *starts, *OVERRIDES, *choices])
    offered = [*definition.parameters, *starts][:50] + (choices if definition.sbml else [])
    pairs: list[tuple[str, Any]] = []
    for key, value in given.items():
        is_start = key == "start" and key not in known
        pairs += _start_by_variable(value, starts).items() if is_start else [(key, value)]
    return under_declared_names(pairs, known, definition.variables, offered)


def _start_by_variable(start: Any, keys: list[str]) -> dict[str, Any]:
    if isinstance(start, Mapping):
        return {f"start.{name}": count for name, count in start.items()}
    counts = list(start) if isinstance(start, list | tuple) or np.ndim(start) else [start]
    if len(counts) != len(keys):
        raise InputError(f"the start needs a count for each variable; set {', '.join(keys[:9])}")
    return dict(zip(keys, counts, strict=True))


def _compute_start(
    definition: Definition,
    trees: Mapping[str, Tree],
    parameters: Mapping[str, float],
    what: str,
    rounds: bool,
) -> tuple[Ints, dict[str, float]]:
    """The checked counts, and the value before rounding of each that was rounded.

    A count that uses another sees it rounded, so that totals are kept.
    """
    values, fractions = dict(parameters), {}
    for name, tree in trees.items():
        count = float(compute(tree, values))
        if 0 < count < MAX_COUNT and not is_whole(count, tree):
            fractions[name], count = count, math.floor(count + 0.5)
            if not rounds:
                advice = f"set start.{name}={max(count, 1)} or another count, or "
                own = advice if what == "start" else ""
                raise InputError(
                    f"the {what} of {name} must be a whole number from 0 to {MAX_COUNT:g}, not"
                    f" {fractions[name]:.16g}; {own}set round_starts=true to round every start"
                )
        values[name] = float(whole_number(count, f"the {what} of {name}", 0, MAX_COUNT))
    if not compute(definition.allowed, values):
        state = " ".join(f"{name}={values[name]:.0f}" for name in definition.variables)
        rule = one_line(str(definition.document["allowed"]), "allowed")
        raise InputError(f"the {what} {state} is not a state of {definition.name}: it needs {rule}")
    return np.array([values[name] for name in definition.variables], np.int64), fractions


def is_whole(value: float, tree: Tree) -> bool:
    """Whether a tree's value is whole but for rounding, which 1e-18 (moles) is not.

    Only a sum can leave such a residue where 0 is meant.
    """
    if 0 < value < 0.5 and not any(isinstance(x, tuple) and x[0] in "+-" for x in nodes(tree)):
        return False
    return nearest_whole(value) is not None
