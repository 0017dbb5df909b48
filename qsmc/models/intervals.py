"""Bounds on an expression over a stretch of time, by interval arithmetic.

The bounds are expressions too, so whatever evaluates a rate can evaluate them. They hold at every
time from `EARLIEST` to `LATEST`, however briefly a spike lasts, and tighten as the stretch shrinks.
"""

import math
from collections.abc import Collection
from itertools import islice

from qsmc.errors import InputError
from qsmc.models.operations import CHAINS, TIME, Tree, chain, names_in, nodes

EARLIEST, LATEST = "#earliest", "#latest"
Bounds = tuple[Tree, Tree]

_MOST_NODES = 20_000
_ANYTHING: Bounds = -math.inf, math.inf
_MIRRORED = {">": "<", ">=": "<="}


class Enclosure:
    """Bounds of expressions in which the `species` stay as they are.

    A bound that needs no species is given a name, so that it is computed once for each stretch.
    `steps` has those names in order, each with its tree.
    """

    def __init__(self, species: Collection[str]) -> None:
        self._species = frozenset(species)
        self._named: dict[Tree, Bounds] = {TIME: (EARLIEST, LATEST)}
        self.steps: dict[str, Tree] = {}

    def bounds(self, tree: Tree) -> Bounds:
        """The least and the greatest value."""
        if TIME not in (names := names_in(tree)):
            return tree, tree
        if tree in self._named:
            return self._named[tree]
        assert isinstance(tree, tuple)
        operation, *operands = tree
        if operation in CHAINS and len(operands) > 2:
            operation, *operands = self._in_pairs(operation, operands)
        low, high = self._apply(operation, *map(self.bounds, operands))
        if names & self._species:
            if any(True for _ in islice(nodes(("+", low, high)), _MOST_NODES, None)):
                raise InputError("time and the counts are mixed too deeply to bound this rate")
            return low, high
        self._named[tree] = found = f"#low {len(self._named)}", f"#high {len(self._named)}"
        self.steps |= zip(found, (low, high), strict=True)
        return found

    def _in_pairs(self, operation: str, operands: list[Tree]) -> tuple[Tree, ...]:
        """A chain as two operands, with all that needs no species in one of them."""
        uses = {each: names_in(each) for each in operands}
        counted = [each for each in operands if uses[each] & self._species]
        one = counted if len(counted) < len(operands) else []
        one = one or [each for each in operands if TIME not in uses[each]]
        one = one or operands[: len(operands) // 2]
        other = list(operands)
        for each in one:
            other.remove(each)
        return operation, chain(operation, one), chain(operation, other)

    def _is_not_negative(self, tree: Tree) -> bool:
        if isinstance(tree, tuple):
            return tree[0] in ("+", "*", "/") and all(map(self._is_not_negative, tree[1:]))
        return tree in self._species if isinstance(tree, str) else tree >= 0

    def _apply(self, operation: str, *operands: Bounds) -> Bounds:
        (a, b), (c, d) = x, y = operands[0], operands[-1]
        nearest_zero: Tree = ("min", ("max", a, 0.0), b)
        match operation:
            case "+" | "min" | "max":
                return (operation, a, c), (operation, b, d)
            case "-":
                return ("-", a, d), ("-", b, c)
            case "*" if a is b and self._is_not_negative(a):
                return ("*", a, c), ("*", a, d)
            case "*" | "/" if c is d and self._is_not_negative(c):
                return (operation, a, c), (operation, b, c)
            case "*":
                return _corners("*", x, y)
            case "/":
                return _where(("or", (">", c, 0.0), ("<", d, 0.0)), _corners("/", x, y), _ANYTHING)
            case "^":
                is_tame = ("or", (">=", a, 0.0), ("==", c, d))
                return _where(is_tame, _corners("^", (a, nearest_zero, b), y), _ANYTHING)
            case "%":
                is_unbroken = ("and", ("==", c, d), ("<", ("-", b, a), ("abs", c)))
                ends = ("%", a, c), ("%", b, c)
                everything = ("min", c, 0.0), ("max", d, 0.0)
                return _where((*is_unbroken, ("<=", *ends)), ends, everything)
            case "falling":
                value = ("falling", a, c)
                return _where(("and", ("==", a, b), ("==", c, d)), (value, value), _ANYTHING)
            case "<" | "<=":
                return (operation, b, c), (operation, a, d)
            case ">" | ">=":
                return self._apply(_MIRRORED[operation], y, x)
            case "==":
                return ("and", (">=", a, d), ("<=", b, c)), ("and", ("<=", a, d), (">=", b, c))
            case "!=":
                return ("or", (">", a, d), ("<", b, c)), ("or", ("<", a, d), (">", b, c))
            case "not":
                return self._apply("==", x, (0.0, 0.0))
            case "and" | "or":
                (a, b), (c, d) = (self._apply("!=", each, (0.0, 0.0)) for each in (x, y))
                return (operation, a, c), (operation, b, d)
            case "if":
                surely, possibly = self._apply("!=", x, (0.0, 0.0))
                either = ("min", operands[1][0], c), ("max", operands[1][1], d)
                return _where(surely, operands[1], _where(possibly, either, y))
            case "negate" | "acos":
                return (operation, b), (operation, a)
            case "square" | "abs" | "cosh":
                return (operation, nearest_zero), (operation, ("max", ("abs", a), ("abs", b)))
            case "sin" | "cos":
                peak, both = 0.25 * (operation == "sin"), ((operation, a), (operation, b))
                low = ("if", _passes(x, 2 * math.pi, peak + 0.5), -1.0, ("min", *both))
                return low, ("if", _passes(x, 2 * math.pi, peak), 1.0, ("max", *both))
            case "tan":
                return _where(_passes(x, math.pi, 0.5), _ANYTHING, (("tan", a), ("tan", b)))
            case "sqrt" | "log" | "log10":
                return (operation, ("max", a, 0.0)), (operation, b)
        return (operation, a), (operation, b)  # all the other functions rise


def _corners(operation: str, xs: Collection[Tree], ys: Collection[Tree]) -> Bounds:
    xs, ys = ({id(each): each for each in side}.values() for side in (xs, ys))
    values: list[Tree] = [(operation, x, y) for x in xs for y in ys]
    return chain("min", values), chain("max", values)


def _where(condition: Tree, then: Bounds, otherwise: Bounds) -> Bounds:
    return ("if", condition, then[0], otherwise[0]), ("if", condition, then[1], otherwise[1])


def _passes(bounds: Bounds, cycle: float, share: float) -> Tree:
    """Whether a point that lies at this share of some cycle is within the bounds."""
    return ("!=", *(("floor", ("-", ("/", end, cycle), share)) for end in bounds))
