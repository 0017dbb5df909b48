"""The machine for the contact process, or SIS, on a graph whose sites differ in degree.

It is thinning, cut down to two states and to rates that follow from a site's degree. An attempt
picks an occupied site, and empties it or tries one neighbour; what is left of its tier's bound does
nothing. The outcome is a coin toss, so no branch depends on it. It is worth having where
few sites are occupied, which general thinning handles about two thirds as fast.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import inline
from qsmc.engines.configurations import entry
from qsmc.engines.graphs import contact
from qsmc.engines.graphs.attempts import Attempt, Readout, Status
from qsmc.engines.graphs.lists import (
    FEW_SITES,
    FIRST_TIER,
    MOST_PLANNED,
    Lists,
    Tiers,
    depth_for,
    draw_plans,
    int_bounds_of,
    lookahead_of,
    new_lists,
    new_plans,
    new_tiers,
    refresh_tiers,
    stored_depth,
    tier_bounds,
)
from qsmc.engines.random import Generator, raw
from qsmc.intrinsics import choose, opaque, scaled, split
from qsmc.models.graphs.configuration import (
    ONE,
    ZERO,
    Bytes,
    Configuration,
    background,
    counters_of,
)
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites


class Table(NamedTuple):
    """What the kernels read and never change. Rates are in units of that of one edge."""

    offsets: Sites
    neighbours: Sites
    homes: Bytes
    """The list of each site, when it is occupied."""
    int_bounds: Words
    unit: float
    bounds: Floats
    """Of each list, over 2^53."""
    emptying: float
    is_shared: bool
    """Whether a site's edges share one rate of spreading, which is then the unit."""
    room: Ints


class ContactNetwork(NamedTuple):
    now: Configuration
    lists: Lists
    readout: Readout
    changes: Sites
    table: Table
    tiers: Tiers
    plans: NDArray[Any]
    places: Sites | None = None
    """The slot of each site, if any must be able to be emptied at any time, as in splitting. Such a
    machine makes no plans, since they would not last."""


def _spreading(model: GraphModel) -> tuple[float, bool] | None:
    """The rate along an edge, or of all of a site's edges; and whether it is the latter."""
    rates = model.site_rates
    k, degrees = rates.k(contact.rules_of(model)[1]), rates.degrees
    for each, is_shared in ((k, False), (k * degrees, True)):
        if np.allclose(each[degrees > 0], each.max(), rtol=1e-14, atol=0):
            return float(each.max()), is_shared
    return None


def fits(model: GraphModel) -> bool:
    if not contact.is_plain_contact(model) or model.graph.weights is not None:
        return False
    return bool(model.lone_exit_rate and _spreading(model))


def lay_out(model: GraphModel) -> Table:
    rates, adjacency, emptying = model.site_rates, model.graph.adjacency, model.lone_exit_rate
    spreading, is_shared = _spreading(model) or (1.0, False)
    totals = emptying + spreading * (rates.degrees > 0 if is_shared else rates.degrees)
    bounds = tier_bounds(totals, np.bincount(rates.profiles).astype(float))
    int_bounds, unit = int_bounds_of(bounds)
    homes = (int(FIRST_TIER) + bounds.searchsorted(totals)).astype(np.uint8)[rates.profiles]
    return Table(
        offsets=adjacency.offsets,
        neighbours=adjacency.neighbours,
        homes=homes,
        int_bounds=int_bounds,
        unit=unit,
        bounds=int_bounds * unit / spreading * 2.0**-53,
        emptying=emptying / spreading,
        is_shared=is_shared,
        # Each list has a spare slot, where an attempt that fails leaves its target.
        room=np.bincount(homes, minlength=len(int_bounds)) + 1,
    )


def build(model: GraphModel, readout: Readout, table: Table) -> ContactNetwork:
    lists = new_lists(table.room, model.size, memo=len(table.room))._replace(homes=table.homes)
    now, changes = background(model, counters_of(model)), np.zeros(1, np.uint32)
    plans = new_plans(("home", np.uint32), ("empties", np.uint32))
    return ContactNetwork(now, lists, readout, changes, table, new_tiers(lists), plans)


@inline
def status_of(machine: ContactNetwork) -> Status:
    lists, int_bounds = machine.lists, machine.table.int_bounds
    if stored_depth(lists) > ONE:
        lookahead = lookahead_of(lists, int_bounds, machine.tiers)
    else:  # without plans, `tiers` is not kept up to date
        total, at = ZERO, FIRST_TIER
        while at < uint64(len(int_bounds)):
            total += (lists.ends[at] - lists.firsts[at]) * int_bounds[at]
            at = opaque(at + ONE)
        lookahead = total, ONE, ZERO, ZERO
    wait = 1 / (machine.table.unit * np.int64(lookahead[0]))
    return Status(uint64(machine.now.counts[1]), wait, lookahead)


@inline
def goes_on(machine: ContactNetwork, status: Status) -> bool:
    return status.population != 0


@inline
def write_back(machine: ContactNetwork, status: Status) -> None:
    machine.now.counts[0] = len(machine.table.homes) - np.int64(status.population)
    machine.now.counts[1] = status.population


@inline
def settle(machine: ContactNetwork) -> None:
    depth = stored_depth(machine.lists)
    if depth > ONE:
        refresh_tiers(machine.lists, machine.table.int_bounds, machine.tiers, depth)


@inline
def _slot_of(places: Sites | None, site: uint64, last: uint64) -> uint64:
    return last if places is None else uint64(places[site])


@inline
def _may_plan(places: Sites | None) -> bool:
    return places is None


@inline
def set_state(machine: ContactNetwork, site: uint64, state: uint64) -> None:
    """Without `places`, only the last in a list can be emptied. That is enough to clear them."""
    lists, home = machine.lists, uint64(machine.table.homes[site])
    old = uint64(machine.now.states[site])
    slot, change = _slot_of(machine.places, site, lists.ends[home] - ONE), state - old
    _change(machine.now.states, lists, machine.places, slot, site, home, old & ~state, state & ~old)
    machine.now.counts[0] -= np.int64(change)
    machine.now.counts[1] += np.int64(change)


@inline
def _excess(table: Table, at: uint64, fraction: uint64) -> float:
    """A point within a tier's bound, less the rate of emptying."""
    return np.int64(fraction >> uint64(11)) * table.bounds[at] - table.emptying


@inline
def _target(table: Table, site: uint64, excess: float) -> uint64:
    """The neighbour that a point `excess` above the rate of emptying picks, or else the site.

    The site's edges take equal intervals of the excess, one after another from 0.
    """
    first = uint64(table.offsets[site])
    degree = uint64(table.offsets[site + ONE]) - first
    edge = uint64(
        np.int64(min(abs(excess) * (np.int64(degree) if table.is_shared else 1), 2.0**32))
    )
    spreads = (edge < degree) & (excess >= 0)
    return choose(spreads, table.neighbours[choose(spreads, first + edge, ZERO)], site)


@inline
def _complete_plans(table: Table, states: Bytes, plans: NDArray[Any], count: uint64) -> None:
    for step in range(count):
        plan = plans[opaque(step)]
        excess = _excess(table, uint64(plan.list), plan.fraction)
        plan.target, plan.empties = _target(table, uint64(plan.site), excess), excess < 0
    for step in range(count):  # the state is read only to bring it into the cache
        plan = plans[opaque(step)]
        plan.home, plan.spare = table.homes[plan.target], states[plan.target]


@inline
def _change(
    states: Bytes,
    lists: Lists,
    places: Sites | None,
    slot: uint64,
    target: uint64,
    home: uint64,
    emptied: uint64,
    filled: uint64,
) -> None:
    """Empty or fill the target, or neither, without a branch. `emptied` and `filled` are 0 or 1."""
    end, change = lists.ends[home], filled - emptied  # it wraps around, and so subtracts
    states[target] += change
    slot = choose(emptied != 0, slot, end)
    moved = choose(emptied != 0, lists.slots[end - ONE], target)
    lists.slots[slot] = moved
    if places is not None:
        places[choose(change != 0, moved, uint64(len(places) - 1))] = slot
    lists.ends[home] = end + change


@inline
def _attempt_unplanned(
    machine: ContactNetwork, status: Status, bits: uint64
) -> tuple[uint64, uint64, Status]:
    now, lists, _, _, table, tiers, _, _ = machine
    total = status.own[0]
    point, at, running, lighter = scaled(bits, total)[0], FIRST_TIER, ZERO, FIRST_TIER
    while lighter + ONE < uint64(len(table.int_bounds)):
        running += (lists.ends[lighter] - lists.firsts[lighter]) * table.int_bounds[lighter]
        at, lighter = at + uint64(point >= running), opaque(lighter + ONE)
    place, fraction = scaled(split(bits)[0], lists.ends[at] - lists.firsts[at])
    slot, excess = lists.firsts[at] + place, _excess(table, at, fraction)
    target: uint64 = _target(table, uint64(lists.slots[slot]), excess)
    home = uint64(table.homes[target])
    emptied, filled = uint64(excess < 0), ONE - now.states[target]
    _change(now.states, lists, machine.places, slot, target, home, emptied, filled)
    n, depth = status.population + filled - emptied, ONE
    total += (filled - emptied) * table.int_bounds[home]
    if n >= uint64(2 * FEW_SITES) and _may_plan(machine.places):
        refresh_tiers(lists, table.int_bounds, tiers, ONE)  # forget the old nominal lengths
        depth = depth_for(np.int64(n))
        total = refresh_tiers(lists, table.int_bounds, tiers, depth)
    status = Status(n, 1 / (table.unit * np.int64(total)), (total, depth, ZERO, ZERO))
    return filled | emptied, entry(target, emptied), status


@inline
def attempt(machine: ContactNetwork, status: Status, generator: Generator, clock: int) -> Attempt:
    now, lists, _, _, table, tiers, plans, _ = machine
    n, wait, (total, depth, used, made) = status
    bits, after = raw(generator)
    if depth == ONE or not _may_plan(machine.places):
        count, change, status = _attempt_unplanned(machine, status, bits)
        return count, change, status, after
    plan = plans[used & uint64(MOST_PLANNED - 1)]
    is_listed = uint64(plan.slot < lists.ends[plan.list])
    if opaque(uint64(used == made) | is_listed & uint64(lists.slots[plan.slot] != plan.site)):
        made, used, plan = min(made + made + uint64(4), depth), ZERO, plans[0]
        draw_plans(machine, total, made, generator, clock)
        _complete_plans(table, now.states, plans, made)
        is_listed = uint64(plan.slot < lists.ends[plan.list])
    target, home = uint64(plan.target), uint64(plan.home)
    emptied, filled = is_listed & plan.empties, is_listed & ~uint64(now.states[target])
    _change(now.states, lists, machine.places, uint64(plan.slot), target, home, emptied, filled)
    n, used = n + filled - emptied, used + ONE
    if lists.ends[home] - tiers[home].low > tiers[home].high - tiers[home].low:
        depth = depth_for(np.int64(n))
        total, used = refresh_tiers(lists, table.int_bounds, tiers, depth), made
        wait = 1 / (table.unit * np.int64(total))
    status = Status(n, wait, (total, depth, used, made))
    return filled | emptied, entry(target, emptied), status, after
