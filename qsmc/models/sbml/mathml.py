"""From MathML to the expressions of a model file."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from qsmc.errors import InputError
from qsmc.models.expressions import MAX_DEPTH, MAX_LENGTH, too_deep
from qsmc.models.sbml.opening import libsbml, unsupported
from qsmc.models.scope import MAX_OPERATIONS

Names = Callable[[str], str]
"""The expression that an SBML id stands for."""


def _by_type(prefix: str, forms: Mapping[str, Any]) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{name}"): form for name, form in forms.items()}


_REFUSED = _by_type(
    "",
    {
        "NAME_TIME": "expressions that depend on time",
        "FUNCTION_DELAY": "delays",
        "FUNCTION_RATE_OF": "rateOf expressions",
    },
)
_CHAINS = _by_type("", {"PLUS": ("+", "0"), "TIMES": ("*", "1")})
_CHAINS |= _by_type("LOGICAL_", {"AND": ("&&", "1"), "OR": ("||", "0")})
_RELATIONS = _by_type(
    "RELATIONAL_", {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
)
_VARIADIC = _by_type("FUNCTION_", {"MIN": "min", "MAX": "max"})
_SAME = ("abs", "exp", "ln", "floor", "factorial", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_FORMS = {
    0: _by_type("CONSTANT_", {"E": repr(math.e), "PI": repr(math.pi), "TRUE": "1", "FALSE": "0"}),
    1: _by_type("", {"MINUS": "(-{0})", "LOGICAL_NOT": "(!{0})"})
    | _by_type("FUNCTION_", {name.upper(): name + "({0})" for name in _SAME})
    | _by_type(
        "FUNCTION_",
        {
            "CEILING": "ceil({0})",
            "ROOT": "sqrt({0})",
            "LOG": "log10({0})",
            "ARCSIN": "asin({0})",
            "ARCCOS": "acos({0})",
            "ARCTAN": "atan({0})",
            "ARCSINH": "asinh({0})",
            "ARCCOSH": "acosh({0})",
            "ARCTANH": "atanh({0})",
            "ARCSEC": "acos(1 / {0})",
            "ARCCSC": "asin(1 / {0})",
            "ARCCOT": "atan(1 / {0})",
            "ARCSECH": "acosh(1 / {0})",
            "ARCCSCH": "asinh(1 / {0})",
            "ARCCOTH": "atanh(1 / {0})",
            "SEC": "(1 / cos({0}))",
            "CSC": "(1 / sin({0}))",
            "COT": "(1 / tan({0}))",
            "SECH": "(1 / cosh({0}))",
            "CSCH": "(1 / sinh({0}))",
            "COTH": "(1 / tanh({0}))",
        },
    ),
    2: _by_type(
        "",
        {
            "MINUS": "({0} - {1})",
            "DIVIDE": "({0} / {1})",
            "POWER": "({0} ^ {1})",
            "FUNCTION_POWER": "({0} ^ {1})",
            "FUNCTION_ROOT": "({1} ^ (1 / {0}))",
            "FUNCTION_LOG": "(log10({1}) / log10({0}))",
            "FUNCTION_QUOTIENT": "if({0} / {1} < 0, ceil({0} / {1}), floor({0} / {1}))",
            "FUNCTION_REM": "if({0} < 0, -(-{0} % abs({1})), {0} % abs({1}))",
            "LOGICAL_IMPLIES": "(!{0} || {1})",
        },
    ),
}
"""By the number of operands. Every form is one term, so it needs no brackets as an operand."""


def literal(value: float) -> str:
    if not math.isfinite(value):
        return f"({(value > 0) - (value < 0)} / 0)"
    return f"({value!r})" if math.copysign(1, value) < 0 else repr(value).removesuffix(".0")


class Translator:
    """Writes out one model's mathematics, with its function definitions expanded."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._depth = self._operations = 0

    def translate(self, node: Any, names: Names) -> str:
        if node is None:
            raise InputError("an SBML element lacks its <math>")
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise InputError(f"a model may have {MAX_OPERATIONS} operations in all")
        if self._depth > MAX_DEPTH:
            raise too_deep()
        self._depth += 1
        text = self._write(node, names)
        self._depth -= 1
        if len(text) > MAX_LENGTH:
            raise InputError(f"an expression may have {MAX_LENGTH} characters when written out")
        return text

    def _write(self, node: Any, names: Names) -> str:
        kind = node.getType()
        if kind in _REFUSED:
            raise unsupported(_REFUSED[kind])
        if kind == libsbml.AST_NAME:
            return names(node.getName())
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return literal(float(node.getValue()))
        operands = [self.translate(child, names) for child in _operands(node)]
        if kind in _CHAINS:
            sign, empty = _CHAINS[kind]
            return f"({f' {sign} '.join(operands)})" if operands else empty
        if kind in _RELATIONS and len(operands) > 1:
            return f"({' && '.join(f'{a} {_RELATIONS[kind]} {b}' for a, b in pairwise(operands))})"
        if kind in _VARIADIC:
            return f"{_VARIADIC[kind]}({', '.join(operands)})"
        if kind == libsbml.AST_LOGICAL_XOR:
            return f"(({' + '.join(f'({x} != 0)' for x in operands) or 0}) % 2 == 1)"
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            text = operands.pop() if len(operands) % 2 else literal(math.nan)
            while operands:
                text = f"if({operands.pop()}, {operands.pop()}, {text})"
            return text
        if kind == libsbml.AST_FUNCTION:
            return self._expand_function(node.getName(), operands)
        if kind not in _FORMS.get(len(operands), {}):
            name = node.getName() or node.getOperatorName()
            raise InputError(f"MathML {name} of {len(operands)} operands is not supported")
        return _FORMS[len(operands)][kind].format(*operands)

    def _expand_function(self, name: str, operands: list[str]) -> str:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(operands):
            raise InputError(f"no function {name} of {len(operands)} arguments is defined")
        arguments = {function.getArgument(i).getName(): x for i, x in enumerate(operands)}

        def argument(used: str) -> str:
            if used not in arguments:
                raise InputError(f"function {name} uses {used}, which is not an argument of it")
            return arguments[used]

        return self.translate(function.getBody(), argument)


def _operands(node: Any) -> list[Any]:
    """libSBML nests a long sum or product to the left; this undoes that."""
    operands = [node.getChild(index) for index in range(node.getNumChildren())]
    while node.getType() in _CHAINS and operands and operands[0].getType() == node.getType():
        first = operands[0]
        operands[:1] = [first.getChild(index) for index in range(first.getNumChildren())]
    return operands
