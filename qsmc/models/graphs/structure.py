"""The two kinds of graph, and the lists of neighbours that both offer."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Ints
from qsmc.errors import InputError

Sites = NDArray[np.uint32]
Name = int | str

MAX_SITES = 2**25
MAX_EDGES = 2**30


@dataclass(frozen=True, eq=False)
class Adjacency:
    """The neighbours of `site` are `neighbours[offsets[site] : offsets[site + 1]]`."""

    offsets: Sites
    neighbours: Sites

    @property
    def degrees(self) -> Ints:
        return np.diff(self.offsets).astype(np.int64)

    @cached_property
    def columns(self) -> Sites:
        """Of a regular graph: every site's first neighbour, then every site's second, and so on."""
        return self.neighbours.reshape(len(self.offsets) - 1, -1).T.ravel()


@dataclass(frozen=True)
class Lattice:
    """A periodic hypercubic lattice, with its sites numbered in C order.

    Every site has 2 `dim` neighbours; at side 2, the two along an axis are the same site.
    """

    side: int
    dim: int

    @property
    def sites(self) -> int:
        return int(self.side**self.dim)

    @property
    def nodes(self) -> Sequence[Name]:
        return range(self.sites)

    @property
    def adjacency(self) -> Adjacency:
        return _lattice_adjacency(self.side, self.dim)

    @property
    def connected(self) -> bool:
        return True

    @property
    def identity(self) -> str:
        return f"{self.side}^{self.dim}"


@lru_cache(maxsize=4)
def _lattice_adjacency(side: int, dim: int) -> Adjacency:
    grid = np.arange(side**dim, dtype=np.uint32).reshape((side,) * dim)
    shifted = [np.roll(grid, step, axis) for axis in range(dim) for step in (1, -1)]
    neighbours = np.stack(shifted, axis=-1).ravel()
    return Adjacency(np.arange(0, len(neighbours) + 1, 2 * dim, dtype=np.uint32), neighbours)


@dataclass(frozen=True, eq=False)
class Network:
    """An undirected graph without repeated edges or self-loops. Build it with `simple_network`."""

    sites: int
    edges: Sites
    """`[edge, end]`, with the lower end first, in increasing order."""
    names: NDArray[np.uint8]
    """A JSON list of the nodes' names, which is far smaller than a million Python objects."""
    summary: str

    @cached_property
    def nodes(self) -> Sequence[Name]:
        return tuple(json.loads(self.names.tobytes()))

    @cached_property
    def adjacency(self) -> Adjacency:
        sources, targets = self.edges.T.ravel(), self.edges.T[::-1].ravel()
        offsets = np.zeros(self.sites + 1, dtype=np.uint32)
        offsets[1:] = np.cumsum(np.bincount(sources, minlength=self.sites))
        return Adjacency(offsets, targets[np.argsort(sources, kind="stable")])

    @cached_property
    def components(self) -> Ints:
        """The number of each site's connected component."""
        return _components(self.sites, self.edges)

    @property
    def connected(self) -> bool:
        return not self.components.any()

    @cached_property
    def identity(self) -> str:
        """A hash of the structure, without the names."""
        return f"{self.sites}:{hashlib.sha256(self.edges.astype('<u4').tobytes()).hexdigest()}"

    def arrays(self) -> Arrays:
        return {"edges": self.edges, "node_names": self.names}

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self.sites, self.edges, self.names, self.summary)


def simple_network(
    label: str, names: Sequence[Name], pairs: NDArray[Any], remarks: Sequence[str] = ()
) -> Network:
    """The network with the edges `pairs[edge, end]`, which index `names`.

    Nodes are put in the order of their names, so that the order of a file's lines is immaterial.
    """
    sites = len(names)
    check_size(label, sites, len(pairs))
    if not sites:
        raise InputError(f"{label} has no nodes")
    order = sorted(range(sites), key=names.__getitem__)
    rank = np.empty(sites, dtype=np.int64)
    rank[order] = np.arange(sites)
    first, second = rank[pairs[:, 0]], rank[pairs[:, 1]]
    keys = (np.minimum(first, second) * sites + np.maximum(first, second))[first != second]
    distinct = sorted_distinct(keys)
    edges = np.column_stack(np.divmod(distinct, sites)).astype(np.uint32)

    sizes = np.bincount(_components(sites, edges))
    counts = [counted(sites, "node"), counted(len(edges), "edge"), counted(len(sizes), "component")]
    if len(sizes) > 1:
        counts[-1] += f" (the largest has {counted(sizes.max(), 'node')}"
        counts[-1] += f"; {counted(np.sum(sizes == 1), 'isolated node')})" if 1 in sizes else ")"
    changes = []
    if len(keys) > len(distinct):
        changes.append(f"merged {counted(len(keys) - len(distinct), 'duplicate or reversed edge')}")
    if len(pairs) > len(keys):
        changes.append(f"dropped {counted(len(pairs) - len(keys), 'self-loop')}")
    text = json.dumps([names[index] for index in order], separators=(",", ":"))
    summary = "; ".join([", ".join(counts), *changes, *remarks])
    return Network(sites, edges, np.frombuffer(text.encode(), dtype=np.uint8), summary)


def check_size(label: str, sites: int, edges: int = 0) -> None:
    """Refuse a network past the limits, before any memory goes to it."""
    if sites > MAX_SITES or edges > MAX_EDGES:
        raise InputError(f"{label} has more than {MAX_SITES:,} nodes or {MAX_EDGES:,} edges")


def stored_network(definition: Mapping[str, Any], arrays: Arrays) -> Network:
    """The network of a result file, checked because the kernels trust its indices."""
    sites, edges = definition["sites"], np.asarray(arrays["edges"], dtype=np.uint32)
    names = np.asarray(arrays["node_names"], dtype=np.uint8)
    if edges.shape[1:] != (2,) or not edges.max(initial=0) < sites <= MAX_SITES:
        raise InputError("the stored network is damaged: its edges do not fit its nodes")
    return Network(sites, edges, names, definition["summary"])


def sorted_distinct(keys: Ints) -> Ints:
    """`np.unique`, which on millions of distinct keys is many times slower than a sort."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def _components(sites: int, edges: Sites) -> Ints:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(edges), dtype=bool), tuple(edges.T)), shape=(sites, sites))
    return connected_components(links, directed=False)[1].astype(np.int64)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
