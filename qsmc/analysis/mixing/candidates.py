"""A test run as evidence of a mode: whether it has settled, and whether its place matters.

A place that is left at the rate s, while the whole decays at the rate r, holds each visitor for an
effective time 1 / (s - r). If s <= r it outlasts what the run saw, and takes all the weight in the
end, however seldom it is entered. Otherwise it matters if the few visits that the run may have
missed would move an estimate by more than its errors.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsmc.analysis.mixing.entries import UNSEEN, most_visits
from qsmc.analysis.mixing.visited import Visited
from qsmc.arrays import Floats, Ints
from qsmc.models.base import Model
from qsmc.quantities import Estimate
from qsmc.sampling.exploring.interface import Round, TestRun
from qsmc.sampling.support.window import WEIGHT, WINDOW_TERMS, Window

FIRST_STEPS, _FIRST_LIVES, _SURE_LIVES = 500, 6, 24
_TOLERATED = 2.5
"""In errors."""
_SETTLED = 30
"""A life of so many correlation times is no longer the way in from the start."""
_CLEARLY = 1.5
"""A mode that feeds the rest decays as fast as the whole, so a visited one must be clearly slower."""


@dataclass(frozen=True)
class Run:
    """The run that is being checked."""

    model: Model
    window: Window
    visited: Visited
    estimates: Mapping[str, Estimate]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A test run after some rounds, each twice as long as the one before."""

    run: Run
    test: TestRun
    last: Round
    rounds: int = 1
    before: Floats | None = None
    """The `places` of the round before."""

    @classmethod
    def begin(cls, run: Run, test: TestRun) -> "Candidate":
        return cls(run, test, test.advance(FIRST_STEPS, _FIRST_LIVES))

    def advanced(self) -> "Candidate":
        made = self.test.advance(FIRST_STEPS << self.rounds, _FIRST_LIVES << self.rounds - 1)
        return Candidate(self.run, self.test, made, self.rounds + 1, self.places)

    @property
    def stay(self) -> float:
        return self.last.time / max(self.last.lives, 1)

    @cached_property
    def places(self) -> Floats:
        """`[row, axis]`."""
        return self.run.visited.box.coordinates(self.run.model, self.last.states)

    @cached_property
    def axes(self) -> Ints:
        """Those on which it lies outside the box. One along which the run stood still is first."""
        shares = self.run.visited.box.excludes(self.places).mean(axis=0)
        axes = np.flatnonzero(shares >= shares.max() / 2)
        return axes[np.lexsort((-shares[axes], np.minimum(self.run.visited.spreads[axes], 1)))]

    @cached_property
    def was_reached(self) -> bool:
        """By most replicas, although they spent little of their time there."""
        return bool(self.run.visited.reach.excludes(self.places).any(axis=1).mean() < 0.5)

    @property
    def is_harmless(self) -> bool:
        return not self.last.time or (self.last.lives >= _FIRST_LIVES and not self.matters(-2))

    @property
    def is_at_rest(self) -> bool:
        return self.rounds > 2 and self.before is not None and self.lies_near(self.before)

    @property
    def is_promising(self) -> bool:
        """Whether it has stopped moving, and not just for lack of time."""
        return (self.last.lives > 0 or self.stay > self._time_scale) and self.is_at_rest

    @property
    def is_settled(self) -> bool:
        has_lasted = self.last.lives >= _SURE_LIVES or self.stay > _SETTLED * self._time_scale
        return has_lasted and self.is_at_rest

    def lies_near(self, places: Floats) -> bool:
        own, others = self.places[:, self.axes], places[:, self.axes]
        return bool(
            (np.abs(own.mean(axis=0) - others.mean(axis=0)) <= 1.5 * own.std(0) + 0.5).all()
        )

    def repeats(self, other: "Candidate") -> bool:
        return self.lies_near(other.places) and other.lies_near(self.places)

    def matters(self, margin: float) -> bool:
        """Whether it would if its lives were more by `margin` standard deviations."""
        last, visited, sample = self.last, self.run.visited, self.run.window.sample
        leaving = max(last.lives + margin * math.sqrt(last.lives + 1), 0) / last.time
        if self.was_reached:  # then the run has measured its share, unless it is a trap
            return (
                leaving * sample.longest_relaxation < 1 or _CLEARLY * leaving < visited.decay_rate
            )
        if leaving <= visited.decay_rate:
            return True
        share = max(1 / (leaving - visited.decay_rate), sample.resolution) / visited.time
        if not self.test.follows_run or not self._moves_estimates(UNSEEN * share):
            return False
        visits = most_visits(self.run.model, visited, last.states, self.axes, self.stay)
        return self._moves_estimates(visits * share)

    @property
    def _time_scale(self) -> float:
        visited = self.run.visited
        return min(visited.correlation_time, 1 / max(visited.decay_rate, 1e-300))

    def _moves_estimates(self, weight: float) -> bool:
        model, total = self.run.model, self.run.window.sums.sum(axis=0)
        here, there = total[WINDOW_TERMS:] / total[WEIGHT], model.terms(self.last.states)
        with np.errstate(all="ignore"):
            moved = model.observe((here + weight * there.mean(axis=0)) / (1 + weight))
        return weight > 0.5 or any(
            abs(moved[name] - known.value) > _TOLERATED * known.error + 1e-9 * abs(known.value)
            for name, known in self.run.estimates.items()
        )
