"""Checks that stored configurations are ones of the model: counts, or the entries of a graph."""

from typing import Any

import numpy as np

from qsmc.arrays import Ints
from qsmc.models.graphs.structure import SITE_BITS, SITE_MASK
from qsmc.tallies.schema import LARGEST, Stored


def living_states(model: Any, state: Stored, key: str, dtype: Any = np.int64) -> Ints:
    """`[row, variable]`: at least one state, and none that is absorbing."""
    states = state.array(key, dtype, (None, len(model.variables)), 0, LARGEST).astype(np.int64)
    state.require(len(states) and not model.is_absorbing(states).any(), key)
    return states


def are_entries(model: Any, entries: Any) -> bool:
    """Whether each names a site of the graph in its low bits, and above them a state xor 1."""
    sites, states = entries & SITE_MASK, entries >> SITE_BITS ^ 1
    return bool((sites < model.size).all() and (states < len(model.states)).all())


def are_distinct_entries(model: Any, entries: Any) -> bool:
    """Whether they are a configuration: no site twice, and none in the background."""
    sites = np.sort(entries & SITE_MASK)
    is_set = np.diff(sites).all() and (entries >> SITE_BITS != 1).all()
    return are_entries(model, entries) and bool(is_set)


def checked_entries(model: Any, state: Stored, key: str) -> Any:
    entries = state.array(key, np.uint32, (None,), 0, 2**32 - 1)
    state.require(are_distinct_entries(model, entries), key)
    return entries


def checked_configurations(model: Any, state: Stored) -> list[Ints]:
    """At least one configuration, from their `values` end to end and their `lengths`."""
    lengths = state.ints("lengths", None, most=2**32)
    state.require(len(lengths), "lengths")
    values = state.ints("values", int(lengths.sum()))
    configurations = np.split(values, lengths.cumsum()[:-1])
    if model.kind.has_nodes:
        state.require([are_distinct_entries(model, each) for each in configurations], "values")
    else:
        state.require(lengths == len(model.variables), "lengths")
        state.require(not model.is_absorbing(np.array(configurations)).any(), "values")
    return configurations
