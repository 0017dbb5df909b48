"""A model's graph and rates, laid out so that choosing the next attempt takes constant time.

Sites fall into tiers. A site of a tier is picked at the rate `unit` × 2^shift, which is at least
its true rate of attempts and less than twice that, so a hub costs no more than a leaf. The contact
process, and SIS on a regular graph, need one tier and waste nothing.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints, Words
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Sites

CACHED_SITES = 2**15
"""A graph with more sites outgrows the processor's fast caches."""


class Layout(NamedTuple):
    """What the kernels read and never change. The replicas of a point share it."""

    offsets: Sites
    neighbours: Sites
    tier: NDArray[np.uint8]
    """Of each site."""
    shifts: Words
    """Of each tier."""
    first_slots: Words
    """Where each tier's list of occupied sites begins, and then where the last one ends."""
    unit: float
    per_lam: float
    per_edge: bool
    slack: np.uint64
    """Low bits that are set in a list's length before a slot is drawn. On a large graph, a draw
    then means the same slot a few events later, which lets `prefetching` look ahead."""


class Regular(NamedTuple):
    """The shorter way for a graph whose sites all have the same degree."""

    table: Sites
    """The neighbour of `site` in some `direction` is at `direction * sites + site`."""
    sites: np.uint64
    degree: np.uint64
    emptying: np.uint64
    """The chance that an attempt empties its site, in 2^-64ths."""


_LAID_OUT: WeakKeyDictionary[GraphModel, tuple[Layout, Regular | None]] = WeakKeyDictionary()


def laid_out(model: GraphModel) -> tuple[Layout, Regular | None]:
    """The model's layout, and the shorter way if it applies."""
    if model not in _LAID_OUT:
        _LAID_OUT[model] = _lay_out(model)
    return _LAID_OUT[model]


def _lay_out(model: GraphModel) -> tuple[Layout, Regular | None]:
    adjacency = model.graph.adjacency
    site_degrees = adjacency.degrees
    census = np.bincount(site_degrees)
    degrees = np.flatnonzero(census)
    rates = 1 + model.lam * (degrees if model.per_edge else np.ones(len(degrees)))
    unit = _least_wasteful_unit(rates, census[degrees])
    shifts, tiers = np.unique(_shifts(rates, unit), return_inverse=True)
    tier_of_degree = np.zeros(len(census), dtype=np.uint8)
    tier_of_degree[degrees] = tiers
    tier = tier_of_degree[site_degrees]
    # Each list has a spare slot, where an attempt that fails leaves its target.
    first_slots = np.append(0, np.cumsum(np.bincount(tier) + 1)).astype(np.uint64)
    per_lam = 1 / max(model.lam, 1e-200)
    layout = Layout(
        adjacency.offsets,
        # An attempt reads the first neighbour even where it has no use for it.
        adjacency.neighbours if degrees[-1] else np.zeros(1, dtype=np.uint32),
        tier,
        shifts.astype(np.uint64),
        first_slots,
        unit,
        per_lam,
        model.per_edge,
        np.uint64(255 if model.size > CACHED_SITES else 0),
    )
    if len(degrees) > 1 or degrees[0] == 0:
        return layout, None
    emptying = np.uint64(min(int(2.0**64 / unit), 2**64 - 1))
    return layout, Regular(
        adjacency.columns, np.uint64(model.size), np.uint64(degrees[0]), emptying
    )


def _shifts(rates: Floats, unit: float) -> Ints:
    """The least powers of two that raise `unit` to these rates."""
    mantissas, exponents = np.frexp(rates / unit)
    return np.maximum(exponents - (mantissas == 0.5), 0).astype(np.int64)


def _least_wasteful_unit(rates: Floats, sites: Ints) -> float:
    units = [float(rates[0]) * eighths / 8 for eighths in range(8, 16)]
    return min(units, key=lambda unit: unit * int(np.sum(sites << _shifts(rates, unit))))
