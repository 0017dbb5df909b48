"""Non-negative numbers with a double's precision and almost unlimited range.

A lifetime of 10^837 rests on probabilities that no double can hold, and logarithms are slow and
lose digits. A number here is the pair `(mantissa, level)`, worth `mantissa * 2^(800 level)`.
Changing level multiplies by a power of two, so it never rounds.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact.arrays import Floats, log
from exact.compiling import inline

UP, DOWN = 2.0**800, 2.0**-800
LARGEST, SMALLEST = 2.0**400, 2.0**-400
LOG_UP = 800 * math.log(2)
ZERO_LEVEL = -(2**29)

Number = tuple[float, int]


class Extended(NamedTuple):
    """An array of such numbers."""

    mantissa: Floats
    level: NDArray[np.int32]

    def logs(self) -> Floats:
        """The natural logarithms."""
        return log(self.mantissa) + LOG_UP * self.level

    def doubles(self) -> Floats:
        """The nearest doubles."""
        if np.any((self.level != 0) & (self.mantissa > 0)):
            return np.ldexp(self.mantissa, 800 * np.clip(self.level, -3, 3))
        return self.mantissa


def zeros(size: int) -> Extended:
    """An array of zeros."""
    return Extended(np.zeros(size), np.full(size, ZERO_LEVEL, np.int32))


def from_logs(logs: Floats) -> Extended:
    """The numbers with these natural logarithms."""
    level = np.where(logs > -np.inf, np.rint(logs / LOG_UP), ZERO_LEVEL)
    return Extended(np.exp(logs - LOG_UP * level), level.astype(np.int32))


def from_log(logarithm: float) -> Number:
    """The number with this natural logarithm."""
    mantissa, level = from_logs(np.array([logarithm]))
    return float(mantissa[0]), int(level[0])


@inline
def tidy(mantissa: float, level: int) -> Number:
    """Bring a mantissa within 2^±400, so that the product of two is still a double."""
    if mantissa >= LARGEST:
        return mantissa * DOWN, level + 1
    if mantissa >= SMALLEST:
        return mantissa, level + 0
    if mantissa == 0:
        return 0.0, ZERO_LEVEL
    return mantissa * UP, level - 1


@inline
def lowered(mantissa: float, levels: int) -> float:
    """The mantissa of the same number at a level that is `levels` >= 0 higher."""
    if levels == 0:
        return mantissa
    if levels == 1:
        return mantissa * DOWN
    return mantissa * DOWN * DOWN if levels == 2 else 0.0


@inline
def double(mantissa: float, level: int) -> float:
    """The nearest double."""
    if level <= 0:
        return lowered(mantissa, -level)
    return mantissa * UP if level == 1 else np.inf


@inline
def add(mantissa: float, level: int, other: float, other_level: int) -> Number:
    """The sum, not tidied. Each term is tidy, a product of two tidy numbers, or such a sum."""
    if level == other_level:
        return mantissa + other, level + 0
    if level > other_level:
        return mantissa + lowered(other, level - other_level), level + 0
    return other + lowered(mantissa, other_level - level), other_level + 0


@inline
def add_at(array: Extended, index: int, mantissa: float, level: int) -> None:
    """Add to one entry of an array."""
    array.mantissa[index], array.level[index] = add(
        array.mantissa[index], array.level[index], mantissa, level
    )


@inline
def times(array: Extended, index: int, mantissa: float, level: int) -> Number:
    """The tidy product of an entry, which need not be tidy, and a tidy number."""
    own, own_level = tidy(array.mantissa[index], array.level[index])
    return tidy(own * mantissa, own_level + level)
