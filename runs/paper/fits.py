"""Reading numbers and power laws off exact results."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from qsmc import Result
from qsmc.arrays import Floats


def column(results: Sequence[Result], name: str) -> Floats:
    """A parameter or an observable of each result."""
    return np.array(
        [x.parameters[name] if name in x.parameters else x.observables[name].value for x in results]
    )


def power_law(x: ArrayLike, y: ArrayLike) -> tuple[float, float]:
    """The amplitude and the exponent of a straight line through the logarithms."""
    exponent, intercept = np.polyfit(np.log(x), np.log(y), 1)
    return float(np.exp(intercept)), float(exponent)


def local_exponent(results: Sequence[Result], values: str | Floats) -> float:
    """The power of the size between the two last results."""
    y = column(results, values) if isinstance(values, str) else values
    return power_law(column(results, "size")[-2:], y[-2:])[1]


def crossing(first: Sequence[Result], second: Sequence[Result], near: float) -> float:
    """Where the moment ratios of two sweeps over the same `lam` meet, closest to `near`."""
    gap = column(first, "moment_ratio") - column(second, "moment_ratio")
    roots = CubicSpline(column(first, "lam"), gap).roots(extrapolate=False)
    return float(roots[np.argmin(np.abs(roots - near))])


def law(result: Result, length: int) -> Floats:
    """p_n for n from 0 up to `length`, which is left out."""
    histogram = result.histogram
    return np.interp(np.arange(length), histogram.values, histogram.probability, left=0, right=0)


def listed(values: ArrayLike, form: str = ".4g") -> str:
    """Numbers with commas between them."""
    return ", ".join(format(value, form) for value in np.atleast_1d(values))
