"""Random sequential updating: attempts on paths drawn from all, whether they match or not.

It keeps no lists, which is the faster way while a good share of the attempts succeed.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Words
from qsmc.compiling import inline
from qsmc.intrinsics import scaled, split
from qsmc.models.graphs.configuration import Bytes
from qsmc.models.graphs.moves import Moves, pattern_of
from qsmc.sampling.engines.graphs.path_tiers import Tiers


class Sequential(NamedTuple):
    """The paths of one length are all tried at the highest rate that any pattern gives them."""

    total: float
    """The rate of attempts. It is infinite unless all paths are alike."""
    shares: tuple[np.uint64, np.uint64]
    """Of the first length, and of the first two, in 2^-64ths."""
    firsts: Words
    counts: Words
    bounds: Floats
    """For each length: its paths, and the rate at which each is tried."""
    chances: Words
    """That an attempt on each pattern succeeds, in 2^-64ths."""


def sequential_of(moves: Moves, tiers: Tiers) -> Sequential:
    firsts, counts, bounds = np.zeros(3, np.uint64), np.ones(3, np.uint64), np.zeros(3)
    chances, spans = np.zeros(len(tiers.homes)), tiers.spans[: len(tiers.rates)]
    spans = spans[spans[:, 2] > spans[:, 1]]
    for length, (first, end) in enumerate(np.unique(spans[:, 1:], axis=0).tolist()):
        patterns = spans[spans[:, 1] == first, 0]
        rates = [tiers.rates[moves.firsts[at] : moves.firsts[at + 1]].sum() for at in patterns]
        firsts[length], counts[length], bounds[length] = first, end - first, max(rates)
        chances[patterns] = np.divide(rates, max(rates))
    total = float(bounds @ counts) or np.inf
    first, second = _fractions(np.cumsum(bounds * counts)[:2] / total)
    return Sequential(total, (first, second), firsts, counts, bounds, _fractions(chances))


def _fractions(shares: Floats) -> Words:
    return np.minimum(shares * 2.0**64, 2.0**64 - 2.0**11).astype(np.uint64)


@inline
def try_path(
    table: Sequential, moves: Moves, states: Bytes, bits: uint64
) -> tuple[bool, uint64, uint64, uint64]:
    """Whether an attempt succeeds; its path and length; and its fraction of the bound."""
    length = uint64(bits > table.shares[0]) + uint64(bits > table.shares[1])
    place, fraction = scaled(split(bits)[0], table.counts[length])
    path = table.firsts[length] + place
    pattern = pattern_of(moves.paths.sites, moves.base, states, path)
    return fraction < table.chances[pattern], path, length, fraction
