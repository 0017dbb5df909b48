"""The tiers of the machine that lists paths, and the room that each of them needs."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel
from qsmc.models.bytecode import Program
from qsmc.models.graphs.configuration import Bytes, Configuration
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.moves import COLUMN, VARIES, Moves, move_rate
from qsmc.models.graphs.rates import MAX_RATE
from qsmc.models.program import evaluate_rows
from qsmc.sampling.engines.graphs.lists import (
    FAULTY,
    FIRST_TIER,
    INERT,
    MOST_TIERS,
    tier_bounds,
)

UNKNOWN = 255
_LOWEST, _EXPONENTS = -1074, 2100
_TRIED_PROFILES, _TRIED_COUNTS = 32, 24


class PathTiers(NamedTuple):
    bounds: Floats
    room: Ints
    """In each list."""
    homes: Bytes
    """The list for each pattern, or `UNKNOWN` if it takes the rate to tell."""
    rates: Floats
    """Of each move, if all paths are alike; or else empty."""
    spans: Ints
    """`[row, column]`: a pattern that has moves, and the range of the paths of its length."""


def tiers_of(model: GraphModel, moves: Moves, now: Configuration) -> PathTiers:
    """Tiers by pattern where all paths are alike, and otherwise by powers of two."""
    base, sites = int(moves.base), moves.paths.sites
    patterns = np.flatnonzero(np.diff(moves.firsts))
    lengths = 1 + (patterns // base % base < base - 1) + (patterns // base**2 < base - 1)
    starts = np.cumsum([0, model.size, *(np.sum(sites[:, at] < model.size) for at in (1, 2))])
    starts[2:] = len(sites) - (starts[3] - starts[2]), len(sites)  # the triples come last
    spans = np.column_stack([patterns, starts[lengths - 1], starts[lengths]]).astype(np.int64)

    homes = np.zeros(len(moves.firsts) - 1, dtype=np.uint8)
    alone = (base - 1) * (base + base**2)  # the pattern of a site in the background
    homes[alone + 1 : alone + base - 1] = INERT
    room = np.zeros(int(FIRST_TIER) + MOST_TIERS, dtype=np.int64)
    room[INERT] = model.size
    varying = np.append(0, np.cumsum(moves.rows[:, COLUMN] == VARIES))[moves.firsts]
    varies, paths = np.diff(varying)[patterns] > 0, spans[:, 2] - spans[:, 1]
    is_even = len(moves.paths.weights) == 1 and (moves.constants == moves.constants[0]).all()
    k = np.zeros(0)
    if is_even and not varies.any():
        k = np.append(moves.constants[0, moves.rows[:, COLUMN]], 0.0)
        rates = np.add.reduceat(k, moves.firsts[patterns].astype(int)) if len(patterns) else k[:0]
        bounds = tier_bounds(rates, paths.astype(float))
        homes[patterns] = int(FIRST_TIER) + bounds.searchsorted(rates)
        room += np.bincount(homes[patterns], paths, len(room)).astype(np.int64)
    else:
        homes[patterns], counts = UNKNOWN, np.zeros(_EXPONENTS, dtype=np.int64)
        _count_by_exponent(moves, now, spans[~varies], counts)
        room[FAULTY] = free = paths[varies].sum()
        exponents = np.union1d(np.flatnonzero(counts), _likely_exponents(model, moves, now))
        exponents = exponents.astype(int)[-MOST_TIERS:] if len(exponents) else np.array([-_LOWEST])
        bounds = np.ldexp(1.0, exponents + _LOWEST)
        room[FIRST_TIER:][: len(bounds)] = free + np.diff(counts.cumsum()[exponents], prepend=0)
    return PathTiers(
        bounds, np.minimum(room[: int(FIRST_TIER) + len(bounds)], len(sites)), homes, k, spans
    )


@bare_kernel
def _count_by_exponent(moves: Moves, now: Configuration, spans: Ints, counts: Ints) -> None:
    """For each pattern with its range of paths, count the least power of two over each rate."""
    for pattern, first, end in spans:
        for path in range(first, end):
            rate = 0.0
            for move in range(moves.firsts[pattern], moves.firsts[pattern + 1]):
                rate += move_rate(moves, now, uint64(path), uint64(move))
            if rate > 0:
                mantissa, exponent = math.frexp(rate)
                counts[exponent - (mantissa == 0.5) - _LOWEST] += 1


def _likely_exponents(model: GraphModel, moves: Moves, now: Configuration) -> Ints:
    """Those of the rates that read `near`, from a few values of it. A miss costs only time."""
    rules, graph = model.definition, model.graph
    numbers = [at for at, rule in enumerate(rules.rules) if not rule.is_constant]
    if not numbers:
        return np.zeros(0, dtype=np.int64)
    weights = graph.adjacency.weights
    most = np.bincount(graph.adjacency.neighbours, weights).max(initial=1 if weights is None else 0)
    counts = np.geomspace(1 if weights is None else weights.min(), most, _TRIED_COUNTS)
    counts = np.append(0, np.rint(counts) if weights is None else counts)
    masks = np.vstack([np.eye(len(rules.near)), np.ones(len(rules.near))])
    near = np.array([count * mask for count, mask in itertools.product(counts, masks)])
    extremes = [*moves.constants.argmin(axis=0), *moves.constants.argmax(axis=0)]
    spread = np.linspace(0, len(moves.constants) - 1, _TRIED_PROFILES).astype(int)
    found, k = [], np.zeros((len(near), len(rules.rules)))
    for profile in np.union1d(spread, extremes[:_TRIED_PROFILES]).astype(int):
        program = Program(moves.code, moves.starts, moves.constants[profile])
        evaluate_rows(program, 0, near, now.stack, k)
        found.append(k[:, numbers])
    rates = np.ravel(found)
    rates = rates[(rates > 0) & (rates <= MAX_RATE)]
    if not len(rates):
        return np.array([-_LOWEST])
    is_long = any(len(rules.rules[at].before) > 1 for at in numbers)
    factors = moves.paths.weights if is_long else np.ones(1)
    ends = np.array([rates.min() * factors.min(), rates.max() * factors.max() * len(numbers)])
    low, high = np.frexp(ends)[1] - _LOWEST
    return np.arange(low, high + 1)
