"""An observable against the rate, at one size, between the points of the sweep.

Errors are propagated by a parametric bootstrap, so every quantity here is an array of *draws*. The
first is the data's own value. The others come from data redrawn within its errors, so their spread
is the error, and they carry every correlation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import chdtrc

from qsmc.arrays import Floats
from qsmc.quantities import Estimate

DRAWS = 1000
_ACCEPTABLE = 0.05
_MOST_POINTS = 15
_EXACT_POINTS = 6


def noise(random: np.random.Generator, *shape: int) -> Floats:
    """Standard normal draws, of which the first is 0."""
    draws = random.standard_normal((DRAWS, *shape))
    draws[0] = 0
    return draws


def spread(draws: Floats) -> float:
    """The standard error."""
    return float(np.sqrt(np.mean((draws[1:] - draws[0]) ** 2)))


def estimate_of(draws: Floats) -> Estimate:
    return Estimate(float(draws[0]), spread(draws))


def beyond_noise(change: Floats) -> float:
    """The part of a difference between two estimates that chance does not explain."""
    return math.sqrt(max(change[0] ** 2 - spread(change) ** 2, 0))


@dataclass(frozen=True)
class LocalPolynomial:
    """A polynomial in `(rate - centre) / scale`, with `coefficients[power, draw]`."""

    centre: float
    scale: float
    coefficients: Floats

    def __call__(self, rate: float | Floats, derivative: int = 0) -> Floats:
        coefficients = polynomial.polyder(self.coefficients, derivative, scl=1 / self.scale)
        position = (rate - self.centre) / self.scale
        return np.asarray(polynomial.polyval(position, coefficients, tensor=False), dtype=float)


@dataclass(frozen=True)
class Points:
    """The measurements of one observable at one size."""

    rates: Floats
    errors: Floats
    """How far each point may lie from a smooth curve."""
    draws: Floats
    """`[draw, point]`."""
    systematic_noise: Floats
    """Standard normal draws. Times a systematic error, such as that of interpolating, they add it.
    """
    _fitted: dict[float, LocalPolynomial] = field(default_factory=dict, init=False, repr=False)

    def covers(self, rate: float) -> bool:
        slack = 1e-9 * abs(rate)
        return len(self.rates) > 0 and self.rates[0] - slack <= rate <= self.rates[-1] + slack

    def near(self, rate: float) -> LocalPolynomial:
        """The widest and simplest polynomial that fits the points around `rate`."""
        if rate not in self._fitted:
            self._fitted[rate] = self._best_fit(rate)
        return self._fitted[rate]

    def _best_fit(self, rate: float) -> LocalPolynomial:
        nearest = np.argsort(np.abs(self.rates - rate), kind="stable")
        if self.errors.all():
            for count in range(min(len(nearest), _MOST_POINTS), 3, -1):
                chosen = nearest[:count]
                for degree in range(2, min(count - 1, 5)):
                    fit = self._fit(chosen, degree, rate)
                    fitted = polynomial.polyval(
                        (self.rates[chosen] - rate) / fit.scale, fit.coefficients[:, 0]
                    )
                    misfit = np.sum(((fitted - self.draws[0, chosen]) / self.errors[chosen]) ** 2)
                    if chdtrc(count - degree - 1, misfit) > _ACCEPTABLE:
                        return fit
        return self._interpolation(nearest[: 4 if self.errors.any() else _EXACT_POINTS], rate)

    def _fit(self, chosen: np.ndarray, degree: int, centre: float) -> LocalPolynomial:
        scale = float(np.ptp(self.rates)) or 1.0
        weights = 1 / self.errors[chosen] if self.errors.all() else np.ones(len(chosen))
        design = polynomial.polyvander((self.rates[chosen] - centre) / scale, degree)
        solver = np.linalg.pinv(design * weights[:, None], rtol=0) * weights
        return LocalPolynomial(centre, scale, solver @ self.draws[:, chosen].T)

    def _interpolation(self, chosen: np.ndarray, centre: float) -> LocalPolynomial:
        """The polynomial through the points. What the farthest one adds is taken as its error."""
        fit = self._fit(chosen, len(chosen) - 1, centre)
        if len(chosen) < 3:
            return fit
        simpler = self._fit(chosen[:-1], len(chosen) - 2, centre)
        added = fit.coefficients[:, 0] - np.append(simpler.coefficients[:, 0], 0)
        return LocalPolynomial(
            centre, fit.scale, fit.coefficients + np.outer(added, self.systematic_noise)
        )


def root(function: Callable[[Floats], Floats], low: float, high: float) -> Floats:
    """In each draw, where `function` changes sign; or the end of the range that is nearer to it."""
    lows, highs = np.full(DRAWS, low), np.full(DRAWS, high)
    rising = function(highs)[0] > function(lows)[0]
    for _ in range(36):
        middles = (lows + highs) / 2
        is_past = (function(middles) > 0) == rising
        lows, highs = np.where(is_past, lows, middles), np.where(is_past, middles, highs)
    return (lows + highs) / 2
