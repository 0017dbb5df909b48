"""The `Solver` of small graphs, whose configurations are the bits of an integer."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import exact
from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Lattice
from qsmc.quantities import Curve, Histogram
from qsmc.results import Result
from qsmc.solving.observables import qs_result
from qsmc.solving.options import SolverOptions
from qsmc.solving.state_space import StateSpace
from qsmc.solving.time_series import time_series

MAX_SITES = 20
BYTES_PER_TRANSITION = 65


class _Component(NamedTuple):
    """The process on some of the sites, which no edge joins to the others."""

    sites: Ints
    configurations: Ints
    """Bit i stands for `sites[i]`. On a lattice, each also stands for its symmetric images."""
    rates: sparse.csr_array
    start: Floats


def check(model: GraphModel, options: SolverOptions) -> None:
    """Refuse what cannot be solved, before any work."""
    options.refuse_one_step_methods(model.name)
    sites = _reachable_count(model)
    if options.max_states is not None and 2**sites > options.max_states:
        raise InputError(f"{model!r} has {2**sites:,} states, more than max_states")
    _require_memory(model, options.dynamics)


def solve(model: GraphModel, options: SolverOptions) -> Result:
    """The QS distribution, with each node's occupancy."""
    check(model, options)
    sites = _reachable(model)
    # Separate components die independently, so in the limit a survivor has only one of them
    # active. Their chains side by side have that limit, and far fewer states than their product.
    groups = [sites] if options.dynamics else _components(model, sites)
    parts = [_component(model, group) for group in groups]
    result, solution = qs_result(model, _space(parts), options)

    occupancy = np.zeros(model.size)
    ends = np.cumsum([len(part.configurations) - 1 for part in parts])
    for part, chances in zip(parts, np.split(solution.probability[1:], ends), strict=False):
        for bit, site in enumerate(part.sites):
            occupancy[site] = chances @ (part.configurations[1:] >> bit & 1)
    if _is_symmetric(model, groups[0]):
        occupancy[:] = occupancy.mean()
    histogram = Histogram({"node": np.arange(model.size)}, occupancy, np.zeros(model.size))
    return replace(result, histograms={**result.histograms, "occupancy": histogram})


def evolve(model: GraphModel, times: Floats, max_work: float | None) -> dict[str, Curve]:
    """Survival and the survivors' observables against time."""
    _reachable_count(model)
    _require_memory(model, is_joint=True)
    return time_series(model, _space([_component(model, _reachable(model))]), times, max_work)


def _require_memory(model: GraphModel, is_joint: bool) -> None:
    """Refuse a chain that cannot be built, of all components at once or of each apart."""
    sites = _reachable(model)
    needed = 0.0
    for group in [sites] if is_joint else _components(model, sites):
        images = max(len(_symmetries(model, group)), 1)
        needed += 2 ** len(group) * (40 + BYTES_PER_TRANSITION * len(group) / images)
    exact.require_memory(needed)


def _reachable_count(model: GraphModel) -> int:
    count = model.size if model.graph.connected else len(_reachable(model))
    if count > MAX_SITES:
        raise InputError(
            f"{model!r} has {count:,} sites and so 2^{count} states; the exact solver holds up to"
            f" {MAX_SITES} sites, so simulate it instead"
        )
    return count


def _reachable(model: GraphModel) -> Ints:
    if isinstance(model.graph, Lattice) or model.start_site is None:
        return np.arange(model.size)
    return np.flatnonzero(model.graph.components == model.graph.components[model.start_site])


def _components(model: GraphModel, sites: Ints) -> list[Ints]:
    if model.lam == 0:
        return list(sites[:, None])
    if isinstance(model.graph, Lattice):
        return [sites]
    labels = model.graph.components[sites]
    return [sites[labels == label] for label in np.unique(labels)]


def _space(parts: Sequence[_Component]) -> StateSpace:
    """The parts side by side, with their empty configurations as the one state 0."""
    living = sparse.block_diag([part.rates[1:, 1:] for part in parts], format="csr")
    dying = sparse.vstack([part.rates[1:, :1] for part in parts], format="csr")
    rates = sparse.hstack([dying, living], format="csr")
    rates = sparse.vstack([sparse.csr_array((1, rates.shape[1])), rates], format="csr")
    configurations = np.concatenate([[0], *(part.configurations[1:] for part in parts)])
    start = np.concatenate([[0], *(part.start[1:] for part in parts)])
    populations = np.bitwise_count(configurations).astype(np.int64)[:, None]
    certain = np.count_nonzero(start) == 1
    chain = exact.from_generator(rates)
    return StateSpace(chain, populations, int(start.argmax()) if certain else start / start.sum())


def _component(model: GraphModel, sites: Ints) -> _Component:
    everything = np.arange(2 ** len(sites), dtype=np.int32)
    least_image = everything
    for images in _symmetries(model, sites):
        least_image = np.minimum(least_image, _bit_sums(1 << images.astype(np.int32)))
    configurations = np.flatnonzero(least_image == everything)
    state_of = np.searchsorted(configurations, least_image).astype(np.int32)

    # Each configuration has one jump for each site: the one that flips it.
    shape = len(configurations), len(sites)
    rates, targets = np.empty(shape), np.empty(shape, dtype=np.int32)
    for bit, pressure in enumerate(_infection_rates(model, sites).T):
        rates[:, bit] = np.where(configurations >> bit & 1, 1, _bit_sums(pressure)[configurations])
        targets[:, bit] = state_of[configurations ^ 1 << bit]
    rows = np.arange(0, rates.size + 1, len(sites), dtype=np.int32)
    matrix = sparse.csr_array((rates.ravel(), targets.ravel(), rows), shape=(shape[0], shape[0]))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    start = np.bincount(state_of, _start(model, sites)).astype(float)
    return _Component(sites, configurations, matrix, start)


def _infection_rates(model: GraphModel, sites: Ints) -> Floats:
    """The rate at which each of the sites, when occupied, fills each other one."""
    adjacency, edge_rates = model.graph.adjacency, model.edge_rates()
    pressures = np.zeros((len(sites), len(sites)))
    for row, site in enumerate(sites):
        neighbours = adjacency.neighbours[adjacency.offsets[site] : adjacency.offsets[site + 1]]
        pressures[row] = edge_rates[site] * np.sum(neighbours[:, None] == sites, axis=0)
    return pressures


def _start(model: GraphModel, sites: Ints) -> Floats:
    """The chance that the start leaves these sites in each configuration."""
    if model.start_site is not None:
        seed = int(np.sum((sites == model.start_site) << np.arange(len(sites))))
        return np.arange(2 ** len(sites)) == seed
    others, count = model.size - len(sites), model.start_count
    ways = [math.comb(others, count - n) if n <= count else 0 for n in range(len(sites) + 1)]
    chances = np.array(ways) / math.comb(model.size, count)
    return chances[np.bitwise_count(np.arange(2 ** len(sites)))]


def _is_symmetric(model: GraphModel, sites: Ints) -> bool:
    return isinstance(model.graph, Lattice) and len(sites) == model.size and model.lam > 0


def _symmetries(model: GraphModel, sites: Ints) -> list[Ints]:
    """Where each translation and inversion takes each site. Images share their future in n."""
    if not (isinstance(model.graph, Lattice) and _is_symmetric(model, sites)):
        return []
    side, axes = model.graph.side, tuple(range(model.graph.dim))
    grid = sites.reshape((side,) * len(axes))
    shifts = itertools.product(range(side), repeat=len(axes))
    moved = [np.roll(grid, shift, axes).ravel() for shift in shifts]
    return moved + [images[::-1] for images in moved]


def _bit_sums(values: NDArray) -> NDArray:
    """For every integer below 2^len(values), the sum of the values at the bits that it has set."""
    sums = np.zeros(1, dtype=values.dtype)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums
