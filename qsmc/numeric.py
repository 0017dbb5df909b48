"""The one check of a number that a user gave, whether as a parameter or as an option."""

import math
from numbers import Integral, Real
from typing import Any

from qsmc.errors import InputError, quoted


def nearest_whole(value: float) -> int | None:
    """The integer that `value` is but for rounding, if there is one."""
    if isinstance(value, int):
        return value
    if math.isfinite(value) and abs(value - round(value)) <= 1e-9 + 4 * math.ulp(value):
        return round(value)
    return None


def number(
    value: Any,
    what: str,
    least: float | None = None,
    most: float | None = None,
    *,
    step: int | None = None,
    positive: bool = False,
) -> int | float:
    """`value` as a plain, finite int or float, or an error that says which values are right.

    `least` and `most` are allowed themselves. A `step` of 1 asks for a whole number and 2 for an
    even one; `1e8` counts as whole.
    """
    kind = {None: "a positive" if positive else "a", 1: "a whole", 2: "an even"}[step]
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{what} must be {kind} number, not {quoted(value)}")
    plain = int(value) if isinstance(value, Integral) else float(value)
    if not abs(plain) < 1e308 and (not step or isinstance(plain, int)):
        shown = "one so large" if isinstance(plain, int) else plain
        finite = "a positive, finite" if positive else "a finite"
        raise InputError(f"{what} must be {finite} number, not {shown}")
    found = nearest_whole(plain) if step else plain
    if (
        found is None
        or (step and found % step)
        or (least is not None and found < least)
        or (most is not None and found > most)
        or (positive and found <= 0)
    ):
        shown = plain if isinstance(plain, int) else f"{plain:.16g}"
        raise InputError(f"{what} must be {kind} number{_range(least, most)}, not {shown}")
    return found


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    """A `number` that must be whole."""
    return int(number(value, what, least, most, step=1))


def positive_number(value: Any, what: str) -> float:
    """A `number` above 0."""
    return float(number(value, what, positive=True))


def _range(least: float | None, most: float | None) -> str:
    if least is not None and most is not None:
        return f" from {least:g} to {most:g}"
    if least is not None:
        return f" of at least {least:g}"
    return "" if most is None else f" of at most {most:g}"
