"""Parameters that differ from site to site: arrays and mappings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError, quoted
from qsmc.models.fields import listed
from qsmc.models.graphs.starts import sites_named
from qsmc.models.graphs.structure import Graph, Lattice

PER_SITE = "per-site"
"""What a model's `parameters` show for one."""


def is_per_site(value: Any) -> bool:
    return hasattr(value, "items") or isinstance(value, list | tuple) or np.ndim(value) > 0


def site_values(graph: Graph, value: Any) -> Floats:
    """From a mapping or a pandas Series by node, or an array in the order of the nodes."""
    if hasattr(value, "items"):
        entries = list(value.items())
        return by_site(graph, [name for name, _ in entries], _numbers([x for _, x in entries]))
    values = _numbers(value)
    grid = (graph.side,) * graph.dim if isinstance(graph, Lattice) else None
    if values.shape not in ((graph.sites,), grid):
        raise InputError(
            f"an array needs a value for each of the {graph.sites:,} sites, and this has the shape"
            f" {values.shape}"
        )
    return values.ravel()


def _numbers(values: Any) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"each site needs one number, unlike in {quoted(values)}") from None
    return array


def by_site(graph: Graph, names: Sequence[Any], values: Floats) -> Floats:
    sites = sites_named(graph, names)
    if len(sites) < graph.sites:
        missing = [repr(graph.nodes[at]) for at in np.setdiff1d(np.arange(graph.sites), sites)]
        raise InputError(
            f"no value is given for the node{'s' * (len(missing) > 1)} {listed(missing)}"
        )
    return values[np.argsort(sites)]
