"""The order in which states are eliminated, and the transitions that this fills in."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spilu

from exact.arrays import Indices, Ints
from exact.chain import Chain
from exact.compiling import kernel
from exact.convergence import SolverError
from exact.memory import require_memory

MAX_FILL = 120_000_000
"""Pairs of states in a factorisation, at 28 bytes each."""
MAX_WORK = 1e12
"""Multiply-adds in a factorisation."""


class FillsIn(SolverError):
    """Elimination would link too many pairs of states."""


class Pattern(NamedTuple):
    """Which states are linked when each is eliminated. States go by their rank in `order`."""

    order: Indices
    rank: Indices
    parent: Indices
    """The first later state that each is linked to, or -1: the elimination tree."""
    first: Ints
    later: Indices
    """`later[first[k]:first[k + 1]]` are the states that k is linked to, in order."""

    @property
    def work(self) -> float:
        """Multiply-adds in one factorisation."""
        return _work(np.diff(self.first))


def cross_section(chain: Chain) -> int:
    """The states across a chain of more than two dimensions, which elimination would all link.

    The answer is 0 for any other. A plane has about as many states as the square of its diameter,
    and as the square of its cross-section. A hypercube is far shorter and far thicker. A long
    stack of hypercubes has a plane's proportions, but more than a plane's eight neighbours.
    """
    if len(chain) < 4000 or chain.rates.nnz < 2.2 * len(chain):  # small, or nearly a tree
        return 0
    corner, sections = int(np.argmax(np.diff(chain.rates.indptr) > 0)), []
    for _ in range(2):
        order, before = breadth_first_order(chain.rates, corner)
        corner, depths = int(order[-1]), np.zeros(len(chain), np.int32)
        _count_steps(order, before, depths)
        sections.append(int(np.bincount(depths[order]).max()))
        reached, diameter = len(order), int(depths[corner])
        is_flat = reached <= 8 * diameter**2 and sections[-1] ** 2 <= 16 * reached
        if is_flat and (sections[-1] < 500 or chain.rates.nnz <= 9 * len(chain)):
            return 0
    return min(sections)


def pattern(chain: Chain) -> Pattern:
    """An order with little fill, and that fill, found once."""
    if "pattern" not in chain._memo:
        chain._memo["pattern"] = _pattern(chain)
    return chain._memo["pattern"]


def _pattern(chain: Chain) -> Pattern:
    size = len(chain)
    if chain._is_one_step:
        downwards = np.arange(size - 1, -1, -1, dtype=np.int32)
        following = np.arange(1, size + 1, dtype=np.int32)
        following[-1] = -1
        first = np.minimum(np.arange(size + 1), size - 1)
        return Pattern(downwards, downwards, following, first, following[:-1])

    require_memory(110 * chain.rates.nnz + 200 * size)
    links = chain.rates + chain._arrivals
    is_dense = links.nnz > size * max(size / 20, 100)  # then ordering costs more than it saves
    rank = np.arange(size, dtype=np.int32) if is_dense else _minimum_degree(links)
    order = np.argsort(rank).astype(np.int32)
    graph = links.indptr.astype(np.int32), links.indices.astype(np.int32), order, rank
    parent, counts = np.full(size, -1, np.int32), np.zeros(size, np.int64)
    seen = np.empty(size, np.int32)
    fits = _symbolic_factorisation(*graph, parent, counts, seen[:0], seen, MAX_FILL)
    if not fits or _work(counts) > MAX_WORK:
        raise FillsIn(
            f"eliminating {size:,} states needs more than {MAX_FILL * 28 / 1e9:.1f} GB"
            f" or {MAX_WORK:.0e} operations"
        )
    require_memory(28 * counts.sum())
    # Listing each subtree in one run keeps the fill, and puts what is used together in the cache.
    place = np.empty(size, np.int32)
    _postorder(parent, np.ones(size, np.int32), place)
    order[place], counts[place], rank[:] = order.copy(), counts.copy(), place[rank]
    parent.fill(-1)
    first = np.concatenate([[0], np.cumsum(counts)])
    later = np.empty(first[-1], np.int32)
    _symbolic_factorisation(*graph, parent, first[:-1].copy(), later, seen, MAX_FILL)
    return Pattern(order, rank, parent, first, later)


def _work(counts: Ints) -> float:
    return float(np.square(counts, dtype=np.float64).sum())


def _minimum_degree(links: sparse.csr_array) -> Indices:
    """Each state's rank in SuperLU's minimum-degree order.

    SciPy offers that order only with a factorisation, so this asks for one that drops everything.
    """
    size = links.shape[0]
    shape = sparse.csc_array((np.full(links.nnz, 1e-9), links.indices, links.indptr), links.shape)
    factors = spilu(
        shape + sparse.eye_array(size, format="csc"),
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return factors.perm_c.astype(np.int32)


@kernel
def _count_steps(order: Indices, before: Indices, depths: Indices) -> None:
    for state in order[1:]:
        depths[state] = depths[before[state]] + 1


@kernel
def _postorder(parent: Indices, sizes: Indices, place: Indices) -> None:
    """Give each node of a forest a place just after its descendants. `sizes` starts at 1."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            sizes[parent[node]] += sizes[node]
    top = len(parent)
    for node in range(len(parent) - 1, -1, -1):
        # Once a node is placed, its `sizes` is the end of what is free below it.
        if parent[node] >= 0:
            place[node] = sizes[parent[node]] - 1
            sizes[parent[node]] -= sizes[node]
        else:
            place[node] = top - 1
            top -= sizes[node]
        sizes[node] = place[node]


@kernel
def _symbolic_factorisation(
    rows: Indices,
    neighbours: Indices,
    order: Indices,
    rank: Indices,
    parent: Indices,
    cursor: Ints,
    later: Indices,
    seen: Indices,
    most: int,
) -> bool:
    """Advance `cursor[k]` for each later state linked to k, noting it if `later` has room.

    The earlier states linked to j are those on the tree's paths from j's neighbours up to j.
    """
    fill = 0
    for j in range(len(order)):
        seen[j] = j
        for entry in range(rows[order[j]], rows[order[j] + 1]):
            k = rank[neighbours[entry]]
            while k < j and seen[k] != j:
                seen[k] = j
                if len(later):
                    later[cursor[k]] = j
                cursor[k] += 1
                fill += 1
                if parent[k] < 0:
                    parent[k] = j
                k = parent[k]
        if fill > most:
            return False
    return True
