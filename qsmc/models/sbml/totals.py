"""Species that a rule sets to a sum of others, such as y = 2 X. They are counts like any other."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from qsmc.models.operations import Tree
from qsmc.models.scope import Scope


def count_totals(
    tables: dict[str, Any], candidates: Sequence[str], order: Sequence[str]
) -> dict[str, Any]:
    """The tables with each such candidate moved from `derived` to `species`, in `order`."""
    scope = Scope(tables["species"], tables["parameters"], tables["derived"])
    species, derived, ties = dict(tables["species"]), dict(tables["derived"]), []
    totals = {}
    for name in candidates:
        weights = _weights(scope.read(name), scope.species)
        if weights is None:
            continue
        species[name] = derived.pop(name)
        totals[name] = weights
        ties.append(f"{name} == {species[name]}")
        for reaction in tables["reactions"]:
            jump = reaction["jump"]
            jump[name] = sum(weight * jump.get(part, 0) for part, weight in weights.items())
    return {
        **tables,
        **({"allowed": " and ".join(ties)} if ties else {}),
        "species": {name: species[name] for name in order if name in species},
        "derived": derived,
        "sbml": {**tables["sbml"], "totals": totals},
    }


def _weights(tree: Tree, species: Collection[str]) -> Counter[str] | None:
    """How many of each species the tree adds up, or None if it is no such sum."""
    match tree:
        case str(name) if name in species:
            return Counter({name: 1})
        case ("*", float(factor), part) | ("*", part, float(factor)) if factor.is_integer():
            weights = _weights(part, species)
            return weights and Counter({name: int(factor) * n for name, n in weights.items()})
        case ("+", *parts):
            found = [weights for part in parts if (weights := _weights(part, species))]
            return sum(found, Counter[str]()) if len(found) == len(parts) else None
    return None
