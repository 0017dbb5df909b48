"""The curves of one rate's clusters, as draws of their logarithms.

The draws are those of finite-size scaling: the first is the data, and the spread of the others is
its error. They come from independent units of trials, so they carry the correlation between times.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qsmc.analysis.scaling.curves import noise, spread
from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.quantities import Curve
from qsmc.results.realisations import members_of
from qsmc.results.result import Result
from qsmc.samplers.series import first_at_boundary, spreading_curves, spreading_sums
from qsmc.tallies.jackknife import student_factor
from qsmc.tallies.sums import Sums

SURVIVAL, POPULATION, DISTANCE = "survival", "mean_over_all", "mean_square_distance"
EXPONENTS = {SURVIVAL: "delta", POPULATION: "theta", DISTANCE: "z"}
_LEAST_SURVIVORS = 20
SHORTEST = 10.0
"""The least factor in time over which a fit is made."""
_GOOD_SQUARE, _LEAST_SQUARE = 25.0, 9.0
"""Until a cluster is some five sites in radius, the lattice shows more than the exponents do. A
short run makes do with three."""
_LEAST_DELTA, _MOST_THETA = 0.04, 0.45
"""Clusters are in the active phase if their δ is below the first and their θ above the second."""
_MOST_DECADES = 3
"""Of a run that has no distances, and so no scale of its own."""
_SLOPE_SPAN = 4.0


@dataclass(frozen=True)
class Growth:
    """Over the times at which many clusters lived, and none had reached the boundary."""

    times: Floats
    logarithms: Mapping[str, Floats]
    """`[draw, time]` for each curve."""
    boundary: float | None
    """When a cluster was first seen there."""

    @property
    def end(self) -> float:
        return float(self.times[-1]) if len(self.times) else 0.0

    @property
    def start(self) -> float:
        """From when power laws may hold; infinite if that time is not reached."""
        if not len(self.times):
            return math.inf
        if DISTANCE not in self.logarithms:
            return max(float(self.times[0]), self.end / 10**_MOST_DECADES)
        return min(self._when(_GOOD_SQUARE), max(self._when(_LEAST_SQUARE), self.end / SHORTEST))

    def _when(self, square: float) -> float:
        """The first time at which the mean square distance is at least `square`."""
        is_wide = self.logarithms[DISTANCE][0] >= math.log(square)
        return float(self.times[is_wide].min(initial=math.inf))

    def is_active(self, time: float) -> bool:
        """Whether by then the clusters have stopped dying, and grow fast.

        N(t) is then a power law again, so that its bend no longer tells.
        """
        if not len(self.times) or time < max(self.start, _SLOPE_SPAN * self.times[0]):
            return False
        times = np.array([time / _SLOPE_SPAN, time])
        survival, population = (
            np.diff(self.at(name, times))[:, 0] / math.log(_SLOPE_SPAN)
            for name in (SURVIVAL, POPULATION)
        )
        delta, least_theta = -survival[0], population[0] - 2 * spread(population)
        return bool(delta < _LEAST_DELTA and least_theta > _MOST_THETA)

    def at(self, name: str, times: Floats) -> Floats:
        """Between the times of the run, a curve is taken as a power law."""
        known, wanted = np.log(self.times), np.log(times)
        weights = np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
        return self.logarithms[name] @ weights

    def local_slope(self, name: str) -> tuple[Floats, Floats]:
        """Times t, and draws of the slope from t / 4 to t."""
        times = self.times[self.times >= _SLOPE_SPAN * self.times[:1].sum()]
        if not len(times):
            return times, self.logarithms[name][:, :0]
        rises = self.at(name, times) - self.at(name, times / _SLOPE_SPAN)
        return times, rises / math.log(_SLOPE_SPAN)


def growth_of(
    result: Result, random: np.random.Generator, realisation_noise: Mapping[str, Floats]
) -> Growth:
    """The curves of one result, which may be an average over site tables.

    `realisation_noise` holds standard normal draws for each realisation, which all the rates share.
    """
    members = members_of(result)
    times = members[0].series[SURVIVAL].times
    if not all(np.array_equal(each.series[SURVIVAL].times, times) for each in members):
        raise InputError("the realisations of one rate must share their time grid")
    parts = [spreading_sums(each.tallies) for each in members]
    survivors = sum(part.alive.sum(axis=0) for part in parts)
    reached = [at for each in members if (at := first_at_boundary(each.tallies)) is not None]
    kept = (times > 0) & (survivors >= _LEAST_SURVIVORS)
    kept[min(reached, default=len(times)) :] = False
    if len(members) == 1:
        units, draws = parts[0], noise(random, len(parts[0]))
    else:
        units = _by_realisation(parts)
        keys = [each.model.realisation_key() for each in members]
        draws = np.column_stack([realisation_noise[key] for key in keys])
    logarithms = _logarithms(units, draws)
    kept &= np.all([np.isfinite(each).all(axis=0) for each in logarithms.values()], axis=0)
    rows = _thinned(times, np.flatnonzero(kept))
    boundary = float(times[min(reached)]) if reached else None
    return Growth(times[rows], {name: x[:, rows] for name, x in logarithms.items()}, boundary)


def curve_of(times: Floats, draws: Floats) -> Curve:
    return Curve(times, draws[0], np.sqrt(np.mean((draws[1:] - draws[0]) ** 2, axis=0)))


def _by_realisation(parts: Sequence[Sums]) -> Sums:
    """One unit for each, with equal weights, since a richer one makes fewer trials."""
    totals = Sums.stack(part.sum(axis=0) for part in parts)
    return totals.map(lambda each: each / np.maximum(totals.trials, 1))


def _logarithms(units: Sums, draws: Floats) -> dict[str, Floats]:
    """Draws of each curve's logarithm, from the jackknife over the units.

    A draw adds up the effects of leaving out each unit, each times one of the normal
    `draws[:, unit]`.
    """
    total, count = units.sum(axis=0), len(units)
    scale = student_factor(count) * math.sqrt((count - 1) / count)
    with np.errstate(all="ignore"):
        whole, without = spreading_curves(total), spreading_curves(total[None] - units)
        effects = {name: np.log(without[name] / whole[name]) for name in whole}
        return {name: np.log(whole[name]) + scale * draws @ effects[name] for name in whole}


def _thinned(times: Floats, rows: np.ndarray) -> np.ndarray:
    """The `rows` of `times`, thinned to at most 50 a decade, counted from the last."""
    steps = np.floor(50 * np.log10(times[rows[-1:]].sum() / times[rows]) + 1e-3)
    return rows[np.diff(steps, append=-1) != 0]
