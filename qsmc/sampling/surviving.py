"""The surviving-sample sampler: one replica's finished trials, tallied against time.

The plan cuts time at `edges` into stretches, from which the analysis later picks its window. It
deals the trials into `batches`, so that even one replica has an error. The tallies are:

`trials` [batch]
    Finished trials. One that is under way counts nowhere yet.
`grid` [batch, time, column]
    At each of the plan's `times`: survivors, trials absorbed since the time before, and the
    survivors' sum of each averaged function.
`stretches` [batch, stretch, column]
    Sightings of survivors, absorptions, time spent alive, and the sightings' sums.
`histograms/NAME/points` [row, 1 + axis], `weights` [row], `width` [1]
    Sightings in each bin. The first column is batch * stretches + stretch.
`exits/all/points` [row, 1 + variable], `weights` [row], `width` [1]
    Trials that ended in each absorbing state, after the batch. Absent if the states are many.
`events` [1]
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints
from qsmc.compiling import bare_kernel
from qsmc.models.base import Model
from qsmc.sampling.bins import packed, unpacked
from qsmc.sampling.engine import ABSORPTIONS, TERMS, Sightings, Trials
from qsmc.sampling.histogram import SparseHistogram, projections
from qsmc.sampling.pacing import Pacer
from qsmc.sampling.timing import sighting_times

_MOST_EXITS = 64
_OVERRUN = 1.5
"""The last trial is finished, since dropping it favours short ones, up to this many budgets."""


@bare_kernel
def _add_sightings(
    grid: Floats, stretches: Floats, batches: Ints, at_grid: Ints, at_stretch: Ints, terms: Floats
) -> None:
    for row in range(len(terms)):
        batch, time, stretch = batches[row], at_grid[row], at_stretch[row]
        stretches[batch, stretch, 0] += 1
        for term in range(terms.shape[1]):
            stretches[batch, stretch, TERMS + term] += terms[row, term]
        if time >= 0:
            grid[batch, time, 0] += 1
            for term in range(terms.shape[1]):
                grid[batch, time, 2 + term] += terms[row, term]


@bare_kernel
def _add_lives(stretches: Floats, edges: Floats, batches: Ints, end_times: Floats) -> None:
    for trial in range(len(end_times)):
        batch, end = batches[trial], end_times[trial]
        for stretch in range(len(edges) - 1):
            stretches[batch, stretch, 2] += min(end, edges[stretch + 1]) - edges[stretch]
            if end <= edges[stretch + 1]:
                stretches[batch, stretch, ABSORPTIONS] += 1
                break


class Surviving:
    """Plain state plus `advance`. Build it with `replica.start` or `replica.restore`."""

    def __init__(
        self, model: Model, plan: Mapping[str, Any], trials: Trials, state: Arrays | None = None
    ) -> None:
        self._model, self._plan, self._engine = model, plan, trials
        self._pacer = Pacer()
        self._times, self._edges = np.array(plan["times"]), np.array(plan["edges"])
        ticks = sighting_times(plan)
        self._grid_of = np.full(len(ticks), -1)
        self._grid_of[np.searchsorted(ticks, self._times)] = np.arange(len(self._times))
        self._stretch_of = np.searchsorted(self._edges[1:-1], ticks, side="right")

        state = state or self._blank()
        self.events = int(state["events"][0])
        self._trials = state["trials"].copy()
        self._grid, self._stretches = state["grid"].copy(), state["stretches"].copy()
        self._histograms = {
            name: SparseHistogram(bins.points.shape[1], 1, bins)
            for name, bins in unpacked("histograms", state).items()
        }
        self._exits = {
            name: SparseHistogram(bins.points.shape[1], 1, bins)
            for name, bins in unpacked("exits", state).items()
        }
        self._ticks, self._states = state["pending/ticks"], state["pending/states"]
        self._terms = model.terms(self._states)

    def advance(self, budget: int) -> bool:
        """Work for one slice towards about `budget` events in all, and say whether that is done."""
        last_call = max(budget - self._plan["trial_events"] // 2, self._plan["pilot_events"] + 1)

        def step(most: int) -> bool:
            trials = int(self._trials.sum())  # a trial too short for an event still counts as one
            if max(self.events, trials) < last_call:
                self._take(self._engine.run(min(most, last_call - self.events), last_call - trials))
            elif len(self._ticks) and self.events < int(_OVERRUN * budget):
                self._take(self._engine.run(min(most, int(_OVERRUN * budget) - self.events), 1))
            else:
                return True
            return False

        return self._pacer.slice(step)

    def tallies(self) -> Arrays:
        return {
            "events": np.array([self.events]),
            "trials": self._trials.copy(),
            "grid": self._grid.copy(),
            "stretches": self._stretches.copy(),
            **packed("histograms", {name: each.bins() for name, each in self._histograms.items()}),
            **packed("exits", {name: each.bins() for name, each in self._exits.items()}),
        }

    def state(self) -> Arrays:
        """The tallies, and all else that is needed to go on."""
        pending = {"pending/ticks": self._ticks.copy(), "pending/states": self._states.copy()}
        engine = {f"engine/{key}": array for key, array in self._engine.state().items()}
        return self.tallies() | pending | engine

    def _blank(self) -> Arrays:
        batches, terms = self._plan["batches"], len(self._model.averaged)
        variables = len(self._model.variables)
        return {
            "events": np.array([self._plan["pilot_events"]]),
            "trials": np.zeros(batches, dtype=np.int64),
            "grid": np.zeros((batches, len(self._times), 2 + terms)),
            "stretches": np.zeros((batches, len(self._edges) - 1, TERMS + terms)),
            "pending/ticks": np.zeros(0, dtype=np.int64),
            "pending/states": np.zeros((0, variables), dtype=np.int64),
            **packed("exits", {"all": SparseHistogram(1 + variables).bins()}),
        }

    def _take(self, seen: Sightings) -> None:
        """Tally the trials that have ended, and hold back what is known of the one under way."""
        self.events += seen.events
        ends = len(self._ticks) + seen.end_rows
        ticks = np.concatenate([self._ticks, seen.ticks])
        states = np.concatenate([self._states, seen.states])
        fresh = self._model.terms(seen.states) if seen.terms is None else seen.terms
        terms = np.ascontiguousarray(np.concatenate([self._terms, fresh]))
        finished = ends[-1] if len(ends) else 0
        self._ticks, self._states, self._terms = (
            ticks[finished:],
            states[finished:],
            terms[finished:],
        )
        if len(ends):
            batches = (self._trials.sum() + np.arange(len(ends))) % len(self._trials)
            self._trials += np.bincount(batches, minlength=len(self._trials))
            self._take_ends(batches, seen.end_times, seen.end_states)
            batches = np.repeat(batches, np.diff(ends, prepend=0))
            self._take_sightings(batches, ticks[:finished], states[:finished], terms[:finished])

    def _take_ends(self, batches: Ints, end_times: Floats, end_states: Ints) -> None:
        _add_lives(self._stretches, self._edges, batches, np.ascontiguousarray(end_times))
        on_grid = end_times <= self._times[-1]
        np.add.at(
            self._grid, (batches[on_grid], self._times.searchsorted(end_times[on_grid]), 1), 1
        )
        if exits := self._exits.get("all"):
            absorbed = end_times < np.inf
            exits.add(np.column_stack([batches, end_states])[absorbed], np.ones(absorbed.sum()))
            if len(exits.bins().points) > _MOST_EXITS * len(self._trials):
                self._exits = {}

    def _take_sightings(self, batches: Ints, ticks: Ints, states: Ints, terms: Floats) -> None:
        stretches = self._stretch_of[ticks]
        _add_sightings(self._grid, self._stretches, batches, self._grid_of[ticks], stretches, terms)
        labels, ones = batches * self._stretches.shape[1] + stretches, np.ones(len(ticks))
        for name, points in projections(self._model, states, terms[:, 0].astype(np.int64)).items():
            if name not in self._histograms:
                self._histograms[name] = SparseHistogram(1 + points.shape[1], 1)
            self._histograms[name].add(np.column_stack([labels, points]), ones)
