"""Random sequential updating: attempts on paths drawn from all, whether they match or not.

It keeps no lists, which is the faster way while a good share of the attempts succeed.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Words
from qsmc.compiling import inline
from qsmc.intrinsics import opaque, scaled, split
from qsmc.models.graphs.configuration import ONE, ZERO, Bytes
from qsmc.models.graphs.moves import Moves, pattern_of
from qsmc.sampling.engines.graphs.path_tiers import PathTiers
from qsmc.sampling.support.random import Generator, raw


class Sequential(NamedTuple):
    """The paths of one length are all tried at the highest rate that any pattern gives them."""

    total: float
    """The rate of attempts. It is infinite unless all paths are alike."""
    shares: tuple[np.uint64, np.uint64]
    """Of the first length, and of the first two, in 2^-64ths."""
    firsts: Words
    counts: Words
    """For each length: the range of its paths."""
    chances: Words
    """For each pattern: the chance that an attempt on it succeeds, in 2^-64ths."""
    thresholds: Words
    """For each move: the same for it and the earlier ones of its pattern."""


def sequential_of(moves: Moves, tiers: PathTiers) -> Sequential:
    firsts, counts, bounds = np.zeros(3, np.uint64), np.ones(3, np.uint64), np.zeros(3)
    chances, thresholds = np.zeros(len(tiers.homes)), np.zeros(len(moves.rows))
    spans = tiers.spans[: len(tiers.rates)]
    spans = spans[spans[:, 2] > spans[:, 1]]
    for length, (first, end) in enumerate(np.unique(spans[:, 1:], axis=0).tolist()):
        own = {at: slice(*moves.firsts[at : at + 2]) for at in spans[spans[:, 1] == first, 0]}
        sums = {at: tiers.rates[span].cumsum() for at, span in own.items()}
        firsts[length], counts[length] = first, end - first
        bounds[length] = max(each[-1] for each in sums.values())
        for at, span in own.items():
            thresholds[span], chances[at] = sums[at] / bounds[length], sums[at][-1] / bounds[length]
    total = float(bounds @ counts) or np.inf
    first, second = _fractions(np.cumsum(bounds * counts)[:2] / total)
    return Sequential(
        total, (first, second), firsts, counts, *map(_fractions, (chances, thresholds))
    )


def _fractions(shares: Floats) -> Words:
    return np.minimum(shares * 2.0**64, 2.0**64 - 2.0**11).astype(np.uint64)


@inline
def try_paths(
    table: Sequential, moves: Moves, states: Bytes, most: int, generator: Generator
) -> tuple[int, uint64, uint64, Generator]:
    """Up to `most` attempts, until one succeeds.

    Returns how many were made; and 1 + the path of that one with its move, or else zeros.
    """
    made = 0
    while made < most:
        bits, generator = raw(generator)
        made = np.int64(opaque(made + 1))  # type: ignore[assignment]
        length = uint64(bits > table.shares[0]) + uint64(bits > table.shares[1])
        place, fraction = scaled(split(bits)[1], table.counts[length])
        path = table.firsts[length] + place
        pattern = pattern_of(moves.paths.sites, moves.base, states, path)
        if fraction < table.chances[pattern]:
            move = uint64(moves.firsts[pattern])
            while fraction >= table.thresholds[move]:
                move += ONE
            return made, path + ONE, move, generator
    return made, ZERO, ZERO, generator
