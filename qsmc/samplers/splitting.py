"""Splitting by the RESTART method, for lifetimes that are too long to wait for.

A pilot learns the height of each level. Each replica then warms up without splitting, and tallies
its trees of retrials in blocks. `qsmc.engines.trees` has the rules of a tree.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.engines.interface import engine_of
from qsmc.engines.retrials import FLAT, Walk
from qsmc.engines.trees import MOST_HEIGHT, Tree
from qsmc.errors import Interrupted
from qsmc.findings import Finding, Remedy
from qsmc.models.base import LONG_JUMP, Model
from qsmc.models.bytecode import STACK_SIZE, Program
from qsmc.models.program import evaluate_rows
from qsmc.samplers.interface import Pacer, Plan, Sampler
from qsmc.samplers.options import ReinsertionOptions, SplittingOptions
from qsmc.samplers.reinsertion import Reinsertion
from qsmc.tallies.histograms import Bins, SparseHistogram, histogram_axes, packed, projections
from qsmc.tallies.sample import systematic_sample
from qsmc.tallies.schema import Schema, Stored, Tally, blank, under
from qsmc.tallies.sums import Sums, block_type, sums_type

MOST_LEVELS = 2**14


@dataclass(frozen=True, kw_only=True)
class SplittingPlan(Plan):
    """The weights that the replicas share."""

    level: str | None = None
    heights: list[int]
    """A level's weight is 2 to minus its height."""
    step: float = 1.0
    """The width of a level."""
    scale: int = 0
    """The flux is tallied times 2 to this power, which is about the lifetime."""
    has_reached: bool = True
    """Whether the pilot learned the weights all the way to absorption."""
    interval: float = 1.0
    """The time between the main walker's snapshots."""
    warm_up: int = 0
    """Each replica's events before it splits."""
    pilot_events: int = 0
    """Each replica's share of the pilot's cost."""

    def __post_init__(self) -> None:
        counts = [*self.heights, abs(self.scale), self.warm_up, self.pilot_events]
        is_whole = all(isinstance(count, int) and count >= 0 for count in counts)
        fits = 0 < len(self.heights) <= MOST_LEVELS and max(counts[:-2]) < MOST_HEIGHT
        if not (is_whole and fits and 0 < self.step < math.inf and 0 < self.interval < math.inf):
            raise ValueError("the plan's weights are not valid")
        if not isinstance(self.level, str | None):
            raise ValueError("the plan's level is no text")

    def brief(self) -> Self:
        return replace(self, warm_up=0, pilot_events=0, heights=[0] * len(self.heights))


# Weights under which all the levels below the commonest one get equally many visits.

_KNOWN = 200
"""The visits from which a level's weight is taken for measured."""
_LEAST_BASE, _BASE_SHARE = 3, 0.1
"""The lowest known levels, whose slope is extended to the unknown ones."""
_LEAST_REACH, _REACH_SHARE = 12, 0.4
"""How far the heights are extended: a slope that is too steep makes a tree without end."""


class _Round(NamedTuple):
    heights: Ints
    visits: Ints


def _known_levels(rounds: list[_Round]) -> Ints:
    visits = sum(each.visits for each in rounds)
    return np.flatnonzero(visits >= min(_KNOWN, np.max(visits)))


def _learned_heights(rounds: list[_Round]) -> Ints:
    """Each step from one known level to the next is measured in all the rounds together."""
    known = _known_levels(rounds)
    visits = np.array([each.visits[known] for each in rounds])
    rises = np.diff([each.heights[known] for each in rounds], axis=1)
    # A level's visits go as its probability times 2^height, so a round's own rise is divided out.
    tilts = np.exp2(np.clip(rises / 2, -200, 200))
    steps = np.log2((visits[:, 1:] / tilts).sum(axis=0) / (visits[:, :-1] * tilts).sum(axis=0))
    logs = np.append(0, steps.cumsum())
    top = int(logs.argmax())
    known, heights = known[: top + 1], logs[top] - logs[: top + 1]

    levels = np.arange(len(rounds[0].heights))
    result = np.interp(levels, known, heights)
    base = min(max(_LEAST_BASE, int(_BASE_SHARE * top)), top)
    slope = (heights[0] - heights[base]) / (known[base] - known[0]) if base else 0.0
    reach = max(_LEAST_REACH, _REACH_SHARE * heights[0])
    result[: known[0]] += np.clip(slope * (known[0] - levels[: known[0]]), 0, reach)
    return np.minimum(np.rint(result), MOST_HEIGHT // 2).astype(np.int64)


# The plan of splitting, learned in a pilot that spends at most a fifth of the budget.

_SHARE, _MOST_EVENTS = 5, 10**10
_TO_SETTLE, _TO_SETTLE_EACH = 2**22, 100
"""The most events without splitting: so many, and more for each individual at the start."""
_SHORT_LIFE, _LEAST_ABSORPTIONS = 20_000, 10
"""With lives of fewer events, reinsertion is the more efficient."""
_LEAST_HEIGHT = 5
"""With no greater height, a life is a few relaxation times, which a list cannot serve."""
_LOOKS, _REAL_LEVELS = 64, 1024
_EVENTS_PER_SNAPSHOT = 4096
_TO_REACH = 100
"""The absorptions after which the heights may be taken to have reached absorption."""
_ENOUGH_EVENTS = 2 * 10**7
_CHUNK = 2**18


def _plan_from_pilot(
    model: Model, settings: SplittingOptions, generator: Words, should_stop: Callable[[], bool]
) -> SplittingPlan | Finding:
    pilot = _Pilot(model, settings, generator, should_stop)
    if pilot.dies_often():
        return _needless("a life lasts fewer than {events} events", events=_SHORT_LIFE)
    step = pilot.settle()
    heights, scale, has_reached = pilot.learn(step)
    if has_reached and heights.max() < _LEAST_HEIGHT:
        return _needless("no level is {factor} times rarer than the bulk", factor=2**_LEAST_HEIGHT)
    return SplittingPlan(
        method=settings.method,
        level=settings.level,
        heights=heights[: np.flatnonzero(heights).max(initial=-1) + 2].tolist(),
        step=step,
        scale=scale,
        has_reached=has_reached,
        interval=float(f"{pilot.walk.interval:.2g}"),
        warm_up=min(settings.events // settings.replicas // 16, pilot.events // 32),
        pilot_events=pilot.events // settings.replicas,
    )


def _needless(wording: str, **evidence: int) -> Finding:
    remedy = Remedy("method", "use {value}", "reinsertion")
    return Finding("splitting gains nothing", wording, evidence, (remedy,), touches=())


class _Pilot:
    def __init__(
        self,
        model: Model,
        settings: SplittingOptions,
        generator: Words,
        should_stop: Callable[[], bool],
    ) -> None:
        self._model, self._generator, self._should_stop = model, generator, should_stop
        self.walk = Walk(model, settings.level, generator, lambda rows: None)
        self._limit = min(settings.events // _SHARE, _MOST_EVENTS)
        most = _TO_SETTLE + _TO_SETTLE_EACH * int(self.walk.splitter.observe().sum())
        self._settling = max(min(self._limit // 24, most), _LOOKS)
        self._levels, self.events = 1, 0
        self.walk.splitter.level()

    def dies_often(self) -> bool:
        """Whether reinsertion sees short lives, once it has left its start."""
        plan = Reinsertion.prepare(self._model, ReinsertionOptions())
        sampler = Reinsertion.start(self._model, plan, self._generator.copy(), 0)
        while not sampler.advance(self._settling):
            self._check_stop()
        tallies, self.events = sampler.tallies(), self._settling
        late = tallies["block_edges"][:-1] >= self._settling // 4
        absorptions = tallies["blocks"]["absorptions"][late].sum()
        return absorptions >= max(_LEAST_ABSORPTIONS, 0.75 * self._settling / _SHORT_LIFE)

    def settle(self) -> float:
        """Walk without splitting, and return a width of the levels that suits what was seen."""
        walk, values, stride = self.walk, [], self._settling // _LOOKS
        for _ in range(_LOOKS):
            walk.use(FLAT, 1.0)
            self._advance(stride)
            values.append(walk.splitter.level())
            work = max(_EVENTS_PER_SNAPSHOT, 8 * len(walk.splitter.save()))
            walk.snapshot_every(walk.sums.time[0] * min(work / stride, 1.0))
        walk.forget()
        highest = 1.5 * max(values[_LOOKS // 2 :])
        if all(value == round(value) for value in values):
            step = float(math.ceil((highest + 1) / MOST_LEVELS))
        else:
            step = float(f"{highest / _REAL_LEVELS:.2g}") or 1.0
        self._levels = min(int(highest / step) + 2, MOST_LEVELS)
        return step

    def learn(self, step: float) -> tuple[Ints, int, bool]:
        """The heights, about log2 of the lifetime, and whether the heights reach absorption."""
        heights = np.zeros(self._levels, dtype=np.int64)
        rounds: list[_Round] = []
        length, end, front = max(self._settling // 8, 1), self._limit, self._levels
        scale, has_reached, stalled, absorbed = None, False, 0, 0.0
        while not rounds or self.events + length <= end:
            self._begin_round(heights, step)
            self._advance(length)
            self._advance(length, to_root=True)
            tree, sums = self.walk.tree, self.walk.sums[0]
            rounds.append(_Round(heights, tree.visits))
            if sums.flux and sums.time:
                scale = tree.scale + round(math.log2(sums.time / sums.flux))
            heights, known = _learned_heights(rounds), _known_levels(rounds)
            stalled, front = (stalled + 1) * (known[0] >= front), known[0]
            absorbed += sums.absorptions
            if absorbed >= _TO_REACH and stalled and not has_reached:
                has_reached, end = True, min(end, max(2 * self.events, _ENOUGH_EVENTS))
            # A tree that crosses L levels has about L^2 events, and few trees do.
            span = int(np.count_nonzero(heights[front:]))
            wanted = max(length * (1.5 if stalled else 1.0), 4 * span**2)
            length = max(int(min(wanted, self._limit / 16)), 1)
        return heights, int(heights.max()) if scale is None else scale, has_reached

    def _begin_round(self, heights: Ints, step: float) -> None:
        walk = self.walk
        walk.use(FLAT, 1.0)
        for _ in range(_LOOKS):
            if not walk.is_low(heights, step):
                self._advance(self._settling // _LOOKS)
        walk.use(heights, step, int(heights.max()))

    def _advance(self, events: int, to_root: bool = False) -> None:
        while events and not (to_root and self.walk.is_at_root):
            made = self.walk.advance(min(events, _CHUNK), to_root)
            events, self.events = events - made, self.events + made
            self._check_stop()

    def _check_stop(self) -> None:
        if self._should_stop():
            raise Interrupted("stopped while learning the weights")


# The noise of jumps that climb many heights at once, read from the rates.
#
# Splitting does not make such a jump any likelier. It may carry much of the lifetime and yet never
# fire, and then the replicas agree on a wrong value.

_MOST_CLIMB, _WAYS, _FAR_TAIL = 200, 24, 1e-100


def _bursts(model: Model, program: Program, tree: Tree, states: Ints, times: Floats) -> Floats:
    """For each logged visit, the expected square of the walkers that a long jump from it makes.

    A jump that climbs k heights makes 2^k walkers. So this is the sum, over the jumps with k >= 3,
    of 4^k times the rate of the jump times the unweighted time that the row stands for.
    """
    found = np.zeros(len(states))
    if not model.may_jump_far:
        return found

    def heights(rows: Ints) -> Ints:
        values = np.empty((len(rows), 1))
        evaluate_rows(program, 0, rows, np.zeros(STACK_SIZE), values)
        levels = np.nan_to_num(values[:, 0] * tree.per_step).clip(0, len(tree.heights) - 1)
        return tree.heights[levels.astype(np.intp)]

    def squares(origins: Ints, targets: Ints, rates: Floats) -> Floats:
        climbs = np.zeros(len(targets), dtype=np.int64)
        is_alive = ~model.is_absorbing(targets).astype(bool)
        climbs[is_alive] = heights(targets[is_alive]) - heights(origins[is_alive])
        return np.ldexp(rates, 2 * np.minimum(climbs, _MOST_CLIMB)) * (climbs >= LONG_JUMP)

    jumps, rates = model.fixed_channels(states)
    for channel in sorted(
        np.flatnonzero(np.abs(jumps).sum(axis=1) >= LONG_JUMP), key=lambda at: jumps[at].tolist()
    ):
        rows = np.flatnonzero(rates[:, channel] > 0)
        found[rows] += squares(states[rows], states[rows] + jumps[channel], rates[rows, channel])
    if model.has_random_jumps:
        distinct, places = np.unique(states, axis=0, return_inverse=True)
        for rows, targets, ways in model.random_moves(distinct, _WAYS, _FAR_TAIL):
            own = np.bincount(rows, squares(distinct[rows], targets, ways), len(distinct))
            found += own[places.ravel()]
    return found * np.ldexp(times, heights(states)) * tree.stride


# The sampler.

_LOOK, _FIRST_BLOCK, _MOST_BLOCKS = 256, 1024, 32
_CELLS = {"population": 2**15, "joint": 2**13, "marginal": 2**12}
_TREES, _BURSTS = sums_type("flux", "square"), sums_type("square")
_OVERRUN = 3
"""The last tree is finished, since a cut one lacks its deepest part, up to this many budgets."""


class Splitting(Sampler):
    stream, plan_type = 3, SplittingPlan
    prepare = staticmethod(_plan_from_pilot)

    @staticmethod
    def schema(model: Model, plan: SplittingPlan) -> Schema:
        """Its histograms hold the weighted time in each bin, from a sample of the visits."""
        return {
            # The weighted sums; the last block is the open one. The flux is multiplied by 2 to the
            # power of the plan's `scale`, and absorptions are counted without their weights.
            "blocks": Tally(block_type(model), (None,)),
            # The sum of each finished tree's flux, and of its square.
            "trees": Tally(_TREES),
            # The visits of all walkers to each level, without their weights.
            "visits": Tally(np.int64, (len(plan.heights),)),
            # The expected sum of squares of the walkers that long jumps make.
            "bursts": Tally(_BURSTS),
            # States of the main walker, if the variables are the whole state.
            "sample": Tally(np.int64, (None, len(model.variables))),
            # The events made, with the pilot's share, and those before the first split or else -1.
            "events": Tally(np.int64, least=plan.pilot_events),
            "first_split": Tally(np.int64, least=-1),
            "within_tree": Tally(np.int64, most=1),
        }

    def __init__(self, model: Model, plan: SplittingPlan, generator: Words) -> None:
        self._model, self._plan, self._pacer = model, plan, Pacer()
        self._heights, self._level = np.array(plan.heights, dtype=np.int64), model.level(plan.level)
        self._walk = Walk(model, plan.level, generator, self._observe)
        self._walk.interval = plan.interval
        self._walk.use(FLAT, 1.0)
        self.events, self._first_split, self._block_end = plan.pilot_events, -1, 0
        self._bursts = 0.0
        self._blocks: list[Sums] = []
        self._histograms: dict[str, SparseHistogram] = {}

    @classmethod
    def start(cls, model: Model, plan: SplittingPlan, generator: Words, replica: int) -> Self:
        return cls(model, plan, generator)

    @classmethod
    def restore(cls, model: Model, plan: SplittingPlan, state: Stored) -> Self:
        sampler = cls(model, plan, np.zeros(4, dtype=np.uint64))
        tallies, walk = state.read(cls.schema(model, plan)), sampler._walk
        sampler.events, sampler._block_end = int(tallies["events"][0]), state.integer("block_end")
        sampler._first_split = state.integer("first_split", -1, sampler.events)
        if sampler._is_splitting:
            blocks = tallies["blocks"]
            state.require(0 < len(blocks) <= _MOST_BLOCKS, "blocks")
            walk.use(sampler._heights, plan.step, plan.scale)
            sampler._blocks = list(Sums.of(blocks[:-1]))
            walk.tree.sums[:] = blocks[-1:].view(np.float64)
            walk.tree.fluxes[:] = tallies["trees"].view(np.float64)
            walk.tree.visits[:] = tallies["visits"]
            sampler._bursts = float(tallies["bursts"]["square"][0])
            for name, bins in state.under("histograms").histograms(histogram_axes(model)).items():
                sampler._histograms[name] = _histogram(name, bins.points.shape[1], bins)
        walk.restore(state.under("engine"))
        return sampler

    def advance(self, budget: int) -> bool:
        budget = self._raised(budget)

        def step(most: int) -> bool:
            if self._is_done(budget):
                return True
            is_late = self.events >= budget
            most = min(most, (_OVERRUN * budget if is_late else budget) - self.events)
            if self._is_splitting:
                self._split(most, is_late)
            else:
                self._warm_up(most)
            return False

        return self._pacer.slice(step)

    def _is_done(self, budget: int) -> bool:
        budget = self._raised(budget)
        return self.events >= (budget if self._walk.is_at_root else _OVERRUN * budget)

    def tallies(self) -> Arrays:
        model, walk = self._model, self._walk
        walk.flush()
        tallies = blank(self.schema(model, self._plan)) | {
            "blocks": np.zeros(1, block_type(model)),
            "events": np.array([self.events]),
            "first_split": np.array([self._first_split]),
            "within_tree": np.array([int(not walk.is_at_root)]),
        }
        if not self._is_splitting:
            return tallies
        if engine_of(model).variables_are_state:
            tallies["sample"] = systematic_sample(np.array(walk.memory), np.ones(len(walk.memory)))
        return tallies | {
            "blocks": Sums.stack([*self._blocks, walk.sums[0]]).records(block_type(model)),
            "trees": walk.tree.fluxes.copy().view(_TREES),
            "visits": walk.tree.visits.copy(),
            "bursts": np.array([self._bursts]).view(_BURSTS),
            **packed("histograms", {name: each.bins() for name, each in self._histograms.items()}),
        }

    def state(self) -> Arrays:
        return under("engine", self._walk.state()) | {"block_end": np.array([self._block_end])}

    @property
    def _is_splitting(self) -> bool:
        return self._first_split >= 0

    def _raised(self, budget: int) -> int:
        """The budget, but at least twice the cost of the pilot and the warm-up.

        An early stage of a run to a target error may be shorter than those.
        """
        return max(budget, 2 * (self._plan.pilot_events + self._plan.warm_up))

    def _warm_up(self, most: int) -> None:
        """Walk without splitting until the warm-up is over and the walker is in the bulk.

        The latter is checked once in `_LOOK` events.
        """
        plan, walk = self._plan, self._walk
        over = self.events - plan.pilot_events - plan.warm_up
        if over < 0 or over % _LOOK or not walk.is_low(self._heights, plan.step):
            self.events += walk.advance(min(most, -over if over < 0 else _LOOK - over % _LOOK))
            return
        walk.forget()
        walk.use(self._heights, plan.step, plan.scale)
        self._first_split, self._block_end = self.events, self.events + _FIRST_BLOCK
        walk.enter()

    def _split(self, most: int, to_root: bool) -> None:
        walk, left = self._walk, self._block_end - self.events
        self.events += walk.advance(min(most, left) if left > 0 else most, to_root or left <= 0)
        if self.events < self._block_end or not walk.is_at_root:
            return
        self._blocks.append(walk.sums.map(np.array)[0])
        walk.tree.sums[:] = 0
        if len(self._blocks) == _MOST_BLOCKS:
            self._blocks = list(Sums.stack(self._blocks[::2]) + Sums.stack(self._blocks[1::2]))
        length = (self.events - self._first_split) // len(self._blocks)
        self._block_end = self.events + length

    def _observe(self, rows: Floats) -> None:
        if not self._is_splitting or not len(rows := rows[rows[:, 0] > 0]):
            return
        states = rows[:, 1:].astype(np.int64)
        more = _bursts(self._model, self._level, self._walk.tree, states, rows[:, 0])
        # Added one by one, so that the rounding does not depend on where the log was cut.
        self._bursts = float(np.cumsum([self._bursts, *more[more > 0]])[-1])
        population = self._model.population(states)
        for name, points in projections(self._model, states, population).items():
            if name not in self._histograms:
                self._histograms[name] = _histogram(name, points.shape[1])
            self._histograms[name].add(points, rows[:, 0])


def _histogram(name: str, axes: int, bins: Bins | None = None) -> SparseHistogram:
    return SparseHistogram(axes, 0, _CELLS[name.split("_")[0]], bins)


SAMPLER = Splitting
