"""The rate at which the clusters' growth is a power law, and the slopes there.

A curve's logarithm is fitted as c + slope ln t + a t^-w + b (t / end)^y, with a correction for
early times and a bend for late ones. The bend b is 0 just at the critical rate. It is the steps of
the logarithm that are fitted, since those are nearly independent where its values are not.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from qsmc.analysis.scaling.curves import Points, beyond_noise, noise, root, spread
from qsmc.analysis.spreading.growth import DISTANCE, POPULATION, SHORTEST, Growth
from qsmc.arrays import Floats

_STEP = 10**0.2
_BEND, _OTHER_BENDS = 0.75, (0.55, 1.0)
"""The exponent y is 1/ν∥, which is 0.58, 0.77 and 1 for directed percolation in one, two and many
dimensions. Whatever it is, a straight curve has no bend."""
_EARLY = {DISTANCE: 0.6}
"""The exponent w. R² is off by one over the cluster's radius, and the others by one over t."""
_LIKELY_CORRECTION = 0.25
"""The width of a normal prior for that term at the first time. With few trials, a free term could
pass for any bend; with many, the data overrule the prior."""
_CORRECTION_FACTORS = (3 / 4, 4 / 3)

UP, DOWN, STRAIGHT, UNKNOWN = "up", "down", "straight", "unknown"
_CLEAR = 3.0
_GENTLE = 1.5
"""Up to this bend, a curve's logarithm changes smoothly enough with the rate to interpolate."""
_FADED = 0.01
"""Clusters whose mean population has fallen to this share of its highest are dying out."""

Window = tuple[float, float]


class _PowerLaw(NamedTuple):
    """Draws of the slope and of the bend, with the systematic error in them."""

    slope: Floats
    bend: Floats
    p_value: float


def _fit(
    growth: Growth, name: str, window: Window, bends: bool, systematic_noise: Floats
) -> _PowerLaw:
    """Fit one curve over a window of time, with the term b only if `bends`.

    The systematic error is the largest change, beyond its own noise, on changing w or y or on
    leaving out the earliest fifth of the steps. It enters through `systematic_noise`, standard
    normal draws that the caller may share between fits.
    """
    start, end = window
    times = np.geomspace(start, end, 1 + max(5, round(math.log(end / start, _STEP))))
    steps = np.diff(growth.at(name, times), axis=1)
    weights, w = _weights(times, steps), _EARLY.get(name, 1.0)
    # Shifted by one, these draws are shared between fits too, but are independent of the others.
    prior = np.append(0, np.roll(systematic_noise[1:], 1))

    def solve(w: float, y: float, first: int = 0) -> tuple[Floats, float]:
        terms = [np.log(times), (times / start) ** -w]
        if bends:
            terms.append((times / end) ** y)
        design = (np.diff(terms).T * weights[:, None])[first:]
        design = np.vstack([design, np.eye(len(terms))[1] / _LIKELY_CORRECTION])
        scaled = np.vstack([(steps * weights)[:, first:].T, prior])
        coefficients = np.linalg.pinv(design) @ scaled
        residuals, freedom = scaled - design @ coefficients, len(design) - len(terms)
        expected = np.mean(np.sum((residuals[:, 1:] - residuals[:, :1]) ** 2, axis=0)) + 1e-300
        misfit = freedom * np.sum(residuals[:, 0] ** 2) / expected
        return coefficients, float(special.chdtrc(freedom, misfit))

    best, p_value = solve(w, _BEND)
    others = [solve(w * factor, _BEND)[0] for factor in _CORRECTION_FACTORS]
    others.append(solve(w, _BEND, len(weights) // 5)[0])
    with_other_bends = [*others, *(solve(w, y)[0] for y in _OTHER_BENDS)]
    slope = best[0] + systematic_noise * max(beyond_noise(x[0] - best[0]) for x in with_other_bends)
    if not bends:
        return _PowerLaw(slope, 0 * slope, p_value)
    bend = best[2] + systematic_noise * max(beyond_noise(x[2] - best[2]) for x in others)
    return _PowerLaw(slope, bend, p_value)


def _weights(times: Floats, steps: Floats) -> Floats:
    """One over a power law through the steps' errors, which are too noisy to use as they are."""
    errors = np.sqrt(np.mean((steps[1:] - steps[0]) ** 2, axis=0))
    errors = np.maximum(errors, 1e-3 * errors.max() + 1e-12)
    place = np.log(times[1:])
    return np.exp(-np.polyval(np.polyfit(place, np.log(errors), 1), place))


@dataclass(frozen=True)
class Run:
    rate: float
    growth: Growth
    bend: Floats | None
    """Draws of how far ln N(t) ends above the power law, if that can be fitted."""

    @property
    def curves(self) -> str:
        """Which way ln N bends against ln t: `UP` in the active phase, `DOWN` in the other."""
        if self.growth.is_active(self.growth.end):
            return UP
        if self.bend is None:
            return DOWN if self._has_faded else UNKNOWN
        if abs(self.bend[0]) <= _CLEAR * spread(self.bend):
            return STRAIGHT
        return UP if self.bend[0] > 0 else DOWN

    @property
    def _has_faded(self) -> bool:
        population = self.growth.logarithms[POPULATION][0]
        return len(population) > 0 and population[-1] < population.max() + math.log(_FADED)


class Critical(NamedTuple):
    """Draws of the rate, if it was found, and of each curve's slope."""

    rate: Floats | None
    slopes: Mapping[str, Floats]
    window: Window
    p_values: Mapping[str, float]
    """Of each curve's fit, at the straightest of the rates."""


def run_of(rate: float, growth: Growth, random: np.random.Generator) -> Run:
    if growth.end / SHORTEST < growth.start:
        return Run(rate, growth, None)
    window = growth.start, growth.end
    return Run(rate, growth, _fit(growth, POPULATION, window, True, noise(random)).bend)


def brackets(runs: Sequence[Run]) -> list[tuple[Run, Run]]:
    """Runs that curve opposite ways, with none that curves between them."""
    curved = [run for run in runs if run.curves in (UP, DOWN)]
    return [(one, other) for one, other in pairwise(curved) if one.curves != other.curves]


def at_one_rate(run: Run, is_critical: bool, random: np.random.Generator) -> Critical:
    """The slopes of one run.

    Unless its rate is known to be critical, a bend may hide in the noise. The errors then include
    the change in each slope that fitting a bend makes.
    """
    growth, window = run.growth, (run.growth.start, run.growth.end)
    slopes, p_values = {}, {}
    for name in growth.logarithms:
        law, bent = (_fit(growth, name, window, bends, noise(random)) for bends in (False, True))
        change = bent.slope - law.slope
        hidden = 0 if is_critical else max(abs(change[0]), spread(change))
        slopes[name] = law.slope + hidden * noise(random)
        p_values[name] = (law if is_critical else bent).p_value
    return Critical(None, slopes, window, p_values)


def between_rates(
    runs: Sequence[Run], span: tuple[float, float], given: float | None, random: np.random.Generator
) -> Critical | None:
    """Interpolated within `span` to where the bend is 0, or to the `given` rate.

    Late times tell the rates apart best, but their curves differ too much to interpolate well. So
    the window ends where the error is least, and only runs that bend gently in it count.
    """
    inner = [run for run in runs if span[0] <= run.rate <= span[1]]
    start, end = max(x.growth.start for x in inner), min(x.growth.end for x in inner)
    systematic_noise = {name: noise(random) for name in ("bend", *inner[0].growth.logarithms)}
    found = []
    while end / SHORTEST >= start:
        window = start, end
        whole = [x for x in runs if x.growth.end >= end and x.growth.times[0] <= start]
        bends = {
            x.rate: _fit(x.growth, POPULATION, window, True, systematic_noise["bend"]).bend
            for x in whole
        }
        near = [x for x in whole if abs(bends[x.rate][0]) < _GENTLE and not x.growth.is_active(end)]
        if len(usable := [run.rate for run in near if span[0] <= run.rate <= span[1]]) > 1:
            ends = usable[0], usable[-1]
            found.append(_interpolated(near, bends, window, ends, given, systematic_noise, random))
        end /= 1.5
    ranked = sorted(filter(None, found), key=lambda x: spread(x.slopes[POPULATION]))
    return _widened(ranked[0], ranked[:2][-1], noise(random)) if ranked else None


def _widened(best: Critical, other: Critical, systematic_noise: Floats) -> Critical:
    """`best`, with its difference from the next best window as a further error.

    The window was chosen for having the least error, and that may be small by chance.
    """

    def wider(draws: Floats, others: Floats) -> Floats:
        return draws + (others[0] - draws[0]) * systematic_noise

    rate = None if best.rate is None or other.rate is None else wider(best.rate, other.rate)
    slopes = {name: wider(x, other.slopes.get(name, x)) for name, x in best.slopes.items()}
    return best._replace(rate=rate, slopes=slopes)


def _interpolated(
    runs: Sequence[Run],
    bends: Mapping[float, Floats],
    window: Window,
    span: tuple[float, float],
    given: float | None,
    systematic_noise: Mapping[str, Floats],
    random: np.random.Generator,
) -> Critical | None:
    """The rate and the slopes in one window of time; None if the bend is never 0 in `span`."""
    rates = np.array([run.rate for run in runs])
    sizes = np.array([bends[rate][0] for rate in rates])

    def curve(draws: Sequence[Floats]) -> Points:
        errors = np.array([spread(each) for each in draws])
        return Points(rates, errors, np.column_stack(draws), noise(random))

    # A straight line through two rates leaves out a term of the order of their bends' product.
    lost = abs(sizes.prod()) / 2 * noise(random) * (len(runs) == 2)
    bend = curve([bends[rate] + lost for rate in rates]).near(sum(span) / 2)
    width = span[1] - span[0]
    if given is None and bend(span[0])[0] * bend(span[1])[0] > 0:
        return None
    found = root(bend, span[0] - width / 4, span[1] + width / 4) if given is None else None
    at = np.asarray(given if found is None else found, dtype=float)
    slopes, p_values = {}, {}
    for name in [x for x in systematic_noise if all(x in run.growth.logarithms for run in runs)]:
        laws = [_fit(run.growth, name, window, False, systematic_noise[name]) for run in runs]
        slope = curve([law.slope for law in laws]).near(sum(span) / 2)
        slopes[name] = slope(at) + lost / math.log(window[1] / window[0])
        straightest = runs[int(np.abs(sizes).argmin())].growth
        p_values[name] = _fit(straightest, name, window, True, systematic_noise[name]).p_value
    return Critical(found, slopes, window, p_values)
