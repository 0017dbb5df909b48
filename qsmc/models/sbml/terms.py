"""Takes a kinetic law apart into terms."""

from collections.abc import Callable, Sequence

from qsmc.models.operations import Tree

SumTest = Callable[[Sequence[Tree], tuple[Tree, ...]], bool]
"""Of a sum's terms, and of the factors that the law multiplies them by."""


def multiply_out(tree: Tree, factors: tuple[Tree, ...], test: SumTest, inner: bool) -> list[Tree]:
    """The tree multiplied out over the sums that pass the test, or [] if none does.

    `factors` is what the law multiplies the tree by. `inner` looks inside such a sum as well.
    """
    match tree:
        case ("+" | "-", *_) | ("if", _, _, _):
            is_choice = tree[0] == "if"
            parts = list(tree[2:]) if is_choice else _summands(tree)
            passes = test(parts, factors)
            found = [
                multiply_out(p, factors, test, inner) if inner or not passes else [] for p in parts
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
                if terms := multiply_out(operand, (*factors, *before, *after), test, inner):
                    return [("*", *before, term, *after) for term in terms]
        case ("/", above, below):
            terms = multiply_out(above, (*factors, ("/", 1.0, below)), test, inner)
            return [("/", term, below) for term in terms]
        case ("negate", operand):
            return [
                ("negate", term) for term in multiply_out(operand, (*factors, -1.0), test, inner)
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


def name_factors(tree: Tree, literals: dict[str, float], is_factor: bool = False) -> Tree:
    """The tree with a name for each number that multiplies, since it may be a rate constant."""
    if isinstance(tree, tuple):
        inside = tree[0] in ("*", "/") or (tree[0] == "negate" and is_factor)
        return (tree[0], *(name_factors(operand, literals, inside) for operand in tree[1:]))
    if isinstance(tree, str) or not is_factor or tree in (0.0, 1.0):
        return tree
    literals[f"#{tree!r}"] = tree
    return f"#{tree!r}"


def unconditional(tree: Tree) -> Tree:
    """A term with its conditions taken to hold."""
    match tree:
        case ("if", _, branch, 0.0) | ("if", _, 0.0, branch):
            return unconditional(branch)
        case (operation, *operands):
            return (operation, *map(unconditional, operands))
    return tree
