"""Every version of an engine's state that was ever released, and how to read an `Origin` from it.

The readers use no engine's code, and stay when their engine goes. So a stored run always resumes:
on its own engine where that still reads the version, and else on a new one from its `Origin`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.engines.configurations import are_distinct_entries, checked_entries, living_states
from qsmc.engines.interface import Origin, Version
from qsmc.engines.random import seeded
from qsmc.errors import InputError
from qsmc.models.graphs.structure import SITE_BITS
from qsmc.tallies.schema import Stored

_MOST_SNAPSHOTS, _MOST_NODES = 2**12, 2**24
"""How much of a graph's memory is handed over."""


def version_of(model: Any, state: Stored) -> Version:
    """The version that a state names, or that its arrays show if it is from file format 1."""
    if names := state.under("version").keys():
        version = names[0], state.under("version").integer(names[0])
        if version not in _READERS:
            raise InputError(
                f"a stored replica comes from version {version[1]} of the engine {version[0]},"
                " which this qsmc does not know; upgrade qsmc"
            )
        return version
    if model.kind.has_nodes:
        return "graph", 1
    if "table/states" not in state:
        return "direct", 1
    # Version 0 counted a reaction that changes nothing as an event, and is otherwise the same.
    return "table", int(model.jumps.any(axis=1).all())


def origin_of(model: Any, version: Version, state: Stored) -> Origin:
    """What any engine needs in order to go on from a walker's or a trial's state."""
    return _READERS[version](model, state)


def _interval(state: Stored) -> float:
    """The time that each entry of a list stands for."""
    interval = float(state.floats("pool/pace", 7, signed=True)[1])
    state.require(interval > 0, "pool/pace")
    return interval


def _table(model: Any, state: Stored) -> Origin:
    states, generator = living_states(model, state, "table/states"), state.words("generator")
    last = len(states) - 1
    if "place" in state:
        row, tick, _ = state.ints("place", 3).tolist()
        state.require(row <= last, "place")
        return Origin(generator, states[row], clock=float(state.floats("clock", 1)[0]), tick=tick)

    weights = np.zeros(len(states))
    if "memory" in state:
        memory = state.floats("memory", None)
        state.require(len(memory) <= len(states), "memory")
        weights[: len(memory)] = memory
    else:
        rows = state.array("pool/rows", np.uint64, (None, 1), 0, last)[:, 0].astype(np.int64)
        weights += np.bincount(rows, minlength=len(states)) * _interval(state)
    totals = (model.rates(states) * model.jumps.any(axis=1)).cumsum(axis=1)[:, -1]
    state.require((totals > 0) & (totals < np.inf), "table/states")
    weights += state.ints("visits", len(states)) * (1 / totals)
    here = states[state.ints("walkers", 8, most=last)[0]]
    return Origin(generator, here, states[weights > 0], weights[weights > 0])


def _direct(model: Any, state: Stored) -> Origin:
    generator = state.words("direct/generator")
    here = state.ints("direct/state", len(model.variables))
    state.require(not model.is_absorbing(here[None])[0], "direct/state")
    if "direct/clock" in state:
        clock = float(state.floats("direct/clock", 1)[0])
        return Origin(generator, here, clock=clock, tick=state.integer("direct/tick"))
    memory = living_states(model, state, "pool/rows", np.uint64)
    return Origin(generator, here, memory, np.full(len(memory), _interval(state)))


def _lanes(model: Any, state: Stored) -> Origin:
    own = state.under("direct")
    if "key" in own:  # a trial goes on from where it was last seen
        trial, _, _, tick = own.ints("cursor", 4).tolist()
        generator = seeded(np.random.SeedSequence([*own.words("key").tolist(), trial]))
        here, clock = own.ints("last/state", len(model.variables)), own.floats("last/time", 1)[0]
        return Origin(generator, here, clock=float(clock), tick=tick)
    walkers = living_states(model, own, "walkers")
    generator = own.words("generators", 4 * len(walkers))[:4]
    if "pool/rows" in state:
        memory = living_states(model, state, "pool/rows", np.uint64)
        return Origin(generator, walkers[0], memory, np.full(len(memory), _interval(state)))
    memory = living_states(model, own, "history/growing/states")
    return Origin(generator, walkers[0], memory, own.floats("history/growing/weights", len(memory)))


def _graph(model: Any, state: Stored) -> Origin:
    """Version 1 knew two states only, for which an entry is a site's number."""

    def words(key: str) -> Ints:
        return state.array(key, np.uint32, (None,), 0, 2**32 - 1)

    generator = state.words("generator")
    here = checked_entries(model, state, "sites").astype(np.int64)
    if "clock" in state:
        clock = float(state.floats("clock", 1)[0])
        return Origin(generator, here, clock=clock, tick=state.integer("tick"))

    # A snapshot is a count, and then its entries if they fit a row, or else all sites packed.
    populations, packed = words("pool/populations").astype(np.int64), words("pool/words")
    columns = 2 * state.integer("pool/width", 1, 2**32)
    lengths = np.minimum(populations + 1, columns)
    state.require(len(lengths) and lengths.sum() == len(packed), "pool/words")
    ends, memory, each = lengths.cumsum(), [], model.bits_per_site
    count = min(len(ends), _MOST_SNAPSHOTS, 1 + _MOST_NODES // int(populations.max() + 1))
    for row in np.arange(count) * len(ends) // count:
        nodes = packed[ends[row] - lengths[row] + 1 : ends[row]]
        if populations[row] >= columns:
            bits = np.unpackbits(nodes.view(np.uint8), bitorder="little").reshape(-1, each)
            states = bits @ (1 << np.arange(each))
            nodes = np.flatnonzero(states) | (states[states > 0] ^ 1) << SITE_BITS
        state.require(are_distinct_entries(model, nodes), "pool/words")
        memory.append(nodes.astype(np.int64))
    weights: Floats = np.full(count, _interval(state) * len(ends) / count)
    return Origin(generator, here, memory, weights)


_READERS: dict[Version, Callable[[Any, Stored], Origin]] = {
    ("table", 0): _table,
    ("table", 1): _table,
    ("direct", 1): _direct,
    ("direct", 2): _lanes,
    ("graph", 1): _graph,
    ("graph", 2): _graph,
}
