"""Jumps of random or computed size: how they are read, and the ways in which they can turn out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.expressions import Scope, dependency_order
from qsmc.models.fields import MAX_COUNT, named_entries, within
from qsmc.models.operations import DRAWS, Tree, compute, names_in, substitute

MAX_DRAWS = 64
DRAWN = tuple(f"#draw {number}" for number in range(MAX_DRAWS))
"""The names that the draws of a law go by in its trees."""
_MOST_VALUES = 20_000_000
WHOLE = 1e-9
"""How far from a whole number rounding may leave a count, beside a few of its last bits."""


class Ways(NamedTuple):
    """The ways in which a law turns out from some states. A state's ways are adjacent."""

    rows: Ints
    """The state from which each begins."""
    steps: Ints
    """`[way, change]`, in the order of `Law.changes`. Several ways may make the same steps."""
    chances: Floats
    drawn: dict[str, Floats]
    """The value of each draw."""


@dataclass(frozen=True)
class Law:
    """A jump as an expression of the state and of some draws."""

    draws: tuple[tuple[Any, ...], ...]
    """Such as `("binomial", n, p)`. The arguments may use the earlier ones, as `DRAWN`."""
    changes: tuple[tuple[int, Tree], ...]
    """The index of a variable, and what is added to it."""

    @property
    def trees(self) -> list[Tree]:
        return [*(x for draw in self.draws for x in draw[1:]), *(x for _, x in self.changes)]

    @property
    def names(self) -> set[str]:
        """Those of the model that it uses."""
        return set().union(*map(names_in, self.trees)).difference(DRAWN)

    def mean_steps(self, values: Mapping[str, Any]) -> list[Any]:
        """The changes with each draw at its mean, as a mean-field equation has them."""
        values = dict(values)
        for name, (kind, *trees) in zip(DRAWN, self.draws, strict=False):
            values[name] = _DISTRIBUTIONS[kind].mean(*(compute(x, values) for x in trees))
        return [compute(tree, values) for _, tree in self.changes]

    def stages(self, variables: Sequence[str]) -> list[tuple[tuple[Any, ...], dict[str, Tree]]]:
        """The law a draw at a time: that draw, as `DRAWN[0]`, and what to keep for the later ones.

        Each stage uses the names that the one before keeps. The last keeps the new counts.
        """
        changes, draws, stages = dict(self.changes), list(self.draws), []
        counts = [[name, *_terms(changes.get(at, 0.0))] for at, name in enumerate(variables)]
        known, kept = set(variables), dict[Tree, str]()

        def cut(tree: Any) -> Any:
            """With a name in place of each largest part that needs no later draw."""
            if not names_in(tree) & later:
                is_new = names_in(tree) & (known | {name})
                return kept.setdefault(tree, f"#{name} {len(kept)}") if is_new else tree
            return (tree[0], *map(cut, tree[1:])) if isinstance(tree, tuple) else tree

        for at, name in enumerate(DRAWN[: max(len(draws), 1)]):
            later, kept = set(DRAWN[at + 1 : len(draws)]), {}
            draws[at + 1 :] = [(kind, *map(cut, trees)) for kind, *trees in draws[at + 1 :]]
            for terms in counts:
                due = [x for x in terms if names_in(x) & later]
                done = ("+", 0.0, *(x for x in terms if x not in due))
                terms[:] = [cut(done), *map(cut, due)] if later else [done]
            trees = {y: x for x, y in kept.items()}
            trees = trees if later else {x: y[0] for x, y in zip(variables, counts, strict=True)}
            trees = {each: substitute(tree, {name: DRAWN[0]}) for each, tree in trees.items()}
            stages.append((tuple(draws[at : at + 1]), trees))
            known = set(trees)
        return stages

    def ways(
        self,
        values: Mapping[str, Any],
        count: int,
        place: Callable[[int], str],
        tail: float,
        most: int | None = None,
    ) -> Ways:
        """From `count` states, in which each name has a value or an array of them.

        A draw's tails of less than the chance `tail` are left out, and the rest adds up to 1. With
        `most`, about so many ways stand for all of a state's. `place` puts a state into words.
        """
        rows, chances, drawn = np.arange(count), np.ones(count), dict[str, Floats]()

        def found(tree: Tree) -> Floats:
            own = {name: values[name] for name in names_in(tree) - drawn.keys()}
            own = {name: x[rows] if np.ndim(x) else x for name, x in own.items()}
            return np.broadcast_to(compute(tree, own | drawn), rows.shape)

        def require(holds: Any, what: str, shown: Floats, rule: str) -> None:
            if not holds.all():
                at = holds.argmin()
                raise InputError(f"{what} {shown[at]:.10g} at {place(rows[at])}; it must be {rule}")

        for name, (kind, *trees) in zip(DRAWN, self.draws, strict=False):
            distribution, arguments = _DISTRIBUTIONS[kind], list(map(found, trees))
            for argument, (label, rule, holds) in zip(arguments, distribution.rules, strict=True):
                require(holds(argument), f"the {label} of {kind} is", argument, rule)
            parents, value, chance = _support(distribution, arguments, tail, most)
            rows, chances = rows[parents], chances[parents] * chance
            drawn = {each: x[parents] for each, x in drawn.items()} | {name: value}
            if most and len(rows) > most * count:
                kept, chances = _some(rows, chances, most)
                rows, drawn = rows[kept], {each: x[kept] for each, x in drawn.items()}
        steps = [found(tree) for _, tree in self.changes]
        for step in steps:
            require(is_count(np.abs(step)), "the jump is", step, _A_STEP)
        return Ways(rows, np.rint(steps).astype(np.int64).T, chances, drawn)


def _terms(tree: Tree) -> list[Tree]:
    """What adds up to it."""
    if not isinstance(tree, tuple) or tree[0] not in ("+", "-", "negate"):
        return [tree]
    parts = list(map(_terms, tree[1:]))
    if tree[0] != "+":
        parts[-1] = [("negate", x) for x in parts[-1]]
    return [x for part in parts for x in part]


def read_law(entry: Mapping[str, Any], changes: Mapping[int, Any], scope: Scope) -> Law:
    """From the `draws` of a reaction, and the source of each variable's change."""
    named, trees = named_entries(entry, "draws", MAX_DRAWS), {}
    for name, source in named.items():
        with within(f"draw {name}"):
            trees[name] = scope.read_jump(source, named)
    draws: list[tuple[Any, ...]] = []

    def hoisted(tree: Tree, needed: Tree) -> Tree:
        """A draw in a branch that is not taken gets harmless arguments."""
        if not isinstance(tree, tuple):
            return tree
        operation, first = tree[0], hoisted(tree[1], needed)
        if operation == "if":
            sides = ("and", needed, first), ("and", needed, ("not", first))
            return ("if", first, *map(hoisted, tree[2:], sides))
        operands = [first, *(hoisted(each, needed) for each in tree[2:])]
        if operation not in DRAWS:
            return (operation, *operands)
        if len(draws) == MAX_DRAWS:
            raise InputError(f"a jump may have {MAX_DRAWS} draws")
        idle = 1.0 if operation == "geometric" else 0.0
        draws.append(
            (operation, *(x if needed == 1.0 else ("if", needed, x, idle) for x in operands))
        )
        return DRAWN[len(draws) - 1]

    known: dict[str, Tree] = {}
    for name in dependency_order(trees):
        known[name] = scope.counted(hoisted(substitute(trees[name], known), 1.0))
    steps = [
        (index, scope.counted(hoisted(substitute(scope.read_jump(source, named), known), 1.0)))
        for index, source in sorted(changes.items())
    ]
    return Law(tuple(draws), tuple(steps))


def is_count(x: Floats) -> Any:
    """Whether each value is a count, but for rounding."""
    with np.errstate(invalid="ignore"):
        return (np.abs(x - np.rint(x)) <= WHOLE + 4e-16 * x) & (x > -0.5) & (x <= MAX_COUNT)


class _Distribution(NamedTuple):
    rules: tuple[tuple[str, str, Callable[[Floats], Any]], ...]
    """For each argument: its name, what it must be, and the test of that."""
    mean: Callable[..., Any]
    span: Callable[..., tuple[Any, Any]]
    """Of minus the logarithm of a tail's chance, and the arguments: the first and last value."""
    log_chance: Callable[..., Floats]
    """Of a value and the arguments, but for a term that is the same for all values."""


def _bernstein(depth: float, mean: Floats, variance: Floats, most: Any) -> tuple[Any, Any]:
    reach = np.where(variance > 0, np.sqrt(2 * depth * variance) + depth * 2 / 3, 0)
    return np.ceil(mean - reach).clip(0), np.minimum(np.floor(mean + reach), most)


def _special() -> Any:
    from scipy import special  # reading a model should be quick

    return special


def _log_binomial(k: Floats, n: Floats, p: Floats) -> Floats:
    f, rest = _special(), np.rint(n) - k
    return f.xlogy(k, p) + f.xlog1py(rest, -p) - f.gammaln(k + 1) - f.gammaln(rest + 1)


_A_STEP = f"a whole number, of at most {MAX_COUNT:g} either way"
_DISTRIBUTIONS = {
    "binomial": _Distribution(
        (
            ("n", f"a whole number from 0 to {MAX_COUNT:g}", is_count),
            ("p", "from 0 to 1", lambda p: (p >= 0) & (p <= 1)),
        ),
        np.multiply,
        lambda depth, n, p: _bernstein(depth, np.rint(n) * p, n * p * (1 - p), np.rint(n)),
        _log_binomial,
    ),
    "poisson": _Distribution(
        (("mean", f"from 0 to {MAX_COUNT:g}", lambda mean: (mean >= 0) & (mean <= MAX_COUNT)),),
        np.positive,
        lambda depth, mean: _bernstein(depth, mean, mean, np.inf),
        lambda k, mean: _special().xlogy(k, mean) - _special().gammaln(k + 1),
    ),
    "geometric": _Distribution(
        (("p", "above 0 and at most 1", lambda p: (p * MAX_COUNT >= 1) & (p <= 1)),),
        np.reciprocal,
        lambda depth, p: (np.ones(len(p)), 1 + np.ceil(depth / -np.log1p(-p))),
        lambda k, p: _special().xlog1py(k - 1, -p),
    ),
}


def _support(
    distribution: _Distribution, arguments: list[Floats], tail: float, most: int | None
) -> tuple[Ints, Floats, Floats]:
    """The values of one draw: which arguments each belongs to, the value, and its chance.

    With `most`, a wide law is read on a coarser grid. Its stride is odd, so both parities are seen.
    """
    with np.errstate(divide="ignore"):
        first, last = distribution.span(-np.log(tail), *arguments)
    spans = (last - first).astype(np.int64)
    strides = spans // (4 * most) | 1 if most else np.ones_like(spans)
    counts = spans // strides + 1
    if not most and counts.sum() > _MOST_VALUES:
        raise InputError(f"a draw has {counts.max():,} values, too many to solve; simulate it")
    parents, starts = np.repeat(np.arange(len(counts)), counts), counts.cumsum() - counts
    values = first[parents] + (np.arange(len(parents)) - starts[parents]) * strides[parents]
    logs = distribution.log_chance(values, *(each[parents] for each in arguments))
    chances = np.exp(logs - np.maximum.reduceat(logs, starts)[parents])
    chances /= np.add.reduceat(chances, starts)[parents]
    kept = chances > 0
    return parents[kept], values[kept], chances[kept]


def _some(rows: Ints, chances: Floats, most: int) -> tuple[Any, Floats]:
    """Which ways to keep, and their new chances. The sample is systematic, and favours rare ways
    by the square root, since they may be the long ones."""
    shares = np.sqrt(chances)
    shares = np.minimum(most * shares / np.bincount(rows, shares)[rows], 1)
    kept = np.diff(np.floor(shares.cumsum() + 0.5), prepend=0) > 0
    weights = chances[kept] / shares[kept]
    return kept, weights / np.bincount(rows[kept], weights)[rows[kept]]
