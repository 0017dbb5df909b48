"""From the names that a user gives nodes to the numbers of their sites."""

import json
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qsmc.arrays import Ints
from qsmc.errors import InputError, quoted
from qsmc.models.graphs.readers.cells import node_names
from qsmc.models.graphs.structure import Graph, Lattice, Name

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
