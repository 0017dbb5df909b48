"""The machine for any rules. It lists the paths that match, so what cannot change costs no time.

An attempt picks a listed path and one of its moves. Each site that changes then has the paths
through it sorted anew, and so have its neighbours if a rate reads `near`.

Where all paths are alike and many match, the lists cost more than they save. The machine then
updates at random instead, for as long as enough of those attempts succeed. Either way is exact.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.configurations import entry
from qsmc.engines.graphs.attempts import (
    AVERAGED,
    Attempt,
    Packed,
    Readout,
    Status,
    flip,
    new_packed,
    read,
)
from qsmc.engines.graphs.lists import (
    FAULTY,
    FIRST_TIER,
    INERT,
    MOST_TIERS,
    UNLISTED,
    Lists,
    move,
    new_lists,
    tier_bounds,
)
from qsmc.engines.random import Generator, raw
from qsmc.intrinsics import choose, opaque, scaled, split
from qsmc.models.bytecode import Program
from qsmc.models.graphs.configuration import (
    ONE,
    ZERO,
    Bytes,
    Configuration,
    Counters,
    background,
    change_site,
    counters_of,
)
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.moves import (
    AFTER,
    CHANGES,
    COLUMN,
    VARIES,
    Incidence,
    Moves,
    incidence_of,
    lengths_of,
    move_rate,
    moves_of,
    pattern_of,
)
from qsmc.models.graphs.rates import MAX_RATE
from qsmc.models.graphs.rules import MAX_PATH
from qsmc.models.graphs.structure import Sites
from qsmc.models.program import evaluate_rows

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


def _tiers_of(model: GraphModel, moves: Moves, now: Configuration) -> PathTiers:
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
            for each in range(moves.firsts[pattern], moves.firsts[pattern + 1]):
                rate += move_rate(moves, now, uint64(path), uint64(each))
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


# Random sequential updating: attempts on paths drawn from all, whether they match or not.
#
# It keeps no lists, which is the faster way while a good share of the attempts succeed.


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


def _sequential_of(moves: Moves, tiers: PathTiers) -> Sequential:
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
def _try_paths(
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


# The machine.

_MOST_DOUBLINGS = 1500
_CROWDED, _CREDIT_PER_EVENT, _CREDIT_PER_PATH = 24, 40, 4
"""Random updating begins where one attempt in `_CROWDED` would succeed. Each attempt then spends a
unit of credit and each event earns some, up to a limit that pays for making the lists again."""

_DOUBLINGS, _CREDIT, _DUE_PATH, _DUE_MOVE = range(4)
"""The entries of the memo: how often the top tier's bound was doubled to hold a rate; the credit of
random updating; and, for an event that is drawn but not yet made, 1 + its path, and its move."""


class Layout(NamedTuple):
    """What the kernels read and never change."""

    moves: Moves
    counters: Counters
    incidence: Incidence
    tiers: PathTiers
    sequential: Sequential
    reaches_paths: bool
    """Whether a rule of several sites reads `near`."""


class Matching(NamedTuple):
    now: Configuration
    lists: Lists
    readout: Readout
    changes: Sites
    layout: Layout
    bounds: Floats
    cumulative: Floats
    """Of each tier: the rate of attempts in it and those before."""
    moving: Sites
    """Room for the paths that change their list, each with the new one."""
    packed: Packed


def lay_out(model: GraphModel) -> Layout:
    counters, rules = counters_of(model), model.site_rates.active_rules
    moves = moves_of(model, counters)
    tiers = _tiers_of(model, moves, background(model, counters))
    incidence = incidence_of(model.graph, lengths_of(model))
    reaches_paths = any(len(rule.before) > 1 and not rule.is_constant for rule in rules)
    return Layout(moves, counters, incidence, tiers, _sequential_of(moves, tiers), reaches_paths)


def build(model: GraphModel, readout: Readout, layout: Layout) -> Matching:
    lists = new_lists(layout.tiers.room, len(layout.moves.paths.sites), memo=4)
    lists.stale[0] = True
    return Matching(
        now=background(model, layout.counters),
        lists=lists,
        readout=readout,
        changes=np.zeros(MAX_PATH, dtype=np.uint32),
        layout=layout,
        bounds=layout.tiers.bounds.copy(),
        cumulative=np.zeros(len(layout.tiers.bounds)),
        moving=np.zeros(2 * np.diff(layout.incidence.offsets).max() + 2, dtype=np.uint32),
        packed=new_packed(model),
    )


@bare_kernel
def _list_all(moves: Moves, homes: Bytes, now: Configuration, lists: Lists, bounds: Floats) -> None:
    for at in range(1, len(lists.firsts)):
        for slot in range(lists.firsts[at], lists.ends[at]):
            lists.homes[lists.slots[slot]] = lists.places[lists.slots[slot]] = 0
        lists.ends[at] = lists.firsts[at]
    for path in range(len(moves.paths.sites)):
        home = _home(moves, homes, now, lists, bounds, uint64(path))
        if home:
            move(lists, uint64(path), home)
    lists.stale[0] = False


@inline
def _count_below(values: Floats, x: float) -> uint64:
    """How many of the increasing values are less than x, which the last is not."""
    count, left = ZERO, uint64(len(values))
    while left > ONE:
        half = left >> ONE
        count, left = choose(values[count + half - ONE] < x, count + half, count), left - half
    return count


@inline
def _home(
    moves: Moves, homes: Bytes, now: Configuration, lists: Lists, bounds: Floats, path: uint64
) -> uint64:
    """The list in which a path belongs."""
    pattern = pattern_of(moves.paths.sites, moves.base, now.states, path)
    if homes[pattern] != UNKNOWN:
        return uint64(homes[pattern])
    rate = 0.0
    for each in range(moves.firsts[pattern], moves.firsts[pattern + ONE]):
        rate += move_rate(moves, now, path, uint64(each))
    if rate > 0:
        while bounds[-1] < rate:
            bounds[-1] *= 2
            lists.memo[_DOUBLINGS] += 1
        return FIRST_TIER + _count_below(bounds, rate)
    if rate == 0:
        return INERT if path < uint64(len(moves.profiles)) and now.states[path] else UNLISTED
    return FAULTY


@inline
def status_of(machine: Matching) -> Status:
    """Its own part is the rate of attempts."""
    lists, total = machine.lists, machine.layout.sequential.total
    if not lists.stale[0]:
        total = 0.0 if lists.ends[FAULTY] == lists.firsts[FAULTY] else math.nan
        for tier in range(len(machine.bounds)):
            at = opaque(FIRST_TIER + uint64(tier))
            total += np.int64(lists.ends[at] - lists.firsts[at]) * machine.bounds[tier]
            machine.cumulative[tier] = total
    n, wait = read(machine.readout, machine.now, total)
    return Status(n, wait, total)


@inline
def goes_on(machine: Matching, status: Status) -> bool:
    return status.wait < math.inf


@inline
def write_back(machine: Matching, status: Status) -> None:
    """Nothing is kept in registers."""


@inline
def settle(machine: Matching) -> None:
    """The memo may come from a file, so nothing in it is trusted."""
    now, lists, (moves, _, _, tiers, sequential, _) = machine.now, machine.lists, machine.layout
    memo = lists.memo
    machine.bounds[-1] = math.ldexp(tiers.bounds[-1], min(memo[_DOUBLINGS], _MOST_DOUBLINGS))
    if memo[_CREDIT] and sequential.total < math.inf:
        lists.stale[0] = True
    elif lists.stale[0]:
        _list_all(moves, tiers.homes, now, lists, machine.bounds)
    if memo[_DUE_PATH]:
        path = uint64(min(memo[_DUE_PATH], len(moves.paths.sites)) - 1)
        pattern = pattern_of(moves.paths.sites, moves.base, now.states, path)
        matches = moves.firsts[pattern] <= memo[_DUE_MOVE] < moves.firsts[pattern + ONE]
        memo[_DUE_PATH] = (np.int64(path) + 1) * matches


@inline
def set_state(machine: Matching, site: uint64, state: uint64) -> None:
    now, lists, moving = machine.now, machine.lists, machine.moving
    moves, counters, incidence, tiers, _, reaches_paths = machine.layout
    flip(machine.packed, site, state ^ uint64(now.states[site]))
    change_site(counters, now, site, state)
    lists.memo[_DUE_PATH] = 0
    if lists.stale[0]:
        return
    edge = end = ZERO
    if len(counters.neighbours):
        edge, end = uint64(counters.offsets[site]), uint64(counters.offsets[site + ONE])
    first, last = uint64(incidence.offsets[site]), uint64(incidence.offsets[site + ONE])
    while True:  # the site, and then each neighbour whose `near` has changed
        count = ZERO
        for at in range(first, last):
            path = uint64(incidence.paths[at])
            home = _home(moves, tiers.homes, now, lists, machine.bounds, path)
            moving[count], moving[count + ONE] = path, home
            count += uint64(home != lists.homes[path]) << ONE  # a branch would be a coin toss
        while count:
            count -= uint64(2)
            move(lists, uint64(moving[count]), uint64(moving[count + ONE]))
        if edge == end:
            return
        site, edge = uint64(counters.neighbours[edge]), edge + ONE
        first = uint64(incidence.offsets[site])  # a site's first path is the site itself
        last = uint64(incidence.offsets[site + ONE]) if reaches_paths else first + ONE


@inline
def _choose_move(
    layout: Layout, now: Configuration, memo: Ints, path: uint64, fraction: uint64, bound: float
) -> None:
    """Make due the move whose share of the bound holds the fraction, if there is one."""
    moves, rates = layout.moves, layout.tiers.rates
    point = np.int64(fraction >> uint64(11)) * 2.0**-53 * bound
    pattern = pattern_of(moves.paths.sites, moves.base, now.states, path)
    for each in range(moves.firsts[pattern], moves.firsts[pattern + ONE]):
        point -= rates[each] if len(rates) else move_rate(moves, now, path, uint64(each))
        if point < 0:
            memo[_DUE_PATH], memo[_DUE_MOVE] = path + ONE, each
            return


@inline
def _draw_listed(machine: Matching, total: float, generator: Generator) -> Generator:
    lists, sequential = machine.lists, machine.layout.sequential
    bits, generator = raw(generator)
    tier = _count_below(machine.cumulative, (np.int64(bits >> uint64(11)) + 1) * 2.0**-53 * total)
    first = lists.firsts[FIRST_TIER + tier]
    place, fraction = scaled(split(bits)[0], lists.ends[FIRST_TIER + tier] - first)
    path = uint64(lists.slots[first + place])
    _choose_move(machine.layout, machine.now, lists.memo, path, fraction, machine.bounds[tier])
    if total * _CROWDED > sequential.total:
        lists.stale[0], lists.memo[_CREDIT] = True, _most_credit(machine.layout.moves)
    return generator


@inline
def _most_credit(moves: Moves) -> int:
    return _CREDIT_PER_PATH * len(moves.paths.sites) + 8 * _CREDIT_PER_EVENT


@inline
def _draw_at_random(machine: Matching, most: int, generator: Generator) -> tuple[int, Generator]:
    """Up to `most` attempts, until one succeeds. Returns how many were made."""
    now, layout, memo = machine.now, machine.layout, machine.lists.memo
    made, due, chosen, generator = _try_paths(
        layout.sequential, layout.moves, now.states, most, generator
    )
    memo[_DUE_PATH], memo[_DUE_MOVE] = due, chosen
    credit = memo[_CREDIT] - made + _CREDIT_PER_EVENT * (due > 0)
    memo[_CREDIT] = min(credit, _most_credit(layout.moves))
    if not memo[_CREDIT]:
        _list_all(layout.moves, layout.tiers.homes, now, machine.lists, machine.bounds)
    return made, generator


@inline
def attempt(machine: Matching, before: Status, generator: Generator, clock: int) -> Attempt:
    now, lists, moves = machine.now, machine.lists, machine.layout.moves
    memo = lists.memo
    if not memo[_DUE_PATH]:
        if lists.stale[0]:
            _, generator = _draw_at_random(machine, 1, generator)
        else:
            generator = _draw_listed(machine, before.own, generator)
    count = ZERO
    if memo[_DUE_PATH]:
        path, row = uint64(memo[_DUE_PATH] - 1), moves.rows[uint64(memo[_DUE_MOVE])]
        for change in range(row[CHANGES]):
            site = uint64(moves.paths.sites[path, row[AFTER + 2 * change]])
            machine.changes[count] = entry(site, uint64(now.states[site]))
            set_state(machine, site, uint64(row[AFTER + 2 * change + 1]))
            count = opaque(count + ONE)
    n, wait, total = status_of(machine)
    if clock == AVERAGED and lists.stale[0] and wait < math.inf:
        # The attempts up to the next event are drawn now, so that the visit is tallied once.
        made, generator = _draw_at_random(machine, memo[_CREDIT], generator)
        wait *= made
        if not memo[_DUE_PATH]:
            _, more, total = status_of(machine)
            wait += more
    return count, uint64(machine.changes[0]), Status(n, wait, total), generator
