"""The tree of retrials of the RESTART method, which the kernels of all kinds of model share.

The importance function is called the level here: a distance from absorption, cut into steps.

Each level has a whole height H >= 0: a state there is visited by 2^H walkers on average, each of
weight 2^-H. A walker that climbs by one is joined by a retrial, whose threshold is the new height.
A climb of k makes the 2^k - 1 retrials that k single climbs would. A retrial ends when it is
absorbed, or when its height falls below its threshold.

Retrials run before the walker that made them goes on. Their thresholds rise from one generation to
the next, so no more frames wait than there are heights.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import inline
from qsmc.engines.random import Generator, uniform
from qsmc.engines.tallies import OpenSums, zero_sums
from qsmc.tallies.schema import Stored

PARENT, BASE, MADE, DUE, LEVEL, MARK = range(6)
"""The columns of a frame, which stands for a walker that waits for its retrials.

    PARENT     that walker's threshold
    BASE       the height that it climbed from
    MADE, DUE  its retrials so far, and in all
    LEVEL      the level where it waits
    MARK       the engine's own record of that place
"""

COUNTDOWN, OPEN_FLUX = range(2)
"""`Tree.reals`: the main walker's time to its next snapshot, and the flux of the tree under way."""

DEPTH, LOGGED, SKIPPED, THRESHOLD = range(4)
"""`Tree.ints`: the frames; the rows of the log; the visits to pass before the next is logged; and
the threshold of the walker that runs, which is 0 for the main one."""

MOST_HEIGHT = 2**16
_LOG_ROWS, _LOG_WORDS = 2**13, 2**17
_LAST_WEIGHT = 960
"""Weights past this height count as 0, since arithmetic near underflow is slow."""
_MOST_CLIMB, _MOST_EXPONENT = 60, 400


class Tree(NamedTuple):
    heights: Ints
    weights: Floats
    per_step: float
    """Levels to a unit of the level's expression."""
    scale: int
    """The flux is tallied times 2 to this power, which keeps it within a double."""
    stride: int
    """One visit in so many goes to the histograms."""
    frames: Ints
    reals: Floats
    ints: Ints
    words: Words
    sums: Floats
    block: OpenSums
    """Views of the packed `sums`. Its absorptions count walkers, whatever their weights."""
    fluxes: Floats
    """The sum of each finished tree's flux, and of its square."""
    visits: Ints
    log: Floats
    """Rows of a weighted time and the variables."""
    terms: Floats
    """Room for the averaged functions of a state."""


class Splitter(Protocol):
    """What makes the jumps of a tree's walkers. It begins at the model's start."""

    def walk(self, tree: Tree, events: int, to_root: bool, entering: bool) -> tuple[int, bool]:
        """Returns the events made, and whether the main walker was absorbed.

        It stops too when the log is full, and when the main walker runs and either `to_root` is set
        or a snapshot is due. With `entering`, the main walker arrives from the height 0.
        """

    def level(self) -> float:
        """The expression's value where the running walker is."""

    def observe(self) -> Ints:
        """The model's variables."""

    def save(self) -> Ints:
        """The configuration, as in an `Origin`."""

    def load(self, configuration: Ints) -> None:
        """Put the main walker there. No frame waits."""

    def state(self, tree: Tree) -> Arrays: ...

    def restore(self, tree: Tree, state: Stored) -> None: ...


def new_tree(
    heights: Ints, step: float, scale: int, variables: int, terms: int, words: Words
) -> Tree:
    sums = zero_sums(terms)
    return Tree(
        heights=heights,
        weights=np.where(heights > _LAST_WEIGHT, 0.0, np.ldexp(1.0, -heights)),
        per_step=1 / step,
        scale=scale,
        stride=32 * variables,
        frames=np.zeros((heights.max() + 2, MARK + 1), dtype=np.int64),
        reals=np.zeros(2),
        ints=np.zeros(4, dtype=np.int64),
        words=words,
        sums=sums,
        block=OpenSums.of(sums),
        fluxes=np.zeros(2),
        visits=np.zeros(len(heights), dtype=np.int64),
        log=np.zeros((min(_LOG_ROWS, _LOG_WORDS // variables + 16), 1 + variables)),
        terms=np.zeros(terms),
    )


def tree_state(tree: Tree) -> Arrays:
    """All but the sums, which are tallies. The log is empty."""
    return {
        "frames": tree.frames[: tree.ints[DEPTH]].copy(),
        "reals": tree.reals.copy(),
        "ints": tree.ints[SKIPPED:].copy(),
        "words": tree.words.copy(),
    }


def restore_tree(tree: Tree, state: Stored) -> None:
    frames, ints = state.ints("frames", None, MARK + 1), state.ints("ints", 2)
    state.require(len(frames) < len(tree.frames), "frames")
    state.require(frames[:, LEVEL] < len(tree.heights), "frames")
    state.require([*frames[:1, PARENT], ints[1]][0] == 0 and ints[0] <= 2 * tree.stride, "ints")
    tree.frames[: len(frames)], tree.reals[:] = frames, state.floats("reals", 2, signed=True)
    tree.ints[:], tree.words[:] = (len(frames), 0, *ints), state.words("words")


@inline
def level_of(tree: Tree, value: float) -> np.uint64:
    """The last level holds all above it, and the first all that is below it or not a number."""
    scaled = value * tree.per_step
    return np.uint64(np.int64(min(scaled, len(tree.heights) - 1.0) if scaled > 0 else 0.0))


@inline
def branch(tree: Tree, depth: int, threshold: int, base: int, level: np.uint64) -> tuple[int, int]:
    """Open a frame after a climb from `base`. Returns the depth and threshold of its first retrial.

    There is always room but in a damaged state, where the last frame is written over.
    """
    frames, at = tree.frames, np.uint64(depth)
    frames[at, PARENT], frames[at, BASE], frames[at, LEVEL] = threshold, base, level
    frames[at, MADE], frames[at, DUE] = 1, (1 << min(tree.heights[level] - base, _MOST_CLIMB)) - 1
    return min(depth + 1, len(frames) - 1), base + 1


@inline
def next_walker(tree: Tree, depth: int) -> tuple[int, int, np.uint64]:
    """The depth, threshold and level of the last frame's next retrial, or else of its parent."""
    frames, at = tree.frames, np.uint64(depth - 1)
    level = np.uint64(frames[at, LEVEL])
    if frames[at, MADE] < frames[at, DUE]:
        frames[at, MADE] += 1
        bits = 1
        while frames[at, MADE] >> bits:
            bits += 1
        return depth, frames[at, BASE] + bits, level
    if depth == 1:
        tree.fluxes[0] += tree.reals[OPEN_FLUX]
        tree.fluxes[1] += tree.reals[OPEN_FLUX] ** 2
        tree.reals[OPEN_FLUX] = 0.0
    return depth - 1, frames[at, PARENT], level


@inline
def add_flux(tree: Tree, level: np.uint64, flux: float) -> None:
    scaled = math.ldexp(flux, min(tree.scale - tree.heights[level], _MOST_EXPONENT))
    tree.block.flux[0] += scaled
    tree.reals[OPEN_FLUX] += scaled


@inline
def log_visit(
    tree: Tree, time: float, logged: int, skipped: int, generator: Generator
) -> tuple[int, int, Generator]:
    """Complete the log's next row, unless visits are still to be `skipped`.

    Returns the rows of the log and the visits to skip, of which there are `stride` - 1 on average.
    That number is random, since a fixed even stride would see only every other count.
    """
    if skipped:
        return logged, skipped - 1, generator
    tree.log[logged, 0] = time
    draw, generator = uniform(generator)
    return logged + 1, int(draw * (2 * tree.stride - 1)), generator
