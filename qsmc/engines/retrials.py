"""The main walker of splitting, which is reinserted from a short list of its past states.

A list is enough, since splitting is used only where a life lasts many relaxation times.
"""

from collections.abc import Callable

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.engines.configurations import checked_configurations
from qsmc.engines.handover import stored_origin
from qsmc.engines.interface import engine_of
from qsmc.engines.random import python_uniform, seeded
from qsmc.engines.trees import (
    COUNTDOWN,
    DEPTH,
    LOGGED,
    Splitter,
    Tree,
    new_tree,
    restore_tree,
    tree_state,
)
from qsmc.models.base import Model
from qsmc.tallies.schema import Stored, under
from qsmc.tallies.sums import Sums, block_type

VERSION = "splitting", 1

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
        self._model, self._level, self._observe, self.interval = model, level, observe, np.inf
        self.tree = self._new_tree(FLAT, 1.0, 0, np.zeros(4, dtype=np.uint64))
        self._seed(generator)
        self.memory: list[Ints] = [self.splitter.save()]

    def _seed(self, generator: Words) -> None:
        first, second, third = map(seeded, np.random.SeedSequence(generator.tolist()).spawn(3))
        self.splitter: Splitter = engine_of(self._model).splitter(self._model, self._level, first)
        self._words: list[int] = second.tolist()
        self.tree.words[:] = third

    @property
    def is_at_root(self) -> bool:
        """Whether the main walker is running, so that no tree is under way."""
        return not self.tree.ints[DEPTH]

    @property
    def sums(self) -> Sums:
        """A view of the tree's weighted sums, which counts absorptions without their weights."""
        return Sums.of(self.tree.sums.view(block_type(self._model)))

    def snapshot_every(self, interval: float) -> None:
        """Take a snapshot after the next event, and then at this interval."""
        self.interval, self.tree.reals[COUNTDOWN] = interval, 0.0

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
        return {
            **under("tree", tree_state(self.tree)),
            **under("splitter", self.splitter.state(self.tree)),
            f"version/{VERSION[0]}": np.array([VERSION[1]]),
            "memory/lengths": np.array(list(map(len, self.memory))),
            "memory/values": np.concatenate(self.memory),
            "memory/words": np.array(self._words, dtype=np.uint64),
        }

    def restore(self, state: Stored) -> None:
        """Go on from a `state`, under the weights that it had, or from a stored `Origin`."""
        if origin := stored_origin(self._model, state):
            self._seed(origin.generator)
            state.require(len(origin.memory), "origin/memory")
            self.memory = list(origin.memory)
            self.splitter.load(self.memory[-1])
            return
        state.integer(f"version/{VERSION[0]}", VERSION[1], VERSION[1])
        restore_tree(self.tree, state.under("tree"))
        self.splitter.restore(self.tree, state.under("splitter"))
        self.memory = checked_configurations(self._model, state.under("memory"))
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
