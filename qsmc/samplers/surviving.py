"""The record of surviving samples."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.engines.handover import AnyTrials
from qsmc.engines.interface import Observations
from qsmc.errors import Interrupted
from qsmc.models.base import Model
from qsmc.models.graphs.structure import SITE_BITS, SITE_MASK, Sites
from qsmc.row_index import room_for
from qsmc.samplers.interface import Method, Pacer, Plan
from qsmc.samplers.options import SurvivingOptions
from qsmc.tallies.histograms import Bins, SparseHistogram, histogram_axes, packed, projections
from qsmc.tallies.schema import Stored

# The tallies of surviving samples. A trial that is under way counts nowhere yet.
#
# `trials` [batch]
#     Finished trials.
# `grid` [batch, time, column]
#     At each of the plan's `times`: survivors, trials absorbed since the time before, and the
#     survivors' sum of each averaged function.
# `stretches` [batch, stretch, column]
#     Observations of survivors, absorptions, time spent alive, and the observations' sums.
# `histograms/NAME/points` [row, 1 + axis], `weights` [row], `width` [1]
#     Observations in each bin. The first column is batch * stretches + stretch.
# `exits/all/points` [row, 1 + variable], `weights` [row], `width` [1]
#     Trials that ended in each absorbing state, after the batch. Absent if the states are many.
# `sample` [batch * stretches + stretch, variable]
#     One state that was observed in each stretch, or -1. Older replicas have none.
# `spread` [batch, time, column]
#     Of trials from a seed on a lattice, at each of the `times`: the survivors' active sites, sum
#     of those sites' squared distances from the seed, and the survivors that are at the boundary.
#     Older replicas have none.
# `events` [1]
#     The events made, with the replica's share of the pilot.

ALIVE, ABSORBED, GRID_TERMS = range(3)
"""The columns of `grid`."""

OBSERVED, DEATHS, TIME_ALIVE, STRETCH_TERMS = range(4)
"""The columns of `stretches`."""

ACTIVE, SQUARES, AT_BOUNDARY = range(3)
"""The columns of `spread`."""


# How long surviving-sample trials last, and when they are observed.

MOST_PROBES = 64_000


@dataclass(frozen=True)
class SurvivingPlan(Plan):
    t_max: float
    times: list[float]
    """The grid of the time series."""
    horizon: float
    """Up to when there are survivors worth observing."""
    edges: list[float]
    """They cut time into the stretches from which the analysis picks its window."""
    probes: int
    """The number of even observations up to the horizon, which feed the window's averages."""
    batches: int
    """A replica deals its trials into so many, so that even one replica has an error."""
    trial_events: int
    pilot_events: int
    """Each replica's share of the pilot's cost."""

    def __post_init__(self) -> None:
        grids = np.array(self.times, dtype=float), np.array(self.edges, dtype=float)
        in_order = all(g[0] >= 0 and g[-1] <= self.t_max and (np.diff(g) >= 0).all() for g in grids)
        counts = self.probes, self.batches, self.trial_events, self.pilot_events
        is_whole = all(isinstance(count, int) and count >= 0 for count in counts)
        if not (in_order and is_whole and 0 < self.horizon <= self.t_max < np.inf):
            raise ValueError("the plan's times are out of order")
        if self.probes > MOST_PROBES:
            raise ValueError("the plan has too many probes")

    @cached_property
    def observation_times(self) -> Floats:
        """The `times`, `t_max` and the probes, in order."""
        probes = np.round(np.linspace(0, 1, self.probes + 1), 12) * self.horizon
        return np.unique(np.concatenate([tidy(probes[:-1]), self.times, [self.t_max]]))

    def brief(self) -> Self:
        instant = 1e-300
        times = replace(self, times=[instant], edges=[0.0, instant], t_max=instant, horizon=instant)
        return replace(times, probes=1, trial_events=0, pilot_events=0)


def tidy(times: Floats) -> Floats:
    """Times with the noise of arithmetic removed, so that equal ones compare equal."""
    return np.array([float(f"{time:.10g}") for time in times.tolist()])


# The plan of surviving samples, chosen from a short pilot run.

_PILOT_SHARE = 0.03
_PILOT_EVENTS = 10**8
_PILOT_TRIALS = 200
_GRID_STEPS = 50
_EVENTS_PER_PROBE, _EVENTS_PER_VARIABLE = 256, 16
_STRETCHES = 50
_LEAST_BATCHES = 8


class _Pilot(NamedTuple):
    events: int
    time: float
    """Spent alive, over all trials."""
    trials: int
    deaths: Floats


def plan_from_pilot(
    model: Model, settings: SurvivingOptions, generator: Words, should_stop: Callable[[], bool]
) -> SurvivingPlan:
    t_max = settings.t_max or (settings.times[-1] if settings.times else None)
    # A pilot that does not die is one trial, which cannot fill the lanes and costs the more for it.
    share = _PILOT_SHARE * min(1.0, max(1 / 3, 1e8 / settings.events))
    budget = max(1, min(int(share * settings.events), _PILOT_EVENTS))
    pilot = _run_pilot(model, generator, t_max, budget, should_stop)
    cost = max(1.0, pilot.events / max(pilot.trials, 1))
    event_rate = max(pilot.events, 1) / pilot.time

    # Trials that outlast the budget are cut, so that their number and length both grow with it.
    # Where none dies, fewer are needed, and longer ones are surer to forget their start.
    wanted = 400 if len(pilot.deaths) else 200
    allowed = max(1.0, settings.events / wanted * min(1.0, 1e8 / settings.events) ** 0.25)
    dying = len(pilot.deaths) >= max(3, 0.9 * pilot.trials)
    horizon = _last_death(pilot.deaths, settings.events / cost) if dying else math.inf
    if t_max is None:
        if not dying or cost > 2 * allowed:
            horizon = min(horizon, allowed / event_rate)
        horizon = t_max = float(f"{horizon:.2g}")
    else:
        horizon = min(t_max, float(f"{1.5 * horizon:.2g}"))

    # Where hardly any trial dies, the window's start need only be known within a factor of two.
    few_deaths = len(pilot.deaths) < 3
    shares = [0, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.6] if few_deaths else None
    starts = np.array(shares or np.arange(_STRETCHES) / _STRETCHES) * horizon
    spacing = max(_EVENTS_PER_PROBE, _EVENTS_PER_VARIABLE * len(model.variables))
    per_step = math.ceil(event_rate * horizon / (_GRID_STEPS * spacing))
    even = tidy(np.linspace(0, t_max, _GRID_STEPS + 1))
    return SurvivingPlan(
        method=settings.method,
        t_max=t_max,
        times=list(settings.times or [*even[:-1].tolist(), t_max]),
        horizon=horizon,
        edges=[*tidy(starts).tolist(), t_max],
        probes=min(_GRID_STEPS * max(per_step, 1), MOST_PROBES),
        batches=-(-_LEAST_BATCHES // settings.replicas),
        trial_events=int(min(event_rate * t_max, cost if dying else settings.events)),
        pilot_events=pilot.events // settings.replicas,
    )


def _last_death(deaths: Floats, trials: float) -> float:
    """About when only a few of `trials` are left, if the pilot's later deaths are exponential."""
    median = float(np.median(deaths))
    lifetime = float(np.mean(deaths[deaths >= median]) - median) or median
    return median + lifetime * math.log(max(trials / 2, 8))


def _run_pilot(
    model: Model,
    generator: Words,
    t_max: float | None,
    budget: int,
    should_stop: Callable[[], bool],
) -> _Pilot:
    # The model's time scale is unknown, so the pilot looks at every scale.
    scales = np.outer(2.0 ** np.arange(-80, 80), 1 + np.arange(8) / 8).ravel()
    last = t_max or scales[-1]
    times = np.array([0, *scales[scales < last], last])
    engine, pacer = AnyTrials.begin(model, times, generator), Pacer()
    events, unfinished = 0, 0.0
    ends: list[float] = []

    def step(most: int) -> bool:
        nonlocal events, unfinished
        likely = min(len(ends), len(ends) * (budget - events) // (events + 1)) + 1
        seen = engine.run(min(most, budget - events), _PILOT_TRIALS - len(ends), likely)
        events += seen.events
        ends.extend(seen.end_times.tolist())
        if len(seen.end_rows) and seen.end_rows[-1] == len(seen.ticks):
            unfinished = 0.0
        elif len(seen.ticks):
            unfinished = times[seen.ticks[-1]]
        return events >= budget or len(ends) >= _PILOT_TRIALS

    while not pacer.slice(step):
        if should_stop():
            raise Interrupted("stopped while choosing the length of the trials")
    lives = np.array(ends)
    time = math.fsum(np.minimum(lives, last)) + unfinished
    return _Pilot(events, time or float(times[1]), len(ends), lives[lives < np.inf])


# The histograms of surviving samples, each with a first column for the batch and the stretch.

_CELLS = {"population": 2**16, "joint": 2**15, "marginal": 2**15}
"""The most cells for a batch, over all its stretches."""
_ALONE = 2**17
"""The same for a population that is the only histogram."""
_BULK_WORDS = 2**20


class _BatchHistograms:
    """Counts of observations. They are added many at a time, which changes nothing but the cost."""

    def __init__(self, model: Model, batches: int, stretches: int, state: Stored) -> None:
        self._model, axes = model, histogram_axes(model)
        cells = _CELLS if len(model.variables) > 1 else {"population": _ALONE}
        axes = {name: axes[name] for name in axes if name not in model.occupancies}
        self._limits = {name: room_for(batches * cells[name.split("_")[0]] - 1) for name in axes}
        self._histograms = {
            name: SparseHistogram(bins.points.shape[1], 1, self._limits[name], bins)
            for name, bins in _stored_histograms(state, axes, batches * stretches).items()
        }
        self._waiting: list[tuple[Ints, Ints, Ints]] = []
        self._words = 0

    def add(self, labels: Ints, states: Ints, populations: Ints) -> None:
        self._waiting.append((labels, states, populations))
        self._words += states.size + 2 * len(labels)
        if self._words >= _BULK_WORDS or len(states) >= 2**12:
            self._flush()

    def bins(self) -> dict[str, Bins]:
        self._flush()
        return {name: histogram.bins() for name, histogram in self._histograms.items()}

    def _flush(self) -> None:
        if not self._waiting:
            return
        labels, states, populations = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting, self._words, ones = [], 0, np.ones(len(labels))
        for name, points in projections(self._model, states, populations).items():
            if name not in self._histograms:
                self._histograms[name] = SparseHistogram(1 + points.shape[1], 1, self._limits[name])
            self._histograms[name].add(np.concatenate([labels[:, None], points], axis=1), ones)


def _stored_histograms(
    state: Stored, axes: Mapping[str, tuple[str, ...]], labels: int
) -> dict[str, Bins]:
    """The stored histograms whose first column is one of so many labels."""
    histograms = state.histograms(axes, labels=1)
    for name, bins in histograms.items():
        state.require(bins.points[:, 0] < labels, f"{name}/points")
    return histograms


# How far the trials from a seed on a lattice have spread.

_COLUMNS = 3
_REACH = 0.9
"""A site counts as at the boundary from this share of the way there, since clusters are seen only
at the times of the grid, and may have been farther out between them."""


class Spread:
    """The tally `spread`, with the seed and the observations of the trial under way."""

    def __init__(self, model: Model, plan: SurvivingPlan, state: Stored, pending: int) -> None:
        geometry = model.site_geometry
        state.require(geometry and geometry.has_seed, "spread")
        assert geometry
        self._side, self._periodic = geometry.side, geometry.periodic
        self._is_active = np.isin(np.arange(256), geometry.active)
        self._sums = state.floats("spread", plan.batches, len(plan.times), _COLUMNS)
        self._seed = state.floats("pending/seed", geometry.dim)
        self._pending = state.floats("pending/spread", pending, _COLUMNS)

    @staticmethod
    def blank(model: Model, plan: SurvivingPlan) -> Arrays:
        """The state before any trial, which is empty for a model that has no seed."""
        if not (model.site_geometry and model.site_geometry.has_seed):
            return {}
        return {
            "spread": np.zeros((plan.batches, len(plan.times), _COLUMNS)),
            "pending/seed": np.zeros(model.site_geometry.dim),
            "pending/spread": np.zeros((0, _COLUMNS)),
        }

    def see(self, seen: Observations) -> None:
        """Measure each of the observations, and hold them back."""
        assert seen.site_lists
        rows = np.zeros((len(seen.ticks), _COLUMNS))
        lattice = self._side, self._periodic, self._is_active
        _measure(rows, self._seed, seen.ticks, *seen.site_lists, *lattice)
        self._pending = np.concatenate([self._pending, rows])

    def tally(self, batches: Ints, at_grid: Ints) -> None:
        """Add the oldest observations, one for each of `batches`, since their trials have ended."""
        _add(self._sums, batches, at_grid, self._pending)
        self._pending = self._pending[len(batches) :]

    def tallies(self) -> Arrays:
        return {"spread": self._sums.copy()}

    def state(self) -> Arrays:
        return {"pending/seed": self._seed.copy(), "pending/spread": self._pending.copy()}


@bare_kernel
def _add(sums: Floats, batches: Ints, at_grid: Ints, rows: Floats) -> None:
    for row in range(len(batches)):
        if at_grid[row] >= 0:
            for column in range(_COLUMNS):
                sums[batches[row], at_grid[row], column] += rows[row, column]


@bare_kernel
def _measure(
    rows: Floats,
    seed: Floats,
    ticks: Ints,
    spans: Ints,
    entries: Sites,
    side: int,
    periodic: bool,
    is_active: NDArray[np.bool_],
) -> None:
    for row in range(len(ticks)):
        cluster = entries[spans[row, 0] : spans[row, 1]]
        if ticks[row] == 0:
            _find_centre(seed, cluster, side, periodic, is_active)
        count, squares, is_out = 0, 0.0, False
        for entry in cluster:
            if not is_active[entry >> SITE_BITS ^ 1]:
                continue
            site, count = np.uint32(entry & SITE_MASK), count + 1
            for axis in range(len(seed)):
                rest = np.uint32(site // np.uint32(side))
                step, site = site - rest * side - seed[axis], rest
                distance = min(abs(step), side - abs(step)) if periodic else abs(step)
                room = side // 2 if periodic else seed[axis] if step < 0 else side - 1 - seed[axis]
                squares += distance * distance
                is_out |= distance >= _REACH * room > 0  # a seed may be put on a wall on purpose
        rows[row, ACTIVE], rows[row, SQUARES], rows[row, AT_BOUNDARY] = count, squares, is_out


@bare_kernel
def _find_centre(
    centre: Floats, cluster: Sites, side: int, periodic: bool, is_active: NDArray[np.bool_]
) -> None:
    """Write the mean position of a small cluster, the last axis first."""
    for axis in range(len(centre)):
        first = total = count = 0
        for entry in cluster:
            if is_active[entry >> SITE_BITS ^ 1]:
                place = (entry & SITE_MASK) // side**axis % side
                first = first if count else place
                step = place - first
                total += (step + side // 2) % side - side // 2 if periodic else step
                count += 1
        centre[axis] = (first + total / max(count, 1)) % side


# The surviving-sample sampler: one replica's finished trials, tallied against time.

_MOST_EXITS, _EXIT_CELLS = 64, 2**18
_OVERRUN = 1.5
"""The last trial is finished, since dropping it favours short ones, up to this many budgets."""


@bare_kernel
def _add_observations(
    grid: Floats,
    stretches: Floats,
    sample: Ints,
    batches: Ints,
    at_grid: Ints,
    at_stretch: Ints,
    states: Ints,
    terms: Floats,
) -> None:
    for row in range(len(terms)):
        batch, time, stretch = batches[row], at_grid[row], at_stretch[row]
        stretches[batch, stretch, OBSERVED] += 1
        # The sample is the latest observation whose number is a power of two. Simply the latest
        # would be the last of a trial, which tends to be near its death.
        number, label = (
            int(stretches[batch, stretch, OBSERVED]),
            batch * stretches.shape[1] + stretch,
        )
        if number & (number - 1) == 0 or sample[label, 0] < 0:
            for variable in range(states.shape[1]):
                sample[label, variable] = states[row, variable]
        for term in range(terms.shape[1]):
            stretches[batch, stretch, STRETCH_TERMS + term] += terms[row, term]
        if time >= 0:
            grid[batch, time, ALIVE] += 1
            for term in range(terms.shape[1]):
                grid[batch, time, GRID_TERMS + term] += terms[row, term]


@bare_kernel
def _add_lives(stretches: Floats, edges: Floats, batches: Ints, end_times: Floats) -> None:
    for trial in range(len(end_times)):
        batch, end = batches[trial], end_times[trial]
        for stretch in range(len(edges) - 1):
            stretches[batch, stretch, TIME_ALIVE] += min(end, edges[stretch + 1]) - edges[stretch]
            if end <= edges[stretch + 1]:
                stretches[batch, stretch, DEATHS] += 1
                break


class Surviving:
    """A `Sampler`."""

    def __init__(
        self, model: Model, plan: SurvivingPlan, ticks: Floats, trials: AnyTrials, state: Stored
    ) -> None:
        self._model, self._plan, self._engine = model, plan, trials
        self._pacer = Pacer()
        self._times, self._edges = np.array(plan.times), np.array(plan.edges)
        self._grid_of = np.full(len(ticks), -1)
        self._grid_of[np.searchsorted(ticks, self._times)] = np.arange(len(self._times))
        self._stretch_of = np.searchsorted(self._edges[1:-1], ticks, side="right")

        self.events, self._trials = state.integer("events"), state.ints("trials", plan.batches)
        self._grid, self._stretches = (
            state.floats(key, *shape, signed=True) for key, shape in _shapes(model, plan).items()
        )
        stretches, exits = len(plan.edges) - 1, {"all": model.variables}
        self._histograms = _BatchHistograms(
            model, plan.batches, stretches, state.under("histograms")
        )
        self._exits = {
            name: SparseHistogram(bins.points.shape[1], 1, _EXIT_CELLS, bins)
            for name, bins in _stored_histograms(state.under("exits"), exits, plan.batches).items()
        }
        self._sample = np.full((plan.batches * stretches, len(model.variables)), -1)
        if "sample" in state:
            self._sample = state.ints("sample", *self._sample.shape, least=-1)
        self._ticks = state.ints("pending/ticks", None, most=len(ticks) - 1)
        self._states = state.ints("pending/states", len(self._ticks), len(model.variables))
        self._terms = model.terms(self._states)
        self._spread = None
        if "spread" in state:
            self._spread = Spread(model, plan, state, len(self._ticks))
            trials.watch(np.append(0, np.flatnonzero(self._grid_of >= 0)))

    @classmethod
    def start(cls, model: Model, plan: SurvivingPlan, generator: Words, replica: int) -> Self:
        ticks, variables = plan.observation_times, len(model.variables)
        blank: Arrays = {
            "events": np.array([plan.pilot_events]),
            "trials": np.zeros(plan.batches, dtype=np.int64),
            **{key: np.zeros(shape) for key, shape in _shapes(model, plan).items()},
            "pending/ticks": np.zeros(0, dtype=np.int64),
            "pending/states": np.zeros((0, variables), dtype=np.int64),
            **packed("exits", {"all": SparseHistogram(1 + variables, 1, _EXIT_CELLS).bins()}),
            **Spread.blank(model, plan),
        }
        return cls(model, plan, ticks, AnyTrials.begin(model, ticks, generator), Stored(blank))

    @classmethod
    def restore(cls, model: Model, plan: SurvivingPlan, state: Stored) -> Self:
        ticks = plan.observation_times
        return cls(
            model, plan, ticks, AnyTrials.restore(model, ticks, state.under("engine")), state
        )

    def advance(self, budget: int) -> bool:
        """Work for one slice towards about `budget` events in all, and say whether that is done."""
        last_call = max(budget - self._plan.trial_events // 2, self._plan.pilot_events + 1)

        def step(most: int) -> bool:
            trials = int(self._trials.sum())  # a trial too short for an event still counts as one
            if max(self.events, trials) < last_call:
                left = last_call - self.events
                likely = self._likely_trials(left, trials)
                self._take(self._engine.run(min(most, left), last_call - trials, likely))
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
            "sample": self._sample.copy(),
            **packed("histograms", self._histograms.bins()),
            **packed("exits", {name: each.bins() for name, each in self._exits.items()}),
            **(self._spread.tallies() if self._spread else {}),
        }

    def state(self) -> Arrays:
        """The tallies, and all else that is needed to go on."""
        pending = {"pending/ticks": self._ticks.copy(), "pending/states": self._states.copy()}
        engine = {f"engine/{key}": array for key, array in self._engine.state().items()}
        return self.tallies() | pending | engine | (self._spread.state() if self._spread else {})

    def _likely_trials(self, events: int, finished: int) -> int:
        """How many trials, with the one under way, so many more events will reach into."""
        spent = self.events - self._plan.pilot_events
        length = (spent + self._plan.trial_events + 1) / (finished + 1 + bool(len(self._ticks)) / 2)
        return math.ceil(events / length + bool(len(self._ticks)) / 2)

    def _take(self, seen: Observations) -> None:
        """Tally the trials that have ended, and hold back what is known of the one under way."""
        self.events += seen.events
        ends = len(self._ticks) + seen.end_rows
        ticks = np.concatenate([self._ticks, seen.ticks])
        states = np.concatenate([self._states, seen.states])
        terms = np.concatenate([self._terms, self._model.terms(seen.states)])
        finished = ends[-1] if len(ends) else 0
        self._ticks, self._states = ticks[finished:], states[finished:]
        self._terms = terms[finished:]
        if self._spread:
            self._spread.see(seen)
        if len(ends):
            batches = (self._trials.sum() + np.arange(len(ends))) % len(self._trials)
            self._trials += np.bincount(batches, minlength=len(self._trials))
            self._take_ends(batches, seen.end_times, seen.end_states)
            batches = np.repeat(batches, np.diff(ends, prepend=0))
            self._take_observations(batches, ticks[:finished], states[:finished], terms[:finished])

    def _take_ends(self, batches: Ints, end_times: Floats, end_states: Ints) -> None:
        _add_lives(self._stretches, self._edges, batches, np.ascontiguousarray(end_times))
        on_grid = end_times <= self._times[-1]
        cells = batches[on_grid] * len(self._times) + self._times.searchsorted(end_times[on_grid])
        absorbed = self._grid[..., ABSORBED]
        absorbed += np.bincount(cells, minlength=absorbed.size).reshape(absorbed.shape)
        if exits := self._exits.get("all"):
            died = end_times < np.inf
            exits.add(np.column_stack([batches, end_states])[died], np.ones(died.sum()))
            if len(exits.bins().points) > _MOST_EXITS * len(self._trials):
                self._exits = {}

    def _take_observations(self, batches: Ints, ticks: Ints, states: Ints, terms: Floats) -> None:
        stretches = self._stretch_of[ticks]
        tallies = self._grid, self._stretches, self._sample
        _add_observations(*tallies, batches, self._grid_of[ticks], stretches, states, terms)
        labels = batches * self._stretches.shape[1] + stretches
        self._histograms.add(labels, states, terms[:, 0].astype(np.int64))
        if self._spread:
            self._spread.tally(batches, self._grid_of[ticks])


def _shapes(model: Model, plan: SurvivingPlan) -> dict[str, tuple[int, int, int]]:
    terms = len(model.averaged)
    return {
        "grid": (plan.batches, len(plan.times), GRID_TERMS + terms),
        "stretches": (plan.batches, len(plan.edges) - 1, STRETCH_TERMS + terms),
    }


METHOD = Method(
    options=SurvivingOptions,
    plan=SurvivingPlan,
    stream=1,
    prepare=plan_from_pilot,
    start=Surviving.start,
    restore=Surviving.restore,
)
