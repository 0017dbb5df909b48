"""The machine for the contact process, or SIS, on a graph whose sites all have one degree.

An attempt picks an occupied site, and empties it or tries one neighbour. If that neighbour is
taken nothing changes, but time passes all the same, which makes the process exact without a count
of vacant neighbours. The outcome of an attempt is a coin toss, so no branch depends on it.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Floats, Words
from qsmc.compiling import inline
from qsmc.engines.configurations import entry
from qsmc.engines.graphs.attempts import CACHED_SITES, TIMED, Attempt, Readout, Status
from qsmc.engines.graphs.lists import INERT, Lists, new_lists
from qsmc.engines.random import Generator, exponential, raw
from qsmc.intrinsics import choose, scaled
from qsmc.models.graphs.configuration import ONE, Configuration, background, counters_of
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.rules import Rule
from qsmc.models.graphs.structure import Sites

_PREFETCH_DEPTH = 128
_LEAST_POPULATION = 2000
"""Fewer sites than this stay in the cache, with their surroundings."""
_SLACK = uint64(255)
"""On a large graph, low bits that are set in the population before a slot is drawn. A draw then
means the same slot a few events later, which lets `_prefetch` look ahead."""
_OCCUPIED = INERT
"""The one list in use. Its memo is the population an attempt ago."""


class Contact(NamedTuple):
    now: Configuration
    lists: Lists
    readout: Readout
    table: Sites
    """The neighbour of `site` in some `direction` is at `direction * sites + site`."""
    sites: np.uint64
    degree: np.uint64
    emptying: np.uint64
    """The chance that an attempt empties its site, in 2^-64ths."""
    waits: Floats
    """The mean wait at each population. A division would hold up the attempts behind it."""
    scratch: Words | None
    """Room for `_prefetch`, on a graph that needs it. numba compiles only the case that applies."""
    changes: Sites


def rules_of(model: GraphModel) -> list[Rule]:
    """Those that can fire, with emptying before spreading."""
    return sorted(model.site_rates.active_rules, key=lambda rule: rule.before)


def is_plain_contact(model: GraphModel) -> bool:
    """Whether it has the rules of the contact process, and observes only the population."""
    changes = [(rule.before, rule.after, rule.is_constant) for rule in rules_of(model)]
    is_plain = len(model.variables) == 1 and len(model.averaged) == 2
    is_contact = changes == [((1,), (0,), True), ((1, 0), (1, 1), True)]
    return is_contact and is_plain and model.definition.counted_state == 1


def fits(model: GraphModel) -> bool:
    return is_plain_contact(model) and len(model.site_rates.degrees) == 1


def lay_out(model: GraphModel) -> tuple[Sites, float, Floats]:
    """The table of neighbours, the chance of emptying, and the waits."""
    rates, (death, birth) = model.site_rates, rules_of(model)
    total = float(rates.k(death)[0] + rates.degrees[0] * rates.k(birth)[0])
    waits = np.append(np.inf, 1 / total / np.arange(1, model.size + 1))
    return model.graph.adjacency.columns, float(rates.k(death)[0]) / total, waits


def build(model: GraphModel, readout: Readout, layout: tuple[Sites, float, Floats]) -> Contact:
    table, emptying, waits = layout
    scratch = np.zeros((2, _PREFETCH_DEPTH), dtype=np.uint64)
    return Contact(
        now=background(model, counters_of(model)),
        lists=new_lists(np.array([0, model.size, 0]), 0, memo=1),
        readout=readout,
        table=table,
        sites=uint64(model.size),
        degree=uint64(model.site_rates.degrees[0]),
        emptying=uint64(min(int(2.0**64 * emptying), 2**64 - 1)),
        waits=waits,
        scratch=scratch if model.size > CACHED_SITES else None,
        changes=np.zeros(1, dtype=np.uint32),
    )


@inline
def status_of(machine: Contact) -> Status:
    """Its own part is the population an attempt ago, and how many attempts are prefetched."""
    n = machine.lists.ends[_OCCUPIED] - ONE
    return Status(n, machine.waits[n], (uint64(machine.lists.memo[0]), np.int64(0)))


@inline
def goes_on(machine: Contact, status: Status) -> bool:
    return status.population != 0


@inline
def write_back(machine: Contact, status: Status) -> None:
    n, machine.lists.memo[0] = status.population, status.own[0]
    machine.lists.ends[_OCCUPIED] = n + ONE
    machine.now.counts[0], machine.now.counts[1] = machine.sites - n, n


@inline
def settle(machine: Contact) -> None:
    n, wait, (earlier, prefetched) = status_of(machine)
    earlier = earlier if n <= earlier + ONE <= n + uint64(2) else n
    write_back(machine, Status(n, wait, (earlier, prefetched)))


@inline
def set_state(machine: Contact, site: uint64, state: uint64) -> None:
    """Only the last in the list can be emptied, which is enough to clear the graph."""
    end = machine.lists.ends[_OCCUPIED]
    machine.now.states[site], machine.lists.slots[end] = state, site
    machine.lists.ends[_OCCUPIED] = end + state + state - ONE


@inline
def _draw_attempt(
    machine: Contact, scratch: Words | None, status: Status, generator: Generator
) -> tuple[uint64, uint64, uint64, Generator]:
    """A slot, a direction, and a fraction for the choice between emptying and spreading."""
    n, earlier = status.population, status.own[0]
    # A slot drawn from a bound on n need not wait for the last attempt's outcome, so the processor
    # overlaps the two. Drawing again when it is past the end leaves every slot equally likely.
    bits, generator = raw(generator)
    place, rest = scaled(bits, (earlier if scratch is None else earlier | _SLACK) + ONE)
    if place >= n:
        bits, generator = raw(generator)
        place, rest = scaled(bits, n)
    direction, rest = scaled(rest, machine.degree)
    return place, direction, rest, generator


@inline
def attempt(machine: Contact, status: Status, generator: Generator, clock: int) -> Attempt:
    n, slots, states = status.population, machine.lists.slots[1:], machine.now.states
    prefetched = _prefetch(machine, machine.scratch, status, generator, clock)
    slot, direction, rest, generator = _draw_attempt(machine, machine.scratch, status, generator)
    empties = rest < machine.emptying

    site = uint64(slots[slot])
    target = uint64(machine.table[direction * machine.sites + site])
    emptied, spreads = uint64(empties), uint64(not empties)
    filled = spreads & ~uint64(states[target])
    changed = choose(empties, site, target)
    states[changed] = spreads
    slots[choose(empties, slot, n)] = choose(empties, slots[n - ONE], target)
    after = n - emptied + filled
    status = Status(after, machine.waits[after], (n, prefetched - 1))
    return filled | emptied, entry(changed, emptied), status, generator


@inline
def _prefetch(
    machine: Contact, scratch: Words | None, status: Status, generator: Generator, clock: int
) -> int:
    """Fetch into the cache what the next attempts will need, and return how many that serves.

    It makes the same draws from a copy of the generator, and does each read for many attempts at
    once, so that the waits overlap. Where it guesses wrong, an attempt is only slower.
    """
    if scratch is None:
        return 1
    if status.own[1] or status.population < _LEAST_POPULATION:
        return status.own[1] or 32 * _PREFETCH_DEPTH
    states = machine.now.states
    for step in range(_PREFETCH_DEPTH):
        if step and clock == TIMED:
            _, generator = exponential(generator)
        scratch[0, step], scratch[1, step], _rest, generator = _draw_attempt(
            machine, scratch, status, generator
        )
    for step in range(_PREFETCH_DEPTH):
        scratch[0, step] = machine.lists.slots[ONE + scratch[0, step]]
    for step in range(_PREFETCH_DEPTH):
        scratch[1, step] = machine.table[scratch[1, step] * machine.sites + scratch[0, step]]
    for step in range(_PREFETCH_DEPTH):
        scratch[0, step] = states[scratch[0, step]] + states[scratch[1, step]]
    return _PREFETCH_DEPTH
