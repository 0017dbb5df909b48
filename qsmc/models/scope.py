"""What the names in a model's expressions stand for."""

import math
from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from qsmc.errors import InputError, quoted, unknown
from qsmc.models.expressions import MAX_DEPTH, parse, too_deep
from qsmc.models.fields import known_spelling, within
from qsmc.models.operations import Tree, names_in
from qsmc.models.snapping import with_snaps, without_snaps
from qsmc.numeric import number

MAX_OPERATIONS = 200_000
_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0}


class Scope:
    """Reads expressions into trees whose only names are species and parameters."""

    def __init__(
        self, species: Collection[str], parameters: Collection[str], derived: Mapping[str, Any]
    ) -> None:
        self.species = frozenset(species)
        self._names: dict[str, None] = {}
        for name in (*species, *parameters, *derived):
            if name in self._names:
                raise InputError(f"{name} is defined twice")
            self._names[name] = None
        self._operations = 0
        self._derived: dict[str, Tree] = {}
        for name, source in derived.items():
            with within(f"derived {name}"):
                self._derived[name] = self._parse(source)
        for name in derived:
            with within(f"derived {name}"):
                self._expand(name, 0, (), averages=False)
        self._operations = 0  # a derived name counts where it is used

    def read(self, source: Any, *, averages: bool = False) -> Tree:
        """The tree of a number or a text; `averages` allows `mean(...)`."""
        return with_snaps(self._expand(self._parse(source), 0, (), averages), self.species)

    def read_constant(self, source: Any) -> Tree:
        """The tree of an expression that may not depend on the state."""
        tree = self.read(source)
        if used := names_in(tree) & self.species:
            raise InputError(f"{quoted(source)} may use parameters only, not {min(used)}")
        return tree

    def add_default(self, name: str, tree: Tree) -> None:
        """Let a name stand for a tree, unless the model has its own use for it."""
        if name not in self._names:
            self._names[name] = None
            self._derived[name] = without_snaps(tree)

    def _parse(self, source: Any) -> Tree:
        if isinstance(source, str):
            return parse(source, self._names)
        return float(number(source, "the value"))

    def _expand(self, tree: Tree, depth: int, path: tuple[str, ...], averages: bool) -> Tree:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise InputError(f"a model may have {MAX_OPERATIONS} operations in all")
        if depth > MAX_DEPTH:
            raise too_deep()
        if isinstance(tree, tuple):
            if tree[0] == "mean" and not averages:
                raise InputError("mean(...) belongs in observables, and not inside another mean")
            averages = averages and tree[0] != "mean"
            return (tree[0], *(self._expand(part, depth + 1, path, averages) for part in tree[1:]))
        if not isinstance(tree, str):
            return tree
        name = known_spelling(tree, self._names)
        if name is None:
            return self._undeclared(tree)
        if name in path:
            raise _circular([*path[path.index(name) :], name])
        if name in self._derived:
            return self._expand(self._derived[name], depth + 1, (*path, name), averages=False)
        return name

    def _undeclared(self, name: str) -> float:
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in ("t", "time"):
            raise InputError(f"unknown name {name!r}; rates that depend on time are not supported")
        if name.endswith(")"):
            function, _, states = name[:-1].partition("(")
            known = [each[5:-1] for each in self._names if each.startswith("near(")]
            if not known:
                raise InputError(f"{function}(...) belongs to a model with states and rules")
            wrong = [state for state in states.split(", ") if not known_spelling(state, known)]
            raise unknown("state", wrong[0], known)
        raise unknown("name", name, [n for n in self._names if "(" not in n][:50])


def dependency_order(trees: Mapping[str, Tree]) -> tuple[str, ...]:
    """The keys, each after those that its tree uses."""
    uses = {name: sorted(names_in(tree) & trees.keys()) for name, tree in trees.items()}
    try:
        return tuple(TopologicalSorter(uses).static_order())
    except CycleError as error:
        raise _circular(error.args[1]) from None


def _circular(names: list[str]) -> InputError:
    return InputError(f"{names[0]} is defined by itself ({' -> '.join(names)})")
