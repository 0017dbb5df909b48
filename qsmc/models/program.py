"""The interpreter. It is compiled once, so that no model needs a compilation to be tabulated."""

import math

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel, inline, kernel
from qsmc.models import operations
from qsmc.models.bytecode import CONSTANT, OPCODES, VARIABLE, Program
from qsmc.models.operations import ROUNDING_ERROR


def _codes(names: str) -> list[int]:
    return [OPCODES[name] for name in names.split()]


_LOAD, _STORE, _JUMP, _UNLESS = _codes("load store jump unless")
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _MODULO = _codes("+ - * / ^ %")
_EQUAL, _UNEQUAL, _LESS, _AT_MOST, _GREATER, _AT_LEAST = _codes("== != < <= > >=")
_AND, _OR, _NOT, _MIN, _MAX, _FALLING = _codes("and or not min max falling")
_NEGATE, _SQUARE, _ABS, _SQRT, _FLOOR, _CEIL = _codes("negate square abs sqrt floor ceil")
_EXP, _LOG, _LOG10, _SIN, _COS, _TAN = _codes("exp log log10 sin cos tan")
_ASIN, _ACOS, _ATAN, _SINH, _COSH, _TANH = _codes("asin acos atan sinh cosh tanh")
_ASINH, _ACOSH, _ATANH = _codes("asinh acosh atanh")

falling = inline(operations.falling)


@kernel
def slow_operation(opcode: int, x: float, y: float) -> float:
    """The operations that take long enough for a call not to matter."""
    if opcode == _POWER:
        return x**y
    if opcode == _MODULO:
        return x % y
    if opcode == _FALLING:
        return falling(x, y)
    if opcode == _SQRT:
        return math.sqrt(x)
    if opcode == _FLOOR:
        return np.floor(x)
    if opcode == _CEIL:
        return np.ceil(x)
    if opcode == _EXP:
        return math.exp(x)
    if opcode == _LOG:
        return math.log(x)
    if opcode == _LOG10:
        return math.log10(x)
    if opcode == _SIN:
        return math.sin(x)
    if opcode == _COS:
        return math.cos(x)
    if opcode == _TAN:
        return math.tan(x)
    if opcode == _ASIN:
        return math.asin(x)
    if opcode == _ACOS:
        return math.acos(x)
    if opcode == _ATAN:
        return math.atan(x)
    if opcode == _SINH:
        return math.sinh(x)
    if opcode == _COSH:
        return math.cosh(x)
    if opcode == _TANH:
        return math.tanh(x)
    if opcode == _ASINH:
        return math.asinh(x)
    if opcode == _ACOSH:
        return math.acosh(x)
    if opcode == _ATANH:
        return math.atanh(x)
    whole = np.rint(x)  # snap
    return whole if abs(x - whole) <= ROUNDING_ERROR * abs(whole) else x


@inline
def _apply(opcode: int, x: float, y: float) -> float:
    if opcode == _LOAD:
        return y
    if opcode == _ADD:
        return x + y
    if opcode == _SUBTRACT:
        return x - y
    if opcode == _MULTIPLY:
        return x * y
    if opcode == _DIVIDE:
        return x / y
    if opcode == _EQUAL:
        return np.float64(x == y)
    if opcode == _UNEQUAL:
        return np.float64(x != y)
    if opcode == _LESS:
        return np.float64(x < y)
    if opcode == _AT_MOST:
        return np.float64(x <= y)
    if opcode == _GREATER:
        return np.float64(x > y)
    if opcode == _AT_LEAST:
        return np.float64(x >= y)
    if opcode == _AND:
        return np.float64((x != 0.0) & (y != 0.0))
    if opcode == _OR:
        return np.float64((x != 0.0) | (y != 0.0))
    if opcode == _NOT:
        return np.float64(x == 0.0)
    if opcode == _MIN:
        return np.minimum(x, y)
    if opcode == _MAX:
        return np.maximum(x, y)
    if opcode == _NEGATE:
        return -x
    if opcode == _SQUARE:
        return x * x
    if opcode == _ABS:
        return abs(x)
    return slow_operation(opcode, x, y)


@inline
def evaluate(program: Program, index: int, state: Ints, stack: Floats) -> float:
    """Expression `index` in one state. `stack` is scratch space of `STACK_SIZE` doubles."""
    code, starts, constants = program
    value = 0.0
    at, end = starts[index], starts[index + 1]
    while at < end:
        instruction = code[np.uint64(at)]
        at += 1
        opcode, source, position = instruction & 255, instruction >> 8 & 3, instruction >> 10
        if opcode == _STORE:
            stack[np.uint64(position)] = value
        elif opcode == _JUMP:
            at += position
        elif opcode == _UNLESS:
            if value == 0.0:
                at += position
        else:
            if source == VARIABLE:
                operand = np.float64(state[np.uint64(position)])
            elif source == CONSTANT:
                operand = constants[np.uint64(position)]
            else:
                operand = stack[np.uint64(position)]
            value = _apply(opcode, value, operand)
    return value


@bare_kernel
def evaluate_apart(program: Program, index: int, state: Ints, stack: Floats) -> float:
    """`evaluate` as a call, for a kernel that would be slow to compile with many copies of it."""
    return evaluate(program, index, state, stack)


@bare_kernel
def evaluate_rows(program: Program, first: int, states: Ints, stack: Floats, out: Floats) -> None:
    """Set `out[row, i]` to expression `first + i` in `states[row]`."""
    for row in range(len(states)):
        state = states[row]
        for column in range(out.shape[1]):
            out[row, column] = evaluate(program, first + column, state, stack)
