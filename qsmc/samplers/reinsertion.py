"""The record of reinsertion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.engines.handover import AnyWalker
from qsmc.engines.interface import ABSORPTIONS, BLOCK_TERMS, TIME, WalkOptions, engine_of
from qsmc.models.base import Model
from qsmc.models.channels import POPULATION, slowest_fall, trapped
from qsmc.samplers.interface import Method, Pacer, Plan
from qsmc.samplers.options import EFFORT, ReinsertionOptions
from qsmc.tallies.histograms import Bins, histogram_axes, joined, labelled, packed, with_labels
from qsmc.tallies.sample import systematic_sample
from qsmc.tallies.schema import Stored

# What the replicas of a reinsertion run share, which is no more than the user chose.


@dataclass(frozen=True, kw_only=True)
class ReinsertionPlan(Plan):
    scheme: str
    list_size: int | None = None
    refresh_rate: float | None = None
    occupancy: bool

    def __post_init__(self) -> None:
        own = {name: value for name, value in self.as_json().items() if name != "method"}
        if ReinsertionOptions.checked_own(own) != own:
            raise ValueError("the plan is incomplete")

    @property
    def is_published_scheme(self) -> bool:
        """De Oliveira and Dickman's scheme knows one start, and never returns to it."""
        return self.scheme == "oliveira-dickman"

    def walk_options(self, second_start: bool) -> WalkOptions:
        return WalkOptions(self.list_size, self.refresh_rate, self.occupancy, second_start)


# Where a reinsertion replica's blocks and octaves end, and how fast its memory fades.
#
# None of it depends on the budget, so a run that is extended equals one that was long from the
# start.

FIRST_BLOCK = 256
BLOCKS_PER_OCTAVE = 8
KEPT_OCTAVES = 4
"""Finished octaves whose tallies are kept. All before them is warm-up for certain."""


def block_end(events: int) -> int:
    """The end of the block in which the event after `events` falls."""
    length = max(FIRST_BLOCK, (1 << events.bit_length()) // (2 * BLOCKS_PER_OCTAVE))
    return (events // length + 1) * length


def octave(events: int) -> int:
    """The octave in which the event after `events` falls. Each doubles the events made."""
    return (events // FIRST_BLOCK).bit_length()


def octave_start(index: int) -> int:
    """The events made before an octave."""
    return FIRST_BLOCK << (index - 1) if index > 0 else 0


def block_edges(events: int) -> list[int]:
    """Where each block that is kept after `events` began, and then `events`."""
    edges = [octave_start(octave(events) - KEPT_OCTAVES)]
    while block_end(edges[-1]) <= events:
        edges.append(block_end(edges[-1]))
    return [*edges, events]


def fading(events: tuple[int, int], absorptions: tuple[float, float]) -> float:
    """The share of its weight that the memory keeps, from the counts before and after a block.

    With A absorptions before the block and A' after it, the share is about (A / A')^k. So what was
    seen at the a-th absorption has the weight (a / A')^k, and the memory spans about the last A' /
    (k + 1) absorptions.

    The bias from the start then falls as a power of A', with an exponent that rises with k. It must
    fall faster than the error, 1 / sqrt(A'), and the k which that takes depends on the model. So k
    grows without limit. It grows slowly, as about log2(A') / 2, since the memory's own noise is a
    bias of about k / A'.

    A run of cheap absorptions in a low mode could erase a high one. So A / A' is never taken to be
    less than (E / E')², where E and E' are the events before and after the block.
    """
    power = max(3, int(absorptions[1]).bit_length() // 2 - 1)
    ratio = max((absorptions[0] + 16) / (absorptions[1] + 16), events[0] ** 2 / events[1] ** 2)
    return math.prod([ratio] * power)  # unlike pow, the same bits on every machine


# Noticing that a reinsertion replica is losing a mode, and how much help the mode then gets.

FIRST_OCTAVE = 5
"""Earlier octaves are so short that a variable may stand still through one by chance."""
LEAST_ABSORPTIONS = 100
"""Octaves with fewer are mostly the way down from the start, which says nothing about modes."""
_DECLINE = 3
_STATES_TO_TRY = 8

Histograms = Mapping[str, Bins]


def watched(model: Model) -> dict[int, str]:
    """The histogram of the population and of each variable, by the variable's index."""
    names = model.variables if len(model.variables) > 1 else ()
    return {POPULATION: "population"} | {at: f"marginal_{name}" for at, name in enumerate(names)}


def changes(octave: Histograms, name: str) -> bool:
    return name in octave and len(octave[name].points) > 1


def is_dying_out(octave: Histograms, earlier: Sequence[Histograms], name: str) -> bool:
    """Whether a variable leaves its commonest value far less than it did in earlier octaves.

    The last traces of a lost mode take many octaves to go, and this shows the loss long before.
    """
    before = _share_away([each[name] for each in earlier if name in each])
    return name in octave and _DECLINE * _share_away([octave[name]]) < before


def really_lost(
    model: Model,
    memory: tuple[Ints, Floats] | None,
    octave: Histograms,
    suspects: set[int],
    decay_rate: float,
) -> set[int]:
    """Those of the `suspects` that are trapped at their commonest value, and need not have been.

    Two kinds are left out. A variable that can still change, but seldom does, may rest for an
    octave by chance. One that can only fall, and does so more than twice as fast as the process
    dies, has no mode to lose.
    """
    if memory is None or not suspects:
        return suspects
    (states, weights), names = memory, watched(model)
    groups: dict[bytes, set[int]] = {}
    for variable in suspects:
        if not len((bins := octave[names[variable]]).weights):
            continue
        values = model.population(states) if variable == POPULATION else states[:, variable]
        rows = np.flatnonzero((values == bins.points[bins.weights.argmax(), 0]) & (weights > 0))
        heaviest = rows[np.argsort(-weights[rows], kind="stable")[:_STATES_TO_TRY]]
        groups.setdefault(heaviest.tobytes(), set()).add(variable)
    lost = set()
    for key, variables in groups.items():
        if len(there := states[np.frombuffer(key, dtype=np.intp)]):
            lost |= {
                at
                for at in trapped(model, there, variables)
                if at == POPULATION or not slowest_fall(model, there, at) > 2 * decay_rate
            }
    return lost


def share_for_the_start(absorptions: float) -> float:
    """The share of the memory with which a lost mode is seeded.

    After A absorptions it is 8 (A + 256)^(-3/4). That is worth a few tens of lives, since most
    single lives die out early. It shrinks faster than the error, 1 / sqrt(A), in case the mode is
    one that really dies out.
    """
    root = math.sqrt(absorptions + 256)
    return 8 / (root * math.sqrt(root))  # unlike pow, the same bits on every machine


def _share_away(histograms: Sequence[Bins]) -> float:
    """The share of the time that was spent away from the commonest bin of each histogram."""
    times = [bins.weights for bins in histograms if len(bins.weights)]
    total = math.fsum(math.fsum(each) for each in times)
    return 1 - math.fsum(each.max() for each in times) / total if total else 0.0


# The reinsertion sampler: one replica's blocks, histograms and fading memory.
#
# Its tallies are:
#
# `blocks` [block, column]
#     The sums, in the columns of `engines.interface`. The last block is the open one.
# `block_edges` [block + 1]
#     The events made when each block began, and then all the events made.
# `histograms/NAME/points` [row, 1 + axis], `weights` [row], `width` [1]
#     Time spent in each bin. The first column is the octave.
# `frozen` [row]
#     The octaves in which a variable that used to change was trapped at one value, or nearly so.
# `lost` [row]
#     The variables of the last such octave, with -1 for the population. Older replicas have none.
# `clones` [1]
#     The walkers that share the events by now. Older replicas have none.
# `sample` [row, variable]
#     States drawn from the memory. Graphs and older replicas have none.
# `facts` [2]
#     Whether the replica began at the second start, and the most states its memory holds.


class Reinsertion:
    """A `Sampler`."""

    def __init__(
        self, model: Model, walker: AnyWalker, plan: ReinsertionPlan, second_start: bool
    ) -> None:
        self._model, self._walker, self._second_start = model, walker, second_start
        self._reseeding = not plan.is_published_scheme
        self._pacer = Pacer()
        self.events = 0
        self._absorptions = 0.0
        self._edges = [0]
        self._blocks: list[np.ndarray] = []
        self._octaves: dict[int, dict[str, Bins]] = {}
        self._frozen: list[int] = []
        self._lost: set[int] = set()
        self._varied: set[int] = set()

    @classmethod
    def start(cls, model: Model, plan: ReinsertionPlan, generator: Words, replica: int) -> Self:
        second = model.has_second_start and replica % 2 == 1 and not plan.is_published_scheme
        walker = AnyWalker.begin(model, plan.walk_options(second), generator)
        return cls(model, walker, plan, second)

    @classmethod
    def restore(cls, model: Model, plan: ReinsertionPlan, state: Stored) -> Self:
        edges = state.ints("block_edges", None).tolist()
        state.require(edges and edges == block_edges(edges[-1]), "block_edges")
        columns = BLOCK_TERMS + len(model.averaged)
        sums = state.floats("blocks", len(edges) - 1, columns, signed=True)
        state.require(sums[:, :BLOCK_TERMS] >= 0, "blocks")
        state.require(sums[:, ABSORPTIONS] <= np.diff(edges), "blocks")
        *blocks, open_block = sums
        second = int(state.ints("facts", 2)[0])
        state.require(second <= model.has_second_start, "facts")
        histograms = state.under("histograms").histograms(histogram_axes(model), labels=1)
        current = octave(edges[-1])
        octaves = {
            at: {name: with_labels(bins, at, at + 1) for name, bins in histograms.items()}
            for at in range(max(0, current - KEPT_OCTAVES), current + 1)
        }
        options, engine = plan.walk_options(bool(second)), state.under("engine")
        walker = AnyWalker.restore(model, options, engine, open_block, octaves.pop(current))
        state.require(np.isclose(walker.sums(), open_block, rtol=1e-6), "blocks")

        sampler = cls(model, walker, plan, bool(second))
        *sampler._edges, sampler.events = edges
        sampler._blocks, sampler._octaves = blocks, octaves
        sampler._frozen = state.ints("frozen", None).tolist()
        absorptions, varied = state.ints("progress", 2, most=2**61).tolist()
        sampler._absorptions, names = float(absorptions), set(watched(model))
        if "varied" in state:
            sampler._lost, sampler._varied = (
                set(state.ints(key, None, least=-1).tolist()) for key in ("lost", "varied")
            )
            state.require(sampler._lost | sampler._varied <= names, "varied")
        elif varied == len(names):  # an older replica knows only how many there were
            sampler._varied = names
        return sampler

    def advance(self, budget: int) -> bool:
        """Work for one slice towards `budget` events in all, and say whether it is reached."""
        return self.advance_together([self], [budget])[0]

    @staticmethod
    def advance_together(replicas: Sequence["Reinsertion"], budgets: Sequence[int]) -> list[bool]:
        """`advance` for replicas of one point, which the engine may step side by side."""
        pairs = list(zip(replicas, budgets, strict=True))

        def step(most: int) -> bool:
            if due := [(each, budget) for each, budget in pairs if each.events < budget]:
                ends = [block_end(each.events) for each, _ in due]
                wanted = [
                    min(most, min(end, budget) - each.events)
                    for (each, budget), end in zip(due, ends, strict=True)
                ]
                made = AnyWalker.walk_together([each._walker for each, _ in due], wanted)
                for (each, _), events, end in zip(due, made, ends, strict=True):
                    each.events += events
                    if each.events == end:
                        each._end_block()
            return all(each.events >= budget for each, budget in due)

        replicas[0]._pacer.slice(step)
        return [each.events >= budget for each, budget in pairs]

    def tallies(self) -> Arrays:
        octaves = self._octaves | {octave(self.events): self._walker.histograms()}
        memory = self._walker.engine.remembered()
        histograms = {
            name: joined([labelled(at, kept[name]) for at, kept in octaves.items() if name in kept])
            for name in sorted(set().union(*octaves.values()))
        }
        return {
            "blocks": np.array([*self._blocks, self._walker.sums()]),
            "block_edges": np.array([*self._edges, self.events]),
            "frozen": np.array(self._frozen, dtype=np.int64),
            "clones": np.array([self._walker.engine.clones]),
            "lost": np.array(sorted(self._lost), dtype=np.int64),
            **({"sample": systematic_sample(*memory)} if memory else {}),
            "facts": np.array(
                [self._second_start, self._walker.engine.memory_limit()], dtype=np.int64
            ),
            **packed("histograms", histograms),
        }

    def state(self) -> Arrays:
        """The tallies, and all else that is needed to go on."""
        progress = np.array([self._absorptions, len(self._varied)], dtype=np.int64)
        engine = {f"engine/{key}": array for key, array in self._walker.state().items()}
        varied = np.array(sorted(self._varied), dtype=np.int64)
        return self.tallies() | engine | {"progress": progress, "varied": varied}

    def _end_block(self) -> None:
        sums = self._walker.sums()
        before, self._absorptions = self._absorptions, self._absorptions + sums[ABSORPTIONS]
        self._walker.end_block(fading((self._edges[-1], self.events), (before, self._absorptions)))
        self._blocks.append(sums)
        self._edges.append(self.events)
        current = octave(self.events)
        if self.events == octave_start(current):
            self._end_octave(current - 1)

    def _end_octave(self, octave: int) -> None:
        self._octaves[octave] = self._walker.histograms()
        self._walker.clear_histograms()
        self._octaves.pop(octave - KEPT_OCTAVES, None)
        first = self._edges.index(octave_start(min(self._octaves)))
        del self._edges[:first], self._blocks[:first]

        # A variable that is trapped has fallen into a class of states that it cannot leave.
        # The rest may have been lost by chance, so it gets a new trial in every such octave.
        last, names = self._octaves[octave], watched(self._model)
        varied = {variable for variable, name in names.items() if changes(last, name)}
        self._varied |= varied
        if octave < FIRST_OCTAVE:
            return
        suspects = (self._varied - varied) | self._dying_out(octave)
        memory, sums = self._walker.engine.remembered(), np.sum(self._blocks, axis=0)
        decay_rate = (sums[ABSORPTIONS] + 1) / sums[TIME]
        if lost := really_lost(self._model, memory, last, suspects, decay_rate):
            self._frozen.append(octave)
            self._lost = lost
            if self._reseeding:
                self._walker.engine.return_to_start(share_for_the_start(self._absorptions))

    def _dying_out(self, octave: int) -> set[int]:
        blocks = self._blocks[: self._edges.index(octave_start(octave))]
        if sum(block[ABSORPTIONS] for block in blocks) < LEAST_ABSORPTIONS:
            return set()
        earlier = [kept for at, kept in self._octaves.items() if at < octave]
        return {
            variable
            for variable, name in watched(self._model).items()
            if is_dying_out(self._octaves[octave], earlier, name)
        }


def _prepare(model: Model, options: ReinsertionOptions, *_: object) -> ReinsertionPlan:
    return ReinsertionPlan(**{n: value for n, value in vars(options).items() if n not in EFFORT})


METHOD = Method(
    options=ReinsertionOptions,
    plan=ReinsertionPlan,
    stream=0,
    prepare=_prepare,
    start=Reinsertion.start,
    restore=Reinsertion.restore,
    side_by_side=lambda model: engine_of(model).side_by_side(model),
    advance_together=Reinsertion.advance_together,
)
