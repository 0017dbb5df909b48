"""Where a process on a graph begins: a state on every site, on named nodes, or on random ones."""

import json
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsmc.arrays import Ints
from qsmc.errors import InputError, quoted, unknown
from qsmc.formats.networks.rows import node_names
from qsmc.models.base import Value
from qsmc.models.fields import known_spelling, within
from qsmc.models.graphs.rules import BACKGROUND, RuleSet, state_index
from qsmc.models.graphs.structure import Graph, Lattice, Name
from qsmc.models.operations import compute
from qsmc.numeric import whole_number

# From the names that a user gives nodes to the numbers of their sites.

_FEW = 8
"""Up to so many names are searched for, without an index of all nodes."""


def find_sites(graph: Graph, names: Sequence[Any]) -> Ints:
    """The site of each node, or -1. `7`, `"7"` and `"7.0"` name the same numbered node."""
    nodes, keys = graph.nodes, [_key(graph, str(name)) for name in names]
    if isinstance(graph, Lattice) or len(keys) <= _FEW:
        kind = type(nodes[0])
        found = [nodes.index(key) if type(key) is kind and key in nodes else -1 for key in keys]
    else:
        index = {node: site for site, node in enumerate(nodes)}
        found = [index.get(key, -1) for key in keys]
    return np.array(found, dtype=np.int64)


def sites_named(graph: Graph, names: Sequence[Any]) -> Ints:
    """The sites of some nodes, which must exist and differ."""
    sites = find_sites(graph, names)
    for at in np.flatnonzero(sites < 0)[:1]:
        raise InputError(
            f"there is no node {quoted(names[at])}; they run from {graph.nodes[0]!r}"
            f" to {graph.nodes[-1]!r}"
        )
    ordered = np.sort(sites)
    for site in ordered[1:][np.diff(ordered) == 0][:1]:
        raise InputError(f"the node {graph.nodes[site]!r} is named twice")
    return sites


def listed_sites(graph: Graph, value: Any) -> list[int]:
    """In order, the sites of one node, of a list, or of text such as `Ann,Bo`."""
    names = [value]
    if isinstance(value, list | set | range) or (np.ndim(value) == 1 and hasattr(value, "tolist")):
        names = list(value)
    elif isinstance(value, str | tuple) and find_sites(graph, names)[0] < 0:
        names = list(value) if isinstance(value, tuple) else _parts(value)
    if not names:
        raise InputError("name at least one node")
    return sorted(sites_named(graph, names).tolist())


def as_parameter(graph: Graph, sites: Sequence[int]) -> Name:
    """What `listed_sites` reads back."""
    names = [graph.nodes[site] for site in sites]
    if len(names) == 1:
        return names[0]
    text = ",".join(words := list(map(str, names)))
    return text if _parts(text) == words and find_sites(graph, [text])[0] < 0 else json.dumps(names)


def _parts(text: str) -> list[Any]:
    if text.startswith("["):
        with suppress(ValueError, RecursionError):
            return list(json.loads(text))
    return [part.strip() for part in text.split(",")]


def _key(graph: Graph, word: str) -> Name:
    if isinstance(graph.nodes[0], int):
        return node_names([word])[0]
    composed = unicodedata.normalize("NFC", word)
    return word if composed == word or word in graph.nodes else composed


Placements = dict[int | None, tuple[str, Any]]
"""For each state, the name and value of the parameter that places it. The key None stands for a
state that fills the whole graph."""


@dataclass(frozen=True)
class Start:
    """Every other site is in the background."""

    named: tuple[tuple[int, int], ...] = ()
    """Sites, with their states."""
    scattered: tuple[tuple[int, int], ...] = ()
    """States, with the number of sites that are drawn for each. Every trial draws its own."""
    fill: int = BACKGROUND

    @property
    def is_random(self) -> bool:
        return bool(self.scattered)

    def occupied(self, sites: int) -> int:
        """How many of so many sites are not in the background."""
        return sites if self.fill else len(self.named) + sum(count for _, count in self.scattered)


def is_start(key: str) -> bool:
    return key.partition(".")[0] == "start"


def seed_state(rules: RuleSet) -> int:
    """The state that `start=seed`, `start=5` and `start.node` place."""
    written = rules.document.get("start")
    for name in written if isinstance(written, Mapping) else [written]:
        if name in rules.states[1:]:
            return rules.states.index(name)
    return rules.counted_state or 1


def placements_of(rules: RuleSet, given: Mapping[str, Any]) -> Placements:
    """From the parameters `start`, `start.STATE`, `start.node` and `start.node.STATE`."""
    placements: Placements = {}
    firsts: dict[int | None, str] = {}
    for key, value in _flat(given).items():
        state, placement = _placement(rules, key, value)
        if rivals := [first for at, first in firsts.items() if at == state or None in (at, state)]:
            raise InputError(f"{rivals[0]} and {key} both set the start; give only one")
        placements[state], firsts[state] = placement, key
    return placements


def overriding(old: Placements, new: Placements) -> Placements:
    """The old placements under the new ones, state by state.

    If either fills the graph, the new ones replace the old altogether.
    """
    return new if new and None in (*old, *new) else old | new


def placed(
    rules: RuleSet, placements: Placements, graph: Graph, values: Mapping[str, Any]
) -> tuple[Start, dict[str, Value]]:
    """The start, and each placement as a parameter."""
    if None in placements:
        name = placements[None][1]
        return Start(fill=rules.states.index(name)), {"start": name}
    named: dict[int, int] = {}
    scattered, shown = {}, dict[str, Value]()
    for state, (key, value) in sorted(placements.items(), key=lambda item: item[0] or 0):
        assert state is not None
        if key.split(".")[1] == "node":
            with within(key):
                sites = listed_sites(graph, value)
                for site in named.keys() & sites:
                    raise InputError(f"the node {graph.nodes[site]!r} has two states")
            named |= dict.fromkeys(sites, state)
            shown[key] = as_parameter(graph, sites)
        else:
            least = int(len(rules.states) == 2 and rules.counted_state is not None)
            shown[key] = scattered[state] = _count(rules, key, value, values, least, graph.sites)
    start = Start(tuple(sorted(named.items())), tuple(x for x in scattered.items() if x[1]))
    if (total := start.occupied(graph.sites)) > graph.sites:
        raise InputError(f"the start places {total:,} sites, and the graph has {graph.sites:,}")
    if total == graph.sites and len(start.scattered) == 1 and not named:
        return Start(fill=start.scattered[0][0]), shown
    return start, shown


def _flat(given: Mapping[str, Any]) -> dict[str, Any]:
    """Nested tables under dotted names, such as `start.node.A`."""
    flat: dict[str, Any] = {}
    for key, value in given.items():
        is_table = isinstance(value, Mapping) and key.count(".") < 2
        flat |= _flat({f"{key}.{k}": v for k, v in value.items()}) if is_table else {key: value}
    return flat


def _placement(rules: RuleSet, key: str, value: Any) -> tuple[int | None, tuple[str, Any]]:
    """The state that one parameter places, with the parameter's canonical name and its value."""
    states, seed = rules.states, seed_state(rules)
    *way, name = key.split(".")[1:] or [""]
    is_whole = key == "start" or (key == "start.n" and str(value) in ("full", "seed"))
    if is_whole and isinstance(value, str) and value.isidentifier():
        if (state := known_spelling(value, states)) or value == "full":
            return None, ("start", state or states[seed])
        if value != "seed":
            is_built_in = rules.variables == ("n",)
            others = "" if is_built_in else f", or one of the states {', '.join(states)}"
            raise InputError(
                f"start must be full, seed or a number of sites{others}; not {quoted(value)}"
            )
        value = 1
    if way not in ([], ["node"]):
        raise unknown("parameter", key, [f"start.{each}" for each in (*states[1:], "node")])
    with within(key):
        is_seed = not way and name in ("", "node", "n") and name not in states
        at = seed if is_seed else state_index(name, states)
        if at == BACKGROUND:
            raise InputError(f"{name} is the background, which has all the sites that are left")
    if way or name == "node" or isinstance(value, list | tuple | set):
        return at, ("start.node" if at == seed else f"start.node.{states[at]}", value)
    return at, (f"start.{states[at]}", value)


def _count(
    rules: RuleSet, key: str, value: Any, values: Mapping[str, Any], least: int, most: int
) -> int:
    if isinstance(value, str):
        with within(f"{key} is a count (name nodes with {key.replace('.', '.node.')})"):
            value = compute(rules.read_constant(value), values)
            if getattr(value, "ndim", 0):
                raise InputError("it cannot depend on a parameter that differs between sites")
            value = float(value)
    return whole_number(value, "start" if len(rules.states) == 2 else key, least, most)
