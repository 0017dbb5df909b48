"""From trees to the instructions of a machine with one accumulator.

The parts of a tree that do not depend on the state become constants, which each point of a sweep
computes once; the instructions are the same for all points.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.models.expressions import MAX_DEPTH
from qsmc.models.operations import BINARY, CHAINS, UNARY, Tree, compute, names_in

ABSORBING, POPULATION, FIRST_RATE = range(3)
"""Indices of a program's expressions. The further averaged terms follow the rates."""

STACK_SIZE = MAX_DEPTH + 8
CONSTANT, VARIABLE, STACK = range(3)
OPCODES = {
    name: code for code, name in enumerate(["load", "store", "jump", "unless", *BINARY, *UNARY])
}


class Program(NamedTuple):
    """A model's expressions with its parameters set, for `qsmc.models.program.evaluate`."""

    code: Ints
    """Each instruction is `position << 10 | source << 8 | opcode`."""
    starts: Ints
    """Expression i is `code[starts[i]:starts[i + 1]]`."""
    constants: Floats


@dataclass(frozen=True, eq=False)
class Assembly:
    """A `Program` whose constants are still expressions, so that all points of a sweep share it."""

    code: Ints
    starts: Ints
    constants: tuple[Tree, ...]
    """Expressions of the parameters alone, after a 0 for each input."""
    trees: tuple[tuple, ...]
    """The expressions, with `(VARIABLE, index)` and `(CONSTANT, index)` for their leaves."""

    def program(self, values: Mapping[str, Any]) -> Program:
        """With these values of the parameters."""
        constants = [compute(tree, values) for tree in self.constants]
        return Program(self.code, self.starts, np.array(constants, dtype=np.float64))


def assemble(
    trees: Sequence[Tree], variables: Sequence[str], inputs: Sequence[str] = ()
) -> Assembly:
    """Compile expressions of the `variables`. Any other name counts as a parameter.

    `inputs`, such as the time, are the first constants, which whoever runs the program sets.
    """
    indices = {name: index for index, name in enumerate(variables)}
    constants: dict[Tree, int] = {name: index for index, name in enumerate(inputs)}
    changing = {*variables, *inputs}

    def lower(tree: Tree) -> tuple:
        if isinstance(tree, str) and tree in indices:
            return (VARIABLE, indices[tree])
        if not isinstance(tree, tuple) or changing.isdisjoint(names_in(tree)):
            return (CONSTANT, constants.setdefault(tree, len(constants)))
        return (tree[0], *map(lower, tree[1:]))

    lowered = tuple(map(lower, trees))
    code: list[int] = []
    starts = [0]
    for tree in lowered:
        _emit(tree, 0, code)
        starts.append(len(code))
    values = (0.0,) * len(inputs) + tuple(constants)[len(inputs) :]
    return Assembly(
        np.array(code, dtype=np.int64), np.array(starts, dtype=np.int64), values, lowered
    )


def is_leaf(tree: tuple) -> bool:
    return not isinstance(tree[0], str)


def _instruction(name: str, source: int = STACK, position: int = 0) -> int:
    return position << 10 | source << 8 | OPCODES[name]


def _emit(tree: tuple, slot: int, code: list[int]) -> None:
    """Leave the tree's value in the accumulator, using the stack from `slot` up."""
    operation, first, *rest = tree
    if is_leaf(tree):
        code.append(_instruction("load", *tree))
    elif operation == "if":
        then: list[int] = []
        otherwise: list[int] = []
        for part, target in ((first, code), (rest[0], then), (rest[1], otherwise)):
            _emit(part, slot, target)
        code += [_instruction("unless", STACK, len(then) + 1), *then]
        code += [_instruction("jump", STACK, len(otherwise)), *otherwise]
    elif operation in UNARY:
        _emit(first, slot, code)
        code.append(_instruction(operation))
    else:
        waits = operation not in CHAINS and not is_leaf(rest[0])
        if waits:  # the right side is computed first, and waits on the stack for the left
            first, rest = rest[0], [first]
        _emit(first, slot, code)
        for operand in rest:
            if is_leaf(operand) and not waits:
                code.append(_instruction(operation, *operand))
            else:
                code.append(_instruction("store", STACK, slot))
                _emit(operand, slot + 1, code)
                code.append(_instruction(operation, STACK, slot))
