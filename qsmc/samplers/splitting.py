"""The record of splitting. Where its pilot finds absorptions common, reinsertion does the work."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.engines.interface import ABSORPTIONS, BLOCK_TERMS, FLUX, TIME, engine_of
from qsmc.engines.random import python_uniform, seeded
from qsmc.engines.trees import (
    COUNTDOWN,
    DEPTH,
    LOGGED,
    MOST_HEIGHT,
    Splitter,
    Tree,
    new_tree,
    restore_tree,
    tree_state,
)
from qsmc.errors import Interrupted
from qsmc.models.base import Model
from qsmc.models.bytecode import STACK_SIZE
from qsmc.models.program import evaluate_rows
from qsmc.samplers.interface import Method, Pacer, Plan, Sampler
from qsmc.samplers.options import SplittingOptions
from qsmc.samplers.reinsertion import METHOD as REINSERTION
from qsmc.samplers.reinsertion import Reinsertion, ReinsertionPlan
from qsmc.tallies.histograms import Bins, SparseHistogram, histogram_axes, packed, projections
from qsmc.tallies.sample import systematic_sample
from qsmc.tallies.schema import Stored

# The weights that the replicas of a splitting run share.

MOST_LEVELS = 2**14
PLAIN = ReinsertionPlan(method="reinsertion", scheme="history", occupancy=False)
"""The plan that stands in where absorptions are common."""


@dataclass(frozen=True, kw_only=True)
class SplittingPlan(Plan):
    level: str | None = None
    heights: list[int]
    """A level's weight is 2 to minus its height. With none, the run is one of reinsertion."""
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
        fits = len(self.heights) <= MOST_LEVELS and max(counts[:-2]) < MOST_HEIGHT
        if not (is_whole and fits and 0 < self.step < math.inf and 0 < self.interval < math.inf):
            raise ValueError("the plan's weights are not valid")
        if not isinstance(self.level, str | None):
            raise ValueError("the plan's level is no text")

    def brief(self) -> Self:
        return replace(self, warm_up=0, pilot_events=0, heights=[0] * len(self.heights))


# The main walker of splitting, which is reinserted from a short list of its past states.
#
# A list is enough, since splitting is used only where a life lasts many relaxation times.

_MOST_SNAPSHOTS, _LEAST_SNAPSHOTS, _MOST_WORDS = 256, 8, 2**16
_LOW = 3
"""Splitting may begin at a lower height than this."""
FLAT = np.zeros(1, dtype=np.int64)
"""Heights under which nothing splits."""


class Walk:
    """The main walker and its trees. It does not split until `use` gives it heights.

    `observe` gets the rows of the log.
    """

    def __init__(
        self, model: Model, level: str | None, generator: Words, observe: Callable[[Floats], None]
    ) -> None:
        self._model, self._observe, self.interval = model, observe, np.inf
        first, second, third = map(seeded, np.random.SeedSequence(generator.tolist()).spawn(3))
        self.splitter: Splitter = engine_of(model).splitter(model, level, first)
        self._words: list[int] = second.tolist()
        self.memory: list[Ints] = [self.splitter.save()]
        self.tree = self._new_tree(FLAT, 1.0, 0, third)

    @property
    def is_at_root(self) -> bool:
        """Whether the main walker is running, so that no tree is under way."""
        return not self.tree.ints[DEPTH]

    def is_low(self, heights: Ints, step: float) -> bool:
        """Whether these weights could be taken up here, without a burst of retrials."""
        scaled = self.splitter.level() / step
        return bool(heights[int(min(scaled, len(heights) - 1))] < _LOW)

    def use(self, heights: Ints, step: float, scale: int = 0) -> None:
        """Begin new sums under other weights. A tree under way is dropped."""
        if not self.is_at_root:
            self.splitter.load(self.memory[-1])
        self.tree = self._new_tree(heights, step, scale, self.tree.words)
        self.tree.reals[COUNTDOWN] = self.interval

    def forget(self) -> None:
        """Drop the way in from the start, whose states may lie far too high to restart from."""
        self.memory = [self.splitter.save()]

    def enter(self) -> None:
        """Make the retrials that are due where the main walker stands."""
        self.splitter.walk(self.tree, 0, False, True)

    def advance(self, events: int, to_root: bool = False) -> int:
        """Make so many events, or with `to_root` fewer if the tree ends. Returns how many."""
        tree, left = self.tree, events
        while left and not (to_root and self.is_at_root):
            made, absorbed = self.splitter.walk(tree, left, to_root, False)
            left -= made
            if absorbed:
                # The newest states are those of the way down, and would make a burst of retrials.
                self.splitter.load(self.memory[self._below((len(self.memory) + 1) // 2)])
                self.enter()
            if self.is_at_root and tree.reals[COUNTDOWN] < 0:
                self._take_snapshots()
            if tree.ints[LOGGED] == len(tree.log):
                self.flush()
        return events - left

    def flush(self) -> None:
        self._observe(self.tree.log[: self.tree.ints[LOGGED]])
        self.tree.ints[LOGGED] = 0

    def state(self) -> Arrays:
        self.flush()
        parts = {"tree": tree_state(self.tree), "splitter": self.splitter.state(self.tree)}
        return {f"{name}/{key}": part[key] for name, part in parts.items() for key in part} | {
            "memory/lengths": np.array(list(map(len, self.memory))),
            "memory/values": np.concatenate(self.memory),
            "memory/words": np.array(self._words, dtype=np.uint64),
        }

    def restore(self, state: Stored) -> None:
        """Go on from a `state`, under the weights that it had."""
        restore_tree(self.tree, state.under("tree"))
        self.splitter.restore(self.tree, state.under("splitter"))
        lengths = state.ints("memory/lengths", None, most=2**32)
        state.require(len(lengths), "memory/lengths")
        values = np.split(state.ints("memory/values", int(lengths.sum())), lengths.cumsum()[:-1])
        self.memory = [self.splitter.checked(state, "memory/values", each) for each in values]
        self._words = state.words("memory/words").tolist()

    def _take_snapshots(self) -> None:
        saved, countdown = self.splitter.save(), self.tree.reals[COUNTDOWN]
        room = min(max(_MOST_WORDS // max(len(saved), 1), _LEAST_SNAPSHOTS), _MOST_SNAPSHOTS)
        if len(self.memory) >= room:
            self.memory.pop(self._below(len(self.memory)))
        self.memory.append(saved)
        self.tree.reals[COUNTDOWN] = countdown % self.interval

    def _below(self, count: int) -> int:
        return int(python_uniform(self._words) * count)

    def _new_tree(self, heights: Ints, step: float, scale: int, words: Words) -> Tree:
        shape = len(self._model.variables), len(self._model.averaged)
        return new_tree(heights, step, scale, *shape, words)


# Weights under which all the levels below the commonest one get equally many visits.

_KNOWN = 200
"""The visits from which a level's weight is taken for measured."""
_LEAST_BASE, _BASE_SHARE = 3, 0.1
"""The lowest known levels, whose slope is extended to the unknown ones."""
_LEAST_REACH, _REACH_SHARE = 12, 0.4
"""How far the heights are extended: a slope that is too steep makes a tree without end."""


class Round(NamedTuple):
    heights: Ints
    visits: Ints


def known_levels(rounds: list[Round]) -> Ints:
    visits = sum(each.visits for each in rounds)
    return np.flatnonzero(visits >= min(_KNOWN, np.max(visits)))


def learned_heights(rounds: list[Round]) -> Ints:
    """Each step from one known level to the next is measured in all the rounds together."""
    known = known_levels(rounds)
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


def plan_from_pilot(
    model: Model, settings: SplittingOptions, generator: Words, should_stop: Callable[[], bool]
) -> SplittingPlan:
    plain = SplittingPlan(method=settings.method, level=settings.level, heights=[])
    pilot = _Pilot(model, settings, generator, should_stop)
    if pilot.dies_often():
        return plain
    step = pilot.settle()
    heights, scale, has_reached = pilot.learn(step)
    if has_reached and heights.max() < _LEAST_HEIGHT:
        return plain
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
        sampler = Reinsertion.start(self._model, PLAIN, self._generator.copy(), 0)
        while not sampler.advance(self._settling):
            self._check_stop()
        tallies, self.events = sampler.tallies(), self._settling
        late = tallies["block_edges"][:-1] >= self._settling // 4
        absorptions = tallies["blocks"][late, ABSORPTIONS].sum()
        return absorptions >= max(_LEAST_ABSORPTIONS, 0.75 * self._settling / _SHORT_LIFE)

    def settle(self) -> float:
        """Walk without splitting, and return a width of the levels that suits what was seen."""
        walk, values, stride = self.walk, [], self._settling // _LOOKS
        for _ in range(_LOOKS):
            walk.use(FLAT, 1.0)
            self._advance(stride)
            values.append(walk.splitter.level())
            work = max(_EVENTS_PER_SNAPSHOT, 8 * len(walk.splitter.save()))
            walk.interval = walk.tree.sums[TIME] * min(work / stride, 1.0)
            walk.tree.reals[COUNTDOWN] = 0.0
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
        rounds: list[Round] = []
        length, end, front = max(self._settling // 8, 1), self._limit, self._levels
        scale, has_reached, stalled, absorbed = None, False, 0, 0.0
        while not rounds or self.events + length <= end:
            self._begin_round(heights, step)
            self._advance(length)
            self._advance(length, to_root=True)
            tree = self.walk.tree
            rounds.append(Round(heights, tree.visits))
            if tree.sums[FLUX] and tree.sums[TIME]:
                scale = tree.scale + round(math.log2(tree.sums[TIME] / tree.sums[FLUX]))
            heights, known = learned_heights(rounds), known_levels(rounds)
            stalled, front = (stalled + 1) * (known[0] >= front), known[0]
            absorbed += tree.sums[ABSORPTIONS]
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

_LONG, _MOST_CLIMB = 3, 200


def bursts(model: Model, level: str | None, tree: Tree, states: Ints, times: Floats) -> Floats:
    """For each logged visit, the expected square of the walkers that a long jump from it makes.

    A jump that climbs k heights makes 2^k walkers. So this is the sum, over the jumps with k >= 3,
    of 4^k times the rate of the jump times the unweighted time that the row stands for.
    """
    found = np.zeros(len(states))
    if not model.may_jump_far:
        return found
    program = model.level(level)

    def heights(rows: Ints) -> Ints:
        values = np.empty((len(rows), 1))
        evaluate_rows(program, 0, rows, np.zeros(STACK_SIZE), values)
        levels = np.nan_to_num(values[:, 0] * tree.per_step).clip(0, len(tree.heights) - 1)
        return tree.heights[levels.astype(np.intp)]

    here, (jumps, rates) = heights(states), model.channels(states)
    holding = np.ldexp(times, here) * tree.stride
    for channel in sorted(
        np.flatnonzero(np.abs(jumps).sum(axis=1) >= _LONG), key=lambda at: jumps[at].tolist()
    ):
        rows = np.flatnonzero(rates[:, channel] > 0)
        rows = rows[~model.is_absorbing(states[rows] + jumps[channel]).astype(bool)]
        climbs = np.minimum(heights(states[rows] + jumps[channel]) - here[rows], _MOST_CLIMB)
        squares = np.ldexp(holding[rows] * rates[rows, channel], 2 * climbs)
        found[rows] += squares * (climbs >= _LONG)
    return found


# The splitting sampler: one replica's warm-up, and then its trees in blocks.
#
# Its tallies are:
#
# `blocks` [block, column]
#     The weighted sums, in the columns of `engines.interface`. The flux is multiplied by 2 to the
#     power of the plan's `scale`, and absorptions are counted without their weights. The
#     last block is the open one.
# `fluxes` [2]
#     The sum of each tree's flux, and of its square.
# `visits` [level]
#     The visits of all walkers to each level, without their weights.
# `bursts` [1]
#     The expected sum of squares of the walkers that long jumps make.
# `histograms/NAME/points` [row, axis], `weights` [row], `width` [1]
#     Weighted time in each bin, from a sample of the visits.
# `sample` [row, variable]
#     States of the main walker. Graphs have none.
# `progress` [4]
#     The events made, with the pilot's share; those before the first split, or -1; the events at
#     which the open block may end; and whether a tree is under way.

_VERSION = 1
_LOOK, _FIRST_BLOCK, _MOST_BLOCKS = 256, 1024, 32
_CELLS = {"population": 2**15, "joint": 2**13, "marginal": 2**12}
_OVERRUN = 3
"""The last tree is finished, since a cut one lacks its deepest part, up to this many budgets."""


class Splitting:
    """A `Sampler`."""

    def __init__(self, model: Model, plan: SplittingPlan, generator: Words) -> None:
        self._model, self._plan, self._pacer = model, plan, Pacer()
        self._heights = np.array(plan.heights, dtype=np.int64)
        self._walk = Walk(model, plan.level, generator, self._observe)
        self._walk.interval = plan.interval
        self._walk.use(FLAT, 1.0)
        self.events, self._first_split, self._block_end = plan.pilot_events, -1, 0
        self._bursts = 0.0
        self._blocks: list[Floats] = []
        self._histograms: dict[str, SparseHistogram] = {}

    @classmethod
    def restore(cls, model: Model, plan: SplittingPlan, state: Stored) -> Self:
        state.integer("version", _VERSION, _VERSION)
        sampler = cls(model, plan, np.zeros(4, dtype=np.uint64))
        progress = state.ints("progress", 4, least=-1).tolist()
        sampler.events, sampler._first_split, sampler._block_end, _ = progress
        state.require(max(plan.pilot_events, sampler._first_split) <= sampler.events, "progress")
        if sampler._is_splitting:
            sampler._walk.use(sampler._heights, plan.step, plan.scale)
            tree = sampler._walk.tree
            blocks = state.floats("blocks", None, len(tree.sums), signed=True)
            state.require(0 < len(blocks) <= _MOST_BLOCKS, "blocks")
            state.require(blocks[:, :BLOCK_TERMS] >= 0, "blocks")
            *sampler._blocks, tree.sums[:] = blocks
            tree.fluxes[:] = state.floats("fluxes", 2)
            sampler._bursts = float(state.floats("bursts", 1)[0])
            tree.visits[:] = state.ints("visits", len(tree.visits))
            for name, bins in state.under("histograms").histograms(histogram_axes(model)).items():
                sampler._histograms[name] = _histogram(name, bins.points.shape[1], bins)
        sampler._walk.restore(state.under("engine"))
        return sampler

    def advance(self, budget: int) -> bool:
        """Work for one slice towards about `budget` events in all, and say whether that is done."""
        budget = self._raised(budget)

        def step(most: int) -> bool:
            if self.is_done(budget):
                return True
            is_late = self.events >= budget
            most = min(most, (_OVERRUN * budget if is_late else budget) - self.events)
            if self._is_splitting:
                self._split(most, is_late)
            else:
                self._warm_up(most)
            return False

        return self._pacer.slice(step)

    def is_done(self, budget: int) -> bool:
        budget = self._raised(budget)
        return self.events >= (budget if self._walk.is_at_root else _OVERRUN * budget)

    def tallies(self) -> Arrays:
        walk, counts = self._walk, self._is_splitting
        walk.flush()
        progress = [self.events, self._first_split, self._block_end, not walk.is_at_root]
        tallies = {
            "blocks": np.array([*self._blocks, walk.tree.sums * counts]),
            "fluxes": walk.tree.fluxes * counts,
            "visits": walk.tree.visits.copy() if counts else np.zeros(len(self._heights), np.int64),
            "bursts": np.array([self._bursts]),
            "progress": np.array(progress, dtype=np.int64),
            **packed("histograms", {name: each.bins() for name, each in self._histograms.items()}),
        }
        if counts and not self._model.kind.has_nodes:
            tallies["sample"] = systematic_sample(np.array(walk.memory), np.ones(len(walk.memory)))
        return tallies

    def state(self) -> Arrays:
        """The tallies, and all else that is needed to go on."""
        engine = {f"engine/{key}": array for key, array in self._walk.state().items()}
        return self.tallies() | engine | {"version": np.array([_VERSION])}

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
        self._blocks.append(walk.tree.sums.copy())
        walk.tree.sums[:] = 0
        if len(self._blocks) == _MOST_BLOCKS:
            self._blocks = list(np.add(self._blocks[::2], self._blocks[1::2]))
        length = (self.events - self._first_split) // len(self._blocks)
        self._block_end = self.events + length

    def _observe(self, rows: Floats) -> None:
        if not self._is_splitting or not len(rows := rows[rows[:, 0] > 0]):
            return
        states = rows[:, 1:].astype(np.int64)
        more = bursts(self._model, self._plan.level, self._walk.tree, states, rows[:, 0])
        # Added one by one, so that the rounding does not depend on where the log was cut.
        self._bursts = float(np.cumsum([self._bursts, *more[more > 0]])[-1])
        population = self._model.population(states)
        for name, points in projections(self._model, states, population).items():
            if name not in self._histograms:
                self._histograms[name] = _histogram(name, points.shape[1])
            self._histograms[name].add(points, rows[:, 0])


def _histogram(name: str, axes: int, bins: Bins | None = None) -> SparseHistogram:
    return SparseHistogram(axes, 0, _CELLS[name.split("_")[0]], bins)


def _start(model: Model, plan: SplittingPlan, generator: Words, replica: int) -> Sampler:
    if plan.heights:
        return Splitting(model, plan, generator)
    return REINSERTION.start(model, PLAIN, generator, replica)


def _restore(model: Model, plan: SplittingPlan, state: Stored) -> Sampler:
    if plan.heights:
        return Splitting.restore(model, plan, state)
    return REINSERTION.restore(model, PLAIN, state)


def _advance_together(replicas: Sequence[Any], budgets: Sequence[int]) -> list[bool]:
    """Replicas that split gain nothing from running together, so only the one that lags most
    runs."""
    if not isinstance(replicas[0], Splitting):
        return REINSERTION.advance_together(replicas, budgets)
    pairs = list(zip(replicas, budgets, strict=True))
    if due := [(each, budget) for each, budget in pairs if not each.is_done(budget)]:
        each, budget = min(due, key=lambda pair: pair[0].events)
        each.advance(budget)
    return [each.is_done(budget) for each, budget in pairs]


METHOD = Method(
    options=SplittingOptions,
    plan=SplittingPlan,
    stream=3,
    prepare=plan_from_pilot,
    start=_start,
    restore=_restore,
    side_by_side=REINSERTION.side_by_side,
    advance_together=_advance_together,
)
