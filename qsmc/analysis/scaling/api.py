"""`scaling`: from a sweep over a size L and a rate to the critical point and its exponents.

Near the critical rate an observable is L^a F((rate - critical) L^y) (1 + b L^-w). The leading
correction of a QS state is one over its mean population, so w is how fast that grows with L.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from qsmc.analysis.scaling import landmarks
from qsmc.analysis.scaling.curves import DRAWS, Points, measured, spread
from qsmc.analysis.scaling.fits import POOR, Fit, Series, extrapolate
from qsmc.analysis.scaling.report import Crossing, Peak, Scaling
from qsmc.analysis.scaling.sweep import Sweep, arrange
from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.numeric import number
from qsmc.quantities import Estimate
from qsmc.results import Result

_OBSERVABLES = ("mean", "density", "moment_ratio", "susceptibility", "log10_lifetime")
_LEAST_EXPONENT, _GREATEST_EXPONENT = 0.2, 4.0

Landmarks = dict[tuple[float, ...], tuple[Floats, Floats]]
"""Draws of a rate and of the value there, for each size or pair of sizes."""


def scaling(
    results: Iterable[Result],
    *,
    size: str | None = None,
    rate: str | None = None,
    critical: float | None = None,
) -> Scaling:
    """Finite-size scaling of a sweep over a size and a rate, simulated or exact.

    Parameters
    ----------
    results
        Of one model, in which nothing else varies. Each size may have its own rates.
    size, rate
        The two parameters' names. By default, `size` or `side`, and the other one that is swept.
    critical
        The critical rate, if it is known. By default, it is extrapolated from the crossings.
    """
    if critical is not None:
        number(critical, "critical")
    sweep = arrange(results, size, rate)
    study = _Study(sweep)
    ratios = study.points["moment_ratio"]
    crossings: Landmarks = {
        pair: found
        for pair in pairwise(ratios)
        if (found := landmarks.crossing(ratios[pair[0]], ratios[pair[1]]))
    }
    peaks: Landmarks = {
        (length,): found
        for length, points in study.points["susceptibility"].items()
        if (found := landmarks.peak(points))
    }
    fits = study.fit(crossings, peaks, critical)
    return Scaling(
        sweep.size,
        sweep.rate,
        fits,
        [Crossing((a, b), *map(_estimate, found)) for (a, b), found in crossings.items()],
        [Peak(at[0], _estimate(x), _estimate(np.exp(log))) for at, (x, log) in peaks.items()],
        _warnings(sweep, fits, crossings if critical is None else None),
        sweep.results,
    )


class _Study:
    """The measurements, and the fits made to them."""

    def __init__(self, sweep: Sweep) -> None:
        self.random = np.random.default_rng(0)
        self.exact = all(result.method == "exact" for result in sweep.results)
        self.points: dict[str, dict[float, Points]] = {
            name: {
                length: measured(results, sweep.rate, name, self.random)
                for length, results in sweep.by_size.items()
            }
            for name in _OBSERVABLES
        }
        self.sweep = sweep
        self.y, self.y_error, self.w = 1.0, 0.0, 1.0

    def fit(self, crossings: Landmarks, peaks: Landmarks, critical: float | None) -> dict[str, Fit]:
        guess = critical if critical is not None else self._guess(crossings, peaks)
        self.w = _rough_power(self._at("mean", guess), self.w)
        self.y = _rough_power(self._at("mean", guess, slope=True), self.y)

        first = self._critical_fits(crossings, critical)
        # The fits' own exponents are better than the rough ones that they were made with.
        self.w = _within_reason(first["mean_exponent"].value, self.w)
        self.y = _within_reason(first["rate_exponent"].value, self.y)
        self.y_error = min(float(np.nan_to_num(first["rate_exponent"].error)), self.y / 2)
        return self._critical_fits(crossings, critical) | {
            "peak_rate": self._extrapolate(_series(peaks, 0), self._peak_shift)[0],
            "peak_exponent": self._extrapolate(_series(peaks, 1), self._power)[0],
        }

    def _critical_fits(self, crossings: Landmarks, critical: float | None) -> dict[str, Fit]:
        if critical is None:
            rate_fit, rates = self._extrapolate(_series(crossings, 0), self._crossing_shift)
            ratio_fit, _ = self._extrapolate(_series(crossings, 1), self._crossing_excess)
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
        for found in (crossings, peaks):
            if found:
                return float(np.median([rates[0] for rates, _ in list(found.values())[-3:]]))
        raise InputError(
            f"the moment ratios do not cross within this range of {self.sweep.rate}; widen it, or"
            " give the critical rate (--critical)"
        )

    def _at(self, name: str, rates: float | Floats, slope: bool = False) -> dict[float, Floats]:
        """An observable, or the logarithm of its slope, at each size whose sweep gets there."""
        centre = float(np.ravel(rates)[0])
        return {
            length: np.log(np.abs(points.near(centre)(rates, 1)) + 1e-300)
            if slope
            else points.near(centre)(rates)
            for length, points in self.points[name].items()
            if points.covers(centre) and len(points.rates) > slope
        }

    def _critical(self, name: str, rates: Floats, design: Callable, slope: bool = False) -> Fit:
        found, own = self._at(name, rates, slope), self._at(name, rates[0], slope)
        series: dict[tuple[float, ...], Floats] = {
            (length,): draws for length, draws in found.items()
        }
        return self._extrapolate(series, design, list(own.values()))[0]

    def _extrapolate(
        self, series: dict[tuple[float, ...], Floats], design: Callable, own: Sequence[Floats] = ()
    ) -> tuple[Fit, Floats]:
        if not series:
            return Fit(), np.full(DRAWS, math.nan)
        sizes = np.array(list(series)).T
        draws = np.column_stack(list(series.values()))
        data = Series(list(series), draws, self.exact, np.column_stack(own) if own else None)
        return extrapolate(
            data, lambda factor: design(*sizes / sizes.min(), self.w * factor), self.random
        )

    def _limit(self, sizes: Floats, w: float) -> Floats:
        return np.column_stack([np.ones_like(sizes), sizes**-w])

    def _power(self, sizes: Floats, w: float) -> Floats:
        return np.column_stack([np.log(sizes), self._limit(sizes, w)])

    def _peak_shift(self, sizes: Floats, w: float) -> Floats:
        y = self.y + np.sign(w - self.w) * self.y_error  # varied along with w
        return np.column_stack([self._limit(sizes, y), sizes ** -(y + w)])

    # Two curves m_c + a (rate - critical) L^y + b L^-w meet at these distances from the limit.
    def _crossing_shift(self, small: Floats, large: Floats, w: float) -> Floats:
        shift = (small**-w - large**-w) / (large**self.y - small**self.y)
        return np.column_stack([np.ones_like(small), shift])

    def _crossing_excess(self, small: Floats, large: Floats, w: float) -> Floats:
        excess = small**-w + small**self.y * self._crossing_shift(small, large, w)[:, 1]
        return np.column_stack([np.ones_like(small), excess])


def _series(found: Landmarks, which: int) -> dict[tuple[float, ...], Floats]:
    return {sizes: pair[which] for sizes, pair in found.items()}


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


def _estimate(draws: Floats) -> Estimate:
    return Estimate(float(draws[0]), spread(draws))


def _warnings(sweep: Sweep, fits: dict[str, Fit], crossings: Landmarks | None) -> list[str]:
    warnings = []
    if warned := sum(bool(result.warnings) for result in sweep.results if result.method != "exact"):
        warnings.append(
            f"some points are in doubt: {warned} of {len(sweep.results)} have warnings of their"
            " own; see them with qsmc show, and raise events"
        )
    if crossings is not None and (
        missing := [pair for pair in pairwise(sweep.by_size) if pair not in crossings]
    ):
        pairs = ", ".join(f"{small:g} and {large:g}" for small, large in missing)
        warnings.append(
            f"a crossing is missing: the moment ratios of {sweep.size} {pairs} do not meet in the"
            f" sweep; widen the range of {sweep.rate}"
        )
    critical = fits["critical_rate"].value
    unknown = [name for name in ("mean", "lifetime") if math.isnan(fits[f"{name}_exponent"].value)]
    if unknown and not math.isnan(critical):
        warnings.append(
            f"no exponent for the {' or the '.join(unknown)}: fewer than two sizes measure it on"
            f" both sides of {sweep.rate} = {critical:.6g}; widen the range, or raise events"
        )
    if bare := [name for name, fit in fits.items() if fit.sizes and math.isnan(fit.error)]:
        warnings.append(
            f"too few sizes to extrapolate: {', '.join(bare)} lack a correction for size, and so"
            " an error; add sizes"
        )
    for name, fit in fits.items():
        if fit.p_value < POOR:
            warnings.append(
                f"poor fit of {name}: chi squared is {fit.chi_squared:.3g} for"
                f" {fit.degrees_of_freedom} degrees of freedom; add larger sizes"
            )
    return warnings
