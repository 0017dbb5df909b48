"""A model's parameters: their defaults and the values that they may take."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.models.fields import checked_table
from qsmc.models.operations import Tree, compute
from qsmc.models.scope import Scope
from qsmc.numeric import number


@dataclass(frozen=True)
class Parameter:
    """One entry of `[parameters]`."""

    name: str
    default: Tree | None
    """An expression of the other parameters, or None where the user must give a value."""
    written: int | float | str | None
    """The default as the file has it."""
    least: float | None = None
    most: float | None = None
    step: int | None = None
    """1 for a whole number and 2 for an even one."""

    def checked(self, given: Any) -> int | float:
        """The value, or an error that says which values are right."""
        return read_number(given, self.name, self.least, self.most, step=self.step)

    def checked_each(self, values: Floats) -> Floats:
        """`checked`, for a value at each site of a graph."""
        for value in np.unique(values) if self.step else (values.min(), values.max()):
            self.checked(float(value))
        return values


def read_parameter(name: str, entry: Any, scope: Scope) -> Parameter:
    """From `name = default` or `name = { default, min, max, whole, even }`."""
    if not isinstance(entry, dict):
        entry = {"default": entry}
    checked_table(entry, name, ("default", "min", "max", "whole", "even"))
    for flag in ("whole", "even"):
        if not isinstance(entry.get(flag, False), bool):
            raise InputError(f"{flag} must be true or false")
    written = entry.get("default")
    least, most = (number(entry[key], key) if key in entry else None for key in ("min", "max"))
    step = 2 if entry.get("even") else 1 if entry.get("whole") else None
    default = None if written is None else scope.read_constant(written)
    return Parameter(name, default, written, least, most, step)


def read_number(
    given: Any,
    what: str,
    least: float | None = None,
    most: float | None = None,
    *,
    step: int | None = None,
) -> int | float:
    """A parameter's value, which may also be text such as `1e3` or `1/140`."""
    if isinstance(given, str):
        for read in (int, float, _arithmetic):
            with suppress(ValueError):
                given = read(given)
                break
    return number(given, what, least, most, step=step)


def _arithmetic(text: str) -> float:
    return float(compute(Scope((), (), {}).read(text), {}))
