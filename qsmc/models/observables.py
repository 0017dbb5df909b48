"""A model's own observables, as functions of averages over the states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qsmc.errors import InputError
from qsmc.models.fields import within
from qsmc.models.operations import Tree, names_in, nodes
from qsmc.models.scope import Scope

RESERVED = frozenset(
    ["mean", "density", "moment_ratio", "susceptibility", "lifetime", "log10_lifetime"]
) | {"survival", "absorbed"}


@dataclass(frozen=True)
class Observables:
    """What is averaged, and how the averages combine."""

    terms: tuple[Tree, ...]
    """Functions of the state, of which the first two are the population and its square."""
    labels: tuple[str, ...]
    formulas: Mapping[str, Tree]
    """Each observable, in which the name `#i` is the average of `terms[i]`."""


def read_observables(entries: Mapping[str, Any], population: Tree, scope: Scope) -> Observables:
    """From `[observables]`, in which an expression without `mean(...)` stands for its own mean."""
    terms: list[Tree] = [population, ("square", population)]
    labels = ["n", "n^2"]

    def extract(tree: Tree, name: str) -> Tree:
        if not isinstance(tree, tuple):
            return tree
        if tree[0] != "mean":
            return (tree[0], *(extract(operand, name) for operand in tree[1:]))
        if tree[1] not in terms:
            terms.append(tree[1])
            labels.append(name if name not in labels else f"{name} ({len(labels)})")
        return f"#{terms.index(tree[1])}"

    formulas = {}
    for name, source in entries.items():
        with within(f"observable {name}"):
            if name in RESERVED:
                raise InputError("qsmc has its own of that name; choose another")
            tree = scope.read(source, averages=True)
            if not any(isinstance(node, tuple) and node[0] == "mean" for node in nodes(tree)):
                tree = ("mean", tree)
            formulas[name] = extract(tree, name)
            if loose := names_in(formulas[name]) & scope.species:
                raise InputError(f"{min(loose)} must be inside a mean(...) as well")
    return Observables(tuple(terms), tuple(labels), formulas)
