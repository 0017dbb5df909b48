"""A configuration, and one attempt to change it.

An attempt picks an occupied site, and empties it or tries one neighbour. If that neighbour is
taken nothing changes, but time passes all the same, which makes the process exact without a count
of vacant neighbours. The outcome of an attempt is a coin toss, so no branch depends on it.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites
from qsmc.sampling.engines.graphs.intrinsics import choose, scaled
from qsmc.sampling.engines.graphs.layout import Layout, Regular
from qsmc.sampling.support.random import Generator, below, load, raw, store, uniform
from qsmc.sampling.support.stored import Stored

VERSION = "graph", 1

ZERO, ONE = uint64(0), uint64(1)

ATTEMPTS_PER_CALL = 2**21
"""A fraction of a second, even where each attempt misses the cache."""

Census = tuple[uint64, uint64, uint64]
"""The population; the rate of attempts, in `Layout.unit`; and the population an attempt ago."""

SiteChange = tuple[uint64, uint64, uint64, Census, Generator]
"""The site concerned; whether it was filled, or emptied, as 0 or 1; and what to carry on with."""


class Configuration(NamedTuple):
    """Which sites are occupied, both by site and as a list for each tier."""

    vacant: NDArray[np.uint8]
    slots: Sites
    counts: Words
    """The length of each tier's list. Within a kernel, `store_census` brings it up to date."""
    census: Words


def empty_configuration(layout: Layout) -> Configuration:
    return Configuration(
        np.ones(len(layout.tier), dtype=np.uint8),
        np.zeros(layout.first_slots[-1], dtype=np.uint32),
        np.zeros(len(layout.shifts), dtype=np.uint64),
        np.zeros(3, dtype=np.uint64),
    )


def occupied_sites(layout: Layout, now: Configuration) -> Sites:
    lists = zip(layout.first_slots, now.counts, strict=False)
    return np.concatenate([now.slots[first : first + count] for first, count in lists])


def configuration_state(layout: Layout, now: Configuration) -> Arrays:
    return {"sites": occupied_sites(layout, now), "census": now.census.copy()}


def restore_configuration(layout: Layout, state: Stored) -> Configuration:
    now = empty_configuration(layout)
    sites = state.array("sites", np.uint32, (None,), 0, len(now.vacant) - 1)
    state.require(0 < len(sites) == len(np.unique(sites)), "sites")
    occupy_only(layout, now, sites.astype(np.int64))
    n, units, earlier = state.array("census", np.uint64, (3,), 0, 2**63).tolist()
    state.require([n, units] == now.census[:2].tolist() and abs(earlier - n) <= 1, "census")
    now.census[2] = earlier
    return now


def start_of(model: GraphModel) -> tuple[int, int]:
    """The model's start, as `start_afresh` takes it."""
    return model.start_count, -1 if model.start_site is None else model.start_site


@inline
def load_census(now: Configuration) -> Census:
    return now.census[0], now.census[1], now.census[2]


@inline
def store_census(regular: Regular | None, now: Configuration, census: Census) -> None:
    """Write back what a run of attempts has kept in registers."""
    now.census[0], now.census[1], now.census[2] = census
    if regular is not None:
        now.counts[0] = census[0]


@inline
def occupy(layout: Layout, now: Configuration, site: uint64) -> None:
    """Fill a vacant site, outside a run of attempts."""
    tier = layout.tier[site]
    now.vacant[site] = 0
    now.slots[layout.first_slots[tier] + now.counts[tier]] = site
    now.counts[tier] += ONE
    now.census[0] += ONE
    now.census[1] += ONE << layout.shifts[tier]
    now.census[2] = now.census[0]


@inline
def _vacate(layout: Layout, now: Configuration) -> None:
    for tier in range(len(now.counts)):
        first = layout.first_slots[tier]
        for slot in range(first, first + now.counts[tier]):
            now.vacant[now.slots[slot]] = 1
        now.counts[tier] = 0
    now.census[0] = now.census[1] = 0


@bare_kernel
def occupy_only(layout: Layout, now: Configuration, sites: Ints) -> None:
    """Occupy just these sites, which must differ."""
    _vacate(layout, now)
    for site in sites:
        occupy(layout, now, uint64(site))


@bare_kernel
def start_afresh(layout: Layout, now: Configuration, count: int, site: int, words: Words) -> None:
    """Occupy just `site`, or if that is negative just `count` sites, drawn at random."""
    _vacate(layout, now)
    generator, sites = load(words), len(now.vacant)
    for last in range(sites - count, sites):  # Floyd's way to draw a subset
        drawn = uint64(last if site < 0 else site)
        if site < 0 and count < sites:
            drawn, generator = below(last + 1, generator)
        occupy(layout, now, drawn if now.vacant[drawn] else uint64(last))
    store(words, generator)


@inline
def attempt(
    layout: Layout,
    regular: Regular | None,
    now: Configuration,
    census: Census,
    generator: Generator,
) -> SiteChange:
    """One attempt. numba compiles only the case that applies."""
    if regular is None:
        return _attempt_by_tier(layout, now, census, generator)
    return _attempt_regular(layout, regular, now, census, generator)


@inline
def aim_regular(
    layout: Layout, regular: Regular, census: Census, generator: Generator
) -> tuple[uint64, uint64, uint64, Generator]:
    """A slot, a direction, and a fraction for the choice between emptying and spreading."""
    n, _, earlier = census
    # A slot drawn from a bound on n need not wait for the last attempt's outcome, so the processor
    # overlaps the two. Drawing again when it is past the end leaves every slot equally likely.
    bits, generator = raw(generator)
    slot, rest = scaled(bits, (earlier | layout.slack) + ONE)
    if slot >= n:
        bits, generator = raw(generator)
        slot, rest = scaled(bits, n)
    direction, rest = scaled(rest, regular.degree)
    return slot, direction, rest, generator


@inline
def _attempt_regular(
    layout: Layout, regular: Regular, now: Configuration, census: Census, generator: Generator
) -> SiteChange:
    n = census[0]
    slot, direction, rest, generator = aim_regular(layout, regular, census, generator)
    empties = rest < regular.emptying

    site = uint64(now.slots[slot])
    target = uint64(regular.table[direction * regular.sites + site])
    emptied = uint64(empties)
    filled = uint64(now.vacant[target]) & (ONE - emptied)
    changed = choose(empties, site, target)
    now.vacant[changed] = emptied
    now.slots[choose(empties, slot, n)] = choose(empties, now.slots[n - ONE], target)
    after = n - emptied + filled
    return changed, filled, emptied, (after, after, n), generator


@inline
def aim_by_tier(
    layout: Layout, now: Configuration, census: Census, generator: Generator
) -> tuple[uint64, float, Generator]:
    """A slot, and a point within its tier's rate, less the rate 1 of emptying."""
    bits, generator = raw(generator)
    ticket, _ = scaled(bits, census[1])
    tier = running = ZERO
    for lighter in range(len(now.counts) - 1):
        running += now.counts[lighter] << layout.shifts[lighter]
        tier += uint64(ticket >= running)
    count = now.counts[tier]
    bits, generator = raw(generator)
    place, rest = scaled(bits, (count - ONE | layout.slack) + ONE)
    if place >= count:
        place, _ = scaled(rest, count)
    fraction, generator = uniform(generator)
    excess = fraction * layout.unit * np.int64(ONE << layout.shifts[tier]) - 1.0
    return layout.first_slots[tier] + place, excess, generator


@inline
def edge_at(layout: Layout, site: uint64, excess: float) -> tuple[np.bool_, uint64]:
    """Whether `excess` falls in the stretch of one of the site's edges, and which; or else 0."""
    first = uint64(layout.offsets[site])
    degree = uint64(layout.offsets[site + ONE]) - first
    reach = abs(excess) * layout.per_lam * (1.0 if layout.per_edge else np.int64(degree))
    edge = uint64(np.int64(min(reach, 2.0**32)))
    spreads = (edge < degree) & (excess >= 0)
    return spreads, choose(spreads, first + edge, ZERO)


@inline
def _attempt_by_tier(
    layout: Layout, now: Configuration, census: Census, generator: Generator
) -> SiteChange:
    n, units, _ = census
    slot, excess, generator = aim_by_tier(layout, now, census, generator)
    site, empties = uint64(now.slots[slot]), excess < 0
    spreads, edge = edge_at(layout, site, excess)
    # What is left of the tier's rate aims at the site itself, which is full, and so does nothing.
    target = choose(spreads, layout.neighbours[edge], site)

    emptied, filled = uint64(empties), uint64(now.vacant[target])
    tier = uint64(layout.tier[target])
    end = layout.first_slots[tier] + now.counts[tier]
    now.vacant[target] = emptied
    now.slots[choose(empties, slot, end)] = choose(empties, now.slots[end - emptied], target)
    change = filled - emptied  # wraps around, and so subtracts
    now.counts[tier] += change
    census = (n + change, units + (change << layout.shifts[tier]), n)
    return target, filled, emptied, census, generator
