"""The fits over sizes that give the critical point and its exponents.

Near the critical rate an observable is L^a F((rate - critical) L^y) (1 + b L^-w). The leading
correction of a QS state is one over its mean population, so w is how fast that grows with L. Each
fit is linear, and its error allows for the fit's own choices.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from qsmc.analysis.scaling.curves import DRAWS, beyond_noise, noise, spread
from qsmc.analysis.scaling.measurements import Landmarks, Measurements, column_of
from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.quantities import Estimate

POOR = 0.01
"""A fit with a lower p-value loses its smallest size, while it has any to spare."""
_CORRECTION_FACTORS = (3 / 4, 4 / 3)
_FREE_POWERS = np.geomspace(0.05, 10, 200)
_LEAST_EXPONENT, _GREATEST_EXPONENT = 0.2, 4.0


@dataclass(frozen=True)
class Fit:
    """A number that comes from a fit over sizes. `float(fit)` is its value, and NaN means unknown.

    Attributes
    ----------
    value : float
        At infinite size.
    error : float
        Statistical and systematic, added in quadrature.
    chi_squared : float
        Of the fit.
    degrees_of_freedom : int
        The number of points less the number of coefficients.
    p_value : float
        The chance of a worse fit. Exact data has none: go by `residual`.
    residual : float
        The largest distance of a point from the fit.
    sizes : tuple[float, ...]
        Those that the fit used.

    Examples
    --------
    >>> parameters = {"size": [1000, 4000, 16000, 64000], "lam": np.linspace(0.94, 1.14, 41)}
    >>> results = qsmc.run({"model": "contact", "methods": "exact", "parameters": parameters})
    >>> fit = qsmc.scaling(results).estimates["critical_rate"]
    >>> round(float(fit), 3), fit.error < 0.001
    (1.0, True)
    """

    value: float = math.nan
    error: float = math.nan
    chi_squared: float = math.nan
    degrees_of_freedom: int = 0
    p_value: float = math.nan
    residual: float = math.nan
    sizes: tuple[float, ...] = ()

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return format(Estimate(self.value, self.error), spec) if spec else str(self)


class CriticalFits:
    """The fits of one sweep, which share the exponents y and w."""

    def __init__(self, data: Measurements) -> None:
        self.data = data
        self.y, self.y_error, self.w = 1.0, 0.0, 1.0

    def continuous(self, critical: float | None) -> dict[str, Fit]:
        """For a continuous transition at a finite rate."""
        crossings, peaks = self.data.crossings, self.data.highest_peaks
        guess = critical if critical is not None else self._guess(crossings, peaks)
        self.w = _rough_power(self._at("mean", guess), self.w)
        self.y = _rough_power(self._at("mean", guess, slope=True), self.y)

        first = self._critical_fits(crossings, critical)
        # The fits' own exponents are better than the rough ones that they were made with.
        self.w = _within_reason(first["mean_exponent"].value, self.w)
        self.y = _within_reason(first["rate_exponent"].value, self.y)
        self.y_error = min(float(np.nan_to_num(first["rate_exponent"].error)), self.y / 2)
        return self._critical_fits(crossings, critical) | {
            "peak_rate": self._rate(peaks, self._peak_shift)[0],
            "peak_exponent": self._fit(column_of(peaks, 1), self._power)[0],
        }

    def _critical_fits(self, crossings: Landmarks, critical: float | None) -> dict[str, Fit]:
        if critical is None:
            rate_fit, rates = self._rate(crossings, self._crossing_shift)
            ratio_fit, _ = self._fit(column_of(crossings, 1), self._crossing_excess)
        else:
            rate_fit, rates = Fit(float(critical), 0.0), np.full(DRAWS, float(critical))
            ratio_fit = self._critical("moment_ratio", rates, self._limit)
        return {
            "critical_rate": rate_fit,
            "moment_ratio": ratio_fit,
            "mean_exponent": self._critical("mean", rates, self._power),
            "density_exponent": self._critical("density", rates, lambda *at: -self._power(*at)),
            "lifetime_exponent": self._critical("log10_lifetime", rates, self._power),
            "rate_exponent": self._critical("mean", rates, self._power, slope=True),
        }

    def _guess(self, crossings: Landmarks, peaks: Landmarks) -> float:
        """A first critical rate: the median of the last three crossings, or else of the peaks."""
        for found in (crossings, peaks):
            if found:
                return float(np.median([rates[0] for rates, _ in list(found.values())[-3:]]))
        raise InputError(
            f"the moment ratios do not cross within this range of {self.data.sweep.rate}; widen"
            " it, or give the critical rate (--critical)"
        )

    def _at(self, name: str, rates: float | Floats, slope: bool = False) -> dict[float, Floats]:
        """An observable, or the logarithm of its slope, at each size whose sweep gets there."""
        centre = float(np.ravel(rates)[0])
        return {
            length: np.log(np.abs(points.near(centre)(rates, 1)) + 1e-300)
            if slope
            else points.near(centre)(rates)
            for length, points in self.data.points[name].items()
            if points.covers(centre) and len(points.rates) > slope
        }

    def _critical(self, name: str, rates: Floats, design: Callable, slope: bool = False) -> Fit:
        """Fit an observable, or its slope, at the critical rate, whose draws are `rates`."""
        found, own = self._at(name, rates, slope), self._at(name, rates[0], slope)
        series: dict[tuple[float, ...], Floats] = {
            (length,): draws for length, draws in found.items()
        }
        return self._fit(series, design, list(own.values()))[0]

    def _rate(self, found: Landmarks, design: Callable) -> tuple[Fit, Floats]:
        """Extrapolate the rates of the crossings or of the peaks to infinite size."""
        rates = column_of(found, 0)
        fit, draws = self._fit(rates, design)
        return _with_free_power(fit, draws, rates, self.data.random)

    def _fit(
        self, series: dict[tuple[float, ...], Floats], design: Callable, own: Sequence[Floats] = ()
    ) -> tuple[Fit, Floats]:
        """Fit `series` to the columns that `design(sizes, w)` gives, for the first coefficient.

        For pairs of sizes the call is `design(small, large, w)`. `own` becomes `_Series.own_draws`.
        """
        if not series:
            return Fit(), np.full(DRAWS, math.nan)
        sizes = np.array(list(series)).T
        draws = np.column_stack(list(series.values()))
        data = _Series(list(series), draws, self.data.exact, np.column_stack(own) if own else None)
        return _extrapolate(
            data, lambda factor: design(*sizes / sizes.min(), self.w * factor), self.data.random
        )

    def _limit(self, sizes: Floats, w: float) -> Floats:
        """The columns of a + b L^-w."""
        return np.column_stack([np.ones_like(sizes), sizes**-w])

    def _power(self, sizes: Floats, w: float) -> Floats:
        """The columns of a ln L + b + c L^-w, the logarithm of a power law with its correction."""
        return np.column_stack([np.log(sizes), self._limit(sizes, w)])

    def _peak_shift(self, sizes: Floats, w: float) -> Floats:
        """The columns of a + b L^-y + c L^-(y + w), the rate at which the susceptibility peaks."""
        y = self.y + np.sign(w - self.w) * self.y_error  # varied along with w
        return np.column_stack([self._limit(sizes, y), sizes ** -(y + w)])

    # Two curves m_c + a (rate - critical) L^y + b L^-w meet at these distances from the limit.
    def _crossing_shift(self, small: Floats, large: Floats, w: float) -> Floats:
        shift = (small**-w - large**-w) / (large**self.y - small**self.y)
        return np.column_stack([np.ones_like(small), shift])

    def _crossing_excess(self, small: Floats, large: Floats, w: float) -> Floats:
        excess = small**-w + small**self.y * self._crossing_shift(small, large, w)[:, 1]
        return np.column_stack([np.ones_like(small), excess])


def _rough_power(logarithms: dict[float, Floats], default: float) -> float:
    """The plain power law through the three largest sizes."""
    sizes = list(logarithms)[-3:]
    if len(sizes) < 2:
        return default
    power = np.polyfit(np.log(sizes), [logarithms[size][0] for size in sizes], 1)[0]
    return _within_reason(power, default)


def _within_reason(exponent: float, default: float) -> float:
    if math.isnan(exponent):
        return default
    return float(np.clip(exponent, _LEAST_EXPONENT, _GREATEST_EXPONENT))


@dataclass(frozen=True)
class _Series:
    """A quantity at increasing sizes, or pairs of sizes."""

    sizes: Sequence[tuple[float, ...]]
    draws: Floats
    """`[draw, point]`."""
    exact: bool
    own_draws: Floats | None = None
    """The draws at a fixed critical rate, which set the weights of the fit. The error of that rate
    moves all the points together, so it must not count as their scatter."""


def _extrapolate(
    series: _Series, design: Callable[[float], Floats], random: np.random.Generator
) -> tuple[Fit, Floats]:
    """The first coefficient of a fit to the columns `design(1)[point, term]`, and its draws.

    The last term is the correction to scaling, and `design(factor)` has its exponent multiplied by
    `factor`. The systematic error is the largest change on leaving out the smallest size or on
    changing that exponent; with no size to spare, it is the whole effect of the correction.
    """
    columns = design(1)
    count, terms = columns.shape
    if count < terms - 1:
        return Fit(), np.full(len(series.draws), math.nan)
    if count < terms:
        columns = columns[:, :-1]
    first = 0
    draws, misfit, residual = _solve(series, columns, first)
    while count - first > terms + 1 and (
        series.exact or chdtrc(count - first - terms, misfit) < POOR
    ):
        first += 1
        draws, misfit, residual = _solve(series, columns, first)

    freedom = count - first - columns.shape[1]
    others = []
    if count >= terms:
        others = [_solve(series, design(factor), first) for factor in _CORRECTION_FACTORS]
        others.append(
            _solve(series, columns, first + 1) if freedom else _solve(series, columns[:, :-1], 1)
        )
    systematic = max((abs(other[0][0] - draws[0]) for other in others), default=0)
    draws = draws + systematic * noise(random)
    tested = freedom > 0 and not series.exact
    fit = Fit(
        value=float(draws[0]),
        error=spread(draws) if others else math.nan,
        chi_squared=misfit if tested else math.nan,
        degrees_of_freedom=freedom,
        p_value=float(chdtrc(freedom, misfit)) if tested else math.nan,
        residual=residual if freedom else math.nan,
        sizes=tuple(sorted({size for sizes in series.sizes[first:] for size in sizes})),
    )
    return fit, draws


def _with_free_power(
    fit: Fit, draws: Floats, rates: Mapping[tuple[float, ...], Floats], random: np.random.Generator
) -> tuple[Fit, Floats]:
    """Widen the error of an extrapolated rate, in case the drift is slower than the fit assumes.

    If the last three `rates` clearly move one way, they fix a + b L^-p with a free power p. The
    difference between a and the fit's limit, as far as it exceeds its own noise, joins the error.
    """
    if len(rates) < 3 or math.isnan(fit.error):
        return fit, draws
    x, values = np.log(list(rates)[-3:]).mean(axis=1), list(rates.values())[-3:]
    before, last = np.diff(values, axis=0)
    if before[0] * last[0] <= 0 or min(abs(s[0]) - 2 * spread(s) for s in (before, last)) <= 0:
        return fit, draws
    decays = np.exp(-np.outer(_FREE_POWERS, x - x[-1]))
    steps = np.diff(decays, axis=1)
    left = np.interp(before / last, steps[:, 0] / steps[:, 1], -1 / steps[:, 1])
    draws = draws + beyond_noise(values[-1] + left * last - draws) * noise(random)
    return replace(fit, error=spread(draws)), draws


def effective_power(logarithms: Mapping[tuple[float, ...], Floats]) -> Fit:
    """The plain power law through the three largest sizes, where no correction's form is known.

    The systematic error is the difference between the two local exponents.
    """
    if len(sizes := list(logarithms)[-3:]) < 3:
        return Fit()
    x, y = np.log(sizes).mean(axis=1), np.array([logarithms[at] for at in sizes])
    slopes, intercepts = np.polyfit(x, y, 1)
    first, second = np.diff(y[:, 0]) / np.diff(x)
    return Fit(
        value=float(slopes[0]),
        error=math.hypot(spread(slopes), second - first),
        degrees_of_freedom=1,
        residual=float(np.abs(y[:, 0] - slopes[0] * x - intercepts[0]).max()),
        sizes=tuple(sorted({size for at in sizes for size in at})),
    )


def _solve(series: _Series, columns: Floats, first: int) -> tuple[Floats, float, float]:
    """Generalised least squares from the point `first` on: draws, chi squared, largest residual."""
    values, columns = series.draws[:, first:], columns[first:]
    whiten = np.eye(len(columns))
    if not series.exact:
        own = values if series.own_draws is None else series.own_draws[:, first:]
        deviations = own[1:] - own[0]
        covariance = deviations.T @ deviations / len(deviations)
        # An exact point among simulated ones is not exactly on the leading terms.
        floor = 1e-6 * covariance.diagonal().max() + 1e-24
        whiten = np.linalg.inv(np.linalg.cholesky(covariance + floor * whiten))
    scales = np.abs(columns).max(axis=0)
    coefficients = np.linalg.pinv(whiten @ columns / scales) @ whiten @ values.T / scales[:, None]
    residuals = values[0] - columns @ coefficients[:, 0]
    misfit = float(np.sum((whiten @ residuals) ** 2))
    return coefficients[0], misfit, float(np.abs(residuals).max())
