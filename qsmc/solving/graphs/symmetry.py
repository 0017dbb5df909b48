"""The symmetries of a model on a graph. Configurations that they relate share their future."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Lattice

MOST_CLASSES = 62
_LEAST_TO_FOLD = 2**20
"""A network with no more configurations is solved as it is."""
_MOST_IMAGES = 1024


class Symmetry(NamedTuple):
    """Sites of one class can be exchanged freely, as the leaves of a star can."""

    classes: Ints
    """Of each reachable site."""
    images: Ints
    """`[symmetry, class]`: a group of permutations of the classes."""

    @property
    def orbits(self) -> Ints:
        """A label for each reachable site, which it shares with those that it can be taken to."""
        return self.images.min(axis=0)[self.classes]


def symmetry_of(model: GraphModel, most_states: int) -> Symmetry | None:
    """Those that keep the rates and the start. None if it is plain that too many states remain."""
    graph, count = model.graph, len(model.reachable_sites)
    alone = np.arange(count)
    if isinstance(graph, Lattice):
        if count > MOST_CLASSES:
            return None
        images, colours = _lattice_images(graph), _colours(model)
        return Symmetry(alone, images[(colours[images] == colours).all(axis=1)])
    if len(model.states) ** count <= min(_LEAST_TO_FOLD, most_states):
        return Symmetry(alone, alone[None])
    weights, colours = _weights(model), _colours(model)
    if (classes := _twins(weights, colours)) is None:
        return None
    return Symmetry(classes, _automorphisms(weights, colours, classes))


def _lattice_images(lattice: Lattice) -> Ints:
    axes = range(lattice.dim)
    shifts = list(
        itertools.product(range(lattice.side if lattice.periodic else 1), repeat=len(axes))
    )
    flips = [subset for n in range(len(axes) + 1) for subset in itertools.combinations(axes, n)]
    images = [
        np.roll(np.flip(lattice.grid.transpose(order), flip), shift, tuple(axes)).ravel()
        for order, flip, shift in itertools.product(itertools.permutations(axes), flips, shifts)
    ]
    return np.unique(images, axis=0).astype(np.int64)


def _colours(model: GraphModel) -> Ints:
    """A label for each reachable site, which tells apart those that differ in more than edges."""
    rates, graph, marks = model.site_rates, model.graph, np.zeros(model.size)
    if not model.is_irreducible:  # else the limit does not depend on the start
        for site, state in model.first_start.named:
            marks[site] = state
    # Edges from sites out of reach still count in `near` and `pairs`.
    inflow = np.bincount(graph.adjacency.neighbours, graph.adjacency.weights, model.size)
    sites = model.reachable_sites
    own = [marks[sites], inflow[sites], graph.links.degrees[sites]]
    rows = np.column_stack([*own, np.nan_to_num(rates.constants[rates.profiles[sites]])])
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def _weights(model: GraphModel) -> Floats:
    """`[from, to]`, among the reachable sites."""
    from scipy.sparse import csr_array

    adjacency, sites = model.graph.adjacency, model.reachable_sites
    weights = np.ones(len(adjacency.neighbours)) if adjacency.weights is None else adjacency.weights
    whole = csr_array((weights, adjacency.neighbours, adjacency.offsets), shape=(model.size,) * 2)
    return whole[sites][:, sites].toarray()


def _twins(weights: Floats, colours: Ints) -> Ints | None:
    """Classes of sites that have the same edges to all others."""
    classes = np.full(len(colours), -1)
    for label in range(MOST_CLASSES):
        site = int(classes.argmin())
        unlike = (weights != weights[site]) | (weights != weights[:, site, None]).T
        unlike[:, site] = weights[site] != weights[:, site]
        np.fill_diagonal(unlike, False)
        classes[~unlike.any(axis=1) & (colours == colours[site])] = label
        if classes.min() >= 0:
            return classes
    return None


def _automorphisms(weights: Floats, colours: Ints, classes: Ints) -> Ints:
    """Of the graph of the classes. Where there are very many, only the identity is used."""
    from networkx import DiGraph, from_numpy_array
    from networkx.algorithms.isomorphism import DiGraphMatcher

    firsts = np.unique(classes, return_index=True)[1]
    graph = from_numpy_array(weights[np.ix_(firsts, firsts)], create_using=DiGraph)
    for label, site in enumerate(firsts):
        members = classes == label
        graph.nodes[label]["kind"] = colours[site], members.sum(), weights[site, members].max()
    found = DiGraphMatcher(graph, graph, dict.__eq__, dict.__eq__).isomorphisms_iter()
    images = [[image[at] for at in graph] for image in itertools.islice(found, _MOST_IMAGES + 1)]
    return np.array(images if len(images) <= _MOST_IMAGES else [list(graph)])


def configurations(symmetry: Symmetry, states: int) -> float:
    """A lower bound on the orbits of the configurations with so many states to a site."""
    sizes = np.bincount(symmetry.classes).tolist()
    ways = math.prod(math.comb(size + states - 1, size) for size in sizes)
    return min(ways, 10**300) / len(symmetry.images)
