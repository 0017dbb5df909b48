"""Errors of any function of pooled sums, from independent units of those sums."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np
from scipy import special

from qsmc.arrays import Floats
from qsmc.tallies.sums import Sums

Z95 = float(special.ndtri(0.975))

Measure = Callable[[Sums], Mapping[str, Floats]]
"""Named quantities, each with the sums' own leading axes."""


@cache
def student_factor(units: int) -> float:
    """What a standard error from so few units is multiplied by, so that ±1.96 errors cover 95%."""
    return float(special.stdtrit(units - 1, 0.975) / Z95) if units > 1 else np.nan


def two_sided(t: Floats | float, units: int) -> Floats:
    """The chance of a larger |t| from `units` units."""
    return 2 * special.stdtr(units - 1, -np.abs(t))


def jackknife(measure: Measure, sums: Sums) -> dict[str, tuple[Floats, Floats]]:
    """Each quantity's value and plain standard error, from sums whose first axis is the unit.

    Leaving out one unit at a time carries the errors through ratios, and allows for any
    correlation within a unit.
    """
    with np.errstate(all="ignore"):
        return {
            name: (value, np.sqrt((len(sums) - 1) * without.var(axis=0)))
            for name, value, without in _leave_one_out(measure, sums)
        }


def reported(measure: Measure, sums: Sums) -> dict[str, tuple[Floats, Floats]]:
    """`jackknife` with the errors that are published: widened so that ±1.96 of them cover 95%.

    They allow for the small number n of units, by Student's t, and for skew. Rare excursions give
    the units a skewness g, which moves one end of the interval out by g (2 z² + 1) / (6 sqrt(n))
    errors, where z = 1.96. That is the first term of the Cornish-Fisher expansion of a studentised
    mean. Here g is 1.5 times what the measured |skewness| has over its own noise, 2 / sqrt(n).
    """
    units, estimates = len(sums), {}
    with np.errstate(all="ignore"):
        for name, value, without in _leave_one_out(measure, sums):
            spread = without.std(axis=0)
            skew = np.nan_to_num(np.mean(((without - without.mean(axis=0)) / spread) ** 3, axis=0))
            skew = 1.5 * np.maximum(np.abs(skew) - 2 / np.sqrt(units), 0)
            widening = 1 + skew * (2 * Z95**2 + 1) / (6 * np.sqrt(units) * Z95)
            estimates[name] = value, np.sqrt(units - 1) * spread * student_factor(units) * widening
    return estimates


def _leave_one_out(measure: Measure, sums: Sums) -> Iterator[tuple[str, Floats, Floats]]:
    total = sums.sum(axis=0)[None]
    measured = measure(Sums.concatenate([total, total - sums]))
    for name, values in zip(measured, np.broadcast_arrays(*measured.values()), strict=True):
        yield name, values[0], values[1:]


def contrast(measure: Measure, first: Sums, second: Sums) -> dict[str, Floats]:
    """Each quantity's difference between two sets of sums from the same units, in errors."""
    scales, contrasts = jackknife(measure, first + second), {}
    with np.errstate(all="ignore"):
        both = zip(_leave_one_out(measure, first), _leave_one_out(measure, second), strict=True)
        for (name, one, one_without), (_, other, other_without) in both:
            error = np.sqrt((len(first) - 1) * (one_without - other_without).var(axis=0))
            contrasts[name] = in_errors(one - other, error, scales[name][0])
    return contrasts


def in_errors(difference: Floats | float, error: Floats | float, scale: Floats | float) -> Floats:
    """|difference| / error, where rounding beside `scale` and unknown differences count as 0."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.abs(difference) / np.hypot(error, 1e-9 * scale), posinf=1e9)
