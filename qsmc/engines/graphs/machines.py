"""What the loops of the samplers ask of a machine, and the changes that they make from outside.

A machine is a tuple of arrays that begins with `now`, `lists` and `readout`. Its module defines:

`fits(model)`, `lay_out(model)`, `build(model, readout, layout)`
    Whether it suits a model, unless it suits all; what the copies of it share; and a copy.
`attempt(machine, census, generator, clock)`
    One attempt, in a state whose mean wait is finite. Any further changes are in `changes`.
`census(machine)`, `store(machine, census)`
    Take what a run of attempts keeps in registers, and write it back.
`goes_on(machine, census)`
    Whether the mean wait is finite, without waiting for its division.
`set_state(machine, site, state)`, `settle(machine)`
    Change one site, and after the last such change make ready for attempts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from qsmc.arrays import Ints, Words
from qsmc.compiling import bare_kernel, by_type, inline
from qsmc.engines.graphs import contact, contact_network, matching, thinning
from qsmc.engines.graphs.census import entry, site_and_state
from qsmc.engines.graphs.lists import Lists
from qsmc.engines.random import below, load
from qsmc.engines.random import store as store_generator
from qsmc.models.graphs.configuration import ZERO, Bytes
from qsmc.models.graphs.starts import Start
from qsmc.models.graphs.structure import SITE_BITS, Sites

ATTEMPTS_PER_CALL = 2**21
"""A fraction of a second, even where each attempt misses the cache."""

Machine = contact.Contact | contact_network.ContactNetwork | thinning.Thinning | matching.Matching
_MODULES = {
    contact.Contact: contact,
    contact_network.ContactNetwork: contact_network,
    thinning.Thinning: thinning,
    matching.Matching: matching,
}


def _method(name: str) -> Callable[..., Any]:
    return by_type(name, {kind: getattr(module, name) for kind, module in _MODULES.items()})


attempt, census, goes_on, store, set_state, settle = map(
    _method, ["attempt", "census", "goes_on", "store", "set_state", "settle"]
)


class Seeding(NamedTuple):
    """A `Start`, as arrays."""

    fill: int
    named: Sites
    """The `entry` of each."""
    scattered: Ints
    """`[row, column]`: a state and its count."""

    @classmethod
    def of(cls, start: Start) -> "Seeding":
        sites, states = np.array(start.named, dtype=np.uint32).reshape(-1, 2).T
        scattered = np.array(start.scattered, dtype=np.int64).reshape(-1, 2)
        return cls(start.fill, entries_of(sites, states), scattered)


def entries_of(sites: Any, states: Any) -> Sites:
    """`entry`, for arrays."""
    return np.asarray(sites | (states ^ 1) << SITE_BITS, dtype=np.uint32)


@inline
def find_occupied(lists: Lists, states: Bytes, found: Sites) -> int:
    """Write the `entry` of each site that is not in the background, and return their number."""
    count = 0
    if lists.stale[0]:
        for site in range(len(found)):
            found[count] = entry(uint64(site), uint64(states[site]))
            count += states[site] != 0
        return count
    for at in range(1, len(lists.firsts)):
        for slot in range(lists.firsts[at], lists.ends[at]):
            item = uint64(lists.slots[slot])
            if item < uint64(len(found)) and states[item]:
                found[count] = entry(item, uint64(states[item]))
                count += 1
    return count


@bare_kernel
def occupied(lists: Lists, states: Bytes, found: Sites) -> int:
    return find_occupied(lists, states, found)


@inline
def _put(machine: Machine, entries: Sites, clears: bool) -> float:
    """Give sites their entries' states; or with `clears` the background, the last one first.

    Returns the mean wait.
    """
    for at in range(len(entries)):
        site, state = site_and_state(entries[len(entries) - 1 - at if clears else at])
        set_state(machine, site, ZERO if clears else state)
    settle(machine)
    return census(machine)[1]


@bare_kernel
def put(machine: Machine, entries: Sites, clears: bool) -> float:
    return _put(machine, entries, clears)


@inline
def _call_put(machine: Machine, entries: Sites, clears: bool) -> float:
    return put(machine, entries, clears)


put_in_kernel = by_type("put", dict.fromkeys(_MODULES, _put) | {matching.Matching: _call_put})
"""`put`, inlined since a call costs as much as a short life. `Matching` is the exception: it is so
large that its inlined copies would be slow to compile."""


@bare_kernel
def draw_start(seeding: Seeding, states: Bytes, found: Sites, words: Words) -> int:
    """Write the entries of a start and return their number. `states` is all background."""
    sites, generator = len(found), load(words)
    count = sites if seeding.fill else len(seeding.named)
    for at in range(count):
        found[at] = entry(uint64(at), uint64(seeding.fill)) if seeding.fill else seeding.named[at]
        states[site_and_state(found[at])[0]] = 1  # marks the sites that are taken
    for row in range(len(seeding.scattered)):
        for _ in range(seeding.scattered[row, 1]):
            site, generator = below(sites, generator)
            while states[site]:
                site, generator = below(sites, generator)
            states[site], found[count] = 1, entry(site, uint64(seeding.scattered[row, 0]))
            count += 1
    for at in range(count):
        states[site_and_state(found[at])[0]] = 0
    store_generator(words, generator)
    return count
