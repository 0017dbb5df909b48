"""Configurations as arrays: the counts of the variables, or entries for the sites of a graph.

The checks are for stored ones, which must be the model's before a kernel gets them.
"""

from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import inline
from qsmc.engines.interface import engine_of
from qsmc.models.graphs.structure import SITE_BITS, SITE_MASK, Sites
from qsmc.tallies.schema import LARGEST, Stored

_SHIFT, _SITE, _ONE = np.uint32(SITE_BITS), np.uint32(SITE_MASK), np.uint32(1)


@inline
def entry(site: Any, state: Any) -> Any:
    """A site and a state in 32 bits. That of a site in state 1 is the site's number.

    This and its inverse take unsigned numbers in a kernel, and arrays in Python.
    """
    return site | (state ^ _ONE) << _SHIFT


@inline
def site_and_state(bits: Any) -> tuple[Any, Any]:
    return bits & _SITE, bits >> _SHIFT ^ _ONE


def entries_of(sites: Any, states: Any) -> Sites:
    return np.asarray(entry(sites, states), dtype=np.uint32)


def are_entries(model: Any, entries: Any) -> bool:
    """Whether each names a site of the graph and a state of the model."""
    sites, states = site_and_state(entries)
    return bool((sites < model.size).all() and (states < len(model.states)).all())


def are_distinct_entries(model: Any, entries: Any) -> bool:
    """Whether they are entries with no site twice, and none in the background."""
    sites, states = site_and_state(entries)
    return are_entries(model, entries) and bool(np.diff(np.sort(sites)).all() and states.all())


def living_states(model: Any, state: Stored, key: str, dtype: Any = np.int64) -> Ints:
    """`[row, variable]`: at least one state, and none that is absorbing."""
    states = state.array(key, dtype, (None, len(model.variables)), 0, LARGEST).astype(np.int64)
    state.require(len(states) and not model.is_absorbing(states).any(), key)
    return states


def checked_entries(model: Any, state: Stored, key: str) -> Sites:
    entries = state.array(key, np.uint32, (None,), 0, 2**32 - 1)
    state.require(are_distinct_entries(model, entries), key)
    return entries


def checked_configurations(model: Any, state: Stored) -> list[Ints]:
    """At least one configuration, from their `values` end to end and their `lengths`."""
    lengths = state.ints("lengths", None, most=2**32)
    state.require(len(lengths), "lengths")
    values = state.ints("values", int(lengths.sum()))
    configurations = np.split(values, lengths.cumsum()[:-1])
    if engine_of(model).variables_are_state:
        state.require(lengths == len(model.variables), "lengths")
        state.require(not model.is_absorbing(np.array(configurations)).any(), "values")
    else:
        state.require([are_distinct_entries(model, each) for each in configurations], "values")
    return configurations


def checked_clock(state: Stored, times: Floats) -> tuple[float, int]:
    """The `clock` of a trial under way, and the `tick` of the next time at which it is observed."""
    clock, tick = float(state.floats("clock", 1)[0]), state.integer("tick", most=len(times) - 1)
    state.require(clock <= times[tick], "clock")
    return clock, tick
