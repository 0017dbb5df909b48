"""Whether a kinetic law has the form of a net rate: forward terms less backward ones.

A minus sign does not tell, since one-way laws subtract too: `b I (N - I) / N`, `k n (n - 1)`,
`b (1 - u) A`. So each sum in the law is evaluated at a few points, with the parameters' actual
values, to see which terms have which sign and what each depends on.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qsmc.models.definition import SbmlReaction
from qsmc.models.operations import TIME, Tree, compute, names_in, nodes, substitute

_CAN_BE_NEGATIVE = {"-", "negate", "log", "log10", "sin", "cos", "tan", "atanh"}
_LEAST_COUNTS = np.array([8, 1, 0.01, 1000])
_NEAR = 0.97
"""The points lie just below the start, or those counts, where no term vanishes by accident."""
_TRACES = ((0.0, 0.0), (1e-12, 1e-30))
"""Counts of reactants and of scarcer products. The second pair is for laws like B (A - B)."""
_TIMES = np.geomspace(1e-3, 1e7, 41)

SumTest = Callable[[Sequence[Tree], tuple[Tree, ...]], bool]
"""Of a sum's terms, and of the factors that the law multiplies them by."""


class _Dependence(NamedTuple):
    """What one term depends on."""

    constants: set[str]
    orders: dict[str, float]
    """Its kinetic order, d log(term) / d log(count), in each species that it depends on."""


def can_be_negative(tree: Tree, values: Mapping[str, float]) -> bool:
    """A quick test that most laws fail, and so need no closer look."""
    return any(
        node[0] in _CAN_BE_NEGATIVE
        if isinstance(node, tuple)
        else isinstance(node, str) and values.get(node, 0) < 0
        for node in nodes(tree)
    )


class KineticLaw:
    """One reaction's law, at one point of a sweep.

    `values` holds the parameters and the start. `constants` are the parameters that are neither
    compartments nor species, and `tracked` the species that change and that some rate reads.
    """

    def __init__(
        self,
        tree: Tree,
        reaction: SbmlReaction,
        values: Mapping[str, float],
        constants: Collection[str],
        tracked: Collection[str],
    ) -> None:
        self.tree, self.reaction = tree, reaction
        self._literals: dict[str, float] = {}
        self._symbolic = _name_factors(tree, self._literals)
        given = {name: values[name] for name in sorted(names_in(tree) - {TIME})} | self._literals
        self._zeros = {name: 0.0 for name in given if not given[name] and name not in tracked}
        self._tracked = tracked
        self._constants = {name for name in given if name in constants} | self._literals.keys()
        self._products = [name for name in reaction.products if name in tracked]
        times = _telling_times(tree, {x: n for x, n in given.items() if x not in tracked})
        least = np.tile(_LEAST_COUNTS, len(times))
        self._points = {TIME: times.repeat(len(_LEAST_COUNTS))} | {
            name: _NEAR * np.maximum(value, least)
            if name in tracked
            else np.full(len(least), value or 0.37)  # a zero would hide the law's form
            for name, value in given.items()
        }

    @cached_property
    def net_terms(self) -> list[Tree]:
        """The forward and backward terms, which add up to the law. A one-way law has none."""
        found = self._split(self._is_net)
        return found or ([self.tree] if (self._at(self.tree) < 0).all() else [])

    @property
    def outer_terms(self) -> list[Tree]:
        """The terms of the outermost difference, whatever it means."""
        return self._split(self._has_both_signs, inner=False)

    @cached_property
    def may_be_net(self) -> bool:
        """Whether it has the form of a net rate, whatever the file's flag `reversible` says."""
        return bool(self.net_terms) or self._reverses(self.tree)

    @property
    def has_way_back(self) -> bool:
        """Whether a backward term is left when the parameters that are 0 are put in."""
        terms = map(_unconditional, self.net_terms or [self.tree])
        scarce = dict.fromkeys(self.reaction.reactants, 1e-12)
        return any(
            (self._at(term, state | self._zeros) < 0).any()
            for term in terms
            for state in ({}, scarce)
        )

    def _split(self, test: SumTest, inner: bool = True) -> list[Tree]:
        terms = _multiply_out(self._symbolic, (), test, inner)
        return [substitute(term, self._literals) for term in terms]

    def _at(self, tree: Tree, changes: Mapping[str, float] | None = None) -> Any:
        """The value at each of the points."""
        values = compute(tree, {**self._points, **(changes or {})})
        return np.broadcast_to(values, self._points[TIME].shape)

    def _reverses(self, tree: Tree) -> bool:
        """Whether the tree is positive without products, and negative without reactants."""

        def at(reactants: float | None, products: float | None) -> Any:
            sides = ((self.reaction.reactants, reactants), (self.reaction.products, products))
            return self._at(tree, {name: n for side, n in sides if n is not None for name in side})

        # Too many products also make k A (N - B) negative, but at any A: there, N is a capacity.
        recovers = ~(at(1e30, None) < 0)
        return any(
            (recovers & (at(None, fewer) > 0) & (at(few, None) < 0) & ~(at(few, fewer) < 0)).any()
            for few, fewer in _TRACES
        )

    def _has_both_signs(self, parts: Sequence[Tree], _: tuple[Tree, ...]) -> bool:
        return bool(_is_mixed(np.array([self._at(part) for part in parts])).any())

    def _is_net(self, parts: Sequence[Tree], factors: tuple[Tree, ...]) -> bool:
        """Whether one sum in the law sets a forward process against a backward one.

        `parts` are the sum's terms, and `factors` what the law multiplies it by.
        """
        # A term that swings, as in b0 + b1 cos(t), is no process, and nor is the t in t - T.
        by_time = {x: self._at(x).reshape(-1, len(_LEAST_COUNTS)) for x in parts}
        steady = [part for part in parts if not _is_mixed(by_time[part]).any()]
        if {TIME, ("negate", TIME)} & {*parts} or not self._has_both_signs(steady, factors):
            return False
        if self._reverses(("+", *parts)) or self._reverses(("negate", ("+", *parts))):
            return True
        terms = [("*", *factors, part) for part in parts]
        values = np.array([self._at(term) for term in terms])
        with np.errstate(invalid="ignore"):
            total = values.sum(axis=0)
        point = int(np.argmax(_is_mixed(values) * (1 + (total > 0))))
        signs = np.sign(values[:, point]) * (-1 if total[point] < 0 else 1)
        forward = [term for term, sign in zip(terms, signs, strict=True) if sign > 0]
        backward = [term for term, sign in zip(terms, signs, strict=True) if sign < 0]
        if self._products:  # nothing can run backward where there is no product to take back
            absent = dict.fromkeys(self._products, 0.0)
            backward = [
                term
                for term in backward
                if np.sign(self._at(term, absent)[point]) != np.sign(self._at(term)[point])
            ]
        if backward and self._opposes_species(("+", *parts)):
            return True
        gains = [self._dependence(term, point) for term in forward]
        losses = [self._dependence(term, point) for term in backward]
        return _are_two_processes(gains, losses) or _is_flow(gains, losses)

    def _opposes_species(self, tree: Tree) -> bool:
        """Whether plenty of one species makes a sum positive and of another negative: A - B."""
        names = [name for name in names_in(tree) if name in self._tracked]
        plenty = [self._at(tree, {name: 1e9})[:: len(_LEAST_COUNTS)] for name in names]
        return bool(_is_mixed(np.array(plenty)).any())

    def _dependence(self, term: Tree, point: int) -> _Dependence:
        names = sorted(names_in(term))
        nudges = 1 + 1e-3 * np.eye(len(names), len(names) + 1)  # the last column changes nothing
        nudged = {name: self._points[name][point] * nudges[row] for row, name in enumerate(names)}
        values = np.broadcast_to(compute(term, nudged), len(names) + 1)
        with np.errstate(all="ignore"):
            slopes = np.log(np.abs(values[:-1] / values[-1])) / np.log(1 + 1e-3)
        orders = {name: x for name, x in zip(names, slopes, strict=True) if abs(x) > 1e-9}
        counts = {name: round(x, 6) for name, x in orders.items() if name in self._tracked}
        return _Dependence(self._constants & orders.keys(), counts)


def _telling_times(tree: Tree, constants: Mapping[str, float]) -> Any:
    """Times of every scale, and between any two numbers at which a law may step."""
    if TIME not in names_in(tree):
        return np.zeros(1)
    found = [compute(x, constants) for x in nodes(tree) if names_in(x) <= constants.keys()]
    edges = np.unique([0, *_TIMES, *(x for x in found if 0 < x < np.inf)])
    return (edges[:-1] + edges[1:]) / 2


def _is_mixed(values: Any) -> Any:
    """At which points `values[term, point]` holds both signs."""
    return (values > 0).any(axis=0) & (values < 0).any(axis=0)


def _are_two_processes(forward: Sequence[_Dependence], backward: Sequence[_Dependence]) -> bool:
    """Whether opposed terms have rate constants of their own, as in `b A - d A` or `k - d A`.

    In one process they share the rate constant, and differ by a capacity or a fraction.
    """
    pairs = [(a.constants, b.constants, a.orders == b.orders) for a in forward for b in backward]
    all_proportional = all(proportional for *_, proportional in pairs)
    for first, second, proportional in pairs:
        own, shared = first - second, first & second
        if proportional:
            if not shared or (own and all_proportional):
                return True
        elif own and (second - first or not shared or len(own) > 1):
            return True
    return False


def _is_flow(forward: Sequence[_Dependence], backward: Sequence[_Dependence]) -> bool:
    """Whether a constant opposes a rate, as in `D (S0 - S)`: a chemostat's inflow and outflow."""
    return any(
        (b.orders and not a.orders) or (a.orders and not b.orders and b.constants - a.constants)
        for a in forward
        for b in backward
    )


def _multiply_out(tree: Tree, factors: tuple[Tree, ...], test: SumTest, inner: bool) -> list[Tree]:
    """The tree multiplied out over the sums that pass the test, or [] if none does.

    `factors` is what the law multiplies the tree by. `inner` looks inside such a sum as well.
    """
    match tree:
        case ("+" | "-", *_) | ("if", _, _, _):
            is_choice = tree[0] == "if"
            parts = list(tree[2:]) if is_choice else _summands(tree)
            passes = test(parts, factors)
            found = [
                _multiply_out(p, factors, test, inner) if inner or not passes else [] for p in parts
            ]
            if not (passes or any(found)):
                return []
            split = [terms or [part] for terms, part in zip(found, parts, strict=True)]
            if is_choice:
                then = [("if", tree[1], term, 0.0) for term in split[0] if term != 0.0]
                return [*then, *(("if", tree[1], 0.0, term) for term in split[1] if term != 0.0)]
            return [term for terms in split for term in terms]
        case ("*", *operands):
            for index, operand in enumerate(operands):
                before, after = operands[:index], operands[index + 1 :]
                if terms := _multiply_out(operand, (*factors, *before, *after), test, inner):
                    return [("*", *before, term, *after) for term in terms]
        case ("/", above, below):
            terms = _multiply_out(above, (*factors, ("/", 1.0, below)), test, inner)
            return [("/", term, below) for term in terms]
        case ("negate", operand):
            return [
                ("negate", term) for term in _multiply_out(operand, (*factors, -1.0), test, inner)
            ]
    return []


def _summands(tree: Tree) -> list[Tree]:
    match tree:
        case ("+", *operands):
            return [term for operand in operands for term in _summands(operand)]
        case ("-", left, right):
            return [*_summands(left), *_summands(("negate", right))]
        case ("negate", operand):
            return [("negate", term) for term in _summands(operand)]
    return [tree]


def _name_factors(tree: Tree, literals: dict[str, float], is_factor: bool = False) -> Tree:
    """The tree with a name for each number that multiplies, since it may be a rate constant."""
    if isinstance(tree, tuple):
        inside = tree[0] in ("*", "/") or (tree[0] == "negate" and is_factor)
        return (tree[0], *(_name_factors(operand, literals, inside) for operand in tree[1:]))
    if isinstance(tree, str) or not is_factor or tree in (0.0, 1.0):
        return tree
    literals[f"#{tree!r}"] = tree
    return f"#{tree!r}"


def _unconditional(tree: Tree) -> Tree:
    """A term with its conditions taken to hold."""
    match tree:
        case ("if", _, branch, 0.0) | ("if", _, 0.0, branch):
            return _unconditional(branch)
        case (operation, *operands):
            return (operation, *map(_unconditional, operands))
    return tree
