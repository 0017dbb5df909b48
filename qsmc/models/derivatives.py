"""Derivatives of a model's rates and observables in its parameters, exact but for rounding.

The expressions are evaluated with a tiny imaginary step on the parameter (Squire and Trapp's
complex step). Nothing is subtracted, so a parameter may be 0, tiny or huge. Comparisons see the
imaginary part too, so steps to either side show a kink or a jump, where the derivative is NaN.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.models.operations import BINARY, COMPARISONS, UNARY, Tree, names_in
from qsmc.models.outline import under_declared_names

_STEP = 2.0**-200


def chosen_parameters(model: Model, asked: Sequence[str] | None) -> list[str]:
    """The declared names of those asked for, or for `all` of each that has a derivative."""
    if list(asked or ()) == ["all"] and "all" not in model.parameters:
        causes = {name: model.why_no_derivative(name) for name in model.parameters}
        if all(causes.values()):
            why = "".join(f"; {name}: {cause}" for name, cause in list(causes.items())[:3])
            raise InputError(f"{model.name} has no parameter with a derivative{why}")
        return [name for name, cause in causes.items() if not cause]
    known = list(model.parameters)
    names = list(under_declared_names(dict.fromkeys(asked or ()).items(), known, (), known[:50]))
    for name in names:
        if cause := model.why_no_derivative(name):
            raise InputError(f"there is no derivative in {name}: {cause}")
    return names


class Derivative:
    """A model's derivative in one of the `chosen_parameters`. Defaults that use it move with it.

    At a declared bound it is one-sided.
    """

    def __init__(self, model: Any, name: str) -> None:
        value, declared = model.values[name], model.definition.parameters[name]
        self._model, self._moved = model, model.moved_by(name)
        self._unit = max(abs(value), 1e-100) if value else 1.0
        sides = (1, 2) if value == declared.least else (-1, -2 if value == declared.most else 2)
        self._near = [_Stepped(model, name, side * _STEP * self._unit) for side in (0, *sides)]

    def rates(self, states: Ints) -> Floats:
        """Of a reaction model's `channels(states).rates`, as `[state, channel]`."""
        channels = self._model.definition.channels
        return self._columns(states, [[x.rate for x in each if x.jump] for each in channels])

    def terms(self, states: Ints) -> Floats:
        """Of `terms(states)`, which is 0 unless an observable names the parameter."""
        return self._columns(states, [[x] for x in self._model.definition.observables.terms])

    def observe(self, averages: Floats, slopes: Floats) -> dict[str, Floats]:
        """Of `observe(averages)`, given the whole derivative `slopes` of the averages."""
        with np.errstate(all="ignore"):
            found = {x: x.observe(averages + 1j * (x.step * slopes)) for x in self._near}
        return {name: self._slope(lambda x: found[x][name]) for name in found[self._near[0]]}  # noqa: B023

    def _columns(self, states: Ints, sums: Sequence[Sequence[Tree]]) -> Floats:
        slopes = np.zeros((len(sums), len(states)))
        for row, trees in zip(slopes, sums, strict=True):
            for tree in trees:
                if (names := names_in(tree)) & self._moved:
                    columns = zip(self._model.variables, states.T, strict=True)
                    counts = {name: 1.0 * column for name, column in columns if name in names}
                    row += self._slope(lambda x: _compute(tree, x.values | counts))  # noqa: B023
        return slopes.T

    def _slope(self, function: Callable[["_Stepped"], Any]) -> Floats:
        with np.errstate(all="ignore"):
            here, one, other = map(function, self._near)
            slope, rival = np.imag(one) / self._near[1].step, np.imag(other) / self._near[2].step
            is_smooth = np.abs(slope - rival) <= 1e-9 * np.abs(slope) + 1e-25 / self._unit
            for side in (one, other):
                is_smooth &= np.abs(np.real(side - here)) <= 1e-12 * np.abs(here)
        return np.where(is_smooth, slope + 0.0, np.nan)


class _Stepped(Model):
    """As much of a model as `observe` needs, with an imaginary step on one parameter."""

    def __init__(self, model: Any, name: str, step: float) -> None:
        self.step, self._model, definition = step, model, model.definition
        self.values = {**model.values, name: np.complex128(model.values[name], step)}
        followers = model.moved_by(name) - {name}
        for each in filter(followers.__contains__, definition.parameter_order):
            slope = np.imag(_compute(definition.parameters[each].default, self.values))
            self.values[each] = model.values[each] + 1j * slope

    @property
    def size(self) -> Any:
        return self._model.size and _compute(self._model.size_expression, self.values)

    def own_observables(self, averages: Floats) -> dict[str, Floats]:
        means = {f"#{column}": averages[..., column] for column in range(averages.shape[-1])}
        formulas = self._model.definition.observables.formulas
        return {name: _compute(tree, self.values | means) for name, tree in formulas.items()}


def _compute(tree: Tree, values: Mapping[str, Any]) -> Any:
    """`operations.compute`, where some values have a step."""
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    name, operands = tree[0], [_compute(operand, values) for operand in tree[1:]]
    if name == "if":
        return np.where(*operands)
    if name in UNARY:
        return _apply(name, *operands)
    return reduce(lambda x, y: _apply(name, x, y), operands)


def _apply(name: str, *operands: Any) -> Any:
    """One operation. NumPy orders complex numbers by the real part, and then by the step."""
    plain, x, y = UNARY.get(name) or BINARY[name], operands[0], operands[-1]
    if name in (*COMPARISONS, "min", "max") or not any(map(np.iscomplexobj, operands)):
        return plain(*operands)
    real = plain(*map(np.real, operands))  # to the bit as the model has it
    if name in ("floor", "ceil"):
        return real - (x < real) if name == "floor" else real + (x > real)
    if name == "abs":
        return np.maximum(x, -x)
    if name == "%":
        return x - y * _apply("floor", _apply("/", x, y))
    if name == "falling":
        factors = (np.where(k < y, x - k, 1) for k in range(min(int(np.max(y).real), 200)))
        product: Any = math.prod(factors)
        return real + 1j * np.where(np.imag(y), np.nan, np.imag(product))
    return real + 1j * np.imag(x if name == "snap" else plain(*operands))
