"""Expression trees, and the operations that they may hold. Every value is a double."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

Tree: TypeAlias = float | str | tuple[Any, ...]
"""A number, a name, or `(operation, operand, ...)`. A condition is 1 where it holds, else 0."""

TIME = "#t"
"""The name that the time since the start goes by in a tree."""
DRAWS = {"binomial": 2, "poisson": 1, "geometric": 1}
"""The random operations that a jump may hold, each with the number of its arguments."""


def falling(x: float, order: float) -> float:
    """x (x - 1) ... (x - order + 1)."""
    if not (order >= 0.0 and order == np.floor(order)):
        return math.nan
    if 0.0 <= x < order and x == np.floor(x):
        return 0.0
    product, done = 1.0, 0.0
    while done < order and abs(product) < math.inf:
        product *= x - done
        done += 1.0
    return product


ROUNDING_ERROR = 2e-15
"""The relative error that a few logarithms or powers can leave."""


def _snap(x: Any) -> Any:
    """The whole number that x is but for rounding error, or else x."""
    whole = np.rint(x)
    return np.where(np.abs(x - whole) <= ROUNDING_ERROR * np.abs(whole), whole, x)


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: test(*operands) * 1.0


ELEMENTARY: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "floor": np.floor,
    "ceil": np.ceil,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
}
UNARY: dict[str, Callable[..., Any]] = {
    "negate": np.negative,
    "square": np.square,
    "not": _as_number(np.logical_not),
    **ELEMENTARY,
    "snap": _snap,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": _as_number(np.equal),
    "!=": _as_number(np.not_equal),
    "<": _as_number(np.less),
    "<=": _as_number(np.less_equal),
    ">": _as_number(np.greater),
    ">=": _as_number(np.greater_equal),
}
CHAINS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "*": np.multiply,
    "and": _as_number(np.logical_and),
    "or": _as_number(np.logical_or),
    "min": np.minimum,
    "max": np.maximum,
}
"""Commutative operations of two or more operands, taken from the left."""
BINARY: dict[str, Callable[..., Any]] = {
    **CHAINS,
    **COMPARISONS,
    "-": np.subtract,
    "/": np.divide,
    "^": np.power,
    "%": np.mod,
    "falling": np.vectorize(falling, otypes=[float]),
}


def compute(tree: Tree, values: Mapping[str, Any]) -> Any:
    """The value of a tree, where names stand for doubles or for arrays of them."""
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    with np.errstate(all="ignore"):
        return _compute(tree, values)


def _compute(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    operands = [_compute(operand, values) for operand in tree[1:]]
    if tree[0] == "if":
        return np.where(*operands)
    if tree[0] in UNARY:
        return UNARY[tree[0]](*operands)
    return reduce(BINARY[tree[0]], operands)


def chain(operation: str, operands: list[Tree]) -> Tree:
    """One of the `CHAINS` over one or more operands, in its one canonical form."""
    first, *rest = operands
    if not rest:
        return first
    if isinstance(first, tuple) and first[0] == operation:
        return (*first, *rest)
    return (operation, first, *rest)


def nodes(tree: Tree) -> Iterator[Tree]:
    """A tree and all that is below it."""
    pending = [tree]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, tuple):
            pending.extend(reversed(node[1:]))


def names_in(tree: Tree) -> set[str]:
    return {node for node in nodes(tree) if isinstance(node, str)}


def substitute(tree: Tree, replacements: Mapping[str, Tree]) -> Tree:
    """The tree with some of its names replaced."""
    if isinstance(tree, tuple):
        return (tree[0], *(substitute(operand, replacements) for operand in tree[1:]))
    return replacements.get(tree, tree) if isinstance(tree, str) else tree


_ROUNDINGS = ("floor", "ceil")
_STEPS = (*_ROUNDINGS, *COMPARISONS, "%", "falling")
_INEXACT = ("^", "exp", "log", "log10")


def with_snaps(tree: Tree, species: Collection[str], step: str | None = None) -> Tree:
    """The tree with `snap` around each inexact operation that a floor or a comparison depends on.

    In floor(log(125) / log(5)) the quotient is 3 less one bit, or 3 plus one, and rounding error
    would decide the step. So it is snapped to the whole number. Other arithmetic keeps its bits.
    `step` is the nearest operation of `_STEPS` above the tree, if there is one.
    """
    if not isinstance(tree, tuple):
        may_be_computed = isinstance(tree, str) and tree not in species
        return ("snap", tree) if may_be_computed and step in _ROUNDINGS else tree
    operation, *operands = tree
    below = operation if operation in _STEPS else None if operation == "mean" else step
    snapped = (operation, *(with_snaps(operand, species, below) for operand in operands))
    is_inexact = operation in _INEXACT or (
        operation == "/" and all(isinstance(x, tuple) and x[0] in _INEXACT for x in operands)
    )
    return ("snap", snapped) if step and is_inexact else snapped


def without_snaps(tree: Tree) -> Tree:
    """The tree as it was written."""
    if not isinstance(tree, tuple):
        return tree
    return without_snaps(tree[1]) if tree[0] == "snap" else (tree[0], *map(without_snaps, tree[1:]))
