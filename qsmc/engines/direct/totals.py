"""Sums of species as variables of their own, which each reaction changes by a fixed amount.

A kernel then need not add up a thousand counts at each event, and can tell which reactions lower
the population.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile

import numpy as np

from qsmc.arrays import Ints
from qsmc.models.bytecode import Assembly, assemble
from qsmc.models.definition import Definition
from qsmc.models.operations import Tree, chain

_LARGEST_COEFFICIENT = 1000


@dataclass(frozen=True, eq=False)
class WithTotals:
    """A definition whose variables are its species and then its totals."""

    variables: tuple[str, ...]
    expressions: tuple[Tree, ...]
    assembly: Assembly
    coefficients: Ints
    """`[total, species]`, none of them negative."""
    jumps: Ints
    """`[channel, variable]`."""


@lru_cache(maxsize=16)
def with_totals(definition: Definition) -> WithTotals:
    species = {name: index for index, name in enumerate(definition.variables)}
    totals: dict[tuple[tuple[int, int], ...], str] = {}

    def term(tree: Tree) -> tuple[int, int] | None:
        """The species and the whole coefficient, if the tree is a multiple of one species."""
        match tree:
            case str(name) if name in species:
                return species[name], 1
            case ("*", float(times), str(name)) | ("*", str(name), float(times)):
                if name in species and times.is_integer() and 0 < times <= _LARGEST_COEFFICIENT:
                    return species[name], int(times)
        return None

    def rewritten(tree: Tree) -> Tree:
        if not isinstance(tree, tuple):
            return tree
        operation, *operands = tree
        # Only the leading terms are taken, so that the rest is rounded as it was.
        terms = tuple(takewhile(bool, map(term, operands))) if operation == "+" else ()
        if len(terms) < 2:
            return (operation, *map(rewritten, operands))
        name = totals.setdefault(tuple(sorted(filter(None, terms))), f"#total {len(totals)}")
        return chain("+", [name, *map(rewritten, operands[len(terms) :])])

    expressions = tuple(map(rewritten, definition.expressions))
    coefficients = np.zeros((len(totals), len(species)), dtype=np.int64)
    for row, terms in zip(coefficients, totals, strict=True):
        for index, times in terms:
            row[index] += times
    variables = (*species, *totals.values())
    changes = definition.jumps.astype(float) @ coefficients.T  # integers would not use BLAS
    jumps = np.hstack([definition.jumps, changes.astype(np.int64)])
    return WithTotals(variables, expressions, assemble(expressions, variables), coefficients, jumps)
