"""Placeholders such as Source and Sink, which a file should have marked as boundary species."""

from collections.abc import Sequence
from typing import Any

from qsmc.models.definition import Definition
from qsmc.models.fields import listed
from qsmc.models.operations import names_in


def with_boundary(definition: Definition, names: Sequence[str]) -> dict[str, Any]:
    """The model's tables with these species held at their starts, and out of the population."""
    tables = definition.document
    reactions = []
    for reaction in tables["reactions"]:
        jump = {name: change for name, change in reaction["jump"].items() if name not in names}
        for total, weights in tables["sbml"]["totals"].items():
            jump[total] = sum(weight * jump.get(name, 0) for name, weight in weights.items())
        reactions.append({**reaction, "jump": jump})
    population = [name for name in tables["population"] if name not in names]
    return {**tables, "reactions": reactions, "population": population}


def placeholder_advice(definition: Definition, among: Sequence[str] | None = None) -> str:
    """Names the species that no rate reads, yet that can run out or keep the population up."""
    if definition.sbml is None:
        return ""
    consumed = {
        definition.variables[index]
        for reaction in definition.reactions
        for index, change in reaction.jump.items()
        if change < 0
    }
    suspects = (consumed | names_in(definition.population)) & definition.changing_species
    suspects -= definition.names_in_rates | definition.sbml["totals"].keys()
    if not suspects.intersection(suspects if among is None else among):
        return ""
    names = [name for name in definition.variables if name in suspects]
    return (
        f"no rate depends on {listed(names)}: to hold a mere source or sink fixed,"
        f" and leave it out of the population, set boundary_species={','.join(names[:5])}"
    )
