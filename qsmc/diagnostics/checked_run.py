"""The run that is being checked, and what it would take to make its estimates wrong."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.diagnostics.slow_variables import damping_time
from qsmc.diagnostics.visited import RARE, Visited
from qsmc.diagnostics.window import Window
from qsmc.models.base import Model
from qsmc.quantities import Estimate

UNSEEN = 3.0
"""With more visits expected than this, a run would most likely have had one."""
_POINTS = 32
_TRUSTED = 0.85
"""The best path is taken to climb at least this share of the barrier on a straight line."""
_STEEPEST = 1.5
"""The barrier is capped at this many times sigmas^2 / 2, which is that of a Gaussian well."""
_TOLERATED = 2.5
"""A shift of an estimate by up to so many of its standard errors does not matter."""


@dataclass(frozen=True)
class CheckedRun:
    model: Model
    window: Window
    visited: Visited
    estimates: Mapping[str, Estimate]

    @cached_property
    def population_time(self) -> float:
        """The population's correlation time, or the lifetime if that is shorter."""
        time = self.visited.correlation_times[len(self.model.variables)]
        return min(time, self.visited.lifetime)

    @cached_property
    def relaxation_time(self) -> float:
        """The same for the slowest variable, or the damping time of oscillations if longer."""
        slowest = min(self.visited.correlation_times.max(), self.visited.lifetime)
        return max(slowest, damping_time(self.model, self.visited))

    def is_moved_by(self, terms: Floats, share: float) -> bool:
        """Whether extra time in other states would move an estimate beyond its errors.

        The extra time is `share` times the run's own, and the model's averaged functions have the
        means `terms` in it.
        """
        total = self.window.sums.sum(axis=0)
        with np.errstate(all="ignore"):
            mixed = (total.terms / total.weight + share * terms) / (1 + share)
            moved = self.model.observe(mixed)
        return share > 0.5 or any(
            abs(moved[name] - known.value) > _TOLERATED * known.error + 1e-9 * abs(known.value)
            for name, known in self.estimates.items()
        )


def most_visits(model: Model, visited: Visited, states: Ints, axes: Ints, stay: float) -> float:
    """A bound, of at most `UNSEEN`, on the run's expected visits to a mode.

    A rare reaction may lead there, or else a large fluctuation. That takes about e^S correlation
    times, where S is the height of the barrier in the logarithm of the probability.

    The mode has these `states`, lies outside the run's box on the `axes`, and holds the process for
    the time `stay`. The bound is (T / t) e^-S plus the firings of rare reactions, where T is the
    run's time, t its longest correlation time, and S the lowest barrier along any of the axes.
    """
    time = max(visited.correlation_times.max(), 1e-12 * visited.time)
    places = visited.box.coordinates(model, states).mean(axis=0)
    barrier = math.inf
    for axis in axes[:8].tolist():
        mean, spread = visited.means[axis], visited.spreads[axis]
        if not spread:  # only a rare reaction moves it
            continue
        sigmas = abs(places[axis] - mean) / spread if 1 <= spread <= mean / 2 else 0.0
        # Two wells of depths S and S' lie about sqrt(8 S) + sqrt(8 S') standard deviations apart.
        height = max(sigmas / math.sqrt(8) - math.sqrt(math.log(max(stay / time, 1))), 0) ** 2
        if sigmas > 2 and len(visited.states):
            height = max(height, _TRUSTED * _along_line(model, visited, states, axis, sigmas))
        barrier = min(barrier, height)
    rare = visited.firings[visited.firings < RARE].sum()
    return min(UNSEEN, visited.time / time * math.exp(-barrier) + rare)


def _along_line(model: Model, visited: Visited, states: Ints, axis: int, sigmas: float) -> float:
    """The barrier on the straight line to the mode, or 0 where the rates do not show one.

    Its slope is the logarithm of the flow back over the flow onward. That gives the shape, and the
    scale is set so that the well has the width that the run measured.
    """
    here, there = visited.weights @ visited.states, states.mean(axis=0)
    shares = np.array([-1 / sigmas, 1 / sigmas, *(np.arange(_POINTS) + 0.5) / _POINTS])
    line = np.maximum(np.rint(here + np.outer(shares, there - here)), 0).astype(np.int64)
    jumps, rates = model.channels(line)
    direction = visited.direction(model, axis)
    gains = jumps @ direction * np.sign((there - here) @ direction)
    with np.errstate(all="ignore"):
        slopes: Floats = np.log((rates @ np.maximum(-gains, 0)) / (rates @ np.maximum(gains, 0)))
    if not np.isfinite(slopes[:2]).all() or slopes[1] <= slopes[0]:
        return 0.0
    slopes = (slopes[2:] - slopes[:2].mean()) / ((slopes[1] - slopes[0]) / 2)
    height = np.cumsum(np.where(np.isfinite(slopes), slopes, 0)).max() * sigmas / _POINTS
    return float(np.clip(height, 0, _STEEPEST * sigmas**2 / 2))
