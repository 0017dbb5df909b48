"""The machine for rules of one or two sites whose attempts often succeed, as in SIS and SIRS.

An attempt picks a site, one of the rules that begin with its state, and an edge. Only then does it
look at the neighbour, and if that does not match, only time passes. So a change touches no
neighbour, and a hub costs no more than a leaf. Attempts are planned ahead: see `lists`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.configurations import entry
from qsmc.engines.graphs.attempts import CACHED_SITES, Attempt, Readout, Status, read
from qsmc.engines.graphs.lists import (
    BOUND_BITS,
    FIRST_TIER,
    INERT,
    MOST_PLANNED,
    UNLISTED,
    Lists,
    Lookahead,
    Tiers,
    depth_for,
    draw_plans,
    int_bounds_of,
    lookahead_of,
    move,
    new_lists,
    new_plans,
    new_tiers,
    refresh_tiers,
    stored_depth,
    tier_bounds,
)
from qsmc.engines.random import Generator, raw
from qsmc.intrinsics import choose, opaque, scaled
from qsmc.models.graphs.configuration import (
    ONE,
    ZERO,
    Bytes,
    Configuration,
    background,
    counters_of,
)
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.rules import Rule
from qsmc.models.graphs.structure import Sites

_ATTEMPTS_PER_EDGE = 16
"""The most attempts for each of its edges that a site may make, on average, between two changes
that no neighbour can prevent. Past that, it is cheaper to keep lists of the paths that match."""
_MOST_THRESHOLDS = 2**26
_NO_STATE = 255

REACHES, NEEDS, AT_TARGET, BEFORE, AFTER, OWN_AFTER, STATE = map(uint64, range(7))
"""The bytes of an action.

    REACHES        whether it has a second site, its target
    NEEDS          the state that the target, or else the site, must have
    AT_TARGET      whether the target changes
    BEFORE, AFTER  the old and the new state of the target if it changes, and else of the site
    OWN_AFTER      if both change, 1 + the site's new state; otherwise 0
    STATE          the site's state
"""


class Table(NamedTuple):
    """What the kernels read and never change."""

    rows: Sites
    """A site's row is this plus its state."""
    homes: Bytes
    options: np.uint64
    thresholds: Words
    """For each row and option: the chance of that one or an earlier one, in 2^-63rds."""
    actions: Words
    """For each state and option, and then for doing nothing."""
    offsets: Sites
    neighbours: Sites
    shares: Floats
    """On a weighted graph, the share of a site's weight on its edges before each."""
    int_bounds: Words
    """Of each list: the rate at which one of its sites is tried, in whole `unit`s."""
    unit: float
    room: Ints


def fits(model: GraphModel) -> bool:
    """Whether the rules are simple enough, few attempts are wasted, and the rates fit a word."""
    rates, states = model.site_rates, len(model.states)
    rules = rates.active_rules
    if model.definition.pairs or not all(r.is_constant and len(r.before) < 3 for r in rules):
        return False
    if len(rates.degrees) * states * len(rules) > _MOST_THRESHOLDS:
        return False
    least, most = np.inf, 0.0
    for state in range(states):
        alone, towards = np.zeros(len(rates.degrees)), np.zeros((states, len(rates.degrees)))
        for rule in _options(model, state):
            tally = alone if len(rule.before) == 1 else towards[rule.before[1]]
            tally[:] += _attempts(model, rule)
        surely, totals = alone + towards.min(axis=0), alone + towards.sum(axis=0)
        if (towards.sum(axis=0) > _ATTEMPTS_PER_EDGE * rates.degrees * surely).any():
            return False
        least, most = totals.min(initial=least, where=totals > 0), totals.max(initial=most)
    return most * 2.0**-BOUND_BITS <= least


def _options(model: GraphModel, state: int) -> list[Rule]:
    return [rule for rule in model.site_rates.active_rules if rule.before[0] == state]


def _attempts(model: GraphModel, rule: Rule) -> Floats:
    """The rate at which a site of each profile tries a rule."""
    rates = model.site_rates
    return rates.k(rule) * (rates.strengths if len(rule.before) > 1 else 1.0)


def lay_out(model: GraphModel) -> Table:
    rates, states, adjacency = model.site_rates, len(model.states), model.graph.adjacency
    options = [_options(model, state) for state in range(states)]
    most = max(2, *map(len, options))
    cumulative = np.zeros((len(rates.degrees), states, most))
    actions = np.full((states, most + 1), _NO_STATE << 8 * int(NEEDS), dtype=np.uint64)
    for state, rules in enumerate(options):
        for option, rule in enumerate(rules):
            cumulative[:, state, option:] += _attempts(model, rule)[:, None]
            actions[state, option] = _action(rule)
    totals, sites = cumulative[..., -1].ravel(), np.bincount(rates.profiles).repeat(states)
    bounds = tier_bounds(totals, sites.astype(float))
    (int_bounds, unit), tiers = int_bounds_of(bounds), int(FIRST_TIER) + bounds.searchsorted(totals)
    idle = np.tile([UNLISTED] + [INERT] * (states - 1), len(rates.degrees))
    homes = np.where(totals > 0, tiers, idle).astype(np.uint8)
    chances = cumulative.reshape(-1, most) / (unit * int_bounds[tiers, None])
    shares = np.zeros(0 if adjacency.weights is None else len(adjacency.neighbours))
    if adjacency.weights is not None:
        _add_up(adjacency.offsets, adjacency.weights, shares)
    room = np.bincount(homes, sites, int(FIRST_TIER) + len(bounds)).astype(np.int64)
    return Table(
        rows=rates.profiles * np.uint32(states),
        homes=homes,
        options=uint64(most),
        thresholds=(chances * 2.0**63).astype(np.uint64).ravel(),
        actions=(actions | np.arange(states, dtype=np.uint64)[:, None] << 8 * STATE).ravel(),
        offsets=adjacency.offsets,
        # An attempt reads the first neighbour even where it has no use for it.
        neighbours=adjacency.neighbours if len(adjacency.neighbours) else np.zeros(1, np.uint32),
        shares=shares,
        int_bounds=int_bounds,
        unit=unit,
        room=np.minimum(room, model.size),
    )


def _action(rule: Rule) -> int:
    reaches = len(rule.before) > 1
    at = int(reaches and rule.before[1] != rule.after[1])
    own = 1 + rule.after[0] if at and rule.before[0] != rule.after[0] else 0
    fields = [reaches, rule.before[-1], at, rule.before[at], rule.after[at], own]
    return int.from_bytes(bytes(fields), "little")


@bare_kernel
def _add_up(offsets: Sites, weights: Floats, shares: Floats) -> None:
    for site in range(len(offsets) - 1):
        total = 0.0
        for edge in range(offsets[site], offsets[site + 1]):
            shares[edge], total = total, total + weights[edge]
        for edge in range(offsets[site], offsets[site + 1]):
            shares[edge] /= total


class Thinning(NamedTuple):
    now: Configuration
    lists: Lists
    readout: Readout
    changes: Sites
    table: Table
    tiers: Tiers
    plans: NDArray[Any]


def build(model: GraphModel, readout: Readout, table: Table) -> Thinning:
    lists = new_lists(table.room, model.size, memo=len(table.room))
    if table.homes[:: len(model.states)].any():
        _list_the_background(table, lists)
    now, changes = background(model, counters_of(model)), np.zeros(2, dtype=np.uint32)
    plans = new_plans(("action", np.uint64))
    return Thinning(now, lists, readout, changes, table, new_tiers(lists), plans)


@bare_kernel
def _list_the_background(table: Table, lists: Lists) -> None:
    for site in range(len(table.rows)):
        move(lists, uint64(site), uint64(table.homes[table.rows[site]]))


@inline
def _status(readout: Readout, now: Configuration, unit: float, lookahead: Lookahead) -> Status:
    n, wait = read(readout, now, unit * np.int64(lookahead[0]))
    return Status(n, wait, lookahead)


@inline
def status_of(machine: Thinning) -> Status:
    lookahead = lookahead_of(machine.lists, machine.table.int_bounds, machine.tiers)
    return _status(machine.readout, machine.now, machine.table.unit, lookahead)


@inline
def goes_on(machine: Thinning, status: Status) -> bool:
    return status.wait < math.inf


@inline
def write_back(machine: Thinning, status: Status) -> None:
    """The status holds nothing that must be written back: unused plans are simply dropped."""


@inline
def settle(machine: Thinning) -> None:
    lists = machine.lists
    refresh_tiers(lists, machine.table.int_bounds, machine.tiers, stored_depth(lists))


@inline
def _set(
    table: Table, now: Configuration, lists: Lists, tiers: Tiers, site: uint64, state: uint64
) -> bool:
    """Returns whether a tier has left its margin."""
    old, home = uint64(lists.homes[site]), uint64(table.homes[table.rows[site] + state])
    now.counts[now.states[site]] -= 1
    now.counts[state] += 1
    now.states[site] = state
    move(lists, site, home)
    return (lists.ends[old] < tiers[old].low) | (lists.ends[home] > tiers[home].high)


@inline
def set_state(machine: Thinning, site: uint64, state: uint64) -> None:
    _set(machine.table, machine.now, machine.lists, machine.tiers, site, state)


@inline
def _field(action: uint64, byte: uint64) -> uint64:
    return action >> uint64(8) * byte & uint64(255)


@inline
def _pick_action(table: Table, now: Configuration, plan: Any) -> None:
    """The plan's target is left as the edge that leads to it."""
    site, fraction = uint64(plan.site), plan.fraction >> ONE
    state, thresholds = uint64(now.states[site]), table.thresholds
    first, further = (table.rows[site] + state) * table.options, uint64(2)
    option = uint64(fraction >= thresholds[first]) + uint64(fraction >= thresholds[first + ONE])
    while further < table.options:
        option += uint64(fraction >= thresholds[first + further])
        further = opaque(further + ONE)
    plan.action = table.actions[state * (table.options + ONE) + option]

    edge = uint64(table.offsets[site])
    degree = uint64(table.offsets[site + ONE]) - edge
    if len(table.shares):
        share = np.int64(plan.spare >> uint64(11)) * 2.0**-53
        while degree > ONE:
            half = degree >> ONE
            edge = choose(table.shares[edge + half] <= share, edge + half, edge)
            degree -= half
    else:
        edge += scaled(plan.spare, degree)[0]
    plan.target = edge


@inline
def _complete_plans(
    table: Table, now: Configuration, lists: Lists, plans: NDArray[Any], count: uint64
) -> None:
    for step in range(count):
        _pick_action(table, now, plans[opaque(step)])
    for step in range(count):
        plan = plans[opaque(step)]
        reaches = _field(plan.action, REACHES) != 0
        neighbour = table.neighbours[choose(reaches, plan.target, ZERO)]
        plan.target = choose(reaches, neighbour, plan.site)
    if len(table.rows) > CACHED_SITES:  # only to bring them into the cache
        for step in range(count):
            target = plans[opaque(step)].target
            touched = now.states[target] + table.rows[target] + lists.places[target]
            plans[step].spare = touched + lists.homes[target]


@inline
def attempt(machine: Thinning, status: Status, generator: Generator, clock: int) -> Attempt:
    now, lists, readout, changes, table, tiers, plans = machine
    total, depth, used, made = status.own
    plan = plans[used & uint64(MOST_PLANNED - 1)]
    has_moved = lists.slots[plan.slot] != plan.site
    has_changed = now.states[plan.site] != _field(plan.action, STATE)
    if opaque(uint64((used == made) | has_moved | has_changed)):
        made, used, plan = min(made + made + ONE, depth), ZERO, plans[0]
        draw_plans(machine, total, made, generator, clock)
        _complete_plans(table, now, lists, plans, made)
    _, generator = raw(generator)
    site, target, action, at = uint64(plan.site), uint64(plan.target), plan.action, plan.list
    used, matches = used + ONE, now.states[target] == _field(action, NEEDS)
    if not opaque(uint64(matches & (plan.slot < lists.ends[at]))):
        return (
            ZERO,
            ZERO,
            Status(status.population, status.wait, (total, depth, used, made)),
            generator,
        )

    count, changed = ONE, choose(_field(action, AT_TARGET) != 0, target, site)
    needs_refresh = _set(table, now, lists, tiers, changed, _field(action, AFTER))
    if _field(action, OWN_AFTER):
        count, changes[1] = count + ONE, entry(site, _field(action, STATE))
        needs_refresh |= _set(table, now, lists, tiers, site, _field(action, OWN_AFTER) - ONE)
    if opaque(uint64(needs_refresh | (depth == ONE))):
        depth = depth_for(len(table.rows) - now.counts[0])
        total, used = refresh_tiers(lists, table.int_bounds, tiers, depth), made
    status = _status(readout, now, table.unit, (total, depth, used, made))
    return count, entry(changed, _field(action, BEFORE)), status, generator
