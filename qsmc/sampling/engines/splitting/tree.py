"""The tree of retrials of the RESTART method, which the kernels of all kinds of model share.

Each level has a height h >= 1: a state there is visited by h walkers on average, each of weight
1 / h. A walker that climbs from h to h' is joined by h' / h - 1 retrials on average, with
thresholds spread evenly from h to h'. A retrial ends when it is absorbed, or when its height falls
below its threshold. So at any height the thresholds alive have the density 1, whatever the jumps.

Retrials run before the walker that made them goes on. Their thresholds rise from one generation to
the next, so no more frames wait than there are levels. Heights are kept as logarithms.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import inline
from qsmc.sampling.engines.interface import ABSORPTIONS, BLOCK_TERMS, FLUX
from qsmc.sampling.support.random import Generator, uniform
from qsmc.sampling.support.stored import Stored

PARENT, BASE, NEXT, RATIO, LEVEL, MARK = range(6)
"""The columns of a frame: the threshold of the walker that waits; the height that it came from; the
next retrial's threshold and the height reached, as multiples of that; the level; and the engine's
own record of the place."""

THRESHOLD, COUNTDOWN, OPEN_FLUX = range(3)
"""`Tree.reals`: of the walker that runs; the main walker's time to its next snapshot; and the flux
of the tree under way."""

DEPTH, LOGGED, SKIPPED = range(3)
"""`Tree.ints`: the frames, the rows of the log, and the visits to pass before the next is logged."""

NO_THRESHOLD = -1.0
_LOG_ROWS, _LOG_WORDS = 2**13, 2**17
_LEAST_WEIGHT = 1e-290
"""Smaller ones count as 0, since arithmetic near underflow is slow."""
_MOST_EXPONENT = 300.0


class Tree(NamedTuple):
    heights: Floats
    weights: Floats
    per_step: float
    """Levels to a unit of the level's expression."""
    log_scale: float
    """The flux is tallied times the exponential of this, which keeps it within a double."""
    stride: int
    """One visit in so many goes to the histograms."""
    frames: Floats
    reals: Floats
    ints: Ints
    words: Words
    sums: Floats
    """In the columns of a block. `ABSORPTIONS` counts walkers, whatever their weights."""
    fluxes: Floats
    """The sum of each finished tree's flux, and of its square."""
    visits: Ints
    log: Floats
    """Rows of a weighted time and the variables."""


class Splitter(Protocol):
    """What makes the jumps of a tree's walkers. It begins at the model's start."""

    def walk(self, tree: Tree, events: int, to_root: bool, entering: bool) -> tuple[int, bool]:
        """Returns the events made, and whether the main walker was absorbed.

        It stops too when the log is full, and when the main walker runs and either `to_root` is set
        or a snapshot is due. With `entering`, the main walker arrives from the height 1.
        """

    def level(self) -> float:
        """The expression's value where the running walker is."""

    def save(self) -> Ints:
        """The configuration, as in an `Origin`."""

    def load(self, configuration: Ints) -> None:
        """Put the main walker there. No frame waits."""

    def checked(self, state: Stored, key: str, configuration: Ints) -> Ints:
        """A stored configuration, if it is a living one."""

    def state(self, tree: Tree) -> Arrays: ...

    def restore(self, tree: Tree, state: Stored) -> None: ...


def new_tree(
    heights: Floats, step: float, log_scale: float, variables: int, terms: int, words: Words
) -> Tree:
    weights = np.exp(-heights)
    return Tree(
        heights=heights,
        weights=np.where(weights < _LEAST_WEIGHT, 0.0, weights),
        per_step=1 / step,
        log_scale=log_scale,
        stride=32 * variables,
        frames=np.zeros((len(heights) + 1, MARK + 1)),
        reals=np.array([NO_THRESHOLD, 0.0, 0.0]),
        ints=np.zeros(3, dtype=np.int64),
        words=words,
        sums=np.zeros(BLOCK_TERMS + terms),
        fluxes=np.zeros(2),
        visits=np.zeros(len(heights), dtype=np.int64),
        log=np.zeros((min(_LOG_ROWS, _LOG_WORDS // variables + 16), 1 + variables)),
    )


def tree_state(tree: Tree) -> Arrays:
    """All but the sums, which are tallies. The log is empty."""
    return {
        "frames": tree.frames[: tree.ints[DEPTH]].copy(),
        "reals": tree.reals.copy(),
        "skipped": tree.ints[SKIPPED:].copy(),
        "words": tree.words.copy(),
    }


def restore_tree(tree: Tree, state: Stored) -> None:
    frames = state.floats("frames", None, MARK + 1, signed=True)
    state.require(len(frames) < len(tree.frames), "frames")
    state.require((frames[:, LEVEL] >= 0) & (frames[:, LEVEL] < len(tree.heights)), "frames")
    state.require(frames[:, NEXT] >= 1, "frames")
    tree.frames[: len(frames)], tree.reals[:] = frames, state.floats("reals", 3, signed=True)
    main = frames[0, PARENT] if len(frames) else tree.reals[THRESHOLD]
    state.require(main == NO_THRESHOLD, "frames")
    tree.ints[:] = len(frames), 0, state.integer("skipped", most=2 * tree.stride)
    tree.words[:] = state.words("words")


@inline
def level_of(tree: Tree, value: float) -> np.uint64:
    """The last level holds all above it, and the first all that is below it or not a number."""
    scaled = value * tree.per_step
    return np.uint64(np.int64(min(scaled, len(tree.heights) - 1.0) if scaled > 0 else 0.0))


@inline
def branch(
    tree: Tree, depth: int, threshold: float, base: float, level: np.uint64, generator: Generator
) -> tuple[int, float, Generator]:
    """After a climb from the height `base`. If the depth grows, the first retrial is now running."""
    draw, generator = uniform(generator)
    ratio = math.exp(min(tree.heights[level] - base, _MOST_EXPONENT))
    if 1 + draw >= ratio or depth == len(tree.frames):
        return depth, threshold, generator
    frames, at = tree.frames, np.uint64(depth)
    frames[at, PARENT], frames[at, BASE], frames[at, LEVEL] = threshold, base, level
    frames[at, NEXT], frames[at, RATIO] = 2 + draw, ratio
    return depth + 1, min(base + math.log(1 + draw), tree.heights[level]), generator


@inline
def next_walker(tree: Tree, depth: int) -> tuple[int, float, np.uint64]:
    """The depth, threshold and level of the last frame's next retrial, or else of its parent."""
    frames, at = tree.frames, np.uint64(depth - 1)
    level = np.uint64(np.int64(frames[at, LEVEL]))
    if frames[at, NEXT] < frames[at, RATIO]:
        threshold = min(frames[at, BASE] + math.log(frames[at, NEXT]), tree.heights[level])
        frames[at, NEXT] += 1
        return depth, threshold, level
    if depth == 1:
        tree.fluxes[0] += tree.reals[OPEN_FLUX]
        tree.fluxes[1] += tree.reals[OPEN_FLUX] ** 2
        tree.reals[OPEN_FLUX] = 0.0
    return depth - 1, frames[at, PARENT], level


@inline
def add_flux(tree: Tree, level: np.uint64, flux: float) -> None:
    scaled = flux * math.exp(min(tree.log_scale - tree.heights[level], _MOST_EXPONENT))
    tree.sums[FLUX] += scaled
    tree.reals[OPEN_FLUX] += scaled


@inline
def add_absorption(tree: Tree) -> None:
    tree.sums[ABSORPTIONS] += 1


@inline
def next_skip(tree: Tree, generator: Generator) -> tuple[int, Generator]:
    """It is random, since a fixed stride would see every other count only."""
    draw, generator = uniform(generator)
    return int(draw * (2 * tree.stride - 1)), generator
