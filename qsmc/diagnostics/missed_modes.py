"""The search for a place outside the run's states where the process would stay for long.

A test run (see `qsmc.diagnostics.exploring.interface`) lives outside the box of states that the
main run saw. One of its *lives* ends whenever it enters the box or is absorbed, so the number of
lives per unit time estimates s, the rate at which its region is left.

Let r be the decay rate that the main run measured. Given survival, each visit to the region
counts for a time 1 / (s - r). If s <= r, the region outlasts what the run saw, and takes all the
weight in the end, however seldom it is entered. Otherwise it matters if the few visits that the
run may have missed would move an estimate by more than its errors.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from qsmc.arrays import Floats, Ints
from qsmc.diagnostics.checked_run import UNSEEN, CheckedRun, most_visits
from qsmc.diagnostics.exploring.interface import Explorer, Round, Start, TestRun

_FIRST_STEPS, _FIRST_LIVES, _SURE_LIVES = 500, 6, 150
_QUANTILE = 0.025
"""The chance, on either side, that s lies outside the interval that its count of lives allows."""
_BRIEF = 4
"""A stay of fewer correlation times than this may be an ordinary fluctuation."""
_SETTLED = 30
"""A life of so many correlation times is no longer just the transient from the test run's start."""
_UNRESOLVED = 0.1
"""Rates of decay that differ by a smaller share are not told apart."""
_CLEARLY = 1.5
"""A mode that the run visited counts as a trap only if s is below r by this factor. Equal rates are
normal, since a mode that feeds the rest decays as fast as the whole."""
_LEAST_STEPS, _MOST_STEPS, _EVENTS_PER_STEP = 6e4, 1e6, 2000
"""The budget for looking around. A very short run gets less."""
_LEAST_ABSORPTIONS = 100
_FOLLOW_UP = 50
"""Following up the likely modes may take this many times the budget for looking around."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A test run after some rounds, each twice as long as the one before."""

    run: CheckedRun
    test: TestRun
    last: Round
    rounds: int = 1
    before: Floats | None = None
    """The `places` of the round before."""

    @classmethod
    def begin(cls, run: CheckedRun, test: TestRun) -> "Candidate":
        return cls(run, test, test.advance(_FIRST_STEPS, _FIRST_LIVES))

    def advanced(self) -> "Candidate":
        made = self.test.advance(_FIRST_STEPS << self.rounds, _FIRST_LIVES << self.rounds - 1)
        return Candidate(self.run, self.test, made, self.rounds + 1, self.places)

    @property
    def stay(self) -> float:
        """The mean length of a life in the last round, or the whole round if no life ended."""
        return self.last.time / max(self.last.lives, 1)

    @cached_property
    def places(self) -> Floats:
        """`[row, axis]`: the states that the test run remembers, in the coordinates of the box."""
        return self.run.visited.box.coordinates(self.run.model, self.last.states)

    @cached_property
    def axes(self) -> Ints:
        """The axes on which it lies outside the box; first any on which the run stood still."""
        shares = self.run.visited.box.excludes(self.places).mean(axis=0)
        axes = np.flatnonzero(shares >= shares.max() / 2)
        if len(axes) > 1:  # the population only follows the variables
            axes = axes[axes != len(self.run.model.variables)]
        return axes[np.lexsort((-shares[axes], np.minimum(self.run.visited.spreads[axes], 1)))]

    @cached_property
    def was_reached(self) -> bool:
        """Whether most replicas of the main run got there, if only for a short time."""
        return bool(self.run.visited.reach.excludes(self.places).any(axis=1).mean() < 0.5)

    @property
    def is_harmless(self) -> bool:
        """Whether it does not matter even at the slowest rate of leaving that its lives allow."""
        if not self.last.time or self._is_a_tail:
            return True
        return self.last.lives > 0 and not self.matters(_QUANTILE)

    @property
    def is_at_rest(self) -> bool:
        """Whether it is where it was in the round before."""
        return self.rounds > 2 and self.before is not None and self.lies_near(self.before)

    @property
    def is_promising(self) -> bool:
        """Whether it has stopped moving, and not just for lack of time."""
        return (self.last.lives > 0 or self.stay > self._time_scale) and self.is_at_rest

    @property
    def is_measured(self) -> bool:
        """Whether more lives would add little."""
        return self.last.lives >= _SURE_LIVES

    @property
    def is_settled(self) -> bool:
        """Whether it is at rest, and has either many lives or very long ones to show for it."""
        has_lasted = self.is_measured or self.stay > _SETTLED * self._time_scale
        return has_lasted and self.is_at_rest

    def lies_near(self, places: Floats) -> bool:
        """Whether the mean of `places` is within about 1.5 standard deviations of its own."""
        own, others = self.places[:, self.axes], places[:, self.axes]
        return bool(
            (np.abs(own.mean(axis=0) - others.mean(axis=0)) <= 1.5 * own.std(0) + 0.5).all()
        )

    def repeats(self, other: "Candidate") -> bool:
        return self.lies_near(other.places) and other.lies_near(self.places)

    def matters(self, quantile: float) -> bool:
        """Whether the region matters, if s is at this quantile of the rates that its lives allow.

        A low quantile assumes a long stay, so False is then a safe verdict. At a high one, True is.
        """
        last, visited, sample = self.last, self.run.visited, self.run.window.sample
        leaving = special.gammaincinv(last.lives + quantile, quantile) / last.time
        if self.was_reached:  # then the run has measured its share, unless it is a trap
            return (
                leaving * sample.longest_relaxation < 1 or _CLEARLY * leaving < visited.decay_rate
            )
        decay = visited.decay_rate
        margin = decay * min(_UNRESOLVED + 2 / math.sqrt(decay * visited.time + 1), 0.9)
        if leaving <= decay - margin:
            return True
        share = max(1 / max(leaving - decay, margin), sample.resolution) / visited.time
        return (
            self.test.follows_run
            and self.run.is_moved_by(self._terms, UNSEEN * share)
            and self.run.is_moved_by(self._terms, self._visits * share)
        )

    @cached_property
    def _terms(self) -> Floats:
        """The means of the model's averaged functions over the region."""
        return self.run.model.terms(self.last.states).mean(axis=0)

    @cached_property
    def _visits(self) -> float:
        """A bound on the visits to the region that the main run could expect."""
        return most_visits(self.run.model, self.run.visited, self.last.states, self.axes, self.stay)

    @property
    def _is_a_tail(self) -> bool:
        """Whether it is left as fast as any fluctuation, so that the run's errors allow for it."""
        run = self.run
        is_brief = (
            self.stay < _BRIEF * self._time_scale and self.stay * run.visited.decay_rate < 0.3
        )
        return self.last.lives > 1 and is_brief and run.window.sample.resolution < self.stay

    @property
    def _time_scale(self) -> float:
        """The correlation time against which a stay counts as long or short.

        That is the slowest variable's, unless the region differs from the box by a variable that
        stands still in both runs. Nothing has to relax along that one, so the population's time
        serves.
        """
        first = self.axes[0]
        is_still = self.run.visited.spreads[first] < 1 and not self.places[:, first].std()
        return self.run.population_time if is_still else self.run.relaxation_time


def missed_mode(run: CheckedRun) -> Candidate | None:
    """The first mode that is found to matter, if any.

    The search has a fixed seed, and a budget that grows with the events of the run.
    """
    explorer: Explorer = run.model.kind.load("explorer")
    events = run.window.events
    steps = min(max(events / _EVENTS_PER_STEP, min(events / 20, _LEAST_STEPS)), _MOST_STEPS)
    steps /= explorer.step_cost(run.model)
    return _followed_up(_surveyed(run, explorer, steps), _FOLLOW_UP * steps)


def missed_focus(run: CheckedRun) -> Start | None:
    """On a graph, a start from which the process lasts far longer than in the run."""
    absorptions = run.visited.decay_rate * run.visited.time
    if not run.model.kind.has_nodes or absorptions < _LEAST_ABSORPTIONS:
        return None
    explorer: Explorer = run.model.kind.load("explorer")
    events = min(run.window.events / 25, _MOST_STEPS * 10)
    return explorer.long_lived_focus(run.model, run.visited.box, run.visited.lifetime, events)


def _surveyed(run: CheckedRun, explorer: Explorer, steps: float) -> list[Candidate]:
    """The test runs that come to rest outside the box, and are not plainly harmless."""
    moving, resting = [], []
    box, states = run.visited.box, run.visited.states
    for test in explorer.test_runs(run.model, box, states, np.random.default_rng(0)):
        moving.append(Candidate.begin(run, test))
        if (steps := steps - moving[-1].last.steps - _FIRST_STEPS) < 0:
            break
    while moving:
        candidate = moving.pop(0)
        if candidate.is_harmless:
            continue
        if candidate.is_promising:
            resting.append(candidate)
        elif steps > 0 or candidate.rounds < 4:
            moving.append(candidate.advanced())
            steps -= moving[-1].last.steps + _FIRST_STEPS
    return sorted(resting, key=lambda each: (not each.test.follows_run, -each.stay))


def _followed_up(candidates: list[Candidate], steps: float) -> Candidate | None:
    """Run each candidate on until it is shown to matter or not; return the first that does.

    Each may use half of the `steps` that are left.
    """
    decided: list[Candidate] = []
    for candidate in candidates:
        if any(map(candidate.repeats, decided)) or not candidate.test.is_reachable():
            continue
        allowed = steps / 2
        while not candidate.is_harmless:
            if candidate.is_settled and candidate.matters(1 - _QUANTILE):
                return candidate
            is_out_of_steps = 2 * candidate.last.steps > allowed
            if is_out_of_steps or (candidate.is_measured and candidate.is_settled):
                # What is never left may hold the process for any time at all.
                is_trap = candidate.last.lives < 2 or candidate.matters(0.5)
                if candidate.is_settled and is_trap:
                    return candidate
                break
            candidate = candidate.advanced()
            allowed, steps = allowed - candidate.last.steps, steps - candidate.last.steps
        decided.append(candidate)
    return None
