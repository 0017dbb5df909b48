"""The level of a state: how far it is from absorption. Splitting makes copies as it falls."""

import math

from qsmc.errors import InputError, quoted
from qsmc.models.expressions import Scope
from qsmc.models.fields import within
from qsmc.models.operations import Tree, chain, names_in


def read_level(text: str, scope: Scope, population: Tree) -> Tree:
    """A user's expression of the names in `scope`, and of `population`."""
    with within("level"):
        scope.add_default("population", population)
        tree = scope.read(text)
        if names_in(tree).isdisjoint(scope.species):
            raise InputError(f"{quoted(text)} must depend on the state")
    return tree


def checked_level(value: float, state: str) -> float:
    if not 0 <= value < math.inf:
        raise InputError(
            f"the level is {value:g} at {state}; it must be a distance from absorption, which is"
            " finite and not negative"
        )
    return value


def distance_to(condition: Tree) -> Tree | None:
    """How far the counts are from meeting a condition, if it is made of comparisons.

    That is the population for `population == 0`, and `min(A, B)` for `A == 0 or B == 0`.
    """
    if not isinstance(condition, tuple):
        return None
    operation, *sides = condition
    if operation in ("and", "or"):
        parts = [part for side in sides if (part := distance_to(side)) is not None]
        if len(parts) < len(sides):
            return None
        return chain("+" if operation == "and" else "min", parts)
    if operation not in ("==", "<", "<=", ">", ">="):
        return None
    high, low = sides[::-1] if operation.startswith(">") else sides
    gap = high if low == 0.0 else ("-", high, low)
    if operation == "==":
        return ("abs", gap)
    return ("max", gap if operation.endswith("=") else ("+", gap, 1.0), 0.0)
